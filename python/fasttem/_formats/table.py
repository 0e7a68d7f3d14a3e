"""Tables of any format, as blocks of Arrow columns that know where their rows came from."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn, SupportsIndex

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from .._checks import Array
from .._limits import MAX_MAGNITUDE

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?"
MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")

UNITS = {
    "s": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us": Fraction(1, 10**6),
    "ns": Fraction(1, 10**9),
    "ps": Fraction(1, 10**12),
    "fs": Fraction(1, 10**15),
    "min": Fraction(60),
    "h": Fraction(3600),
}
_SPELLINGS = {
    **{unit: unit for unit in UNITS},
    **{f"{short}sec{plural}": f"{short}s" for short in ("", *"munpf") for plural in ("", "s")},
    **{
        f"{prefix}second{plural}": f"{short}s"
        for prefix, short in zip(
            ("", "milli", "micro", "nano", "pico", "femto"), ("", *"munpf"), strict=True
        )
        for plural in ("", "s")
    },
    **{"millis": "ms", "micros": "us", "nanos": "ns"},
    **{"minute": "min", "minutes": "min", "hour": "h", "hours": "h"},
}


class Times(NamedTuple):
    """Numbers of up to 35 digits: a whole part and a fraction of the same sign."""

    whole: NDArray[np.int64]
    fraction: Array

    def take(self, index: Any) -> Times:
        return Times(self.whole[index], self.fraction[index])

    def since(self, whole: int) -> Array:
        """Give the numbers less a whole one that is near them."""
        return np.asarray((self.whole - np.int64(whole)) + self.fraction)

    def exact(self, i: int) -> Fraction:
        return int(self.whole[i]) + Fraction(float(self.fraction[i]))


@dataclass
class Table:
    """Named columns; a name is empty where the file gives none."""

    name: str
    names: list[str]
    blocks: Callable[[], Iterator[Block]]
    # For text: the decimal mark, and what it calls a row.
    decimal: str | None = None
    metadata: dict[bytes, bytes] = field(default_factory=dict)

    def find(self, wanted: str, option: str) -> int:
        """Give the column with this name, or this number counting from 1."""
        names = [name.casefold() for name in self.names]
        if wanted.casefold() in names:
            return names.index(wanted.casefold())
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise ValueError(
            f"{self.name} has no column {wanted!r} for {option}; it has {self.listing()}"
        )

    def matching(self, pattern: str) -> list[int]:
        """Give the columns whose name, without its unit, is `pattern` in lower case."""
        return [
            i for i, name in enumerate(self.names) if re.fullmatch(pattern, split_unit(name)[0])
        ]

    def listing(self) -> str:
        shown = [repr(name) if name else str(i + 1) for i, name in enumerate(self.names[:12])]
        return ", ".join(shown) + (", ..." if len(self.names) > 12 else "")


@dataclass
class Block:
    """Some rows of a table. Text comes as trimmed strings, and a missing value as null."""

    table: Table
    columns: list[pa.Array]
    rows: NDArray[np.int64]  # their numbers in the file

    def where(self, row: SupportsIndex) -> str:
        return f"{self.table.name}, {'line' if self.table.decimal else 'row'} {self.rows[int(row)]}"

    def refuse(self, row: SupportsIndex, column: int, problem: str) -> NoReturn:
        value = self.columns[column][int(row)].as_py()
        name = self.table.names[column]
        shown = "an empty cell or NaN" if value is None else repr(value)[:60]
        raise ValueError(f"{self.where(row)}: {shown} in column {name or column + 1!r} {problem}")

    def present(self, column: int) -> NDArray[np.bool_]:
        return np.asarray(pc.invert(pc.is_null(self.columns[column], nan_is_null=True)))

    def only(self, keep: NDArray[np.bool_]) -> Block:
        if keep.all():
            return self
        return Block(self.table, [c.filter(keep) for c in self.columns], self.rows[keep])

    def require(self, column: int) -> None:
        for row in np.flatnonzero(~self.present(column)):
            self.refuse(row, column, "is no value; fill it in, or remove the row")

    def floats(self, column: int) -> Array:
        """Give a column of finite numbers."""
        self.require(column)
        cells = self.columns[column]
        if pa.types.is_string(cells.type):
            cells = self._plain(column)
        elif not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            self.refuse(0, column, "is not a real number")
        values = np.asarray(pc.cast(cells, pa.float64(), safe=False))
        for row in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE)):
            self.refuse(row, column, "is infinite or too large")
        return values

    def times(self, column: int) -> Times:
        """Give a column of numbers with all their digits."""
        values = self.floats(column)
        for row in np.flatnonzero(np.abs(values) >= 2.0**62):
            self.refuse(row, column, "is too large for a time")
        cells = self.columns[column]
        if pa.types.is_integer(cells.type):
            return Times(np.asarray(cells).astype(np.int64), np.zeros(len(values)))
        whole = np.trunc(values)
        times = Times(whole.astype(np.int64), values - whole)
        if pa.types.is_string(cells.type):
            large = np.abs(values) >= 1
            _fill_digits(times, self._plain(column).filter(large), np.flatnonzero(large))
        return times

    def labels(self, column: int) -> tuple[list[str], NDArray[np.int64]]:
        """Give a column's distinct values as text, and which each row has."""
        self.require(column)
        coded = pc.dictionary_encode(self.columns[column])
        return [str(value) for value in coded.dictionary.to_pylist()], np.asarray(
            coded.indices, np.int64
        )

    def is_words(self, column: int) -> bool:
        """Tell a column of remarks from one of numbers, dates or clock times."""
        labels = self.only(self.present(column)).labels(column)[0]
        return bool(labels) and not any(re.match(r"\W*\d|[+-]?inf", label) for label in labels)

    def _plain(self, column: int) -> pa.Array:
        """Give numbers written with a decimal point and nothing else, or refuse the first other."""
        cells = self.columns[column]
        mark = self.table.decimal or "."
        if mark == "." and pc.all(pc.match_substring_regex(cells, f"^{NUMBER}$")).as_py():
            return pc.ascii_ltrim(cells, "+")
        cells = pc.replace_substring(cells, "−", "-")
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
            self.refuse(row, column, f"is not a number with the decimal mark {mark!r}")
        return pc.ascii_ltrim(pc.replace_substring(cells, ",", "."), "+")


def _fill_digits(times: Times, cells: pa.Array, rows: NDArray[np.int64]) -> None:
    """Read the whole part and the fraction apart, since a float holds too few digits for both."""
    pieces = pc.extract_regex(cells, r"^(?P<sign>-?)(?P<whole>\d+)\.?(?P<digits>\d*)$")
    plain = np.asarray(pc.is_valid(pieces))
    sign, whole, digits = pieces.filter(plain).flatten()
    fraction = np.asarray(pc.cast(pc.binary_join_element_wise("0.", digits, "0", ""), pa.float64()))
    factor = np.where(np.asarray(pc.equal(sign, "-")), -1, 1)
    times.whole[rows[plain]] = factor * np.asarray(pc.cast(whole, pa.int64()))
    times.fraction[rows[plain]] = factor * fraction
    for row, text in zip(rows[~plain], cells.filter(~plain).to_pylist(), strict=True):
        value = Decimal(text)
        times.whole[row] = int(value)
        times.fraction[row] = float(value - int(value))


def split_unit(name: str) -> tuple[str, str | None]:
    """Give a column's name in lower-case words, and the unit that it ends with, if any.

    A unit in brackets that is not one of UNITS comes back as it is written.
    """
    text = re.sub("[µμΜ]", "u", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)).casefold()
    bracket = re.search(r"[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}]\s*$", text)
    words = re.findall(r"[^\W_]+", text[: bracket.start()] if bracket else text)
    if bracket:
        return " ".join(words), _SPELLINGS.get(bracket[1], bracket[1])
    if words and words[-1] in _SPELLINGS and (len(words) > 1 or words[0] not in ("h", "min")):
        stem = words[:-2] if words[-2:-1] == ["in"] else words[:-1]
        return " ".join(stem) or "time", _SPELLINGS[words[-1]]
    for i, word in enumerate(words[1:], 1):
        if _SPELLINGS.get(word) in ("ms", "us", "ns", "ps", "fs"):
            return " ".join(words[:i] + words[i + 1 :]), _SPELLINGS[word]
    return " ".join(words), None


def seconds_per_unit(table: Table, column: int, stated: str | None) -> Fraction:
    """Give the unit of a column of times, from the option or else its name."""
    named = split_unit(table.names[column])[1]
    if stated is not None:
        if stated not in UNITS:
            raise ValueError(f"unit must be one of {', '.join(UNITS)}, not {stated!r}")
        if named in UNITS and named != stated:
            raise ValueError(
                f"{table.name}: column {table.names[column]!r} is in {named}, but the unit given "
                f"is {stated}; leave it out"
            )
        return UNITS[stated]
    if named is not None and named not in UNITS:
        raise ValueError(
            f"{table.name}: the unit {named!r} of column {table.names[column]!r} is unknown; "
            "give --unit, or --clock for ticks"
        )
    return UNITS[named or "s"]


def decimals(fractions: Array, least: int = 0) -> int | None:
    """Give the fewest decimals, from `least` on, that spell these numbers; None past 12 digits."""
    for count in range(least, 28):
        scaled = np.abs(fractions) * 10.0**count
        if scaled.max(initial=0) > 1e12:
            break
        if (np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled).all():
            return count
    return None
