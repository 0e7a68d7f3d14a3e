"""One pass over a table's rows, which checks them and sorts their spikes into trains."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _checks as check
from ..._limits import MAX_CHANNELS, MAX_TRACKS
from ..._machines import Signs
from ..._part import SignArray
from ..._spikes import ON_REPEATS
from ..columns.options import TableOptions
from ..columns.table import Block
from ..columns.times import Times
from ..text.writing import unescaped
from .counter import Counter, advice_on_order
from .labels import label_key, sign_of
from .layout import Layout
from .levels import Edges, Lines, advice_on_threshold, holds_levels
from .precision import Precision
from .spool import Spool

# Where the table gives no label: its one track, or its one column of merged times.
ALL = ""


class Key(NamedTuple):
    """One train: a label, or the number of a column or a line."""

    track: str
    label: str


class SpikeRows:
    """Takes blocks, and leaves their spikes in `spool`."""

    def __init__(
        self,
        layout: Layout,
        options: TableOptions,
        signs: Signs | None,
        lines: Lines | None,
        spool: Spool,
    ) -> None:
        self._layout, self._options, self._signs = layout, options, signs
        self._lines, self._spool = lines, spool
        self._counter = None if options.wrap is None else Counter(options.wrap)
        # Whether the channels come one after another, each with all its spikes.
        self._in_turn: bool | None = None
        self._sign_values: set[int] = set()
        self._last_sign: dict[Key, int] = {}
        self.precision = Precision()
        self.spelling: dict[str, str] = {}
        self.first_seen: dict[str, str] = {}
        self.first_sign: dict[Key, int] = {}
        # Whether all times are whole numbers, and whether any lies between the numbers written.
        self.whole = True
        self.refined = bool(lines and lines.interpolates)
        self.take: Callable[[Block], None] = (
            self._take_edges if lines else self._take_columns if layout.wide else self._take_rows
        )

    def _take_edges(self, block: Block) -> None:
        assert self._lines is not None
        column = self._layout.times[0]
        lines = [i for i in self._layout.lines if i in block.columns]
        times = self._times(block, column)
        if self._counter:
            series = lines[0] if block.table.sparse else None
            times = self._counter.unwrap(block, column, times, series)
        for line in lines:
            edges = self._lines.edges(block, line, times)
            if len(edges.rows) and self._lines.traced:
                self._trace(block, column, line, edges)
            elif len(edges.rows):
                self._add(block, column, Key(ALL, str(line)), edges.times, edges.rows, edges.signs)

    def _trace(self, block: Block, column: int, line: int, edges: Edges) -> None:
        """Keep all of a line's edges under its number. The two of one pulse may tie."""
        last = self._spool.last.get(line)
        steps = edges.times.steps(last)
        for k in np.flatnonzero((steps < 0) | ((steps == 0) & np.r_[False, steps[:-1] == 0])):
            problem = self._disorder(block, column, edges.times, last, steps[k] == 0)
            block.refuse(edges.rows[k], column, problem)
        self._spool.add(line, edges.times, edges.signs)

    def _take_columns(self, block: Block) -> None:
        # Shorter columns end in empty cells, or in the zeros with which MATLAB fills a matrix.
        for column in self._layout.times:
            one = Block(block.table, {column: block.columns[column]}, block.rows)
            filled, key = one.only(block.present(column)), Key(ALL, str(column))
            if not len(filled.rows):
                continue
            times = _without_padding(self._times(filled, column), self._spool.last.get(key))
            if count := len(times.whole):
                if self._counter:
                    times = self._counter.unwrap(filled, column, times, key)
                self._add(filled, column, key, times, np.arange(count), None)

    def _take_rows(self, block: Block) -> None:
        column = self._layout.times[0]
        times = self._times(block, column)
        keys, codes = self._keys(block)
        signs = self._read_signs(block)
        if self._counter and self._in_turn is None:
            self._in_turn = int(np.count_nonzero(np.diff(codes))) < min(len(keys), len(codes) / 4)
        if self._counter and not self._in_turn:
            times = self._counter.unwrap(block, column, times, None, channels=(codes, keys))
        # NumPy sorts 16 bits in linear time.
        order = np.argsort(codes.astype(np.uint16) if len(keys) < 2**16 else codes, kind="stable")
        starts = np.searchsorted(codes, np.arange(1, len(keys), dtype=codes.dtype), sorter=order)
        for key, rows in zip(keys, np.split(order, starts), strict=True):
            own = times.take(rows)
            if self._counter and self._in_turn:
                own = self._counter.unwrap(block, column, own, key, rows)
            self._add(block, column, key, own, rows, None if signs is None else signs[rows])

    def _keys(self, block: Block) -> tuple[list[Key], NDArray[np.integer]]:
        """Give the trains in a block, and which each row belongs to."""
        tracks, track_codes = self._labels(block, self._layout.track, MAX_TRACKS)
        if self._layout.pixel:
            labels, codes = self._pixels(block)
        else:
            labels, codes = self._labels(block, self._layout.channel, MAX_CHANNELS)
        if len(tracks) == 1:
            return [Key(tracks[0], label) for label in labels], codes
        pairs, codes = np.unique(track_codes * len(labels) + codes, return_inverse=True)
        return [Key(tracks[k // len(labels)], labels[k % len(labels)]) for k in pairs], codes

    def _pixels(self, block: Block) -> tuple[list[str], NDArray[np.integer]]:
        x, y = map(block.floats, self._layout.pixel)
        places, codes = np.unique(x + 1j * y, return_inverse=True)
        labels = [f"x{z.real:.15g} y{z.imag:.15g}" for z in places[: MAX_CHANNELS + 1].tolist()]
        self.spelling.update(zip(labels, labels, strict=True))
        if len(self.spelling) > MAX_CHANNELS:
            raise ValueError(
                f"{block.table.name} has events of over {MAX_CHANNELS} pixels, each of which is a "
                "channel; keep the rows of those that see your signal"
            )
        return labels, codes

    def _labels(
        self, block: Block, column: int | None, most: int
    ) -> tuple[list[str], NDArray[np.integer]]:
        if column is None:
            return [ALL], np.zeros(len(block.rows), np.uint8)
        written, codes = block.labels(column)
        if max(len(written), len(self.spelling)) > 4 * MAX_CHANNELS:
            raise ValueError(f"{block.table.name}: column {column + 1} has over {most} labels")
        written = [unescaped(label) for label in written]
        keys = [label_key(label) for label in written]
        for key, label in zip(keys, written, strict=True) if column == self._layout.channel else ():
            self.spelling.setdefault(key, label)
        distinct = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        if len(distinct) < len(keys):
            codes = np.array([distinct[key] for key in keys], np.int32)[codes]
        return [*distinct], codes.astype(np.int32, copy=False)

    def _read_signs(self, block: Block) -> SignArray | None:
        column = self._layout.sign
        if column is None or self._signs is None:
            return None
        if self._signs is Signs.NONE:
            if len(block.columns[column].unique()) > 1:
                block.table.warn(
                    f"{block.table.name}: column {block.table.listing([column])} is left out, "
                    "since the spikes of this machine have no signs"
                )
            return None
        words, codes = block.labels(column)
        values = [sign_of(unescaped(word)) for word in words]
        for k, value in enumerate(values):
            if value is None:
                block.refuse(np.argmax(codes == k), column, "is no sign, such as ±1, 0/1 or ON/OFF")
            self._sign_values.add(value)
            if {0, -1} <= self._sign_values:
                problem = "makes both 0 and −1 a falling sign; remove the rows that are no spikes"
                block.refuse(np.argmax(codes == k), column, problem)
        return np.array([value or -1 for value in values], np.int8)[codes]

    def _times(self, block: Block, column: int) -> Times:
        times, layout = block.times(column), self._layout
        if self.whole and times.fraction.any():
            self.whole = False
            if self._options.clock is not None:
                problem = "is not a whole number of ticks; for times, leave out `clock=`"
                block.refuse(np.flatnonzero(times.fraction)[0], column, problem)
        if layout.origin is not None:
            # The columns of a spike file, as another tool has saved them.
            origins = block.times(layout.origin)
            return Times.of(times.whole + origins.whole, times.fraction + origins.fraction)
        if layout.residual is not None:
            residuals = block.floats(layout.residual)
            for row in np.flatnonzero(np.abs(residuals) > 2**31):
                block.refuse(row, layout.residual, "is too large for a correction of the time")
            self.refined |= bool(residuals.any())
            return Times.of(times.whole, times.fraction + residuals)
        self.precision.add(block.columns[column], times)
        return times

    def _add(
        self,
        block: Block,
        column: int,
        key: Key,
        times: Times,
        rows: NDArray[np.int64],
        signs: SignArray | None,
    ) -> None:
        last = self._spool.last.get(key)
        if self._options.intervals:
            for k in np.flatnonzero(times.since(0) < 0):
                block.refuse(rows[k], column, "is a negative interval")
            times = _summed(times, last)
        steps = times.steps(last)
        # Unlabelled spikes of different channels may tie.
        for k in np.flatnonzero(steps < 0 if key.label == ALL else steps <= 0):
            block.refuse(rows[k], column, self._disorder(block, column, times, last, steps[k] == 0))
        if signs is not None and self._signs is Signs.ALTERNATING:
            self.first_sign.setdefault(key, int(signs[0]))
            for k in np.flatnonzero(np.diff(signs, prepend=self._last_sign.get(key, 0)) == 0)[:1]:
                block.table.warn(
                    f"{block.where(rows[k])}: the sign repeats, but this machine's alternate; if "
                    "an edge is lost there, the signal after it comes out inverted",
                    "signs",
                )
            self._last_sign[key] = int(signs[-1])
        self._spool.add(key, times, signs)
        if key.label not in self.first_seen:
            self.first_seen[key.label] = block.where(rows[0])

    def _disorder(
        self, block: Block, column: int, times: Times, last: Times | None, repeats: bool
    ) -> str:
        """Say what is wrong with times that do not rise, and what may mend it."""
        first, *others = self._layout.times
        often = len(times.whole) > 2 and (times.steps(None) <= 0).mean() > 0.1
        if often and not self._lines and column == first and holds_levels(block, [column]):
            return "is no time; for samples of logic lines, give `layout='levels'` and `clock=`"
        if often and column in others and not (self._options.layout or self._counter):
            with suppress(ValueError):
                return f"is not sorted; {advice_on_threshold(block.table, first, others)}"
        if repeats:
            return f"repeats the channel's last time; times must increase. {ON_REPEATS}"
        if last is not None:
            times = Times(np.r_[last.whole, times.whole], np.r_[last.fraction, times.fraction])
        advice = "sort the rows, or check `wrap=`" if self._counter else advice_on_order(times)
        return f"is not sorted: it comes before the channel's last time; {advice}"


def _without_padding(times: Times, last: Times | None) -> Times:
    """Drop the zeros after a column's last positive time."""
    zero = (times.whole == 0) & (times.fraction == 0)
    kept = len(zero) - int(np.argmin(zero[::-1])) if not zero.all() else 0
    if kept < len(zero) and (kept or last is not None or len(zero) > 1):
        before = times.exact(kept - 1) if kept else 1 if last is None else last.exact(0)
        if before > 0:
            return times.take(slice(kept))
    return times


def _summed(intervals: Times, last: Times | None) -> Times:
    """Give the times that intervals lead to, from `last` or from zero."""
    whole = np.cumsum(intervals.whole) + (0 if last is None else last.whole[0])
    # The coarse parts of the fractions add without rounding, and the fine ones round far less.
    fraction = intervals.fraction.copy()
    fraction[0] += 0 if last is None else last.fraction[0]
    step = check.power_of_two_below(max(float(fraction.sum()), 1e-300)) * 2.0**-40
    coarse = np.floor(fraction / step) * step
    total = np.cumsum(coarse)
    carried = np.floor(total)
    return Times(whole + carried.astype(np.int64), (total - carried) + np.cumsum(fraction - coarse))
