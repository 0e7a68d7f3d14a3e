"""Signed events from lines that are read together: step and direction, quadrature, up and down.

Step and quadrature lines count whole steps of a position x: the count is ⌊x/step⌋. Rising, it
becomes n where x = n·step, but falling it becomes n − 1 there. So the first count after a turn
crosses the level of the count before it again, which a delta modulator does not fire for. Without
those counts the events are exactly a delta modulator's, with x as its input.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._part import SignArray
from ..columns.table import Table
from ..columns.times import Times
from .spool import Spool, joined

_WINDOW = 2**16
# The share of up and down pulses that may come while the other line is not at its usual level.
_MOST_OVERLAP = 0.05
# What a channel's two lines may be, as advice.
WAYS = (
    "for step and direction, give `columns=STEP` `sign_column=DIR`; for an encoder's A and B, "
    "`layout='quadrature'`"
)

Events = Iterator[tuple[Times, SignArray]]


class _States(NamedTuple):
    """The times at which either of two lines has an edge. Arrays have a row for each line."""

    times: Times
    before: NDArray[np.bool_]
    after: NDArray[np.bool_]
    fires: NDArray[np.bool_]  # whether it has an edge of the direction that is a spike


class Motion:
    """Reads pairs of lines, whose every edge is in `spool` under the line's number."""

    def __init__(
        self, table: Table, spool: Spool, starts_high: dict[int, bool], edge: str | None
    ) -> None:
        self._table, self._spool, self._starts_high = table, spool, starts_high
        self._edge = -1 if edge == "falling" else 1

    def steps(self, step: int, direction: int) -> Events:
        """Give an event for each pulse of one line, which is +1 where the other is high."""
        for states in self._states((step, direction)):
            pulses = np.flatnonzero(states.fires[0])
            yield states.times.take(pulses), np.where(states.after[1, pulses], 1, -1).astype("i1")

    def quadrature(self, a: int, b: int) -> Events:
        """Give an event for each edge of either line, which is +1 where A leads B."""
        lost = 0
        for states in self._states((a, b)):
            moved_a, moved_b = states.before != states.after
            lost += int(np.count_nonzero(moved_a & moved_b))
            counts = np.flatnonzero(moved_a != moved_b)
            forward = (states.after[0] != states.after[1]) == moved_a
            yield states.times.take(counts), np.where(forward[counts], 1, -1).astype("i1")
        if lost:
            self._table.warn(
                f"{self._table.name}: {self._table.listing([a, b])} change at once {lost} time(s), "
                "which shows no direction; each puts the later position off by two steps, so "
                "sample faster"
            )

    def pulses(self, line: int) -> Events:
        """Give the spikes of one line."""
        for (run,) in self._spool.windows([line], _WINDOW):
            own = run.take(run.signs == self._edge)
            yield own.times, own.signs

    def doubt_up_and_down(self, up: int, down: int) -> None:
        """Warn unless each line rests, at one level common to both, while the other fires."""
        high = total = 0
        for states in self._states((up, down), needed=False):
            high += int(np.count_nonzero(states.fires & states.before[::-1]))
            total += int(np.count_nonzero(states.fires))
        if min(high, total - high) > _MOST_OVERLAP * total:
            self._table.warn(
                f"{self._table.name}: {self._table.listing([up, down])} are read as an up and a "
                f"down line, but one fires while the other is active; {WAYS}"
            )

    def _states(self, lines: Sequence[int], needed: bool = True) -> Iterator[_States]:
        for line in (i for i in lines if needed and i not in self._starts_high):
            raise ValueError(f"{self._table.name}: {self._table.listing([line])} never has a level")
        # A line that starts on its threshold is on the side that its first edge leaves.
        first = [next(self._spool.windows([line], 1))[0].signs for line in lines]
        stated = [self._starts_high.get(line, False) for line in lines]
        levels = np.array([s[0] < 0 if len(s) else x for s, x in zip(first, stated, strict=True)])
        for runs in self._spool.windows(lines, _WINDOW):
            edges = joined(runs)
            if not len(edges.whole):
                continue
            order = np.lexsort((edges.fraction, edges.whole))
            edges, owner = edges.take(order), (order >= len(runs[0].whole)).astype(np.intp)
            starts = np.flatnonzero(edges.times.steps(None) != 0)
            own = owner == np.arange(2)[:, None]
            # A line's edges alternate, so each one flips its level.
            flips = np.logical_xor.accumulate(np.logical_xor.reduceat(own, starts, axis=1), axis=1)
            after = levels[:, None] ^ flips
            fires = np.logical_or.reduceat(own & (edges.signs == self._edge), starts, axis=1)
            yield _States(edges.times.take(starts), np.c_[levels, after[:, :-1]], after, fires)
            levels = after[:, -1]


def level_crossings(counts: Events) -> Events:
    """Leave out the first count after each turn. The position starts in its step from 0 upward."""
    last = np.int8(1)
    for times, signs in counts:
        if len(signs):
            onward = np.flatnonzero(signs == np.r_[last, signs[:-1]])
            last = signs[-1]
            yield times.take(onward), signs[onward]
