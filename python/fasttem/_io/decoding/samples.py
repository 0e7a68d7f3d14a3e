"""Which samples of a record are asked for, and how they are handed out, whatever decodes them."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from ... import _checks as check
from ... import _core
from ..._checks import Array, Exact, ExactLike
from ..._codec.options import OPTIONS
from ..._errors import FileWarning, UsageError, callers_level
from ..._limits import MAX_PUSH_SAMPLES, MAX_SAMPLES_PER_SPIKE
from ..._part import Part
from ..._report import Report
from ..header import Record, first_of
from .band import found_fmax, round_rate, stated_fmax

_BLOCK_VALUES = 2**19


class Decoding(ABC):
    """The samples at `start + n/rate`, for `n` from `first` on.

    Where the record has a source, that is the source's own grid, and a range is cut from it. So a
    range has the very samples of the whole.
    """

    def __init__(
        self,
        record: Record,
        start: ExactLike | None = None,
        stop: ExactLike | None = None,
        *,
        fmax: float | str | None = None,
        rate: float | None = None,
        **options: Any,
    ) -> None:
        self.record = record
        header, source = record.header, record.header.source
        if options.get("use_shifts") is None:
            options["use_shifts"] = header.known_shifts
        fmax = stated_fmax(record, fmax)
        self.found_fmax = fmax is None
        if fmax is None:
            fmax = found_fmax(record, {k: v for k, v in options.items() if k in OPTIONS})
        try:
            number = check.positive("fmax", fmax)
            # One that was found knows whether the signal fills the band, which the report says.
            self.fmax: float = fmax if isinstance(fmax, float) else number
            usual = round_rate(number) if self.found_fmax else 2 * number
            self.rate = check.positive(
                "rate", (source.rate if source else usual) if rate is None else rate
            )
            begin = None if start is None else check.exact("start", start)
            self._stop = None if stop is None else check.exact("stop", stop)
            self._options = options
            self._prepare()
        except (TypeError, ValueError) as error:
            raise UsageError(str(error)) from None
        if begin is not None and self._stop is not None and self._stop <= begin:
            raise UsageError(
                f"stop must be after start, but start={float(begin):g} and "
                f"stop={float(self._stop):g}"
            )
        self._ranged = begin is not None or self._stop is not None
        # At the rate that it was encoded from, a signal's transition band reaches this far.
        if self.fmax > _core.CELL_CYCLES * self.rate * (1 + 1e-9):
            warnings.warn(
                f"the rate {self.rate:g} Hz is below twice fmax, {2 * self.fmax:g} Hz, and nothing "
                f"is filtered: what the signal has above {self.rate / 2:g} Hz will alias",
                FileWarning,
                stacklevel=callers_level(),
            )
        self.on_source_grid = source is not None and self.rate == source.rate
        self.start: Exact | None = source.start if source else begin
        # Blocks are cut from here, as `decode` cuts them, so that both give the same report.
        self._origin = self.start
        if self.start is None and record.first_time() is not None:
            self._begin_at(next(part for _, part in record.parts() if part.size))
        self.first = max(self._index(begin), 0) if source and begin is not None else 0
        self._end: int | None = None
        self.report = Report()
        self.samples = 0

    def restrict(self, first: int, end: int) -> None:
        """Give only the samples from number `first` up to `end`."""
        self.first, self._end = first, end

    @property
    def expected(self) -> int | None:
        """How many samples there will be, if the record says."""
        end = self.end
        return None if end is None or self.record.length is None else max(end - self.first, 0)

    def within_spikes(self, limit: int) -> int:
        """Count the samples up to the last spike, if they might exceed `limit`; else give 0."""
        end = self.end
        if self.start is None or (end is not None and end - self.first <= limit):
            return 0
        last = self.record.last_time()
        return 0 if last is None else self._index(last) - self.first

    @abstractmethod
    def blocks(self) -> Iterator[Array]:
        """Give arrays of shape (n, signals). Afterwards `report` describes them."""

    @abstractmethod
    def _prepare(self) -> None:
        """Check the decoder's options, before any spike is read."""

    def _begin_at(self, part: Part) -> None:
        self.start, self._origin = first_of(part), part.origin

    def _time(self, n: int) -> Exact:
        return (self.start or 0) + n / Fraction(self.rate)

    def _index(self, t: Exact) -> int:
        """Give the first sample at or after `t`, forgiving the rounding of a decimal."""
        return math.ceil((t - (self.start or 0)) * Fraction(self.rate) - Fraction(1, 10**6))

    @property
    def end(self) -> int | None:
        """The number of the sample after the last, as far as it is known."""
        source, length = self.record.header.source, self.record.length
        ends = [] if self._end is None else [self._end]
        if self._stop is not None and self.start is not None:
            ends.append(self._index(self._stop))
        if source is not None and length is not None:
            ends.append(self._index(source.start + length / Fraction(source.rate)))
        return min(ends, default=None)

    def _give(self, count: int, spikes: int, read: Callable[[int], list[Array]]) -> Iterator[Array]:
        """Give the next samples in blocks, for which `read` gives so many of each track."""
        header, end = self.record.header, self.end
        if end is not None:
            count = min(count, end - self.first - self.samples)
        if (
            self._stop is None
            and self._end is None
            and self.samples + count > MAX_PUSH_SAMPLES + MAX_SAMPLES_PER_SPIKE * spikes
        ):
            raise ValueError(
                f"{self.record.name}: its first {spikes} spikes would give {self.samples + count} "
                f"samples, over the limit of {MAX_SAMPLES_PER_SPIKE} a spike; check `rate=` and "
                "the times' unit, or choose a range with `start=` and `stop=`"
            )
        step = max(_BLOCK_VALUES // header.signals, 1)
        for taken in range(0, count, step):
            block = np.column_stack(read(min(step, count - taken)))
            if header.source and header.source.offsets:
                block += header.source.offsets
            self.samples += len(block)
            yield block
