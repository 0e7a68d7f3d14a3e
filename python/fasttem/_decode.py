"""Decoding of whole records."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _core
from ._bank import native_bank
from ._checks import Array
from ._limits import MAX_DENSE_SPAN, MAX_DENSE_SPIKES, MAX_MATRIX_ENTRIES
from ._options import (
    DEFAULT_TOL,
    Chunk,
    Jitter,
    Options,
    checked_method,
    checked_options,
    first_signs,
    refuse_far,
    to_chunk,
)
from ._report import Record, Report, describe, extended, make_report, too_few
from ._signals import NativeSignal, Signal
from ._spikes import Spikes, checked_spikes
from ._uncertainty import standard_error

# "auto" takes the dense method up to these sizes, at which it needs some tens of milliseconds.
_AUTO_DENSE_SPIKES = 1536
_AUTO_DENSE_SPAN = 448
_LEAST_INTERVALS = 4


def decode(
    spikes: Spikes,
    fmax: float,
    *,
    tol: float = DEFAULT_TOL,
    method: Literal["auto", "banded", "dense"] = "auto",
    jitter: Jitter = None,
    use_shifts: bool = False,
    repair: bool = False,
    use_delta: bool = True,
    threads: int | None = None,
) -> Reconstruction:
    """Recover the signal within `fmax` Hz from its spikes.

    Parameters
    ----------
    spikes : Spikes
    fmax : float
    tol : float
        The relative RMS error aimed for, from 1e-3 to 1e-10.
    method : {"auto", "banded", "dense"}
        "banded" takes linear time. "dense" is accurate to rounding on short records, and "auto"
        takes it there.
    jitter : float or "auto", optional
        The timing noise's standard deviation in seconds. By default that of the spikes' clock,
        or none.
    use_shifts : bool
        Read `tem.initial`. Known shifts remove the blind spot and speed up large banks.
    repair : bool
        Find lost and extra spikes, and decode around them.
    use_delta : bool
        For an ASDM, False decodes from pairs of intervals, which needs neither δ nor κ.
    threads : int, optional
        By default all cores. The result does not depend on it.

    Warns
    -----
    ReconstructionWarning
        Once, if the result's `report` is not ok.
    """
    tem = checked_spikes(spikes).tem
    options = checked_options(tem, fmax, tol, jitter, use_shifts, repair, use_delta)
    recovered = Reconstruction(spikes, options, checked_method(method), threads)
    if not recovered.report.ok:
        recovered.report._warn(stacklevel=2)
    return recovered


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
        self._chunks, self._first, self._last = _record(spikes, options)
        self._dense = _is_dense(method, len(spikes), self._span_in_intervals())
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
        span = self._first, self._last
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


def measurement_matrix(spikes: Spikes, fmax: float, tol: float = DEFAULT_TOL) -> Array:
    """Give the paper's H̃ for the decoder's kernel, which makes it exactly banded.

    The result is in LAPACK's lower band storage, `result[i − j, j] = H̃[i, j]`, as
    `scipy.linalg.solveh_banded(..., lower=True)` takes it. There is one row for each interval
    between two spikes of a channel, in order of their ends. H̃ is singular where the spikes are
    redundant, so add a ridge to its diagonal before solving.
    """
    return banded_system(spikes, fmax, tol)[0]


def banded_system(
    spikes: Spikes, fmax: float, tol: float
) -> tuple[Array, Array, list[int], Array, Callable[[Array], _core.Piecewise]]:
    """Give H̃, A's rows and their first columns, q, and the map from Aᵀ·weights to a signal."""
    options = checked_options(checked_spikes(spikes).tem, fmax, tol)
    chunks, first, last = _record(spikes, options)
    native = options.native(spikes.tem, spikes._merged, None)
    plan = _core.Plan.banded(native_bank(spikes.tem), native, math.inf)
    reach = (last - first) / 2 + options.nyquist
    threads = check.thread_count(None)
    return _core.banded_gram(plan, chunks, (first + last) / 2, reach, MAX_MATRIX_ENTRIES, threads)


def refuse_dense(count: int, span: float) -> None:
    """Refuse a record that is too large for a method of cubic cost."""
    if count > MAX_DENSE_SPIKES or span > MAX_DENSE_SPAN:
        raise ValueError(
            f"dense methods take at most {MAX_DENSE_SPIKES} spikes and {MAX_DENSE_SPAN} Nyquist "
            f"intervals, but this record has {count} and {span:.0f}; "
            "use decode(..., method='banded')"
        )


def refuse_too_few(spikes: Spikes) -> None:
    """Refuse a record with next to no intervals."""
    counts = np.sum([[len(t) for t in part.times] for part in spikes._parts], axis=0)
    starts = spikes.tem.channels if spikes._merged else 1
    intervals = int(np.maximum(counts - starts, 0).sum())
    if intervals < _LEAST_INTERVALS:
        raise ValueError(
            f"too few spikes: {len(spikes)} give {intervals} interval(s) between spikes of one "
            f"channel, and a decode needs at least {_LEAST_INTERVALS}; record for longer, or "
            "lower delta"
        )


def _is_dense(method: str, count: int, span: float) -> bool:
    if method == "dense":
        refuse_dense(count, span)
        return True
    return method == "auto" and count <= _AUTO_DENSE_SPIKES and span <= _AUTO_DENSE_SPAN


def _record(spikes: Spikes, options: Options) -> tuple[list[Chunk], float, float]:
    """Give the spikes as the core takes them, and the times of the first and the last."""
    refuse_too_few(spikes)
    chunks = []
    signs = first_signs(spikes.tem)
    for part in spikes._parts:
        chunk, signs = to_chunk(part, spikes.origin, signs)
        chunks.append(chunk)
    first = min(float(chunk[0] + t[0]) for chunk in chunks for t in chunk[2] if len(t))
    last = max(float(chunk[0] + t[-1]) for chunk in chunks for t in chunk[2] if len(t))
    refuse_far(max(-first, last), options)
    return chunks, first, last


def _restore_reconstruction(
    spikes: Spikes, options: dict[str, Any], method: str, threads: int | None
) -> Reconstruction:
    # Stored pickles name this function and its module.
    return Reconstruction(spikes, Options(**options), method, threads)
