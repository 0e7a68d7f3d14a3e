"""The paper's random signals, timing noise and error measure."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _core
from .._checks import Array
from .._limits import MAX_STEPS
from .._signals import SincSignal
from .._spikes import Spikes, checked_spikes

Seed = int | np.random.Generator | None


def random_signal(fmax: float, duration: float = 20.0, seed: Seed = None) -> SincSignal:
    """Give sincs a Nyquist interval apart, with heights uniform on [0, 1], at unit RMS.

    Parameters
    ----------
    fmax : float
        The highest frequency, in Hz.
    duration : float
        The seconds from 0 over which the sincs lie, and the RMS is taken.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    SincSignal

    Examples
    --------
    >>> import fasttem as ft
    >>> len(ft.reference.random_signal(0.5, duration=20, seed=0).amplitudes)
    20
    """
    count = int(2 * check.positive("fmax", fmax) * check.positive("duration", duration) + 1e-9)
    check.integer("2·fmax·duration, the number of sincs,", count, 1, MAX_STEPS // 8)
    heights = np.random.default_rng(seed).uniform(0, 1, count)
    points = max(4000, 4 * count)
    raw = SincSignal(heights, fmax)(np.arange(points) * (duration / points))
    return SincSignal(heights / np.sqrt(np.mean(raw**2)), fmax)


def noise_deviation(times: Array, level: float) -> float:
    """Give the standard deviation of the paper's noise on one channel."""
    return float(level * np.linalg.norm(np.diff(times)) / max(len(times) - 1, 1))


def add_timing_noise(spikes: Spikes, level: float, seed: Seed = None) -> Spikes:
    """Add Gaussian noise of deviation `level·‖Δt‖₂/n` to a channel with n intervals Δt.

    The paper's "80 dB" is level 1e-8, and its "0 dB" level 1.

    Parameters
    ----------
    spikes : Spikes
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Spikes
        With each channel's times sorted again.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.Spikes([[1, 2, 3]], ft.TEM(1, 1, 2))
    >>> ft.reference.add_timing_noise(spikes, 1e-4, seed=0).times[0].round(2)
    array([1., 2., 3.])
    """
    size = check.non_negative("level", level)
    rng = np.random.default_rng(seed)
    times = [
        np.sort(t + rng.normal(0, noise_deviation(t, size), len(t)))
        for t in checked_spikes(spikes).times
    ]
    return Spikes(times, spikes.tem, spikes.origin, signs=spikes.signs)


def rms_error(
    signal: Callable[[Array], Array],
    estimate: Callable[[Array], Array],
    duration: float = 20.0,
    points: int = 1800,
) -> float:
    """Give the RMS error over the middle 90 % of the time from 0 to `duration`.

    What the paper plots as "mean-squared error" is `‖e‖₂/N` on 180,000 points: this over √180000.

    Parameters
    ----------
    signal, estimate : callable
        Each gives its values at an array of times.
    duration : float
        In seconds.
    points : int
        How many times are compared.

    Returns
    -------
    float

    Examples
    --------
    >>> import fasttem as ft, numpy as np
    >>> ft.reference.rms_error(np.ones_like, np.zeros_like)
    1.0
    """
    t = np.linspace(0.05, 0.95, check.integer("points", points, 2, MAX_STEPS)) * check.positive(
        "duration", duration
    )
    return float(np.sqrt(np.mean((signal(t) - estimate(t)) ** 2)))


def sine_integral(x: ArrayLike) -> Array:
    """Give Si(x), the integral of sin(t)/t from 0 to x, within 1e-15 relative.

    Parameters
    ----------
    x : float or array

    Returns
    -------
    array
        Of the same shape.

    Examples
    --------
    >>> import fasttem as ft, numpy as np
    >>> print(f"{ft.reference.sine_integral(np.pi):.6f}")
    1.851937
    """
    return _core.sine_integral(check.real_array("x", x))[()]
