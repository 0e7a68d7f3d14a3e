"""The pulse-width modulator."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from .. import _checks as check
from .._checks import Array
from .machine import History, Machine, Setting, Signs

_ALIGNMENTS = ("start", "centre", "end")


class PWM(Machine):
    """A line whose duty is `(1 + x)/2`. Each edge is a spike, with sign +1 where it rises.

    Beyond ±1 the line stays high or low for whole periods, which have no edges. The edges' timing
    noise is estimated, unless it is given.

    Parameters
    ----------
    frequency : float, optional
        The carrier's, in Hz. `decode` finds it from the edges, and `encode` needs it.
    natural : bool
        Whether `x` is compared with the carrier at each edge, as by an analogue comparator.
        Otherwise it is sampled once per period, at the aligned point, as by a timer.
    align : "start", "centre" or "end", optional
        The point of each pulse that keeps time with the carrier. `decode` finds it. `encode` needs
        it, puts it at whole multiples of the period, and begins with a rising edge.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal([0], -0.5), ft.PWM(1, align="start"), stop=1.9)
    >>> spikes.times, spikes.first_sign
    ([array([0.  , 0.25, 1.  , 1.25])], (1,))
    """

    _KIND = "PWM"
    _FLAG = "pwm"
    _HELP = "pulse-width modulator"
    _FIELDS = ()
    _SETTINGS = (
        Setting("frequency", "the carrier's, in Hz (default found from the edges)", float),
        Setting("natural", "the input is compared at each edge, not sampled once a period", bool),
        Setting("align", "the point of a pulse that keeps time (default found)", str, _ALIGNMENTS),
    )
    _SHAPE = ()
    _SIGNS = Signs.ALTERNATING
    _BOTH_EDGES = True
    _REFUSED: ClassVar[Mapping[str, str]] = {
        "use_delta=False": "it has no threshold",
        "repair": "one lost edge inverts all that follow; split the record at the fault, and give "
        "each piece its first_sign",
        "calibrate": "its carrier is found by decode, and it has no other parameters",
    }
    _FAULTS_LAST = True
    _ESTIMATES_NOISE = True
    _RECORDING_CHANNELS = 1
    _TRACE = "level"
    _OVERLOAD = "is beyond ±1, so the duty is clipped; scale it down to keep all of the signal"

    frequency: float | None
    natural: bool
    align: str | None

    def __init__(
        self, frequency: float | None = None, *, natural: bool = False, align: str | None = None
    ) -> None:
        if align is not None and not (isinstance(align, str) and align in _ALIGNMENTS):
            raise ValueError(f"align must be 'start', 'centre' or 'end', not {reprlib.repr(align)}")
        self._set(1, None)
        self.__dict__.update(
            frequency=None if frequency is None else check.positive("frequency", frequency),
            natural=check.flag("natural", natural),
            align=align,
        )
        for name in ("initial", "refractory", "delay"):
            self._keep(name, 0.0)

    @classmethod
    def _for_recording(cls, rate: float, fmax: float, peak: float, **given: Any) -> Machine:
        return cls()

    def _columns(self) -> dict[str, Array]:
        return {"reach": np.ones(1)}

    def _carrier(self) -> tuple[float, str | None, bool]:
        return self.frequency or 0.0, self.align, self.natural

    def _trace(self, channel: int, history: History, t: Array) -> Array:
        return np.asarray(np.searchsorted(history.times, t, "right") % 2, float)

    def _least_rates(self, peak: Array) -> Array:
        # Each period that has edges gives at least one value of the signal.
        return np.where(peak < 1, self.frequency or 0.0, 0.0)

    def _input_range(self) -> tuple[Array, Array]:
        return -np.ones(1), np.ones(1)
