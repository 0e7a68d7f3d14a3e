"""NPY, NPZ, MAT and Parquet files as tables. Nothing is ever unpickled."""

from __future__ import annotations

import re
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from .._extras import require
from .._limits import MAX_CHANNELS, MAX_UNPACKED_BYTES
from .table import Block, Table

_CELLS = 2**19
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    SyntaxError,
    TokenError,
    TypeError,
    MemoryError,
    RuntimeError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
)


def natural(label: str) -> list[Any]:
    """Give a key that sorts ch2 before ch10."""
    pieces = re.split(r"(\d{1,18})", label.casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def open_npy(path: str, name: str) -> Table:
    """Open one array, without reading it all."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except _DAMAGE as error:
        raise _unreadable(name, error) from None
    return _from_arrays(name, {"": array}, None)


def open_npz(path: str, name: str, variable: str | None) -> Table:
    """Open named arrays, each a column or a matrix of them."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
        if not all(entry.filename.endswith(".npy") for entry in entries):
            raise ValueError("it is a ZIP or a workbook, not an NPZ; save the sheet as CSV")
        if sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {MAX_UNPACKED_BYTES} bytes; use NPY or Parquet")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {key: np.asarray(archive[key]) for key in archive.files}
    except _DAMAGE as error:
        raise _unreadable(name, error) from None
    return _from_arrays(name, arrays, variable)


def open_mat(path: str, name: str, variable: str | None) -> Table:
    """Open MATLAB variables. SciPy can crash on a damaged file, so it runs in its own process."""
    require("scipy", "mat")
    with tempfile.TemporaryDirectory(prefix="fasttem-") as folder:
        out = str(Path(folder, "variables.npz"))
        script = Path(__file__).with_name("mat_to_npz.py").read_text(encoding="utf-8")
        code = f"import sys; sys.path[:] = {[p for p in sys.path if p]!r}; exec({script!r})"
        command = [sys.executable, "-c", code, path, out, str(MAX_UNPACKED_BYTES)]
        done = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False
        )
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or ["it is damaged"])[-1]
            raise ValueError(f"{name} cannot be read: {cause}")
        return open_npz(out, name, variable)


def open_parquet(path: str, name: str) -> Table:
    """Open a Parquet file, to be read batch by batch."""
    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise _unreadable(name, error) from None
    fields = [field for field in schema if not field.name.startswith("__index_level_")]

    def blocks() -> Iterator[Block]:
        first = 1
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                names = [field.name for field in fields]
                for batch in file.iter_batches(max(_CELLS // len(names), 1), columns=names):
                    batch.validate(full=True)
                    yield Block(
                        table, [_simple(c) for c in batch.columns], first + np.arange(len(batch))
                    )
                    first += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise _unreadable(name, error) from None

    _check_width(name, len(fields))
    # Timestamps and durations carry their unit in their type.
    names = [f"{f.name} ({f.type.unit})" if hasattr(f.type, "unit") else f.name for f in fields]
    table = Table(name, names, blocks, metadata=schema.metadata or {})
    return table


def _simple(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if hasattr(column.type, "unit"):
        return column.cast(pa.int64())
    if pa.types.is_decimal(column.type) or "string" in str(column.type).partition("<")[0]:
        return column.cast(pa.string())
    return column


def _unreadable(name: str, error: Exception) -> ValueError:
    if re.search("pickle|Python objects", str(error)):
        return ValueError(
            f"{name} holds pickled objects, which fasttem never loads; save plain arrays, "
            "such as one a channel with numpy.savez"
        )
    return ValueError(f"{name} cannot be read: {str(error).strip() or type(error).__name__}")


def _check_width(name: str, width: int) -> None:
    if not 1 <= width <= MAX_CHANNELS:
        raise ValueError(f"{name} has {width} columns of data; it needs from 1 to {MAX_CHANNELS}")


def _from_arrays(name: str, arrays: dict[str, NDArray[Any]], variable: str | None) -> Table:
    if variable is not None:
        chosen = {k: v for k, v in arrays.items() if variable in (k, k.rpartition("#")[0])}
        if not chosen:
            raise ValueError(f"{name} has no variable {variable!r}; it has {', '.join(arrays)}")
        arrays = chosen
    # A lone number beside the data is a setting.
    keys = [k for k in arrays if arrays[k].size != 1 or "#" in k or len(arrays) == 1]
    if (
        len(keys) > 1
        and any(np.squeeze(arrays[k]).ndim > 1 for k in keys)
        and len({max(arrays[k].shape) for k in keys}) > 1
    ):
        raise ValueError(
            f"{name} has several variables ({', '.join(keys)}); choose one with --variable"
        )
    columns: list[tuple[str, NDArray[Any]]] = []
    for key in sorted(keys, key=natural):
        array = np.atleast_1d(np.squeeze(arrays[key]))
        if (
            array.ndim > 2
            or array.dtype.kind not in "iufUSV"
            or (array.dtype.kind == "V" and not array.dtype.names)
        ):
            raise ValueError(
                f"{name}: {key or 'the array'} has shape {array.shape} and type {array.dtype}; "
                "it must be a vector or a matrix of real numbers"
            )
        if array.dtype.names:
            columns += [(field, array[field]) for field in array.dtype.names]
        elif array.ndim == 1:
            columns.append((re.sub(r"^arr_\d+$|.*#\d+$", "", key), array))
        else:
            # Time runs along the longer axis.
            _check_width(name, min(array.shape))
            columns += [
                ("", column) for column in (array.T if array.shape[0] >= array.shape[1] else array)
            ]
    _check_width(name, len(columns))

    def blocks() -> Iterator[Block]:
        length = max(len(column) for _, column in columns)
        step = max(_CELLS // len(columns), 1)
        for first in range(0, length, step):
            count = min(step, length - first)
            cells = [_padded(name, column[first : first + count], count) for _, column in columns]
            yield Block(table, cells, first + 1 + np.arange(count))

    table = Table(name, [key for key, _ in columns], blocks)
    return table


def _padded(name: str, values: NDArray[Any], count: int) -> pa.Array:
    if values.ndim != 1 or values.dtype.kind not in "iufUS":
        raise ValueError(
            f"{name} has a field of type {values.dtype}; it must be real numbers or text"
        )
    kind = {"S": "U", "U": "U"}.get(values.dtype.kind, values.dtype.newbyteorder("="))
    if values.dtype.kind == "f" and values.dtype.itemsize != 4:
        kind = np.dtype(np.float64)
    cells = pa.array(np.ascontiguousarray(values, kind))
    return pa.concat_arrays([cells, pa.nulls(count - len(cells), cells.type)])
