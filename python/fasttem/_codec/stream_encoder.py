"""Encoding of samples that arrive in chunks."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _core
from .._checks import Array, ExactLike
from .._machines import Machine, checked_machine
from .._part import tally_of
from .._spikes import Spikes
from .._stream_base import STATE_VERSION, Exclusive, check_version
from .encode import Flaws, Seed, as_spikes, checked_flaws


class StreamEncoder:
    """Encodes uniform samples chunk by chunk, in constant memory.

    The signal is that of `SampledSignal`. Spikes trail the samples by at most 232 samples, so
    call `flush` at the end. They do not depend on the chunking or on `threads`.

    Parameters
    ----------
    tem : machine
    rate : float
        Samples per second.
    start : int or Fraction
        The exact time of the first sample. Encoding begins a little earlier, on zeros, so that a
        decoder recovers the first sample too.
    threads : int, optional
        By default all cores.
    jitter, noise, clock, seed
        As for `encode`.

    Notes
    -----
    The encoder rounds its times to about 5e-11 of a sample, which makes them the same exact numbers
    under any origin. A chunk from more than 196,608 samples keeps several origins inside it. Pass
    such a chunk on or save it as it is, since its `times` has to round.

    Failures and pickles are as for `StreamDecoder`.

    Examples
    --------
    >>> import fasttem as ft, numpy as np
    >>> encoder = ft.StreamEncoder(ft.TEM(1, 0.5, 2), rate=1)
    >>> chunks = [encoder.push(np.zeros(500)), encoder.push(np.zeros(500)), encoder.flush()]
    >>> [len(spikes) for spikes in chunks]
    [768, 1152, 504]
    """

    def __init__(
        self,
        tem: Machine,
        rate: float,
        *,
        start: ExactLike = 0,
        threads: int | None = None,
        jitter: float = 0,
        noise: float = 0,
        clock: ExactLike | None = None,
        seed: Seed = None,
    ) -> None:
        self._open(tem, rate, start, threads, checked_flaws(jitter, noise, clock, seed))

    def _open(
        self, tem: Machine, rate: float, start: ExactLike, threads: int | None, flaws: Flaws
    ) -> None:
        self._tem = checked_machine(tem)
        self._rate = check.positive("rate", rate)
        self._start = check.exact("start", start)
        check.thread_count(threads)
        self._threads = threads
        self._flaws = flaws
        self._exclusive = Exclusive("StreamEncoder")
        self._native = _core.StreamEncoder(tem._bank(), self._rate, flaws.native(self._start))

    @property
    def fmax(self) -> float:
        """The highest frequency of the interpolated signal, which a decoder needs to know."""
        return self._native.fmax

    def push(self, samples: ArrayLike) -> Spikes:
        """Take the next samples. A call that fails changes nothing.

        Parameters
        ----------
        samples : array of shape (n,), or with `mixing` (n, signals)

        Returns
        -------
        Spikes
            Those that these samples settle; perhaps none.

        Examples
        --------
        >>> import fasttem as ft
        >>> len(ft.StreamEncoder(ft.TEM(1, 0.5, 2), rate=1).push([0.1, 0.2]))
        0
        """
        fresh = self._checked(samples)
        with self._exclusive:
            fired = self._native.push(fresh, check.thread_count(self._threads))
        return as_spikes(fired, self._tem, self._start, self._flaws.clock)

    def flush(self) -> Spikes:
        """End the stream.

        Returns
        -------
        Spikes
            The rest, which reach a little beyond the last sample.

        Examples
        --------
        >>> import fasttem as ft
        >>> encoder = ft.StreamEncoder(ft.TEM(1, 0.5, 2), rate=1)
        >>> _ = encoder.push([0.1, 0.2])
        >>> bool(encoder.flush().times[0][-1] > 2)
        True
        """
        with self._exclusive:
            fired = self._native.flush(check.thread_count(self._threads))
        return as_spikes(fired, self._tem, self._start, self._flaws.clock)

    def _checked(self, samples: ArrayLike) -> Array:
        fresh = check.finite_array("samples", samples)
        signals = self._tem.signals
        if fresh.ndim == 1 and (signals == 1 or not fresh.size):
            return fresh
        if fresh.ndim != 2 or fresh.shape[1] != signals:
            wanted = "(n,)" if self._tem.mixing is None else f"(n, {signals})"
            raise ValueError(
                f"samples must have shape {wanted}, not {fresh.shape}; "
                "each track of a recording needs its own encoder"
            )
        return fresh

    def _progress(self) -> dict[str, Any]:
        with self._exclusive:
            return self._native.state()

    def __getstate__(self) -> dict[str, Any]:
        arguments = {"tem": self._tem, "rate": self._rate, "start": self._start}
        return {
            "version": STATE_VERSION,
            "arguments": {**arguments, "threads": self._threads},
            "flaws": self._flaws._asdict(),
            "progress": self._progress(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state)
        self._open(**state["arguments"], flaws=Flaws(**state.get("flaws", {})))
        progress = state["progress"]
        if state["version"] == 1:
            channels = [
                ((high, low), rest, ahead, tally_of([sign])[0], None)
                for high, low, sign, rest, ahead in progress["channels"]
            ]
            progress = {**progress, "lead": state["lead"], "channels": channels}
        self._native.restore(**progress)

    def __repr__(self) -> str:
        now = self._progress()
        state = ", flushed" if now["flushed"] else ""
        return f"<StreamEncoder: {now['received']} samples at {self._rate:g} Hz{state}>"
