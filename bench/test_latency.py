"""Streams of low latency: their accuracy, and their time beside that of a whole record."""

import re

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, bank, chord, decibels, in_chunks, run_stream, standard
from yardsticks import decoding, ratio, seconds

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
# Density, tol and latency in Nyquist intervals.
CASES = [(4.0, 1e-6, 12), (4.0, 1e-8, 24), (2.0, 1e-6, 32)]


def least_latency(tem, **options):
    with pytest.raises(ValueError, match="least possible") as caught:
        ft.StreamDecoder(tem, FMAX, 1, latency=1, **options)
    return float(re.search(r"is (\S+) s; raise", str(caught.value))[1])


def streaming(chunks, **options):
    return lambda: run_stream(
        ft.StreamDecoder(chunks[0].tem, FMAX, 1, threads=1, **options), chunks
    )


@pytest.mark.parametrize(("density", "tol", "latency"), CASES)
def test_accuracy(benchmark, require, density, tol, latency):
    t = np.arange(128, 3872)

    def lowest(allowed):
        cases = [standard(seed, density=density) for seed in range(8)]
        return min(
            decibels(case.truth(t), streaming([case.spikes], tol=tol, latency=allowed)()[t])
            for case in cases
        )

    name = f"density {density:g}, tol {tol:g}"
    least = least_latency(bank(density=density), tol=tol)
    require(f"{name}: least latency", least, at_most=latency)
    found = benchmark.pedantic(lambda: {at: lowest(at) for at in (latency, least)}, rounds=1)
    for allowed, score in found.items():
        require(f"{name}, latency {allowed:g}: least dB of 8", score, at_least=-20 * np.log10(tol))


@pytest.mark.parametrize("clock", [None, 10_000])
@pytest.mark.parametrize(("density", "tol", "latency"), CASES)
def test_time_at_the_least_latency(benchmark, note, density, tol, latency, clock):
    spikes = ft.encode(chord().signal(), bank(density=density), 0, 100_000, clock=clock)
    job = streaming([spikes], tol=tol, latency=least_latency(spikes.tem, tol=tol))
    benchmark.pedantic(job, rounds=3, warmup_rounds=1)
    name = f"density {density:g}, tol {tol:g}{', ticks' * bool(clock)}"
    note(
        f"{name}: least latency over batch, time", ratio(job, decoding(spikes, tol=tol)), at_most=5
    )


def test_time_of_a_small_push(benchmark, note):
    chunks = in_chunks(standard(density=4.0).spikes, np.arange(4, 4000, 4))
    job = streaming(chunks, tol=1e-6, latency=12)
    benchmark.pedantic(job, rounds=3, warmup_rounds=1)
    note("latency 12: microseconds a push of 4 Nyquist intervals", 1e6 * seconds(job) / len(chunks))
