"""Imported spikes, held on disk, so that a table in any order comes back in order of time."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array
from ..._part import SignArray
from ..columns.times import Times


class Run(NamedTuple):
    """Spikes in order of time. The signs are 0 where they have none."""

    whole: NDArray[np.int64]
    fraction: Array
    signs: SignArray

    @property
    def times(self) -> Times:
        return Times(self.whole, self.fraction)

    def take(self, index: Any) -> Run:
        return Run(self.whole[index], self.fraction[index], self.signs[index])

    def count_up_to(self, whole: int, fraction: float) -> int:
        first, end = (int(np.searchsorted(self.whole, whole, side)) for side in _SIDES)
        return first + int(np.searchsorted(self.fraction[first:end], fraction, "right"))


_SIDES: tuple[Any, ...] = ("left", "right")
_EMPTY = Run(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int8))


class Spool:
    """Rising times, with their signs, for each of several keys."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._size = 0
        self._runs: dict[Hashable, list[tuple[int, int]]] = {}
        self.first: dict[Hashable, Times] = {}
        self.last: dict[Hashable, Times] = {}
        self.counts: dict[Hashable, int] = {}

    def add(self, key: Hashable, times: Times, signs: SignArray | None) -> None:
        """Append some spikes."""
        count = len(times.whole)
        self._file.seek(self._size)
        self._runs.setdefault(key, []).append((self._size, count))
        for array in (*times, np.zeros(count, np.int8) if signs is None else signs):
            self._size += self._file.write(np.ascontiguousarray(array).data)
        self.first.setdefault(key, times.take([0]))
        self.last[key] = times.take([-1])
        self.counts[key] = self.counts.get(key, 0) + count

    def forget(self, key: Hashable) -> None:
        """Leave a train out from now on."""
        for entries in (self._runs, self.first, self.last, self.counts):
            entries.pop(key, None)

    def windows(self, keys: Sequence[Hashable], size: int) -> Iterator[list[Run]]:
        """Give about `size` spikes at a time, cut at times common to all the keys."""
        share = max(size // len(keys), 16)
        readers = [self._read(key, share) for key in keys]
        held = [_EMPTY] * len(keys)
        going = [True] * len(keys)
        while True:
            for i, reader in enumerate(readers):
                runs = [held[i]]
                while going[i] and sum(len(run.whole) for run in runs) < share:
                    runs.append(next(reader, _EMPTY))
                    going[i] = runs[-1] is not _EMPTY
                held[i] = joined(runs)
            ends = [
                (t.whole[-1], t.fraction[-1]) for t, more in zip(held, going, strict=True) if more
            ]
            if not ends:
                yield held
                return
            end = min(ends)
            counts = [run.count_up_to(*end) for run in held]
            yield [t.take(slice(n)) for t, n in zip(held, counts, strict=True)]
            held = [t.take(slice(n, None)) for t, n in zip(held, counts, strict=True)]

    def _read(self, key: Hashable, step: int) -> Iterator[Run]:
        for start, count in self._runs.get(key, []):
            for first in range(0, count, step):
                arrays: list[Any] = []
                position = start
                for like in _EMPTY:
                    self._file.seek(position + first * like.itemsize)
                    data = self._file.read(min(step, count - first) * like.itemsize)
                    arrays.append(np.frombuffer(data, like.dtype))
                    position += count * like.itemsize
                yield Run(*arrays)


def joined(runs: Sequence[Run]) -> Run:
    """Give one run after another."""
    filled = [run for run in runs if len(run.whole)] or [_EMPTY]
    return filled[0] if len(filled) == 1 else Run(*map(np.concatenate, zip(*filled, strict=True)))
