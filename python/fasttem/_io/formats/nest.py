"""Spikes of the simulator NEST: a sender and a time in ms.

NEST 2 writes `.gdf` files with no header. With `time_in_steps`, a time is a count of steps less an
offset in ms, and the file does not say how long a step is.
"""

from __future__ import annotations

import re
from fractions import Fraction

from ..._errors import UsageError
from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import Axis, Table
from ..columns.units import UNITS
from ..format import Format
from ..text.reading import open_text

# NEST's default resolution is 0.1 ms.
_USUAL_CLOCK = 10_000


def _recognises(source: InputFile) -> bool:
    first = next((line for line in source.lines if not line.startswith("#")), "")
    names = re.findall(r'[^\s,;"]+', first.lower())
    bare = source.suffix == ".gdf" and len(names) == 2 and names[0].isdecimal()
    return bare or names[:3] == ["sender", "time_step", "time_offset"]


def _read(source: InputFile, options: TableOptions) -> Table:
    table = open_text(source, options)
    if options.time_column is not None and table.find(options.time_column, "time_column") != 1:
        return table
    table.channel = 0
    if len(table.names) < 3 or not table.names[2]:
        table.axis = Axis(1, UNITS["ms"], customary=True)
        return table
    if options.unit is not None:
        raise UsageError(f"{source.name} counts steps; give their rate with `clock=`, not `unit=`")
    if options.clock is None:
        table.warn(
            f"{source.name} does not say how long a step is, so NEST's default of 0.1 ms is "
            "assumed; give the steps a second with `clock=`"
        )
    steps_in_ms = float(options.clock or _USUAL_CLOCK) / 1000
    table.rewrite(lambda block: block.with_columns({2: -steps_in_ms * block.floats(2)}))
    table.axis = Axis(1, Fraction(1, _USUAL_CLOCK), ticks=True, customary=True, residual=2)
    return table


FORMAT = Format("NEST", _recognises, _read)
