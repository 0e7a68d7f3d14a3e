"""Faults before a range that reach into it, as a lost edge inverts all that follows."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

from ..._checks import Exact
from ..._codec.stream_decoder import StreamDecoder
from ..._part import Part
from ..._report import worded
from ..._span import Span
from ..header import Header, first_of


class Lookback:
    """Decodes a track's spikes before `begin` for their report alone.

    It has a stream of its own, so that they count in none of the range's figures. `stream_from`
    makes one that starts at a given time.
    """

    def __init__(
        self,
        header: Header,
        track: int,
        begin: Exact,
        stream_from: Callable[[Exact], StreamDecoder],
    ) -> None:
        self._header, self._track, self._begin = header, track, begin
        self._stream_from = stream_from
        self._stream: StreamDecoder | None = None
        self._start: Exact = 0
        self._until: Exact = begin

    def feed(self, part: Part) -> None:
        """Take the track's next part."""
        if not part.size or first_of(part) >= self._until:
            return
        if self._stream is None:
            self._start = first_of(part)
            self._stream = self._stream_from(self._start)
            # Spikes up to here complete the block in which the range begins.
            self._until += Fraction(self._stream.latency - self._stream.skew)
        self._stream.feed(self._header.spikes(self._track, [part.between(None, self._until)]))
        _pass_over(self._stream)

    def lasting_fault(self, origin: Exact) -> Span | None:
        """Give the span from before `begin` that has no end, if there is one."""
        if self._stream is None:
            return None
        # The stream is never finished, so that no span stops at the last spike.
        self._stream._native.complete_until(float(self._until - self._start))
        _pass_over(self._stream)
        tem = self._header.machines[self._track]
        report = worded(self._stream._native.report(), tem, self._start)._moved_to(origin)
        endless = (span for span in report._faults() if span.stop == math.inf)
        return next((span for span in endless if span.start <= self._begin - origin), None)


def _pass_over(stream: StreamDecoder) -> None:
    """Report on the complete blocks, and let go of their spikes."""
    stream._native.report_closed(stream._threads)
    # The sample after the last may lie several blocks on, and those would go unreported.
    stream.skip(max(stream.ready - 1, 0))
