"""What a release pickled still loads, and gives that release's results."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import fasttem as ft
from cases import faults, run_stream

FIXTURES = Path(__file__).parent / "fixtures"


def load(path):
    return pickle.loads(path.read_bytes())


def each(kind):
    paths = sorted(FIXTURES.glob(f"pickles_*/{kind}*.pickle"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parent.name}/{p.stem}")


def assert_fields(value, fields):
    for name, expected in fields.items():
        np.testing.assert_equal(getattr(value, name), expected, err_msg=name)


def assert_like(report, stored):
    """A later decoder may move a span's edges and reword it, but finds the same faults."""
    assert_fields(report, {name: stored[name] for name in ("ok", "repaired", "origin")})
    spans = [(a, b) for a, b, reason in stored["unreliable"] if "of the record" not in reason]
    assert bool(faults(report)) == bool(spans)
    found = [span for span in report.unreliable if span.kind not in ("start", "end")]
    for a, b in spans:
        assert any(span.start < b and a < span.stop for span in found)


@each("machine")
def test_machines(path):
    tem, stored = load(path)
    assert type(tem) is getattr(ft, stored["kind"])
    assert_fields(tem, stored["fields"])


@each("signal")
def test_signals(path):
    signal, stored = load(path)
    assert signal.fmax == stored["fmax"]
    assert signal(stored["t"]) == pytest.approx(stored["values"], abs=1e-9)


@each("spikes")
def test_spikes(path):
    spikes, stored = load(path)
    assert len(spikes) == stored["count"]
    assert_fields(spikes, stored["fields"])


@each("measurements")
def test_measurements(path):
    given, stored = load(path)
    assert isinstance(given, ft.Measurements)
    assert_fields(given, stored["fields"])


@each("calibration")
def test_calibrations_and_their_machine_files(path, cli):
    fitted, stored = load(path)
    assert isinstance(fitted, ft.Calibration)
    assert_fields(fitted, stored["fields"])
    assert_fields(fitted.tem, stored["machine"])
    assert "standard error" in str(fitted)
    fitted.spikes.save("a.csv")
    shutil.copy(path.with_name("machine.json"), "machine.json")
    cli("convert a.csv a.spikes --machine machine.json --unit s")
    assert_fields(ft.load("a.spikes").tem, stored["machine"])


@each("sine_fit")
def test_sine_fits(path):
    fit, stored = load(path)
    assert isinstance(fit, ft.SineFit)
    assert_fields(fit, stored["fields"])
    assert fit.plot(ax=Figure().subplots()).lines


@each("reconstruction")
def test_reconstructions(path):
    recovered, stored = load(path)
    assert isinstance(recovered, ft.Reconstruction)
    assert recovered.origin == stored["origin"]
    error = stored.get("error", 1e-4 if stored["report"]["jitter"] else 1e-6)
    assert recovered(stored["t"]) == pytest.approx(stored["values"], abs=error)
    assert_like(recovered.report, stored["report"])


@each("report")
def test_reports(path):
    report, stored = load(path)
    assert isinstance(report, ft.Report)
    assert_fields(report, stored["report"])
    assert str(report).startswith("not ok: 1 unreliable")
    assert report.unreliable[1].reason in str(report)
    assert pickle.loads(pickle.dumps(report)) == report


@each("spans")
def test_spans_get_their_kinds(path):
    spans, stored = load(path)
    assert [span.kind for span in spans] == stored["kinds"]


def test_spans_of_the_first_release_get_their_kinds():
    report = load(FIXTURES / "pickles_0.1.0" / "report.pickle")[0]
    assert [span.kind for span in report.unreliable] == ["start", "too_few", "end"]


def test_a_span_of_the_oldest_protocol_gets_its_kind():
    data = b"ccopy_reg\n_reconstructor\n(cfasttem._report\nSpan\nc__builtin__\ntuple\n"
    assert pickle.loads(data + b"(F0\nF1\nVend of the record\nttR.").kind == "end"


@each("recording")
def test_recordings(path):
    recording, stored = load(path)
    assert isinstance(recording, ft.Recording)
    np.testing.assert_equal(tuple(recording[:3]), stored["fields"])
    assert_fields(recording.report, stored["report"])


@each("warnings")
def test_warnings(path):
    found = [(type(warning), str(warning)) for warning in load(path)[0]]
    assert found == [(ft.ReconstructionWarning, "poor"), (ft.FileWarning, "short")]


@each("encoder")
def test_encoders_resume(path):
    encoder, stored = load(path)
    chunks = [encoder.push(stored["rest"]), encoder.flush()]
    for chunk, (origin, times, first_sign) in zip(chunks, stored["chunks"], strict=True):
        assert chunk.first_sign == first_sign
        for found, expected in zip(chunk.times, times, strict=True):
            assert found + float(chunk.origin - origin) == pytest.approx(expected, abs=1e-9)
    if "signs" in stored:
        np.testing.assert_equal([chunk.signs for chunk in chunks], stored["signs"])


@each("decoder")
@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_decoders_resume(path):
    decoder, stored = load(path)
    assert_fields(decoder, stored["fields"])
    samples = run_stream(decoder, [stored["rest"]])
    assert samples.shape == stored["samples"].shape
    assert_like(decoder.report, stored["report"])
    t = (stored["fields"]["position"] + np.arange(len(samples))) * 4.0
    sound = (t > 64) & (t < t[-1] - 64)
    assert sound.sum() > 20
    assert np.abs(samples - stored["samples"])[sound].max() < stored.get("error", 1e-4)


@each("flushed")
def test_a_flushed_decoder_stays_flushed(path):
    decoder = load(path)[0]
    assert (decoder.ready, decoder.report.repaired) == (0, 1)
    with pytest.raises(ValueError, match="flushed"):
        decoder.flush()


@pytest.mark.slow
def test_a_pickle_can_be_what_first_imports_the_package():
    code = "import pickle, sys; print(type(pickle.load(open(sys.argv[1], 'rb'))[0]).__name__)"
    path = FIXTURES / "pickles_0.1.0" / "recording.pickle"
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, timeout=120)
    assert done.stdout.split() == [b"Recording"]
