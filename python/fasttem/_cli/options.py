"""Groups of options that several commands share, and what they describe."""

from __future__ import annotations

import argparse
import math
import re
from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

from .._errors import UsageError
from .._formats.registry import TableOptions
from .._machines import ASDM, TEM, Machine
from .._options import DEFAULT_TOL

_MACHINE = ("kappa", "delta", "bias", "channels", "initial", "tau", "refractory", "mixing", "asdm")


def numbers(text: str) -> list[float]:
    """Read one number, or several with commas between."""
    return [float(item) for item in text.split(",")]


def matrix(text: str) -> list[list[float]]:
    """Read rows of numbers with semicolons between."""
    return [numbers(row) for row in text.split(";")]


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


def count(text: str) -> int:
    """Read a whole number above zero."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive whole number, not {text}")
    return int(text)


def jitter(text: str) -> float | str:
    """Read a time, or "auto"."""
    return text if text == "auto" else float(text)


def allow_negative_values(parser: argparse.ArgumentParser) -> None:
    """Let `--initial -1,0` and `--start -1e-3` through, which argparse would take for options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def add_machine(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add the options that describe a machine."""
    group = parser.add_argument_group(
        "machine", f"{purpose} Each takes one number, or one a channel with commas between."
    )
    add = group.add_argument
    add("--channels", type=count, help="machines in the bank")
    add("--kappa", type=numbers, help="integrator constant (default 1)")
    add("--delta", type=numbers, help="threshold")
    add("--bias", type=numbers, help="bias, or an ASDM's feedback")
    add("--initial", type=numbers, help="integrators' first values (default evenly spread)")
    add("--tau", type=numbers, help="leak's time constant, in seconds")
    add("--refractory", type=numbers, help="rest after a spike, in seconds")
    add("--mixing", type=matrix, metavar="ROWS", help="one row a channel, such as '1,0;0,1;1,1'")
    add("--asdm", action="store_true", default=None, help="asynchronous sigma-delta modulator")


def add_table(parser: argparse.ArgumentParser, *, spikes: bool) -> None:
    """Add the options for reading a table of spikes or of samples."""
    add = parser.add_argument_group("tables (CSV, TSV, text, NPY, NPZ, MAT, Parquet)").add_argument
    add(
        "--unit",
        choices=("s", "ms", "us", "ns", "ps", "fs", "min", "h"),
        help="of the times, if the header names none",
    )
    add("--time-column", metavar="NAME", help="by name, or by number from 1")
    add("--variable", metavar="NAME", help="which array of an NPZ or MAT file")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', where that is ambiguous")
    if spikes:
        add("--channel-column", metavar="NAME", help="by name, or by number from 1")
        add(
            "--layout",
            choices=("long", "wide", "merged", "levels"),
            help="time and channel; a column a channel; one column; time and columns of 0 and 1",
        )
        add("--edge", choices=("rising", "falling"), help="of levels, the spike (default rising)")
        add("--clock", type=exact, metavar="HZ", help="times are ticks of a counter at this rate")
        add(
            "--intervals",
            action="store_true",
            help="values are intervals between spikes, from time 0",
        )
        add("--first-sign", type=signs, metavar="SIGNS", help="of an ASDM's first edges: 1 or -1")


def add_decoding(parser: argparse.ArgumentParser) -> None:
    """Add the decoder's options, and the range."""
    add = parser.add_argument_group("decoding").add_argument
    add("--fmax", type=positive, metavar="HZ", help="highest frequency (default the file's)")
    add(
        "--start",
        type=exact,
        metavar="S",
        help="first time (default the recording's, or the first spike)",
    )
    add("--stop", type=exact, metavar="S", help="time to stop before")
    add(
        "--tol",
        type=positive,
        default=DEFAULT_TOL,
        help="relative error aimed for (default %(default)g)",
    )
    add("--jitter", type=jitter, metavar="S", help="timing noise in seconds, or auto")
    add(
        "--use-shifts",
        action=argparse.BooleanOptionalAction,
        help="rely on the integrators' first values",
    )
    add("--repair", action="store_true", help="find lost and extra spikes")
    add("--no-delta", action="store_true", help="decode an ASDM without its threshold")
    add_threads(parser)


def add_threads(parser: argparse.ArgumentParser) -> None:
    """Add the option for threads."""
    parser.add_argument("--threads", type=count, metavar="N", help="default all cores")


def table_options(arguments: argparse.Namespace) -> TableOptions:
    """Give the options for a table."""
    names = [field.name for field in fields(TableOptions)]
    return TableOptions(**{name: getattr(arguments, name) for name in names if name in arguments})


def decoding_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Give the options for `Decoding`, but for the range."""
    names = ("fmax", "tol", "jitter", "use_shifts", "repair", "threads")
    return {name: getattr(arguments, name) for name in names} | {
        "use_delta": not arguments.no_delta
    }


def machine_fields(arguments: argparse.Namespace) -> tuple[type[TEM] | type[ASDM], dict[str, Any]]:
    """Give the kind of machine, and the parameters that were stated."""
    given = {
        name: getattr(arguments, name) for name in _MACHINE if getattr(arguments, name) is not None
    }
    for name in ("kappa", "delta", "bias", "tau", "refractory"):
        if len(given.get(name, ())) == 1:
            given[name] = given[name][0]
    return ASDM if given.pop("asdm", False) else TEM, given


def build(make: Callable[..., Machine], *args: Any, **parameters: Any) -> Machine:
    """Make a machine, and count what it refuses as bad usage."""
    try:
        return make(*args, **parameters)
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None


def table_machine(arguments: argparse.Namespace) -> Callable[[int | None], Machine] | None:
    """Give the machine behind a table for its number of channels, if the options describe one."""
    kind, given = machine_fields(arguments)
    if not given and kind is TEM:
        return None

    def machine(found: int | None) -> Machine:
        stated = {"kappa": 1.0, **given}
        if getattr(arguments, "no_delta", False):
            stated.setdefault("delta", 1.0)
        for name in ("delta", "bias"):
            if name not in stated:
                raise UsageError(f"a table does not describe its machine; give --{name}")
        if getattr(arguments, "use_shifts", False) and "initial" not in stated:
            raise UsageError("--use-shifts needs the integrators' first values; give --initial")
        if not any(isinstance(value, list) for value in stated.values()):
            stated.setdefault("channels", found or 1)
        return build(kind, **stated)

    return machine
