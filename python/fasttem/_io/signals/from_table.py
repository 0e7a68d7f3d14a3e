"""Sampled signals in tables, with or without a column of times."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ..._errors import UsageError
from ..columns.options import TableOptions
from ..columns.table import Block, Table
from ..columns.units import UNITS, split_unit
from ..header import Source
from ..tables.layout import is_index
from ..tables.timebase import find_timebase
from ..text.writing import unescaped
from .grid import SLACK, Grid
from .uneven import resampled

_TIME = r"t|times?|time ?stamps?|zeit|temps|elapsed( time)?"


def read_signal_table(
    table: Table, rate: float | None, fmax: float | None, options: TableOptions, shows_rate: bool
) -> tuple[Source, Callable[[], Iterator[Array]]]:
    """Describe a table's samples, and give a way to read them in blocks of shape (n, signals).

    With `fmax`, the times may be uneven. If the caller `shows_rate`, a table that begins as decoded
    samples do is in seconds without a warning.
    """
    time, columns = _columns(table, rate, options)
    if not columns:
        raise ValueError(f"{table.name} has no column of samples")
    if table.sparse and len(columns) > 1:
        raise ValueError(
            f"{table.name} has the lines {table.listing(columns)}, each with its own times; "
            "choose one with `columns=`"
        )

    def blocks() -> Iterator[Block]:
        return table.blocks(columns if time is None else [time, *columns])

    def read() -> Iterator[Array]:
        for block in blocks():
            yield np.stack([block.floats(i) for i in columns], axis=1)

    start = Fraction(0)
    samples: Callable[[], Iterator[Array]] = read
    if time is not None:
        base = find_timebase(table, [time], options)
        grid = Grid(table.name, blocks, time, base.unit)
        start = base.start + grid.first * base.unit
        # A stated rate that the times bear out confirms their unit.
        confirmed, consequence = rate is not None, ""
        if fmax is not None and grid.is_uneven:
            rate, samples = resampled(table, time, columns, base.unit, fmax, rate)
            confirmed = False
        else:
            rate = grid.rate(rate)
            consequence = f", which gives {rate:.9g} samples a second"
        as_decoded = shows_rate and time == 0 and table.names[0] == "time"
        if base.assumed and not (confirmed or as_decoded):
            table.warn(
                f"{table.name}: the times have no unit, and are taken as seconds{consequence}; "
                "to be sure, give `unit=`"
            )
    if rate is None:
        raise UsageError(
            f"{table.name} has no column of times; give the samples a second with `rate=`"
        )
    names = tuple(unescaped(table.names[i]) for i in columns)
    begin = check.exact("start", start)
    return Source(rate, None, "real", begin, time is not None, names if any(names) else ()), samples


def _columns(
    table: Table, rate: float | None, options: TableOptions
) -> tuple[int | None, list[int]]:
    """Give the column of times, if any, and those of the signals."""
    chosen = [] if options.columns is None else table.choose(options.columns, "columns")
    stated = None if options.time_column is None else table.find(options.time_column, "time_column")
    if table.axis and (table.analogue or table.logic):
        time = table.axis.column if stated is None or table.sparse else stated
        columns = [i for i in chosen or table.analogue or table.logic if i != time]
        counted = time == table.axis.column and table.axis.unit is None and options.unit is None
        return None if counted and not table.sparse else time, columns
    sample = next(table.all_blocks(), None)
    if sample is None:
        raise ValueError(f"{table.name} holds no samples")
    columns = [i for i in range(len(table.names)) if table.names[i] or sample.present(i).any()]
    if len(columns) > 1 and stated is None and is_index(table, sample, columns[0]):
        del columns[0]
    for i in [i for i in columns if sample.is_words(i)]:
        if not chosen:
            table.warn(
                f"{table.name}: column {table.listing([i])} holds no numbers, and is left out"
            )
        columns.remove(i)
    found = stated
    if found is None:
        found = _time_column(table, sample, columns, rate, options)
    # A chosen column that only happens to rise is a signal.
    if stated is None and found in chosen and found not in table.matching(_TIME):
        found = None
    return found, [i for i in chosen or columns if i != found]


def _time_column(
    table: Table, sample: Block, columns: list[int], rate: float | None, options: TableOptions
) -> int | None:
    named = table.matching(_TIME)
    if named and len(columns) > 1:
        return named[0]
    if len(columns) < 2 or len(sample.rows) < 3:
        return None
    # Otherwise a first column is time if it rises, and has a unit of time, no name, or the stated
    # rate.
    steps = np.diff(sample.floats(columns[0]))
    if not (steps > 0).all():
        return None
    if split_unit(table.names[columns[0]])[1] in UNITS:
        return columns[0]
    if rate is None and table.names[columns[0]]:
        raise UsageError(
            f"{table.name} has no column named as times; if {table.listing(columns[:1])} is one, "
            f"give `time_column={table.names[columns[0]]!r}`; if it is a signal, give `rate=`"
        )
    unit = float(UNITS[options.unit or "s"])
    return columns[0] if rate is None or abs(steps.mean() * unit * rate - 1) < SLACK else None
