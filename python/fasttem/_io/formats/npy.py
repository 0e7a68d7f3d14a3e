"""NumPy's NPY: one array. Nothing is ever unpickled."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import UsageError
from ..access.input_file import InputFile
from ..columns.arrays import DAMAGE, from_arrays, unreadable
from ..columns.options import TableOptions
from ..columns.table import Table
from ..format import Format, SampleLayout, Write

MAGIC = b"\x93NUMPY"


def mapped(path: str, name: str) -> NDArray[Any]:
    """Open an array, without reading it all."""
    try:
        # A damaged shape may overflow.
        with np.errstate(over="ignore"):
            array: NDArray[Any] = np.load(path, mmap_mode="r", allow_pickle=False)
    except DAMAGE as error:
        raise unreadable(name, error) from None
    return array


def _read(source: InputFile, options: TableOptions) -> Table:
    return from_arrays(source.name, {"": mapped(source.path, source.name)}, None)


@contextmanager
def _write(file: BinaryIO, layout: SampleLayout) -> Iterator[Write]:
    signals, count = len(layout.names), 0

    def header(length: int) -> bytes:
        # NumPy leaves room for the first axis to grow, so the size does not change.
        shape = (length,) if signals == 1 else (length, signals)
        buffer = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            buffer, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
        return buffer.getvalue()

    def write(samples: Array) -> None:
        nonlocal count
        count += len(samples)
        file.write(np.ascontiguousarray(samples, "<f8").data)
        file.flush()

    rewinds = file.seekable() and file.readable()
    if not rewinds and layout.length is None:
        raise UsageError(
            "NPY states its length first, which is not yet known; write to a file, or use CSV"
        )
    file.write(header(layout.length or 0))
    yield write
    if rewinds:
        file.seek(0)
        file.write(header(count))


FORMAT = Format(
    "NPY",
    lambda source: source.magic.startswith(MAGIC),
    _read,
    suffixes=("npy",),
    write_samples=_write,
)
