"""CSV from Rigol oscilloscopes, whose first column is `X`.

It holds seconds; or else sample numbers, and the second line then gives the `Start` and the
`Increment` of the times.
"""

from __future__ import annotations

import re
from fractions import Fraction

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import Axis, Table
from ..format import Format
from ..text.instruments import Opening


def _recognises(source: InputFile) -> bool:
    names = ",".join(Opening(source).lower(0))
    return re.match(r"x,(ch ?\d|math|.*,start,increment)", names) is not None


def _read(source: InputFile, options: TableOptions) -> Table:
    opening = Opening(source)
    names, second = opening.rows[:2]
    axis = Axis(0, Fraction(1), customary=True)
    if "start" in opening.lower(0):
        count = opening.lower(0).index("start")
        start, step = map(opening.number, [*second[count:], "", ""][:2])
        if start is None or step is None or step <= 0:
            raise ValueError(f"{source.name}: its second line lacks the Start or the Increment")
        names, axis = names[:count], Axis(0, step, ticks=True, start=start)
    in_units = axis.ticks or all(opening.number(cell) is None for cell in second)
    table = opening.open(options, names, 1 + in_units)
    table.axis, table.analogue = axis, range(1, len(names))
    return table


FORMAT = Format("Rigol CSV", _recognises, _read)
