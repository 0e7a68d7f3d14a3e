"""Sampled signals from audio files and tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._errors import UsageError
from .._formats import audio
from .._formats.paths import Input
from .._formats.registry import (
    TEXT_SUFFIXES,
    TableOptions,
    binary_table_kind,
    is_spike_file,
    open_table,
)
from .._limits import MAX_TRACKS
from .header import Source

# Frames a block from a file: enough to keep the threads busy.
_FILE_FRAMES = 2**16


class SignalInput(NamedTuple):
    """Blocks of shape (n, signals), and the range of each signal."""

    source: Source
    low: Array
    high: Array
    blocks: Iterator[Array]


def open_signal(
    source: Input, rate: float | None, peak: float | None, options: TableOptions
) -> SignalInput:
    """Open any signal. Unless its format bounds it, it is first read through for its range."""
    if is_spike_file(source):
        raise UsageError(f"{source.name} holds spikes, not a signal; use decode or convert")
    # libsndfile takes some text and MAT files for audio.
    tabular = (
        binary_table_kind(source)
        or source.suffix in TEXT_SUFFIXES
        or source.head[:2] == b"\xff\xfe"
    )
    file = None if tabular else audio.open_audio(source)
    if file is None:
        if audio.container_for(source.suffix[1:]) and not tabular:
            raise ValueError(f"{source.name} is damaged, or is not audio that libsndfile reads")
        from .signal_table import read_signal_table

        described, read = read_signal_table(open_table(source, options), rate, options)
        return _measured(source.name, described, lambda: _in_frames(read()))
    if rate is not None and rate != file.rate:
        raise UsageError(
            f"{source.name} has the rate {file.rate} Hz, not {rate:g}; leave out `rate=`"
        )
    check.integer(f"{source.name}'s tracks", file.tracks, 1, MAX_TRACKS)
    described = Source(float(file.rate), file.length, file.subtype)
    if file.subtype in audio.BITS or file.piped or peak:
        return _bounded(described, file.tracks, peak or 1.0, file.read())
    return _measured(source.name, described, file.read)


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
