"""Encoding of whole signals."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Array
from .._limits import MAX_SPAN, MAX_SPIKES
from .._machines import Machine, checked_machine
from .._part import first_tally
from .._signals import Signal, plain_grid
from .._spikes import Part, Spikes

# One channel between two calls of the core: its charge in two parts, the sign of its bias, what is
# left of its refractory period, and the levels that it has fired at above its present charge.
State: TypeAlias = tuple[float, float, float, float, int]


def encode(
    signal: Signal | Sequence[Signal],
    tem: Machine,
    start: float | None = None,
    stop: float | None = None,
    threads: int | None = None,
) -> Spikes:
    """Give the times at which `tem` fires on `signal`, as roots of its integral.

    Parameters
    ----------
    signal : signal, or with `mixing` a sequence of them
    tem : TEM or ASDM
    start, stop : float, optional
        The span in seconds; the integrators hold `tem.initial` at `start`. By default a finite
        signal is covered with enough to spare to recover it to its ends. Tones start at 0 and
        need a `stop`.
    threads : int, optional
        By default all cores. The result does not depend on it.
    """
    signals = checked_signals(signal, checked_machine(tem))
    begin, end = checked_span(signals, tem, start, stop)
    workers = check.thread_count(threads)
    natives, grids = zip(*(s._for_span(begin, end, workers) for s in signals), strict=True)
    grid = grids[0]
    if any((other.start, other.rate) != (grid.start, grid.rate) for other in grids):
        grid = plain_grid(max(s.fmax for s in signals), end - begin)

    first, enter = _place(grid, "start", begin, math.floor)
    last, leave = _place(grid, "stop", end, lambda u: math.ceil(u) - 1)
    job = _core.EncodeJob(
        grid, first, last - first + 1, enter=enter, leave=leave, max_spikes=spike_limit(tem)
    )
    times, _ = run(
        tem,
        lambda row: natives[0] if row is None else _core.Mixture(natives, row),
        job,
        initial_state(tem),
        workers,
    )
    return Spikes._from_parts([Part(signals[0]._origin, times, first_tally(tem) or None)], tem)


def initial_state(tem: Machine) -> list[State]:
    """Give each channel's state where encoding starts."""
    return [(charge, 0.0, 1.0, 0.0, 0) for charge in (tem.kappa * tem.initial).tolist()]


def spike_limit(tem: Machine) -> int:
    """Give the spikes that one run of the core may make; with mixing, each channel is a run."""
    return MAX_SPIKES if tem.mixing is None else MAX_SPIKES // tem.channels


def run(
    tem: Machine,
    source: Callable[[Array | None], _core.Signal],
    job: _core.EncodeJob,
    state: Sequence[State],
    threads: int,
) -> tuple[tuple[Array, ...], list[State]]:
    """Run the core; `source` gives the input for a row of `mixing`, or for None."""
    if tem.mixing is None:
        times, after = _core.encode(source(None), tem._bank(), job, state, threads)
    else:
        times, after = [], []
        for i, row in enumerate(tem.mixing):
            fired, left = _core.encode(source(row), _one(tem, i), job, [state[i]], threads)
            times += fired
            after += left
    return tuple(check.frozen(t) for t in times), after


def _one(tem: Machine, channel: int) -> _core.Bank:
    own = {field.name: getattr(tem, field.name)[channel] for field in tem._FIELDS}
    return type(tem)(**own)._bank()


def silent_interval(tem: Machine) -> float:
    """Give the seconds between the spikes of the slowest channel that fires on silence, or 0."""
    rates = tem._rates_at_rest()
    return float((1 / rates[rates > 0]).max(initial=0))


def refuse_flood(tem: Machine, duration: float, size: float = 0.0) -> None:
    """Refuse at once if the bias, or an input of this mean size, would make too many spikes."""
    drive = np.maximum(tem.bias, size * tem._gains())
    expected = float((duration * tem._rates(drive - tem.bias)).sum())
    if expected > MAX_SPIKES:
        raise ValueError(
            f"delta={tem.delta.min():g} would give about {expected:.3g} spikes in {duration:g} s, "
            f"over the limit of {MAX_SPIKES} for one call; raise delta, or push shorter pieces "
            "through a StreamEncoder"
        )


def checked_signals(signal: object, tem: Machine) -> list[Signal]:
    """Give one signal for each that `tem` takes."""
    given = [signal] if isinstance(signal, Signal) else signal
    if not isinstance(given, Sequence) or not all(isinstance(s, Signal) for s in given):
        raise TypeError(
            f"signal must be a SampledSignal, SincSignal, ToneSignal or Reconstruction, not "
            f"{type(signal).__name__}; for an array, use SampledSignal(samples, rate)"
        )
    signals = [part for whole in given for part in whole._components()]
    if len(signals) != tem.signals:
        raise ValueError(
            f"signal holds {len(signals)} signal(s), but the machine takes {tem.signals}; "
            "give one for each column of its mixing"
        )
    if any(s._origin != signals[0]._origin for s in signals):
        raise ValueError("signal holds signals whose times count from different origins")
    return signals


def checked_span(
    signals: Sequence[Signal], tem: Machine, start: float | None, stop: float | None
) -> tuple[float, float]:
    """Give the span to encode, with the signals' own where `start` or `stop` is None."""
    begins, ends = zip(*(s._span(silent_interval(tem)) for s in signals), strict=True)
    finite = [end for end in ends if end is not None]
    if stop is None and not finite:
        raise ValueError("a ToneSignal never ends; give stop, the time in seconds to encode up to")
    begin = min(begins) if start is None else check.number("start", start)
    end = max(finite) if stop is None else check.number("stop", stop)
    if end <= begin:
        raise ValueError(f"stop must be after start, but start={begin:g} and stop={end:g}")
    refuse_flood(tem, end - begin)
    span = (end - begin) * 2 * max(s.fmax for s in signals)
    if span > MAX_SPAN:
        raise ValueError(
            f"start={begin:g} to stop={end:g} is {span:.3g} Nyquist intervals, over the limit of "
            f"{MAX_SPAN} for one call; encode a shorter span, or use a StreamEncoder"
        )
    if not 0 < silent_interval(tem) < end - begin:
        # The bias says nothing of the count, so look at the signal.
        t = np.linspace(begin, end, 101)
        refuse_flood(tem, end - begin, max(float(np.abs(s(t)).mean()) for s in signals))
    return begin, end


def _place(
    grid: _core.Grid, name: str, t: float, cell_of: Callable[[float], int]
) -> tuple[int, float]:
    """Give the cell of a time, and where in it the time lies, from −1 to 1."""
    u = (t - grid.start) * grid.rate
    if not abs(u) < 2**50:
        raise ValueError(
            f"{name}={t:g} is too far from zero for float64 to resolve this signal; "
            "encode near zero, and give the spikes an origin"
        )
    if abs(u - round(u)) <= 2 * math.ulp(u):
        u = round(u)
    cell = cell_of(u)
    return cell, 2 * (u - cell) - 1
