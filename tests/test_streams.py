import _thread
import os
import pickle
import subprocess
import sys
import threading
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, decibels, in_chunks, periodic, run_stream, standard, trusted

FIXTURES = Path(__file__).parent / "fixtures"
SAMPLES = np.random.default_rng(0).uniform(-1, 1, (9000, 2))


def decoder(case=None, **options):
    return ft.StreamDecoder((case or standard()).tem, FMAX, 1, **options)


def exact_times(chunks):
    return [
        [chunk.origin + Fraction(t) for chunk in chunks for t in chunk.times[i].tolist()]
        for i in range(chunks[0].tem.channels)
    ]


def encode_in(pieces, tem, **options):
    encoder = ft.StreamEncoder(tem, 44_100, **options)
    return [*map(encoder.push, pieces), encoder.flush()]


@pytest.mark.parametrize(
    "tem",
    [
        ft.TEM.for_signal(26_460, 2.5, 4),
        ft.TEM(1, 2e-6, 0.05, 2),
        ft.TEM.for_signal(26_460, 2.5, tau=1e-4, refractory=1e-6),
        ft.ASDM.for_signal(26_460, 2.5, mixing=[[1, 0.3], [-0.2, 1]]),
    ],
    ids=["ideal", "low bias", "leaky", "mixing sigma-delta"],
)
def test_encoder_is_bit_identical_for_any_chunking_and_agrees_with_encode(tem):
    samples = SAMPLES[:4000, : tem.signals]
    whole = encode_in([samples], tem, threads=1)
    cut = encode_in(np.split(samples, [0, 1, 1, 2, 300, 301, 1000, 3999]), tem, threads=3)
    assert exact_times(cut) == exact_times(whole)
    batch = ft.encode([ft.SampledSignal(x, 44_100) for x in samples.T], tem)
    for found, expected in zip(exact_times(whole), batch.times, strict=True):
        assert np.abs(np.array(found, float) - expected).max() < 1e-10 / 52_920


@pytest.mark.parametrize("start", [0, Fraction(17_660_000_001, 10)])
def test_samples_come_back_through_both_streams_whatever_the_chunks(start):
    tem = ft.TEM.for_signal(26_460, 2.5, 4)
    results = []
    for pieces in (1, 37):
        chunks = encode_in(np.array_split(SAMPLES[:, 0], pieces), tem, start=start)
        results.append(run_stream(ft.StreamDecoder(tem, 26_460, 44_100), chunks))
    assert np.array_equal(*results)
    assert np.abs(results[0][:9000] - SAMPLES[:, 0]).max() < 1e-8


@pytest.mark.parametrize(
    ("channels", "options"),
    [(4, {}), (4, {"latency": 512}), (4, {"jitter": "auto"}), (4, {"use_shifts": True}), (32, {})],
)
def test_decoder_is_bit_identical_for_any_chunking(channels, options):
    case = standard(duration=5000, channels=channels)
    whole = run_stream(decoder(case, threads=1, **options), [case.spikes])
    edges = np.sort(
        np.r_[np.random.default_rng(0).uniform(0, 5000, 40), 7, 7, np.arange(2000, 2300, 0.3)]
    )
    assert np.array_equal(
        run_stream(decoder(case, threads=3, **options), in_chunks(case.spikes, edges)), whole
    )
    t = np.arange(128, 4872)
    assert len(whole) == int(max(x[-1] for x in case.times)) + 1
    assert decibels(ft.decode(case.spikes, FMAX)(t), whole[t]) > 160


def test_unlabelled_chunks_may_end_anywhere():
    case = standard()
    pieces = np.split(np.sort(np.concatenate(case.times)), [1, 6, 1001, 5003])
    merged = run_stream(decoder(), [ft.Spikes.from_merged(t, case.tem) for t in pieces])
    assert np.array_equal(merged, run_stream(decoder(), [case.spikes]))


def test_start_and_rate():
    case = standard()
    stream = ft.StreamDecoder(case.tem, FMAX, 3.7, start=Fraction(10**10 + 2001, 10))
    samples = run_stream(stream, [ft.Spikes(case.times, case.tem, 10**9)])[:10_000]
    assert decibels(case.truth(200.1 + np.arange(10_000) / 3.7), samples) > 160


def test_accuracy_and_state_stay_flat_far_from_the_start():
    case = periodic()
    stream = decoder(case, start=1_766_000_000)
    stream.skip(4096 * 10**9)
    sizes, out = [], []
    for k in range(10**9 - 1, 10**9 + 12):
        out.append(stream.push(ft.Spikes(case.times, case.tem, 1_766_000_000 + 4096 * k)))
        sizes.append(len(pickle.dumps(stream)))
    samples = np.concatenate(out)
    assert decibels(case.truth(np.arange(len(samples)) % 4096), samples) > 160
    assert sizes[-1] < 1.01 * sizes[3]


@pytest.mark.parametrize(("tol", "latency"), [(1e-8, 512), (1e-6, 128)])
def test_latency_is_honoured_and_is_a_true_bound(tol, latency):
    case = standard()
    stream = decoder(tol=tol, latency=latency)
    assert stream.latency <= latency
    out = []
    for chunk in in_chunks(case.spikes, np.arange(3, 4000, 1.7)):
        out.append(stream.push(chunk))
        assert max(t.max(initial=0) for t in chunk.times) - (stream.position - 1) <= stream.latency
    samples = np.concatenate(out)[128:]
    assert decibels(case.truth(128 + np.arange(len(samples))), samples) > -20 * np.log10(tol)


def test_too_small_a_latency_names_the_least():
    with pytest.raises(ValueError, match="least possible") as caught:
        decoder(latency=10)
    least = float(str(caught.value).split(" is ")[-1].split()[0])
    assert decoder(latency=least).latency <= least


def test_channels_may_lag_within_the_skew():
    case = standard()
    pieces = [
        np.split(t, np.searchsorted(t, np.arange(100, 4000, 100) - 30 * i))
        for i, t in enumerate(case.times)
    ]
    chunks = [ft.Spikes(list(times), case.tem) for times in zip(*pieces, strict=True)]
    options = {"latency": 700, "skew": 100}
    assert np.array_equal(
        run_stream(decoder(**options), chunks), run_stream(decoder(**options), [case.spikes])
    )
    with pytest.raises(ValueError, match="skew"):
        run_stream(decoder(latency=700, skew=10), chunks)


def test_a_silent_channel_neither_stalls_nor_fills():
    case = standard(duration=9000, density=2.6)
    spikes = ft.Spikes([case.times[0][:300], *case.times[1:]], case.tem)
    stream = decoder(case, latency=600)
    for chunk in in_chunks(spikes, np.arange(100, 9000, 100)):
        stream.push(chunk)
    assert stream.position > 9000 - 600
    assert len(pickle.dumps(stream)) < 30_000


def test_a_gap_of_a_year_is_refused_with_the_way_on():
    case, year = standard(), 365 * 86400
    stream = ft.StreamDecoder(case.tem, FMAX, 4)
    stream.push(case.spikes)
    later = ft.Spikes(case.times, case.tem, year)
    with pytest.raises(ValueError, match=r"feed\(spikes\).*skip"):
        stream.push(later)
    stream.feed(later)
    with pytest.warns(ft.ReconstructionWarning, match="too few"):
        assert not stream.read(100_000)[-1000:].any()
    stream.skip(4 * (year + 200) - stream.position)
    assert decibels(case.truth(200 + np.arange(4000) / 4), stream.read(4000)) > 160


def test_a_long_gap_at_a_low_rate_takes_few_steps():
    case = standard()
    stream = ft.StreamDecoder(case.tem, FMAX, 2.0**-30, start=1000)
    with pytest.warns(ft.ReconstructionWarning, match="too few"):
        samples = run_stream(stream, [case.spikes, ft.Spikes(case.times, case.tem, 2**46)])
    assert samples[[0, -1]] == pytest.approx([float(case.truth(1000))] * 2, abs=1e-7)
    assert not samples[1:-1].any()


def test_a_rejected_push_changes_nothing():
    case = standard()
    chunks = in_chunks(case.spikes, [1500, 3000])
    stream = decoder()
    out = [stream.push(chunks[0])]
    half_new = ft.Spikes([*chunks[1].times[:3], chunks[0].times[3]], case.tem)
    for bad in (
        chunks[0],
        half_new,
        standard(channels=1).spikes,
        ft.Spikes(chunks[1].times, ft.TEM(1, 1, 1, 4)),
        None,
    ):
        with pytest.raises((ValueError, TypeError), match="spikes"):
            stream.push(bad)
    out.append(run_stream(stream, chunks[1:]))
    assert np.array_equal(np.concatenate(out), run_stream(decoder(), chunks))

    encoder = ft.StreamEncoder(case.tem, 1)
    before = pickle.dumps(encoder)
    for samples in ([0, np.nan], np.zeros((5, 2))):
        with pytest.raises(ValueError, match="samples"):
            encoder.push(samples)
    assert pickle.dumps(encoder) == before


def test_the_report_is_bounded_and_still_covers_every_fault():
    case = periodic()
    holes = np.arange(100, 4096, 250)
    times = [t[np.abs((t - 100 + 125) % 250 - 125) > 15] for t in case.times]
    stream = decoder(case, tol=1e-4)
    with pytest.warns(ft.ReconstructionWarning) as caught:
        run_stream(stream, (ft.Spikes(times, case.tem, 4096 * k) for k in range(90)))
    assert len(caught) == 1
    assert 500 < len(stream.report.unreliable) <= 1026
    assert not trusted(stream.report, (holes + 4096 * np.arange(90)[:, None]).ravel()).any()


def test_pickled_at_any_point_both_streams_resume_exactly():
    tem = ft.ASDM.for_signal(0.6, 2.5)
    runs = []
    for restart in (lambda stream: stream, lambda stream: pickle.loads(pickle.dumps(stream))):
        encoder, stream, out = ft.StreamEncoder(tem, 1), ft.StreamDecoder(tem, 0.6, 1), []
        for piece in np.array_split(SAMPLES[:, 0], 23):
            encoder, stream = restart(encoder), restart(stream)
            stream.feed(encoder.push(piece))
            out.append(stream.read(333))
        runs.append(
            (np.concatenate([*out, stream.push(encoder.flush()), stream.flush()]), stream.report)
        )
    assert np.array_equal(runs[0][0], runs[1][0])
    assert runs[0][1] == runs[1][1]


def test_a_stream_resumes_in_another_process():
    first, rest = in_chunks(standard().spikes, [2500])
    stream = decoder()
    stream.push(first)
    code = (
        "import pickle, sys; s, c = pickle.load(sys.stdin.buffer); s.feed(c); "
        "pickle.dump(s.flush(), sys.stdout.buffer)"
    )
    done = subprocess.run(
        [sys.executable, "-c", code],
        input=pickle.dumps((stream, rest)),
        capture_output=True,
        timeout=120,
    )
    assert np.array_equal(pickle.loads(done.stdout), run_stream(stream, [rest]))


def test_version_1_state_resumes():
    encoder, stream = pickle.loads((FIXTURES / "streams_v1.pickle").read_bytes())
    samples = np.sin(0.001 * np.arange(1500) ** 2)
    done = stream.position
    out = run_stream(stream, [encoder.push(samples[1000:]), encoder.flush()])
    assert 0 < done < 1000
    assert np.abs(out[: 1500 - done] - samples[done:]).max() < 1e-7


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
@pytest.mark.parametrize(("number", "error"), [(0, 1e-7), (1, 1e-4), (2, 1e-6)])
def test_version_2_state_resumes(number, error):
    # An ASDM in blocks; and at low latency, a bank with jitter and a machine with free signs.
    encoder, stream = pickle.loads((FIXTURES / "streams_v2.pickle").read_bytes())[number]
    samples = np.sin(0.001 * np.arange(1500) ** 2)
    done = stream.position
    assert 0 < done < 1000
    assert stream.ready == 5
    out = run_stream(stream, [encoder.push(samples[1000:]), encoder.flush()])
    assert np.abs(out[: 1400 - done] - samples[done:1400]).max() < error


def test_a_newer_state_is_refused():
    state = decoder().__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="upgrade"):
        decoder().__setstate__(state)


def test_use_after_flush():
    stream, encoder = decoder(), ft.StreamEncoder(standard().tem, 1)
    assert len(stream.flush()) == 0
    encoder.flush()
    for call in (
        stream.flush,
        encoder.flush,
        lambda: stream.push(standard().spikes),
        lambda: encoder.push([1]),
    ):
        with pytest.raises(ValueError, match="flushed"):
            call()


def test_a_second_thread_is_refused():
    stream = decoder()
    with stream._exclusive, pytest.raises(RuntimeError, match="another thread"):
        stream.push(standard().spikes)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_call_that_would_take_hours(threads):
    signal = ft.ToneSignal(np.linspace(0.01, 0.5, 20_000), 1e-5)
    threading.Timer(0.2, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        ft.encode(signal, ft.TEM(1, 1e3, 1), 0, 1e8, threads)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_decoding_works_after_fork():
    case = standard(duration=9000)
    expected = ft.decode(case.spikes, FMAX, threads=2)(1000.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        os._exit(int(ft.decode(case.spikes, FMAX, threads=2)(1000.0) != expected))
    assert os.waitpid(child, 0)[1] == 0
