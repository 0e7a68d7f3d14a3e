"""Text tables, read a few megabytes at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._errors import FileWarning
from .._limits import MAX_CHANNELS
from .table import MISSING, Block, Table
from .text_dialect import (
    BLANKS,
    COMMENT,
    WHITESPACE,
    Dialect,
    broken_value,
    encoding_of,
    sniff,
    split,
)

_CHARACTERS = 2**21
_SNIFFED_LINES = 2000
_MAX_CELLS = 2**21


def open_text(path: str, name: str, decimal: str | None) -> Table:
    """Open CSV, TSV or columns set apart by blanks, in whichever way it was saved."""
    with open(path, "rb") as file:
        encoding = encoding_of(name, file.read(4096))
    with closing(_pieces(path, name, encoding)) as pieces:  # type: ignore[type-var]
        lines = next(pieces, "").split("\n", _SNIFFED_LINES)[:_SNIFFED_LINES]
    dialect = sniff(name, lines, decimal)
    if len(dialect.names) > MAX_CHANNELS:
        raise ValueError(
            f"{name} has {len(dialect.names)} columns, over the limit of {MAX_CHANNELS}; "
            "time must run down the rows"
        )

    def blocks() -> Iterator[Block]:
        first = 1
        broken = broken_value(dialect.delimiter is None)
        step = max(_MAX_CELLS // len(table.names), 1)
        for piece in _pieces(path, name, encoding):
            texts = pc.split_pattern(pa.array([piece]), "\n").flatten()
            numbers = first + np.arange(len(texts))
            first += len(texts)
            trimmed = pc.utf8_trim(texts, BLANKS + ',;|"')
            remark = pc.match_substring_regex(trimmed, COMMENT)
            remark = pc.and_not(remark, pc.match_substring_regex(trimmed, broken))
            keep = np.asarray(pc.and_not(pc.not_equal(trimmed, ""), remark))
            keep = keep & (numbers >= dialect.first_line)
            if dialect.delimiter is None:
                _tell_of_blanks(
                    name, numbers, keep, np.asarray(pc.equal(trimmed, "")), dialect.header_line
                )
            texts, numbers = texts.filter(keep), numbers[keep]
            for k in range(0, len(texts), step):
                yield _block(
                    table, dialect, texts[k : k + step], numbers[k : k + step], '"' in piece
                )

    table = Table(name, dialect.names, blocks, dialect.decimal)
    return table


def _tell_of_blanks(
    name: str,
    numbers: NDArray[np.int64],
    keep: NDArray[np.bool_],
    blank: NDArray[np.bool_],
    header: int,
) -> None:
    """In one column, an empty line may be a missing value, unless the whole file is spaced out."""
    if keep.any():
        inside = numbers[
            blank & (numbers > (header or numbers[keep][0])) & (numbers < numbers[keep][-1])
        ]
        if 0 < len(inside) < keep.sum() / 2:
            message = (
                f"{name}, line {inside[0]}: an empty line is taken as no row, not as a "
                "missing value"
            )
            warnings.warn(message, FileWarning, stacklevel=2)


def _pieces(path: str, name: str, encoding: str) -> Iterator[str]:
    """Give runs of whole lines, without the last line's end."""
    errors = "fasttem.legacy" if encoding == "utf-8-sig" else "replace"
    with open(path, encoding=encoding, errors=errors) as file:
        while piece := file.read(_CHARACTERS):
            rest = file.readline(_CHARACTERS)
            if len(rest) == _CHARACTERS:
                raise ValueError(
                    f"{name} has a line of over {_CHARACTERS} characters; time must run down "
                    "the rows"
                )
            yield (piece + rest).removesuffix("\n")


def _block(
    table: Table, dialect: Dialect, texts: pa.Array, numbers: NDArray[np.int64], quoted: bool
) -> Block:
    if quoted:
        rows = pa.array(
            [split(text, dialect.delimiter) for text in texts.to_pylist()], pa.list_(pa.string())
        )
    elif dialect.delimiter == WHITESPACE:
        rows = pc.ascii_split_whitespace(pc.utf8_trim(texts, BLANKS))
    else:
        rows = pc.split_pattern(texts, dialect.delimiter or "\n")
    cells = pc.utf8_trim(rows.flatten(), BLANKS)
    missing = pc.is_in(pc.ascii_lower(cells), pa.array(MISSING))
    cells = pc.if_else(missing, pa.scalar(None, pa.string()), cells)
    offsets = np.asarray(rows.offsets) - rows.offsets[0].as_py()
    counts = np.diff(offsets)

    width = len(table.names)
    if counts.max() > width:
        row = np.repeat(np.arange(len(counts)), counts)
        for k in row[(np.arange(len(row)) - offsets[row] >= width) & ~np.asarray(missing)]:
            raise ValueError(
                f"{table.name}, line {numbers[k]}: {texts[int(k)].as_py()[:60]!r} has more than "
                f"the table's {width} column(s); check its delimiter and decimal mark"
            )
    columns = [cells.take(pa.array(offsets[:-1] + i, mask=counts <= i)) for i in range(width)]
    return Block(table, columns, numbers)
