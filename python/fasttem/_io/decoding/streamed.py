"""Decoding of a record block by block, with one stream per track."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import chain

from ..._checks import Array, Exact
from ..._codec.encode import silent_interval
from ..._codec.stream_decoder import StreamDecoder
from ..._core import lead_in
from ..._limits import MAX_SAMPLE_INDEX
from ..._machines import Machine
from ..._report import Report, combined, without_spikes, worded
from .lookback import Lookback
from .samples import Decoding


class StreamedDecoding(Decoding):
    """Takes constant memory, and reads only the spikes around its samples."""

    def _prepare(self) -> None:
        machines = self.record.header.machines
        self._latency = Fraction(max(self._stream(tem, 0).latency for tem in machines))

    def blocks(self) -> Iterator[Array]:
        """Give arrays of shape (n, signals). Afterwards `report` describes them."""
        header, end = self.record.header, self.end
        lasting = {track: tem for track, tem in enumerate(header.machines) if tem._FAULTS_LAST}
        # All spikes that are read anyway are searched for a fault that lasts into the range.
        whole = self.start is None or (lasting and self.record.read_whole)
        low = None if whole else self._time(self.first) - self._latency
        high = None if self.start is None or end is None else self._time(end) + self._latency
        # Reading on to the end of a whole file checks its last batches, and learns its length.
        parts = self.record.parts(low, high if self._stop is not None or self._end else None)
        if self.start is None:
            found = next((entry for entry in parts if entry[1].size), None)
            if found is None:
                raise ValueError(f"{self.record.name} has too few spikes to decode")
            self._begin_at(found[1])
            parts = chain([found], parts)
        decoders = [self._aligned(tem, self.start or 0) for tem in header.machines]
        lookbacks = {
            track: Lookback(header, track, self._time(self.first), partial(self._aligned, tem))
            for track, tem in lasting.items()
        }
        spikes = 0
        fired: set[int] = set()
        for decoder in decoders:
            decoder.skip(min(self.first, MAX_SAMPLE_INDEX))
        for track, part in parts:
            decoders[track].feed(header.spikes(track, [part]))
            if track in lookbacks:
                lookbacks[track].feed(part)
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
        self.report = self._report(decoders, lookbacks)

    def _recorded_until(self) -> Exact | None:
        """Give the time of the last sample wanted, if the record is known to be whole up to it."""
        if self.end is None or self.record.length is None or self.record.cut_short:
            return None
        return self._time(self.end)

    def _report(self, decoders: list[StreamDecoder], lookbacks: dict[int, Lookback]) -> Report:
        """Give the report on the samples, counted from `start` like them."""
        machines = self.record.header.machines
        if self._stop is None and self._end is None:
            for decoder in decoders:
                decoder._native.report_closed(decoder._threads)
        origin = self.start or 0
        reports, counted = [], []
        for track, decoder in enumerate(decoders):
            found = decoder._native.report()
            reports.append(worded(found, machines[track], origin))
            if track in lookbacks and (fault := lookbacks[track].lasting_fault(origin)):
                reports[-1] = reports[-1]._with_spans([fault])
            else:
                counted.append(found)
        report = combined(reports, counted)
        count = self.samples if self.record.cut_short else max(self.samples, self.expected or 0)
        begin, stopped, end = ((self.first + n) / self.rate for n in (0, self.samples, count))
        if stopped < end:
            # The machine stopped firing before the recording ended.
            spans = [*report.unreliable, without_spikes(stopped, end, machines[0])]
            report = report._with_spans(sorted(spans))
        return report._within(begin, end)

    def _stream(self, tem: Machine, start: Exact) -> StreamDecoder:
        decoder = StreamDecoder(tem, self.fmax, self.rate, start=start, **self._options)
        decoder._silence()
        return decoder

    def _aligned(self, tem: Machine, start: Exact) -> StreamDecoder:
        decoder = self._stream(tem, start)
        decoder._align(self._origin or 0)
        return decoder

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
        count = min(decoder.ready for decoder in decoders) - held_back
        return self._give(count, spikes, lambda n: [decoder.read(n) for decoder in decoders])
