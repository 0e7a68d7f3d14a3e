"""Machines followed through time: the stepping encoder, and the integrators' traces."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._codec.encode import checked_signals, encode
from .._limits import MAX_STEPS
from .._machines import Machine, checked_machine
from .._machines.machine import History
from .._signals import Signal
from .._spikes import Spikes

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def stepping_encode(
    signal: Callable[[Array], ArrayLike] | ArrayLike,
    tem: Machine,
    start: float = 0.0,
    stop: float | None = None,
    step: float = 1e-4,
) -> Spikes:
    """Encode by a cumulative sum, as behind the paper's Figures 8 and 9.

    A spike falls on the sample that takes the sum to its threshold, so it is good to one step.

    Parameters
    ----------
    signal : callable, or an array of samples `step` seconds apart from `start`
        It need not be bandlimited.
    tem : TEM
        Ideal, and without mixing or a curve.
    start, stop : float
        The span in seconds. A callable needs `stop`.
    step : float
        Seconds between samples.

    Returns
    -------
    Spikes

    Examples
    --------
    >>> import fasttem as ft, numpy as np
    >>> ft.reference.stepping_encode(np.zeros_like, ft.TEM(1, 0.5, 2), stop=1.2).times[0].round(2)
    array([0.5, 1. ])
    """
    if not checked_machine(tem)._is_ideal() or tem.mixing is not None or tem.curve.size:
        raise ValueError(
            "stepping_encode has no meaning for this machine: the paper's is an ideal TEM "
            "without mixing or a curve; use encode"
        )
    begin, dt = check.number("start", start), check.positive("step", step)
    if stop is None and callable(signal):
        raise ValueError("a callable signal has no end; give stop, in seconds")
    count = None if stop is None else math.ceil((check.number("stop", stop) - begin) / dt - 1e-9)
    if callable(signal) and count is not None:
        if not 0 < count <= MAX_STEPS:
            raise ValueError(
                f"start={begin:g} to stop={stop} takes {count} steps, and must take from 1 to "
                f"{MAX_STEPS}"
            )
        t: Array = begin + dt * np.arange(count, dtype=np.float64)
        samples = np.broadcast_to(check.finite_array("signal(t)", signal(t)), t.shape)
    else:
        samples = check.vector("signal", signal)[: None if count is None else max(count, 1)]  # type: ignore[arg-type]
    highest: dict[float, Array] = {}  # the sum's running maximum, for the last bias
    times = []
    for kappa, delta, bias, initial, delay in zip(
        tem.kappa, tem.delta, tem.bias, tem.initial, tem.delay, strict=True
    ):
        if bias not in highest:
            highest = {bias: np.maximum.accumulate(np.cumsum(samples + bias)) * dt}
        fired = math.floor((highest[bias][-1] / kappa + initial + delta) / (2 * delta))
        levels = kappa * (delta - initial + 2 * delta * np.arange(min(fired, len(samples) + 1)))
        steps = np.searchsorted(highest[bias], levels)
        if fired > len(samples) or (np.diff(steps) == 0).any():
            raise ValueError(
                f"step={dt:g} is too long: a channel fires twice within one; make it shorter"
            )
        times.append(begin + delay + dt * steps[steps < len(samples)])
    return Spikes(times, tem)


def integrators(
    signal: Signal | Sequence[Signal], tem: Machine, t: ArrayLike, start: float | None = None
) -> Array:
    """Give each integrator's value `y` over time, or a delta modulator's reference.

    Parameters
    ----------
    signal : signal, or with `mixing` a sequence of them
    tem : machine
    t : array
        Times in seconds.
    start : float, optional
        Where the channels hold `tem.initial`; by default the first of `t`.

    Returns
    -------
    array of shape (channels, len(t))

    Examples
    --------
    >>> import fasttem as ft
    >>> ft.reference.integrators(ft.ToneSignal([0], 0), ft.TEM(1, 0.5, 2), [0, 0.4, 0.6])
    array([[-0.5,  0.3, -0.3]])
    """
    signals = checked_signals(signal, checked_machine(tem))
    times = check.vector("t", t)
    begin = float(times.min()) if start is None else check.number("start", start)
    if times.min() < begin:
        raise ValueError(f"t begins at {times.min():g}, before start={begin:g}")
    if times.size * tem.channels > MAX_STEPS:
        raise ValueError(
            f"t has {times.size} times for {tem.channels} channels, over the limit of "
            f"{MAX_STEPS} values"
        )
    traces = np.tile(tem.initial[:, None], len(times))
    if times.max() == begin:
        return traces
    spikes = encode(
        signals, tem._replace(delay=0) if tem.delay.any() else tem, begin, float(times.max())
    )
    signs = spikes.signs or [np.ones(len(t), np.int8) for t in spikes.times]
    for i, fired in enumerate(spikes.times):
        history = History(begin, fired, signs[i], partial(_charge, signals, tem, i))
        traces[i] = tem._trace(i, history, times)
    return traces


def _charge(
    signals: Sequence[Signal], tem: Machine, channel: int, a: Array, b: Array, tau: float
) -> Array:
    """Give the integrals of a channel's input from a to b, weighted by exp(−(b − t)/tau)."""
    inputs = list(zip([1.0] if tem.mixing is None else tem.mixing[channel], signals, strict=True))
    if math.isinf(tau) and not tem.curve.size:
        return np.asarray(sum(gain * signal.integral(a, b) for gain, signal in inputs))
    length = np.minimum(b - a, 40 * tau)
    band = max(signal.fmax for signal in signals) * (1 + tem.curve.shape[1])
    panels = max(math.ceil(length.max() * max(2 * band, 1 / tau)), 1)
    total = np.zeros(len(b))
    for k in range(panels):
        age = np.outer(length / panels, k + (_NODES + 1) / 2)
        x = np.asarray(sum(gain * signal(b[:, None] - age) for gain, signal in inputs))
        total += (tem._bent(channel, x) * np.exp(-age / tau)) @ _WEIGHTS * length / (2 * panels)
    return total
