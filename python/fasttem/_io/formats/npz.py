"""NumPy's NPZ: named arrays, each a column or a matrix of them. Nothing is ever unpickled."""

from __future__ import annotations

import zipfile

import numpy as np

from ..._limits import MAX_UNPACKED_BYTES
from ..columns.arrays import DAMAGE, from_arrays, unreadable
from ..columns.table import Table
from ..format import Format


def open_npz(path: str, name: str, variable: str | None) -> Table:
    """Read all the arrays, and give those of `variable`, or all."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
        if not all(entry.filename.endswith(".npy") for entry in entries):
            raise ValueError("it is a ZIP archive, not an NPZ; unpack it first")
        if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES} bytes; use NPY or Parquet")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {key: np.asarray(archive[key]) for key in archive.files}
    except DAMAGE as error:
        raise unreadable(name, error) from None
    return from_arrays(name, arrays, variable)


FORMAT = Format(
    "NPZ",
    lambda source: source.magic.startswith((b"PK\3\4", b"PK\5\6")),
    lambda source, options: open_npz(source.path, source.name, options.variable),
)
