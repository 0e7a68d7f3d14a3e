"""What one pass over a record learns in bounded memory: its counts, intervals and band."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._checks import Array, Exact
from .._codec.band import Band, find_band
from .._io.header import Record, first_of, last_of
from .._machines import Signs
from .._part import Part, first_tally
from .console import progress

_BINS = 2048
# More series than these cannot be told apart in a picture.
MAX_SERIES = 8
# More trains than these are a population or an image, unless a machine says otherwise.
_MAX_ASSUMED_CHANNELS = 32


class Envelope:
    """The extremes of some series over time, in bins that widen as the series outgrow them.

    Times are seconds from 0 on. Each array has a row per series and a column per bin.
    """

    def __init__(self, series: int) -> None:
        self.width = self.end = 0.0
        self.counts = np.zeros((series, _BINS))
        self._time_sums = np.zeros((series, _BINS))
        self._low = np.full((series, _BINS), np.inf)
        self._high = np.full((series, _BINS), -np.inf)

    def add(self, series: int, times: Array, values: Array) -> None:
        """Take at least one value of a series, at rising times."""
        self.end = max(self.end, float(times[-1]))
        self.width = self.width or max(self.end, 1e-100) / (_BINS - 1)
        while self.end >= self.width * _BINS:
            self._widen()
        bins = np.maximum(times / self.width, 0).astype(int)
        firsts = np.flatnonzero(np.diff(bins, prepend=-1))
        at = series, bins[firsts]
        self.counts[at] += np.diff(firsts, append=len(bins))
        self._time_sums[at] += np.add.reduceat(times, firsts)
        self._low[at] = np.minimum(self._low[at], np.minimum.reduceat(values, firsts))
        self._high[at] = np.maximum(self._high[at], np.maximum.reduceat(values, firsts))

    def series(self) -> Iterator[tuple[Array, Array, Array]]:
        """Give the mean time, least value and greatest value in each series' occupied bins."""
        for k, used in enumerate(self.counts > 0):
            times = self._time_sums[k, used] / self.counts[k, used]
            yield times, self._low[k, used], self._high[k, used]

    def _widen(self) -> None:
        def paired(bins: Array, join: np.ufunc, empty: float) -> Array:
            joined = join(bins[:, 0::2], bins[:, 1::2])
            return np.hstack([joined, np.full_like(joined, empty)])

        self.counts = paired(self.counts, np.add, 0)
        self._time_sums = paired(self._time_sums, np.add, 0)
        self._low = paired(self._low, np.minimum, np.inf)
        self._high = paired(self._high, np.maximum, -np.inf)
        self.width *= 2


class Intervals:
    """The intervals between the spikes of each channel of the first track, each at its end.

    `names` are those of the envelope's series, and `spikes` counts all spikes. Times count from
    `start`, the first spike.
    """

    def __init__(self, record: Record) -> None:
        header, tem = record.header, record.header.machines[0]
        trains = 1 if header.merged else tem.channels
        self._by_sign = tem.channels == 1 and tem._SIGNS is Signs.ALTERNATING
        if self._by_sign:
            self.names = ["after +1", "after −1"]
        elif header.merged or trains > MAX_SERIES:
            self.names = ["all channels"]
        else:
            self.names = list(header.labels) or [f"channel {k}" for k in range(trains)]
        self.envelope = Envelope(len(self.names))
        self.spikes = Envelope(1)
        self.start: Exact | None = None
        self.count, self.total = 0, 0.0
        # Each as its length and its end.
        self.shortest, self.longest = (math.inf, 0.0), (-math.inf, 0.0)
        self._tally = first_tally(tem)
        self._latest: list[tuple[Exact, float] | None] = [None] * trains

    def add(self, part: Part) -> None:
        """Take the next part that has spikes."""
        self.start = first_of(part) if self.start is None else self.start
        part, self._tally = part.continued(self._tally)
        signs = part.each_sign() if self._by_sign else None
        shift = float(part.origin - self.start)
        for k, times in enumerate(part.times):
            if not len(times):
                continue
            self.spikes.add(0, times + shift, times)
            latest, self._latest[k] = self._latest[k], (part.origin, times.item(-1))
            before = [] if latest is None else [float(latest[0] - part.origin) + latest[1]]
            lengths = np.diff(np.r_[before, times])
            first = len(times) - len(lengths)
            ends = times[first:] + shift
            if signs is None:
                self._take(k % len(self.names), ends, lengths)
            else:
                for series, sign in enumerate((-1, 1)):
                    chosen = signs[k][first:] == sign
                    self._take(series, ends[chosen], lengths[chosen])

    def _take(self, series: int, ends: Array, lengths: Array) -> None:
        if not len(lengths):
            return
        self.envelope.add(series, ends, lengths)
        self.count += len(lengths)
        self.total += float(lengths.sum())
        least, most = (
            (lengths.item(k), ends.item(k)) for k in (lengths.argmin(), lengths.argmax())
        )
        self.shortest, self.longest = min(self.shortest, least), max(self.longest, most)


class Survey:
    """Reads a record once, to its end. `watch` is shown each part of the first track.

    `band` is the first track's under the decoder's `options`. If it is None, `no_band` says why.
    """

    def __init__(
        self,
        record: Record,
        options: Mapping[str, Any],
        watch: Callable[[Part], None] = lambda part: None,
    ) -> None:
        header, tem = record.header, record.header.machines[0]
        self.counts = [
            np.zeros(1 if header.merged else each.channels, np.int64) for each in header.machines
        ]
        self.origin: Exact | None = None
        self.ends: list[Exact] = []
        self.intervals = Intervals(record)
        self.band: Band | None = None
        self.no_band = ""
        self._finished = False
        parts = self._first_track(record, watch)
        if record.assumed and tem.channels > _MAX_ASSUMED_CHANNELS:
            self.no_band = (
                f"{tem.channels} channels are not taken to see one input; if they do, give "
                "`pulse_rate=True`"
            )
            for _ in parts:
                pass
            return
        options = {"use_shifts": header.known_shifts, **options}
        try:
            self.band = find_band(lambda: parts, tem, header.merged, header.clock, options)
        except ValueError as error:
            # Any earlier error is the file's, or an option's.
            if not self._finished:
                raise
            # A stated fmax would give no spectrum either.
            self.no_band = str(error).partition("; give `fmax=`")[0]

    def _first_track(self, record: Record, watch: Callable[[Part], None]) -> Iterator[Part]:
        seen = 0
        with progress(None, "spikes") as show:
            for track, part in record.parts():
                self.origin = part.origin if self.origin is None else self.origin
                self.counts[track] += [len(t) for t in part.times]
                seen += part.size
                show(seen)
                if part.size:
                    ends = [first_of(part), last_of(part), *self.ends]
                    self.ends = [min(ends), max(ends)]
                if part.size and not track:
                    self.intervals.add(part)
                    watch(part)
                if not track:
                    yield part
        self._finished = True
