"""Spikes from a user's table."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from .. import _checks as check
from .._checks import Array, Exact
from .._errors import FileWarning, UsageError
from .._formats.registry import TableOptions
from .._formats.table import Block, Table, Times, seconds_per_unit, split_unit
from .._limits import MAX_CHANNELS, MAX_TRACKS
from .._machines import Machine, Signs
from .._part import tally_of
from .._spikes import Part, checked_signs, checked_times
from .header import Header, Record
from .levels import Lines
from .parts import between, size_of
from .precision import Precision
from .spike_layout import find_layout, label_key, order_labels
from .spool import Spool, joined

_WINDOW = 2**16
# Where the file gives no label: the one column of merged times.
_ALL = ""

# Gives the machine for a number of channels, or for None where the table does not show it.
MachineFor = Callable[[int | None], Machine]


class ImportedSpikes(Record):
    """Reads a table through once, checking every row, and then serves it in order of time."""

    def __init__(
        self, table: Table, options: TableOptions, machine: MachineFor | None, scratch: BinaryIO
    ) -> None:
        self.name = table.name
        self._options = options
        self._spool = Spool(scratch)
        self._spelling: dict[str, str] = {}
        self._signs: dict[tuple[str, str], int] = {}
        self._precision = Precision()
        self._counts: Counter[str] = Counter()
        self._first_seen: dict[str, str] = {}
        blocks = table.blocks()
        first = next(blocks, None)
        if first is None:
            raise ValueError(f"{self.name} holds no spikes")
        self._layout = find_layout(table, first, options)
        self._unit = self._find_unit(table)
        if self._layout.levels:
            self._lines = Lines(machine and machine(None), options.edge)
        elif options.edge is not None:
            raise UsageError(f"--edge needs columns of 0 and 1, and {self.name} has none")
        take = self._take_edges if self._layout.levels else self._take
        for block in chain([first], blocks):
            take(block)
        if not self._spool.last:
            raise ValueError(f"{self.name} holds no spikes")
        self._describe(table, machine)

    def _find_unit(self, table: Table) -> Fraction:
        options, columns = self._options, self._layout.times
        if options.clock is not None:
            check.positive("clock", options.clock)
            if options.unit is not None:
                raise UsageError(
                    "times are either ticks of a clock or in a unit; give only one of them"
                )
            return 1 / Fraction(check.exact("clock", options.clock))
        for stem, _ in (split_unit(table.names[i]) for i in columns):
            if re.search(r"\bticks?$", stem) and options.unit is None:
                raise ValueError(
                    f"{self.name} holds ticks; give the counter's rate in Hz with --clock"
                )
            if re.search(r"\b(intervals?|isi|dt)$", stem) and not options.intervals:
                raise ValueError(f"{self.name} holds intervals in place of times; give --intervals")
        named = [i for i in columns if split_unit(table.names[i])[1]] or columns
        units = {seconds_per_unit(table, i, options.unit) for i in named}
        if len(units) > 1:
            raise ValueError(f"{self.name} has columns in different units: {table.listing()}")
        return units.pop()

    def _take_edges(self, block: Block) -> None:
        if self._options.intervals:
            raise UsageError("--intervals has no meaning for levels; give each row's time")
        column = self._layout.times[0]
        times = self._times(block, column)
        for line in self._layout.levels:
            rows, sign = self._lines.edges(block, line)
            if len(rows):
                self._signs.setdefault((_ALL, str(line)), sign)
                self._add(block, column, (_ALL, str(line)), times.take(rows), rows)

    def _take(self, block: Block) -> None:
        layout = self._layout
        if len(layout.times) > 1:
            # Shorter columns end in empty cells, or in the zeros with which MATLAB fills a matrix.
            for column in layout.times:
                filled = block.only(block.present(column))
                if count := len(filled.rows):
                    times = self._times(filled, column)
                    self._add(filled, column, (_ALL, str(column)), times, np.arange(count))
            return
        column = layout.times[0]
        times = self._times(block, column)
        names, codes = [[_ALL], [_ALL]], np.zeros((2, len(block.rows)), np.int64)
        for i, source in enumerate((layout.track, layout.channel)):
            if source is not None:
                labels, found = block.labels(source)
                labels = [unescaped(label) for label in labels]
                names[i], merged = map(
                    list, np.unique([label_key(x) for x in labels], return_inverse=True)
                )
                codes[i] = np.take(merged, found)
                if len(self._spelling) + len(labels) > 4 * MAX_CHANNELS:
                    raise ValueError(
                        f"{self.name}: column {source + 1} has over {MAX_CHANNELS} different labels"
                    )
                for label in labels if i else ():
                    self._spelling.setdefault(label_key(label), label)
        group = codes[0] * len(names[1]) + codes[1]
        order = np.argsort(group, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
            key = str(names[0][codes[0][rows[0]]]), str(names[1][codes[1][rows[0]]])
            if layout.sign is not None and key not in self._signs:
                self._signs[key] = 1 if block.floats(layout.sign)[rows[0]] > 0 else -1
            self._add(block, column, key, times.take(rows), rows)

    def _times(self, block: Block, column: int) -> Times:
        times = block.times(column)
        if self._options.clock is not None:
            for row in np.flatnonzero(times.fraction):
                block.refuse(
                    row, column, "is not a whole number of ticks; for times, leave out the clock"
                )
        if self._layout.origin is not None:
            # The columns of a spike file, as another tool has saved them.
            origins = block.times(self._layout.origin)
            total = times.fraction + origins.fraction
            return _normalised(times.whole + origins.whole, total)
        if self._layout.residual is not None:
            return Times(times.whole, times.fraction + block.floats(self._layout.residual))
        self._precision.add(block.columns[column], times)
        return times

    def _add(
        self, block: Block, column: int, key: tuple[str, str], times: Times, rows: NDArray[np.int64]
    ) -> None:
        last = self._spool.last.get(key)
        if len(self._layout.times) > 1:
            zero = (times.whole == 0) & (times.fraction == 0)
            kept = len(zero) - int(np.argmin(zero[::-1])) if not zero.all() else 0
            if kept < len(zero) and (kept or last is not None or len(zero) > 1):
                before = times.exact(kept - 1) if kept else 1 if last is None else last.exact(0)
                if before > 0:
                    times, rows = times.take(slice(kept)), rows[:kept]
            if not len(rows):
                return
        if self._options.intervals:
            for k in np.flatnonzero(times.since(0) < 0):
                block.refuse(rows[k], column, "is a negative interval")
            times = _summed(times, last)
        run = times if last is None else joined(last, times)
        steps = np.diff(run.whole) + np.diff(run.fraction)
        unlabelled = key[1] == _ALL
        for k in np.flatnonzero(steps < 0 if unlabelled else steps <= 0):
            problem = "repeats" if steps[k] == 0 else "is not sorted: it comes before"
            hint = (
                ""
                if self._options.intervals
                else "; times must increase (for intervals, give --intervals)"
            )
            block.refuse(
                rows[k + (last is None)], column, f"{problem} the channel's last time{hint}"
            )
        self._spool.add(key, times)
        self._counts[key[1]] += len(rows)
        self._first_seen.setdefault(key[1], block.where(rows[0]))

    def _describe(self, table: Table, machine: MachineFor | None) -> None:
        layout = self._layout
        keys = [key for key in self._spool.last if isinstance(key, tuple)]
        tracks = order_labels(
            self.name, list({k[0] for k in keys}), len({k[0] for k in keys}), True
        )
        check.integer("tracks", len(tracks), 1, MAX_TRACKS)
        columns = list(layout.levels) or layout.times
        wide = bool(layout.levels) or len(columns) > 1
        # An analyser exports its unused lines too.
        if layout.levels and machine is not None and machine(len(keys)).channels == len(keys):
            columns = [i for i in columns if (_ALL, str(i)) in keys]
        labels = [str(i) for i in columns] if wide else list({key[1] for key in keys})
        unlabelled = labels == [_ALL]

        stored = table.metadata.get(b"fasttem")
        if machine is not None:
            machines = (machine(None if unlabelled else len(labels)),) * len(tracks)
            header = Header(machines, clock=Header.from_json(stored).clock if stored else None)
        elif stored:
            header = Header.from_json(stored)
        else:
            raise UsageError(
                f"{self.name} does not describe its machine; give --kappa, --delta and --bias "
                "(in Python, tem)"
            )
        tem = header.machines[0]
        if len(header.machines) != len(tracks) or (wide and len(labels) != tem.channels):
            raise ValueError(
                f"{self.name} has a column for each of {len(labels)} channels ({table.listing()}), "
                f"but the machine has {tem.channels}"
            )
        order: list[str | None] = list(labels)
        if unlabelled and tem.channels > 1:
            tem._require_constant_shifts("one merged column")
        elif not wide and not unlabelled:
            self._refuse_stray_label()
            bases = (0,) if stored else (0, 1)
            order = order_labels(self.name, labels, tem.channels, tem._alike(), bases)
            if len(labels) < tem.channels:
                warnings.warn(
                    f"{self.name} has spikes on only {len(labels)} of {tem.channels} channels",
                    FileWarning,
                    stacklevel=2,
                )
        self._keys = [[(track, label) for label in order] for track in tracks]
        names = (
            [table.names[i] for i in columns]
            if wide
            else [self._spelling.get(key or "", "") for key in order]
        )
        digits = self._precision.decimals
        clock = None if digits is None else check.exact("clock", 10**digits / self._unit)
        self.header = replace(
            header,
            merged=unlabelled and tem.channels > 1,
            clock=header.clock or (1 / self._unit if self._options.clock is not None else clock),
            labels=header.labels or (tuple(names) if any(names) and not unlabelled else ()),
        )
        self.length = header.source.length if header.source else None
        self._stated_signs = checked_signs(self._options.first_sign, tem)
        if tem._SIGNS is Signs.ALTERNATING and not (self._stated_signs or self._signs):
            warnings.warn(
                f"{self.name} does not say which way the first edge goes; it is taken as a turn at "
                "+delta, and if it is not, the signal comes out inverted; give --first-sign",
                FileWarning,
                stacklevel=2,
            )

    def _refuse_stray_label(self) -> None:
        """A name that occurs once, beside busy channels, is more likely a slip than a channel."""
        label, count = self._counts.most_common()[-1]
        if count == 1 and not label.isdigit() and max(self._counts.values()) >= 20:
            raise ValueError(
                f"{self._first_seen[label]}: the channel {self._spelling[label][:40]!r} has no "
                "other spike; correct its name, or remove the row"
            )

    def parts(
        self, start: Exact | None = None, stop: Exact | None = None
    ) -> Iterator[tuple[int, Part]]:
        trains = len(self._keys[0])
        signs = [
            self._stated_signs
            or tuple(self._signs.get(key, 1) for key in keys if tem._SIGNS is Signs.ALTERNATING)  # type: ignore[arg-type]
            for keys, tem in zip(self._keys, self.header.machines, strict=True)
        ]
        tallies = [tally_of(first) for first in signs]
        self.earlier = self.later = frozenset()
        for window in self._spool.windows([key for keys in self._keys for key in keys], _WINDOW):
            for track in range(len(self._keys)):
                part = self._part(window[track * trains : (track + 1) * trains])
                part, tallies[track] = part.continued(tallies[track])
                if size_of(between(part, start, stop)):
                    yield track, part
                    continue
                if start is not None and size_of(between(part, None, start)):
                    self.earlier |= {track}
                if stop is not None and size_of(between(part, stop, None)):
                    self.later |= {track}

    def _part(self, trains: list[Times]) -> Part:
        first = min((int(t.whole[0]) for t in trains if len(t.whole)), default=0)
        # Small times keep their origin at zero, where their users expect it.
        whole = first if abs(first) > _WINDOW else 0
        stride = self.header.machines[0].channels if self.header.merged else 1
        scale = self._unit
        times = tuple(
            checked_times(
                f"{self.name}: time",
                t.since(whole) * float(scale.numerator) / float(scale.denominator),
                stride,
            )
            for t in trains
        )
        resolution = self._precision.resolution * float(scale)
        return Part(check.exact("origin", whole * scale), times, None, resolution)


def unescaped(label: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return label[1:] if re.match(r"'[=+\-@\t\r]", label) else label


def _normalised(whole: NDArray[np.int64], fraction: Array) -> Times:
    """Carry until the fraction is below 1, and has the sign of the whole part."""
    carry = np.trunc(fraction).astype(np.int64)
    whole, fraction = whole + carry, fraction - carry
    borrow = np.where(whole * fraction < 0, np.sign(whole), 0)
    return Times(whole - borrow, fraction + borrow)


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
