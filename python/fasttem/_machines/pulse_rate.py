"""A train of pulses whose rate is the signal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from .integrator import Integrator
from .machine import Field, Machine


class PulseRate(Integrator):
    """Anything that fires `per_unit · x` times per second: a converter, a tachometer, a heart.

    It is the machine of spikes that state none, which so decode to their rate in Hz. Their timing
    noise is estimated, unless it is given.

    Parameters
    ----------
    per_unit : float, or one per channel
        Pulses per second for one unit of signal, such as 1000 for a converter of 1 kHz per volt.
    channels : int, optional
        By default the length of `per_unit`, else 1. The signal is in the first one's scale, and
        `decode` finds the gains and offsets of the others.

    Examples
    --------
    >>> import fasttem as ft
    >>> ft.encode(ft.ToneSignal([0], 2), ft.PulseRate(2), stop=0.9).times
    [array([0.25, 0.5 , 0.75])]
    >>> ft.Spikes([[0.25, 0.5, 0.75]]).tem
    PulseRate(per_unit=1, channels=1)
    """

    _KIND = "PulseRate"
    _FLAG = "pulse-rate"
    _HELP = "pulses whose rate is the signal"
    _FIELDS = (
        Field(
            "per_unit", "pulses a second for a unit of signal", "", "positive", 1.0, designed=True
        ),
    )
    _SETTINGS = ()
    _SHAPE = ("channels",)
    _REFUSED: ClassVar[Mapping[str, str]] = {
        "use_delta=False": "only an ASDM's rise and fall cancel delta"
    }
    _ESTIMATES_NOISE = True
    _RECORDING_CHANNELS = 1
    _OVERLOAD = "is negative, so it stops firing; add an offset to keep all of the signal"

    per_unit: Array

    def __init__(self, per_unit: ArrayLike = 1, channels: int | None = None) -> None:
        self._set(channels, None, per_unit=per_unit)
        self._keep("kappa", 1.0)
        self._keep("delta", 0.5 / self.per_unit)
        self._keep("delay", 0.0)
        self._complete()

    @classmethod
    def _for_recording(cls, rate: float, fmax: float, peak: float, **given: Any) -> Machine:
        raise ValueError("give `per_unit=`, the pulses a second for each unit of the signal")

    def _drift(self) -> str:
        return "the channels of a PulseRate may differ in gain and offset"

    def _input_range(self) -> tuple[Array, Array]:
        return np.zeros(self.channels), np.full(self.channels, np.inf)
