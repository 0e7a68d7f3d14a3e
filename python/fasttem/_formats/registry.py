"""Telling formats apart by their first bytes, whatever a file is called."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._checks import ExactLike
from .paths import Input

if TYPE_CHECKING:
    from .table import Table

TEXT_SUFFIXES = {".csv": ",", ".tsv": "\t", ".txt": " "}
_MAGIC = {
    b"\x93NUMPY": "npy",
    b"PK": "npz",
    b"MATLAB 5.0 M": "mat",
    b"MATLAB 7.3 M": "mat",
    b"PAR1": "parquet",
}


@dataclass(frozen=True)
class TableOptions:
    """How to read a table, where it does not say."""

    unit: str | None = None
    clock: ExactLike | None = None
    intervals: bool = False
    layout: str | None = None
    time_column: str | None = None
    channel_column: str | None = None
    variable: str | None = None
    decimal: str | None = None
    edge: str | None = None
    first_sign: tuple[int, ...] | None = None


def binary_table_kind(source: Input) -> str | None:
    """Name the format, if it is one of the binary tables."""
    known = next((kind for magic, kind in _MAGIC.items() if source.head.startswith(magic)), None)
    if known == "npz" and not source.head.startswith((b"PK\3\4", b"PK\5\6")):
        return None
    return known or ("mat" if source.suffix == ".mat" and b"\0" in source.head else None)


def is_spike_file(source: Input) -> bool:
    """Tell whether this is an Arrow stream, or is named as ours and so must be."""
    return source.suffix == ".spikes" or (
        bool(source.head) and source.head[:4].ljust(4, b"\xff") == b"\xff" * 4
    )


def open_table(source: Input, options: TableOptions) -> Table:
    """Open any table."""
    from . import binary_table, text_table

    if not source.head:
        raise ValueError(f"{source.name} is empty")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {options.decimal!r}")
    kind, path, name = binary_table_kind(source), source.as_file(), source.name
    if kind == "npy":
        return binary_table.open_npy(path, name)
    if kind == "npz":
        return binary_table.open_npz(path, name, options.variable)
    if kind == "mat":
        return binary_table.open_mat(path, name, options.variable)
    if kind == "parquet":
        return binary_table.open_parquet(path, name)
    return text_table.open_text(path, name, options.decimal)
