"""Groups of options that several commands share, and what they describe."""

from __future__ import annotations

import argparse
import math
import re
from contextlib import suppress
from dataclasses import fields
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

from .._codec.options import OPTIONS
from .._errors import UsageError
from .._io.columns.options import TableOptions


def signs(text: str) -> tuple[int, ...]:
    """Read one sign, or several."""
    return tuple(int(item) for item in text.split(","))


def exact(text: str) -> Fraction:
    """Read a decimal with all its digits."""
    try:
        value = Decimal(text)
    except InvalidOperation:
        raise ValueError(text) from None
    if not value.is_finite() or abs(value.adjusted()) > 60:
        raise ValueError(text)
    return Fraction(value)


def positive(text: str) -> float:
    """Read a finite number above zero."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")
    return float(text)


def band(text: str) -> float | str:
    """Read a highest frequency, or the word that asks for it to be found."""
    return text if text == "auto" else positive(text)


def count(text: str) -> int:
    """Read a whole number above zero."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text}")
    return int(text)


def allow_negative_values(parser: argparse.ArgumentParser) -> None:
    """Let `--initial -1,0` and `--start -1e-3` through, which argparse would take for options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def add_table(parser: argparse.ArgumentParser, *, spikes: bool) -> None:
    """Add the options for reading a table of spikes or of samples."""
    add = parser.add_argument_group("tables, captures and simulations").add_argument
    readers: dict[str, Any] = {"HZ": exact, "BITS": count, "N": count, "V": float, "SIGNS": signs}
    chosen = [field for field in fields(TableOptions) if spikes or field.metadata["signals"]]
    for field in chosen:
        flag, facts = "--" + field.name.replace("_", "-"), field.metadata
        if field.default is False:
            add(flag, action="store_true", help=facts["help"])
        else:
            metavar, choices = facts["metavar"] or None, facts["choices"] or None
            reader = readers.get(facts["metavar"], str)
            add(flag, type=reader, choices=choices, metavar=metavar, help=facts["help"])
    # A command may have a flag of the same name for another purpose.
    parser.set_defaults(table_flags=[field.name for field in chosen])


def add_decoding(parser: argparse.ArgumentParser) -> None:
    """Add the decoder's options, and the range."""
    add = parser.add_argument_group("decoding").add_argument
    add("--fmax", type=band, metavar="HZ", help="highest frequency (default the file's, or auto)")
    add(
        "--start",
        type=exact,
        metavar="S",
        help="first time (default the recording's, or the first spike)",
    )
    add("--stop", type=exact, metavar="S", help="time to stop before")
    for name, option in OPTIONS.items():
        flag = _flag(name)
        if option.default is True:
            add(flag, action="store_true", help=option.help)
        elif option.default is False:
            add(flag, action=argparse.BooleanOptionalAction, help=option.help)
        elif option.help:
            add(flag, type=_number_or_word, metavar=option.metavar, help=option.help)


def _flag(name: str) -> str:
    return OPTIONS[name].flag or "--" + name.replace("_", "-")


def _number_or_word(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def add_threads(parser: argparse.ArgumentParser) -> None:
    """Add the option for threads."""
    parser.add_argument("--threads", type=count, metavar="N", help="default all cores")


def table_options(arguments: argparse.Namespace) -> TableOptions:
    """Give the options for a table."""
    try:
        return TableOptions(**{name: getattr(arguments, name) for name in arguments.table_flags})
    except ValueError as error:
        raise UsageError(str(error)) from None


def decoding_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Give the options for `Decoding`, but for the range."""
    given = {"fmax": arguments.fmax}
    for name, option in OPTIONS.items():
        value = getattr(arguments, _flag(name)[2:].replace("-", "_"), None)
        if value is None:
            continue
        try:
            given[name] = option.check(name, not value if option.default is True else value)
        except (TypeError, ValueError) as error:
            raise UsageError(str(error)) from None
    return given
