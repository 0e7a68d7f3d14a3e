"""Spikes, as the core takes them."""

from __future__ import annotations

from typing import TypeAlias

from .. import _checks as check
from .._checks import Array, Exact
from .._part import Part, SignArray, Tally
from .._spikes import Spikes

# The origin in two floats, and a part's times, tally, resolution and signs.
Chunk: TypeAlias = tuple[float, float, tuple[Array, ...], Tally, float, tuple[SignArray, ...]]

_LEAST_INTERVALS = 4


def to_chunk(part: Part, anchor: Exact) -> Chunk:
    """Give a part whose tally is stated, with times from `anchor`."""
    high, low = check.split(part.origin - anchor)
    return high, low, part.times, part.tally or (), part.resolution, part.signs or ()


def to_chunks(spikes: Spikes) -> list[Chunk]:
    """Give a whole record, with times from its origin."""
    return [to_chunk(part, spikes.origin) for part in spikes._stated_parts()]


def refuse_too_few(spikes: Spikes) -> None:
    """Refuse a record with next to no intervals."""
    counts = [sum(map(len, train)) for train in zip(*(p.times for p in spikes._parts), strict=True)]
    starts = spikes.tem.channels if spikes._merged else 1
    intervals = sum(max(count - starts, 0) for count in counts)
    if intervals < _LEAST_INTERVALS:
        raise ValueError(
            f"too few spikes: {len(spikes)} give {intervals} interval(s) between spikes of one "
            f"channel, and a decode needs at least {_LEAST_INTERVALS}; record for longer, or "
            "lower delta"
        )
