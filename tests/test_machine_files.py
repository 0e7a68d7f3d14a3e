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
from fasttem._machines import KINDS, Fitted, machine_from_json, machine_to_json

MACHINES = [
    ft.TEM(0.3, [0.5, 0.7], 2, initial=[0.5, 0.1], tau=[np.inf, 3], refractory=0.1, delay=[0, -1]),
    ft.ASDM(2, 0.1, 3, mixing=[[1, 0], [1, 1]], curve=[[0.1, 0], [-0.2, 0.3]]),
    ft.DeltaModulator(0.1, -0.3, down=0.2, refractory=1e-3, channels=3),
    ft.BipolarTEM(2, 0.1, tau=4, channels=2, curve=[0.02, -0.01]),
    ft.PulseRate(channels=2),
    ft.PWM(440.5, natural=True, align="end"),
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
        ('{"delta": 1, "bias": 2, "channels": 2.5}', "channels must be"),
        ('{"delta": 1, "bias": 2, "labels": "ab"}', "labels must be a list"),
        ('{"delta": 1, "bias": 2, "labels": ["a", "A"]}', "labels must differ"),
        ('{"delta": 1, "bias": 2, "labels": ["a"], "channels": 2}', "1 labels"),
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


@pytest.mark.parametrize("kind", ["tem", "Tem", "integrate-and-fire"])
def test_a_file_as_people_and_programs_write_it(kind):
    text = json.dumps({"kind": kind, "channels": 2.0, "delta": 1, "bias": 2})
    assert machine_from_json(text) == ft.TEM(1, 1, 2, 2)
    assert machine_from_json('{"kind": "delta_modulator", "step": 1}') == ft.DeltaModulator(1)


def converted(cli, text, flags=""):
    """Give what was printed, and each channel's threshold by its first spike."""
    Path("a.csv").write_text(text)
    told = cli(f"convert a.csv a.spikes --machine m.json --unit s {flags}")
    spikes = ft.load("a.spikes")
    return told, {t[0]: delta for t, delta in zip(spikes.times, spikes.tem.delta, strict=True)}


def test_labels_tie_channels_to_their_parameters(cli):
    Path("m.json").write_text('{"labels": ["right", "Left"], "delta": [0.5, 0.7], "bias": 2}')
    long = "time,channel\n1,left\n2,right\n3,left\n4,right\n"
    lines = "time,left,right,aux\n0,0,0,0\n1,1,0,1\n2,0,1,0\n3,1,1,1\n"
    for text in (long, "left,right\n1,2\n3,4\n", lines):
        assert converted(cli, text) == ("", {1: 0.7, 2: 0.5})
    assert converted(cli, lines, "--columns left,right") == ("", {1: 0.7, 2: 0.5})
    cli("convert a.spikes b.spikes --machine m.json")
    assert ft.load("b.spikes").tem.delta.tolist() == [0.7, 0.5]
    told, deltas = converted(cli, long.replace("right", "aux"))
    assert "'aux' as 'right'" in told
    assert deltas == {1: 0.7, 2: 0.5}


def test_calibrate_writes_the_labels(cli):
    times = ft.encode(chord().signal(), ft.TEM(1, [0.3, 0.33], 2), 0, 300).times
    rows = [f"{t!r},{name}" for name, own in zip("ab", times, strict=True) for t in own.tolist()]
    Path("a.csv").write_text("\n".join(["time (s),channel", *rows]))
    cli("calibrate a.csv m.json --delta 0.3 --bias 2 --fmax 0.5 --fit delta")
    assert json.loads(Path("m.json").read_text())["labels"] == ["a", "b"]
    _, deltas = converted(cli, Path("a.csv").read_text().replace(",a", ",z"))
    assert deltas[times[1][0]] / deltas[times[0][0]] == pytest.approx(1.1, rel=1e-6)


def test_a_machine_without_a_curve_states_none():
    tem = ft.TEM(1, 0.5, 2, curve=[0, 0])
    assert (tem, hash(tem), tem.curve.shape) == (ft.TEM(1, 0.5, 2), hash(ft.TEM(1, 0.5, 2)), (1, 0))
    assert "curve" not in f"{tem!r} {machine_to_json(tem)} {pickle.dumps(tem)}"
    bent = ft.TEM(1, 0.5, 2, 2, curve=[0.02, -0.01])
    assert bent.curve.tolist() == [[0.02, -0.01]] * 2
    assert not bent.curve.flags.writeable
    assert bent != bent._replace(curve=()) == ft.TEM(1, 0.5, 2, 2)
    assert repr(bent).endswith("curve=[ 0.02, -0.01])")
    # The slowest rate is that at g(−1) = −0.97.
    assert bent.max_frequency(1) == pytest.approx(1.03)
    for curve in ([0.1] * 9, [[0.1]] * 3, [np.nan], np.zeros((2, 1, 1))):
        with pytest.raises(ValueError, match="curve"):
            ft.TEM(1, 0.5, 2, 2, curve=curve)


def test_what_a_calibration_leaves_uncertain_is_kept_until_a_value_changes(cli):
    plain, fitted = ft.TEM(1, 0.5, 2, curve=[0.01]), Fitted(1e-4, 0.3, True)
    tem = plain._with_fitted(fitted)
    assert (tem, repr(tem), plain._fitted) == (plain, repr(plain), None)
    assert tem._replace(delta=0.5)._fitted is None
    Path("m.json").write_text(machine_to_json(tem))
    kept = [pickle.loads(pickle.dumps(tem)), from_flags(["--machine", "m.json"])]
    for name in ("a.spikes", "a.parquet"):
        ft.Spikes([[1, 2, 3]], tem).save(name)
        kept.append(ft.load(name).tem)
    assert [(each, each._fitted) for each in kept] == [(tem, fitted)] * 4
    assert from_flags(["--machine", "m.json", "--bias", "3"])._fitted is None
    for wrong in ("-1", "null", '1, "more": 2'):
        Path("m.json").write_text(machine_to_json(tem).replace("0.0001", wrong))
        assert "calibration" in cli("convert a.parquet b.spikes --machine m.json", 1)


def test_spikes_with_no_machine_are_a_pulse_rate(cli):
    assert ft.Spikes([1.0, 2.0]).tem == ft.Spikes.from_merged([1, 2]).tem == ft.PulseRate()
    assert ft.Spikes.from_ticks([[1, 2], [3]], clock=10).tem == ft.PulseRate(channels=2)
    ft.Spikes([[1, 2, 3], [1.5, 2.5]], ft.TEM(1, 1, 2, 2)).save("a.csv")
    assert ft.load("a.csv", unit="s").tem == ft.PulseRate(1, 2)
    cli("convert a.csv a.spikes --per-unit 50")
    assert ft.load("a.spikes").tem == ft.PulseRate(50, 2)
    assert "does not describe its machine" in cli("calibrate a.csv --fmax 1", 2)
    assert "goes with --pwm" in cli("convert a.csv b.spikes --natural", 2)
