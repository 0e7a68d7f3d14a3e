"""Sampled signals from audio files and tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ..._errors import UsageError
from ..._limits import MAX_TRACKS
from ..access.input_file import InputFile
from ..access.paths import Input
from ..audio.reading import BITS
from ..columns.options import TableOptions
from ..columns.table import Table
from ..formats.registry import SPIKE_FILE, identify, open_table
from ..header import Source
from .from_table import read_signal_table

# Frames a block from a file: enough to keep the threads busy.
_FILE_FRAMES = 2**16


class SignalInput(NamedTuple):
    """Blocks of shape (n, signals), and the range of each signal."""

    source: Source
    low: Array
    high: Array
    blocks: Iterator[Array]


def open_signal(
    source: Input,
    rate: float | None,
    peak: float | None,
    options: TableOptions,
    fmax: float | None = None,
    shows_rate: bool = False,
) -> SignalInput:
    """Open any signal. Unless its format bounds it, it is first read through for its range.

    `fmax` and `shows_rate` are those of `read_signal_table`.
    """
    opened = InputFile(source.name, source)
    form = identify(opened)
    if form is SPIKE_FILE:
        raise UsageError(f"{source.name} holds spikes, not a signal; use decode or convert")
    if form.read_audio is None:
        table = open_table(opened, form, options)
        described, read = read_signal_table(table, rate, fmax, options, shows_rate)
        return _measured(source.name, described, lambda: _in_frames(read()))
    file = form.read_audio(opened)
    if rate is not None and rate != file.rate:
        raise UsageError(
            f"{source.name} has the rate {file.rate} Hz, not {rate:g}; leave out `rate=`"
        )
    check.integer(f"{source.name}'s tracks", file.tracks, 1, MAX_TRACKS)
    described = Source(float(file.rate), file.length, file.subtype)
    tracks = list(range(file.tracks))
    if options.columns is not None:
        # Its tracks have no names, and count from 1.
        tracks = Table(source.name, [""] * file.tracks, lambda _: iter(())).choose(
            options.columns, "columns"
        )

    def read_tracks() -> Iterator[Array]:
        return file.read() if options.columns is None else (b[:, tracks] for b in file.read())

    if file.subtype in BITS or file.piped or peak:
        return _bounded(described, len(tracks), peak or 1.0, read_tracks())
    return _measured(source.name, described, read_tracks)


def _in_frames(blocks: Iterator[Array]) -> Iterator[Array]:
    for block in blocks:
        yield from np.split(block, range(_FILE_FRAMES, len(block), _FILE_FRAMES))


def _bounded(source: Source, tracks: int, peak: float, blocks: Iterator[Array]) -> SignalInput:
    def checked() -> Iterator[Array]:
        for block in blocks:
            found = max(block.max(), -block.min())
            if found > peak:
                raise ValueError(
                    f"a sample reaches {found:g}, beyond the peak of {peak:g}; raise `peak=`"
                )
            yield block

    return SignalInput(source, np.full(tracks, -peak), np.full(tracks, peak), checked())


def _measured(name: str, source: Source, read: Callable[[], Iterator[Array]]) -> SignalInput:
    low, high = np.array([math.inf]), np.array([-math.inf])
    length, whole = 0, not source.is_audio
    for block in read():
        for row in np.flatnonzero(~np.isfinite(block).all(axis=1)):
            raise ValueError(f"{name}: sample {length + row} is NaN or infinite")
        low, high = np.minimum(low, block.min(axis=0)), np.maximum(high, block.max(axis=0))
        whole = whole and bool((block == np.rint(block)).all())
        length += len(block)
    if not length:
        raise ValueError(f"{name} holds no samples")
    check.integer(f"{name}'s columns", len(low), 1, MAX_TRACKS)
    # Past 24 bits, rounding the decoded values would only make them look exact.
    whole = whole and bool((high - low <= 2**24).all())
    described = replace(source, length=length, format="integer" if whole else source.format)
    return SignalInput(described, low, high, read())
