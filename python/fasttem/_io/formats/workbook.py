"""Workbooks of Excel and LibreOffice, which are only named."""

from __future__ import annotations

from typing import NoReturn

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..format import Format


def _recognises(source: InputFile) -> bool:
    entries = [] if source.is_folder else source.entries
    packed = any(entry.startswith("xl/workbook") for entry in entries) or "content.xml" in entries
    return packed or source.magic.startswith(b"\xd0\xcf\x11\xe0")


def _refuse(source: InputFile, options: TableOptions) -> NoReturn:
    raise ValueError(
        f"{source.name} is a workbook (Excel or LibreOffice); save the sheet as CSV with all its "
        "digits shown, or read it with pandas.read_excel and pass the times to fasttem.Spikes"
    )


FORMAT = Format("workbook", _recognises, _refuse)
