"""Saleae Logic's CSV of digital lines: a row at the start, and one for each change.

The first column has seconds, ISO 8601 times, or sample numbers. Each line has a column of 0, 1 and
X (no data), or all share one number, whose bit k is channel k.
"""

from __future__ import annotations

import re
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import CHANNEL_NAME, SIGN_NAME, Axis, Block, Table
from ..format import Format
from ..text.instruments import Opening

_BASES = {"Data[Hex]": 16, "Data[Bin]": 2, "Data[Dec]": 10}
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?"


def _recognises(source: InputFile) -> bool:
    names, *rows = Opening(source).rows
    if names[0] not in ("Time [s]", "Time[s]", "Sample") or len(names) < 2 or len(rows) < 2:
        return False
    if len(names) == 2 and names[1] in _BASES:
        return True
    # A table of spikes may have 0 and 1 too, for its channel or its sign.
    if any(re.fullmatch(f"{CHANNEL_NAME}|{SIGN_NAME}|track", name.lower()) for name in names[1:]):
        return False
    levels = all(len(row) == len(names) and set(row[1:]) <= {"0", "1", "X"} for row in rows)
    # The last row marks the end of the capture.
    return levels and all(a[1:] != b[1:] for a, b in pairwise(rows[:-1]))


def _read(source: InputFile, options: TableOptions) -> Table:
    opening = Opening(source)
    table = opening.open(options, opening.rows[0], 1)
    counted = table.names[0] == "Sample"
    table.axis = Axis(0, None if counted else Fraction(1), ticks=counted)
    if re.match(_ISO, opening.rows[1][0]):
        table.rewrite(_since_1970)
        table.axis = Axis(0, Fraction(1, 10**9), ticks=True)
        table.facts["note"] = "dates count as seconds since 1970, in UTC"
    table.logic = range(1, len(table.names))
    if table.names[1] in _BASES:
        _split_bits(table, _BASES[table.names[1]])
    table.held = table.logic
    return table


def _since_1970(block: Block) -> Block:
    block.require(0)
    cells = block.columns[0]
    zone = "UTC" if re.fullmatch(_ISO, cells[0].as_py()) is None else None
    try:
        return block.with_columns({0: pc.cast(cells, pa.timestamp("ns", zone)).cast(pa.int64())})
    except pa.ArrowInvalid as error:
        raise ValueError(f"{block.table.name} has a time that is no ISO date: {error}") from None


def _split_bits(table: Table, base: int) -> None:
    def numbers(block: Block) -> NDArray[np.int64]:
        labels, codes = block.labels(1)
        values = []
        for k, label in enumerate(labels):
            try:
                values.append(np.int64(abs(int(label.replace(" ", ""), base))))
            except (ValueError, OverflowError):
                block.refuse(np.argmax(codes == k), 1, f"is not a number in base {base}")
        return np.array(values)[codes]

    largest = max((int(numbers(block).max()) for block in table.all_blocks()), default=0)
    bits = range(max(largest.bit_length(), 1))

    def with_bits(block: Block) -> Block:
        values = numbers(block)
        return block.with_columns({2 + k: (values >> k & 1).astype(np.uint8) for k in bits})

    table.names += [f"Channel {k}" for k in bits]
    table.logic = range(2, 2 + len(bits))
    table.rewrite(with_bits)


FORMAT = Format("Saleae CSV", _recognises, _read)
