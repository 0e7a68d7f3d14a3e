"""Uneven samples, beside what users of NUFFT libraries do; silent machines; periodic signals."""

import finufft
import numpy as np
import pytest

import fasttem as ft
from cases import chord, decibels
from yardsticks import decoding, ratio, repeated

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
# The signal repeats after the record's length, without which a Fourier series could not fit it.
SPAN = 2**18
TRUTH = chord(0, period=SPAN)
INNER = np.arange(128, 20_000)


def accuracy(samples):
    return decibels(TRUTH(INNER), samples[INNER])


def conjugate_gradients(t, values, integrals, rounds, watch=None):
    """Fit the Fourier series, weighted by the spacing, with two NUFFTs a round.

    Gives its samples at the Nyquist rate, and stops early once `watch` accepts them.
    """
    k = np.arange(-SPAN // 2 - 1, SPAN // 2 + 1)
    plans = [
        finufft.Plan(kind, (len(k),), eps=1e-9, isign=sign, nthreads=1)
        for kind, sign in ((2, 1), (1, -1))
    ]
    for plan in plans:
        plan.setpts(2 * np.pi / SPAN * t[:-1])
    lengths = np.diff(t)
    primitive = np.divide(SPAN, 2j * np.pi * k, out=np.zeros(len(k), complex), where=k != 0)
    weights = 1 / lengths if integrals else (lengths + np.roll(lengths, 1)) / 2

    def forward(c):
        if not integrals:
            return plans[0].execute(c)
        ends = plans[0].execute(c * primitive)
        return np.roll(ends, -1) - ends + c[k == 0] * lengths

    def back(y):
        y = (weights * y).astype(complex)
        if not integrals:
            return plans[1].execute(y)
        return plans[1].execute(np.roll(y, 1) - y) * primitive.conj() + (k == 0) * (lengths @ y)

    def samples(c):
        folded = c[1:-1].copy()
        folded[[0, -1]] += c[[-1, 0]]
        return np.fft.ifft(np.fft.ifftshift(folded), norm="forward").real

    c = np.zeros(len(k), complex)
    direction = residual = back(values)
    size = np.vdot(residual, residual).real
    for done in range(1, rounds + 1):
        product = back(forward(direction))
        step = size / np.vdot(direction, product).real
        c, residual = c + step * direction, residual - step * product
        size, before = np.vdot(residual, residual).real, size
        direction = residual + size / before * direction
        if watch and watch(samples(c)):
            return done
    return samples(c)


@pytest.mark.parametrize("kind", ["points", "integrals"])
def test_uneven_measurements(benchmark, note, require, kind):
    t = (np.arange(2 * SPAN) + np.random.default_rng(0).uniform(-0.5, 0.5, 2 * SPAN)) / 2
    t, nyquist, integrals = np.r_[t, t[0] + SPAN], np.arange(float(SPAN)), kind == "integrals"
    if integrals:
        values = np.diff(TRUTH.area(t))
        given = ft.Measurements.integrals(t[:-1], t[1:], values)
    else:
        values = TRUTH(t[:-1])
        given = ft.Measurements.points(t[:-1], values)

    def job():
        return ft.decode(given, 0.5, threads=1)(nyquist)

    reached = accuracy(benchmark.pedantic(job, rounds=5, warmup_rounds=1))
    require(f"{kind}: dB", reached, at_least=160)
    note(
        f"{kind}: time a row over that of spikes",
        ratio(job, decoding(repeated(2 * SPAN))),
        at_most=1.5,
    )
    rounds = conjugate_gradients(
        t, values, integrals, 100, lambda x: accuracy(x) >= min(reached, 170)
    )
    assert isinstance(rounds, int)
    note(f"{kind}: rounds of conjugate gradients on FINUFFT", rounds)
    slower = ratio(lambda: conjugate_gradients(t, values, integrals, rounds), job, 3)
    note(f"{kind}: their time over fasttem's", slower)


@pytest.mark.parametrize(
    "tem", [ft.DeltaModulator(1 / 32), ft.BipolarTEM(1, 0.01)], ids=["DeltaModulator", "BipolarTEM"]
)
def test_silent_machines(benchmark, note, require, tem):
    name = type(tem).__name__
    short, long = (ft.encode(TRUTH.signal(), tem, 0, span) for span in (25_000, 100_000))
    samples = benchmark.pedantic(decoding(long), rounds=3)
    require(f"{name}: dB", accuracy(samples), at_least=150)
    note(f"{name}: million events/s", len(long) / benchmark.stats["min"] / 1e6)
    growth = ratio(decoding(long), decoding(short), 3) * len(short) / len(long)
    note(f"{name}: time an event, four times the record", growth, at_most=1.25)


def test_periodic(benchmark, note, require):
    period = 16 * np.sqrt(2)
    truth = ft.ToneSignal(np.arange(12) / period, 0.08, np.arange(12) ** 2)
    short, long = (ft.encode(truth, ft.TEM(1, 0.5, 2), 0, span) for span in (5e4, 5e5))

    def job(spikes):
        return lambda: ft.decode(spikes, 0.5, period=period, threads=1)

    x = benchmark.pedantic(job(long), rounds=3)
    require("period, 23 coefficients: dB", decibels(truth(INNER), x(INNER)), at_least=160)
    note("period: million spikes/s", len(long) / benchmark.stats["min"] / 1e6)
    note(
        "period: time a spike, ten times the record",
        ratio(job(long), job(short), 3) / 10,
        at_most=1.25,
    )
