"""Writing spikes: our own file, or a table with one row a spike."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from .._checks import Array
from .._errors import FileWarning, UsageError
from .._part import Part, Tally
from .access.paths import PathLike, open_output
from .format import RowLayout, RowWriter
from .formats.registry import SPIKE_FILE, by_suffix, suffix_of
from .header import Header
from .spikefile.parts import in_batches
from .spikefile.stream import SpikeFileWriter

# A spike file under one of these names would mislead.
_MISLEADING = r"wav|flac|ogg|mp3|aiff?|au|npy|npz|mat|xlsx|png|vcd|sr"


class _Writer(Protocol):
    def write(self, track: int, part: Part) -> None: ...
    def finish(self, length: int | None = None) -> None: ...


class SpikeSink:
    """Takes parts of any size. Set `length` before the end if the header lacks it."""

    def __init__(self, writer: _Writer, length: int | None = None) -> None:
        self._writer = writer
        self._started: set[int] = set()
        self.length = length
        self.spikes = 0

    def write(self, track: int, part: Part) -> None:
        # A track's first part is kept even if empty, since it gives the origin.
        if part.size or track not in self._started:
            for batch in in_batches(part, self.spikes):
                self._writer.write(track, batch)
        self._started.add(track)
        self.spikes += part.size


def spike_format(path: PathLike, stated: str | None = None) -> str:
    """Give the format that a name implies; any other name is a spike file."""
    suffix = stated or suffix_of(path)
    form = by_suffix(suffix)
    if form is SPIKE_FILE or (form and form.write_rows):
        return suffix
    if stated or re.fullmatch(_MISLEADING, suffix):
        raise UsageError(
            f"{os.fspath(path)}: spikes cannot be written as {suffix!r}; use .spikes, .csv or "
            ".parquet"
        )
    return "spikes"


@contextmanager
def open_spike_sink(
    path: PathLike, header: Header, form: str | None = None, *, keep: bool = False
) -> Iterator[SpikeSink]:
    """Open an output for spikes; with `keep`, a spike file survives a failure."""
    suffix = spike_format(path, form)
    write_rows = (by_suffix(suffix) or SPIKE_FILE).write_rows
    ours = write_rows is None
    with open_output(os.fspath(path), live=ours, keep=keep and ours) as file, ExitStack() as stack:
        writer: _Writer
        if write_rows is None:
            writer = SpikeFileWriter(file, header)
        else:
            rows = stack.enter_context(closing(write_rows(file, RowLayout(suffix, header.labels))))
            writer = _TableWriter(os.fspath(path), rows, header)
        sink = SpikeSink(writer, header.source.length if header.source else None)
        yield sink
        writer.finish(sink.length)


def _rows(header: Header, track: int, part: Part) -> tuple[Array, dict[str, Any]]:
    """Give the times in order, and the other columns that this record needs."""
    counts = [len(t) for t in part.times]
    times = np.concatenate(part.times)
    order = np.argsort(times, kind="stable")
    columns: dict[str, Any] = {}
    if not header.merged:
        columns["channel"] = np.repeat(np.arange(len(counts)), counts)[order]
    if len(header.machines) > 1:
        columns["track"] = np.full(len(times), track)
    if signs := part.each_sign():
        columns["sign"] = np.concatenate(signs).astype(np.int64)[order]
    return times[order], columns


class _TableWriter:
    def __init__(self, name: str, rows: RowWriter, header: Header) -> None:
        self._name, self._rows, self._header = name, rows, header
        # Where signs are free, each track's spikes of either sign before the first row.
        self._tallies: dict[int, Tally] = {}

    def write(self, track: int, part: Part) -> None:
        if part.signs is not None and part.tally:
            self._tallies.setdefault(track, part.tally)
        self._rows.write(part.origin, *_rows(self._header, track, part))

    def finish(self, length: int | None = None) -> None:
        source = self._header.source and replace(self._header.source, length=length)
        metadata = {"fasttem": json.dumps(replace(self._header, source=source).to_dict())}
        midway = any(ups != downs for tally in self._tallies.values() for ups, downs in tally)
        if self._tallies:
            metadata["fasttem.tallies"] = json.dumps([t for _, t in sorted(self._tallies.items())])
        if not self._rows.finish(metadata) and midway:
            warnings.warn(
                f"{self._name} starts in the middle of a record, and does not keep the sum of the "
                "signs before; where that sets the signal's level, use a spike file or Parquet",
                FileWarning,
                stacklevel=2,
            )
