"""Recordings through the command line."""

import io
import json
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
from matplotlib.image import imread

import fasttem as ft
from cases import standard

COMMAND = [sys.executable, "-m", "fasttem"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and devices")


def write_wav(name, levels, bits=16, rate=48_000):
    soundfile.write(name, np.asarray(levels).astype(np.int32) << (32 - bits), rate, f"PCM_{bits}")


def noise(count, bits=16, tracks=1):
    return np.random.default_rng(0).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (count, tracks))


def same_audio(a, b):
    (x, rate), (y, other) = (soundfile.read(name, dtype="int32") for name in (a, b))
    return rate == other and np.array_equal(x, y)


@pytest.mark.parametrize(("bits", "tracks"), [(16, 1), (24, 2)])
@pytest.mark.parametrize(
    "kind",
    [
        "noise",
        "extremes",
        "square",
        "silence",
        "lowest",
        "one sample",
        0.001,
        0.325,
        0.3375,
        0.45,
        0.5,
    ],
)
def test_every_sample_comes_back(cli, kind, bits, tracks):
    n, top = np.arange(9000)[:, None] + np.arange(tracks), 2 ** (bits - 1) - 1
    levels = {
        "noise": noise(9000, bits, tracks),
        "extremes": np.where(noise(9000, bits, tracks) < 0, -top - 1, top),
        "square": np.where(n // 100 % 2, -top - 1, top),
        "silence": 0 * n,
        "lowest": 0 * n - top - 1,
        "one sample": top - n[:1],
    }.get(kind)
    write_wav(
        "in.wav", np.rint(top * np.cos(2 * np.pi * kind * n)) if levels is None else levels, bits
    )
    cli("encode in.wav a.spikes")
    assert "report: ok" in cli("decode a.spikes out.wav --strict")
    assert same_audio("in.wav", "out.wav")
    facts = json.loads(cli("info a.spikes --json"))
    assert soundfile.info("out.wav").subtype == facts["source"]["format"] == f"PCM_{bits}"
    assert (facts["channels"], facts["tracks"]) == (4, tracks)
    assert kind == "one sample" or facts["spikes"] <= 3 * n.size


@pytest.mark.parametrize(
    "machine",
    [
        "--channels 1",
        "--channels 64",
        "--asdm",
        "--tau 1e-4 --refractory 1e-6 --channels 2",
        "--mixing 1,0;1,1;0,-2",
        "--delta 2e-4 --bias 12 --initial -2e-4,0,1e-4,-1e-4",
    ],
)
def test_other_machines(cli, machine):
    write_wav("in.wav", noise(3000, 24, 2), 24)
    cli(f"encode in.wav a.spikes {machine}")
    cli("decode a.spikes out.flac --strict")
    assert same_audio("in.wav", "out.flac")
    cli("plot a.spikes out.png")
    assert imread("out.png").std() > 0.05


def test_a_range_has_the_samples_of_the_whole(cli):
    write_wav("in.wav", noise(300_000))
    cli("encode in.wav a.spikes")
    cli("decode a.spikes all.npy")
    cli("decode a.spikes part.npy --start 3.1 --stop 3.2 --strict")
    assert np.array_equal(np.load("part.npy"), np.load("all.npy")[148_800:153_600])
    assert np.array_equal(ft.decode_file("a.spikes", 6.2).samples, np.load("all.npy")[297_600:])


def test_float_audio_keeps_its_scale_and_clipping_is_told(cli):
    samples = 5 * np.sin(np.arange(2000) / 7)
    soundfile.write("in.wav", samples, 8000, "DOUBLE")
    cli("encode in.wav a.spikes")
    assert "will clip when played" in cli("decode a.spikes out.wav")
    assert np.abs(soundfile.read("out.wav")[0] - samples).max() < 1e-7
    assert "were clipped" in cli("decode a.spikes out.wav --subtype PCM_16")


def test_a_machine_that_stops_firing_is_reported(cli):
    write_wav("in.wav", np.repeat([0, -30_000], 3000))
    assert "at sample 3000" in cli("encode in.wav a.spikes --channels 1 --delta 1e-6 --bias 0.3")
    assert "too few spikes" in cli("decode a.spikes out.wav --strict", 3)


def test_demo(cli):
    one, four = (line.split() for line in cli("demo").splitlines() if " dB " in line)
    assert float(one[2]) < 20
    assert float(four[2]) > 160


def test_the_report_is_printed_and_strict_sets_the_status(cli):
    standard().spikes.save("a.spikes")
    assert "fit no signal" in cli("decode a.spikes out.csv --fmax 0.3")
    cli("decode a.spikes out.csv --fmax 0.3 --strict", 3)


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("encode none.wav old.spikes", 1, "none.wav: No such file"),
        ("encode junk.wav old.spikes", 1, "junk.wav is damaged"),
        ("encode nan.wav old.spikes", 1, "sample 1 is NaN"),
        ("encode in.wav old.spikes --channels 100000", 2, "channels must be"),
        ("encode in.wav old.spikes --delta 1e-15 --bias 1", 1, "raise delta"),
        ("encode in.wav old.spikes --asdm --tau 1", 2, "no meaning"),
        ("encode in.wav nowhere/a.spikes", 1, "nowhere/a.spikes: No such file"),
        ("encode in.wav ./in.wav", 2, "is the input too"),
        ("encode in.wav old.wav", 2, "cannot be written as 'wav'"),
        ("decode bad.spikes old.wav", 1, "checksum"),
        ("decode in.wav old.wav", 2, "is audio, not spikes"),
        ("decode a.spikes old.wav --tol 1", 2, "tol must be"),
        ("decode a.spikes old.wav --bias 2", 2, "states its own machine"),
        ("decode a.spikes old.wav --rate 1e15", 2, "over the limit"),
        ("decode a.spikes old.wav --start 99", 1, "no spikes in the range"),
        ("decode a.spikes old.docx", 2, "cannot be written"),
    ],
)
def test_a_failure_is_one_line_and_leaves_the_output_alone(cli, command, status, words):
    write_wav("in.wav", noise(3000))
    soundfile.write("nan.wav", [0, np.nan], 8000, "FLOAT")
    cli("encode in.wav a.spikes")
    data = bytearray(Path("a.spikes").read_bytes())
    data[-5000] ^= 4
    for name, content in {
        "bad.spikes": data,
        "junk.wav": b"RIFFjunk",
        "old.spikes": b"old",
        "old.wav": b"old",
    }.items():
        Path(name).write_bytes(content)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    printed = cli(command, status)
    assert words in printed
    assert printed.count("\n") == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@posix
@pytest.mark.parametrize("stated", [True, False])
def test_pipes_at_both_ends(cli, stated):
    write_wav("in.wav", noise(30_000, 24, 2), 24)
    data = bytearray(Path("in.wav").read_bytes())
    if not stated:
        at = data.index(b"data") + 4
        data[4:8] = data[at : at + 4] = b"\xff" * 4
    for command in ("encode", "decode"):
        data = subprocess.run(
            [*COMMAND, command, "-", "-"], input=data, capture_output=True, check=True, timeout=120
        ).stdout
    assert same_audio("in.wav", io.BytesIO(data))


@posix
def test_output_is_passed_on_before_the_input_ends_and_a_killed_writer_loses_no_batch(cli):
    write_wav("in.wav", noise(100_000))
    with subprocess.Popen(
        [*COMMAND, "encode", "-", "-"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as encoder:
        encoder.stdin.write(Path("in.wav").read_bytes()[:60_000])
        encoder.stdin.flush()
        early = encoder.stdout.read(400_000)
        encoder.send_signal(signal.SIGKILL)
    with subprocess.Popen(
        [*COMMAND, "decode", "-", "-"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as decoder:
        decoder.stdin.write(early)
        decoder.stdin.flush()
        first = decoder.stdout.read(44 + 20_000)
        message = decoder.communicate(timeout=120)[1].decode()
    assert np.array_equal(np.frombuffer(first[44:], "<i2"), noise(100_000)[:10_000, 0])
    assert re.search(r"cut short: read \d+ complete batch", message)


@posix
def test_a_live_pipe_holds_back_little(cli):
    write_wav("in.wav", noise(1500))
    pipe = subprocess.PIPE
    with (
        subprocess.Popen([*COMMAND, "encode", "-", "-"], stdin=pipe, stdout=pipe) as encoder,
        subprocess.Popen(
            [*COMMAND, "decode", "-", "-", "--latency", "0.009"], stdin=encoder.stdout, stdout=pipe
        ) as decoder,
        ThreadPoolExecutor(1) as pool,
    ):
        try:
            # 1400 samples: 264 may wait in the encoder, and 432 and its lead-in in the decoder.
            encoder.stdin.write(Path("in.wav").read_bytes()[:-200])
            encoder.stdin.flush()
            first = pool.submit(decoder.stdout.read, 44 + 2 * 580).result(120)
        finally:
            encoder.kill()
            decoder.kill()
    assert np.array_equal(np.frombuffer(first[44:], "<i2"), noise(1500)[:580, 0])


def test_a_short_file_cut_in_half_gives_most_of_its_half(cli):
    write_wav("in.wav", noise(30_000))
    cli("encode in.wav a.spikes")
    data = Path("a.spikes").read_bytes()
    Path("a.spikes").write_bytes(data[: len(data) // 2])
    assert "cut short" in cli("decode a.spikes out.wav --strict", 3)
    found = soundfile.read("out.wav", dtype="int16")[0]
    assert np.array_equal(found[:11_000], noise(30_000)[:11_000, 0])
    Path("a.spikes").write_bytes(data[:3000])
    assert "too few spikes" in cli("decode a.spikes out.wav", 1)


def test_a_rate_that_may_alias_is_told(cli):
    write_wav("in.wav", noise(3000))
    cli("encode in.wav a.spikes")
    assert "above 4000 Hz will alias" in cli("decode a.spikes out.csv --rate 8000")
    assert "alias" not in cli("decode a.spikes out.csv --rate 48000")


@posix
def test_a_closed_pipe_is_one_line(cli):
    write_wav("in.wav", noise(100_000))
    with subprocess.Popen(
        [*COMMAND, "encode", "in.wav", "-"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        run.stdout.close()
        message = run.stderr.read().decode()
    assert (run.returncode, message.count("\n")) == (1, 1)
    assert "broken pipe" in message


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    "command",
    [
        "encode in.wav /dev/full",
        "decode a.spikes /dev/full",
        "convert a.spikes /dev/full --format parquet",
    ],
)
def test_a_full_disk_is_one_line(cli, command):
    write_wav("in.wav", noise(3000))
    cli("encode in.wav a.spikes")
    assert cli(command, 1) == "fasttem: error: the disk is full (no space left on device)\n"


@pytest.mark.parametrize("machine", ["--curve 0.02,-0.01", "--pwm --frequency 24000 --align end"])
def test_a_recording_comes_back_through_a_curve_and_through_pulse_widths(cli, machine):
    write_wav("in.wav", np.rint(16000 * np.sin(np.arange(600) / 5) * np.hanning(600)), rate=8000)
    cli(f"encode in.wav a.spikes {machine}")
    cli("decode a.spikes back.wav")
    assert same_audio("in.wav", "back.wav")
