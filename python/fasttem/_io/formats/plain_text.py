"""Any text table that no other format claims: CSV, TSV, or columns set apart by blanks."""

from __future__ import annotations

from ..format import Format
from ..text.reading import open_text
from ..text.writing import DELIMITERS, TextRows, write_samples

FORMAT = Format(
    "text",
    lambda source: not source.is_folder,
    open_text,
    suffixes=DELIMITERS,
    write_rows=TextRows,
    write_samples=write_samples,
)
