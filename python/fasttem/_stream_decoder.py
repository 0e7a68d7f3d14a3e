"""Decoding of spikes that arrive in chunks.

Time is cut into fixed blocks. Each is decoded by itself once every spike within its margin must
have arrived, so the samples do not depend on the chunks.
"""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from . import _checks as check
from . import _core
from ._bank import native_bank
from ._checks import Array, Exact, ExactLike
from ._limits import MAX_PUSH_SAMPLES, MAX_REPORT_SPANS, MAX_SAMPLE_INDEX, MAX_SPIKES
from ._machines import Machine, checked_machine
from ._options import (
    DEFAULT_TOL,
    Chunk,
    Jitter,
    checked_method,
    checked_options,
    first_signs,
    refuse_far,
    to_chunk,
)
from ._report import Finding, Record, Report, describe, extended, make_report, too_few
from ._spikes import Spikes, checked_spikes
from ._stream_base import STATE_VERSION, Exclusive, check_version, refuse_flushed

# In Nyquist intervals: the default skew, and room for the rounding of times in this module.
_DEFAULT_SKEW = 4096
_GUARD = 0.5
# The default skew's share of a stated latency.
_SKEW_SHARE = 1 / 16
# Blocks decoded in one call of the core, which bounds the memory that a large push takes.
_BLOCKS_AT_ONCE = 256


class _State:
    """All that changes. A call works on a copy, so that a failed one changes nothing.

    Times are seconds after `start`.
    """

    start: Exact | None = None
    origin: Exact | None = None  # of the first chunk; None until then
    merged = False
    clock: Exact | None = None
    signs: tuple[int, ...] = ()
    pending: tuple[tuple[float, int, Chunk], ...] = ()  # each with its newest time and its size
    held = 0  # spikes in `pending`
    latest: tuple[tuple[float, float, float] | None, ...] = ()  # each channel's last: origin, time
    first = math.inf
    newest = -math.inf
    closed = 0  # blocks before this one have all their spikes
    reported = 0  # and before this one are in the report
    position = 0  # the next sample
    ended = False
    findings: tuple[Finding, ...] = ()
    repaired = 0
    jitter = 0.0
    warned = False

    def copy(self) -> _State:
        twin = _State()
        twin.__dict__.update(self.__dict__)
        return twin


class _Decoded(NamedTuple):
    blocks: range
    pieces: _core.Piecewise


class StreamDecoder:
    """Decodes spikes chunk by chunk into uniform samples, in constant memory.

    Sample `n` is at `start + n/rate`. Samples trail the spikes by at most `latency`, so call
    `flush` at the end. They do not depend on the chunking or on `threads`.

    Parameters
    ----------
    tem : TEM or ASDM
    fmax, rate : float
        The signal's highest frequency, and the samples a second to give.
    start : int or Fraction, optional
        An exact time; by default the first chunk's origin.
    latency : float, optional
        The most, in seconds, by which the output may trail the newest spike. Less costs speed.
    skew : float, optional
        The most, in seconds, by which one channel's spikes may arrive behind another's. By
        default 4096 Nyquist intervals, or a sixteenth of a stated `latency`.
    tol, method, jitter, use_shifts, repair, use_delta, threads
        As for `decode`. A stream is always banded.
    """

    def __init__(
        self,
        tem: Machine,
        fmax: float,
        rate: float,
        *,
        start: ExactLike | None = None,
        latency: float | None = None,
        skew: float | None = None,
        tol: float = DEFAULT_TOL,
        method: Literal["auto", "banded"] = "auto",
        jitter: Jitter = None,
        use_shifts: bool = False,
        repair: bool = False,
        use_delta: bool = True,
        threads: int | None = None,
    ) -> None:
        self._tem = checked_machine(tem)
        self._options = checked_options(tem, fmax, tol, jitter, use_shifts, repair, use_delta)
        if checked_method(method) == "dense":
            raise ValueError("method='dense' has no meaning for a stream; leave it out")
        self._rate = check.positive("rate", rate)
        if self._rate * self._options.nyquist > MAX_PUSH_SAMPLES:
            raise ValueError(
                f"rate={rate:g} is over the limit of {MAX_PUSH_SAMPLES} samples a Nyquist interval "
                f"at fmax={fmax:g}; lower it"
            )
        self._threads = threads
        self._workers = check.thread_count(threads)
        self._bank = native_bank(tem)
        self._guard = _GUARD * self._options.nyquist
        self._budget, self._skew = self._share(latency, skew)
        self._now = _State()
        self._now.start = None if start is None else check.exact("start", start)
        self._now.signs = first_signs(tem)
        self._exclusive = Exclusive("StreamDecoder")
        self._make_plan(self._now)

    def _share(self, latency: float | None, skew: float | None) -> tuple[float, float]:
        """Split the latency into the time for a block with its margin, and the skew."""
        stated = None if skew is None else check.non_negative("skew", skew)
        if latency is None:
            return math.inf, _DEFAULT_SKEW * self._options.nyquist if stated is None else stated
        allowed = check.positive("latency", latency)
        fixed = 2 * self._guard + 1 / self._rate
        native = self._options.native(self._tem, False, None)
        least = _core.Plan.least_budget(self._bank, native) + fixed
        least = least / (1 - _SKEW_SHARE) if stated is None else least + stated
        unit = 10.0 ** (math.floor(math.log10(least)) - 2)
        least = float(f"{math.ceil(least / unit) * unit:.3g}")
        if allowed < least:
            raise ValueError(
                f"latency={allowed:g} s is too small: the least possible with this machine at "
                f"tol={self._options.tol:g} is {least:g} s; raise latency or tol"
            )
        waited = allowed * _SKEW_SHARE if stated is None else stated
        return (allowed - waited - fixed) * (1 - 1e-12), waited

    def _make_plan(self, now: _State) -> None:
        native = self._options.native(self._tem, now.merged, now.clock)
        self._plan = _core.Plan.banded(self._bank, native, self._budget)
        self._block = self._plan.block
        self._margin = self._plan.margin + self._guard
        self._decoded: _Decoded | None = None

    @property
    def latency(self) -> float:
        """The most, in seconds, by which the last sample given trails the newest spike."""
        return self._block + self._margin + self._guard + self._skew + 1 / self._rate

    @property
    def skew(self) -> float:
        """How far, in seconds, a channel may lag before the others go on without it."""
        return self._skew

    @property
    def position(self) -> int:
        """The number `n` of the next sample."""
        return self._now.position

    @property
    def ready(self) -> int:
        """How many samples `read` can give now."""
        return self._ready(self._now)

    @property
    def report(self) -> Report:
        """The report on what has been decoded. Past 1024 spans, the closest are joined."""
        return self._report(self._now)

    def push(self, spikes: Spikes) -> Array:
        """Take the next spikes, and give the samples that they complete."""
        with self._exclusive:
            now = self._now.copy()
            self._feed(now, spikes)
            return self._read(now, None, "feed(spikes)")

    def flush(self) -> Array:
        """End the stream, and give the remaining samples, up to the last spike."""
        with self._exclusive:
            now = self._now.copy()
            self._end(now)
            return self._read(now, None, "finish()")

    def feed(self, spikes: Spikes) -> None:
        """As `push`, but keep the samples for `read`."""
        with self._exclusive:
            now = self._now.copy()
            self._feed(now, spikes)
            self._now = now

    def finish(self) -> None:
        """As `flush`, but keep the samples for `read`."""
        with self._exclusive:
            now = self._now.copy()
            self._end(now)
            self._now = now

    def read(self, count: int) -> Array:
        """Give the next `count` samples, or as many as are `ready`."""
        most = check.integer("count", count, 0, MAX_PUSH_SAMPLES // self._tem.signals)
        with self._exclusive:
            return self._read(self._now.copy(), most)

    def skip(self, count: int) -> None:
        """Pass over the next `count` samples, ready or not, at no cost: a gap, for example."""
        with self._exclusive:
            now = self._now.copy()
            now.position += check.integer("count", count, 0, MAX_SAMPLE_INDEX - now.position)
            self._forget(now)
            self._now = now

    def _silence(self) -> None:
        """Give no warning, for a caller that shows the report itself."""
        self._now.warned = True

    def _began_before(self, time: Exact) -> None:
        """Take a lack of spikes after `time` for a gap, and not for the record's start."""
        now = self._now
        now.origin = now.start if now.origin is None else now.origin
        now.first = min(now.first, float(time - (now.start or 0)))

    def _has_all_until(self, time: Exact) -> None:
        """Say that the record goes on, but that no more of its spikes come before `time`."""
        now, reached = self._now, float(time - (self._now.start or 0))
        now.origin = now.start if now.origin is None else now.origin
        now.first = min(now.first, reached)
        now.closed = max(now.closed, self._plan.block_of(reached - self._margin))

    def _feed(self, now: _State, spikes: Spikes) -> None:
        if now.ended:
            refuse_flushed("StreamDecoder")
        if checked_spikes(spikes).tem is not self._tem:
            self._check_machine(spikes.tem)
        if spikes._clock is not None and not len(spikes):
            return  # No ticks, so no origin either.
        if now.origin is None:
            now.origin = spikes.origin
        if now.start is None:
            now.start = spikes.origin
        if not now.latest or spikes._merged != now.merged or spikes._clock != now.clock:
            if not len(spikes):
                return
            self._take_kind(now, spikes)
        for part in spikes._parts:
            chunk, now.signs = to_chunk(part, now.start, now.signs)
            self._take(now, chunk)
        if now.held > MAX_SPIKES:
            raise ValueError(
                f"the stream would hold over {MAX_SPIKES} spikes; read its samples, push smaller "
                "chunks, or check fmax and the times' unit"
            )
        slowest = min([-math.inf if last is None else last[0] + last[2] for last in now.latest])
        complete = max(slowest, now.newest - self._skew) - self._margin
        now.closed = max(now.closed, self._plan.block_of(complete))
        self._forget(now)

    def _check_machine(self, tem: Machine) -> None:
        if tem.channels != self._tem.channels:
            raise ValueError(
                f"spikes has {tem.channels} channels, but this stream has {self._tem.channels}"
            )
        ours, theirs = self._tem._arguments(), tem._arguments()
        if not self._options.use_shifts:
            del ours["initial"], theirs["initial"]
        if type(tem) is not type(self._tem) or ours != theirs:
            raise ValueError(f"spikes comes from {tem!r}, but this stream decodes {self._tem!r}")

    def _take_kind(self, now: _State, spikes: Spikes) -> None:
        if now.latest:
            raise ValueError(
                "spikes differs from the stream's earlier chunks in its clock or in having "
                "labels; make every chunk the same way"
            )
        now.merged, now.clock = spikes._merged, spikes._clock
        now.latest = (None,) * len(spikes._parts[0].times)
        self._make_plan(now)

    def _take(self, now: _State, chunk: Chunk) -> None:
        high, low, trains = chunk[:3]
        latest = list(now.latest)
        first, newest, count = math.inf, -math.inf, 0
        for i, times in enumerate(trains):
            if not len(times):
                continue
            head, tail = times.item(0), times.item(-1)
            last = latest[i]
            if last is not None:
                step = ((high - last[0]) + (low - last[1])) + (head - last[2])
                if step < 0 or (step == 0 and not now.merged):
                    raise ValueError(
                        f"spikes is not sorted: channel {i}'s first time, {high + head!r} s after "
                        f"start, repeats or precedes its last, {last[0] + last[2]!r} s; push "
                        "chunks in order, each once"
                    )
            latest[i] = high, low, tail
            first, newest = min(first, high + head), max(newest, high + tail)
            count += len(times)
        if not count:
            return
        refuse_far(max(-first, newest), self._options)
        if now.closed > 0 and first < now.closed * self._block + self._margin - self._guard / 2:
            raise ValueError(
                f"spikes has a time {now.newest - first:g} s behind the newest, beyond this "
                f"stream's skew of {self._skew:g} s; push the channels together, or raise skew"
            )
        now.latest = tuple(latest)
        now.first, now.newest = min(now.first, first), max(now.newest, newest)
        now.pending += ((newest, count, chunk),)
        now.held += count

    def _end(self, now: _State) -> None:
        if now.ended:
            refuse_flushed("StreamDecoder")
        now.ended = True

    def _ready(self, now: _State) -> int:
        if not now.ended:
            end = self._plan.first_sample(now.closed, self._rate)
        else:
            end = math.floor(now.newest * self._rate) + 1 if now.latest else 0
        return max(min(end, MAX_SAMPLE_INDEX) - now.position, 0)

    def _block_of_sample(self, n: int) -> int:
        block = self._plan.block_of(n / self._rate)
        block -= self._plan.first_sample(block, self._rate) > n
        return block + (self._plan.first_sample(block + 1, self._rate) <= n)

    def _read(self, now: _State, most: int | None, instead: str = "") -> Array:
        count = self._ready(now) if most is None else min(self._ready(now), most)
        signals = self._tem.signals
        if count * signals > MAX_PUSH_SAMPLES:
            raise ValueError(
                f"this would return {count} samples, over the limit of {MAX_PUSH_SAMPLES} for one "
                f"call; call {instead} in its place, and then read(count) in pieces, or "
                "skip(count) to pass over a gap"
            )
        out = np.empty(count if self._tem.mixing is None else (count, signals))
        known = now.findings
        done = 0
        while done < count:
            block = self._block_of_sample(now.position)
            decoded = self._decoded
            if decoded is None or block not in decoded.blocks or block >= now.reported:
                last = self._block_of_sample(now.position + count - done - 1)
                decoded = self._decode(now, block, last + 1)
            end = self._plan.first_sample(decoded.blocks.stop, self._rate)
            piece = out[done : done + end - now.position]
            decoded.pieces.sample(self._rate, now.position, piece, self._workers)
            now.position += len(piece)
            done += len(piece)
        if count:
            self._forget(now)
        if not now.warned and (now.findings is not known or now.ended):
            report = self._report(now)
            if not report.ok:
                # Set first: should the warning raise, the same call then succeeds.
                now.warned = self._now.warned = True
                report._warn(stacklevel=3)
        self._now = now
        return out

    def _decode(self, now: _State, first: int, end: int) -> _Decoded:
        """Decode some of the blocks from `first` up to `end`."""
        # A block that was reported before a pickle is decoded again, by itself.
        again = first < now.reported
        if again:
            end = first + 1
        elif end - first > _BLOCKS_AT_ONCE:
            end = min(end, max(first, self._next_with_spikes(now, first)) + _BLOCKS_AT_ONCE)
        blocks = range(first, end)
        chunks = [entry[2] for entry in now.pending]
        pieces, findings, repaired, jitters = _core.decode(
            self._plan, chunks, blocks.start, blocks.stop, self._workers
        )
        if not again:
            now.reported = blocks.stop
            now.repaired += repaired
            now.jitter = jitters[-1] if jitters else now.jitter
            if findings:
                now.findings = extended(now.findings, findings, self._guard, MAX_REPORT_SPANS)
        self._decoded = _Decoded(blocks, pieces)
        return self._decoded

    def _next_with_spikes(self, now: _State, block: int) -> int:
        """Give about the first block from `block` on that is not within a gap."""
        begin = block * self._block - self._margin
        times = [
            high + train.item(k)
            for *_, (high, _, trains, _, _) in now.pending
            for train in trains
            if (k := int(np.searchsorted(train, begin - high))) < len(train)
        ]
        return self._plan.block_of(min(times, default=math.inf))

    def _forget(self, now: _State) -> None:
        """Drop the chunks that no later sample needs."""
        needed = self._block_of_sample(now.position) * self._block - self._margin
        if now.pending and now.pending[0][0] < needed:
            now.pending = tuple(entry for entry in now.pending if entry[0] >= needed)
            now.held = sum(entry[1] for entry in now.pending)

    def _report(self, now: _State) -> Report:
        if now.origin is None or now.start is None or now.first == math.inf:
            return Report(origin=now.origin or 0)
        record = Record.of(self._plan, now.first, now.newest if now.ended else None)
        record = record._replace(begin=min(record.begin, 0.0))
        findings = now.findings
        if now.ended:
            findings = extended(findings, [too_few(now.newest, math.inf)], self._guard)
        spans = describe(findings, record, float(now.start - now.origin))
        return make_report(spans, now.repaired, now.jitter, now.origin)

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": STATE_VERSION,
            "arguments": {
                "tem": self._tem,
                "rate": self._rate,
                "threads": self._threads,
                **self._options._asdict(),
            },
            "budget": self._budget,
            "skew": self._skew,
            # The state counts in blocks. A release with other blocks needs these to convert it.
            "block": self._block,
            "margin": self._margin,
            "state": vars(self._now.copy()),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        StreamDecoder.__init__(self, **state["arguments"])
        self._budget, self._skew = state["budget"], state["skew"]
        self._now.__dict__.update(state["state"])
        self._make_plan(self._now)

    def __repr__(self) -> str:
        state = ", flushed" if self._now.ended else ""
        return (
            f"<StreamDecoder: {self.position} samples at {self._rate:g} Hz, "
            f"latency {self.latency:.3g} s{state}>"
        )
