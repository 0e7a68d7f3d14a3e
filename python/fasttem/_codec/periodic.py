"""The decoded signal, where it is known to repeat."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Array
from .._measurements import Measurements
from .._report import Report, worded
from .._signals import NativeSignal, Signal
from .._spikes import Spikes
from .options import Options
from .reconstruction import Reconstruction
from .sources import Source, source_of


def checked_period(period: float, options: Options) -> float:
    """Check a period, and that the options allow one."""
    seconds = check.positive("period", period)
    if options.values["method"] == "banded":
        raise ValueError(
            "`period=` fits Fourier coefficients, in linear time but never by "
            "`method='banded'`; leave `method=` out"
        )
    return seconds


class PeriodicReconstruction(Reconstruction):
    """What `decode` gives with `period=`: a Fourier series, which holds at all times."""

    def __init__(self, source: Source, period: float) -> None:
        self._period = checked_period(period, source.options)
        super().__init__(source)

    def _decode(self) -> Report:
        source = self._source
        self._series, self._variances, self._first, self._last, self._found = _core.decode_periodic(
            source.reader, source.native, self._period, source.chunks, self._threads
        )
        return worded(self._found, source.tem, self._origin)

    def _tones(self, series: Array) -> _core.Signal:
        phasors = np.r_[series[0], series[1::2] - 1j * series[2::2]]
        hertz = np.arange(len(phasors)) / self._period
        return _core.Tones(hertz, np.abs(phasors), np.angle(phasors))

    @cached_property
    def _signals(self) -> list[Signal]:
        span = self._first, self._last
        return [
            NativeSignal(self._tones(series), self._fmax, span, self._origin)
            for series in self._series.T
        ]

    def _standard_errors(self, flat: Array) -> Array:
        if self._report._uncovered():
            return np.full((len(flat), len(self._signals)), np.inf)
        variances = [self._tones(v).values(flat, self._threads) for v in self._variances.T]
        # Far below its mean, a variance is lost in the rounding of its series.
        return np.asarray(np.sqrt(np.maximum(np.stack(variances, -1), 1e-12 * self._variances[0])))

    def _find_peak(self) -> float:
        return max(signal._peak_within(0, self._period) for signal in self._signals)

    def __reduce__(self) -> tuple[Any, ...]:
        given, options = self._source.given, self._source.options
        return _restore_periodic, (given, options.fmax, options.values, self._period)

    def __repr__(self) -> str:
        return (
            f"<Reconstruction: period {self._period:g} s, up to {self.fmax:g} Hz, "
            f"report {'ok' if self.report.ok else 'not ok'}>"
        )


def _restore_periodic(
    given: Spikes | Measurements, fmax: float, options: dict[str, Any], period: float
) -> Reconstruction:
    # Stored pickles name this function and its module.
    return PeriodicReconstruction(source_of(given, fmax, options), period)
