"""The decoded signal."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _core
from .._checks import Array
from .._measurements import Measurements
from .._report import Report, worded
from .._signals import NativeSignal, Signal
from .._spikes import Spikes
from .options import FoundFmax
from .sources import Source, source_of


class Reconstruction(Signal):
    """What `decode` gives: a signal whose times count from `origin`, and a `report` on it.

    It is zero where no spikes are near, or stays at the level of a `DeltaModulator`. With
    `mixing`, values and integrals have one more axis, the last, for the signals.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 1)
    >>> x = ft.decode(spikes, fmax=100)
    >>> x([0.5, 0.55]).round(6).tolist()
    [0.5, -0.5]
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._fmax = source.options.fmax
        self._origin = source.origin
        self._threads = source.options.threads
        self._report = self._decode()

    def _decode(self) -> Report:
        source = self._source
        self._made = _core.decode(source.reader, source.native, source.chunks, self._threads)
        self._first, self._last = self._made.first, self._made.last
        self._found = self._made.report
        return worded(self._found, source.tem, self._origin)

    @property
    def report(self) -> Report:
        """Where the result cannot be trusted, and why."""
        return self._report

    @property
    def origin(self) -> check.Exact:
        """The exact time from which this signal's times count, which is that of its spikes."""
        return self._origin

    def uncertainty(self, t: ArrayLike) -> Array:
        """Give the standard error of the signal's values under the spikes' noise.

        With no jitter, the noise is the rounding of the times. What a calibration has left
        uncertain counts too.

        Parameters
        ----------
        t : array
            Times, in seconds after `origin`.

        Returns
        -------
        array
            Shaped as the values at `t`. It is infinite outside the record, and where the spikes
            are too few.

        Examples
        --------
        >>> import fasttem as ft
        >>> spikes = ft.encode(ft.ToneSignal(10, 0.5), ft.TEM.for_signal(100, peak=1), 0, 1)
        >>> error = ft.decode(spikes, fmax=100, jitter=1e-7).uncertainty([0.5, 2.0])
        >>> bool(error[0] < 1e-3), float(error[1])
        (True, inf)
        """
        times = check.finite_array("t", t)
        error = np.hypot(self._standard_errors(times.ravel()), self._found.distortion)
        signals = self._source.signals
        return error.reshape(times.shape if signals is None else (*times.shape, signals))[()]

    def _standard_errors(self, flat: Array) -> Array:
        order = np.argsort(flat, kind="stable")
        error = np.empty((len(flat), self._source.signals or 1))
        error[order] = self._made.standard_errors(self._source.chunks, flat[order], self._threads)
        spans = [(-np.inf, self._first), *self._report._uncovered(), (self._last, np.inf)]
        edges = np.maximum.accumulate(np.ravel([span[:2] for span in spans]))
        error[np.searchsorted(edges, flat) % 2 == 1] = np.inf
        return error

    @cached_property
    def _signals(self) -> list[Signal]:
        # Its two ends are not bandlimited, so by default it is encoded again without them.
        span = self._report._between_ends(self._first, self._last)
        return [
            NativeSignal(_core.Decoded(self._made.signal, i), self._fmax, span, self._origin)
            for i in range(self._source.signals or 1)
        ]

    def _components(self) -> list[Signal]:
        return self._signals

    def _each(self, a: Array, b: Array, job: Callable[[_core.Signal, int], Array]) -> Array:
        results = [job(signal._native, self._threads) for signal in self._signals]
        return results[0][()] if self._source.signals is None else np.stack(results, -1)

    @property
    def _native(self) -> _core.Signal:
        return self._signals[0]._native

    def _find_peak(self) -> float:
        # Block by block, so that a long gap costs nothing.
        start = self._made.block_start
        spans = [(start(k), start(k + 1)) for k in self._made.signal.blocks]
        spans = spans or [(0, 1 / self.fmax)]
        return max((s._peak_within(*span) for s in self._signals for span in spans), default=0.0)

    def _span(self, slack: float) -> tuple[float, float]:
        return self._first, self._last

    def __reduce__(self) -> tuple[Any, ...]:
        fmax = FoundFmax(self.fmax, True) if self._source.options.fills_band else self.fmax
        options = {"fmax": fmax, **self._source.options.values}
        return _restore_reconstruction, (self._source.given, options)

    def __repr__(self) -> str:
        return (
            f"<Reconstruction: {self._first:g} to {self._last:g} s, up to {self.fmax:g} Hz, "
            f"report {'ok' if self.report.ok else 'not ok'}>"
        )


def _restore_reconstruction(
    spikes: Spikes | Measurements, options: dict[str, Any], *more: Any
) -> Reconstruction:
    # Stored pickles name this function and its module. Release 0.1.0 gave two options apart.
    given = options | dict(zip(("method", "threads"), more, strict=False))
    return Reconstruction(source_of(spikes, given.pop("fmax"), given))
