"""NumPy arrays as the columns of a table, for NPY, NPZ and MAT files."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..._limits import MAX_CHANNELS
from .table import BLOCK_CELLS, Block, Table, arrow

# What NumPy raises for a damaged file.
DAMAGE = (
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


def unreadable(name: str, error: Exception) -> ValueError:
    """Word a library's complaint about a file."""
    if re.search("pickle|Python objects", str(error)):
        return ValueError(
            f"{name} holds pickled objects, which fasttem never loads; save plain arrays, "
            "such as one a channel with numpy.savez"
        )
    return ValueError(f"{name} cannot be read: {str(error).strip() or type(error).__name__}")


def check_width(name: str, width: int) -> None:
    """Refuse a table with no columns, or too many."""
    if not 1 <= width <= MAX_CHANNELS:
        raise ValueError(f"{name} has {width} columns of data; it needs from 1 to {MAX_CHANNELS}")


def from_arrays(name: str, arrays: dict[str, NDArray[Any]], variable: str | None) -> Table:
    """Give vectors and matrices as a table. `s.f` is the field of a struct, and `c#0` a cell."""
    if variable is not None:
        inside = re.compile(rf"(.*\.)?{re.escape(variable)}([.#].*)?")
        chosen = {k: v for k, v in arrays.items() if k == variable} or {
            k: v for k, v in arrays.items() if inside.fullmatch(k)
        }
        if not chosen:
            raise ValueError(f"{name} has no variable {variable!r}; it has {', '.join(arrays)}")
        arrays = chosen
    # A field goes by its own name, unless another struct has one like it.
    shared = Counter(map(_field, arrays))
    long = {_field(k) for k, array in arrays.items() if array.size > 1}
    if len(repeated := [field for field in shared if shared[field] > 1 and field in long]) > 1:
        raise ValueError(
            f"{name} has several structs with the fields {', '.join(repeated)}; choose one struct "
            "or one field with `variable=`"
        )
    # A lone number beside the data is a setting, unless it is one channel's only spike.
    keys = [
        k
        for k, array in arrays.items()
        if array.size != 1 or re.search(r"#\d+$", k) or _field(k) in long or len(arrays) == 1
    ]
    if (
        len(keys) > 1
        and any(np.squeeze(arrays[k]).ndim > 1 for k in keys)
        and len({max(arrays[k].shape) for k in keys}) > 1
    ):
        raise ValueError(
            f"{name} has several variables ({', '.join(keys)}); choose one with `variable=`"
        )
    columns: list[tuple[str, NDArray[Any]]] = []
    for key in sorted(keys, key=natural):
        array = np.atleast_1d(np.squeeze(arrays[key]))
        if (
            array.ndim > 2
            or array.dtype.kind not in "biufUSV"
            or (array.dtype.kind == "V" and not array.dtype.names)
        ):
            raise ValueError(
                f"{name}: {key or 'the array'} has shape {array.shape} and type {array.dtype}; "
                "it must be a vector or a matrix of real numbers"
            )
        if array.dtype.names:
            columns += [(field, array[field]) for field in array.dtype.names]
        elif array.ndim == 1:
            short = _field(key) if shared[_field(key)] == 1 else key
            columns.append((re.sub(r"^arr_\d+$|.*#\d+$", "", short), array))
        else:
            # Time runs along the longer axis.
            check_width(name, min(array.shape))
            columns += [
                ("", column) for column in (array.T if array.shape[0] >= array.shape[1] else array)
            ]
    check_width(name, len(columns))

    def blocks(_: Sequence[int]) -> Iterator[Block]:
        length = max(len(column) for _, column in columns)
        step = max(BLOCK_CELLS // len(columns), 1)
        for first in range(0, length, step):
            count = min(step, length - first)
            cells = [_padded(name, column[first : first + count], count) for _, column in columns]
            yield Block.of(table, dict(enumerate(cells)), first)

    table = Table(name, [key for key, _ in columns], blocks)
    return table


def _field(key: str) -> str:
    return key.rpartition(".")[2]


def _padded(name: str, values: NDArray[Any], count: int) -> pa.Array:
    if values.ndim != 1 or values.dtype.kind not in "biufUS":
        raise ValueError(
            f"{name} has a field of type {values.dtype}; it must be real numbers or text"
        )
    kind = {"S": "U", "U": "U", "b": "u1"}.get(values.dtype.kind, values.dtype.newbyteorder("="))
    if values.dtype.kind == "f" and values.dtype.itemsize != 4:
        kind = np.dtype(np.float64)
    plain = np.ascontiguousarray(values, kind)
    cells = pa.array(plain) if plain.dtype.kind == "U" else arrow(plain)
    lacking = count - len(cells)
    return pa.concat_arrays([cells, pa.nulls(lacking, cells.type)]) if lacking else cells
