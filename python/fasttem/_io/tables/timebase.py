"""What the numbers in a column of times mean, and which unit would fit if nothing says."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from ... import _checks as check
from ..columns.options import TableOptions
from ..columns.table import Axis, Table
from ..columns.units import UNITS, split_unit

# A signal moves a machine's rate by a factor of two or so; a wrong unit moves it by far more.
_FAR = 8
_TICKS = r"(.* )?(ticks?|time steps?)"


class Timebase(NamedTuple):
    """time = start + unit · number."""

    unit: Fraction
    ticks: bool = False  # whether the numbers count a clock
    basis: str = "assumed"  # or "as given", or "from the file"
    start: Fraction = Fraction(0)

    @property
    def assumed(self) -> bool:
        return self.basis == "assumed"

    def __str__(self) -> str:
        name = next((name for name, size in UNITS.items() if size == self.unit), None)
        words = "seconds" if name == "s" else name or f"ticks of {float(1 / self.unit):.12g} Hz"
        since = f" after {float(self.start):.12g} s" if self.start else ""
        return f"in {words}{since} ({self.basis})"


def find_timebase(table: Table, columns: Sequence[int], options: TableOptions) -> Timebase:
    """Take the unit from the options, the format or the columns' names; failing all, seconds."""
    axis = table.axis if table.axis and table.axis.column in columns else None
    start = axis.start if axis else Fraction(0)
    if options.clock is not None:
        unit = 1 / Fraction(check.exact("clock", options.clock))
        if axis and axis.unit and not axis.customary and not math.isclose(axis.unit, unit):
            table.warn(
                f"{table.name} states a clock of {float(1 / axis.unit):g} Hz, and is read with the "
                f"{float(1 / unit):g} Hz given; to use its own, leave out `clock=`"
            )
        return Timebase(unit, True, "as given", start)
    if axis:
        return _declared(table, axis, options.unit)
    if options.unit is None and set(columns) & set(table.matching(_TICKS)):
        raise _lacks_clock(table)
    named = {i: word for i in columns if (word := split_unit(table.names[i])[1])}
    for i, word in named.items():
        if word in UNITS and options.unit not in (None, word):
            raise ValueError(
                f"{table.name}: column {table.names[i]!r} is in {word}, but the unit given is "
                f"{options.unit}; leave out `unit=`"
            )
        if word not in UNITS and options.unit is None:
            raise ValueError(
                f"{table.name}: the unit {word!r} of column {table.names[i]!r} is unknown; give "
                "`unit=`, or `clock=` for ticks"
            )
    if options.unit is not None:
        return Timebase(UNITS[options.unit], basis="as given")
    if len(set(named.values())) > 1:
        raise ValueError(f"{table.name} has columns in different units: {table.listing()}")
    if named or b"fasttem" in table.metadata:
        return Timebase(UNITS[next(iter(named.values()), "s")], basis="from the file")
    return Timebase(UNITS["s"])


def lacks_clock(table: Table, options: TableOptions) -> bool:
    """Tell, before the layout is known, whether the times are ticks of an unknown rate."""
    if options.clock is not None or options.unit is not None or options.time_column is not None:
        return False
    if table.axis:
        return table.axis.unit is None
    return bool(table.matching(_TICKS)) and not table.matching("t|times?")


def _declared(table: Table, axis: Axis, stated: str | None) -> Timebase:
    if stated is not None and (axis.unit is None or axis.customary):
        return Timebase(UNITS[stated], axis.ticks, "as given", axis.start)
    if axis.unit is None:
        raise _lacks_clock(table)
    base = Timebase(axis.unit, axis.ticks, "from the file", axis.start)
    if stated is not None and UNITS[stated] != axis.unit:
        raise ValueError(f"{table.name} has its times {base}, not in {stated}; leave out `unit=`")
    return base


def _lacks_clock(table: Table) -> ValueError:
    return ValueError(f"{table.name} holds ticks or samples; give their rate in Hz with `clock=`")


def tell_of_seconds(table: Table, found: float, expected: float, whole: bool) -> None:
    """Say that times without a unit are taken as seconds.

    A channel then fires `found` times a second, and its machine `expected` times on zero input;
    either is 0 if unknown. `whole` says that all times are whole numbers.
    """
    opening = f"{table.name}: the times have no unit, and are taken as seconds"
    if not found or not expected or 1 / _FAR < found / expected < _FAR:
        table.warn(f"{opening}; to be sure, give `unit=`{', or `clock=` for ticks' * whole}")
        return
    size = found / expected
    misfits = {name: abs(math.log(size / unit)) for name, unit in UNITS.items() if unit < 1}
    best = min(misfits, key=lambda name: misfits[name])
    if misfits[best] < math.log(1.5 if whole else _FAR):
        advice = f"`unit='{best}'` would fit"
    elif whole and size < 1:
        advice = f"ticks of about {1 / size:.2g} Hz would fit; give `clock=` exactly, or `unit=`"
    else:
        advice = "check the machine's values, or give `unit=`"
    table.warn(
        f"{opening}, but a channel then has {found:.3g} spikes a second where the machine has "
        f"about {expected:.3g}; {advice}"
    )
