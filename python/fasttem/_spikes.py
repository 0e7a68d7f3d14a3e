"""Spike times of a bank, as an exact origin plus offsets."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _checks as check
from ._checks import Array, Exact, ExactLike
from ._limits import MAX_MAGNITUDE
from ._machines import Machine, PulseRate, Signs, checked_machine
from ._part import Part as Part
from ._part import SignArray, Tally, first_tally, tally_of

# Ticks under one origin. Float64 offsets then resolve a hundredth of a tick.
_TICKS_PER_PART = 2**46
# Advice on a channel's repeated time.
ON_REPEATS = (
    "If two spikes fell in one tick, both count, so drop neither: use a faster clock, or keep "
    "every k-th spike of an integrate-and-fire machine and multiply delta by k. Remove only a "
    "spike that was recorded twice"
)


# The files' code builds on this module, so it hands over its `save` on import.
_writers: list[Callable[[Spikes, str | os.PathLike[str], float | None, bool], None]] = []


class Spikes:
    """The spike times of a bank. Immutable; `len` counts all channels.

    Parameters
    ----------
    times : one array per channel
        Rising times, in seconds after `origin`.
    tem : machine, optional
        The machine that fired, such as a `TEM`. By default a `PulseRate`, with a channel for each
        array.
    origin : int or Fraction
        An exact time. Keep `times` small and put the rest here: float64 resolves only 2e-7 s
        at today's Unix time.
    first_sign : ±1, or one per channel, optional
        For an ASDM: +1 where the first spike is a turn at +δ, −1 at −δ. For a PWM: +1 where the
        first edge rises. By default +1, or in a stream the sign that follows from the last chunk.
    signs : one array of ±1 a channel, optional
        Each spike's sign. A `DeltaModulator` and a `BipolarTEM` need them. An ASDM takes them in
        place of `first_sign`, and they must alternate.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.Spikes([[0.5, 1.0, 1.5]], ft.ASDM(1, 0.5, 2), first_sign=-1)
    >>> len(spikes), spikes.signs
    (3, [array([-1,  1, -1], dtype=int8)])
    """

    _parts: tuple[Part, ...]

    def __init__(
        self,
        times: Iterable[ArrayLike] | ArrayLike,
        tem: Machine | None = None,
        origin: ExactLike = 0,
        *,
        first_sign: ArrayLike | None = None,
        signs: Iterable[ArrayLike] | ArrayLike | None = None,
    ) -> None:
        channels, tem = _one_a_channel("times", times, tem)
        arrays = tuple(checked_times(f"times[{i}]", t) for i, t in enumerate(channels))
        tally, each = stated_signs(tem, list(map(len, arrays)), signs=signs, first_sign=first_sign)
        step = max(map(_coarse_step, channels))
        self._set([Part(check.exact("origin", origin), arrays, tally, step, each)], tem)

    @classmethod
    def from_merged(
        cls, times: ArrayLike, tem: Machine | None = None, origin: ExactLike = 0
    ) -> Spikes:
        """Take one unlabelled stream from equal channels, which fire in turn.

        Parameters
        ----------
        times : array
            Rising times of all channels, in seconds after `origin`.
        tem : TEM, optional
            Its channels must be equal and ideal. By default a `PulseRate` with one.
        origin : int or Fraction

        Returns
        -------
        Spikes

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.Spikes.from_merged([1, 2, 3], ft.TEM(1, 2, 2, channels=2)).times
        [array([1., 3.]), array([2.])]
        """
        if tem is None or checked_machine(tem).channels == 1:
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
        tem: Machine | None = None,
        clock: ExactLike | None = None,
        *,
        first_sign: ArrayLike | None = None,
        signs: Iterable[ArrayLike] | ArrayLike | None = None,
    ) -> Spikes:
        """Take the counts of a counter without loss.

        Parameters
        ----------
        ticks : one array of rising integers a channel
        tem : machine, optional
            As for `Spikes`.
        clock : int, float or Fraction
            The counter's rate in Hz. `decode` takes its rounding as the timing noise.
        first_sign, signs
            As for `Spikes`.

        Returns
        -------
        Spikes
            Its `origin` is the last whole second at or before the first tick.

        Examples
        --------
        >>> import fasttem as ft
        >>> spikes = ft.Spikes.from_ticks([[7250, 7750]], ft.TEM(1, 0.5, 2), clock=1000)
        >>> spikes.origin, spikes.times
        (7, [array([0.25, 0.75])])
        """
        channels, tem = _one_a_channel("ticks", ticks, tem)
        if clock is None:
            raise TypeError("from_ticks needs clock, the counter's rate in Hz")
        check.positive("clock", clock)
        rate = check.exact("clock", clock)
        counts = [checked_ticks(f"ticks[{i}]", t) for i, t in enumerate(channels)]
        tally, each = stated_signs(tem, list(map(len, counts)), signs=signs, first_sign=first_sign)
        parts = tick_parts(counts, rate, each)
        parts[0] = parts[0]._replace(tally=tally)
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
        """For an ASDM or a PWM, the sign of each channel's first spike; else None."""
        return next(self._stated_parts()).first_sign

    @property
    def signs(self) -> list[SignArray] | None:
        """One read-only array of ±1 a channel; None for a machine whose spikes are all alike."""
        if self._tem._SIGNS is Signs.NONE:
            return None
        each = [part.each_sign() or () for part in self._stated_parts()]
        columns = each[0] if len(each) == 1 else map(np.concatenate, zip(*each, strict=True))
        return [check.frozen(column) for column in columns]

    def _stated_parts(self, tally: Tally | None = None) -> Iterator[Part]:
        """Give the parts with their tallies stated, going on from `tally` or a record's start."""
        following = first_tally(self._tem) if tally is None else tally
        for part in self._parts:
            stated, following = part.continued(following)
            yield stated

    def save(
        self, path: str | os.PathLike[str], *, fmax: float | None = None, append: bool = False
    ) -> None:
        """Write a spike file, or a table if `path` ends in .csv, .tsv, .txt or .parquet.

        Parameters
        ----------
        path : str or path
        fmax : float, optional
            The signal's highest frequency in Hz, for the file to state.
        append : bool
            Whether the spikes go on the end of a spike file.

        Notes
        -----
        **Appending** adds later spikes of the same machine, clock and `fmax`. The file may be new
        or empty. Signs, and a delta modulator's level, go on from the spikes before.

        - An append reads only the header and the closing batch, so its cost does not grow with the
          file. It does not check the batches between them; `fasttem info` does.
        - It holds the file's lock. A second appender waits for up to 20 s, and then gets an error.
        - It returns once the spikes are on disk. If it fails, the file is put back as it was.
        - Where a killed writer left no closing batch, it warns, and goes on after the last complete
          batch.

        A batch has about 700 bytes of metadata, so append a few thousand spikes at a time to keep a
        file small.

        **A table** has `time` in seconds and `channel`, and `track` or `sign` if needed. Text, of
        spikes or of samples, is gzipped if `.gz` follows.

        Text keeps 16 decimals after a large origin, but no clock, so decode ticks from it with
        `jitter`. Nor does it keep a delta modulator's level where the spikes start in the middle of
        a record, and a warning says so. A label that a spreadsheet would run as a formula gets a
        leading apostrophe.

        Parquet adds `time_residual`, which is what the float `time` lacks. It describes its
        machine, so it decodes without options.

        Examples
        --------
        >>> import fasttem as ft, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "two.spikes")
        ...     ft.Spikes([[0.5, 1.0]], ft.TEM(1, 0.5, 2)).save(path)
        ...     ft.load(path).times
        [array([0.5, 1. ])]
        """
        _writers[-1](self, path, fmax, append)

    def __len__(self) -> int:
        return sum(part.size for part in self._parts)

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


def set_writer(save: Callable[[Spikes, str | os.PathLike[str], float | None, bool], None]) -> None:
    """Give `Spikes.save` the function that writes files: save(spikes, path, fmax, append)."""
    _writers[:] = [save]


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
    array = np.asarray(check.plain(name, ticks))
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


def tick_parts(
    ticks: Sequence[NDArray[np.integer[Any]]],
    clock: Exact,
    signs: tuple[SignArray, ...] | None = None,
) -> list[Part]:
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
        own = signs and tuple(s[: len(t)] for s, t in zip(signs, times, strict=True))
        signs = signs and tuple(s[len(t) :] for s, t in zip(signs, times, strict=True))
        parts.append(Part(origin, tuple(times), signs=own))
    return parts or [Part(0, tuple(check.frozen(np.empty(0)) for _ in ticks), signs=signs)]


def _coarse_step(times: ArrayLike) -> float:
    """Give the resolution of times that came as floats of fewer than 64 bits; else 0."""
    array = np.asarray(times) if hasattr(times, "dtype") else np.empty(0)
    if array.dtype.kind == "f" and array.itemsize < 8 and array.size:
        return float(np.spacing(np.abs(array[[0, -1]]).max()))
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
        f"must be strictly increasing. {ON_REPEATS}"
    )


def _one_a_channel(name: str, given: Any, tem: Machine | None) -> tuple[list[ArrayLike], Machine]:
    """Give the arrays and their machine, which by default is a `PulseRate`."""
    if not isinstance(given, Iterable) or isinstance(given, str | bytes | Mapping):
        raise TypeError(f"{name} must hold one array a channel, not {type(given).__name__}")
    if getattr(given, "ndim", 0) == 2 and hasattr(given, "iloc"):
        # A DataFrame iterates over its labels, and holds one column a channel.
        given = [column for _, column in given.items()]  # type: ignore[attr-defined]
    check.refuse_units(name, given)
    items = given if isinstance(given, np.ndarray | list) else list(given)
    flat = not len(items) or isinstance(items[0], int | float | np.number)
    tem = PulseRate(channels=1 if flat else len(items)) if tem is None else checked_machine(tem)
    if flat and tem.channels == 1:
        return [items], tem
    if flat or len(items) != tem.channels:
        found = "is one flat array" if flat else f"has {len(items)} channels"
        raise ValueError(
            f"{name} {found}, but the machine has {tem.channels} channels; give one array a "
            "channel, or use Spikes.from_merged for unlabelled spikes"
        )
    return list(items), tem


def checked_signs(first_sign: ArrayLike | None, tem: Machine) -> tuple[int, ...] | None:
    """Give one sign a channel, if any are stated."""
    if first_sign is None:
        return None
    if tem._SIGNS is not Signs.ALTERNATING:
        free = tem._SIGNS is Signs.FREE
        why = "each have a sign of their own; give signs" if free else "are all alike"
        raise ValueError(f"first_sign has no meaning for this {tem._KIND}, whose spikes {why}")
    signs = check.vector("first_sign", first_sign)
    if len(signs) not in (1, tem.channels) or (np.abs(signs) != 1).any():
        raise ValueError(f"first_sign must be +1 or −1, or one a channel, not {signs.tolist()}")
    return tuple(int(sign) for sign in np.broadcast_to(signs, tem.channels))


def stated_signs(
    tem: Machine,
    counts: Sequence[int],
    *,
    signs: Iterable[ArrayLike] | ArrayLike | None = None,
    first_sign: ArrayLike | None = None,
) -> tuple[Tally | None, tuple[SignArray, ...] | None]:
    """Check the signs of `counts` spikes a channel; give them as a `Part`'s tally and signs."""
    first = checked_signs(first_sign, tem)
    if signs is None:
        if tem._SIGNS is not Signs.FREE:
            return tally_of(first) if first else None, None
        if any(counts):
            raise ValueError(
                f"each spike of a {tem._KIND} has a sign; give signs, one array of ±1 a channel"
            )
        signs = [np.empty(0)] * tem.channels
    if tem._SIGNS is Signs.NONE:
        raise ValueError(f"signs has no meaning for this {tem._KIND}, whose spikes are all alike")
    columns = enumerate(zip(_one_a_channel("signs", signs, tem)[0], counts, strict=True))
    each = tuple(_sign_array(f"signs[{i}]", column, count) for i, (column, count) in columns)
    if tem._SIGNS is Signs.FREE:
        return None, each
    for i, column in enumerate(each):
        if first and len(column) and column[0] != first[i]:
            raise ValueError(f"first_sign contradicts signs[{i}]; give only one of them")
        for k in np.flatnonzero(column[1:] == column[:-1]):
            raise ValueError(
                f"signs[{i}] repeats at index {k + 1}, but the signs of this {tem._KIND} "
                "alternate, so a spike is lost there; split the record at that index"
            )
    if not any(counts) and first is None:
        return None, None
    stated = zip(each, first or (1,) * tem.channels, strict=True)
    return tally_of(s[0] if len(s) else sign for s, sign in stated), None


def _sign_array(name: str, signs: ArrayLike, count: int) -> SignArray:
    array = np.asarray(check.plain(name, signs))
    if array.shape != (count,):
        raise ValueError(f"{name} must hold one sign for each of {count} spikes, not {array.shape}")
    if array.dtype.kind not in "iuf" or not ((array == 1) | (array == -1)).all():
        raise ValueError(
            f"{name} must hold only the numbers +1 and −1; for a polarity p of 0 and 1, "
            "give np.where(p, 1, -1)"
        )
    return check.frozen(array.astype(np.int8))


def _restore_spikes(parts: list[Any], tem: Machine, merged: bool, clock: Exact | None) -> Spikes:
    # Stored pickles name this function and its module.
    restored = [Part(*part) for part in parts]
    for i, part in enumerate(parts):
        if len(part) == 4 and part[2]:
            # Version 0.1 had no field for signs, and stored the first signs in place of the tally.
            restored[i] = restored[i]._replace(tally=tally_of(part[2]))
        for array in restored[i].times:
            check.frozen(array)
        for signs in restored[i].signs or ():
            check.frozen(signs)
    return Spikes._from_parts(restored, tem, merged=merged, clock=clock)
