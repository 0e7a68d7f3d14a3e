"""A long record as stretches of bounded size, each under one origin."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from .._checks import Exact
from .._part import Part, Tally


def stretches(parts: Iterable[Part], tally: Tally, spikes: int, seconds: float) -> Iterator[Part]:
    """Give stretches of at most so many spikes and seconds, reading no further than each needs.

    `tally` is that before the first part, and each stretch states its own.
    """
    held: list[Part] = []
    stop: Exact = 0
    room = spikes
    for given in parts:
        part, tally = given.continued(tally)
        while part.size:
            first = min(t.item(0) for t in part.times if len(t))
            if not held:
                stop, room = part.origin + Fraction(first) + Fraction(seconds), spikes
            ends = [int(np.searchsorted(t, float(stop - part.origin), "right")) for t in part.times]
            if sum(ends) > room:
                earliest = np.concatenate([t[: room + 1] for t in part.times])
                limit = np.partition(earliest, room)[room]
                ends = [int(np.searchsorted(t, limit)) for t in part.times]
            held.append(part.sliced([0] * len(ends), ends))
            part = part.sliced(ends, [len(t) for t in part.times])
            room -= sum(ends)
            if part.size or not room:
                yield _joined(held)
                held = []
    if held:
        yield _joined(held)


def _joined(parts: list[Part]) -> Part:
    head = parts[0]
    moved = [[t + float(part.origin - head.origin) for t in part.times] for part in parts]
    signs = zip(*(part.signs or () for part in parts), strict=True)
    return head._replace(
        times=tuple(map(np.concatenate, zip(*moved, strict=True))),
        signs=head.signs and tuple(map(np.concatenate, signs)),
    )
