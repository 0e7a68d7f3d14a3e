"""The options that describe a machine, made from what each kind declares."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from .._codec.encode import checked_flaws
from .._errors import UsageError
from .._machines import KINDS, Field, Fitted, Machine, PulseRate, Setting
from .._machines.stored import (
    parsed,
    stated_calibration,
    stated_fields,
    stated_labels,
    stated_machine,
)
from . import options

_DEFAULT_KIND = next(iter(KINDS.values()))
_DEFAULTS = {
    _DEFAULT_KIND: " (the default for encode, and with --delta and --bias)",
    PulseRate: " (the default for a table, and with --per-unit)",
}
_MAX_FILE_BYTES = 2**24


def numbers(text: str) -> list[float]:
    """Read one number, or several with commas between."""
    return [float(item) for item in text.split(",")]


def matrix(text: str) -> list[list[float]]:
    """Read rows of numbers with semicolons between."""
    return [numbers(row) for row in text.split(";")]


def rows(text: str) -> list[float] | list[list[float]]:
    """Read one row of numbers, or several with semicolons between."""
    return matrix(text) if ";" in text else numbers(text)


def add_machine(parser: argparse.ArgumentParser, purpose: str) -> None:
    """Add the options that describe a machine."""
    group = parser.add_argument_group(
        "machine", f"{purpose} Each takes one number, or one a channel with commas between."
    )
    add = group.add_argument
    add("--machine", metavar="FILE", help="JSON, as calibrate writes; other options override it")
    kinds = group.add_mutually_exclusive_group()
    for kind in KINDS.values():
        words = kind._HELP + _DEFAULTS.get(kind, "")
        kinds.add_argument(
            f"--{kind._FLAG}", dest="kind", action="store_const", const=kind, help=words
        )
    add("--channels", type=options.count, help="machines in the bank")
    for name, fields in _all_fields().items():
        add(_flag(name), type=numbers, help=_help(fields))
    for name, setting in _all_settings().items():
        if setting.form is bool:
            add(_flag(name), action="store_const", const=True, help=setting.help)
        else:
            reader = rows if setting.form is list else setting.form
            add(_flag(name), type=reader, choices=setting.choices or None, help=setting.help)
    add("--mixing", type=matrix, metavar="ROWS", help="one row a channel, such as '1,0;0,1;1,1'")


def add_flaws(parser: argparse.ArgumentParser) -> None:
    """Add the options that make an encoder's spikes imperfect."""
    add = parser.add_argument_group("imperfections").add_argument
    add("--jitter", type=float, default=0, metavar="S", help="standard deviation of each time")
    add("--noise", type=float, default=0, metavar="SHARE", help="that of each interval's charge")
    add("--clock", type=options.exact, dest="tick_rate", metavar="HZ", help="round times to ticks")
    add("--seed", type=int, metavar="N", help="makes jitter and noise repeatable")


def flaws(arguments: argparse.Namespace) -> dict[str, Any]:
    """Give those options as the keywords of `StreamEncoder`."""
    given = {name: getattr(arguments, name) for name in ("jitter", "noise", "seed")}
    given["clock"] = arguments.tick_rate
    try:
        checked_flaws(**given)
    except ValueError as error:
        raise UsageError(str(error)) from None
    return given


@dataclass(frozen=True)
class TableMachine:
    """What the options say of the machine behind a table."""

    kind: type[Machine]
    given: dict[str, Any]
    labels: tuple[str, ...]  # to which a machine's file ties its channels
    lacks_initial: bool
    fitted: Fitted | None

    def __call__(self, found: int | None) -> Machine:
        """Give the machine for the table's number of channels."""
        stated = dict(self.given)
        missing = [f"`{name}=`" for name in _missing(self.kind, stated)]
        missing += [
            "`initial=`, the integrators' first values for --use-shifts"
        ] * self.lacks_initial
        if missing:
            raise UsageError(f"a table does not describe its machine; give {' and '.join(missing)}")
        if not _has_lists(stated) and "channels" in self.kind._SHAPE:
            stated.setdefault("channels", found or 1)
        return _built(lambda: stated_machine(self.kind, stated, self.fitted))


def table_machine(arguments: argparse.Namespace) -> TableMachine | None:
    """Give the machine behind a table, if the options describe one."""
    kind, given, labels, fitted = _stated(arguments, PulseRate)
    if not given and arguments.kind is None and arguments.machine is None:
        return None
    if getattr(arguments, "no_delta", False) and "use_delta=False" not in kind._REFUSED:
        given.setdefault("delta", 1.0)
    described = "initial" in given or arguments.machine is not None
    shifts = bool(getattr(arguments, "use_shifts", False))
    lacks_initial = shifts and not described and "initial" in kind._keywords()
    tied = given.get("channels") == len(labels)
    return TableMachine(kind, given, labels if tied else (), lacks_initial, fitted)


def encoding_machine(
    arguments: argparse.Namespace, rate: float, fmax: float, peak: float
) -> Machine:
    """Give the machine that the options describe, or else one sized for a recording."""
    kind, given, *_ = _stated(arguments, _DEFAULT_KIND)
    if not _has_lists(given) and arguments.machine is None:
        given.setdefault("channels", kind._RECORDING_CHANNELS)
    if any(field.designed and field.name in given for field in kind._FIELDS):
        if _missing(kind, given):
            flags = [f"--{name}" for name in _missing(kind, {})]
            both = "both " * (len(flags) == 2)
            raise UsageError(f"a machine of your own needs {both}{' and '.join(flags)}")
        return _built(lambda: stated_machine(kind, given))
    shape = _built(lambda: stated_machine(kind, dict.fromkeys(_missing(kind, {}), 1.0) | given))
    # No design depends on these.
    later = {name: given.pop(name) for name in ("delay", *_all_settings()) if name in given}
    given["channels"] = shape.channels
    sized = _built(lambda: kind._for_recording(rate, fmax, peak, **given))
    return sized._replace(**later)


def machine_flags(tem: Machine, known_shifts: bool) -> list[str]:
    """Give the options that describe `tem` to a decoder."""
    flags = [f"--{tem._FLAG}"] * (tem._KIND != _DEFAULT_KIND._KIND)
    flags += [f"--channels {tem.channels}"] * ("channels" in tem._SHAPE)
    for name, values in tem._stated_arguments().items():
        if not isinstance(values, list):
            flags.append(_flag(name) if values is True else f"{_flag(name)} {values}")
        elif isinstance(values[0], list):
            text = ";".join(",".join(map(repr, row)) for row in values)
            flags.append(f"{_flag(name)} '{text}'")
        elif name == "initial" and not tem._READS_INITIAL:
            flags += ["--use-shifts --initial " + ",".join(map(repr, values))] * known_shifts
        else:
            shown = values[:1] if len(set(values)) == 1 else values
            flags.append(f"{_flag(name)} " + ",".join(map(repr, shown)))
    return flags


class _Stated(NamedTuple):
    kind: type[Machine]
    given: dict[str, Any]
    labels: tuple[str, ...]
    fitted: Fitted | None


def _stated(arguments: argparse.Namespace, plain: type[Machine]) -> _Stated:
    """Give what the file and the flags state. `plain` is the kind if they state no parameter."""
    names = (*_all_fields(), *_all_settings(), "channels", "mixing")
    flags = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    kind = PulseRate if "per_unit" in flags else _DEFAULT_KIND if {*flags} - {"channels"} else plain
    fitted = None
    given: dict[str, Any] = {}
    labels: tuple[str, ...] = ()
    if arguments.machine is not None:
        with Path(arguments.machine).open("rb") as file:
            text = file.read(_MAX_FILE_BYTES)
        try:
            entries = parsed(text)
            kind, given = stated_fields(
                entries | ({"kind": arguments.kind._KIND} if arguments.kind else {})
            )
            labels, fitted = stated_labels(entries), stated_calibration(entries)
            # A fault of the file's own is bad data, and is named as the file's.
            stated_machine(kind, dict.fromkeys(_missing(kind, given), 1e30) | given, fitted)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{arguments.machine}: {error}") from None
    kind = arguments.kind or kind
    for name, value in flags.items():
        fields = _all_fields().get(name)
        if name not in kind._keywords():
            users = [other for other in KINDS.values() if name in other._keywords()]
            if set(value) == {fields[0].default} if fields else (name, value) == ("channels", 1):
                continue
            raise UsageError(
                f"{_flag(name)} has no meaning for this machine ({kind._HELP}); it goes with "
                + " or ".join(f"--{other._FLAG}" for other in users)
            )
        stated = value[0] if fields and len(value) == 1 else value
        fitted = fitted if given.get(name) == stated else None
        given[name] = stated
    return _Stated(kind, given, labels, fitted)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _all_settings() -> dict[str, Setting]:
    return {setting.name: setting for kind in KINDS.values() for setting in kind._SETTINGS}


def _all_fields() -> dict[str, list[Field]]:
    fields: dict[str, list[Field]] = {}
    for kind in KINDS.values():
        for field in kind._FIELDS:
            fields.setdefault(field.name, []).append(field)
    return fields


def _help(fields: list[Field]) -> str:
    first = fields[0]
    unit = {"": "", "s": ", in seconds"}.get(first.unit, f", in {first.unit}")
    default = f" (default {first.default:g})" if first.default is not None else ""
    return ", or ".join(dict.fromkeys(field.help for field in fields)) + unit + default


def _missing(kind: type[Machine], given: dict[str, Any]) -> list[str]:
    return [field.name for field in kind._FIELDS if field.required and field.name not in given]


def _has_lists(given: dict[str, Any]) -> bool:
    """Tell whether some parameter has an entry for each channel. One curve serves them all."""
    return any(
        isinstance(value, list) and (name != "curve" or any(isinstance(x, list) for x in value))
        for name, value in given.items()
    )


def _built(make: Callable[[], Machine]) -> Machine:
    """Make a machine, and count what it refuses as bad usage."""
    try:
        return make()
    except (TypeError, ValueError) as error:
        raise UsageError(str(error)) from None
