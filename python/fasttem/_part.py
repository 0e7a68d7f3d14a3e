"""A stretch of spikes under one origin, and the bookkeeping of their signs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._checks import Array, Exact
from ._machines import Machine, Signs

SignArray: TypeAlias = NDArray[np.int8]
# For each channel, how many spikes of sign +1 and of sign −1 came before some point. A delta
# modulator's level follows from it, and so does the next of alternating signs.
Tally: TypeAlias = tuple[tuple[int, int], ...]


class Part(NamedTuple):
    """A stretch of a record under one origin, which keeps its offsets small and so precise."""

    origin: Exact
    # One read-only, rising array a channel; for unlabelled spikes, one array in all.
    times: tuple[Array, ...]
    # Before this part. None: it goes on from the part before, or the spikes have no signs.
    tally: Tally | None = None
    # Seconds to which the times were rounded, where that is coarser than their float64 offsets.
    resolution: float = 0.0
    # One read-only array of ±1 a channel. None: the spikes have no signs, or these alternate.
    signs: tuple[SignArray, ...] | None = None

    @property
    def size(self) -> int:
        """The spikes of all channels."""
        return sum(map(len, self.times))

    @property
    def first_sign(self) -> tuple[int, ...] | None:
        """Where signs alternate and the tally is stated, each channel's first."""
        if not self.tally or self.signs is not None:
            return None
        return tuple(1 if (ups + downs) % 2 == 0 else -1 for ups, downs in self.tally)

    def each_sign(self) -> tuple[SignArray, ...] | None:
        """Give every spike's sign. Alternating ones need the tally to be stated."""
        if self.first_sign is None:
            return self.signs
        made = tuple(np.empty(len(t), np.int8) for t in self.times)
        for signs, first in zip(made, self.first_sign, strict=True):
            signs[0::2], signs[1::2] = first, -first
            signs.flags.writeable = False
        return made

    def continued(self, tally: Tally) -> tuple[Part, Tally]:
        """Give this part with its tally stated, by default as `tally`, and the tally after it."""
        stated = self._replace(tally=self.tally or tally or None)
        return stated, stated._tally_at([len(t) for t in self.times]) or ()

    def sliced(self, begins: Sequence[int], ends: Sequence[int]) -> Part:
        """Give each channel's spikes from one index up to another. State the tally first."""
        cuts = [slice(a, b) for a, b in zip(begins, ends, strict=True)]
        return self._replace(
            times=tuple(t[cut] for t, cut in zip(self.times, cuts, strict=True)),
            tally=self._tally_at(begins),
            signs=self.signs and tuple(s[cut] for s, cut in zip(self.signs, cuts, strict=True)),
        )

    def between(self, start: Exact | None, stop: Exact | None) -> Part:
        """Give the spikes from `start` up to `stop`, either of which may be open."""
        low = -np.inf if start is None else float(start - self.origin)
        high = np.inf if stop is None else float(stop - self.origin)
        begins, ends = ([int(np.searchsorted(t, at)) for t in self.times] for at in (low, high))
        return self.sliced(begins, ends)

    def _tally_at(self, counts: Sequence[int]) -> Tally | None:
        """Give the tally after the first `counts` spikes of each channel."""
        if not self.tally:
            return None
        if self.signs is None:
            return tally_after(self.tally, counts)
        rises = [int(np.count_nonzero(s[:n] > 0)) for s, n in zip(self.signs, counts, strict=True)]
        return tuple(
            (ups + up, downs + int(n) - up)
            for (ups, downs), up, n in zip(self.tally, rises, counts, strict=True)
        )


def first_tally(tem: Machine) -> Tally:
    """Give the tally where a record starts; empty if the spikes have no signs."""
    return () if tem._SIGNS is Signs.NONE else ((0, 0),) * tem.channels


def tally_of(first_signs: Iterable[int]) -> Tally:
    """Give a tally after which alternating signs start with these."""
    return tuple((0, 0) if sign > 0 else (1, 0) for sign in first_signs)


def tally_after(tally: Tally, counts: Sequence[int]) -> Tally:
    """Give the tally after `counts` more spikes of alternating sign; the first of all is +1."""
    totals = (ups + downs + int(n) for (ups, downs), n in zip(tally, counts, strict=False))
    return tuple((total - total // 2, total // 2) for total in totals)
