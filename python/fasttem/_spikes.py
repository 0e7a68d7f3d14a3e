"""Spike times of a bank, as an exact origin plus offsets."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _checks as check
from ._checks import Array, Exact, ExactLike
from ._limits import MAX_MAGNITUDE
from ._machines import ASDM, Machine, checked_machine

# Ticks under one origin. Float64 offsets then resolve a hundredth of a tick.
_TICKS_PER_PART = 2**46


class Part(NamedTuple):
    """A stretch of a record under one origin, which keeps its offsets small and so precise."""

    origin: Exact
    # One read-only, rising array a channel; for unlabelled spikes, one array in all.
    times: tuple[Array, ...]
    # For an ASDM, the sign of each channel's first spike here. None: the alternation goes on.
    first_sign: tuple[int, ...] | None = None
    # Seconds to which the times were rounded, where that is coarser than their float64 offsets.
    resolution: float = 0.0

    def signed(self, signs: tuple[int, ...]) -> tuple[Part, tuple[int, ...]]:
        """Give this part with its first signs, by default `signs`, and those that follow it."""
        first = self.first_sign or signs
        if not first:
            return self, first
        following = tuple(-s if len(t) % 2 else s for s, t in zip(first, self.times, strict=True))
        return self._replace(first_sign=first), following


class Spikes:
    """The spike times of a bank. Immutable; `len` counts all channels.

    Parameters
    ----------
    times : one array a channel
        Rising times, in seconds after `origin`.
    tem : TEM or ASDM
    origin : int or Fraction
        An exact time. Keep `times` small and put the rest here: float64 resolves only 2e-7 s
        at today's Unix time.
    first_sign : ±1, or one a channel, optional
        For an ASDM: +1 where the first spike is a turn at +δ, −1 at −δ. By default +1, or in a
        stream the sign that follows from the last chunk.
    """

    _parts: tuple[Part, ...]

    def __init__(
        self,
        times: Iterable[ArrayLike] | ArrayLike,
        tem: Machine,
        origin: ExactLike = 0,
        *,
        first_sign: ArrayLike | None = None,
    ) -> None:
        channels = _one_a_channel("times", times, checked_machine(tem))
        arrays = tuple(checked_times(f"times[{i}]", t) for i, t in enumerate(channels))
        signs, step = checked_signs(first_sign, tem), max(map(_coarse_step, channels))
        self._set([Part(check.exact("origin", origin), arrays, signs, step)], tem)

    @classmethod
    def from_merged(cls, times: ArrayLike, tem: Machine, origin: ExactLike = 0) -> Spikes:
        """Take one unlabelled stream from equal channels, which fire in turn."""
        if checked_machine(tem).channels == 1:
            return cls([times], tem, origin)
        tem._require_constant_shifts("from_merged")
        merged = checked_times("times", times, tem.channels)
        return cls._from_parts(
            [Part(check.exact("origin", origin), (merged,), None, _coarse_step(times))],
            tem,
            merged=True,
        )

    @classmethod
    def from_ticks(
        cls,
        ticks: Iterable[ArrayLike] | ArrayLike,
        tem: Machine,
        clock: ExactLike,
        *,
        first_sign: ArrayLike | None = None,
    ) -> Spikes:
        """Take integer counts of a `clock` Hz counter, one array a channel, without loss.

        `origin` is the last whole second at or before the first tick. `decode` takes the
        clock's rounding as the timing noise.
        """
        channels = _one_a_channel("ticks", ticks, checked_machine(tem))
        check.positive("clock", clock)
        rate = check.exact("clock", clock)
        parts = tick_parts([checked_ticks(f"ticks[{i}]", t) for i, t in enumerate(channels)], rate)
        parts[0] = parts[0]._replace(first_sign=checked_signs(first_sign, tem))
        return cls._from_parts(parts, tem, clock=rate)

    @classmethod
    def _from_parts(
        cls,
        parts: Sequence[Part],
        tem: Machine,
        *,
        merged: bool = False,
        clock: Exact | None = None,
    ) -> Spikes:
        """Wrap one or more checked parts, in order of time, without copying them."""
        spikes = cls.__new__(cls)
        spikes._set(parts, tem, merged, clock)
        return spikes

    def _set(
        self, parts: Sequence[Part], tem: Machine, merged: bool = False, clock: Exact | None = None
    ) -> None:
        self._parts = tuple(parts)
        self._tem = tem
        self._merged = merged
        self._clock = clock
        self._times: tuple[Array, ...] | None = None

    @property
    def tem(self) -> Machine:
        """The machine that fired."""
        return self._tem

    @property
    def origin(self) -> Exact:
        """The exact time, in seconds, from which `times` count."""
        return self._parts[0].origin

    @property
    def clock(self) -> Exact | None:
        """The rate in Hz of the counter that took the times, if one did."""
        return self._clock

    @property
    def times(self) -> list[Array]:
        """One read-only array a channel, in seconds after `origin`.

        Unlabelled spikes are dealt out in turn, from channel 0.
        """
        if self._times is None:
            columns = self._parts[0].times
            if len(self._parts) > 1:
                moved = [
                    [t + float(part.origin - self.origin) for t in part.times]
                    for part in self._parts
                ]
                columns = tuple(check.frozen(np.concatenate(c)) for c in zip(*moved, strict=True))
            if self._merged:
                count = self._tem.channels
                columns = tuple(check.frozen(columns[0][i::count].copy()) for i in range(count))
            self._times = columns
        return list(self._times)

    @property
    def first_sign(self) -> tuple[int, ...] | None:
        """For an ASDM, the sign of each channel's first spike; else None."""
        if not isinstance(self._tem, ASDM):
            return None
        return self._parts[0].first_sign or (1,) * self._tem.channels

    def save(
        self, path: str | os.PathLike[str], *, fmax: float | None = None, append: bool = False
    ) -> None:
        """Write a spike file, or a table if `path` ends in .csv, .tsv, .txt or .parquet.

        With `fmax` the file states it. With `append`, the spikes go on the end of a spike file.
        """
        from ._files.files import save

        save(self, path, fmax, append)

    def __len__(self) -> int:
        return sum(len(t) for part in self._parts for t in part.times)

    def __reduce__(self) -> tuple[Any, ...]:
        parts = [tuple(part) for part in self._parts]
        return _restore_spikes, (parts, self._tem, self._merged, self._clock)

    def __repr__(self) -> str:
        fired = [t for t in self.times if len(t)]
        span = ""
        if fired:
            span = f" from {min(t[0] for t in fired):g} to {max(t[-1] for t in fired):g} s"
        return (
            f"<Spikes: {len(self)} on {self._tem.channels} channel(s){span}, origin {self.origin}>"
        )


def checked_spikes(spikes: object) -> Spikes:
    """Give `spikes` if it is a `Spikes`."""
    if not isinstance(spikes, Spikes):
        raise TypeError(
            f"spikes must be a Spikes, not {type(spikes).__name__}; use Spikes(times, tem)"
        )
    return spikes


def checked_times(name: str, times: ArrayLike, stride: int = 1) -> Array:
    """Give a read-only copy of rising times. Up to `stride` channels share them, and may tie."""
    array = check.real_array(name, times, copy=True)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}")
    # NaN fails every comparison, so ordered times with finite ends are all finite.
    if len(array) and not (
        array[0] >= -MAX_MAGNITUDE and array[-1] <= MAX_MAGNITUDE and _rises(array, stride)
    ):
        _refuse_order(name, check.finite_array(name, array), stride)
    return check.frozen(array)


def checked_ticks(name: str, ticks: ArrayLike, stride: int = 1) -> NDArray[np.integer[Any]]:
    """Give rising integer counts; see `checked_times`."""
    array = np.asarray(ticks)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {array.shape}")
    if array.dtype.kind == "f":
        exact_below = 2.0 ** (np.finfo(array.dtype).nmant + 1)
        if ((array == np.rint(array)) & (np.abs(array) < exact_below)).all():
            array = array.astype(np.int64)
    if array.dtype.kind not in "iu":
        raise TypeError(
            f"{name} must be whole counts held as integers of at most 64 bits, "
            f"not {array.dtype} values such as {array[:1].tolist()}"
        )
    if not _rises(array, stride):
        _refuse_order(name, array, stride)
    return array if array.dtype.itemsize == 8 else array.astype(np.int64)


def tick_parts(ticks: Sequence[NDArray[np.integer[Any]]], clock: Exact) -> list[Part]:
    """Turn checked counts into parts, each short enough for its offsets to keep every tick."""
    parts: list[Part] = []
    rest = list(ticks)
    while any(len(t) for t in rest):
        first = min(int(t[0]) for t in rest if len(t))
        origin = math.floor(Fraction(first) / clock)
        lead = float(first - origin * clock)
        times = []
        for i, counts in enumerate(rest):
            limit = min(first + _TICKS_PER_PART, np.iinfo(counts.dtype).max)
            taken = 0
            if len(counts) and int(counts[0]) <= limit:
                taken = int(np.searchsorted(counts, counts.dtype.type(limit), "right"))
            head = counts[:taken]
            since = (head - head[0]) + float(int(head[0]) - first) if taken else np.empty(0)
            times.append(check.frozen((since + lead) / float(clock)))
            rest[i] = counts[taken:]
        parts.append(Part(origin, tuple(times)))
    return parts or [Part(0, tuple(check.frozen(np.empty(0)) for _ in ticks))]


def _coarse_step(times: ArrayLike) -> float:
    """Give the resolution of times that came as floats of fewer than 64 bits; else 0."""
    if (
        isinstance(times, np.ndarray)
        and times.dtype.kind == "f"
        and times.itemsize < 8
        and times.size
    ):
        return float(np.spacing(np.abs(times[[0, -1]]).max()))
    return 0.0


def _rises(array: NDArray[Any], stride: int) -> bool:
    strictly = (array[stride:] > array[:-stride]).all()
    return bool(strictly and (stride == 1 or (array[1:] >= array[:-1]).all()))


def _refuse_order(name: str, array: NDArray[Any], stride: int) -> None:
    for k in np.flatnonzero(array[1:] < array[:-1]):
        raise ValueError(
            f"{name} is not sorted: {array[k + 1]} at index {k + 1} follows {array[k]}; "
            "times must be increasing, so sort them"
        )
    k = np.flatnonzero(array[stride:] == array[:-stride])[0]
    raise ValueError(
        f"{name} has the repeated time {array[k]} at index {k + stride}; a channel's times "
        "must be strictly increasing, so drop the duplicate"
    )


def _one_a_channel(name: str, given: Any, tem: Machine) -> list[ArrayLike]:
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | dict):
        raise TypeError(f"{name} must hold one array a channel, not {type(given).__name__}")
    items = given if isinstance(given, np.ndarray | list) else list(given)
    flat = not len(items) or isinstance(items[0], int | float | np.number)
    if flat and tem.channels == 1:
        return [items]
    if flat or len(items) != tem.channels:
        found = "is one flat array" if flat else f"has {len(items)} channels"
        raise ValueError(
            f"{name} {found}, but the machine has {tem.channels} channels; give one array a "
            "channel, or use Spikes.from_merged for unlabelled spikes"
        )
    return list(items)


def checked_signs(first_sign: ArrayLike | None, tem: Machine) -> tuple[int, ...] | None:
    """Give one sign a channel, if any are stated."""
    if first_sign is None:
        return None
    if not isinstance(tem, ASDM):
        raise ValueError("first_sign has no meaning for a TEM, whose spikes are all alike")
    signs = check.vector("first_sign", first_sign)
    if len(signs) not in (1, tem.channels) or (np.abs(signs) != 1).any():
        raise ValueError(f"first_sign must be +1 or −1, or one a channel, not {signs.tolist()}")
    return tuple(int(sign) for sign in np.broadcast_to(signs, tem.channels))


def _restore_spikes(parts: list[Any], tem: Machine, merged: bool, clock: Exact | None) -> Spikes:
    # Stored pickles name this function and its module.
    restored = [Part(*part) for part in parts]
    for part in restored:
        for times in part.times:
            check.frozen(times)
    return Spikes._from_parts(restored, tem, merged=merged, clock=clock)
