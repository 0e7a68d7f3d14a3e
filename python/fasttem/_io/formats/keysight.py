"""CSV from Keysight (Agilent) oscilloscopes: `x-axis` and the channels, and then a line of units.

The rows at either end may have a time and no values.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import Axis, Block, Table
from ..format import Format
from ..text.instruments import Opening


def _recognises(source: InputFile) -> bool:
    opening = Opening(source)
    return (opening.lower(0)[0], opening.lower(1)[0]) == ("x-axis", "second")


def _read(source: InputFile, options: TableOptions) -> Table:
    opening = Opening(source)
    names, units = opening.rows[:2]
    units += [""] * len(names)
    titles = [
        f"{name} ({unit})" if unit else name for name, unit in zip(names, units, strict=False)
    ]
    table = opening.open(options, titles, 2)
    table.axis, table.analogue = Axis(0, Fraction(1)), range(1, len(names))
    table.aliases = {i: [name] for i, name in enumerate(names)}

    def with_values(block: Block) -> Block:
        return block.only(np.logical_or.reduce([block.present(i) for i in table.analogue]))

    if table.analogue:
        table.rewrite(with_values)
    return table


FORMAT = Format("Keysight CSV", _recognises, _read)
