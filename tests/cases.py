"""Test signals and their exact spikes, in plain NumPy. The benchmarks use them too.

fmax is 0.5 Hz, so a second is a Nyquist interval. Density is spikes a second over all channels.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy

import fasttem as ft

FMAX = 0.5
# Nyquist intervals at each end of a long record that accuracy figures leave out.
EDGE = 128


def decibels(truth, estimate):
    return 20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(truth - estimate))


@dataclass(frozen=True)
class Chord:
    """A sum of cosines, as complex amplitudes."""

    hertz: np.ndarray
    weights: np.ndarray

    def _sum(self, t, weights):
        total = np.zeros(np.shape(t))
        for f, w in zip(self.hertz, weights, strict=True):
            total += abs(w) * np.cos(2 * np.pi * ((f * t) % 1) + np.angle(w))
        return total

    def __call__(self, t):
        return self._sum(np.asarray(t, float), self.weights)

    def area(self, t):
        """The integral from 0."""
        integrated = self.weights / (2j * np.pi * self.hertz)
        return self._sum(np.asarray(t, float), integrated) - integrated.real.sum()

    def signal(self):
        return ft.ToneSignal(self.hertz, np.abs(self.weights), np.angle(self.weights))


def chord(seed=0, *, drift=False, period=None):
    """24 tones over the band, one at its very edge, with a peak near 1.

    With `drift`, a slow tone dominates; with `period`, all repeat after that many seconds.
    """
    rng = np.random.default_rng([7, seed])
    hertz = np.r_[FMAX, rng.uniform(0.0025, FMAX, 23)]
    weights = rng.uniform(0.5, 1, 24) * np.exp(2j * np.pi * rng.random(24))
    if drift:
        hertz[1], weights[1] = 0.003, 40
    if period:
        hertz = np.rint(hertz * period) / period
    peak = np.abs(Chord(hertz, weights)(np.arange(0, 4000, 0.125))).max()
    return Chord(hertz, weights / peak)


@dataclass(frozen=True)
class Scene:
    """A signal from 0 to `duration`, a bank, and the exact times at which it fires."""

    truth: Chord
    tem: ft.TEM
    duration: float
    times: list

    @property
    def spikes(self):
        return ft.Spikes(self.times, self.tem)

    @property
    def inner(self):
        return np.linspace(EDGE, self.duration - EDGE, min(int(2.3 * self.duration), 30_000))

    def score(self, recovered):
        return decibels(self.truth(self.inner), recovered(self.inner))

    def shaken(self, deviation, seed=0):
        return replace(self, times=shaken(self.times, deviation, seed))


def crossings(area, slope, bias, levels, duration):
    """Solve area(t) + bias·t = level, for a sum that rises."""
    grid = np.linspace(0, duration, int(6 * duration) + 100)
    t = np.interp(levels, area(grid) + bias * grid, grid)
    for _ in range(4):
        t += (levels - bias * t - area(t)) / (slope(t) + bias)
    return t


def scene(truth, tem, duration):
    times = []
    for kappa, delta, bias, first in zip(tem.kappa, tem.delta, tem.bias, tem.initial, strict=True):
        levels = kappa * np.arange(
            delta - first, (truth.area(duration) + bias * duration) / kappa, 2 * delta
        )
        times.append(crossings(truth.area, truth, bias, levels, duration))
    return Scene(truth, tem, duration, times)


def bank(channels=4, density=2.0, bias=2.0, seed=0):
    """Equal channels, unevenly shifted."""
    delta = channels * bias / (2 * density)
    places = np.arange(channels) + np.random.default_rng([9, seed]).uniform(0.2, 0.8, channels)
    return ft.TEM(1, delta, bias, initial=delta * (2 * places / channels - 1))


@cache
def standard(seed=0, duration=4000, channels=4, density=2.0):
    """Bias twice the peak. With four channels, each alone is at half the Nyquist rate."""
    return scene(chord(seed), bank(channels, density, seed=seed), duration)


@cache
def at_bound(seed=0, duration=4000):
    """1 % inside Theorem 1's bound, on a signal that stays near its lowest for long."""
    return scene(chord(seed, drift=True), bank(4, 2.02, seed=seed), duration)


@cache
def sparse(seed=0, duration=4000):
    return scene(chord(seed), bank(4, 1.3, 4.0, seed), duration)


@cache
def close_pair(shift, seed=0, duration=4000):
    """Two channels at density 0.8 each, `shift` times δ apart."""
    return scene(chord(seed), ft.TEM(1, 2.5, 4, initial=[0, 2.5 * shift]), duration)


@cache
def periodic(seed=0, period=4096):
    """Its spikes repeat, so moving their origin by the period makes an endless stream."""
    return scene(chord(seed, period=period), bank(seed=seed), period)


def in_chunks(spikes, edges):
    """Cut spikes at some times, into one chunk more than those."""
    pieces = [np.split(t, np.searchsorted(t, edges)) for t in spikes.times]
    return [
        ft.Spikes(list(times), spikes.tem, spikes.origin) for times in zip(*pieces, strict=True)
    ]


def run_stream(stream, chunks):
    return np.concatenate([*map(stream.push, chunks), stream.flush()])


def trusted(report, t):
    """Which of the times lie outside the report's spans."""
    keep = np.ones(len(t), bool)
    for start, stop, _ in report.unreliable:
        keep &= (t < start) | (t > stop)
    return keep


def faults(report):
    """The reasons in a report, but for the record's two ends."""
    return [span[2] for span in report.unreliable if span.kind not in ("start", "end")]


def all_kinds(report):
    return [span.kind for span in report.unreliable]


def kinds(report):
    return set(all_kinds(report)) - {"start", "end"}


def best_linear(case):
    """A dense weighted fit of the primitive, in Fourier terms with an offset for each channel."""
    t = np.concatenate(case.times)
    own = np.repeat(np.eye(len(case.times)), [len(x) for x in case.times], axis=0)
    charge = np.concatenate([np.arange(len(x)) for x in case.times]) * 2 * case.tem.delta[0]
    scale = np.concatenate([np.gradient(x) for x in case.times])[:, None]
    omega = np.arange(1, int(0.62 * case.duration)) * (
        1.005 * np.pi / (int(0.62 * case.duration) - 1)
    )
    turn = np.exp(1j * t[:, None] * omega)
    design = np.hstack([turn.real, turn.imag, t[:, None], own])
    fit = np.linalg.lstsq(design * scale, charge * scale[:, 0], rcond=1e-12)[0]
    k = len(omega)
    weights = 1j * omega * (fit[:k] - 1j * fit[k : 2 * k])
    return lambda at: (
        (np.exp(1j * at[:, None] * omega) @ weights).real + fit[2 * k] - case.tem.bias[0]
    )


def weighted_fit(spikes, truth, jitter=0.0, noise=0.0):
    """Dense generalised least squares in Fourier terms, which knows the machine and both noises."""
    tem, end = spikes.tem, max(t[-1] for t in spikes.times)
    omega = np.linspace(1e-9, 1.005 * np.pi, int(0.62 * end))
    rows = []
    for c, t in enumerate(spikes.times):
        charge, bias = 2 * tem.kappa[c] * tem.delta[c], tem.bias[c]
        if isinstance(tem, ft.ASDM):
            leak, a, sign = 0, t[:-1], spikes.signs[c][1:]
        else:
            leak, a, sign = 1 / tem.tau[c], t[:-1] + tem.refractory[c], 1
        b, rate = t[1:], leak + 1j * omega
        design = -np.exp(1j * np.outer(b, omega)) * np.expm1(-np.outer(b - a, rate)) / rate
        decay = np.exp(-leak * (b - a))
        q = sign * (charge * (1 + decay) / 2 - bias * ((1 - decay) / leak if leak else b - a))
        ends = jitter * (truth(b) + sign * bias - leak * charge / 2)
        starts = jitter * decay * (truth(a) + sign * bias + leak * charge / 2)
        bands = [ends**2 + starts**2 + (noise * charge) ** 2, np.r_[-ends[:-1] * starts[1:], 0]]
        factor = scipy.linalg.cholesky_banded(bands, lower=True)
        rows.append(scipy.linalg.solve_banded((1, 0), factor, np.c_[design.real, design.imag, q]))
    whitened = np.vstack(rows)
    fit = scipy.linalg.lstsq(whitened[:, :-1], whitened[:, -1], 1e-11, lapack_driver="gelsy")[0]
    return lambda at: np.c_[np.cos(np.outer(at, omega)), np.sin(np.outer(at, omega))] @ fit


def noise_loss(tem, seed, duration, **level):
    """How many dB a decode with "auto" is below `weighted_fit`."""
    truth, t = chord(seed), np.arange(48, duration - 48, 0.7)
    spikes = ft.encode(truth.signal(), tem, 0, duration, seed=seed, **level)
    found = ft.decode(spikes, FMAX, jitter="auto", method="banded")
    best = weighted_fit(spikes, truth, **level)
    return decibels(truth(t), best(t)) - decibels(truth(t), found(t))


def low_pass(spikes, t):
    """The firing rate, filtered to the band: what needs no decoder and no parameter."""
    grid = np.arange(0, t[-1] + EDGE, 1 / 12)
    count = sum(np.interp(grid, times, np.arange(len(times))) for times in spikes.times)
    taps = scipy.signal.firwin(1537, 0.55, window=("kaiser", 10), fs=12)
    return np.interp(t, grid[:-1] + 1 / 24, scipy.signal.fftconvolve(np.diff(count), taps, "same"))


def decibels_of_shape(truth, estimate):
    """After the best gain and offset, which no spike reveals."""
    return decibels(
        truth - truth.mean(), np.polyval(np.polyfit(estimate, truth - truth.mean(), 1), estimate)
    )


def flawed(tem, seed=0, *, mismatch=0.0, leak=0.0, refractory=0.0, skew=0.0):
    """A real bank for an ideal one. The last three are shares of its interval."""
    rng = np.random.default_rng([10, seed])
    interval = 2 * tem.kappa * tem.delta / tem.bias
    draw = rng.uniform(-1, 1, (3, len(interval)))
    return ft.TEM(
        tem.kappa,
        tem.delta * (1 + mismatch * draw[0]),
        tem.bias * (1 + mismatch * draw[1]),
        initial=0.9 * tem.initial,
        tau=interval / leak if leak else np.inf,
        refractory=refractory * interval,
        delay=skew * interval * (1 + draw[2]),
    )


def bursts(seed, duration, quiet=1e-3):
    """Loud passages of 20 to 200 intervals between quiet ones, as in speech."""
    rng = np.random.default_rng([11, seed])
    size = np.full(duration, quiet)
    for begin in range(150, duration - 250, 450):
        length = rng.integers(20, 200)
        size[begin : begin + length] += rng.uniform(0.3, 1) * np.hanning(length)
    samples = size * np.convolve(rng.normal(size=duration), [1, 2, 1], "same")
    rate = FMAX / ft.SampledSignal(samples, 1).fmax
    return ft.SampledSignal(0.9 * samples / np.abs(samples).max(), rate)


def over_low_pass(truth, tem, duration, seed=0, **flaws):
    """Decode a flawed bank's spikes as those of `tem`. Also gives its dB over `low_pass`."""
    spikes = ft.encode(truth, flawed(tem, seed, **flaws), 0, duration, jitter=1e-5, seed=seed)
    recovered = ft.decode(ft.Spikes(spikes.times, tem), FMAX, jitter="auto")
    t = np.arange(EDGE, duration - EDGE, 0.7)
    x = truth(t)
    return recovered, decibels_of_shape(x, recovered(t)) - decibels_of_shape(x, low_pass(spikes, t))


def with_faults(times, at, rng):
    """Lose or add a spike at each of some times."""
    times = list(times)
    for when in at:
        c = rng.integers(len(times))
        k = np.searchsorted(times[c], when)
        times[c] = np.delete(times[c], k) if rng.random() < 0.5 else np.insert(times[c], k, when)
    return times


def unreported(recovered, signal, t, tol):
    """The largest error outside the spans, over tol."""
    t, truth = t[keep := trusted(recovered.report, t)], signal(t)
    return np.abs(recovered(t) - truth[keep]).max(initial=0) / (tol * truth.std())


def random_fault(seed):
    """The same as `random_decode`, for a large bank with one fault."""
    rng = np.random.default_rng([12, seed])
    tem = bank(rng.choice([8, 16, 24]), rng.uniform(1.8, 4), seed=seed)
    tol, duration = 10.0 ** -rng.integers(4, 10), rng.choice([600, 1200])
    signal, when = chord(seed % 16).signal(), rng.uniform(0.2, 0.8) * duration
    times = list(ft.encode(signal, tem, 0, duration).times)
    if seed % 3 == 0:
        times = with_faults(times, [when], rng)
    elif seed % 3 == 1:
        times = [np.delete(t, np.searchsorted(t, when)) for t in times]
    else:
        times[0] = times[0].copy()
        times[0][np.searchsorted(times[0], when)] += tol * 10 ** rng.uniform(0, 3)
    recovered = ft.decode(ft.Spikes(times, tem), FMAX, tol=tol)
    return recovered, unreported(recovered, signal, np.arange(0, duration, 0.41), tol)


def random_decode(seed):
    """Decode a random record. Also gives its largest error outside the spans, over tol."""
    rng = np.random.default_rng(seed)
    channels, density = rng.choice([1, 2, 3, 4, 8, 16]), np.exp(rng.uniform(-0.2, 2))
    tol, duration = 10.0 ** -rng.integers(3, 11), rng.choice([40, 300, 900, 2600])
    second, volt = 10 ** rng.uniform(-9, 3), 10 ** rng.uniform(-6, 6)
    f = np.r_[FMAX, rng.uniform(0, FMAX, rng.choice([0, 2, 30]))]
    signal = ft.ToneSignal(f / second, volt / len(f) ** 0.7, rng.uniform(0, 7, len(f)))
    bias = volt * rng.choice([1.2, 2, 4, 30])
    delta = bias * channels / density / 2
    spread = rng.choice([1, 1, 1, 10 ** -rng.uniform(1, 8)])
    tem = ft.TEM(second, delta, bias, initial=delta * spread * rng.uniform(-1, 1, channels))
    spikes = ft.encode(signal, tem, 0, duration * second)
    recovered = ft.decode(spikes, FMAX / second, tol=tol, use_shifts=rng.random() < 0.25)
    return recovered, unreported(recovered, signal, np.arange(0, duration, 0.41) * second, tol)


def drifting(truth, tem, duration, size, seed=0):
    """Spike times of a bank whose thresholds each wander by this share, in 0.5 to 2 cycles."""
    rng, times = np.random.default_rng([16, seed]), []
    for delta, bias, first in zip(tem.delta, tem.bias, tem.initial, strict=True):
        count = int(duration * bias / (2 * delta) * (1 - 2 * size))
        turns = np.arange(count) / count * rng.uniform(0.5, 2) + rng.random()
        levels = np.cumsum(2 * delta * (1 + size * np.sin(2 * np.pi * turns))) - delta - first
        times.append(crossings(truth.area, truth, bias, levels, duration + 8))
    return times


def decibels_of_local_shape(truth, recovered, duration):
    """After a gain and an offset that may change slowly, as a drift of all channels makes them."""
    signal = error = 0
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, 400), 4)
    for begin in range(EDGE, int(duration) - EDGE - 200, 200):
        t = begin + np.arange(400) / 2
        basis, x = np.c_[powers, powers * recovered(t)[:, None]], truth(t)
        signal += x.var()
        error += (x - basis @ np.linalg.lstsq(basis, x, rcond=None)[0]).var()
    return 10 * np.log10(signal / error)


def shaken(times, deviation, seed=0):
    rng = np.random.default_rng([8, seed])
    return [t + deviation * rng.standard_normal(len(t)) for t in times]


def pulse_edges(x, anchors, align, natural):
    """The edges of pulses whose duty is (1 + x)/2, on a carrier with the given anchors."""
    before, after = np.diff(anchors)[:-1], np.diff(anchors)[1:]
    reach = {
        "start": (0 * after, after),
        "centre": (-(before + after) / 4, (before + after) / 4),
        "end": (-before, 0 * before),
    }[align]
    edges = []
    for span in reach:
        t = anchors[1:-1]
        for _ in range(60 if natural else 1):
            t = anchors[1:-1] + span * np.clip((1 + x(t)) / 2, 0, 1)
        edges.append(t)
    times, counts = np.unique(np.round(edges, 12), return_counts=True)
    return times[counts % 2 == 1]
