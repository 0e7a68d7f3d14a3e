"""What the text formats of instruments share: their first rows, however they were saved again."""

from __future__ import annotations

import re
from collections.abc import Sequence
from fractions import Fraction

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import NUMBER, Table
from .dialect import BLANKS, Dialect, split
from .reading import open_text

_ROWS = 64


class Opening:
    """The cells of the first lines that hold any, with at least two rows."""

    def __init__(self, source: InputFile) -> None:
        self._source = source
        lines = [(k, x) for k, x in enumerate(source.lines, 1) if x.strip(BLANKS + ',;"')][:_ROWS]
        lines = [(k, x) for k, x in lines if not re.fullmatch(r'"?sep=."?', x)]
        # A spreadsheet may have changed the delimiter, and with it the decimal mark.
        last = lines[-1][1] if lines else ""
        self._delimiter = next((mark for mark in "\t;" if mark in last), ",")
        commas = self._delimiter != "," and any(re.search(r"\d,\d", x) for _, x in lines[-8:])
        self._decimal = "," if commas else "."
        self._numbers = [k for k, _ in lines]
        self.rows = [split(line, self._delimiter) or [""] for _, line in lines]
        self.rows += [[""]] * (2 - len(self.rows))

    def lower(self, row: int) -> list[str]:
        return [cell.lower() for cell in self.rows[row]]

    def number(self, cell: str) -> Fraction | None:
        """Give a cell's value, if it is a number."""
        text = cell.replace(self._decimal, ".")
        return Fraction(text) if len(text) < 40 and re.fullmatch(NUMBER, text) else None

    def open(self, options: TableOptions, names: Sequence[str], titles: int) -> Table:
        """Open the table under these names, with its data after the first `titles` rows."""
        if titles >= len(self._numbers):
            raise ValueError(f"{self._source.name} holds no numbers")
        header = self._numbers[titles - 1] if titles else 0
        mark = options.decimal or self._decimal
        dialect = Dialect(self._delimiter, mark, list(names), header, header + 1)
        return open_text(self._source, options, dialect)
