"""One report, whichever way the spikes reach the decoder; and the options that all ways share."""

import inspect
import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, chord, decibels, faults, in_chunks, kinds, run_stream, standard, trusted
from fasttem import _core, _report

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning", "ignore:the rate")


def loud_and_quiet(levels):
    samples = np.random.default_rng(0).normal(size=120_000) * np.repeat(levels, 60_000)
    signal = ft.SampledSignal(samples, 1)
    return ft.encode(signal, ft.TEM.for_signal(0.6, signal.peak)), {"fmax": 0.6, "tol": 1e-10}


def spoilt(change, **options):
    case = standard(duration=9000)
    return ft.Spikes([change(t) for t in case.times], case.tem), {"fmax": FMAX, **options}


def noisy(**options):
    return standard(duration=9000).shaken(1e-4).spikes, {"fmax": FMAX, **options}


RECORDS = {
    "quiet end": lambda: loud_and_quiet([0.3, 1e-5]),
    "quiet start": lambda: loud_and_quiet([1e-5, 0.3]),
    "gap": lambda: spoilt(lambda t: t[np.abs(t - 4100) > 40]),
    "lost spikes": lambda: spoilt(lambda t: np.delete(t, int(t[0] * 2000)), repair=True),
    "late start": lambda: spoilt(lambda t: t + 5000.25),
    "early start": lambda: spoilt(lambda t: t - 3000.25),
    "coarse": lambda: spoilt(lambda t: t + 2.0**22, tol=1e-10),
    "stated noise": lambda: noisy(jitter=1e-4, noise=1e-6),
    "estimated noise": lambda: noisy(jitter="auto"),
    "unstated noise": noisy,
}


def assert_same(report, expected):
    shift = float(report.origin - expected.origin)
    assert (report.ok, report.repaired) == (expected.ok, expected.repaired)
    assert [span.reason for span in report.unreliable] == [s.reason for s in expected.unreliable]
    edges = np.array([span[:2] for span in report.unreliable]) + shift
    assert edges == pytest.approx(np.array([span[:2] for span in expected.unreliable]), abs=1e-6)
    assert (report.jitter, report.noise) == (expected.jitter, expected.noise)
    assert report.snr == pytest.approx(expected.snr, abs=1e-9, nan_ok=True)


def with_near_origin(chunk):
    origin = int(min(t.min(initial=np.inf) for t in chunk.times)) if len(chunk) else 0
    # Moving an origin towards the times is exact; moving it away would round them.
    origin = origin if origin > 0 else 0
    return ft.Spikes([t - origin for t in chunk.times], chunk.tem, origin)


@pytest.mark.parametrize("name", RECORDS)
def test_batch_file_and_any_chunking_give_one_report(name, tmp_path):
    spikes, options = RECORDS[name]()
    batch = ft.decode(spikes, **options).report
    first, last = min(t[0] for t in spikes.times), max(t[-1] for t in spikes.times)
    for count, move in ((1, None), (7, None), (60, with_near_origin)):
        chunks = in_chunks(spikes, np.linspace(first, last, count + 1)[1:-1])
        stream = ft.StreamDecoder(spikes.tem, rate=0.01, start=0, **options)
        stream.push(ft.Spikes([[]] * spikes.tem.channels, spikes.tem))
        run_stream(stream, map(move, chunks) if move else chunks)
        assert_same(stream.report, batch)
        assert stream.report == batch

    spikes.save(tmp_path / "a.spikes")
    recording = ft.decode_file(tmp_path / "a.spikes", rate=0.1, **options)
    begin = float(recording.start)
    assert_same(recording.report, batch._within(begin, begin + len(recording.samples) / 0.1))


def test_a_quiet_passage_is_judged_by_the_whole_record():
    for levels in ([0.3, 1e-5], [1e-5, 0.3]):
        spikes, options = loud_and_quiet(levels)
        assert ft.decode(spikes, 0.6, tol=1e-9).report.ok
    spikes, options = loud_and_quiet([0.3, 1e-5])
    quiet = ft.Spikes([t[t > 61_000] for t in spikes.times], spikes.tem)
    assert kinds(ft.decode(quiet, **options).report) == {"coarse_times"}


def test_float32_chunks_give_the_report_of_the_whole():
    case = standard(duration=9000)
    times = [t.astype(np.float32) for t in case.times]
    batch = ft.decode(ft.Spikes(times, case.tem), FMAX, tol=1e-4).report
    pieces = zip(*(np.split(t, np.searchsorted(t, [900, 3000, 5000])) for t in times), strict=True)
    stream = ft.StreamDecoder(case.tem, FMAX, 1, tol=1e-4)
    run_stream(stream, [ft.Spikes(list(piece), case.tem) for piece in pieces])
    assert_same(stream.report, batch)


def test_exact_times_on_a_lattice_are_not_taken_for_rounded_ones():
    tem = ft.TEM(1, 0.5, 2)
    stream = ft.StreamDecoder(tem, FMAX, 1, start=0, tol=1e-10)
    stream.skip(2**34 + 200)
    stream.push(ft.Spikes(np.arange(30_000) / 4, tem, 2**34))
    assert stream.position > 2**34 + 4000
    assert stream.report.ok


def test_the_snr_leaves_out_the_spans_and_is_printed(cli):
    case = standard(duration=9000).shaken(1e-4)
    spikes = ft.Spikes([t[np.abs(t - 4100) > 40] for t in case.times], case.tem)
    recovered = ft.decode(spikes, FMAX, jitter=1e-4)
    without_gap = ft.decode(case.spikes, FMAX, jitter=1e-4).report
    assert not trusted(recovered.report, np.arange(4060, 4140)).any()
    assert recovered.report.snr == pytest.approx(without_gap.snr, abs=2)
    spikes.save("a.spikes", fmax=FMAX)
    printed = cli("decode a.spikes a.npy --jitter 1e-4")
    assert f"jitter 0.0001 s, SNR {recovered.report.snr:.1f} dB" in printed
    assert "noise 1e-05" in cli("decode a.spikes a.npy --jitter 1e-4 --noise 1e-5")
    assert "noise must be" in cli("decode a.spikes a.npy --noise -1", 2)


def test_every_reason_has_words_and_advises_only_what_the_machine_takes():
    assert set(_core.REASONS) == set(_report._WORDS)
    modulator = ft.ASDM(1, 0.4, 2)
    edges = ft.encode(chord().signal(), modulator, 0, 3000)
    assert faults(ft.decode(edges, 0.3).report)
    for name in ("misfit", "too_few"):
        assert "repair" not in _report._reason(name, modulator)
    assert "repair" not in str(ft.decode(edges, 0.3).report)
    assert "repair" in _report._reason("misfit", standard().tem)


@pytest.mark.parametrize("function", [ft.decode, ft.StreamDecoder])
def test_the_options_show_in_signature_and_docstring(function):
    parameters = inspect.signature(function).parameters
    defaults = {"tol": 1e-8, "method": "auto", "jitter": None, "noise": None, "use_shifts": False}
    defaults |= {"repair": False, "use_delta": True, "threads": None}
    assert {name: parameters[name].default for name in defaults} == defaults
    assert all(parameters[name].kind is inspect.Parameter.KEYWORD_ONLY for name in defaults)
    assert all(f"\n{name} : " in function.__doc__ for name in defaults)


def test_an_unknown_or_senseless_option_is_refused():
    spikes = standard().spikes
    with pytest.raises(TypeError, match="unexpected keyword argument 'jiter'"):
        ft.decode(spikes, FMAX, jiter=1)
    for noise in (-1, 2, "some", np.nan):
        with pytest.raises(ValueError, match="noise"):
            ft.StreamDecoder(spikes.tem, FMAX, 1, noise=noise)


def test_a_restored_stream_keeps_the_blocks_that_it_saved():
    case = standard()
    first, rest = in_chunks(case.spikes, [2500])
    saved = ft.StreamDecoder(case.tem, FMAX, 1).__getstate__() | {"block": 300.0, "margin": 90.0}
    stream = ft.StreamDecoder.__new__(ft.StreamDecoder)
    stream.__setstate__(saved)
    assert len(stream.push(first)) == 2400
    stream = pickle.loads(pickle.dumps(stream))
    assert stream.latency == 300 + 90 + 4096 + 2
    samples = stream.push(rest)
    assert len(samples) == 1500
    assert decibels(case.truth(2400 + np.arange(1500)), samples) > 160
    with pytest.raises(ValueError, match="damaged"):
        stream.__setstate__(saved | {"block": 0.0})


def test_a_warning_that_raises_leaves_the_samples_for_the_next_call():
    spikes = RECORDS["gap"]()[0]
    stream = ft.StreamDecoder(spikes.tem, FMAX, 1, start=Fraction(1, 3))
    twin = pickle.loads(pickle.dumps(stream))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ft.ReconstructionWarning):
            stream.push(spikes)
        assert stream.position == 0
        samples = stream.push(spikes)
    assert np.array_equal(samples, twin.push(spikes))
