"""From a record of spikes to uniform samples, block by block: for commands, Python and Dask."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Array, Exact, ExactLike
from .._codec.encode import silent_interval
from .._codec.stream_decoder import StreamDecoder
from .._core import lead_in
from .._errors import FileWarning, UsageError
from .._limits import MAX_PUSH_SAMPLES, MAX_SAMPLE_INDEX, MAX_SAMPLES_PER_SPIKE
from .._part import Part
from .._report import Report, combined, without_spikes, worded
from .header import Record, first_of

_BLOCK_VALUES = 2**19


class Decoding:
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
        fmax: float | None = None,
        rate: float | None = None,
        **options: Any,
    ) -> None:
        self.record = record
        header, source = record.header, record.header.source
        fmax = header.fmax if fmax is None else fmax
        if fmax is None:
            raise UsageError(
                f"{record.name} does not state the signal's highest frequency; give `fmax=`"
            )
        if options.get("use_shifts") is None:
            options["use_shifts"] = header.known_shifts
        try:
            self.fmax = check.positive("fmax", fmax)
            self.rate = check.positive(
                "rate", (source.rate if source else 2 * fmax) if rate is None else rate
            )
            begin = None if start is None else check.exact("start", start)
            self._stop = None if stop is None else check.exact("stop", stop)
            self._options = options
            self._latency = Fraction(self._decoders(0)[0].latency)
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
                stacklevel=3,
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

    def blocks(self) -> Iterator[Array]:
        """Give arrays of shape (n, signals). Afterwards `report` describes them."""
        end = self.end
        low = None if self.start is None else self._time(self.first) - self._latency
        high = None if self.start is None or end is None else self._time(end) + self._latency
        # Reading on to the end of a whole file checks its last batches, and learns its length.
        parts = self.record.parts(low, high if self._stop is not None or self._end else None)
        if self.start is None:
            found = next((entry for entry in parts if entry[1].size), None)
            if found is None:
                raise ValueError(f"{self.record.name} has too few spikes to decode")
            self._begin_at(found[1])
            parts = chain([found], parts)
        decoders = self._decoders(self.start or 0)
        spikes = 0
        fired: set[int] = set()
        for decoder in decoders:
            decoder._align(self._origin or 0)
            decoder.skip(min(self.first, MAX_SAMPLE_INDEX))
        for track, part in parts:
            decoders[track].feed(self.record.header.spikes(track, [part]))
            spikes += part.size
            fired |= {track} if part.size else set()
            yield from self._drain(decoders, spikes, self._unsure())
        for track, decoder in enumerate(decoders):
            if low is not None and track in self.record.earlier:
                decoder._native.began_before(float(low - (self.start or 0)))
            if high is not None and track in self.record.later:
                decoder._native.complete_until(float(high - (self.start or 0)))
            elif decoder._tem._falls_silent() and (until := self._recorded_until()) is not None:
                if track not in fired:
                    decoder._native.began_before(self.first / self.rate)
                decoder._native.complete_until(float(until + self._latency - (self.start or 0)))
            else:
                decoder.finish()
        yield from self._drain(decoders, spikes, 0)
        if self._end is None and not self.samples:
            lack = (
                "no spikes in the range asked for" if self._ranged else "too few spikes to decode"
            )
            raise ValueError(f"{self.record.name} has {lack}")
        self.report = self._report(decoders)

    def _recorded_until(self) -> Exact | None:
        """Give the time of the last sample wanted, if the record is known to be whole up to it."""
        if self.end is None or self.record.length is None or self.record.cut_short:
            return None
        return self._time(self.end)

    def _begin_at(self, part: Part) -> None:
        self.start, self._origin = first_of(part), part.origin

    def _report(self, decoders: list[StreamDecoder]) -> Report:
        """Give the report on the samples, counted from `start` like them."""
        machines = self.record.header.machines
        if self._stop is None and self._end is None:
            for decoder in decoders:
                decoder._native.report_closed(decoder._threads)
        found = [decoder._native.report() for decoder in decoders]
        reports = [
            worded(own, tem, self.start or 0, self.record.calibrated)
            for own, tem in zip(found, machines, strict=True)
        ]
        report = combined(reports, found)
        count = self.samples if self.record.cut_short else max(self.samples, self.expected or 0)
        begin, stopped, end = ((self.first + n) / self.rate for n in (0, self.samples, count))
        if stopped < end:
            # The machine stopped firing before the recording ended.
            spans = [*report.unreliable, without_spikes(stopped, end, machines[0])]
            report = report._with_spans(sorted(spans))
        return report._within(begin, end)

    def _decoders(self, start: Exact) -> list[StreamDecoder]:
        decoders = [
            StreamDecoder(tem, self.fmax, self.rate, start=start, **self._options)
            for tem in self.record.header.machines
        ]
        for decoder in decoders:
            decoder._silence()
        return decoders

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

    def _unsure(self) -> int:
        """Count the last samples that may turn out to lie beyond the source's end."""
        source = self.record.header.source
        if source is None or self.record.length is not None:
            return 0
        lead = max(
            lead_in(silent_interval(tem) * source.rate) for tem in self.record.header.machines
        )
        return math.ceil(lead * self.rate / source.rate)

    def _drain(self, decoders: list[StreamDecoder], spikes: int, held_back: int) -> Iterator[Array]:
        header = self.record.header
        count = min(decoder.ready for decoder in decoders) - held_back
        end = self.end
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
            block = np.column_stack(
                [decoder.read(min(step, count - taken)) for decoder in decoders]
            )
            if header.source and header.source.offsets:
                block += header.source.offsets
            self.samples += len(block)
            yield block
