"""The decoder's options, each declared once.

The keywords and docstrings of `decode` and `StreamDecoder`, the checks, the flags, the pickles and
the core's options all follow from `DecoderOptions`.

To add an option:

1. Add a field to `Options` in `fasttem/options.hpp`, or to `Reading` if it changes how spikes are
   read.
2. Name it in `register_options` of `cpp/bindings/decoder.cpp`.
3. Add an entry to `DecoderOptions` in `_codec/options.py`: its type, default, check and help.

That entry gives the keyword and docstring of `decode` and `StreamDecoder`, the keyword of
`decode_file`, the flag, and its place in pickles. A machine that has no use for the option lists it
in `_REFUSED`.

A new reason in the report is a member of `Reason`, its name in `cpp/src/diagnose/report.cpp`, and
its words in `_report.py`. That name is its spans' `kind`, and needs a row in docs/api.md. No code
reads a reason's words.
"""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypedDict,
    TypeVar,
    cast,
    get_args,
    get_type_hints,
)

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Exact
from .._machines import Machine

_F = TypeVar("_F", bound=Callable[..., Any])

DEFAULT_TOL = 1e-8


class Option(NamedTuple):
    """One keyword. The core's option of the same name, if there is one, gets its value."""

    default: object
    # Takes the name and the value. Gives the value in its plain type, or raises.
    check: Callable[[str, Any], object]
    doc: str
    # The flag's help, or nothing if there is no flag; and its name, if that is not the keyword's.
    help: str = ""
    flag: str = ""
    metavar: str | None = None
    spikes_only: bool = False


def _tol(name: str, value: object) -> float:
    aim = check.number(name, value)
    if not 0.999e-10 <= aim <= 1.001e-3:
        raise ValueError(f"{name} must be from 1e-10 to 1e-3, not {aim:g}")
    return aim


def _method(name: str, value: object) -> object:
    if not isinstance(value, str) or value not in _core.Solver.__members__:
        raise ValueError(f"{name} must be 'auto', 'banded' or 'dense', not {value!r}")
    return value


def _deviation(kind: str) -> Callable[[str, object], object]:
    def checked(name: str, value: object) -> object:
        if isinstance(value, str) and value != "auto":
            raise ValueError(f"{name} must be {kind}, 'auto' or None, not {value!r}")
        return value if value is None or isinstance(value, str) else check.non_negative(name, value)

    return checked


def _threads(name: str, value: int | None) -> int | None:
    return None if value is None else check.thread_count(value)


class DecoderOptions(TypedDict, total=False):
    """What `decode`, `StreamDecoder` and `decode_file` take as keywords."""

    tol: Annotated[
        float,
        Option(
            DEFAULT_TOL,
            _tol,
            "The relative RMS error aimed for, from 1e-3 to 1e-10.",
            f"relative error aimed for (default {DEFAULT_TOL:g})",
        ),
    ]
    method: Annotated[
        Literal["auto", "banded", "dense"],
        Option(
            "auto",
            _method,
            '"banded" takes linear time. "dense" is accurate to rounding on short records, and '
            '"auto" takes it there. A stream is always banded.',
        ),
    ]
    jitter: Annotated[
        float | Literal["auto"] | None,
        Option(
            None,
            _deviation("a time in seconds"),
            "The standard deviation of each spike's own error, in seconds. By default that of the "
            'spikes\' clock, or none. "auto" estimates it and `noise` from the spikes.',
            "each spike's timing error in seconds, or auto to estimate it and the noise",
            metavar="S",
        ),
    ]
    noise: Annotated[
        float | Literal["auto"] | None,
        Option(
            None,
            _deviation("a share of an interval's charge"),
            "The standard deviation of each interval's own error, as a share of its charge: "
            "threshold, reset and input noise, or rounded intervals.",
            "each interval's own error, as a share of its charge",
            metavar="SHARE",
            spikes_only=True,
        ),
    ]
    use_shifts: Annotated[
        bool,
        Option(
            False,
            check.flag,
            "Read `tem.initial`. Known shifts remove the blind spot and speed up large banks.",
            "rely on the integrators' first values",
            spikes_only=True,
        ),
    ]
    repair: Annotated[
        bool,
        Option(
            False,
            check.flag,
            "Find lost, extra and displaced spikes, and decode around them.",
            "find lost, extra and displaced spikes",
            spikes_only=True,
        ),
    ]
    use_delta: Annotated[
        bool,
        Option(
            True,
            check.flag,
            "For an ASDM, False decodes from pairs of intervals, which needs neither δ nor κ.",
            "decode an ASDM without its threshold",
            flag="--no-delta",
            spikes_only=True,
        ),
    ]
    threads: Annotated[
        int | None,
        Option(
            None,
            _threads,
            "By default all cores. The result does not depend on it.",
            "default all cores",
            metavar="N",
        ),
    ]


_HINTS = get_type_hints(DecoderOptions, include_extras=True)
OPTIONS: dict[str, Option] = {name: hint.__metadata__[0] for name, hint in _HINTS.items()}
_DEFAULTS = {name: option.default for name, option in OPTIONS.items()}


def takes_options(function: _F) -> _F:
    """Spell out a function's `**options` for `inspect.signature`, and in its docstring."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    types = {name: hint.__origin__ for name, hint in _HINTS.items()}
    keywords = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=types[name]
        )
        for name, default in _DEFAULTS.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=own + keywords)
    del function.__annotations__["options"]
    function.__annotations__.update(types)
    function.__doc__ = with_options(function.__doc__)
    return function


def _in_words(kind: object) -> str:
    """Give a type as a docstring names it, such as float or 'auto' or None."""
    if parts := get_args(kind):
        return " or ".join(map(_in_words, parts))
    return kind.__name__.replace("NoneType", "None") if isinstance(kind, type) else repr(kind)


def with_options(docstring: str | None) -> str | None:
    """Give a docstring with each option described in place of its line `**options`."""
    lines = []
    for name, option in OPTIONS.items():
        kind = _in_words(_HINTS[name].__origin__)
        lines.append(f"{name} : {kind}, default {option.default!r}")
        lines += textwrap.wrap(option.doc, 96, initial_indent="    ", subsequent_indent="    ")
    return docstring and inspect.cleandoc(docstring).replace("**options", "\n".join(lines))


class FoundFmax(float):
    """An `fmax` that was found from the spikes, and whether it is all that they can carry."""

    filled: bool

    def __new__(cls, hertz: float, filled: bool = False) -> FoundFmax:
        found = super().__new__(cls, hertz)
        found.filled = filled
        return found


class Options(NamedTuple):
    """`fmax` and every option, checked."""

    fmax: float
    values: DecoderOptions
    fills_band: bool = False
    # Whether the machine's spikes are taken to be noisy, unless their noise is stated.
    estimates: bool = False

    @property
    def nyquist(self) -> float:
        return 0.5 / self.fmax

    @property
    def threads(self) -> int:
        return check.thread_count(self.values["threads"])

    def native(self, merged: bool = False, clock: Exact | None = None) -> _core.Options:
        """Give the core's options, for spikes with or without labels and a clock."""
        native = _core.Options()
        native.fmax, native.merged, native.fills_band = self.fmax, merged, self.fills_band
        unstated = self.values["jitter"] is None and self.values["noise"] is None
        native.estimate_noise = self.estimates and unstated
        for name, value in self.values.items():
            if name == "method":
                native.method = _core.Solver.__members__[cast(str, value)]
            elif value == "auto":
                native.estimate_noise = True
            elif value is not None and hasattr(native, name):
                setattr(native, name, value)
        clocked = clock is not None and self.values["jitter"] is None
        return native.with_clock(float(clock or 0)) if clocked else native

    def reader(self, tem: Machine, native: _core.Options) -> _core.Reader:
        """Give what turns the machine's spikes into measurements."""
        if native.merged and native.use_shifts and not _evenly_spread(tem):
            raise ValueError(
                "`use_shifts=True` needs to know which channel fired, unless the shifts are even; "
                "give labelled spikes, or leave it out"
            )
        return _core.make_reader(tem._bank(), native)


def checked_options(tem: Machine | None, fmax: float, given: Mapping[str, object]) -> Options:
    """Check the options, and that each has a meaning for this machine or for `Measurements`."""
    values = dict(_DEFAULTS)
    for name, value in given.items():
        if name not in OPTIONS:
            raise TypeError(
                f"got an unexpected keyword argument {name!r}; the decoder's options are "
                f"{', '.join(OPTIONS)}"
            )
        values[name] = checked = OPTIONS[name].check(name, value)
        if checked == _DEFAULTS[name]:
            continue
        if tem is not None:
            tem._require(name if checked is True else f"{name}={checked}")
        elif OPTIONS[name].spikes_only and checked not in ("auto", None):
            raise ValueError(
                f"`{name}=` is about a machine's spikes, and has no meaning for Measurements; "
                "leave it out, and state their errors with `sigma=`"
            )
    options = Options(
        check.positive("fmax", fmax),
        cast(DecoderOptions, values),
        isinstance(fmax, FoundFmax) and fmax.filled,
        tem is not None and tem._ESTIMATES_NOISE,
    )
    jitter, noise = options.values["jitter"], options.values["noise"]
    if isinstance(jitter, float) and jitter > options.nyquist:
        raise ValueError(
            f"jitter={jitter:g} s is more than a Nyquist interval, {options.nyquist:g} s, which "
            "leaves nothing to decode; give it in seconds, or lower fmax"
        )
    if isinstance(noise, float) and noise > 1:
        raise ValueError(
            f"noise={noise:g} is more than an interval's whole charge, which leaves nothing to "
            "decode; give it as a share, such as 0.001"
        )
    return options


def _evenly_spread(tem: Machine) -> bool:
    shifts = np.diff(np.sort(tem.initial))
    turn = 2 * tem.delta[0]
    return bool(np.abs(shifts - turn / tem.channels).max() < 1e-14 * turn)
