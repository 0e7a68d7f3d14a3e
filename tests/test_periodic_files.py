"""`period` for files and the command line gives what `decode` gives."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import soundfile

import fasttem as ft
from cases import all_kinds
from fasttem._io.decoding import periodic

X = ft.ToneSignal([3, 17, 41], [0.4, 0.3, 0.2], [1, 2, 3])
SLOW = ft.TEM(1, 0.1237, 2)  # 8 spikes per second, for a band of 50 Hz


def error(recording, signal=X):
    t = float(recording.start % 1) + np.arange(len(recording.samples)) / recording.rate
    return np.abs(recording.samples - signal(t)).max()


@pytest.fixture
def spikes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fired = ft.encode(X, SLOW, 0, 30)
    fired.save("a.spikes", fmax=50)
    return fired


def test_a_file_decodes_as_its_spikes_do(spikes):
    found = ft.decode_file("a.spikes", period=1)
    first, last = spikes.times[0][[0, -1]]
    assert (found.start, len(found.samples)) == (first, int((last - first) * 100) + 1)
    assert error(found) < 1e-8
    assert (found.report.ok, found.report.unreliable) == (True, [])
    assert found.report.snr == pytest.approx(ft.decode(spikes, 50, period=1).report.snr)


@pytest.mark.parametrize("start", [0, -5, Fraction(4 * 10**12 + 1, 4)])
def test_a_range_is_fitted_to_all_spikes_and_may_lie_beyond_them(spikes, start):
    found = ft.decode_file("a.spikes", start, start + 1, period=1, rate=250, method="dense")
    assert (found.start, len(found.samples), found.report.ok) == (start, 250, True)
    assert error(found) < 1e-8


@pytest.mark.parametrize("start", [5, 1000])
def test_a_wrong_period_is_reported_over_any_range(spikes, start):
    with pytest.warns(ft.ReconstructionWarning):
        report = ft.decode_file("a.spikes", start, start + 2, period=0.9).report
    assert (report.ok, all_kinds(report), report.origin) == (False, ["not_periodic"], start)
    assert report.unreliable[0].start <= 0 < 2 <= report.unreliable[0].stop


def test_options_reach_the_fit(spikes):
    ft.Spikes([np.delete(spikes.times[0], 100)], SLOW).save("lost.csv")
    given = {"tem": SLOW, "fmax": 50, "period": 1, "unit": "s"}
    with pytest.warns(ft.ReconstructionWarning):
        assert not ft.decode_file("lost.csv", 0, 1, **given).report.ok
    found = ft.decode_file("lost.csv", 0, 1, repair=True, **given)
    assert found.report.repaired == 1
    assert error(found) < 1e-8


@pytest.mark.parametrize(
    "tem", [ft.ASDM(1, 0.0217, 2), ft.DeltaModulator(0.13, float(X(0)))], ids=["asdm", "delta"]
)
def test_signed_spikes_in_several_batches_under_a_far_origin(tem, tmp_path):
    fired = ft.encode(X, tem, 0, 200)
    assert len(fired) > 5000
    ft.Spikes(fired.times, tem, 10**9, signs=fired.signs).save(tmp_path / "a.spikes", fmax=50)
    assert error(ft.decode_file(tmp_path / "a.spikes", 10**9, 10**9 + 2, period=1)) < 1e-8


def test_the_command(spikes, cli):
    assert "report: ok" in cli("decode a.spikes a.csv --period 1 --strict")
    t, values = np.loadtxt("a.csv", delimiter=",", skiprows=1).T
    assert t[-1] > 29
    assert np.abs(values - X(t)).max() < 1e-8
    assert "correct --period" in cli("decode a.spikes a.csv --period 0.9 --strict", 3)
    assert "no --latency" in cli("decode a.spikes a.csv --period 1 --latency 5", 2)
    assert "positive" in cli("decode a.spikes a.csv --period 0", 2)
    assert "at most 2100" in cli("decode a.spikes a.csv --period 1000", 1)
    assert "or a --stop" in cli("decode a.spikes a.csv --period 1 --start 50", 1)


def test_the_ends_of_a_recording_do_not_spoil_its_fit(cli):
    angle = 2 * np.pi * np.arange(2000) / 40
    samples = np.c_[0.5 * np.cos(angle), 0.3 * np.sin(3 * angle) + 0.2]
    soundfile.write("in.wav", samples, 2000, "DOUBLE")
    cli("encode in.wav a.spikes")
    cli("decode a.spikes out.wav --period 0.02 --strict")
    assert np.abs(soundfile.read("out.wav")[0] - samples).max() < 1e-7
    soundfile.write("in.wav", samples[:80], 2000, "DOUBLE")
    cli("encode in.wav a.spikes")
    assert "longer recording" in cli("decode a.spikes out.wav --period 0.02", 1)


@pytest.mark.slow
def test_a_pipe(spikes, tmp_path):
    command = [sys.executable, "-m", "fasttem", "decode", "-", "a.npy", "--period", "1"]
    subprocess.run(command, input=(tmp_path / "a.spikes").read_bytes(), check=True, timeout=120)
    assert np.array_equal(np.load("a.npy"), ft.decode_file("a.spikes", period=1).samples)


def test_what_cannot_take_a_period_says_so(spikes):
    with pytest.raises(ValueError, match=r"`period=` .* use fasttem\.decode_file"):
        ft.dask.decode("a.spikes", period=1)
    with pytest.raises(TypeError, match="a stream takes no `period=`"):
        ft.StreamDecoder(SLOW, 50, 100, period=1)
    with pytest.raises(ValueError, match="never by `method='banded'`"):
        ft.decode_file("a.spikes", period=1, method="banded")


def test_too_much_is_refused(spikes, monkeypatch):
    with pytest.raises(ValueError, match="would give over"):
        ft.decode_file("a.spikes", 0, 10**9, period=1)
    monkeypatch.setattr(periodic, "MAX_PERIODIC_SPIKES", 200)
    with pytest.raises(ValueError, match="over 200 spikes"):
        ft.decode_file("a.spikes", period=1)
