"""The decoded signal."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _core
from ._bank import native_bank
from ._checks import Array
from ._options import Options
from ._report import Record, Report, describe, extended, make_report, too_few
from ._signals import NativeSignal, Signal
from ._spikes import Spikes
from ._uncertainty import standard_error
from ._whole import is_dense, whole_record


class Reconstruction(Signal):
    """What `decode` gives: a signal whose times count from `origin`, and a `report` on it.

    It is zero where no spikes are near. With `mixing`, values and integrals have one more axis,
    the last, for the signals.
    """

    def __init__(self, spikes: Spikes, options: Options, method: str, threads: int | None) -> None:
        self._arguments = spikes, options, method, threads
        self._fmax = options.fmax
        self._origin = spikes.origin
        self._threads = check.thread_count(threads)
        self._chunks, self._first, self._last = whole_record(spikes, options)
        self._dense = is_dense(method, len(spikes), self._span_in_intervals())
        plan = self._plan(options)
        blocks = plan.block_of(self._first), plan.block_of(self._last) + 1
        self._pieces, findings, repaired, self._jitters = _core.decode(
            plan, self._chunks, *blocks, self._threads
        )
        record = Record.of(plan, self._first, self._last)
        findings = [
            too_few(-math.inf, plan.block_start(blocks[0])),
            *findings,
            too_few(plan.block_start(blocks[1]), math.inf),
        ]
        findings = list(extended((), findings, options.nyquist / 100))
        jitter = statistics.median(self._jitters or [0.0])
        self._report = make_report(describe(findings, record), repaired, jitter, self._origin)

    @property
    def report(self) -> Report:
        """Where the result cannot be trusted, and why."""
        return self._report

    @property
    def origin(self) -> check.Exact:
        """The exact time from which this signal's times count: that of its spikes."""
        return self._origin

    def uncertainty(self, t: ArrayLike) -> Array:
        """Give the standard error at the times `t` under the timing noise.

        It is measured by decoding that stretch again under 32 draws of the noise, and is good to
        about 12 %. With no jitter, the noise is the rounding of the times. It is infinite outside
        the record, and where the spikes are too few.
        """
        times = check.finite_array("t", t)
        spikes, options = self._arguments[:2]
        flat = times.ravel()
        plan = self._plan(options._replace(jitter=self._report.jitter))
        noise = dict(zip(self._pieces.blocks, self._jitters, strict=True))
        error = standard_error(plan, self._chunks, noise, flat, spikes.tem.signals, self._threads)
        spans = [(-np.inf, self._first), *self._report._uncovered(), (self._last, np.inf)]
        edges = np.maximum.accumulate(np.ravel([span[:2] for span in spans]))
        error[np.searchsorted(edges, flat) % 2 == 1] = np.inf
        shape = times.shape if spikes.tem.mixing is None else (*times.shape, spikes.tem.signals)
        return error.reshape(shape)[()]

    def _span_in_intervals(self) -> float:
        return (self._last - self._first) * 2 * self._fmax * self._arguments[0].tem.signals

    def _plan(self, options: Options) -> _core.Plan:
        spikes = self._arguments[0]
        bank = native_bank(spikes.tem)
        native = options.native(spikes.tem, spikes._merged, spikes.clock)
        if self._dense:
            return _core.Plan.dense(bank, native, self._first, self._last)
        return _core.Plan.banded(bank, native, math.inf)

    @cached_property
    def _signals(self) -> list[Signal]:
        # Its two ends are not bandlimited, so by default it is encoded again without them.
        span = self._report._between_ends(self._first, self._last)
        return [
            NativeSignal(_core.Decoded(self._pieces, i), self._fmax, span, self._origin)
            for i in range(self._arguments[0].tem.signals)
        ]

    def _components(self) -> list[Signal]:
        return self._signals

    def _each(self, a: Array, b: Array, job: Callable[[_core.Signal, int], Array]) -> Array:
        results = [job(signal._native, self._threads) for signal in self._signals]
        return results[0][()] if self._arguments[0].tem.mixing is None else np.stack(results, -1)

    @property
    def _native(self) -> _core.Signal:
        return self._signals[0]._native

    def _find_peak(self) -> float:
        # Stretch by stretch, so that a long gap costs nothing.
        plan = self._plan(self._arguments[1])
        beyond = 8 * self._arguments[1].nyquist
        spans = [(self._first - beyond, self._last + beyond)]
        if not self._dense:
            spans = [(k * plan.block, (k + 1) * plan.block) for k in self._pieces.blocks]
        return max((s._peak_within(*span) for s in self._signals for span in spans), default=0.0)

    def _span(self, slack: float) -> tuple[float, float]:
        return self._first, self._last

    def __reduce__(self) -> tuple[Any, ...]:
        spikes, options, method, threads = self._arguments
        return _restore_reconstruction, (spikes, options._asdict(), method, threads)

    def __repr__(self) -> str:
        return (
            f"<Reconstruction: {self._first:g} to {self._last:g} s, up to {self.fmax:g} Hz, "
            f"report {'ok' if self.report.ok else 'not ok'}>"
        )


def _restore_reconstruction(
    spikes: Spikes, options: dict[str, Any], method: str, threads: int | None
) -> Reconstruction:
    # Stored pickles name this function and its module.
    return Reconstruction(spikes, Options(**options), method, threads)
