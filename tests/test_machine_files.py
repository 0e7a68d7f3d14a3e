"""Every kind of machine as JSON, flags and a pickle; and input that hides a unit or a mask."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import soundfile

import fasttem as ft
from cases import chord
from fasttem._cli.machine import machine_flags, table_machine
from fasttem._cli.parser import make_parser
from fasttem._machines import KINDS, machine_from_json, machine_to_json

MACHINES = [
    ft.TEM(0.3, [0.5, 0.7], 2, initial=[0.5, 0.1], tau=[np.inf, 3], refractory=0.1, delay=[0, -1]),
    ft.ASDM(2, 0.1, 3, mixing=[[1, 0], [1, 1]]),
    ft.DeltaModulator(0.1, -0.3, down=0.2, refractory=1e-3, channels=3),
    ft.BipolarTEM(2, 0.1, tau=4),
]


def from_flags(flags):
    return table_machine(make_parser().parse_args(["convert", "a.csv", "b.csv", *flags]))(None)


def test_the_list_has_every_kind():
    assert [type(tem) for tem in MACHINES] == list(KINDS.values())


@pytest.mark.parametrize("tem", MACHINES, ids=lambda tem: type(tem).__name__)
def test_round_trips(tem, tmp_path):
    text = machine_to_json(tem, {"delay": [np.nan] * tem.channels})
    assert "NaN" not in text
    assert "Infinity" not in text
    assert machine_from_json(text) == pickle.loads(pickle.dumps(tem)) == tem
    (tmp_path / "m.json").write_text(text)
    assert from_flags(["--machine", str(tmp_path / "m.json")]) == tem
    flags = " ".join(machine_flags(tem, known_shifts=True)).replace("'", "").split()
    assert from_flags([flag for flag in flags if flag != "--use-shifts"]) == tem


def test_a_person_s_file_and_flags_that_override_it(cli):
    tem = ft.TEM(1, 0.9, 2, 2)
    ft.encode(chord().signal(), tem, 0, 300).save("a.csv")
    Path("m.json").write_text(machine_to_json(ft.TEM(1, 5, 2, 2)))
    cli("convert a.csv a.spikes --machine m.json --delta 0.9")
    assert ft.load("a.spikes").tem == tem
    Path("m.json").write_text('{"delta": 0.9, "comment": "bench 2"}', encoding="utf-8-sig")
    cli("convert a.csv b.spikes --machine m.json --bias 2")
    assert ft.load("b.spikes").tem == tem
    assert "give --bias" in cli("convert a.csv c.spikes --machine m.json", 2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"delta": 1, "bias": 2,}', "must be JSON"),
        ("[" * 100_000, "must be JSON"),
        ("[1]", "JSON object"),
        ('{"delta": 1, "bais": 2}', "bais has no meaning"),
        ('{"delta": 1, "bias": 2, "delta": 3}', "given twice"),
        ('{"kind": "LIF"}', "kind must be one of"),
        ('{"delta": -1, "bias": 2}', "delta must be positive"),
        ('{"delta": "1", "bias": 2}', "delta must be real"),
        ('{"delta": null, "bias": 2}', "delta must be real"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_named(cli, text, words):
    Path("a.csv").write_text("1\n2\n3\n")
    Path("m.json").write_text(text)
    printed = cli("convert a.csv a.spikes --machine m.json", 1)
    assert "m.json" in printed
    assert words in printed


def test_a_flag_of_another_kind_says_which(cli):
    assert "goes with --delta-modulator" in cli("convert a.csv a.spikes --step 0.1", 2)


@pytest.mark.parametrize(
    "flags", ["--delta-modulator", "--bipolar --delay 1e-3", "--machine m.json"]
)
def test_audio_comes_back_through_the_signed_machines(cli, flags):
    x = np.random.default_rng(0).uniform(-0.5, 0.5, 1500)
    soundfile.write("in.wav", x, 8000, "PCM_16")
    Path("m.json").write_text(json.dumps({"kind": "DeltaModulator", "step": 0.02, "down": 0.03}))
    cli(f"encode in.wav a.spikes {flags}")
    cli("decode a.spikes out.wav")
    assert np.array_equal(*(soundfile.read(name)[0][20:-20] for name in ("in.wav", "out.wav")))


@pytest.mark.parametrize("flags", ["--delta-modulator --step 0.02", "--bipolar --delta 1e-5"])
@pytest.mark.parametrize("size", [0.5, 0])
def test_silence_at_the_ends_of_a_recording_is_kept(cli, flags, size):
    x = np.pad(size * np.sin(np.arange(500)), 4000)
    soundfile.write("in.wav", x, 8000)
    cli(f"encode in.wav a.spikes {flags}")
    cli("decode a.spikes out.wav")
    assert np.abs(soundfile.read("out.wav")[0] - x).max() < 0.05
    with pytest.warns(ft.ReconstructionWarning, match="spikes"):
        assert len(ft.decode_file("a.spikes", start=0.9).samples) == len(x) - 7200


def test_units_and_masks_are_never_dropped():
    pq = pytest.importorskip("quantities")
    tem, masked = ft.TEM(1, 0.5, 2), np.ma.array([1, 2, 3], mask=[0, 1, 0])
    for call in (
        lambda: ft.Spikes([[1 * pq.ms, 2 * pq.ms]], tem),
        lambda: ft.Spikes([1 * pq.ms], tem),
        lambda: ft.TEM(1, 0.5, 2, tau=(10 * pq.ms, 20 * pq.ms)),
        lambda: ft.TEM(1, 0.5, 2, mixing=[[1, 2 * pq.mV], [0, 1]]),
        lambda: ft.Spikes.from_ticks([[1, 2] * pq.ms], tem, 10),
    ):
        with pytest.raises(TypeError, match="carries units"):
            call()
    for call in (
        lambda: ft.Spikes.from_ticks(masked, tem, 10),
        lambda: ft.Spikes.from_ticks([list(masked)], tem, 10),
        lambda: ft.StreamEncoder(ft.TEM(1, 1, 9, mixing=np.eye(3)), 1).push([masked, masked]),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()


def test_a_data_frame_has_one_column_a_channel():
    pd = pytest.importorskip("pandas")
    assert ft.Spikes(pd.DataFrame([0.5, 1.5]), ft.TEM(1, 1, 2)).times[0].tolist() == [0.5, 1.5]
    frame = pd.DataFrame({"a": [1, 3], "b": [2, 5]})
    for spikes in ft.Spikes(frame, MACHINES[0]), ft.Spikes.from_ticks(frame, MACHINES[0], 1):
        assert (spikes.origin + spikes.times[1]).tolist() == [2, 5]
