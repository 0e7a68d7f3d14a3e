"""Parquet, read batch by batch."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ... import _checks as check
from ..._checks import Array, Exact
from ..access.input_file import InputFile
from ..columns.arrays import check_width, unreadable
from ..columns.options import TableOptions
from ..columns.table import BLOCK_CELLS, Block, Table
from ..format import Format, RowLayout


def _read(source: InputFile, options: TableOptions) -> Table:
    import pyarrow.parquet as pq

    name = source.name
    try:
        schema = pq.read_schema(source.path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise unreadable(name, error) from None
    stored = [field for field in schema if not field.name.startswith("__index_level_")]
    fields = [field for field in stored if not _is_nested(field.type)]
    names = [field.name for field in fields]
    if len(set(names)) < len(names):
        raise ValueError(f"{name} has two columns of one name; rename one")

    def blocks(_: Sequence[int]) -> Iterator[Block]:
        done = 0
        try:
            with pq.ParquetFile(source.path, page_checksum_verification=True) as file:
                for batch in file.iter_batches(max(BLOCK_CELLS // len(names), 1), columns=names):
                    batch.validate(full=True)
                    yield Block.of(table, dict(enumerate(map(_simple, batch.columns))), done)
                    done += len(batch)
        except (pa.ArrowException, OSError) as error:
            raise unreadable(name, error) from None

    # Timestamps and durations carry their unit in their type.
    titles = [f"{f.name} ({f.type.unit})" if hasattr(f.type, "unit") else f.name for f in fields]
    table = Table(name, titles, blocks, metadata=schema.metadata or {})
    for field in stored:
        if _is_nested(field.type):
            table.warn(
                f"{name}: column {field.name!r} holds {field.type}, not one value a row, and is "
                "left out"
            )
    check_width(name, len(fields))
    return table


def _is_nested(kind: pa.DataType) -> bool:
    return bool(pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType))


def _simple(column: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if hasattr(column.type, "unit"):
        return column.cast(pa.int32() if pa.types.is_time32(column.type) else pa.int64())
    if pa.types.is_boolean(column.type) or pa.types.is_null(column.type):
        return column.cast(pa.int8())
    if pa.types.is_float16(column.type):
        return column.cast(pa.float32())
    if pa.types.is_decimal(column.type) or "string" in str(column.type):
        return column.cast(pa.string())
    return column


class _Rows:
    """`time` is the nearest float, and `time_residual` what that lacks."""

    def __init__(self, file: BinaryIO, layout: RowLayout) -> None:
        self._file = file
        self._writer: Any = None

    def write(self, origin: Exact, times: Array, columns: Mapping[str, Any]) -> None:
        import pyarrow.parquet as pq

        nearest, residuals = _exact_sum(origin, times)
        table = pa.table({"time": nearest, **columns, "time_residual": residuals})
        if self._writer is None:
            self._writer = pq.ParquetWriter(
                self._file, table.schema, store_schema=False, write_page_checksum=True
            )
        self._writer.write_table(table)

    def finish(self, metadata: Mapping[str, str]) -> bool:
        if self._writer is None:
            self.write(0, np.empty(0), {})
        self._writer.add_key_value_metadata(dict(metadata))
        return True

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _exact_sum(origin: Exact, offsets: Array) -> tuple[Array, Array]:
    high, low = check.split(origin)
    total = high + offsets
    from_offsets = total - high
    return total, (high - (total - from_offsets)) + (offsets - from_offsets) + low


FORMAT = Format(
    "Parquet",
    lambda source: source.magic.startswith(b"PAR1"),
    _read,
    suffixes=("parquet",),
    write_rows=_Rows,
)
