"""Fitting a machine to its own spikes."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, islice
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _core
from .._calibration import Calibration, value_name
from .._checks import Array, Exact
from .._machines import Machine
from .._machines.machine import Fitted
from .._part import Part, first_tally
from .._signals import Signal
from .._spikes import Spikes, checked_spikes
from .band import band_of, is_auto
from .chunks import to_chunk
from .stretches import stretches

Function: TypeAlias = Callable[[Array], ArrayLike]
# A long record may begin with silence, so this many of its stretches are tried.
MAX_STRETCHES = 8


def calibrate(
    spikes: Spikes,
    fmax: float | Literal["auto"] = "auto",
    *,
    signal: Function | Sequence[Function] | None = None,
    fit: str | Iterable[str] | None = None,
    tones: int | None = None,
) -> Calibration:
    """Fit a machine's parameters to its own spikes, starting from `spikes.tem`.

    The input need not be known, but it must vary, and lie within `fmax`. A parameter moves only
    if the spikes clearly call for it. Lost and extra spikes are left out, and drift is allowed
    for. Of a long record, only the first 131,072 spikes or so are used.

    Parameters
    ----------
    spikes : Spikes
        With the nominal machine, which may be some 20 % off.
    fmax : float or "auto"
        The input's highest frequency, in Hz.
    signal : signal or function of time, optional
        The true input; with `mixing`, one for each column. Gain, offset and a common delay are
        then found too. Its times include `spikes.origin`.
    fit : names, optional
        The parameters to fit, such as `["delta", "bias"]`. By default all that the machine has,
        `mixing` and `curve` included. `kappa` is never fitted, since only its product with `delta`
        shows.
    tones : int, optional
        The input is known to be this many pure sines, of unknown frequency, size and phase. All
        else within the band is then the machine's distortion, and can be fitted.

    Returns
    -------
    Calibration
        What the spikes cannot reveal, or do not determine, stays nominal and is named there.

    Raises
    ------
    ValueError
        If the record is too short, too sparse or silent, or no such machine fits it. The message
        says what to record.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.13, 0.31, 0.47], 0.3)
    >>> times = ft.encode(x, ft.TEM(1, [0.5, 0.52], 2, tau=40), stop=200).times
    >>> fitted = ft.calibrate(ft.Spikes(times, ft.TEM(1, 0.5, 2, channels=2)), 0.5)
    >>> fitted.tem.delta.round(4), fitted.tem.tau.round(1)
    (array([0.5 , 0.52]), array([40., 40.]))
    """
    parts = checked_spikes(spikes)._parts
    hertz = band_of(spikes, {}).fmax if is_auto(fmax) else cast(float, fmax)
    found = calibrate_parts(
        parts, spikes.tem, spikes._merged, spikes.clock, hertz, signal=signal, fit=fit, tones=tones
    )
    return replace(found, spikes=Spikes._from_parts(parts, found.tem, clock=spikes.clock))


def calibrate_parts(
    parts: Iterable[Part],
    nominal: Machine,
    merged: bool,
    clock: Exact | None,
    fmax: float,
    *,
    signal: Function | Sequence[Function] | None = None,
    fit: str | Iterable[str] | None = None,
    tones: int | None = None,
) -> Calibration:
    """Calibrate on the first stretch that allows it, which the result's `spikes` are."""
    fmax = check.positive("fmax", fmax)
    nominal._require("calibrate")
    members = checked_fit(nominal, fit)
    functions = _checked_signal(signal, nominal)
    sines = 0 if tones is None else check.integer("tones", tones, 1, 16)
    if merged and nominal.channels > 1:
        raise ValueError(
            "calibration needs to know which channel fired each spike, and these have no labels; "
            "record each channel on a line of its own"
        )
    bank, names = nominal._bank(), list(members.values())
    limit = _core.calibration_limit(bank, fmax, names)
    refusals = {0: "there are no spikes; record an input that varies, for longer"}
    with _progress() as show:
        for whole in islice(stretches(parts, first_tally(nominal), *limit), MAX_STRETCHES):
            known = _sampler(functions, whole.origin, nominal.signals) if functions else None
            chunk = to_chunk(whole, whole.origin)
            found = _core.calibrate(bank, chunk, fmax, names, known, show, float(clock or 0), sines)
            if found.outcome in ("calibrated", "nominal"):
                return _result(nominal, members, whole, found, blind=not (functions or sines))
            refusals[whole.size] = _refusal(found, bool(functions), sines)
    raise ValueError(f"cannot calibrate: {refusals[max(refusals)]}")


def checked_fit(tem: Machine, fit: str | Iterable[str] | None) -> dict[str, str]:
    """Give the parameters to fit, each with its name in the core."""
    members = {field.name: field.member for field in tem._FIELDS if field.member}
    if tem.mixing is not None:
        members["mixing"] = "mixing"
    if "curve" in tem._keywords():
        members["curve"] = "curve"
    if fit is None:
        return members
    if not isinstance(fit, Iterable):
        raise TypeError(f"fit must be a list of names, not {type(fit).__name__}")
    names = [fit] if isinstance(fit, str) else list(fit)
    wrong = [name for name in names if not isinstance(name, str) or name not in members]
    if wrong or not names:
        found = f", not {wrong[0]!r}" if wrong else ""
        raise ValueError(f"`fit=` takes one or more of {', '.join(members)}{found}")
    return {name: member for name, member in members.items() if name in names}


def _checked_signal(signal: object, tem: Machine) -> list[Function]:
    given = [] if signal is None else [signal] if callable(signal) else signal
    if not isinstance(given, Sequence) or not all(map(callable, given)):
        raise TypeError(
            f"signal must be a signal or a function of time, not {type(signal).__name__}; "
            "for samples, use SampledSignal(samples, rate)"
        )
    if signal is not None and len(given) not in (1, tem.signals):
        raise ValueError(f"signal holds {len(given)} signals, but the machine takes {tem.signals}")
    return list(given)


def _sampler(functions: list[Function], origin: Exact, signals: int) -> Callable[[Array], Array]:
    """Give the input at times after `origin`, one column a signal."""

    def sample(t: Array) -> Array:
        own = (f._origin if isinstance(f, Signal) else 0 for f in functions)
        columns = [
            check.finite_array("signal", f(t + float(origin - start)))
            for f, start in zip(functions, own, strict=True)
        ]
        if any(c.shape[:1] != t.shape or c.ndim > 2 for c in columns):
            raise ValueError("signal must give one value for each of an array of times")
        values = np.column_stack(columns)
        if values.shape[1] != signals:
            raise ValueError(
                f"signal gives {values.shape[1]} signal(s), but the machine takes {signals}"
            )
        return values

    return sample


@contextmanager
def _progress() -> Iterator[Callable[[float], None] | None]:
    """Count the steps on a terminal."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    steps = count(1)

    def write(text: str) -> None:
        print(f"\r{text:44}\r", end="", file=sys.stderr, flush=True)

    try:
        yield lambda residual: write(f"calibrating: step {next(steps)}, residual {residual:.1e}")
    finally:
        write("")


def _refusal(found: _core.Calibration, known: bool, tones: int) -> str:
    causes = (
        "`signal=` is the input, on the spikes' time axis" if known else "`fmax=` is not too low"
    )
    if tones:
        causes += f", that the input is {tones} steady sine(s) as `tones=` states"
    return {
        "too short": (
            f"the record is too short: its {found.intervals} intervals leave too few to spare "
            "beside the signal and the parameters; record for longer, at least 100 cycles of "
            "fmax, or name fewer parameters with `fit=`"
        ),
        "too sparse": (
            f"too few spare spikes: there are {found.density:.2f} for each Nyquist interval, and "
            "the signal itself takes 1; record an input of lower bandwidth and lower `fmax=` to "
            "match, or make the machine fire faster"
        ),
        "silent": (
            "the input is silent or constant, or hardly stands out of the noise and of what lies "
            "above fmax; record an input that varies over much of the machine's range, best with "
            "tones up to fmax. If the input did vary, the nominal values may be far off"
        ),
        "misfit": (
            "no machine near the nominal one fits these spikes: the residual stays at "
            f"{found.residual:.2g} of an interval's charge. Check that {causes}, that the kind of "
            "machine and the unit of time are right, and that few spikes are lost; or record an "
            "input that varies well above the noise"
        ),
    }[found.outcome]


def _result(
    nominal: Machine, members: dict[str, str], part: Part, found: _core.Calibration, blind: bool
) -> Calibration:
    """Turn the core's members back into the machine's fields."""
    name_of = {member: name for name, member in members.items()}
    inverted = {field.name for field in nominal._FIELDS if field.default == math.inf}
    if terms := max((e[2] + 1 for e in found.estimates if e[0] == "curve"), default=0):
        curve = np.zeros((nominal.channels, max(terms, nominal.curve.shape[1])))
        curve[:, : nominal.curve.shape[1]] = nominal.curve
    else:
        curve = None
    matrices: dict[str, Any] = {"mixing": nominal.mixing, "curve": curve}
    columns = nominal._columns() | matrices
    shown = {name_of[member] for member, *_ in found.estimates}
    values = {
        name: np.array(matrices[name] if name in matrices else getattr(nominal, name))
        for name in members
        if name in shown
    }
    errors = {name: np.zeros_like(value) for name, value in values.items()}
    status, least = {}, {}
    for member, channel, column, value, error, state in found.estimates:
        name = name_of[member]
        place = (channel, column) if name in matrices else (channel,)
        status[name, place] = state
        was = columns[member][place]
        if name not in inverted:
            factor = values[name][place] / was if was else 1.0
            fitted, errors[name][place] = value * factor, error * factor
        elif value > 0:
            fitted, errors[name][place] = 1 / value, error / value / value
        else:
            fitted = errors[name][place] = math.inf
            if error > 0:
                least[value_name(name, place)] = 1 / (2 * error)
        if value != was:
            values[name][place] = fitted

    def named(state: str) -> tuple[str, ...]:
        places = ((name, place) for name in errors for place in np.ndindex(errors[name].shape))
        return tuple(value_name(*key) for key in places if status.get(key) == state)

    if "delta" in values:
        # An integrator starts at the same share of its threshold.
        values.setdefault("initial", nominal.initial / nominal.delta * values["delta"])
    tem = nominal._replace(**values)._with_fitted(Fitted(*found.distortion, blind))
    return Calibration(
        Spikes._from_parts([part], tem),
        errors,
        found.jitter,
        found.noise,
        named("hidden"),
        named("undetermined"),
        nominal,
        found.intervals,
        least,
        tuple(_notes(found, part.origin, blind)),
    )


def _notes(found: _core.Calibration, origin: Exact, blind: bool) -> Iterator[str]:
    if found.until < math.inf:
        yield (
            f"Only the spikes up to {float(origin) + found.until:.9g} s were used, since no "
            "machine fits them together with those that follow. A lost edge or a change in the "
            "circuit can do that."
        )
    if found.outcome == "nominal":
        yield "No other machine fits these spikes clearly better than the nominal one, so it stays."
    if found.sines:
        hertz = ", ".join(f"{f:.7g}" for f in found.sines)
        yield (
            f"The input was taken to be {'pure sines' if found.sines[1:] else 'a pure sine'} of "
            f"{hertz} Hz, so any distortion that the machine could have caused is put down to it."
        )
    if found.drift:
        yield (
            f"The thresholds drift by up to {100 * found.drift:.2g} %, and their means are given. "
            "A decode follows what drifts between the channels."
        )
    if found.outside:
        yield "The residuals hold more than noise: a flaw that is outside the machine's model."
    if found.limited:
        yield (
            f"The errors of these values may limit the decoded signal to about "
            f"{-20 * math.log10(found.distortion[0]):.0f} dB, which its report counts. More "
            "tones near fmax would determine them better."
        )
    if blind and found.outcome != "nominal":
        yield (
            "Distortion that lies wholly within the band leaves no trace in the spikes. If the "
            "input is a few clean tones, state their number with `tones=` to fit it too."
        )
    if found.rejected:
        yield f"{found.rejected} intervals were left out, around lost spikes or other faults."
