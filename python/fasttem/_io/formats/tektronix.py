"""CSV from Tektronix oscilloscopes. Times are in seconds.

The settings stand either above a line `TIME,CH1,...`, or in three columns beside the times and
values. In the second form, each further channel repeats all of that six columns on.
"""

from __future__ import annotations

from fractions import Fraction

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import Axis, Table
from ..format import Format
from ..text.instruments import Opening

_TIME, _VALUE, _GROUP = 3, 4, 6


def _titles(opening: Opening) -> int | None:
    """Count the rows above the data; None if this is no such file."""
    first = opening.lower(0)
    if first[0] not in ("model", "record length"):
        return None
    if len(first) > _VALUE and opening.number(first[_TIME]) is not None:
        return 0
    return next((k for k, row in enumerate(opening.rows, 1) if row[0] == "TIME"), None)


def _read(source: InputFile, options: TableOptions) -> Table:
    opening = Opening(source)
    titles, rows = _titles(opening) or 0, opening.rows
    if titles:
        names = rows[titles - 1]
        times = [i for i, name in enumerate(names) if name == "TIME"]
        values = [i for i, name in enumerate(names) if name not in ("TIME", "")]
    else:
        names = [""] * len(rows[0])
        times, values = ([*range(first, len(names), _GROUP)] for first in (_TIME, _VALUE))
        names[_TIME] = "time"
        for i in values:
            settings = {row[i - _VALUE]: row[i - _TIME] for row in rows if len(row) > i}
            names[i] = settings.get("Source", "")
    table = opening.open(options, names, titles)
    if any(len({row[i] for i in times if i < len(row)}) > 1 for row in rows[titles:]):
        raise ValueError(f"{source.name}: its channels have different times; save each on its own")
    table.axis, table.analogue = Axis(times[0], Fraction(1), customary=True), values
    return table


FORMAT = Format("Tektronix CSV", lambda source: _titles(Opening(source)) is not None, _read)
