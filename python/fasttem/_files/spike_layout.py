"""Which columns of a table hold spike times, and which channel each label means."""

from __future__ import annotations

import re
import unicodedata
import warnings
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from .._errors import FileWarning
from .._formats.binary_table import natural
from .._formats.registry import TableOptions
from .._formats.table import Block, Table
from .levels import holds_levels

LAYOUTS = ("long", "wide", "merged", "levels")

_TIME = (
    r"((spike|event|edge|arrival) ?)?(t|ts|times?|time ?stamps?|ticks?|intervals?|isi|dt)|spikes?"
)
_CHANNEL = (
    r"(ch|chan|channels?|neurons?|units?|labels?|pin|input|addr|address|id)( ?(id|no|nr|number|"
    r"name|index))?"
)
# One line of a logic analyser.
_LINE = r"(ch|chan|channel|d|di|dio|din|bit|pin|gpio) ?\d+|level|state|logic"
_OTHERS = ("track", "sign|polarity", "time residual", "origin")
_INDEX = r"|index|unnamed 0|row|no|nr|n|k"


class Layout(NamedTuple):
    """Column numbers. With no `channel`, each column of `times` is a channel, or all in one.

    With `levels`, each of those is a channel, and the times are those of its edges.
    """

    times: list[int]
    channel: int | None = None
    track: int | None = None
    sign: int | None = None
    residual: int | None = None
    origin: int | None = None
    levels: tuple[int, ...] = ()


def find_layout(table: Table, sample: Block, options: TableOptions) -> Layout:
    """Take the layout from the options, the columns' names, or their values, in that order."""
    if options.layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be one of {', '.join(LAYOUTS)}, not {options.layout!r}")
    columns = [i for i in range(len(table.names)) if table.names[i] or sample.present(i).any()]
    if len(columns) > 1 and is_index(table, sample, columns[0]) and options.time_column is None:
        del columns[0]
    if options.layout == "wide":
        return Layout(columns)
    time = _named(table, options.time_column, _TIME, "--time-column")
    if options.layout == "levels":
        time = columns[0] if time is None else time
        lines = _lines(table, sample, [i for i in columns if i != time])
        if options.channel_column is not None:
            lines = (table.find(options.channel_column, "--channel-column"),)
        if not lines:
            raise ValueError(f"{table.name} has no column of levels beside its times")
        return Layout([time], levels=lines)
    channel = _named(table, options.channel_column, _CHANNEL, "--channel-column")
    others = [next(iter(table.matching(p)), None) for p in _OTHERS]
    rest = [i for i in columns if i not in (time, channel, *others)]
    merged = options.layout == "merged"

    if time is not None and channel is None and others == [None] * len(others):
        lines = _lines(table, sample, rest)
        evident = len(lines) > 1 or set(lines) & set(table.matching(_LINE))
        if evident and options.layout != "long" and holds_levels(sample, lines):
            if not merged:
                return Layout([time], levels=lines)
            warnings.warn(
                f"{table.name}: every row is taken as a spike, and its columns of 0 and 1 are left "
                "out; if they are a logic analyser's, give --layout levels",
                FileWarning,
                stacklevel=2,
            )
    if channel is None and not merged and len(rest) + (time is not None) == 2:
        labelled = [i for i in rest if _holds_labels(sample, i, options.intervals)]
        if len(labelled) == 1 and (time is None or not table.names[labelled[0]] or options.layout):
            channel = rest.pop(rest.index(labelled[0]))
    if time is None and len(rest) == 1:
        time = rest.pop()
    if time is not None and (channel is not None or merged or not (rest or options.layout)):
        track, sign, residual, origin = others
        return Layout([time], None if merged else channel, track, sign, residual, origin)
    if time is None and channel is None and options.layout is None:
        if (
            len(columns) > max(2 * len(sample.rows), 16)
            and table.decimal
            and len(sample.rows) < 128
        ):
            raise ValueError(
                f"{table.name} has {len(columns)} columns and few rows, but time must run down the "
                "rows, so transpose it; only if each column is a channel, give --layout wide"
            )
        return Layout(columns)
    raise ValueError(
        f"{table.name} is ambiguous: of its columns {table.listing()}, it is not clear which "
        "holds the times and which the channel; give --time-column and --channel-column, or "
        "--layout"
    )


def is_index(table: Table, sample: Block, column: int) -> bool:
    """Tell whether a column only numbers the rows, as pandas and R write one."""
    if not any(table.names) or column not in table.matching(_INDEX + "|samples?"):
        return False
    try:
        values = sample.floats(column)
    except ValueError:
        return False
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


def _named(table: Table, stated: str | None, pattern: str, option: str) -> int | None:
    if stated is not None:
        return table.find(stated, option)
    found = table.matching(pattern)
    # Beside a plain "channel", an "id" or a "label" is something else.
    found = [i for i in found if table.names[i].casefold().startswith(("chan", "time"))] or found
    if len(found) > 1 and len(found) < len(table.names):
        names = " and ".join(repr(table.names[i]) for i in found)
        raise ValueError(f"{table.name} is ambiguous: {names} could both be meant; give {option}")
    return found[0] if len(found) == 1 else None


def _lines(table: Table, sample: Block, columns: list[int]) -> tuple[int, ...]:
    """Give the columns that may hold levels, in the order of their names."""
    numeric = [i for i in columns if not sample.is_words(i)]
    return tuple(sorted(numeric, key=lambda i: natural(table.names[i])))


def _holds_labels(sample: Block, column: int, intervals: bool) -> bool:
    """Times rise, and labels repeat."""
    filled = sample.only(sample.present(column))
    if not len(filled.rows):
        return False
    labels = filled.labels(column)[0]
    if not any(re.fullmatch(r"[+\-−]?[\d.,]+([eE][+-]?\d+)?", label) for label in labels):
        return True
    small = all(re.fullmatch(r"\d{1,4}", label_key(label)) for label in labels)
    return small and len(labels) <= len(filled.rows) / (8 if intervals else 2)


def label_key(label: str) -> str:
    """Give what identifies a label, however a spreadsheet has rewritten it."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    if re.fullmatch(r"\+?\d{1,18}([.,]\d{0,24})?(e[+-]\d\d)?", text):
        number = Decimal(text.replace(",", "."))
        return str(int(number)) if number == int(number) else text
    return text


def order_labels(
    name: str, keys: list[str], channels: int, alike: bool, bases: tuple[int, ...] = (0, 1)
) -> list[str | None]:
    """Give the label of each channel, or None for one that never fired.

    `alike` says that it does not matter which is which. Numbers count from one of `bases`.
    """
    shown = ", ".join(sorted(keys, key=natural)[:12])
    if len(keys) > channels:
        raise ValueError(
            f"{name} has {len(keys)} channels ({shown}), but the machine has {channels}"
        )
    if len(keys) == channels:
        return [*sorted(keys, key=natural)]
    fitting = [
        numbers
        for numbers in ([str(base + i) for i in range(channels)] for base in bases)
        if set(keys) <= set(numbers)
    ]
    if len(fitting) == 1 or (fitting and alike):
        return [key if key in keys else None for key in fitting[0]]
    if alike:
        return [*sorted(keys, key=natural), *[None] * (channels - len(keys))]
    raise ValueError(
        f"{name} has only {len(keys)} of the machine's {channels} channels ({shown}), and it is "
        "not clear which; describe only these, or keep the spikes in a spike file"
    )
