"""Imported spike times, held on disk, so that a table in any order comes back in order of time."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import BinaryIO

import numpy as np

from .._formats.table import Times

_EMPTY = Times(np.empty(0, np.int64), np.empty(0))


class Spool:
    """Rising times for each of several keys."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._size = 0
        self._runs: dict[Hashable, list[tuple[int, int]]] = {}
        self.last: dict[Hashable, Times] = {}

    def add(self, key: Hashable, times: Times) -> None:
        """Append some times, and keep the last in `last`."""
        self._runs.setdefault(key, []).append((self._size, len(times.whole)))
        self._size += self._file.write(
            np.stack([times.whole, times.fraction.view(np.int64)], 1).data
        )
        self.last[key] = times.take([-1])

    def windows(self, keys: Sequence[Hashable], size: int) -> Iterator[list[Times]]:
        """Give about `size` spikes at a time, cut at times common to all the keys."""
        share = max(size // len(keys), 16)
        readers = [self._read(key, share) for key in keys]
        held = [_EMPTY] * len(keys)
        going = [True] * len(keys)
        while True:
            for i, reader in enumerate(readers):
                while going[i] and len(held[i].whole) < share:
                    more = next(reader, _EMPTY)
                    going[i] = more is not _EMPTY
                    held[i] = joined(held[i], more)
            ends = [
                (t.whole[-1], t.fraction[-1]) for t, more in zip(held, going, strict=True) if more
            ]
            if not ends:
                yield held
                return
            whole, fraction = min(ends)
            counts = [
                int(((t.whole < whole) | ((t.whole == whole) & (t.fraction <= fraction))).sum())
                for t in held
            ]
            yield [t.take(slice(n)) for t, n in zip(held, counts, strict=True)]
            held = [t.take(slice(n, None)) for t, n in zip(held, counts, strict=True)]

    def _read(self, key: Hashable, step: int) -> Iterator[Times]:
        for position, count in self._runs.get(key, []):
            for first in range(0, count, step):
                self._file.seek(position + 16 * first)
                pairs = np.frombuffer(self._file.read(16 * min(step, count - first)), np.int64)
                yield Times(pairs[0::2].copy(), pairs[1::2].copy().view(np.float64))


def joined(first: Times, second: Times) -> Times:
    """Give one run of times after another."""
    return Times(np.r_[first.whole, second.whole], np.r_[first.fraction, second.fraction])
