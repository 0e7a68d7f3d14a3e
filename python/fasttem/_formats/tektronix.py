"""CSV from Tektronix oscilloscopes. Times are in seconds.

The settings stand either above a line `TIME,CH1,...`, or in three columns beside the times and
values. In the second form, each further channel repeats all of that six columns on.
"""

from __future__ import annotations

import re
from fractions import Fraction

from .base import Format
from .input_file import InputFile
from .options import TableOptions
from .table import Axis, Table
from .text_dialect import Dialect, split
from .text_table import open_text

_TIME, _VALUE, _GROUP = 3, 4, 6


def _is_beside(source: InputFile) -> bool:
    return source.lines[0].lstrip('"').startswith("Record Length") and (
        len(split(source.lines[0], ",")) > _VALUE
    )


def _header_line(source: InputFile) -> int:
    """Give the line of names below the settings, counting from 1; or 0."""
    if not re.match("Model,|Record Length,", source.lines[0]):
        return 0
    return next((k for k, line in enumerate(source.lines, 1) if line.startswith("TIME,")), 0)


def _read(source: InputFile, options: TableOptions) -> Table:
    header = _header_line(source)
    if header:
        names = split(source.lines[header - 1], ",")
        times = [i for i, name in enumerate(names) if name == "TIME"]
        values = [i for i, name in enumerate(names) if name not in ("TIME", "")]
    else:
        rows = [split(line, ",") for line in source.lines]
        names = [""] * len(rows[0])
        times, values = ([*range(first, len(names), _GROUP)] for first in (_TIME, _VALUE))
        names[_TIME] = "time"
        for i in values:
            settings = {row[i - _VALUE]: row[i - _TIME] for row in rows if len(row) > i}
            names[i] = settings.get("Source", "")
    table = open_text(source, options, lambda _: Dialect(",", ".", names, header, header + 1))
    first = next((split(line, ",") for line in source.lines[header:] if line.strip()), [])
    if len({first[i] for i in times if i < len(first)}) > 1:
        raise ValueError(f"{source.name}: its channels have different times; save each on its own")
    table.axis, table.analogue = Axis(times[0], Fraction(1), customary=True), values
    return table


FORMAT = Format(
    "Tektronix CSV", lambda source: _is_beside(source) or bool(_header_line(source)), _read
)
