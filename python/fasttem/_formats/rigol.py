"""CSV from Rigol oscilloscopes, whose first column is `X`.

It holds seconds; or else sample numbers, and the second line then gives the `Start` and the
`Increment` of the times.
"""

from __future__ import annotations

import re
from fractions import Fraction

from .base import Format
from .input_file import InputFile
from .options import TableOptions
from .table import NUMBER, Axis, Table
from .text_dialect import Dialect, split
from .text_table import open_text


def _recognises(source: InputFile) -> bool:
    return re.match(r"X,(CH ?\d|MATH|D\d+,.*Start,Increment)", source.lines[0]) is not None


def _read(source: InputFile, options: TableOptions) -> Table:
    names, second = (split(line, ",") for line in [*source.lines, ""][:2])
    axis = Axis(0, Fraction(1), customary=True)
    if names[-2:] == ["Start", "Increment"]:
        values = second[len(names) - 2 :]
        sound = len(values) == 2 and all(re.fullmatch(NUMBER, v) and len(v) < 40 for v in values)
        if not sound or Fraction(values[1]) <= 0:
            raise ValueError(f"{source.name}, line 2: the Start or the Increment is missing")
        axis = Axis(0, Fraction(values[1]), ticks=True, start=Fraction(values[0]))
        del names[-2:]
    header = 1 if second and re.fullmatch(NUMBER, second[0]) else 2
    table = open_text(source, options, lambda _: Dialect(",", ".", names, header, header + 1))
    table.axis, table.analogue = axis, range(1, len(names))
    return table


FORMAT = Format("Rigol CSV", _recognises, _read)
