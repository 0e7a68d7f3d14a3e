"""SPICE waveforms as text: ngspice's `wrdata`, LTspice's export and Xyce's `.prn`.

Times are in seconds. `wrdata` repeats them before each vector, unless `wr_singlescale` is set, and
Xyce numbers the rows in a first column.
"""

from __future__ import annotations

import re
from fractions import Fraction

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.runs import keep_run
from ..columns.table import Axis, Table
from ..format import Format
from ..text.reading import open_text

# Each number has a blank or a minus before it, and a blank after.
_WRDATA_ROW = r"([ -]\d\.\d{5,}e[+-]\d{2,3} ){2,}"
_NAMED_BY_NODE = r"(?i)\s*(index\s+)?time(\s+[vi]\w?\(\S+\))+\s*"
_STEP = "Step Information"


def _recognises(source: InputFile) -> bool:
    first, *rows = source.lines[:8]
    wrdata = bool(rows) and all(re.fullmatch(_WRDATA_ROW, row) for row in rows)
    named = wrdata and first.split()[:1] == ["time"]
    return bool(named or re.fullmatch(_WRDATA_ROW if wrdata else _NAMED_BY_NODE, first))


def _read(source: InputFile, options: TableOptions) -> Table:
    table = open_text(source, options)
    rows = [line.split() for line in source.lines if line.strip()]
    width = len(table.names)
    repeated = width % 2 == 0 and all(len(set(row[::2])) == 1 for row in rows)
    time = int(table.names[0].lower() == "index")
    table.axis = Axis(time, Fraction(1), customary=True)
    table.analogue = range(time + 1, width, 2 if repeated else 1)
    if options.run or time or any(line.startswith(_STEP) for line in source.lines):
        keep_run(table, time, options.run)
    return table


FORMAT = Format("SPICE text", _recognises, _read)
