"""Spikes from a user's table: its trains, matched to the channels of a machine."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import IO

import numpy as np

from ... import _checks as check
from ..._checks import Exact
from ..._errors import UsageError
from ..._limits import MAX_TRACKS
from ..._machines import Machine, PulseRate, Signs
from ..._part import Part, Tally, first_tally, tally_of
from ..._spikes import checked_signs, checked_times
from ..columns.arrays import natural
from ..columns.options import TableOptions
from ..columns.table import Block, Table
from ..columns.units import split_unit
from ..header import Header, Record
from .labels import order_labels, pair_by_name
from .layout import Expected, Layout, declared_layout, infer_layout
from .levels import Lines
from .motion import WAYS, Motion, level_crossings
from .rows import ALL, Key, SpikeRows
from .spool import Run, Spool, joined
from .timebase import find_timebase, tell_of_seconds

_WINDOW = 2**16

# Gives the machine for a number of channels, or for None where the table does not show it.
MachineFor = Callable[[int | None], Machine]
# The labels of the trains that make up a channel: one; or that of sign +1 and that of −1.
_Channel = tuple[str | None, ...]


class ImportedSpikes(Record):
    """Reads a table through once, checking every row, and then serves it in order of time.

    `facts` says how it was read. A table that has no machine gets a `PulseRate`, and
    `knows_machine` is False; with `stand_in`, its signs and directions are then taken as they come.
    With `enough`, reading may end at that many spikes.
    """

    read_whole = True

    def __init__(
        self,
        table: Table,
        options: TableOptions,
        machine: MachineFor | None,
        scratch: IO[bytes],
        stand_in: bool = False,
        enough: int | None = None,
    ) -> None:
        self.name, self.facts = table.name, table.facts
        self._table, self._options, self._machine = table, options, machine
        stored = table.metadata.get(b"fasttem")
        self._stored = Header.from_json(stored) if stored else None
        self.knows_machine = machine is not None or self._stored is not None
        if not self.knows_machine:
            self._machine = lambda channels: PulseRate(channels=channels)
        self._any_signs = stand_in and not self.knows_machine
        sample = self._machine_for(2)
        # Two answers agree only if the number of channels was stated.
        stated = sample.channels if sample.channels == self._machine_for(None).channels else None
        expected = Expected(stated, sample._SIGNS is Signs.FREE)

        layout, blocks = self._find_layout(expected)
        self._layout = layout
        self._base = find_timebase(table, layout.times, options)
        self._check_options()
        if layout.directions and not expected.signed and not self._any_signs:
            layout = self._layout = self._without_directions()
        lines = None
        if layout.levels:
            traced = bool(layout.directions) or self._pairs_by_order(expected)
            both = sample._BOTH_EDGES
            lines = Lines(table, layout.times[0], layout.lines, options, both, traced)
            # Lines that are read together may come one after the other.
            enough = None if traced else enough
        self._spool = Spool(scratch)
        self._rows = SpikeRows(
            layout, options, None if self._any_signs else sample._SIGNS, lines, self._spool
        )
        for block in blocks if enough is None else self._head(blocks, enough, expected):
            self._rows.take(block)
        if lines:
            lines.finish()
        if lines and lines.traced:
            self._combine(lines, sample._READS_INITIAL)
        if not self._spool.last:
            silent = f": there is no edge on {table.listing(layout.levels)}" * bool(lines)
            silent = ": the position never moves by a whole step" if layout.directions else silent
            raise ValueError(f"{self.name} holds no spikes{silent}")
        self._describe(expected)
        self._tell()

    def _machine_for(self, channels: int | None) -> Machine:
        if self._machine is not None:
            return self._machine(channels)
        assert self._stored is not None
        return self._stored.machines[0]

    def _find_layout(self, expected: Expected) -> tuple[Layout, Iterator[Block]]:
        table = self._table
        if layout := declared_layout(table, self._options, expected):
            return layout, table.blocks(layout.columns)
        blocks = table.all_blocks()
        first = next(blocks, None)
        if first is None:
            raise ValueError(f"{self.name} holds no spikes")
        layout = infer_layout(table, first, self._options, expected)
        if set(layout.columns) <= set(first.columns):
            return layout, chain([first], blocks)
        return layout, table.blocks(layout.columns)

    def _without_directions(self) -> Layout:
        """Give the layout for a machine whose spikes have no signs of their own."""
        layout = self._layout
        if layout.quadrature:
            raise UsageError(
                "`layout='quadrature'` gives a position as signed events, and needs a delta "
                "modulator with its `step=`"
            )
        self._table.warn(
            f"{self.name}: the line {self._table.listing(layout.directions)} is left out, since "
            "this machine takes no direction; a position needs a delta modulator with its `step=`"
        )
        return layout._replace(directions=())

    def _pairs_by_order(self, expected: Expected) -> bool:
        """Tell whether only their order makes the lines up and down lines."""
        names = [self._table.names[i] for i in self._layout.levels]
        chosen = self._options.columns is not None and len(names) % 2 == 0
        return expected.signed and chosen and pair_by_name(names) is None

    def _combine(self, lines: Lines, levels: bool) -> None:
        """Replace the lines' edges with their events; `levels` if each stands for a level."""
        layout, spool = self._layout, self._spool
        motion = Motion(self._table, spool, lines.starts_high, self._options.edge)
        count = motion.quadrature if layout.quadrature else motion.steps
        for k, line in enumerate(layout.levels):
            if layout.directions:
                events = count(line, layout.directions[k])
                events = level_crossings(events) if levels else events
            else:
                events = motion.pulses(line)
                if k % 2:
                    motion.doubt_up_and_down(layout.levels[k - 1], line)
            for times, signs in (found for found in events if len(found[1])):
                spool.add(Key(ALL, str(line)), times, signs)
        for line in layout.lines:
            spool.forget(line)

    def _head(self, blocks: Iterator[Block], enough: int, expected: Expected) -> Iterator[Block]:
        """Give blocks until there are enough spikes, unless the table goes channel by channel."""
        layout, counts = self._layout, self._spool.counts
        least = 1 if layout.channel is None else expected.channels or 2
        halfway: dict[object, int] = {}
        for block in blocks:
            yield block
            total = sum(counts.values())
            if total >= enough and layout.track is None and len(counts) >= least:
                if all(0 < halfway.get(key, 0) < count for key, count in counts.items()):
                    return
            elif total >= enough // 2 and not halfway:
                halfway = {**counts}

    def _check_options(self) -> None:
        options, table = self._options, self._table
        if options.edge is not None and not self._layout.levels:
            raise UsageError(f"`edge=` needs lines of 0 and 1, and {self.name} has none")
        if options.sign_column is not None and self._layout.wide:
            table.warn(f"{self.name} has a column for each channel, so `sign_column=` is left out")
        stems = (split_unit(table.names[i])[0] for i in self._layout.times)
        if not options.intervals and any(re.search(r"\b(intervals?|isi|dt)$", s) for s in stems):
            raise ValueError(f"{self.name} holds intervals, not times; give `intervals=True`")

    def _describe(self, expected: Expected) -> None:
        """Choose the machine, and the trains of each of its channels."""
        layout, rows = self._layout, self._rows
        keys = [key for key in self._spool.last if isinstance(key, Key)]
        tracks = sorted({key.track for key in keys}, key=natural)
        check.integer("tracks", len(tracks), 1, MAX_TRACKS)
        fired = {key.label for key in keys}
        unlabelled = fired == {ALL}
        paired = expected.signed and layout.sign is None and not layout.directions
        if paired:
            channels, names = self._paired(fired, expected)
        elif layout.levels or layout.wide:
            channels, names = self._by_column(fired, expected)
        else:
            channels, names = [(label,) for label in fired], []

        tem = self._machine_for(None if unlabelled else len(channels))
        header = self._stored or Header(())
        if self._machine is not None:
            header = Header((tem,) * len(tracks), clock=header.clock)
        if len(header.machines) != len(tracks):
            raise ValueError(f"{self.name} has {len(tracks)} of its {len(header.machines)} tracks")
        if names and len(channels) != tem.channels:
            what = "lines" if layout.levels else "columns"
            raise ValueError(
                f"{self.name} has {what} for {len(channels)} channels "
                f"({', '.join(map(repr, names[:12]))}), but the machine has {tem.channels}"
                + "; choose them with `columns=`"
                * (len(channels) > tem.channels)
            )
        if unlabelled and tem.channels > 1:
            tem._require_constant_shifts("one merged column")
        elif not names and not unlabelled:
            channels, names = self._by_label(fired, tem)
        self._trains = [
            [
                tuple(Key(track, label) if label is not None else None for label in c)
                for c in channels
            ]
            for track in tracks
        ]
        # Interpolated or corrected times are on no lattice.
        digits = rows.precision.decimals
        clock = None if digits is None else 10**digits / self._base.unit
        clock = 1 / self._base.unit if self._base.ticks else clock
        self.header = replace(
            header,
            merged=unlabelled and tem.channels > 1,
            clock=header.clock
            or (check.exact("clock", clock) if clock and not rows.refined else None),
            labels=header.labels or (tuple(names) if any(names) else ()),
        )
        self.length = header.source.length if header.source else None
        self._tallies = [self._first_tally(k, machine) for k, machine in enumerate(header.machines)]

    def _columns(self, fired: set[str], lines: int | None) -> list[int]:
        """Give the columns that are trains. An analyser exports its unused lines too."""
        columns = list(self._layout.levels) or self._layout.times
        used = [i for i in columns if str(i) in fired]
        chosen = self._options.columns is not None and lines in (None, len(columns))
        if self._layout.levels and not chosen and (lines is None or len(used) >= lines):
            return used
        if self._layout.levels and len(used) < len(columns) and lines in (None, len(columns)):
            silent = self._table.listing([i for i in columns if i not in used])
            self._table.warn(f"{self.name} has no spike on {silent}")
        return columns

    def _by_column(self, fired: set[str], expected: Expected) -> tuple[list[_Channel], list[str]]:
        columns = self._columns(fired, expected.channels)
        return [(str(i),) for i in columns], [self._table.names[i] for i in columns]

    def _by_label(self, fired: set[str], tem: Machine) -> tuple[list[_Channel], list[str]]:
        if not self._layout.pixel:
            self._refuse_stray_label()
        bases = (0,) if self._stored else (0, 1)
        order = order_labels(self.name, [*fired], tem.channels, tem._alike(), bases)
        if len(fired) < tem.channels:
            self._table.warn(
                f"{self.name} has spikes on only {len(fired)} of {tem.channels} channels"
            )
        return [(key,) for key in order], [self._rows.spelling.get(key or "", "") for key in order]

    def _paired(self, fired: set[str], expected: Expected) -> tuple[list[_Channel], list[str]]:
        """Match the up and the down train of each channel, by their names or the order given."""
        columns = list(self._layout.levels) or self._layout.times
        if self._layout.levels or self._layout.wide:
            names = [self._table.names[i] for i in columns]
            if self._options.columns is None and pair_by_name(names) is None:
                columns = [i for i in columns if str(i) in fired]
            labels, names = [str(i) for i in columns], [self._table.names[i] for i in columns]
            remedy = "name each channel's up line and then its down line with `columns=`"
            remedy += f"; {WAYS}" * bool(self._layout.levels)
        else:
            labels = sorted(fired, key=natural)
            names = [self._rows.spelling.get(label, "") for label in labels]
            remedy = "give `sign_column=`, a column of ±1, 0/1 or ON/OFF"
        pairs = pair_by_name(names)
        if pairs is None and self._options.columns is not None and len(labels) % 2 == 0:
            pairs = [(names[k], k, k + 1) for k in range(0, len(labels), 2)]
        if pairs is None:
            raise ValueError(f"{self.name} does not say which sign each spike has; {remedy}")
        channels = [tuple(None if k is None else labels[k] for k in pair[1:]) for pair in pairs]
        if self._layout.levels or self._layout.wide:
            for stem, *ends in pairs:
                if None in ends:
                    raise ValueError(f"{self.name} has only one direction of {stem!r}; {remedy}")
        return channels, [stem for stem, _, _ in pairs]

    def _refuse_stray_label(self) -> None:
        """A name that occurs once, beside busy channels, is more likely a slip than a channel."""
        counts = dict.fromkeys(self._rows.first_seen, 0)
        for key, count in self._spool.counts.items():
            assert isinstance(key, Key)
            counts[key.label] += count
        label = min(counts, key=lambda label: counts[label])
        if counts[label] == 1 and not label.isdigit() and max(counts.values()) >= 20:
            raise ValueError(
                f"{self._rows.first_seen[label]}: the channel {self._rows.spelling[label][:40]!r} "
                "has no other spike; correct its name, or remove the row"
            )

    def _first_tally(self, track: int, tem: Machine) -> Tally:
        stated = checked_signs(self._options.first_sign, tem)
        if tem._SIGNS is Signs.ALTERNATING:
            if not (stated or self._rows.first_sign):
                self._table.warn(
                    f"{self.name} does not say which way the first edge goes; it is taken as a "
                    "turn at +delta, or a PWM's rise, and if it is not, the signal comes out "
                    "inverted; give `first_sign=`"
                )
            found = self._rows.first_sign
            return tally_of(
                stated or (found.get(key, 1) if key else 1 for (key,) in self._trains[track])
            )
        stored = self._table.metadata.get(b"fasttem.tallies")
        if tem._SIGNS is Signs.NONE or stored is None:
            return first_tally(tem)
        try:
            pairs = np.array(json.loads(stored)[track], np.uint64).reshape(tem.channels, 2)
        except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
            raise ValueError(f"{self.name} was saved from another machine, or is damaged") from None
        return tuple((min(int(ups), 2**53), min(int(downs), 2**53)) for ups, downs in pairs)

    def _tell(self) -> None:
        """Record how the table was read, and say what was assumed."""
        table, layout, options, spool = self._table, self._layout, self._options, self._spool
        if layout.quadrature:
            pairs = zip(layout.levels, layout.directions, strict=True)
            self.facts["layout"] = f"quadrature: {table.listing([*chain(*pairs)])}"
        elif layout.pixel:
            self.facts["layout"] = f"long: pixels from columns {table.listing(layout.pixel)}"
        elif layout.levels:
            edges = "all" if self.header.machines[0]._BOTH_EDGES else options.edge or "rising"
            self.facts["layout"] = f"levels: {edges} edges of {table.listing(layout.levels)}"
        elif layout.channel is not None:
            self.facts["layout"] = f"long: channels from column {table.listing([layout.channel])}"
        else:
            self.facts["layout"] = (
                "wide: a column a channel" if layout.wide else "merged: no labels"
            )
        what = "intervals" if options.intervals else "times"
        wrap = f", wrapping at 2^{options.wrap}" * (options.wrap is not None)
        self.facts[what] = f"column {table.listing(layout.times)}, {self._base}{wrap}"
        unsigned = not self._any_signs and self.header.machines[0]._SIGNS is Signs.NONE
        if layout.sign is not None and not unsigned:
            self.facts["signs"] = f"column {table.listing([layout.sign])}"
        if layout.directions and not layout.quadrature:
            self.facts["signs"] = f"+1 where {table.listing(layout.directions)} is high"
        if not table.sparse and (rest := sorted({*range(len(table.names))} - {*layout.columns})):
            self.facts["unused"] = f"column {table.listing(rest)}"
        if not self.knows_machine:
            pulses = self.facts["layout"].removeprefix("levels: ") if layout.levels else "spikes"
            channels = self.header.machines[0].channels
            self.assumed = f"the rate in Hz of the {pulses}"
            if channels > 1:
                self.assumed += f", as {channels} channels of one input"
                self.assumed += " (choose with `columns=`)" * bool(layout.levels or layout.wide)
        if self._base.assumed:
            tem = self.header.machines[0]
            key = max(spool.counts, key=lambda key: spool.counts[key])
            span = float(spool.last[key].exact(0) - spool.first[key].exact(0))
            rate = (spool.counts[key] - 1) / span if span else 0.0
            own = tem._rates_at_rest()
            expected = float(own.max()) if self.knows_machine else 0.0
            share = tem.channels if self.header.merged else 1
            tell_of_seconds(table, rate / share, expected, self._rows.whole)

    def parts(
        self, start: Exact | None = None, stop: Exact | None = None
    ) -> Iterator[tuple[int, Part]]:
        tallies = list(self._tallies)
        self.earlier = self.later = frozenset()
        # A range with no spikes still has a level, which an empty part's tally gives.
        silent: dict[int, Part | None] = {}
        keys = [key for channels in self._trains for trains in channels for key in trains]
        for window in self._spool.windows(keys, _WINDOW):
            runs = iter(window)
            for track, channels in enumerate(self._trains):
                own = [_merged([next(runs) for _ in trains]) for trains in channels]
                part, tallies[track] = self._part(own).continued(tallies[track])
                inside = part.between(start, stop)
                if inside.size:
                    silent[track] = None
                    yield track, part
                    continue
                if part.signs and track not in self.later and silent.get(track, part) is not None:
                    silent[track] = inside
                if start is not None and part.between(None, start).size:
                    self.earlier |= {track}
                if stop is not None and part.between(stop, None).size:
                    self.later |= {track}
        yield from ((track, part) for track, part in silent.items() if part is not None)

    def _part(self, runs: list[Run]) -> Part:
        first = min((int(run.whole[0]) for run in runs if len(run.whole)), default=0)
        # Small times keep their origin at zero, where their users expect it.
        whole = first if abs(first) > _WINDOW else 0
        tem, unit = self.header.machines[0], self._base.unit
        times = []
        for run in runs:
            since = run.times.since(whole)
            if unit != 1:
                since = since * float(unit.numerator) / float(unit.denominator)
            stride = tem.channels if self.header.merged else 1
            times.append(checked_times(f"{self.name}: time", since, stride))
        signs = None
        if tem._SIGNS is Signs.FREE:
            signs = tuple(check.frozen(run.signs.copy()) for run in runs)
        resolution = self._rows.precision.resolution * float(unit)
        origin = check.exact("origin", self._base.start + whole * unit)
        return Part(origin, tuple(times), None, resolution, signs)


def _merged(trains: list[Run]) -> Run:
    """Give a channel's one train, or its up and its down train as one with signs."""
    if len(trains) == 1:
        return trains[0]
    signed = zip(trains, (1, -1), strict=True)
    both = joined([run._replace(signs=np.full(len(run.whole), s, np.int8)) for run, s in signed])
    return both.take(np.lexsort((both.fraction, both.whole)))
