"""Sampled signals in tables, with or without a column of times."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._errors import FileWarning, UsageError
from .._formats.registry import TableOptions
from .._formats.table import UNITS, Block, Table, decimals, seconds_per_unit, split_unit
from .header import Source
from .spike_import import unescaped
from .spike_layout import is_index

_TIME = r"t|times?|time ?stamps?|zeit|temps|elapsed( time)?"
# Times may stray from the even grid by their last digit, or by this share of a step.
_SLACK = 0.01


def read_signal_table(
    table: Table, rate: float | None, options: TableOptions
) -> tuple[Source, Callable[[], Iterator[Array]]]:
    """Describe a table's samples, and give a way to read them in blocks of shape (n, signals)."""
    sample = next(table.blocks(), None)
    if sample is None:
        raise ValueError(f"{table.name} holds no samples")
    columns = [i for i in range(len(table.names)) if table.names[i] or sample.present(i).any()]
    if len(columns) > 1 and options.time_column is None and is_index(table, sample, columns[0]):
        del columns[0]
    for i in [i for i in columns if sample.is_words(i)]:
        warnings.warn(
            f"{table.name}: column {table.names[i] or i + 1!r} holds no numbers, and is left out",
            FileWarning,
            stacklevel=2,
        )
        columns.remove(i)
    time = _time_column(table, sample, columns, rate, options)
    columns = [i for i in columns if i != time]
    if not columns:
        raise ValueError(f"{table.name} has no column of samples")
    start = Fraction(0)
    if time is not None:
        start, rate = _grid(table, time, seconds_per_unit(table, time, options.unit), rate)
    if rate is None:
        raise UsageError(
            f"{table.name} has no column of times; give the samples a second with --rate"
        )
    names = tuple(unescaped(table.names[i]) for i in columns)

    def read() -> Iterator[Array]:
        for block in table.blocks():
            yield np.stack([block.floats(i) for i in columns], axis=1)

    return Source(
        rate,
        None,
        "real",
        check.exact("start", start),
        time is not None,
        names if any(names) else (),
    ), read


def _time_column(
    table: Table, sample: Block, columns: list[int], rate: float | None, options: TableOptions
) -> int | None:
    if options.time_column is not None:
        return table.find(options.time_column, "--time-column")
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
        return None
    unit = float(seconds_per_unit(table, columns[0], options.unit)) if options.unit else 1.0
    return columns[0] if rate is None or abs(steps.mean() * unit * rate - 1) < _SLACK else None


def _grid(
    table: Table, column: int, unit: Fraction, stated: float | None
) -> tuple[Fraction, float]:
    """Give the first time and the rate, having checked that every row is on that grid."""
    first, last, count, digits, step = Fraction(0), Fraction(0), 0, 0, 0.0
    for block in table.blocks():
        times = block.times(column)
        first, last = first if count else times.exact(0), times.exact(-1)
        count += len(block.rows)
        found = decimals(times.fraction, min(digits, 27))
        digits = 99 if found is None else found
        if not table.decimal:
            step = max(step, float(np.spacing(np.abs(np.asarray(block.columns[column])).max())))
    if last <= first and (stated is None or count > 1):
        raise ValueError(f"{table.name}: its times do not rise, so they give no rate")
    spacing = float(last - first) / (count - 1) if count > 1 else 1 / (float(unit) * (stated or 1))
    # Times that are all whole numbers of steps were not rounded, and a missing row must show.
    rounding = max(
        step,
        math.ulp(float(max(abs(first), abs(last)))),
        10.0**-digits if 10.0**-digits < spacing / 2 else 0,
    )
    rate = 1 / (spacing * float(unit))
    doubt = rate * max(2 * rounding / (spacing * max(count - 1, 1)), 1e-14)
    if stated is not None and abs(stated - rate) > max(doubt, rate * _SLACK / count):
        _check_even(table, column, first, spacing, rounding)
        raise ValueError(
            f"{table.name}: its times give the rate {rate:.9g} Hz, not {stated:g}; leave out --rate"
        )
    _check_even(table, column, first, spacing, rounding)
    # The roundest rate that the times allow.
    rounded = (float(f"{rate:.{places}g}") for places in range(1, 18))
    return first * unit, stated or next(r for r in rounded if abs(r - rate) <= doubt)


def _check_even(
    table: Table, column: int, first: Fraction, spacing: float, rounding: float
) -> None:
    allowed = max(_SLACK * spacing, 1.01 * rounding)
    done, previous = 0, 0.0
    worst: tuple[float, Block | None, int] = 0.0, None, 0
    uneven = False
    for block in table.blocks():
        since = block.times(column).since(int(first)) - float(first - int(first))
        uneven |= bool((np.abs(since - spacing * (done + np.arange(len(since)))) > allowed).any())
        jumps = np.abs(np.diff(since, prepend=previous if done else -spacing) - spacing)
        if jumps.max() > worst[0]:
            worst = float(jumps.max()), block, int(jumps.argmax())
        done, previous = done + len(since), since[-1]
    if uneven and worst[1] is not None:
        worst[1].refuse(
            worst[2],
            column,
            "is not evenly spaced from the others; resample the signal, or restore the missing row",
        )
