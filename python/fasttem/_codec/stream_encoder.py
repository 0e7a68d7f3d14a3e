"""Encoding of samples that arrive in chunks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _core
from .._checks import Array, ExactLike
from .._machines import Machine, checked_machine
from .._part import first_tally, tally_of
from .._signals import lead_in
from .._spikes import Part, Spikes
from .._stream_base import STATE_VERSION, Exclusive, check_version, refuse_flushed
from . import encode as _encode

# Times are rounded to a power of two near this share of a sample, and origins are multiples of it.
# So within a part of _PART_CELLS samples they are exact floats, whichever origin it gets.
_QUANTUM = 2.0**-34
_PART_CELLS = 1024 * _core.SPAN_CELLS
_REACH = _core.FULL_BAND_TAPS // 2


class _Progress(NamedTuple):
    """Replaced as a whole, so that a failed push changes nothing."""

    cell: int  # the next sample period to encode
    received: int
    held: Array  # the last samples received, one column a signal
    channels: list[_encode.State]
    flushed: bool = False


class StreamEncoder:
    """Encodes uniform samples chunk by chunk, in constant memory.

    The signal is that of `SampledSignal`. Spikes trail the samples by at most 232 samples, so
    call `flush` at the end. They do not depend on the chunking or on `threads`.

    Parameters
    ----------
    tem : TEM or ASDM
    rate : float
        Samples a second.
    start : int or Fraction
        The exact time of the first sample. Encoding begins a little earlier, on zeros, so that a
        decoder recovers the first sample too.
    threads : int, optional
    """

    def __init__(
        self, tem: Machine, rate: float, *, start: ExactLike = 0, threads: int | None = None
    ) -> None:
        self._tem = checked_machine(tem)
        self._rate = check.positive("rate", rate)
        self._start = check.exact("start", start)
        self._threads = threads
        check.thread_count(threads)
        self._lead = lead_in(_encode.silent_interval(tem) * self._rate)
        self._quantum = check.power_of_two_below(_QUANTUM / self._rate)
        _encode.refuse_flood(tem, (2 * self._lead + _core.SPAN_CELLS) / self._rate)
        self._exclusive = Exclusive("StreamEncoder")
        held = np.empty((0, tem.signals))
        self._now = _Progress(-self._lead, 0, held, _encode.initial_state(tem))

    @property
    def fmax(self) -> float:
        """The highest frequency of the interpolated signal: what a decoder needs to know."""
        return _core.CELL_CYCLES * self._rate

    def push(self, samples: ArrayLike) -> Spikes:
        """Take the next samples, of shape (n,) or with `mixing` (n, signals); give new spikes."""
        fresh = self._checked(samples)
        with self._exclusive:
            now = self._open()
            held = np.concatenate([now.held, fresh])
            now = now._replace(held=held, received=now.received + len(fresh))
            spans = (now.received - _REACH - now.cell) // _core.SPAN_CELLS
            return self._advance(now, now.cell + max(spans, 0) * _core.SPAN_CELLS)

    def flush(self) -> Spikes:
        """End the stream, and give the rest of the spikes."""
        with self._exclusive:
            now = self._open()
            return self._advance(now._replace(flushed=True), now.received + self._lead)

    def _open(self) -> _Progress:
        if self._now.flushed:
            refuse_flushed("StreamEncoder")
        return self._now

    def _checked(self, samples: ArrayLike) -> Array:
        fresh = check.finite_array("samples", samples)
        signals = self._tem.signals
        if fresh.ndim == 1 and (signals == 1 or not fresh.size):
            return fresh.reshape(-1, signals)
        if fresh.ndim != 2 or fresh.shape[1] != signals:
            wanted = "(n,)" if self._tem.mixing is None else f"(n, {signals})"
            raise ValueError(
                f"samples must have shape {wanted}, not {fresh.shape}; "
                "each track of a recording needs its own encoder"
            )
        return fresh

    def _advance(self, now: _Progress, end: int) -> Spikes:
        if end > now.cell:
            _encode.refuse_flood(self._tem, (end - now.cell) / self._rate, _mean_size(now.held))
        parts = []
        channels = now.channels
        budget = _encode.spike_limit(self._tem)
        for first in range(now.cell, max(end, now.cell + 1), _PART_CELLS):
            part, channels = self._encode(
                now, first, min(_PART_CELLS, end - first), channels, budget
            )
            parts.append(part)
            if self._tem.mixing is None:
                budget -= sum(map(len, part.times))
        keep = min(len(now.held), max(now.received - (end - _REACH), 0))
        held = now.held[len(now.held) - keep :].copy()
        self._now = now._replace(cell=end, held=held, channels=channels)
        return Spikes._from_parts(parts, self._tem)

    def _encode(
        self, now: _Progress, first: int, cells: int, channels: list[_encode.State], budget: int
    ) -> tuple[Part, list[_encode.State]]:
        step = self._quantum / _QUANTUM
        origin = math.floor(max(first, 0) / self._rate / step) * step
        signs = tally_of(int(c[2]) for c in channels) if first_tally(self._tem) else None
        times = (check.frozen(np.empty(0)),) * self._tem.channels
        if cells:
            grid = _core.Grid(0, self._rate)
            held_from = now.received - len(now.held)
            skip = max(first - _REACH - held_from, 0)
            window = now.held[skip : skip + cells + 2 * _REACH]

            def source(row: Array | None) -> _core.Signal:
                return _core.Samples(_mixed(window, row), held_from + skip, grid, True)

            job = _core.EncodeJob(
                grid, first, cells, origin=origin, quantum=self._quantum, max_spikes=budget
            )
            threads = check.thread_count(self._threads)
            times, channels = _encode.run(self._tem, source, job, channels, threads)
        exact = check.exact("origin", self._start + check.exact("origin", origin))
        return Part(exact, times, signs, self._quantum), channels

    def __getstate__(self) -> dict[str, Any]:
        arguments = {"tem": self._tem, "rate": self._rate, "start": self._start}
        return {
            "version": STATE_VERSION,
            "arguments": {**arguments, "threads": self._threads},
            "lead": self._lead,
            "progress": self._now._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        StreamEncoder.__init__(self, **state["arguments"])
        self._lead = state["lead"]
        self._now = _Progress(**state["progress"])

    def __repr__(self) -> str:
        state = ", flushed" if self._now.flushed else ""
        return f"<StreamEncoder: {self._now.received} samples at {self._rate:g} Hz{state}>"


def _mean_size(samples: Array) -> float:
    return float(np.abs(samples[:: len(samples) // 100 + 1]).mean()) if len(samples) else 0.0


def _mixed(samples: Array, row: Array | None) -> Array:
    """Give `samples @ row`, rounded alike for any number of samples, which BLAS does not do."""
    if row is None:
        return np.ascontiguousarray(samples[:, 0])
    total = np.zeros(len(samples))
    for column, weight in zip(samples.T, row, strict=True):
        total += weight * column
    return total
