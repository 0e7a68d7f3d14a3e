"""Encoding of whole signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Exact, ExactLike
from .._limits import MAX_SPAN, MAX_SPIKES
from .._machines import Machine, Signs, checked_machine
from .._part import Part
from .._signals import Signal
from .._spikes import Spikes

Seed: TypeAlias = "int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None"


class Flaws(NamedTuple):
    """What makes a machine's spikes imperfect, checked."""

    jitter: float = 0.0
    noise: float = 0.0
    clock: Exact | None = None
    seed: int = 0  # the core's, which is drawn from the caller's

    def native(self, origin: Exact) -> _core.EncodeOptions:
        """Give the core's options for times that count from `origin`. Time 0 is on a tick."""
        return _core.EncodeOptions(
            jitter=self.jitter,
            noise=self.noise,
            seed=self.seed,
            clock=float(self.clock or 0),
            phase=float(origin * (self.clock or 0) % 1),
            max_spikes=MAX_SPIKES,
        )


def encode(
    signal: Signal | Sequence[Signal],
    tem: Machine,
    start: float | None = None,
    stop: float | None = None,
    threads: int | None = None,
    *,
    jitter: float = 0,
    noise: float = 0,
    clock: ExactLike | None = None,
    seed: Seed = None,
) -> Spikes:
    """Give the times at which `tem` fires on `signal`, as exact roots.

    Parameters
    ----------
    signal : signal, or with `mixing` a sequence of them
    tem : machine
        Such as a `TEM`. Its `delay` is added to the times.
    start, stop : float, optional
        The span in seconds; the channels hold `tem.initial` at `start`. By default a finite
        signal is covered with enough to spare to recover it to its ends. Tones start at 0 and
        need a `stop`.
    threads : int, optional
        By default all cores. The result does not depend on it.
    jitter : float
        The standard deviation, in seconds, of a Gaussian error in each recorded time. A channel's
        spikes keep their order.
    noise : float
        The standard deviation of a Gaussian error in each interval's threshold, as a share of its
        charge or step, up to 0.25. The machine then restarts from its nominal value.
    clock : int, float or Fraction, optional
        Times are rounded to the nearest tick of this many Hz. A spike whose tick is taken by its
        channel gets the next one.
    seed : int or numpy.random.Generator, optional
        Makes jitter and noise repeatable.

    Returns
    -------
    Spikes
        With a sign on each, if the machine gives one.

    Notes
    -----
    A seed gives the same errors whatever the threads, or a stream's chunks.

    A machine's `curve` must rise over the signal's range, or this raises `ValueError`. Its spikes
    are exact to about 1e-12 of an interval.

    A `PWM` begins with a rising edge, so a pulse that began before `start` is left out.

    Examples
    --------
    >>> import fasttem as ft
    >>> constant, tem = ft.ToneSignal([0], 1), ft.TEM(1, 0.5, 2)
    >>> ft.encode(constant, tem, stop=0.9).times
    [array([0.33333333, 0.66666667])]
    >>> ft.encode(constant, tem, stop=0.9, clock=100).times
    [array([0.33, 0.67])]
    """
    signals = checked_signals(signal, checked_machine(tem))
    begin, end = checked_span(signals, tem, start, stop)
    flaws = checked_flaws(jitter, noise, clock, seed)
    workers = check.thread_count(threads)
    natives = [s._for_span(begin, end, workers)[0] for s in signals]
    origin, fmax = signals[0]._origin, max(s.fmax for s in signals)
    fired = _core.encode(natives, fmax, tem._bank(), begin, end, flaws.native(origin), workers)
    return as_spikes([fired], tem, origin, flaws.clock)


def checked_flaws(jitter: float, noise: float, clock: ExactLike | None, seed: Seed) -> Flaws:
    """Check the keywords that make spikes imperfect, and draw the core's seed."""
    sizes = check.non_negative("`jitter=`", jitter), check.non_negative("`noise=`", noise)
    if clock is not None:
        check.positive("`clock=`", clock)
    drawn = 0
    if any(sizes) or seed is not None:
        try:
            drawn = int(np.random.default_rng(seed).integers(2**63))
        except (TypeError, ValueError):
            raise ValueError(f"`seed=` must be a whole number from 0 up, not {seed!r}") from None
    flaws = Flaws(*sizes, None if clock is None else check.exact("clock", clock), drawn)
    flaws.native(0).check()
    return flaws


def as_spikes(fired: Sequence[Any], tem: Machine, start: Exact, clock: Exact | None) -> Spikes:
    """Wrap the core's parts, whose origins count from `start`."""
    parts = [
        Part(
            check.exact("origin", start + check.exact("origin", origin)),
            times,
            None if tem._SIGNS is Signs.NONE else tally,
            resolution,
            signs or None,
        )
        for origin, times, tally, resolution, signs in fired
    ]
    return Spikes._from_parts(parts, tem, clock=clock)


def silent_interval(tem: Machine) -> float:
    """Give the seconds between the spikes of the slowest channel that fires on silence, or 0."""
    return tem._bank().interval_at_rest()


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
    interval = silent_interval(tem)
    begins, ends = zip(*(s._span(interval) for s in signals), strict=True)
    finite = [end for end in ends if end is not None]
    if stop is None and not finite:
        raise ValueError("a ToneSignal never ends; give stop, the time in seconds to encode up to")
    begin = min(begins) if start is None else check.number("start", start)
    end = max(finite) if stop is None else check.number("stop", stop)
    if end <= begin:
        raise ValueError(f"stop must be after start, but start={begin:g} and stop={end:g}")
    span = (end - begin) * 2 * max(s.fmax for s in signals)
    if span > MAX_SPAN:
        raise ValueError(
            f"start={begin:g} to stop={end:g} is {span:.3g} Nyquist intervals, over the limit of "
            f"{MAX_SPAN} for one call; encode a shorter span, or use a StreamEncoder"
        )
    return begin, end
