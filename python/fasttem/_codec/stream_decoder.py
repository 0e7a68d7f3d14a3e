"""Decoding of spikes that arrive in chunks. The state machine is the core's `DecoderStream`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _checks as check
from .. import _core
from .._checks import Array, Exact, ExactLike
from .._limits import MAX_PUSH_SAMPLES, MAX_SAMPLE_INDEX
from .._machines import Machine, checked_machine
from .._part import Tally, first_tally
from .._report import Report, worded
from .._spikes import Spikes, checked_spikes
from .._stream_base import STATE_VERSION, Exclusive
from .chunks import to_chunk
from .options import DecoderOptions, checked_options, takes_options, with_options
from .stream_state import upgraded

if TYPE_CHECKING:
    from typing_extensions import Unpack

_LAYOUT = ("block", "margin", "skew", "phase", "run", "past")


class _State(NamedTuple):
    """All that changes. A call works on a copy, so that a failed one changes nothing."""

    core: _core.DecoderStream  # whose times are seconds after `start`
    start: Exact | None
    tally: Tally
    origin: Exact | None = None  # of the first chunk
    # Whether the first spikes were unlabelled, and their clock. All later ones must agree.
    kind: tuple[bool, Exact | None] | None = None
    warned: bool = False

    def copy(self) -> _State:
        return _State(self.core.copy(), *self[1:])


class StreamDecoder:
    """Decodes spikes chunk by chunk into uniform samples, in constant memory.

    Sample `n` is at `start + n/rate`. Samples trail the spikes by at most `latency`, so call
    `flush` at the end. Neither they nor the report depend on the chunking or on `threads`.

    Parameters
    ----------
    tem : machine
        The machine that fires the spikes.
    fmax, rate : float
        The signal's highest frequency, and the samples per second to give.
    start : int or Fraction, optional
        The exact time of sample 0; by default the first chunk's origin.
    latency : float, optional
        The most, in seconds, by which the output may trail the newest spike. Less costs speed.
    skew : float, optional
        The most, in seconds, by which one channel's spikes may arrive behind another's. By
        default 4096 Nyquist intervals, or a sixteenth of a stated `latency`.
    **options

    Notes
    -----
    **The end.** The output runs up to the last spike, a little beyond the last sample encoded. A
    machine stops firing while its input is below `−bias`, and a decoder cannot tell that from the
    stream's end.

    **Time.** The report's times count from the first chunk's origin, `report.origin`. Chunks from
    `Spikes.from_ticks` are divided by the clock under their own origins, so other cuts of them
    agree only to rounding.

    **Skew.** Once a channel lags by more than `skew`, the decoder goes on without it. So one that
    falls silent stalls nothing, and a spike that comes too late is refused.

    **The report** covers the blocks decoded so far, and does not depend on the chunks. It leaves
    out what `skip` passed over, and the spikes before a stated `start` that is not their origin.
    Errors count against the power of the whole record, so a span of times too coarse for a quiet
    opening goes away when a loud passage follows.

    A stream's report keeps 1024 spans. Past that it joins the closest, so every fault stays
    covered. The report of a file is cut to the samples given.

    **Gaps.** Samples with no spikes near them are zero, and reported. `push` refuses to return more
    than 2²⁵ samples. To go on, take the steps apart. `feed` and `finish` are `push` and `flush`,
    but the samples wait. `ready` counts them, and `position` is the number of the next. `read`
    gives them, and `skip` passes over them at no cost.

    **Failures**, for a `StreamEncoder` too:

    - A call that raises, Ctrl-C included, leaves the stream as it was.
    - Use after `flush` raises `ValueError`. Use from two threads at once raises `RuntimeError`.
    - A pickle resumes bit-identically with the same release and instruction set. Its state carries
      a version and its block length, and later releases read it.
    - No thread outlives a call, so `fork` is safe.

    Examples
    --------
    >>> import numpy as np
    >>> import fasttem as ft
    >>> tone, tem = ft.ToneSignal(440, 0.5), ft.TEM.for_signal(1000, peak=1)
    >>> decoder = ft.StreamDecoder(tem, fmax=1000, rate=8000)
    >>> early = decoder.push(ft.encode(tone, tem, 0, 2))
    >>> samples = np.concatenate([early, decoder.flush()])
    >>> float(samples[8000].round(6)), decoder.report.ok
    (0.5, True)
    """

    __doc__ = with_options(__doc__)

    @takes_options
    def __init__(
        self,
        tem: Machine,
        fmax: float,
        rate: float,
        *,
        start: ExactLike | None = None,
        latency: float | None = None,
        skew: float | None = None,
        **options: Unpack[DecoderOptions],
    ) -> None:
        self._tem = checked_machine(tem)
        if "period" in options:
            raise TypeError(
                "a stream takes no `period=`, which fits all spikes at once; collect them, and "
                "use decode"
            )
        if isinstance(fmax, str):
            raise ValueError(
                "a stream cannot look ahead to find the band, so fmax must be a number of Hz; "
                "decode a first stretch of spikes, and give that result's fmax"
            )
        self._options = checked_options(tem, fmax, options)
        if options.get("method") == "dense":
            raise ValueError("method='dense' has no meaning for a stream; leave it out")
        self._rate = check.positive("rate", rate)
        if self._rate * self._options.nyquist > MAX_PUSH_SAMPLES:
            raise ValueError(
                f"rate={rate:g} is over the limit of {MAX_PUSH_SAMPLES} samples a Nyquist interval "
                f"at fmax={fmax:g}; lower it"
            )
        self._threads = self._options.threads
        self._exclusive = Exclusive("StreamDecoder")
        waited = None if skew is None else check.non_negative("skew", skew)
        allowed = None if latency is None else check.positive("latency", latency)
        native = self._options.native()
        reader = self._options.reader(tem, native)
        layout = _core.Layout.choose(reader, native, self._rate, allowed, waited)
        core = _core.DecoderStream(reader, native, self._rate, layout)
        begin = None if start is None else check.exact("start", start)
        self._now = _State(core, begin, first_tally(tem))

    @property
    def latency(self) -> float:
        """The most, in seconds, by which the last sample given trails the newest spike."""
        return self._now.core.latency

    @property
    def skew(self) -> float:
        """How far, in seconds, a channel may lag before the others go on without it."""
        return self._now.core.layout.skew

    @property
    def position(self) -> int:
        """The number `n` of the next sample."""
        return self._now.core.position

    @property
    def ready(self) -> int:
        """How many samples `read` can give now."""
        return self._now.core.ready

    @property
    def report(self) -> Report:
        """The report on what has been decoded. Past 1024 spans, the closest are joined."""
        return self._report(self._now)

    def push(self, spikes: Spikes) -> Array:
        """Take the next spikes, and give the samples that they complete.

        Parameters
        ----------
        spikes : Spikes
            Each channel's times must follow its earlier ones. The origin may differ.

        Returns
        -------
        array of shape (n,), or with `mixing` (n, signals)

        Examples
        --------
        >>> import fasttem as ft
        >>> tem = ft.TEM.for_signal(100, peak=1)
        >>> decoder = ft.StreamDecoder(tem, fmax=100, rate=200, latency=0.2)
        >>> samples = decoder.push(ft.encode(ft.ToneSignal(10, 0.5), tem, 0, 2))
        >>> len(samples) >= 360, float(samples[200].round(6))
        (True, 0.5)
        """
        with self._exclusive:
            return self._read(self._fed(spikes), None, "feed(spikes)")

    def flush(self) -> Array:
        """End the stream.

        Returns
        -------
        array
            The remaining samples, up to the last spike.

        Examples
        --------
        >>> import fasttem as ft
        >>> tem = ft.TEM.for_signal(100, peak=1)
        >>> decoder = ft.StreamDecoder(tem, fmax=100, rate=200, latency=0.2)
        >>> samples = decoder.push(ft.encode(ft.ToneSignal(10, 0.5), tem, 0, 2))
        >>> len(samples) + len(decoder.flush())
        400
        """
        with self._exclusive:
            return self._read(self._finished(), None, "finish()")

    def feed(self, spikes: Spikes) -> None:
        """As `push`, but keep the samples for `read`.

        Parameters
        ----------
        spikes : Spikes

        Examples
        --------
        >>> import fasttem as ft
        >>> tem = ft.TEM.for_signal(100, peak=1)
        >>> decoder = ft.StreamDecoder(tem, fmax=100, rate=200, latency=0.2)
        >>> decoder.feed(ft.encode(ft.ToneSignal(10, 0.5), tem, 0, 2))
        >>> decoder.position, decoder.ready >= 360
        (0, True)
        """
        with self._exclusive:
            self._now = self._fed(spikes)

    def finish(self) -> None:
        """As `flush`, but keep the samples for `read`.

        Examples
        --------
        >>> import fasttem as ft
        >>> tem = ft.TEM.for_signal(100, peak=1)
        >>> decoder = ft.StreamDecoder(tem, fmax=100, rate=200, latency=0.2)
        >>> decoder.feed(ft.encode(ft.ToneSignal(10, 0.5), tem, 0, 2))
        >>> decoder.finish()
        >>> decoder.ready
        400
        """
        with self._exclusive:
            self._now = self._finished()

    def read(self, count: int) -> Array:
        """Give the next samples.

        Parameters
        ----------
        count : int
            The most to give.

        Returns
        -------
        array
            `count` samples, or as many as are `ready`.

        Examples
        --------
        >>> import fasttem as ft
        >>> tem = ft.TEM.for_signal(100, peak=1)
        >>> decoder = ft.StreamDecoder(tem, fmax=100, rate=200, latency=0.2)
        >>> decoder.feed(ft.encode(ft.ToneSignal(10, 0.5), tem, 0, 2))
        >>> decoder.read(128).shape, decoder.position
        ((128,), 128)
        """
        most = check.integer("count", count, 0, MAX_PUSH_SAMPLES // self._tem.signals)
        with self._exclusive:
            return self._read(self._now.copy(), most)

    def skip(self, count: int) -> None:
        """Pass over the next samples, ready or not, at no cost: a gap, for example.

        Parameters
        ----------
        count : int
            How many. The report leaves them out.

        Examples
        --------
        >>> import fasttem as ft
        >>> tem = ft.TEM.for_signal(100, peak=1)
        >>> decoder = ft.StreamDecoder(tem, fmax=100, rate=200, latency=0.2)
        >>> decoder.skip(200)
        >>> float(decoder.push(ft.encode(ft.ToneSignal(10, 0.5), tem, 0, 2))[0].round(6))
        0.5
        """
        with self._exclusive:
            self._now.core.skip(check.integer("count", count, 0, MAX_SAMPLE_INDEX - self.position))

    @property
    def _native(self) -> _core.DecoderStream:
        return self._now.core

    def _silence(self) -> None:
        """Give no warning, for a caller that shows the report itself."""
        self._now = self._now._replace(warned=True)

    def _align(self, origin: Exact) -> None:
        """Before the first spikes: cut the blocks as `decode` does for spikes of this origin."""
        layout = self._now.core.layout
        layout.phase = math.remainder(origin - (self._now.start or 0), layout.block)
        self._now = self._now._replace(core=self._core_for(layout, None))

    def _core_for(
        self, layout: _core.Layout, kind: tuple[bool, Exact | None] | None
    ) -> _core.DecoderStream:
        native = self._options.native(*kind or ())
        reader = self._options.reader(self._tem, native)
        return _core.DecoderStream(reader, native, self._rate, layout)

    def _fed(self, spikes: Spikes) -> _State:
        now = self._now.copy()
        if checked_spikes(spikes).tem is not self._tem:
            self._check_machine(spikes.tem)
        kind = spikes._merged, spikes.clock
        # Without ticks, spikes from a clock have no origin.
        if now.origin is None and (spikes.clock is None or len(spikes)):
            start = spikes.origin if now.start is None else now.start
            now = now._replace(origin=spikes.origin, start=start)
            if start == spikes.origin:
                now.core.report_all()
        if kind != now.kind and len(spikes):
            now = self._with_kind(now, kind)
        chunks, tally = [], now.tally
        for part in spikes._parts:
            stated, tally = part.continued(tally) if tally else (part, tally)
            # Until the first spikes, only a tally is worth keeping.
            if now.start is not None and (tally or kind == now.kind):
                chunks.append(to_chunk(stated, now.start))
        now.core.feed(chunks)
        return now._replace(tally=tally) if tally else now

    def _check_machine(self, tem: Machine) -> None:
        if tem.channels != self._tem.channels:
            raise ValueError(
                f"spikes has {tem.channels} channels, but this stream has {self._tem.channels}"
            )
        ours, theirs = self._tem._arguments(), tem._arguments()
        if not (self._options.values["use_shifts"] or self._tem._READS_INITIAL):
            ours["initial"] = theirs["initial"] = None
        if type(tem) is not type(self._tem) or ours != theirs:
            raise ValueError(f"spikes comes from {tem!r}, but this stream decodes {self._tem!r}")

    def _with_kind(self, now: _State, kind: tuple[bool, Exact | None]) -> _State:
        if now.kind is not None and not now.core.ended:
            raise ValueError(
                "spikes differs from the stream's earlier chunks in its clock or in having "
                "labels; make every chunk the same way"
            )
        if kind == (False, None) or now.core.ended:
            return now._replace(kind=kind)
        core = self._core_for(now.core.layout, kind)
        core.restore(now.core.save())
        return now._replace(core=core, kind=kind)

    def _finished(self) -> _State:
        now = self._now.copy()
        now.core.finish()
        return now

    def _read(self, now: _State, most: int | None, instead: str = "") -> Array:
        core, signals = now.core, self._tem.signals
        count = core.ready if most is None else min(core.ready, most)
        if count * signals > MAX_PUSH_SAMPLES:
            raise ValueError(
                f"this would return {count} samples, over the limit of {MAX_PUSH_SAMPLES} for one "
                f"call; call {instead} in its place, and then read(count) in pieces, or "
                "skip(count) to pass over a gap"
            )
        out = np.empty(count if self._tem.mixing is None else (count, signals))
        core.read(out, self._threads)
        if not now.warned and (count or core.ended) and not core.ok:
            # Set first: should the warning raise, the same call then succeeds.
            self._silence()
            now = now._replace(warned=True)
            self._report(now)._warn(stacklevel=3)
        self._now = now
        return out

    def _report(self, now: _State) -> Report:
        start = now.start or 0
        origin = start if now.origin is None else now.origin
        return worded(now.core.report(), self._tem, start)._moved_to(origin)

    def __getstate__(self) -> dict[str, Any]:
        state = self._now._asdict()
        core = state.pop("core")
        arguments = {"tem": self._tem, "fmax": self._options.fmax, "rate": self._rate}
        return {
            "version": STATE_VERSION,
            "arguments": arguments | dict(self._options.values),
            **{name: getattr(core.layout, name) for name in _LAYOUT},
            "core": core.save(),
            "state": state,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded(state)
        StreamDecoder.__init__(self, **state["arguments"])
        # The state counts in the blocks that it was saved with, whatever this release would choose.
        layout = _core.Layout()
        for name in state.keys() & _LAYOUT:
            setattr(layout, name, state[name])
        core = self._core_for(layout, state["state"]["kind"])
        core.restore(state["core"])
        core.skip(state.get("skip", 0))
        self._now = _State(core, **state["state"])

    def __repr__(self) -> str:
        state = ", flushed" if self._now.core.ended else ""
        return (
            f"<StreamDecoder: {self.position} samples at {self._rate:g} Hz, "
            f"latency {self.latency:.3g} s{state}>"
        )
