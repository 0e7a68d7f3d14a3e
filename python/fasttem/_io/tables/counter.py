"""Counters that wrap, and advice for times that do not rise."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..columns.table import Block
from ..columns.times import MAX_WHOLE, Times

# Two channels' rows may be out of order by this share of the period, if the usual step is as short.
_DISORDER = 16


class Counter:
    """Unwraps the readings of a counter: each step is taken modulo its period, 2^bits."""

    def __init__(self, bits: int) -> None:
        self._bits = bits
        self._period = min(2**bits, MAX_WHOLE)
        # For each series: its last reading, what that unwrapped to, and its channel.
        self._last: dict[Hashable, tuple[int, int, Hashable]] = {}
        self._first: int | None = None

    def unwrap(
        self,
        block: Block,
        column: int,
        times: Times,
        series: Hashable,
        rows: NDArray[np.intp] | None = None,
        channels: tuple[NDArray[np.integer], Sequence[Hashable]] | None = None,
    ) -> Times:
        """Go on with one series in order of time. Each starts near where the first one did.

        `rows` are the readings' rows in the block, if not all. `channels` gives each reading's code
        and each code's channel, where the series has several.
        """
        period, readings = self._period, times.whole
        for k in np.flatnonzero(
            (times.fraction != 0) | (readings >= period) | (readings < -period // 2)
        ):
            problem = f"is no reading of a counter of {self._bits} bits; check `wrap=`"
            block.refuse(k if rows is None else rows[k], column, problem)
        if series not in self._last:
            first = int(readings[0])
            self._first = first if self._first is None else self._first
            nearest = self._first + (first - self._first + period // 2) % period - period // 2
            self._last[series] = first, nearest, None
        reading, reached, channel = self._last[series]
        steps = np.diff(readings, prepend=reading) % period
        if channels is not None:
            codes, names = channels
            if np.median(np.minimum(steps, period - steps)) < period / _DISORDER:
                differs = np.r_[names[codes[0]] != channel, codes[1:] != codes[:-1]]
                steps[differs & (steps > period - period // _DISORDER)] -= period
            channel = names[codes[-1]]
        if reached + steps.sum(dtype=float) >= MAX_WHOLE:
            raise ValueError(f"{block.table.name}: unwrapped, its times pass 2^62; check `wrap=`")
        for k in np.flatnonzero(steps > period - period // _DISORDER)[:1]:
            block.table.warn(
                f"{block.where(k if rows is None else rows[k])}: a step is almost the counter's "
                "whole period; the rows may be out of order, and any longer step is read too short",
                "wrap",
            )
        unwrapped = reached + np.cumsum(steps)
        self._last[series] = int(readings[-1]), int(unwrapped[-1]), channel
        return Times(unwrapped, times.fraction)


def advice_on_order(times: Times) -> str:
    """Name what would make one channel's numbers rise: `wrap=`, `intervals` or sorting.

    Spikes come fairly evenly, so the reading under which the intervals vary least is taken.
    """
    values = times.since(0)
    falls = np.diff(values) < 0
    # Intervals fall about as often as they rise.
    spreads = {}
    if (values >= 0).all() and falls.sum() > max(len(falls) / 8, 1):
        spreads["if these are the intervals between spikes, give `intervals=True`"] = _spread(
            values
        )
    needed = max(int(times.whole.max()), -int(times.whole.min()) - 1).bit_length()
    for bits in range(max(needed, 4), min(needed + 3, 63)) if not times.fraction.any() else ():
        steps = np.diff(times.whole) % 2**bits
        ordinary = steps[~falls]
        if (
            len(ordinary)
            and (steps[falls] <= 8.0 * ordinary.max()).all()
            and 2**bits > np.ptp(values)
        ):
            spreads[f"if the counter has {bits} bits, give `wrap={bits}`"] = _spread(steps)
    best = min(spreads, key=lambda advice: spreads[advice], default=None)
    return best or "sort the rows by time, or mend this one"


def _spread(intervals: NDArray[np.number]) -> float:
    """Give the coefficient of variation."""
    values = intervals.astype(float)
    return float(values.std() / max(values.mean(), 1e-300))
