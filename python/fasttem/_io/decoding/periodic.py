"""Decoding of a record whose signal repeats: one fit to all its spikes gives every sample."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from ... import _core
from ..._checks import Array, Exact
from ..._codec.options import checked_options
from ..._codec.periodic import PeriodicReconstruction, checked_period
from ..._codec.sources import source_of
from ..._errors import UsageError
from ..._limits import MAX_PERIODIC_SPIKES
from ..._part import Part
from ..._report import Report, combined, worded
from ..header import last_of, require_order
from .samples import Decoding


class PeriodicDecoding(Decoding):
    """Holds all spikes. The series is valid at all times, so a range may lie beyond them."""

    def _prepare(self) -> None:
        period = self._options.pop("period")
        if self._options.pop("latency", None) is not None:
            raise UsageError("`period=` waits for the last spike, so it has no `latency=`")
        for tem in self.record.header.machines:
            self._period = checked_period(period, checked_options(tem, self.fmax, self._options))

    def within_spikes(self, limit: int) -> int:
        return super().within_spikes(limit) if self.end is None else self.end - self.first

    def blocks(self) -> Iterator[Array]:
        tracks = self._all_parts()
        fits = [self._fit(track, parts) for track, parts in enumerate(tracks)]
        end = self.end
        if end is None:
            last = min(last_of(parts[-1]) for parts in tracks)
            end = math.floor((last - (self.start or 0)) * Fraction(self.rate)) + 1
        if end <= self.first:
            raise ValueError(
                f"{self.record.name} ends before the range asked for; give an earlier `start=`"
                + ", or a `stop=`" * (self.end is None)
            )
        spikes = sum(part.size for parts in tracks for part in parts)
        yield from self._give(end - self.first, spikes, lambda n: [self._next(x, n) for x in fits])
        self.report = combined([self._report(x) for x in fits], [x._found for x in fits])

    def _all_parts(self) -> list[list[Part]]:
        """Give each track's parts that have spikes."""
        record = self.record
        tracks: list[list[Part]] = [[] for _ in record.header.machines]
        spikes = 0
        for track, part in record.parts():
            if not part.size:
                continue
            if self.start is None:
                self._begin_at(part)
            if tracks[track]:
                require_order(record.name, tracks[track][-1], part, record.header.merged)
            tracks[track].append(part)
            spikes += part.size
            if spikes > MAX_PERIODIC_SPIKES:
                raise ValueError(
                    f"{record.name} has over {MAX_PERIODIC_SPIKES} spikes, and `period=` holds "
                    "them all at once; use a shorter record, or leave it out"
                )
        if not all(tracks):
            raise ValueError(f"{record.name} has too few spikes to decode")
        return tracks

    def _fit(self, track: int, parts: list[Part]) -> PeriodicReconstruction:
        inner = [part.between(*self._repeating()) for part in parts]
        if not any(part.size for part in inner):
            raise ValueError(
                f"{self.record.name} has no spikes away from its recording's ends, which do not "
                "repeat; encode a longer recording, or leave out `period=`"
            )
        spikes = self.record.header.spikes(track, inner)
        return PeriodicReconstruction(source_of(spikes, self.fmax, self._options), self._period)

    def _repeating(self) -> tuple[Exact | None, Exact | None]:
        """Give the times to fit: not the ends of a recording, into which its zeros ring."""
        source, length = self.record.header.source, self.record.length
        if source is None:
            return None, None
        reach, rate = _core.FULL_BAND_TAPS // 2, Fraction(source.rate)
        stop = None if length is None else source.start + (length - reach) / rate
        return source.start + reach / rate, stop

    def _next(self, fit: PeriodicReconstruction, count: int) -> Array:
        # Whole periods are taken off exactly, so a far range keeps its phase.
        phase = (self._time(self.first + self.samples) - fit.origin) % Fraction(self._period)
        return fit(float(phase) + np.arange(count) / self.rate)

    def _report(self, fit: PeriodicReconstruction) -> Report:
        """Give a track's whole report. A fault of all its spikes covers all samples too."""
        report = worded(fit._found, fit._source.tem, fit.origin)
        begin, end = (float(self._time(self.first + n) - fit.origin) for n in (0, self.samples))
        spans = [
            span._replace(start=min(span.start, begin), stop=max(span.stop, end))
            if span.start <= fit._first and span.stop >= fit._last
            else span
            for span in report.unreliable
        ]
        return report._with_spans(spans)._moved_to(self.start or 0)
