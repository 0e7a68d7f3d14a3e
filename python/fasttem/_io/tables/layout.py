"""Which columns of a table hold the spikes' times, channels and signs, or the lines' levels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from ..._errors import UsageError
from ..._limits import MAX_CHANNELS
from ..columns.arrays import natural
from ..columns.options import TableOptions
from ..columns.table import CHANNEL_NAME, SIGN_NAME, Block, Table
from .labels import label_key, sign_of
from .levels import advice_on_threshold, holds_levels

_TIME = (
    r"((spike|event|edge|arrival) ?)?(t|ts|times?|time ?stamps?|ticks?|intervals?|isi|dt)|spikes?"
)
# These name a column of labels, or else one line of a logic analyser.
_EITHER = r"(pin|input)( ?(id|no|nr|number|name|index))?"
_LINE = r"(ch|chan|channel|d|di|dio|din|bit|pin|gpio) ?\d+|level|state|logic"
_INDEX = r"|index|unnamed 0|row|no|nr|n|k|samples?"
# Rows enough to see that the labels of the largest bank repeat.
_SAMPLE_ROWS = 8 * MAX_CHANNELS


class Layout(NamedTuple):
    """Column numbers. With no `channel`, each column of `times` is a channel, or all in one.

    With `levels`, each of those is a line, and the times are those of its edges. `directions`
    then gives each one's line of direction, or its B if they are in `quadrature`.
    """

    times: list[int]
    channel: int | None = None
    track: int | None = None
    sign: int | None = None
    residual: int | None = None
    origin: int | None = None
    levels: tuple[int, ...] = ()
    wide: bool = False
    directions: tuple[int, ...] = ()
    quadrature: bool = False
    pixel: tuple[int, ...] = ()  # the columns x and y, which together name the channel

    @property
    def lines(self) -> list[int]:
        """All the lines that are read."""
        return [*dict.fromkeys((*self.levels, *self.directions))]

    @property
    def columns(self) -> list[int]:
        """All that are read."""
        named = (self.channel, self.track, self.sign, self.residual, self.origin)
        return [*self.times, *self.lines, *self.pixel, *(i for i in named if i is not None)]


class Expected(NamedTuple):
    """What the machine says of the table."""

    channels: int | None = None  # if they were stated
    signed: bool = False  # whether each spike has a sign of its own


def declared_layout(table: Table, options: TableOptions, expected: Expected) -> Layout | None:
    """Give the layout if the format knows its lines, and the options do not overrule it."""
    if table.axis is None or not (table.logic or table.analogue or table.sparse):
        return None
    if options.layout not in (None, "levels", "quadrature"):
        if table.decimal:
            return None
        raise UsageError(f"{table.name} holds lines, not a table of times; leave out `layout=`")
    analogue_first = options.threshold is not None
    usual = (table.analogue or table.logic) if analogue_first else (table.logic or table.analogue)
    chosen = _chosen(table, options)
    labelled = (
        len(usual) == 1 and expected.channels == 2 and not (expected.signed or analogue_first)
    )
    if table.decimal and labelled and options.layout is None and options.columns is None:
        return None
    directions = _directions(table, options)
    # A lone column of 0 and 1 that holds signs is no line.
    if table.decimal and directions and not (chosen or set(usual) - set(directions)):
        return None
    if not chosen and not usual:
        raise ValueError(
            f"{table.name} has no wire; choose among {table.listing()} with `columns=`"
        )
    others = [i for i in table.others if i not in directions]
    if not chosen and others and usual is table.logic:
        table.warn(
            f"{table.name}: the lines {table.listing(usual)} are read, and not "
            f"{table.listing(others)}; choose with `columns=`"
        )
    time = table.axis.column
    if options.time_column is not None and not table.sparse:
        time = table.find(options.time_column, "time_column")
    return _in_pairs(table, _of_lines(table, time, chosen or _in_order(table, usual)), options)


def infer_layout(table: Table, block: Block, options: TableOptions, expected: Expected) -> Layout:
    """Take the layout from the options, the columns' names, or their values, in that order."""
    sample = block.head(_SAMPLE_ROWS)
    columns = [i for i in range(len(table.names)) if table.names[i] or block.present(i).any()]
    index = None
    if len(columns) > 1 and is_index(table, sample, columns[0]) and options.time_column is None:
        index = columns.pop(0)
    if options.layout == "wide":
        return Layout(_chosen(table, options) or columns, wide=options.columns is not None)
    time = _named(table, options.time_column, _TIME, "time_column")
    if table.axis and options.time_column is None:
        time = table.axis.column
    lines = options.layout in ("levels", "quadrature") or options.threshold is not None
    if lines or options.columns is not None:
        return _stated_lines(table, sample, columns, time, options)
    channel = _channel(table, options, time)
    sign = _sign(table, options, expected)
    track, residual, origin = (
        next(iter(table.matching(name)), None) for name in ("track", "time residual", "origin")
    )
    residual = table.axis.residual if table.axis and time == table.axis.column else residual
    others = (track, sign, residual, origin)
    rest = [i for i in columns if i not in (time, channel, *others)]
    merged = options.layout == "merged"
    if time is not None and channel is None and not merged:
        pixel = (*table.matching("x"), *table.matching("y"))
        polarity = sign if sign is not None else next(iter(table.matching("p")), None)
        if len(pixel) == 2 and polarity is not None and _holds_signs(sample, polarity):
            return Layout([time], None, track, polarity, residual, origin, pixel=pixel)

    if others == (None,) * 4 and options.layout != "long":
        found = _evident_lines(table, sample, columns, time, channel, index, options, expected)
        if found and not merged:
            return found
        if found:
            table.warn(
                f"{table.name}: every row is taken as a spike, and its columns of 0 and 1 are left "
                "out; if they are a logic analyser's, give `layout='levels'`"
            )
    if expected.signed and sign is None:
        signs = [i for i in rest if _holds_signs(sample, i)]
        if signs and (not table.names[signs[-1]] or len(signs) == 1):
            sign = rest.pop(rest.index(signs[-1]))
    if channel is None and not merged and len(rest) + (time is not None) == 2:
        labelled = [i for i in rest if _holds_labels(sample, i, options)]
        if len(labelled) == 1 and (time is None or not table.names[labelled[0]] or options.layout):
            channel = rest.pop(rest.index(labelled[0]))
            _doubt_labels(table, sample, channel, options)
    if time is None and len(rest) == 1:
        time = rest.pop()
    if time is not None and (channel is not None or merged or not (rest or options.layout)):
        return Layout([time], None if merged else channel, track, sign, residual, origin)
    if time is None and channel is None and options.layout is None:
        few_rows = len(columns) > max(2 * len(sample.rows), 16) and len(sample.rows) < 128
        if few_rows and table.decimal:
            raise ValueError(
                f"{table.name} has {len(columns)} columns and few rows, but time must run down the "
                "rows, so transpose it; only if each column is a channel, give `layout='wide'`"
            )
        return Layout(columns, wide=len(columns) > 1)
    raise ValueError(
        f"{table.name} is ambiguous: of its columns {table.listing()}, it is not clear which "
        f"holds the times and which the channel; {_advice(table, sample, time, rest, options)}"
    )


def is_index(table: Table, sample: Block, column: int) -> bool:
    """Tell whether a column only numbers the rows, as pandas and R write one."""
    if not any(table.names) or column not in table.matching(_INDEX):
        return False
    try:
        values = sample.floats(column)
    except ValueError:
        return False
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _chosen(table: Table, options: TableOptions) -> list[int]:
    if options.columns is not None:
        return table.choose(options.columns, "columns")
    if options.channel_column is not None and options.layout != "wide":
        return table.choose(options.channel_column, "channel_column")
    return []


def _in_order(table: Table, lines: Sequence[int]) -> list[int]:
    return sorted(lines, key=lambda i: natural(table.names[i]))


def _of_lines(table: Table, time: int, lines: Sequence[int]) -> Layout:
    if time in lines:
        raise UsageError(f"{table.name}: {table.listing([time])} holds the times, and is no line")
    if not 1 <= len(lines) <= MAX_CHANNELS:
        raise ValueError(
            f"{table.name} has {len(lines)} columns of levels beside its times; choose from 1 to "
            f"{MAX_CHANNELS} with `columns=`"
        )
    return Layout([time], levels=tuple(lines))


def _directions(table: Table, options: TableOptions) -> list[int]:
    return [] if options.sign_column is None else table.choose(options.sign_column, "sign_column")


def _in_pairs(table: Table, layout: Layout, options: TableOptions) -> Layout:
    """Give each line its line of direction, or each A its B, if the options ask for that."""
    lines, directions = layout.levels, _directions(table, options)
    if options.layout == "quadrature":
        if directions or options.edge is not None:
            raise UsageError(
                "`sign_column=` and `edge=` have no meaning with `layout='quadrature'`"
            )
        if len(lines) % 2:
            raise UsageError(
                f"{table.name}: quadrature needs two lines, not {table.listing(lines)}; name A and "
                "then B with `columns=`"
            )
        return layout._replace(levels=lines[::2], directions=lines[1::2], quadrature=True)
    if not directions:
        return layout
    steps = tuple(i for i in lines if i not in directions)
    if not steps or len(directions) not in (1, len(steps)) or layout.times[0] in directions:
        raise UsageError(
            f"{table.name}: name the lines of steps with `columns=`, and with `sign_column=` one "
            "other line of direction, or one for each"
        )
    return layout._replace(levels=steps, directions=tuple(directions * len(steps))[: len(steps)])


def _stated_lines(
    table: Table,
    sample: Block,
    columns: list[int],
    time: int | None,
    options: TableOptions,
) -> Layout:
    """Give the layout where the options ask for lines, or choose columns."""
    if options.layout in ("long", "merged"):
        raise UsageError(
            f"`columns=` and `threshold=` have no meaning with `layout='{options.layout}'`"
        )
    chosen = _chosen(table, options)
    plain = options.layout is None and options.threshold is None
    if plain and (time is None or time in chosen) and not holds_levels(sample, chosen):
        if options.sign_column is not None and len(chosen) == 1:
            return Layout(chosen, sign=table.find(options.sign_column, "sign_column"))
        return Layout(chosen, wide=True)
    if time is None:
        first = columns[0]
        rises = first not in chosen and not holds_levels(sample, [first])
        if rises and options.wrap is None and not sample.is_words(first):
            rises = bool((np.diff(sample.floats(first)) >= 0).all())
        time = first if rises and len(columns) > 1 else _row_numbers(table)
    lines = [i for i in columns if i != time and not sample.is_words(i)]
    return _in_pairs(table, _of_lines(table, time, chosen or _in_order(table, lines)), options)


def _row_numbers(table: Table) -> int:
    """Give a column that numbers the rows of a table without times, whose clock is then needed."""
    table.add_row_numbers(None)
    return len(table.names) - 1


def _evident_lines(
    table: Table,
    sample: Block,
    columns: list[int],
    time: int | None,
    channel: int | None,
    index: int | None,
    options: TableOptions,
    expected: Expected,
) -> Layout | None:
    """Give the layout if the table is a logic analyser's, by the look of it."""
    if channel is not None and (
        channel in table.matching(f"{CHANNEL_NAME}|i") or channel == table.channel
    ):
        return None
    if options.intervals or len(sample.rows) < 2:
        return None
    clock = time is None and index is not None and holds_levels(sample, columns)
    first = None if clock else columns[0] if time is None else time
    lines = [i for i in columns if i != first and not sample.is_words(i)]
    if not lines or channel not in (None, *lines) or (channel is not None and len(lines) > 1):
        return None
    named = bool(set(lines) & set(table.matching(_LINE)))
    if first is None:
        return _of_lines(table, _row_numbers(table), lines) if named or lines[1:] else None
    if not all(holds_levels(sample, [i]) for i in lines) or holds_levels(sample, [first]):
        return None
    layout = _of_lines(table, first, _in_order(table, lines))
    if len(lines) > 1:
        # One 1 in each row may mark the channel, unless the rows alternate as Q and its inverse do.
        inverse = len(lines) == 2 and _alternates(sample, lines[0]) and _starts_at_0(sample, first)
        return layout if holds_levels(sample, lines) or inverse else None
    return (
        layout if named or _is_one_line(table, sample, first, lines[0], options, expected) else None
    )


def _alternates(sample: Block, column: int) -> bool:
    """The last row of a capture may repeat the level."""
    return len(sample.rows) > 3 and bool(np.diff(sample.levels(column)[:-1]).all())


def _starts_at_0(sample: Block, time: int) -> bool:
    return bool(sample.head(1).floats(time)[0] == 0)


def _is_one_line(
    table: Table, sample: Block, time: int, column: int, options: TableOptions, expected: Expected
) -> bool:
    """Tell one line's levels from the labels 0 and 1 of two channels, or the signs of one."""
    levels = sample.levels(column)
    if np.isnan(levels).any():
        return True
    if expected.signed or expected.channels not in (None, 1) or len(levels) < 4:
        return False
    steps = np.diff(sample.floats(time))
    # A capture has a row for each change, or else for each sample.
    changes = _alternates(sample, column)
    sampled = not changes and len(steps) >= 8 and np.ptp(steps) <= 0.1 * steps.min()
    if not (changes or (sampled and (np.ptp(levels) or len(steps) > 1000))):
        return False
    if expected.channels == 1:
        return True
    # A capture starts with the level at time 0, and pulses have one width.
    widths = [np.ptp(s) <= 0.1 * s.min() for s in (steps[:-1:2], steps[1:-1:2]) if len(s) > 3]
    line = bool(sampled or _starts_at_0(sample, time) or sum(widths) == 1)
    # Under any other name, the column is not taken for labels either, and the table is refused.
    either = not table.names[column] or column in table.matching(_EITHER)
    if options.layout is None and (line or either):
        read, other = ("one line's levels", "long") if line else ("two channels' labels", "levels")
        table.warn(
            f"{table.name}: the 0 and 1 in column {table.listing([column])} are read as {read}; "
            f"if they are not, give `layout='{other}'`"
        )
    return line


def _channel(table: Table, options: TableOptions, time: int | None) -> int | None:
    if options.channel_column is None and table.channel is not None:
        return table.channel
    found = _named(table, options.channel_column, f"{CHANNEL_NAME}|{_EITHER}", "channel_column")
    # Brian2 calls them i and t.
    if found is None and time is not None and time in table.matching("t"):
        return next(iter(table.matching("i")), None)
    return found


def _sign(table: Table, options: TableOptions, expected: Expected) -> int | None:
    if options.sign_column is not None:
        return table.find(options.sign_column, "sign_column")
    names = SIGN_NAME + "|p|direction" * expected.signed
    return next(iter(table.matching(names)), None)


def _named(table: Table, stated: str | None, pattern: str, option: str) -> int | None:
    if stated is not None:
        return table.find(stated, option)
    found = table.matching(pattern)
    # Beside a plain "channel", an "id" or a "label" is something else, and so is a "cluster" beside
    # any of them.
    for preferred in ("chan|time", "(?!cluster|sender|gid)"):
        found = [i for i in found if re.match(preferred, table.names[i].casefold())] or found
    if len(found) > 1 and len(found) < len(table.names):
        names = " and ".join(repr(table.names[i]) for i in found)
        raise ValueError(
            f"{table.name} is ambiguous: {names} could both be meant; give `{option}=`"
        )
    return found[0] if len(found) == 1 else None


def _few_labels(sample: Block, column: int) -> list[str]:
    """Give a column's distinct values; none if they are too many for labels."""
    distinct = pc.unique(sample.columns[column]).drop_null()
    return [str(x) for x in distinct.to_pylist() if x == x] if len(distinct) <= MAX_CHANNELS else []


def _holds_signs(sample: Block, column: int) -> bool:
    labels = _few_labels(sample, column)
    numbers = [x for x in labels if re.match(r"[+\-−]?\d", x)]
    small = all(re.fullmatch(r"[+\-−]?[01]([.,]0*)?(e\+0+)?", x) for x in numbers)
    return 0 < len(labels) <= 2 and small and None not in map(sign_of, labels)


def _holds_labels(sample: Block, column: int, options: TableOptions) -> bool:
    """Times rise, and labels repeat."""
    labels = _few_labels(sample, column)
    if not any(re.fullmatch(r"[+\-−]?[\d.,]+([eE][+-]?\d+)?", label) for label in labels):
        return bool(labels)
    filled = sample.only(sample.present(column))
    if len(labels) > len(filled.rows) / (8 if options.intervals else 2):
        return False
    if all(re.fullmatch(r"\d{1,4}", label_key(label)) for label in labels):
        return True
    # Large numbers may be a short column of ticks, filled up with zeros.
    keys = [label_key(label) for label in labels]
    return "0" not in keys and all(re.fullmatch(r"\d{1,9}", key) for key in keys)


def _doubt_labels(table: Table, sample: Block, column: int, options: TableOptions) -> None:
    """Two channels are seldom called 0 and 5, but a line's voltages often are."""
    low, *higher = sorted({*map(label_key, _few_labels(sample, column))}, key=natural)
    if options.layout is None and low == "0" and len(higher) == 1 and higher[0] != "1":
        table.warn(
            f"{table.name}: the 0 and {higher[0]} in column {table.listing([column])} are read as "
            f"two channels' labels; if they are volts, give `threshold={int(higher[0]) / 2:g}`"
        )


def _advice(
    table: Table, sample: Block, time: int | None, rest: list[int], options: TableOptions
) -> str:
    """Name the options that fit the values."""
    if time is None:
        return "give `time_column=` and `channel_column=`, or `layout=`"
    numeric = [i for i in rest if not sample.is_words(i)]
    labelled = [i for i in rest if _holds_labels(sample, i, options)]
    ways = []
    if numeric and all(holds_levels(sample, [i]) for i in numeric):
        ways.append("for lines of 0 and 1, give `layout='levels'`")
    elif numeric and options.layout is None:
        try:
            ways.append(advice_on_threshold(table, time, numeric))
        except ValueError:
            ways.append("for the crossings of analogue lines, give `threshold=`")
    if len(labelled) == 1:
        name = table.spelt(labelled)
        ways.insert(0, f"for labels, give `channel_column={name!r}` `layout='long'`")
    elif labelled:
        ways.append("for labels in one column, give `channel_column=`")
    return "; ".join([*ways, "for a spike in every row and no labels, give `layout='merged'`"])
