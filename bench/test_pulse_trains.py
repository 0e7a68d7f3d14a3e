"""What `decode` gains, with no parameter, over the usual ways to read a train of pulses.

The yardsticks are told the truth: each gets the low-pass filter, or none, that suits it best. All
are scored after the best gain and offset, which the pulses of an oscillator do not reveal.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve, firwin

import fasttem as ft
from cases import crossings, decibels_of_shape

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")

SEEDS = range(3)
# In Nyquist intervals: a record, what is left out at each end, and half a filter's length.
LENGTH, MARGIN, REACH = 2000, 200, 128
SAMPLES = 64  # per Nyquist interval
CUT_OFFS = (0.8, 0.9, 1.0, 1.02, 1.04, 1.07, 1.1, 1.2, 1.4)  # as multiples of fmax
KAISER_BETAS = (5, 9, 14)


@dataclass(frozen=True)
class Tones:
    """Sines up to `fmax`."""

    fmax: float
    hertz: np.ndarray
    sizes: np.ndarray
    phases: np.ndarray

    @classmethod
    def random(cls, rng, fmax, rms, slope=0.0):
        """Give 24 whose sizes go as their frequency to the power of `slope`."""
        hertz = fmax * np.r_[1, rng.uniform(0.02, 1, 23)]
        sizes = hertz**slope
        sizes *= rms / np.sqrt(sizes @ sizes / 2)
        return cls(fmax, hertz, sizes, rng.uniform(0, 2 * np.pi, 24))

    @property
    def duration(self):
        return LENGTH / (2 * self.fmax)

    @property
    def step(self):
        return 1 / (2 * self.fmax * SAMPLES)

    def __call__(self, t):
        return np.cos(2 * np.pi * np.outer(t, self.hertz) + self.phases) @ self.sizes

    def area(self, t):
        angles = 2 * np.pi * np.outer(t, self.hertz) + self.phases
        return np.sin(angles) @ (self.sizes / (2 * np.pi * self.hertz))

    def pulses(self, rate, counts):
        """Give the times at which a rate of `rate`·(1 + x) has made these counts."""
        unit = 1 / (2 * self.fmax)
        levels = counts / (rate * unit)
        return unit * crossings(
            lambda u: self.area(u * unit) / unit, lambda u: self(u * unit), 1, levels, LENGTH
        )


@dataclass(frozen=True)
class Train:
    """The truth, the spikes, and what each yardstick reads from them before its filter."""

    x: Tones
    spikes: ft.Spikes
    counts: list  # ways to count: for each channel, times and the running total at them
    values: list  # of times and values, through which a spline goes


def of_rate(x, channels):
    """The count rises at each pulse, or evenly between them. 1/interval stands at its middle."""
    evenly = [(t, np.arange(len(t))) for t in channels]
    # A rise that takes one sample keeps the pulse's time between two samples.
    rise = np.array([-0.499, 0.499]) * x.step
    at_once = [((t[:, None] + rise).ravel(), np.arange(1, 2 * len(t) + 1) // 2) for t in channels]
    values = [((t[1:] + t[:-1]) / 2, 1 / np.diff(t)) for t in channels]
    return Train(x, ft.Spikes(channels), [evenly, at_once], values)


def converter(rng):
    """10 kHz at mid-scale for a band of 1 kHz, with 10 ns of jitter, timed at 100 MHz."""
    x = Tones.random(rng, 1e3, 0.15)
    t = x.pulses(1e4, np.arange(1, 1e4 * x.duration))
    return of_rate(x, [np.rint((t + rng.normal(0, 1e-8, len(t))) * 1e8) / 1e8])


def oscillator(rng):
    """Five phases of a ring at 50 MHz for a band of 10 MHz.

    Its phase walks by 1 ps per period, each edge has 1 ps of its own, and the stages differ by 2 %.
    """
    x = Tones.random(rng, 1e7, 0.1)
    counts = np.arange(1, 5e7 * x.duration)[:, None] + (np.arange(5) + rng.normal(0, 0.02, 5)) / 5
    walk = np.cumsum(rng.normal(0, 5e7 * 1e-12 / np.sqrt(5), counts.size))
    t = x.pulses(5e7, counts.ravel() + walk) + rng.normal(0, 1e-12, counts.size)
    return of_rate(x, list(t.reshape(-1, 5).T))


def pwm(rng):
    """A timer's 20 kHz for a band of 2 kHz, with the pulses' starts aligned and 5 ns of jitter.

    Counting filters the line itself. The spline goes through the duties, where they were sampled.
    """
    x = Tones.random(rng, 2e3, 0.2)
    starts = np.arange(2e4 * x.duration) / 2e4
    edges = np.c_[starts, starts + (1 + x(starts)) / 2 / 2e4]
    edges += rng.normal(0, 5e-9, edges.shape)
    widths = np.diff(edges)[:, 0]
    high = np.c_[np.cumsum(widths) - widths, np.cumsum(widths)]
    spikes = ft.Spikes([edges.ravel()], ft.PWM(), first_sign=1)
    # On average, a pulse's middle comes a quarter of a period after its sample.
    line = edges.ravel() - 0.25 / 2e4, high.ravel()
    return Train(x, spikes, [[line]], [(starts, widths)])


def heartbeats(rng):
    """72 beats per minute that vary by 5 % up to 0.4 Hz, found to 1 ms in samples at 500 Hz."""
    x = Tones.random(rng, 0.4, 0.05, slope=-0.5)
    t = x.pulses(1.2, np.arange(1, 1.2 * x.duration))
    return of_rate(x, [np.rint((t + rng.normal(0, 1e-3, len(t))) * 500) / 500])


def sigma_delta(rng):
    """The ones of a first-order modulator at 64 times the Nyquist rate."""
    x = Tones.random(rng, 1e3, 0.2)
    ticks = np.arange(LENGTH * SAMPLES + 1) * x.step
    total = np.floor((ticks + x.area(ticks)) / x.step / 2)
    # The ones are stamped at the end of the tick in which they fell due.
    late = Tones(x.fmax, x.hertz, x.sizes, x.phases - np.pi * x.hertz * x.step)
    return of_rate(late, [ticks[1:][np.diff(total) > 0]])


def scores(train):
    """Give the dB of the decoder, without fmax and with it, of counting and of the spline."""
    step = train.x.step
    # Samples stand between the edges of the cells that are counted.
    edges = (np.arange(LENGTH * SAMPLES + 1) + 0.5) * step
    t = edges[1:] - step / 2
    scored = slice(MARGIN * SAMPLES, -MARGIN * SAMPLES, SAMPLES // 4)
    truth = train.x(t[scored])

    def best(samples):
        filters = (
            firwin(2 * REACH * SAMPLES + 1, cut_off / SAMPLES, window=("kaiser", beta))
            for cut_off in CUT_OFFS
            for beta in KAISER_BETAS
        )
        estimates = [samples, *(fftconvolve(samples, taps, "same") for taps in filters)]
        return max(decibels_of_shape(truth, estimate[scored]) for estimate in estimates)

    counted = (sum(np.diff(np.interp(edges, *total)) for total in way) for way in train.counts)
    splined = sum(CubicSpline(at, y)(np.clip(t, at[0], at[-1])) for at, y in train.values)
    decoded = (ft.decode(train.spikes, fmax)(t[scored]) for fmax in ("auto", train.x.fmax))
    return (
        *(decibels_of_shape(truth, each) for each in decoded),
        max(map(best, counted)),
        best(splined),
    )


# The least gains in dB over counting and over the spline.
CASES = {
    "converter": (converter, 3, 30),
    "oscillator": (oscillator, -1, 30),
    "PWM": (pwm, 40, -1),
    "heartbeats": (heartbeats, -1, 4),
    "sigma-delta bits": (sigma_delta, -2, 18),
}


@pytest.mark.parametrize("name", CASES)
def test_gain_over_the_usual_ways(benchmark, note, require, name):
    make, over_counting, over_spline = CASES[name]
    found = benchmark.pedantic(
        lambda: [scores(make(np.random.default_rng(seed))) for seed in SEEDS], rounds=1
    )
    decoded, told, counted, splined = np.mean(found, axis=0)
    note(f"{name}: dB with no parameter, mean of {len(SEEDS)} seeds", decoded)
    note(f"{name}: dB with fmax given", told)
    note(f"{name}: dB over counting with a filter", decoded - counted, at_least=over_counting)
    # Counting is told the band too.
    require(f"{name}: the same with fmax given", told - counted, at_least=over_counting)
    require(f"{name}: dB over a spline with a filter", decoded - splined, at_least=over_spline)
