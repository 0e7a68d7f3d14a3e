"""Text tables: CSV, TSV and columns set apart by blanks, read a megabyte at a time."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ... import _core
from ..._limits import MAX_CHANNELS
from ..access.input_file import STRAY_NUL, InputFile
from ..access.text_encoding import LEGACY, pieces, stated_encoding
from ..columns.options import TableOptions
from ..columns.table import Block, Table, matches, strings
from .dialect import COMMENT, NUMERIC, WHITESPACE, Dialect, broken_value, is_label, sniff, titles

_CHARACTERS = 2**20
_SNIFFED_LINES = 2000
_MAX_CELLS = 2**21
# What simulators print between and after their runs, such as "End of Xyce(TM) Simulation".
_REMARK = rb"(?m)^(End of [^\d\r\n,;\t]*|Step Information: [^\r\n]*)(?=\r?$)"
_DELIMITER_NAMES = {None: "one column", WHITESPACE: "blanks between", "\t": "tabs between"}


def open_text(source: InputFile, options: TableOptions, known: Dialect | None = None) -> Table:
    """Open a text table. Unless its dialect is known, its first lines show that."""
    name, encoding = source.name, stated_encoding(source.head, options.encoding)
    if not encoding and source.is_binary:
        remedy = "unpack it first" if source.is_gzip else "save it as CSV"
        raise ValueError(
            f"{name} is in no format that fasttem reads, and has NUL or other bytes that are not "
            f"text; {remedy}"
        )

    def on_legacy(word: str) -> None:
        table.facts["encoding"] = f"{LEGACY}, assumed"
        table.warn(
            f"{name} is not in UTF-8, and is read as {LEGACY} (Windows, Western), which gives "
            f"{word!r}; if that is wrong, give its `encoding=`",
            "encoding",
        )

    def read(size: int) -> Generator[bytes, None, None]:
        with source.open() as file:
            for piece in pieces(name, file, encoding, size, on_legacy):
                yield _without_debris(piece)

    def blocks(_: Sequence[int]) -> Iterator[Block]:
        reader = _RowReader(table, dialect)
        for piece in read(_CHARACTERS):
            yield from reader.blocks(_as_comments(piece, header))

    table = Table(name, [], blocks, facts={"encoding": encoding or "utf-8"})
    with closing(read(2**16)) as opening:
        lines = _first_lines(opening)
    dialect = known or sniff(name, lines, options.decimal)
    header = [line.encode() for line in titles(lines[: dialect.first_line - 1])]
    if len(dialect.names) > MAX_CHANNELS:
        raise ValueError(
            f"{name} has {len(dialect.names)} columns, over the limit of {MAX_CHANNELS}; "
            "time must run down the rows"
        )
    table.names, table.decimal = list(dialect.names), dialect.decimal
    between = _DELIMITER_NAMES.get(dialect.delimiter, f"{dialect.delimiter!r} between")
    table.facts["text"] = (
        f"{between}, decimal mark {dialect.decimal!r}, data from line {dialect.first_line}"
    )
    return table


def _without_debris(piece: bytes) -> bytes:
    """Take out a NUL that ends a line as it would a C string, and make comments of remarks."""
    if b"\0" in piece:
        piece = re.sub(STRAY_NUL, b"", piece)
    remarks = b"End of " in piece or b"Step Information: " in piece
    return re.sub(_REMARK, b"#", piece) if remarks else piece


def _as_comments(piece: bytes, header: list[bytes]) -> bytes:
    """Make comments of the header's lines, which come again where files were joined."""
    for line in (line for line in header if line in piece):
        piece = re.sub(rb"(?m)^(\xef\xbb\xbf)?" + re.escape(line) + rb"(?=\r?$)", b"#", piece)
    return piece


def _first_lines(opening: Iterator[bytes]) -> list[str]:
    lines: list[bytes] = []
    size = 0
    for piece in opening:
        lines += piece.splitlines()
        size += len(piece)
        if len(lines) >= _SNIFFED_LINES or size > 2**21:
            break
    return b"\n".join(lines[:_SNIFFED_LINES]).decode().removeprefix("\ufeff").split("\n")


class _RowReader:
    """Turns one pass over the text into blocks, without the titles and comments."""

    def __init__(self, table: Table, dialect: Dialect) -> None:
        self._table = table
        self._dialect = dialect
        self._line = 1
        # The first cells that begin with a comment's mark, and those that do not.
        self._marked: Counter[str] = Counter()
        self._plain: set[str] = set()

    def blocks(self, piece: bytes) -> Iterator[Block]:
        delimiter, width = self._dialect.delimiter or "\n", len(self._dialect.names)
        if not delimiter.isascii():
            piece, delimiter = piece.replace(delimiter.encode(), b"\x1f"), "\x1f"
        start = 0
        while start < len(piece):
            columns, lines, blank, odd, overfull, texts, size, count = _core.split_rows(
                piece, start, delimiter, width, max(_MAX_CELLS // width, 1)
            )
            start += size
            lines += self._line
            block = Block(self._table, {i: strings(*c) for i, c in enumerate(columns)}, lines)
            keep = lines >= self._dialect.first_line
            if len(odd):
                keep[odd] &= ~self._are_comments(block, odd, overfull, strings(*texts))
                for k in np.flatnonzero(overfull & keep[odd]):
                    raise ValueError(
                        f"{block.where(odd[k])}: {strings(*texts)[k].as_py()[:60]!r} has more than "
                        f"the table's {width} column(s); check its delimiter and decimal mark"
                    )
            block = block.only(keep)
            if len(block.rows):
                if self._dialect.delimiter is None:
                    self._tell_of_blanks(block.rows, blank + self._line)
                yield block
            self._line += count

    def _are_comments(
        self, block: Block, odd: NDArray[np.int64], overfull: NDArray[np.bool_], texts: pa.Array
    ) -> NDArray[np.bool_]:
        """Tell which of the rows `odd` are comments, and not broken values or labelled data."""
        dialect = self._dialect
        comment = matches(texts, COMMENT) & ~matches(texts, broken_value(not dialect.delimiter))
        shaped = comment & ~overfull & bool(dialect.numeric) & block.present(0)[odd]
        for column in dialect.numeric if shaped.any() else ():
            shaped &= matches(block.columns[column].take(odd), f"(?i)^({NUMERIC})$")
        if shaped.any():
            coded = pc.dictionary_encode(block.columns[0].take(odd[shaped]))
            labels, codes = coded.dictionary.to_pylist(), np.asarray(coded.indices)
            self._marked.update(dict(zip(labels, np.bincount(codes).tolist(), strict=True)))
            self._plain.update(block.columns[0].unique()[:MAX_CHANNELS].to_pylist())
            data = np.array([is_label(x, self._marked[x], self._plain) for x in labels])
            comment[shaped] = ~data[codes]
            for label in compress(labels, ~data):
                if self._marked[label] >= 8:
                    self._table.warn(
                        f"{self._table.name}: the rows that begin with {label!r} are read as "
                        "comments; if they are data, rename their label",
                        "comments",
                    )
        return comment

    def _tell_of_blanks(self, rows: NDArray[np.int64], blank: NDArray[np.int64]) -> None:
        """In one column, an empty line may be a missing value, unless all are spaced out."""
        inside = blank[(blank > (self._dialect.header_line or rows[0])) & (blank < rows[-1])]
        if 0 < len(inside) < len(rows) / 2:
            self._table.warn(
                f"{self._table.name}, line {inside[0]}: an empty line is taken as no row, not as "
                "a missing value"
            )
