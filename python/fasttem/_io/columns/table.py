"""Tables of any format, as blocks of Arrow columns that know where their rows came from."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn, SupportsIndex

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ... import _core
from ..._checks import Array
from ..._errors import FileWarning, callers_level
from ..._limits import MAX_MAGNITUDE
from .options import split_names
from .times import MAX_WHOLE, Times
from .units import split_unit

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
# How a logic analyser or a simulator says that it has no level.
UNKNOWN_LEVELS = ("x", "X", "z", "Z")
# How an oscilloscope says that a sample is beyond its range.
OVER_RANGE = "[+\\-−]?(∞|inf|infinity)"
# Cells that a format should put in one block.
BLOCK_CELLS = 2**18

# Column names, in lower case and without a unit, that give a column of a spike table its role.
CHANNEL_NAME = (
    r"(ch|chan|channels?|neurons?|units?|labels?|addr|address|id|senders?|gids?|clusters?)"
    r"( ?(ids?|no|nr|number|name|index))?"
)
SIGN_NAME = r"signs?|polarit(y|ies)|pol"


class Axis(NamedTuple):
    """What a format says of its times: time = start + unit · (column + residual)."""

    column: int
    unit: Fraction | None  # in seconds; None if the file does not give it
    ticks: bool = False  # whether the column counts a clock
    customary: bool = False  # whether the unit is only the format's custom, which `unit=` overrides
    start: Fraction = Fraction(0)
    residual: int | None = None


@dataclass
class Table:
    """Named columns; a name is empty where the file gives none.

    `blocks` takes the columns that are wanted, and may give more. It can be called again. The
    fields from `axis` on are what the format knows for certain; the rest is inferred later.
    """

    name: str
    names: list[str]
    blocks: Callable[[Sequence[int]], Iterator[Block]]
    decimal: str | None = None  # the decimal mark, for text
    metadata: dict[bytes, bytes] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)  # how it is read, for `fasttem info`
    axis: Axis | None = None
    channel: int | None = None
    # The logic lines and the analogue ones that are read unless others are chosen.
    logic: Sequence[int] = ()
    analogue: Sequence[int] = ()
    # Logic lines that are read only if chosen.
    others: Sequence[int] = ()
    # The lines that keep their value until their next row, and so are not interpolated.
    held: Container[int] = ()
    # Whether each line has rows of its own, so that a block holds the times and one line.
    sparse: bool = False
    aliases: dict[int, list[str]] = field(default_factory=dict)
    _told: set[str] = field(default_factory=set)

    def all_blocks(self) -> Iterator[Block]:
        return self.blocks(range(len(self.names)))

    def warn(self, message: str, topic: str = "") -> None:
        """Warn once for each topic, however often the table is read."""
        if (topic or message) not in self._told:
            self._told.add(topic or message)
            warnings.warn(message, FileWarning, stacklevel=callers_level())

    def rewrite(self, change: Callable[[Block], Block]) -> None:
        """Pass each block through `change` from now on. A block that loses all its rows is gone."""
        read = self.blocks
        self.blocks = lambda wanted: (b for b in map(change, read(wanted)) if len(b.rows))

    def add_row_numbers(self, unit: Fraction | None) -> None:
        """Take the rows as samples `unit` seconds apart, from time 0."""
        read, column = self.blocks, len(self.names)

        def blocks(wanted: Sequence[int]) -> Iterator[Block]:
            done = 0
            for block in read([i for i in wanted if i != column]):
                yield block.with_columns({column: np.arange(done, done + len(block.rows))})
                done += len(block.rows)

        self.names.append("sample")
        self.blocks, self.axis = blocks, Axis(column, unit, ticks=True)

    def find(self, wanted: str, option: str) -> int:
        """Give the one column that `wanted` names."""
        found = self._named(wanted, option)
        if len(found) > 1:
            raise ValueError(f"{self.name}: `{option}` takes one column, not {self.listing(found)}")
        return found[0]

    def choose(self, wanted: str | Sequence[str], option: str) -> list[int]:
        """Give the columns that a list, or a string with commas, names; a bus gives its bits."""
        if isinstance(wanted, str):
            wanted = [wanted] if wanted in self.names else split_names(wanted)
        found = [i for name in wanted for i in self._named(name, option)]
        if len(set(found)) < len(found):
            raise ValueError(f"{self.name}: `{option}` names a column twice: {self.listing(found)}")
        return found

    def _named(self, wanted: str, option: str) -> list[int]:
        known = [
            (i, n) for i, name in enumerate(self.names) for n in (name, *self.aliases.get(i, ()))
        ]
        text = re.escape(wanted)
        # The name itself; in any case; inside a scope, inside V( ), or before a unit; as a bus.
        for pattern in (
            text,
            f"(?i){text}",
            rf"(?i)(.*\.|[%!*] *)?{text}( *\(.*\)| +\[.*\])?|v\({text}\)",
            rf"(?i){text}\[-?\d+\]",
            rf"(?i).*\.{text}\[-?\d+\]",
        ):
            fits = re.compile(pattern).fullmatch
            found = list(dict.fromkeys(i for i, name in known if fits(name)))
            if len({re.sub(r"\[-?\d+\]$", "", self.names[i]) for i in found}) > 1:
                raise ValueError(
                    f"{self.name}: {wanted!r} could be any of {self.listing(found)}; give "
                    f"`{option}=` in full"
                )
            if found:
                return list({self.names[i]: i for i in reversed(found)}.values())[::-1]
        if wanted.isdecimal() and 1 <= int(wanted[:18]) <= len(self.names):
            return [int(wanted) - 1]
        counting = ", which count from 1" * wanted.lstrip("-").isdecimal()
        raise ValueError(
            f"{self.name} has no column {wanted!r} for `{option}`; it has "
            f"{self.listing()}{counting}"
        )

    def matching(self, pattern: str) -> list[int]:
        """Give the columns whose name, without its unit, is `pattern` in lower case."""
        return [
            i for i, name in enumerate(self.names) if re.fullmatch(pattern, split_unit(name)[0])
        ]

    def listing(self, columns: Sequence[int] | None = None) -> str:
        chosen = range(len(self.names)) if columns is None else columns
        shown = [repr(self.names[i]) if self.names[i] else str(i + 1) for i in chosen[:12]]
        return ", ".join(shown) + (", ..." if len(chosen) > 12 else "")

    def spelt(self, columns: Sequence[int]) -> str:
        """Give the value of `columns=` that chooses these."""
        return ",".join(self.names[i] or str(i + 1) for i in columns)


@dataclass
class Block:
    """Some rows of a table. Text comes as trimmed strings, and a missing value as null."""

    table: Table
    columns: Mapping[int, pa.Array]
    rows: NDArray[np.int64]  # their numbers in the file

    @classmethod
    def of(cls, table: Table, columns: Mapping[int, Any], first: int) -> Block:
        """Make a block of NumPy or Arrow arrays, `first` rows into the table."""
        count = len(next(iter(columns.values())))
        return cls(table, {}, np.arange(first + 1, first + 1 + count)).with_columns(columns)

    def with_columns(self, columns: Mapping[int, Any]) -> Block:
        arrays = {i: c if isinstance(c, pa.Array) else arrow(c) for i, c in columns.items()}
        return Block(self.table, {**self.columns, **arrays}, self.rows)

    def where(self, row: SupportsIndex) -> str:
        return f"{self.table.name}, {'line' if self.table.decimal else 'row'} {self.rows[int(row)]}"

    def refuse(self, row: SupportsIndex, column: int, problem: str) -> NoReturn:
        value = self.columns[column][int(row)].as_py()
        name = self.table.names[column]
        shown = "an empty cell or NaN" if value is None else repr(value)[:60]
        raise ValueError(f"{self.where(row)}: {shown} in column {name or column + 1!r} {problem}")

    def present(self, column: int) -> NDArray[np.bool_]:
        cells = self.columns[column]
        if not cells.null_count and not pa.types.is_floating(cells.type):
            return np.ones(len(cells), bool)
        return ~np.asarray(pc.is_null(cells, nan_is_null=True))

    def only(self, keep: NDArray[np.bool_]) -> Block:
        if keep.all():
            return self
        mask = arrow(keep)
        return Block(
            self.table, {i: c.filter(mask) for i, c in self.columns.items()}, self.rows[keep]
        )

    def head(self, count: int) -> Block:
        return Block(self.table, {i: c[:count] for i, c in self.columns.items()}, self.rows[:count])

    def require(self, column: int) -> None:
        for row in np.flatnonzero(~self.present(column)):
            self.refuse(row, column, "is no value; fill it in, or remove the row")

    def floats(self, column: int) -> Array:
        """Give a column of finite numbers."""
        self.require(column)
        cells = self.columns[column]
        if pa.types.is_string(cells.type):
            values = _cast(cells) if self.table.decimal != "," else None
            if values is None or not np.isfinite(values).all():
                values = np.asarray(pc.cast(self._plain(column), pa.float64()))
        elif pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            values = np.asarray(cells).astype(np.float64, copy=False)
        else:
            self.refuse(0, column, "is not a real number")
        if len(values) and max(values.max(), -values.min()) > MAX_MAGNITUDE:
            self.refuse(
                np.argmax(np.abs(values) > MAX_MAGNITUDE), column, "is infinite or too large"
            )
        return values

    def levels(self, column: int) -> Array:
        """Give a line's values, with NaN where it has none: an empty cell, X or Z.

        Text may say that a value is over range, which gives ±infinity.
        """
        cells, known = self.columns[column], self.present(column)
        over = below = np.zeros(len(known), bool)
        if pa.types.is_string(cells.type):
            values = _cast(cells) if self.table.decimal != "," and known.all() else None
            if values is not None and np.abs(values).max() <= MAX_MAGNITUDE:
                return values
            if self.table.decimal:
                over, below = (matches(cells, x) for x in (f"(?i)^{OVER_RANGE}$", "^[-−]"))
            known &= ~(np.asarray(pc.is_in(cells, pa.array(UNKNOWN_LEVELS))) | over)
        if known.all():
            return self.floats(column)
        values = np.where(over, np.where(below, -np.inf, np.inf), np.nan)
        if known.any():
            values[known] = Block(self.table, {column: cells}, self.rows).only(known).floats(column)
        return values

    def times(self, column: int) -> Times:
        """Give a column of numbers with all their digits."""
        cells = self.columns[column]
        if pa.types.is_string(cells.type):
            self.require(column)
            times, failed = _parsed(cells, self.table.decimal or ".")
            if failed >= 0:
                times, failed = _parsed(self._plain(column), ".")
            if failed >= 0:
                self.refuse(failed, column, "is too large for a time")
            return times
        self.require(column)
        counts = pa.types.is_integer(cells.type)
        values = np.asarray(cells) if counts else self.floats(column)
        if len(values) and max(int(values.max()), -int(values.min())) >= MAX_WHOLE:
            self.refuse(np.argmax(np.abs(values.astype(float))), column, "is too large for a time")
        if counts:
            return Times(values.astype(np.int64, copy=False), np.zeros(len(values)))
        whole = np.trunc(values)
        return Times(whole.astype(np.int64), values - whole)

    def labels(self, column: int) -> tuple[list[str], NDArray[np.int32]]:
        """Give a column's distinct values as text, and which each row has."""
        self.require(column)
        if pa.types.is_string(self.columns[column].type):
            return _core.code_labels(*_buffers(self.columns[column]))
        coded = pc.dictionary_encode(self.columns[column])
        return [str(value) for value in coded.dictionary.to_pylist()], np.asarray(coded.indices)

    def is_words(self, column: int) -> bool:
        """Tell a column of remarks from one of numbers, dates or clock times."""
        cells = self.columns[column].drop_null()
        if not len(cells) or pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
            return False
        return not pa.types.is_string(cells.type) or not any(
            pc.any(pc.match_substring_regex(some, r"^(\W*[\d∞]|[+-]?inf|-?Infinity$)")).as_py()
            for some in (cells[:16], cells)
        )

    def _plain(self, column: int) -> pa.Array:
        """Give numbers written with a decimal point and nothing else, or refuse the first other."""
        mark = self.table.decimal or "."
        cells = pc.replace_substring(self.columns[column], "−", "-")
        separator = "[ '’,\u00a0\u202f]" if mark == "." else "[ '’.\u00a0\u202f]"
        grouped = pc.match_substring_regex(
            cells, rf"^[+-]?[1-9]\d?\d?({separator}\d{{3}})+([{mark}]\d*)?$"
        )
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, separator, ""), cells)
        sound = pc.match_substring_regex(cells, "^" + NUMBER.replace(r"\.", f"[{mark}]") + "$")
        for row in np.flatnonzero(~np.asarray(sound)):
            if re.search(r"\d:\d\d|\d-\d\d-\d", cells[int(row)].as_py()):
                self.refuse(
                    row,
                    column,
                    "is a date or a time of day, which is not read from text; give seconds",
                )
            if "∞" in cells[int(row)].as_py():
                self.refuse(row, column, "is over range; record with a wider one")
            self.refuse(row, column, f"is not a number with the decimal mark {mark!r}")
        return pc.ascii_ltrim(pc.replace_substring(cells, ",", "."), "+")


def arrow(values: NDArray[Any]) -> pa.Array:
    """Give numbers or truth values as an Arrow array; `pyarrow.array` would first import pandas."""
    truth = values.dtype == bool
    data = np.packbits(values, bitorder="little") if truth else np.ascontiguousarray(values)
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(data)])


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    """Tell in which cells of text `pattern` is found."""
    return np.array(pc.match_substring_regex(cells, pattern).fill_null(False))


def strings(offsets: NDArray[np.int32], data: NDArray[np.uint8]) -> pa.Array:
    """Give the core's strings as an Arrow array, in which an empty one is null."""
    filled = offsets[1:] > offsets[:-1]
    valid = None if filled.all() else pa.py_buffer(np.packbits(filled, bitorder="little"))
    buffers = [valid, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(filled), buffers)


def _cast(cells: pa.Array) -> Array | None:
    try:
        return np.asarray(pc.cast(cells, pa.float64()))
    except pa.ArrowInvalid:
        return None


def _parsed(cells: pa.Array, mark: str) -> tuple[Times, int]:
    """Give decimals with all their digits, and the first cell that is none, or -1."""
    whole, fraction, failed = _core.parse_decimals(*_buffers(cells), mark)
    return Times(whole, fraction), failed


def _buffers(cells: pa.Array) -> tuple[NDArray[np.int32], NDArray[np.uint8]]:
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int32, len(cells) + 1, 4 * cells.offset)
    return ends, np.frombuffer(data or b"", np.uint8)
