"""The edges of lines: logic ones, with levels of 0 and 1, and analogue ones, at a threshold."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Array
from ..._errors import UsageError
from ..._part import SignArray
from ..columns.options import TableOptions
from ..columns.table import Block, Table
from ..columns.times import Times

# The default hysteresis, as a share of the way from the threshold to the line's nearer extreme.
_HYSTERESIS = 0.5
# A line of pulses spends under a tenth of its time in the middle 30 % of its swing. A sine spends
# 19 % there.
_MIDDLE, _MOST_IN_MIDDLE = 0.3, 0.1


class Edges(NamedTuple):
    times: Times
    signs: SignArray  # +1 where the line rises
    rows: NDArray[np.int64]

    def take(self, index: NDArray[np.intp]) -> Edges:
        return Edges(self.times.take(index), self.signs[index], self.rows[index])


class _Swing:
    """Watches how a line of known range uses it."""

    def __init__(self, low: float, high: float) -> None:
        self.middle, self.size = (low + high) / 2, high - low
        self._inside = self._total = 0.0
        self.crossings = 0

    def add(self, times: Array, values: Array) -> None:
        steps, offsets = np.diff(times), values - self.middle
        self._inside += float(steps[np.abs(offsets[1:]) < _MIDDLE / 2 * self.size].sum())
        self._total += float(times[-1] - times[0])
        self.crossings += int(np.count_nonzero(np.diff(offsets > 0)))

    @property
    def has_pulses(self) -> bool:
        return self.crossings > 1 and self._inside < _MOST_IN_MIDDLE * self._total


class Lines:
    """Finds the edges that are spikes. A line's first value only gives its level at the start.

    Of `traced` lines every edge is given, for `motion` to choose from.
    """

    def __init__(
        self,
        table: Table,
        time: int,
        lines: Sequence[int],
        options: TableOptions,
        both: bool,
        traced: bool = False,
    ) -> None:
        if options.edge and both:
            raise UsageError("`edge=` has no meaning for this machine, whose every edge is a spike")
        if options.intervals:
            raise UsageError("`intervals` has no meaning for levels; give each row's time")
        self._table, self._time, self._lines, self._options = table, time, lines, options
        self.traced = traced
        self._wanted = 0 if both or traced else -1 if options.edge == "falling" else 1
        # Whether each line is high at its first value.
        self.starts_high: dict[int, bool] = {}
        # Of each line: its last known value, and whether any row since had none.
        self._last: dict[int, tuple[float, bool]] = {}
        self._reached: dict[int, Times] = {}
        self._triggers: dict[int, _core.Trigger] = {}
        self._swings: dict[int, _Swing] = {}
        self.interpolates = options.threshold is not None and any(
            i not in table.held for i in lines
        )
        if options.threshold is not None:
            self._set_triggers(float(options.threshold))

    @cached_property
    def _extremes(self) -> dict[int, tuple[float, float]]:
        return _ranges(self._table, self._time, self._lines, self._options.threshold)

    def _set_triggers(self, threshold: float) -> None:
        widths = dict.fromkeys(self._lines, float(self._options.hysteresis or 0))
        if self._options.hysteresis is None:
            crossing = {i: r for i, r in self._extremes.items() if r[0] < threshold < r[1]}
            if not crossing:
                raise ValueError(
                    f"{self._table.name}: no line crosses {threshold:g}; "
                    + advice_on_threshold(self._table, self._time, self._lines)
                )
            for i, (low, high) in crossing.items():
                widths[i] = _HYSTERESIS * min(high - threshold, threshold - low)
            if len(crossing) > 1 and self._options.columns is None:
                self._swings = {i: _Swing(*r) for i, r in crossing.items()}
        self._triggers = {i: _core.Trigger(threshold, width) for i, width in widths.items()}
        band = f"{max(widths.values()):.3g}"
        self._table.facts["edges"] = f"at {threshold:g}, with a hysteresis of up to {band}"

    def edges(self, block: Block, line: int, times: Times) -> Edges:
        """Give the spikes of one line in this block."""
        values, rows = block.levels(line), np.arange(len(block.rows))
        for row in np.flatnonzero(np.isinf(values))[:1] if self._triggers else ():
            self._table.warn(
                f"{block.where(row)}: {self._table.listing([line])} is over range; such samples "
                "are taken as the line's extreme, so an edge beside one is timed only to a sample",
                f"range {line}",
            )
            values = np.clip(values, *self._extremes[line])
        unknown = np.isnan(values)
        if unknown.any():
            rows = np.flatnonzero(~unknown)
            values, times = values[rows], times.take(rows)
        last, lapsed = self._last.get(line, (values[0] if len(values) else math.nan, False))
        if not len(values):
            if line in self._last:
                self._last[line] = last, True
            return Edges(times, np.empty(0, np.int8), rows)
        self._last[line] = values[-1], bool(unknown[-1])
        level = self._options.threshold
        self.starts_high.setdefault(line, bool(values[0] > (0.5 if level is None else level)))
        if self._triggers:
            found = self._crossings(block, line, times, values, rows, last)
        else:
            found = self._changes(block, line, times, values, rows, last)
        keep = found.signs != -self._wanted
        if lapsed or unknown.any():
            # An edge in a gap has no time. One of alternating sign is kept, so the rest stay right.
            after_gap = np.r_[lapsed, unknown[:-1]][found.rows]
            for row in found.rows[after_gap & keep][:1]:
                fate = "is left out" if self._wanted else "is put at the end of the gap"
                self._table.warn(
                    f"{block.where(row)}: {self._table.listing([line])} changed while it had no "
                    f"value (X), at an unknown time; each such edge {fate}",
                    f"gap {line}",
                )
            keep &= ~after_gap | (not self._wanted)
        found = found.take(np.flatnonzero(keep))
        alternate = not (self._wanted or self.traced)
        return self._with_width(found, line) if alternate and self._table.sparse else found

    def _with_width(self, edges: Edges, line: int) -> Edges:
        """Leave out the pulses of no width, whose two edges cancel where all edges are spikes."""
        if not len(edges.rows) or (steps := edges.times.steps(None)).all():
            return edges
        self._table.warn(
            f"{self._table.name}: {self._table.listing([line])} has events or pulses of no width, "
            "which are left out, since this machine's line must stay at each level"
        )
        ties = steps == 0
        return edges.take(np.flatnonzero(~(ties | np.r_[ties[1:], False])))

    def _changes(
        self,
        block: Block,
        line: int,
        times: Times,
        values: Array,
        rows: NDArray[np.int64],
        last: float,
    ) -> Edges:
        for k in np.flatnonzero((values != 0) & (values != 1)):
            advice = advice_on_threshold(self._table, self._time, self._lines)
            block.refuse(rows[k], line, f"is not a level, 0 or 1; {advice}")
        steps = np.diff(values, prepend=last)
        changes = np.flatnonzero(steps != 0)
        return Edges(times.take(changes), steps[changes].astype(np.int8), rows[changes])

    def _crossings(
        self,
        block: Block,
        line: int,
        times: Times,
        values: Array,
        rows: NDArray[np.int64],
        last: float,
    ) -> Edges:
        before = self._reached.get(line)
        for k in np.flatnonzero(times.steps(before) < 0):
            block.refuse(rows[k], self._time, "comes before the time above it; times must increase")
        self._reached[line] = times.take([-1])
        # Counted from the last row before this block, the times keep their digits.
        base = int((times if before is None else before).whole[0])
        since = times.since(base)
        if line in self._swings:
            self._swings[line].add(since, values)
        if line in self._table.held:
            values = np.c_[np.r_[last, values[:-1]], values].ravel()
            since, rows = np.repeat(since, 2), np.repeat(rows, 2)
        advance = float(int(times.whole[-1]) - base)
        found, signs, confirmed = self._triggers[line].push(since, values, advance)
        return Edges(Times.of(base, found), signs, rows[confirmed])

    def finish(self) -> None:
        """Tell of what was doubtful."""
        table = self._table
        runts = sum(trigger.runts for trigger in self._triggers.values())
        if runts and self._options.hysteresis is None:
            table.warn(
                f"{table.name}: {runts} pulse(s) pass the threshold by too little, and are taken "
                "as noise; to count them, give a smaller `hysteresis=`"
            )
        pulsed = [i for i, swing in self._swings.items() if swing.has_pulses]
        if others := [i for i in self._swings if pulsed and i not in pulsed]:
            table.warn(
                f"{table.name}: {table.listing(others)} also cross the threshold, and are read as "
                f"channels; for the lines of pulses alone, give `columns={table.spelt(pulsed)!r}`"
            )


def _ranges(
    table: Table, time: int, lines: Sequence[int], threshold: float | None = None
) -> dict[int, tuple[float, float]]:
    """Read the table through, for the least and the largest value of each line that has any.

    A value over range lies as far from `threshold` as the farthest other; without one, it is none.
    """
    ranges: dict[int, tuple[float, float]] = {}
    over: dict[int, set[float]] = {}
    for block in table.blocks([time, *lines]):
        for i in (i for i in lines if i in block.columns):
            values = block.levels(i)
            if (endless := np.isinf(values)).any():
                over.setdefault(i, set()).update(np.unique(np.sign(values[endless])).tolist())
                values = values[~endless]
            low, high = ranges.get(i, (math.inf, -math.inf))
            ranges[i] = np.fmin.reduce(values, initial=low), np.fmax.reduce(values, initial=high)
    if threshold is not None:
        for i, signs in over.items():
            known = [x for x in ranges[i] if math.isfinite(x)]
            reach = max((abs(x - threshold) for x in known), default=0) or 1
            known += [threshold + sign * reach for sign in signs]
            ranges[i] = min(known), max(known)
    return {i: (float(low), float(high)) for i, (low, high) in ranges.items() if low <= high}


def advice_on_threshold(table: Table, time: int, lines: Sequence[int]) -> str:
    """Name the middle of the lines' swing, and the lines of pulses if others would cross it too."""
    swings = {i: _Swing(*r) for i, r in _ranges(table, time, lines).items() if r[0] < r[1]}
    if not swings:
        return "none of its lines changes"
    for block in table.blocks([time, *swings]):
        times = block.floats(time)
        for i in (i for i in swings if i in block.columns):
            swings[i].add(times, block.levels(i))
    pulsed = [i for i, swing in swings.items() if swing.has_pulses] or [*swings]
    usual = sorted((swings[i] for i in pulsed), key=lambda swing: swing.middle)[len(pulsed) // 2]
    # The roundest level within a hundredth of the swing.
    coarsest = -math.ceil(math.log10(usual.size))
    levels = (round(usual.middle, coarsest + k) + 0.0 for k in range(4))
    level = next(x for x in levels if abs(x - usual.middle) <= usual.size / 100)
    advice = f"for the crossings of analogue lines, give `threshold={level:.12g}`"
    if len(pulsed) < len(lines):
        advice += f" `columns={table.spelt(pulsed)!r}`"
    return advice


def holds_levels(sample: Block, columns: Sequence[int]) -> bool:
    """Tell whether these columns hold only 0 and 1, and do not just mark one channel a row."""
    try:
        levels = np.stack([sample.levels(i) for i in columns])
    except ValueError:
        return False
    marks = len(columns) > 1 and (levels.sum(axis=0) == 1).all()
    filled = all(sample.present(i).all() for i in columns)
    return bool(((levels == 0) | (levels == 1) | np.isnan(levels)).all() and filled and not marks)
