"""The decoder's options, checked once for batch, stream and command line."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from . import _checks as check
from . import _core
from ._checks import Array, Exact
from ._machines import Machine
from ._part import Part, first_tally, tally_of

Jitter: TypeAlias = float | Literal["auto"] | None
# Spikes as the core takes them: origin in two parts, times, an ASDM's first signs, resolution.
Chunk: TypeAlias = tuple[float, float, tuple[Array, ...], tuple[int, ...], float]

DEFAULT_TOL = 1e-8
METHODS = ("auto", "banded", "dense")
# Nyquist intervals from a decoder's start within which float64 still orders its blocks.
FARTHEST = 2**48


class Options(NamedTuple):
    """Checked options, in seconds and Hz."""

    fmax: float
    tol: float
    jitter: Jitter
    use_shifts: bool
    repair: bool
    use_delta: bool

    @property
    def nyquist(self) -> float:
        return 0.5 / self.fmax

    def native(self, tem: Machine, merged: bool, clock: Exact | None) -> _core.Options:
        """Give the core's options, for spikes with or without labels and a clock."""
        if merged and self.use_shifts and not _evenly_spread(tem):
            raise ValueError(
                "use_shifts=True needs to know which channel fired, unless the shifts are even; "
                "give labelled spikes, or leave it out"
            )
        stated = self.jitter
        if stated is None:
            stated = 0.0 if clock is None else 1 / (float(clock) * math.sqrt(12))
        return _core.Options(
            fmax=self.fmax,
            tol=self.tol,
            jitter=0.0 if stated == "auto" else stated,
            estimate_jitter=stated == "auto",
            repair=self.repair,
            merged=merged,
            use_shifts=self.use_shifts,
            use_delta=self.use_delta,
        )


def checked_options(
    tem: Machine,
    fmax: float,
    tol: float = DEFAULT_TOL,
    jitter: Jitter = None,
    use_shifts: bool = False,
    repair: bool = False,
    use_delta: bool = True,
) -> Options:
    """Check the options, and that each has a meaning for this machine."""
    aim = check.number("tol", tol)
    if not 0.999e-10 <= aim <= 1.001e-3:
        raise ValueError(f"tol must be from 1e-10 to 1e-3, not {aim:g}")
    if isinstance(jitter, str):
        if jitter != "auto":
            raise ValueError(f"jitter must be a time in seconds, 'auto' or None, not {jitter!r}")
    elif jitter is not None:
        jitter = check.non_negative("jitter", jitter)
    options = Options(
        check.positive("fmax", fmax),
        aim,
        jitter,
        check.flag("use_shifts", use_shifts),
        check.flag("repair", repair),
        check.flag("use_delta", use_delta),
    )
    if isinstance(jitter, float) and jitter > options.nyquist:
        raise ValueError(
            f"jitter={jitter:g} s is more than a Nyquist interval, {options.nyquist:g} s, which "
            "leaves nothing to decode; give it in seconds, or lower fmax"
        )
    if use_shifts:
        tem._require_constant_shifts("use_shifts")
    if not use_delta:
        tem._require("use_delta=False")
    if repair:
        tem._require("repair")
    return options


def checked_method(method: str) -> str:
    """Give `method` if it is one of ours."""
    if method not in METHODS:
        raise ValueError(f"method must be 'auto', 'banded' or 'dense', not {method!r}")
    return method


def to_chunk(part: Part, anchor: Exact, signs: tuple[int, ...]) -> tuple[Chunk, tuple[int, ...]]:
    """Give a part with times from `anchor`, and the signs that an ASDM's next spikes will have."""
    high, low = check.split(part.origin - anchor)
    part, tally = part.continued(tally_of(signs))
    following = part._replace(tally=tally).first_sign or ()
    return (high, low, part.times, part.first_sign or (), part.resolution), following


def first_signs(tem: Machine) -> tuple[int, ...]:
    """Give the signs of a record's first spikes, where it does not say."""
    return (1,) * len(first_tally(tem))


def refuse_far(time: float, options: Options) -> None:
    """Refuse a spike so late that float64 cannot place it."""
    if not abs(time) < FARTHEST * options.nyquist:
        raise ValueError(
            f"a spike lies {time:g} s from the origin or start, too far to resolve "
            f"fmax={options.fmax:g} Hz; check the units, or move the origin near the spikes"
        )


def _evenly_spread(tem: Machine) -> bool:
    turn = 2 * tem.delta[0]
    return bool(np.abs(np.diff(np.sort(tem.initial)) - turn / tem.channels).max() < 1e-14 * turn)
