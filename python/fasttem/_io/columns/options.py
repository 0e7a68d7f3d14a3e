"""The options for reading a table, declared once for `load`, `decode_file` and the flags."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ... import _checks as check
from ..._checks import ExactLike
from ..._errors import UsageError
from .units import UNITS

_COLUMN = "by name, or by number from 1"


def _option(
    text: str, metavar: str = "", *, choices: Sequence[str] = (), signals: bool = False
) -> Any:
    """Declare an option. `metavar` selects how its flag is parsed; all apply to spikes."""
    facts = {"help": text, "metavar": metavar, "choices": tuple(choices), "signals": signals}
    return field(default=None if metavar or choices else False, metadata=facts)


@dataclass(frozen=True)
class TableOptions:
    """How to read a table, where it does not say."""

    unit: str | None = _option(
        "of the times, if the file names none", choices=[*UNITS], signals=True
    )
    clock: ExactLike | None = _option("times count ticks at this rate", "HZ")  # noqa: RUF009
    wrap: int | None = _option("the counter has this many bits, and starts again at 0", "BITS")
    intervals: bool = _option("values are intervals between spikes, from time 0")
    layout: str | None = _option(
        "time and channel; a column a channel; one column; time and columns of 0 and 1; an "
        "encoder's lines A and B",
        choices=("long", "wide", "merged", "levels", "quadrature"),
    )
    time_column: str | None = _option(_COLUMN, "NAME", signals=True)
    channel_column: str | None = _option(_COLUMN, "NAME")
    sign_column: str | None = _option(f"of signs, or a line of direction; {_COLUMN}", "NAME")
    columns: str | Sequence[str] | None = _option(
        "the lines or columns to read, in order, with commas between", "NAMES", signals=True
    )
    threshold: float | None = _option("analogue lines have an edge where they cross this", "V")
    hysteresis: float | None = _option(
        "width of the band around the threshold (default up to a quarter of the swing)", "V"
    )
    edge: str | None = _option(
        "of a line, the spike (default rising)", choices=("rising", "falling")
    )
    first_sign: tuple[int, ...] | None = _option("of an ASDM's first edges: 1 or -1", "SIGNS")
    variable: str | None = _option("which array of an NPZ or MAT file", "NAME", signals=True)
    run: int | None = _option("which of a simulation's runs, from 1", "N", signals=True)
    decimal: str | None = _option(
        "'.' or ',', where that is ambiguous", "MARK", choices=(".", ","), signals=True
    )
    encoding: str | None = _option("of text, such as cp1251 (default UTF-8)", "NAME", signals=True)

    def __post_init__(self) -> None:
        for option in fields(self):
            value, choices = getattr(self, option.name), option.metadata["choices"]
            if value is None:
                continue
            if choices and value not in choices:
                listed = ", ".join(map(repr, choices))
                raise UsageError(f"`{option.name}` must be one of {listed}, not {value!r}")
            if option.metadata["metavar"] == "NAME":
                object.__setattr__(self, option.name, _name(option.name, value))
        if self.columns is not None and not isinstance(self.columns, str):
            given = [self.columns] if isinstance(self.columns, numbers.Number) else self.columns
            object.__setattr__(self, "columns", tuple(_name("columns", item) for item in given))
        if self.columns is not None and not self.columns:
            raise UsageError("`columns` is empty; name at least one, or leave it out")
        if self.clock is not None:
            check.positive("`clock`", self.clock)
            if self.unit is not None:
                raise UsageError("times are either ticks of a clock or in a unit; give only one")
        if self.wrap is not None:
            object.__setattr__(self, "wrap", check.integer("`wrap`", self.wrap, 2, 64))
            if self.intervals:
                raise UsageError("intervals do not wrap; give only one of `wrap=` and `intervals`")
        if self.run is not None:
            object.__setattr__(self, "run", check.integer("`run`", self.run, 1, 2**31))
        if self.threshold is not None:
            check.number("`threshold`", self.threshold)
        if self.hysteresis is not None:
            check.non_negative("`hysteresis`", self.hysteresis)
            if self.threshold is None:
                raise UsageError("`hysteresis` is a band around a level; give `threshold=` too")


def split_options(keywords: Mapping[str, Any]) -> tuple[TableOptions, dict[str, Any]]:
    """Give the table's options among `keywords`, and the others."""
    ours = {option.name for option in fields(TableOptions)}
    table = TableOptions(**{name: value for name, value in keywords.items() if name in ours})
    return table, {name: value for name, value in keywords.items() if name not in ours}


def split_names(text: str) -> list[str]:
    """Split at the commas outside brackets, so that `v(a,b)` stays whole."""
    return [name.strip() for name in re.split(r",(?![^()\[\]]*[)\]])", text)]


def _name(option: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise TypeError(f"`{option}` must be a name, or a number from 1, not {value!r}")
    return str(value)
