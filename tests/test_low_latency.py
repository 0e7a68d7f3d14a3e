"""Streams whose latency is a few Nyquist intervals."""

import pickle
import re
import warnings
from functools import cache

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    bank,
    chord,
    decibels,
    in_chunks,
    kinds,
    run_stream,
    standard,
    trusted,
)

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")

DURATION = 2400
INNER = np.arange(128, DURATION - 128)
TRUTH = chord()(INNER)


def case_at(density, seed=0):
    return standard(seed, DURATION, density=density)


def decoded(spikes, latency, **options):
    stream = ft.StreamDecoder(spikes.tem, FMAX, 1, latency=latency, **options)
    return run_stream(stream, [spikes])[INNER], stream.report


def least_latency(tem, fmax=FMAX, rate=1, **options):
    with pytest.raises(ValueError, match="least possible") as caught:
        ft.StreamDecoder(tem, fmax, rate, latency=0.5 / fmax, **options)
    return float(re.search(r"is (\S+) s; raise", str(caught.value))[1])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("density", "tol", "latency"), [(4.0, 1e-6, 12), (4.0, 1e-8, 24), (2.0, 1e-6, 32)]
)
def test_full_accuracy_at_the_stated_latency_and_at_the_least(density, tol, latency, seed):
    case = case_at(density, seed)
    for allowed in (latency, least_latency(case.tem, tol=tol)):
        assert allowed <= latency
        samples, report = decoded(case.spikes, allowed, tol=tol)
        assert decibels(case.truth(INNER), samples) > -20 * np.log10(tol)
        assert report.ok


def test_the_samples_never_trail_by_more_than_the_latency():
    case = case_at(4.0)
    stream = ft.StreamDecoder(case.tem, FMAX, 1, latency=12, tol=1e-6)
    assert stream.latency <= 12
    # The last channel lags by all but the whole skew.
    edges = np.arange(3, 1200, 0.7)
    lags = [0, 0, 0, 0.99 * stream.skew]
    pieces = [
        np.split(t, np.searchsorted(t, edges - s)) for t, s in zip(case.times, lags, strict=True)
    ]
    out = []
    for times in zip(*pieces, strict=True):
        out.append(stream.push(ft.Spikes(list(times), case.tem)))
        assert max(t.max(initial=0) for t in times) - (stream.position - 1) <= stream.latency
    expected = decoded(case.spikes, 12, tol=1e-6)[0]
    assert np.array_equal(np.concatenate(out)[INNER], expected)


def merged(spikes):
    return ft.Spikes.from_merged(np.sort(np.concatenate(spikes.times)), spikes.tem)


def fire(tem, **flaws):
    signals = [chord(seed).signal() for seed in range(tem.signals)]
    return ft.encode(signals, tem, 0, DURATION, seed=0, **flaws)


@cache
def spoilt():
    times = list(case_at(4.0).times)
    times[0] = np.delete(times[0], np.searchsorted(times[0], [500, 1010]))
    times[1] = np.sort(np.r_[times[1], 800.3, 1500.1])
    return ft.Spikes(times, case_at(4.0).tem)


MACHINES = {
    "ideal": lambda: (fire(bank(density=4)), {}),
    "known shifts": lambda: (fire(bank(16, 3)), {"use_shifts": True}),
    "unlabelled": lambda: (merged(fire(bank(density=3))), {}),
    "leaky": lambda: (fire(ft.TEM(1, 0.9, 2, 4, tau=5, refractory=0.05)), {}),
    "delayed": lambda: (fire(ft.TEM(1, 1, 2, 4, delay=[0, 0.3, -0.2, 1.1])), {}),
    "mixing": lambda: (fire(ft.TEM.for_signal(FMAX, 1, mixing=[[1, 0.3], [-0.2, 1]])), {}),
    "sigma-delta": lambda: (fire(ft.ASDM(1, 0.2, 2)), {}),
    "pairs": lambda: (fire(ft.ASDM(1, 0.2, 2)), {"use_delta": False}),
    "level crossings": lambda: (fire(ft.DeltaModulator(1 / 128, float(chord()(0)))), {}),
    "bipolar": lambda: (fire(ft.BipolarTEM(1, 0.005)), {}),
    "repaired": lambda: (spoilt(), {"repair": True}),
}
NOISES = {
    "ticks": lambda: (fire(bank(density=4), clock=10_000), {}),
    "jitter": lambda: (fire(bank(density=4), jitter=1e-4), {"jitter": 1e-4}),
    "noise": lambda: (fire(bank(density=4), noise=1e-4), {"noise": 1e-4}),
    "estimated": lambda: (fire(bank(density=4), jitter=1e-4), {"jitter": "auto"}),
    "sigma-delta jitter": lambda: (fire(ft.ASDM(1, 0.2, 2), jitter=1e-5), {"jitter": 1e-5}),
}
OTHERS = {
    "unstated": lambda: (fire(bank(density=4), jitter=1e-4), {}),
    "faults": lambda: (spoilt(), {}),
    "silences": lambda: (fire(ft.DeltaModulator(0.7)), {}),
}


@pytest.mark.parametrize("name", MACHINES)
def test_every_machine(name):
    spikes, options = MACHINES[name]()
    samples, report = decoded(spikes, 24, **options)
    assert decibels(TRUTH, samples.reshape(len(INNER), -1)[:, 0]) > 160
    assert report.ok
    assert report.repaired == (4 if name == "repaired" else 0)


@pytest.mark.parametrize("name", NOISES)
def test_noisy_spikes_come_near_the_batch_and_know_their_snr(name):
    spikes, options = NOISES[name]()
    samples, report = decoded(spikes, 24, **options)
    found = decibels(TRUTH, samples)
    assert found > decibels(TRUTH, ft.decode(spikes, FMAX, **options)(INNER)) - 2
    assert report.ok
    assert report.snr == pytest.approx(found, abs=3)


def test_unstated_noise_is_fitted_and_reported():
    spikes = OTHERS["unstated"]()[0]
    samples, report = decoded(spikes, 24)
    assert decibels(TRUTH, samples) > decibels(TRUTH, decoded(spikes, 24, jitter=1e-4)[0]) - 1
    assert not trusted(report, INNER).any()
    assert report.jitter == pytest.approx(1e-4, rel=0.3)


def test_a_clock_that_only_the_times_show_serves_throughout():
    ticks = NOISES["ticks"]()[0]
    samples, report = decoded(ft.Spikes(ticks.times, ticks.tem), 24)
    stated = decoded(ticks, 24, jitter=1e-4 / np.sqrt(12))[0]
    assert decibels(TRUTH, samples) == pytest.approx(decibels(TRUTH, stated), abs=0.3)
    assert report.ok


@pytest.mark.parametrize("times", [3, 30])
def test_jitter_beside_a_clock_is_reported_throughout(times):
    report = decoded(fire(bank(density=4), clock=10_000, jitter=times * 1e-4 / np.sqrt(12)), 24)[1]
    assert "unstated_noise" in kinds(report)
    assert trusted(report, INNER).mean() < 0.05


def cut(spikes, edges):
    part = next(iter(spikes._stated_parts()))
    ends = [None, *(spikes.origin + edge for edge in edges.tolist()), None]
    kind = {"merged": spikes._merged, "clock": spikes.clock}
    parts = map(part.between, ends, ends[1:])
    return [ft.Spikes._from_parts([piece], spikes.tem, **kind) for piece in parts]


@pytest.mark.parametrize("name", MACHINES | NOISES | OTHERS)
def test_bit_identical_for_any_chunks_threads_and_pickling(name):
    spikes, options = (MACHINES | NOISES | OTHERS)[name]()
    whole = ft.StreamDecoder(spikes.tem, FMAX, 1.3, latency=24, threads=3, **options)
    stream = ft.StreamDecoder(spikes.tem, FMAX, 1.3, latency=24, threads=1, **options)
    edges = np.r_[np.random.default_rng(0).uniform(0, DURATION, 40), np.arange(980, 1060, 0.9)]
    out = []
    for i, chunk in enumerate(cut(spikes, np.sort(edges))):
        stream.feed(chunk)
        out.append(stream.read(50))
        if i % 40 == 20:
            stream = pickle.loads(pickle.dumps(stream))
    assert np.array_equal(np.concatenate([*out, stream.flush()]), run_stream(whole, [spikes]))
    assert stream.report == whole.report
    np.testing.assert_equal(stream.report.snr, whole.report.snr)


def test_a_stretch_that_needed_more_lookahead_is_reported():
    # Where the input is low, the spikes are fewer than the machine's rate at rest promises.
    signal = ft.ToneSignal([0.001, 0.31, FMAX], [1.35, 0.03, 0.03])
    spikes = ft.encode(signal, bank(density=4), 0, DURATION)
    samples, report = decoded(spikes, least_latency(spikes.tem))
    assert kinds(report) == {"lookahead"}
    keep = trusted(report, INNER)
    assert 0.4 < keep.mean() < 0.95
    assert np.abs(samples - signal(INNER))[keep].max() < 1e-6 * signal(INNER).std()
    assert np.abs(samples - signal(INNER)).max() > 1e-6
    assert decoded(spikes, 100)[1].ok


def test_faults_and_gaps_are_reported_and_harm_only_their_neighbourhood():
    times = [t[np.abs(t - 1900) > 100] for t in spoilt().times]
    samples, report = decoded(ft.Spikes(times, spoilt().tem), 24)
    keep = trusted(report, INNER)
    assert not trusted(report, np.array([500, 800, 1010, 1500, 1850])).any()
    assert keep.sum() > len(INNER) - 450
    assert decibels(TRUTH[keep], samples[keep]) > 160
    assert not samples[np.abs(INNER - 1900) < 90].any()


@pytest.mark.parametrize("lost", range(4000, 4030, 6))
def test_a_lost_edge_puts_all_that_follows_in_doubt(lost):
    spikes = MACHINES["sigma-delta"]()[0]
    edges = spikes.times[0]
    report = decoded(ft.Spikes([np.delete(edges, lost)], spikes.tem), 24)[1]
    assert not trusted(report, np.arange(edges[lost], DURATION)).any()


def test_a_failed_push_changes_nothing():
    first, second = in_chunks(spoilt(), [450])
    clean = in_chunks(case_at(4.0).spikes, [450])[1]
    stream = ft.StreamDecoder(first.tem, FMAX, 1, latency=24)
    early = stream.push(first)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(ft.ReconstructionWarning):
            stream.push(second)
    samples = np.concatenate([early, run_stream(stream, [clean])])
    assert np.array_equal(samples[INNER], decoded(case_at(4.0).spikes, 24)[0])
    assert stream.report.ok


def test_a_year_on_it_is_as_accurate_and_its_state_as_small():
    case, year = case_at(4.0), 365 * 86400 * 48_000
    stream = ft.StreamDecoder(case.tem, FMAX, 1, latency=24)
    stream.push(case.spikes)
    stream.feed(ft.Spikes(case.times, case.tem, year))
    stream.skip(year + INNER[0] - stream.position)
    assert decibels(TRUTH, stream.read(len(INNER))) > 160
    assert len(pickle.dumps(stream)) < 50_000


def test_outside_the_spans_the_error_is_within_100_tol():
    verdicts = []
    for seed in range(80):
        rng = np.random.default_rng([5, seed])
        channels, density = rng.choice([1, 2, 3, 4, 8, 16]), np.exp(rng.uniform(0.2, 2))
        second, volt = 10 ** rng.uniform(-9, 3), 10 ** rng.uniform(-6, 6)
        f = np.r_[FMAX, rng.uniform(0, FMAX, rng.choice([0, 2, 30]))]
        signal = ft.ToneSignal(f / second, volt / len(f) ** 0.7, rng.uniform(0, 7, len(f)))
        bias = volt * rng.choice([1.2, 2, 4, 30])
        delta = bias * channels / density / 2
        tem = ft.TEM(second, delta, bias, initial=delta * rng.uniform(-1, 1, channels))
        options = {"fmax": FMAX / second, "rate": 2.3 / second, "tol": 10.0 ** -rng.integers(3, 11)}
        stream = ft.StreamDecoder(tem, latency=least_latency(tem, **options), **options)
        samples = run_stream(stream, [ft.encode(signal, tem, 0, 500 * second)])
        t = np.arange(len(samples)) / options["rate"]
        error = np.abs(samples - signal(t))[trusted(stream.report, t)]
        assert error.max(initial=0) <= 100 * options["tol"] * signal(t).std(), seed
        verdicts.append(stream.report.ok)
    assert 0.6 < np.mean(verdicts) < 1
