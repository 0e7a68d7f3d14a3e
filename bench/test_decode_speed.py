import numpy as np
import pytest

import fasttem as ft
from cases import bank, chord, decibels, in_chunks, periodic, run_stream, standard
from yardsticks import (
    PERIOD,
    decoding,
    million,
    note_two_threads,
    nufft,
    published,
    ratio,
    repeated,
    seconds,
)

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
INNER = np.arange(128, 20_000)


def accuracy(samples, truth=None):
    return decibels((truth or periodic(0, PERIOD).truth)(INNER), samples[INNER])


def measured(benchmark, job, rounds=3):
    return benchmark.pedantic(job, rounds=rounds, warmup_rounds=1), benchmark.stats["min"]


@pytest.mark.parametrize(
    ("tol", "target"), [(1e-3, None), (1e-4, None), (1e-6, 0.75), (1e-8, 0.9), (1e-10, 1.5)]
)
def test_against_finufft(benchmark, note, tol, target):
    job = decoding(million(), tol=tol)
    samples, time = measured(benchmark, job, 7)
    assert accuracy(samples) > -20 * np.log10(tol)
    note(f"decode, tol {tol:g}: NUFFTs", ratio(job, nufft(10**6, tol)), at_most=target)
    note(
        f"decode, tol {tol:g}: million spikes/s",
        1 / time,
        chart="accuracy",
        line="fasttem",
        point=(1 / time, accuracy(samples)),
    )
    note(f"decode, tol {tol:g}: dB", accuracy(samples))


def imperfect(**flaws):
    """A million spikes of the standard case."""
    case = periodic(0, PERIOD)
    return ft.encode(case.truth.signal(), case.tem, 0, 500_000, seed=0, **flaws)


# The machine's flaws, the options, the least dB, and the most NUFFTs.
REAL = {
    "clock of 1e3": ({"clock": 10**3}, {}, 47, 2),
    "clock of 1e4": ({"clock": 10**4}, {}, 67, 2),
    "clock of 1e5": ({"clock": 10**5}, {}, 87, 2),
    "clock of 1e4, auto": ({"clock": 10**4}, {"jitter": "auto"}, 67, 2.5),
    "jitter, stated": ({"jitter": 1e-4}, {"jitter": 1e-4}, 57, 2),
    "jitter, auto": ({"jitter": 1e-4}, {"jitter": "auto"}, 57, 2.5),
    "jitter, no option": ({"jitter": 1e-4}, {}, 57, 2.5),
    "interval noise, stated": ({"noise": 1e-5}, {"noise": 1e-5}, 60, 2),
    "interval noise, auto": ({"noise": 1e-5}, {"jitter": "auto"}, 60, 2.5),
}


@pytest.mark.parametrize("name", REAL)
def test_real_spikes(benchmark, note, require, name):
    flaws, options, least, target = REAL[name]
    job = decoding(imperfect(**flaws), **options)
    samples, time = measured(benchmark, job)
    note(f"{name}: NUFFTs", ratio(job, nufft(10**6, 1e-8)), at_most=target)
    note(f"{name}: million spikes/s", 1 / time)
    require(f"{name}: dB", accuracy(samples), at_least=least)


@pytest.mark.parametrize("flaws", [{}, {"clock": 10**4}, {"noise": 1e-5}], ids=str)
def test_uncertainty(benchmark, note, flaws):
    spikes, options = imperfect(**flaws), {"noise": flaws.get("noise")}
    recovered, t = ft.decode(spikes, 0.5, threads=1, **options), np.arange(0.0, 500_000)
    errors = measured(benchmark, lambda: recovered.uncertainty(t))[0]
    assert np.isfinite(errors[INNER]).all()
    cost = ratio(lambda: recovered.uncertainty(t), decoding(spikes, **options), 5)
    note(f"uncertainty, {flaws or 'exact'}: decodes", cost, at_most=3)


def test_two_threads(benchmark, note):
    jobs = {threads: decoding(million(), threads) for threads in (1, 2)}
    assert accuracy(measured(benchmark, jobs[2])[0]) > 160
    note_two_threads(note, "decode", lambda threads: jobs[threads]())


@pytest.mark.parametrize("count", [10**4, 10**5, 10**6, 10**7, 10**8])
def test_length(benchmark, note, count):
    job = decoding(repeated(count))
    samples, time = measured(benchmark, job, 1 if count > 10**7 else 3)
    assert decibels(periodic(0, PERIOD).truth(INNER[:4000]), samples[INNER[:4000]]) > 160
    relative = ratio(job, decoding(million()), 3 if count > 10**6 else 9) * 10**6 / count
    limit = 1.15 if count >= 10**5 else None
    note(
        f"{count:.0e} spikes: time a spike over that of 1e6",
        relative,
        at_most=limit,
        chart="length",
        line="fasttem",
        point=(count, time),
    )


@pytest.mark.parametrize(
    ("tol", "latency", "target"),
    [
        (1e-8, None, 1.25),
        (1e-6, None, 1.25),
        (1e-8, 512, 3),
        (1e-8, 439, 3),
        (1e-6, 128, 3),
        (1e-6, 115, 3),
    ],
)
def test_stream(benchmark, note, tol, latency, target):
    chunks = in_chunks(million(), np.arange(2048, 500_000, 2048))

    def job():
        return run_stream(
            ft.StreamDecoder(million().tem, 0.5, 1, tol=tol, latency=latency, threads=1), chunks
        )

    assert accuracy(measured(benchmark, job)[0]) > -20 * np.log10(tol)
    note(
        f"stream, tol {tol:g}, latency {latency}: over batch",
        ratio(job, decoding(million(), tol=tol)),
        at_most=target,
    )


MIXING = np.array([[3, 1, 0], [1, -2, 1], [0, 1, 3], [2, 0, -2], [1, 1, 2], [-1, 2, 1]]) / 4
# The bank, the options, the least dB, and the most time a spike over the standard case's.
OTHERS = {
    "at the bound": (bank(4, 2.02), {}, 150, 5),
    "sparse": (bank(4, 1.3, 4), {}, 150, 5),
    "close pair": (ft.TEM(1, 2.5, 4, initial=[0, 2.5e-4]), {}, 130, 5),
    "closest pair": (ft.TEM(1, 2.5, 4, initial=[0, 2.5e-8]), {}, 50, 5),
    "16 channels": (bank(16), {}, 150, 5),
    "density 20": (bank(4, 20), {}, 160, 5),
    "64 channels": (bank(64, 3), {}, 160, 5),
    "64 channels, shifts": (bank(64), {"use_shifts": True}, 160, 1.5),
    "leaky": (ft.TEM(1, 1.6, 2, 4, tau=8), {}, 150, 3),
    "refractory": (ft.TEM(1, 0.36, 2, refractory=0.04), {}, 150, 3),
    "sigma-delta": (ft.ASDM(1, 0.39, 2), {}, 150, 3),
    "3 signals in 6 channels": (ft.TEM(1, 0.8, 2, mixing=MIXING), {}, 150, 9),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_cases(benchmark, note, name):
    tem, options, least, target = OTHERS[name]
    chords = [chord(seed, drift=name == "at the bound") for seed in range(tem.signals)]
    spikes = ft.encode([c.signal() for c in chords], tem, 0, 50_000)
    job = decoding(spikes, **options)
    samples = measured(benchmark, job)[0]
    assert accuracy(samples.reshape(len(samples), -1)[:, 0], chords[0]) > least
    note(
        f"{name}: time a spike over standard",
        ratio(job, decoding(repeated(len(spikes)))),
        at_most=target,
    )


@pytest.mark.parametrize("count", [250, 500, 1000, 2000])
def test_published_method(benchmark, note, count):
    case = standard(duration=count // 2)
    t = np.arange(0.0, case.duration)
    samples, time = measured(benchmark, lambda: published(case.spikes, 0.5, t), 1)
    middle = slice(len(t) // 4, -len(t) // 4)
    found = decibels(case.truth(t[middle]), samples[middle])
    assert found > 90
    note(
        f"published, {count} spikes: spikes/s",
        count / time,
        chart="length",
        line="published, in NumPy",
        point=(count, time),
    )
    note(
        f"published, {count} spikes: dB",
        found,
        chart="accuracy",
        line="published, in NumPy",
        point=(count / time / 1e6, found),
    )
    if count == 250:
        gain = ratio(lambda: published(case.spikes, 0.5, t), decoding(million())) * 10**6 / count
        note("spikes a second over the published method's", gain, at_least=1000)


def test_a_record_of_the_paper(benchmark, note):
    heights = ft.reference.random_signal(1.0, seed=0).amplitudes
    tem, t = ft.TEM(1, 1, 3, 2), np.linspace(1, 19, 1800)

    def job():
        spikes = ft.encode(ft.SincSignal(heights, 1.0), tem, 0, 20, threads=1)
        return spikes, ft.decode(spikes, 1.0, threads=1)(t)

    spikes, samples = measured(benchmark, job, 20)[0]
    assert decibels(ft.SincSignal(heights, 1.0)(t), samples) > 180
    note("20 s record: encode and decode, ms", 1e3 * seconds(job))
    note(
        "20 s record: over the published decode alone",
        ratio(job, lambda: published(spikes, 1.0, t)),
        at_most=1,
    )
