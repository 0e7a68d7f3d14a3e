"""Writing spikes: our own file, or a table with one row a spike."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np
import pyarrow as pa

from .. import _checks as check
from .._checks import Array, Exact
from .._errors import UsageError
from .._formats.paths import PathLike, open_output
from .._formats.registry import TEXT_SUFFIXES
from .._formats.text_output import TextWriter, as_text, decimal_times
from .._spikes import Part
from .header import Header
from .parts import in_batches, size_of
from .spikefile import SpikeFileWriter

SPIKE_FORMATS = ("spikes", "csv", "tsv", "txt", "parquet")
_MISLEADING = ("wav", "flac", "ogg", "mp3", "aif", "aiff", "au", "npy", "npz", "mat", "xlsx", "png")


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
        if size_of(part) or track not in self._started:
            for batch in in_batches(part, self.spikes):
                self._writer.write(track, batch)
        self._started.add(track)
        self.spikes += size_of(part)


def spike_format(path: PathLike, stated: str | None = None) -> str:
    """Give the format that a name implies; any other name is a spike file."""
    suffix = Path(path).suffix.lower()[1:]
    if stated is None and suffix in _MISLEADING:
        raise UsageError(
            f"{os.fspath(path)}: spikes cannot be written as {suffix!r}; use .spikes, .csv or "
            ".parquet"
        )
    return stated or (suffix if suffix in SPIKE_FORMATS else "spikes")


@contextmanager
def open_spike_sink(
    path: PathLike, header: Header, form: str | None = None, *, keep: bool = False
) -> Iterator[SpikeSink]:
    """Open an output for spikes; with `keep`, a spike file survives a failure."""
    form = spike_format(path, form)
    ours = form == "spikes"
    with open_output(os.fspath(path), live=ours, keep=keep and ours) as file, ExitStack() as stack:
        writer: _Writer
        if ours:
            writer = SpikeFileWriter(file, header)
        elif form == "parquet":
            writer = stack.enter_context(closing(_ParquetWriter(file, header)))
        else:
            writer = _TextWriter(file, header, TEXT_SUFFIXES[f".{form}"])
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
    if part.first_sign:
        signs = [
            sign * (1 - 2 * (np.arange(n) % 2))
            for sign, n in zip(part.first_sign, counts, strict=True)
        ]
        columns["sign"] = np.concatenate(signs)[order]
    return times[order], columns


class _TextWriter:
    def __init__(self, file: BinaryIO, header: Header, delimiter: str) -> None:
        self._header = header
        self._text = TextWriter(file, delimiter)
        named = all(header.labels) and len(set(header.labels)) == len(header.labels)
        self._labels = (
            pa.array([as_text(label) for label in header.labels])
            if header.labels and named
            else None
        )

    def write(self, track: int, part: Part) -> None:
        times, columns = _rows(self._header, track, part)
        if self._labels is not None and "channel" in columns:
            columns["channel"] = self._labels.take(columns["channel"])
        self._text.write(["time", *columns], [decimal_times(part.origin, times), *columns.values()])

    def finish(self, length: int | None = None) -> None:
        pass


class _ParquetWriter:
    """`time` is the nearest float, and `time_residual` what that lacks."""

    def __init__(self, file: BinaryIO, header: Header) -> None:
        self._file = file
        self._header = header
        self._writer: Any = None

    def write(self, track: int, part: Part) -> None:
        import pyarrow.parquet as pq

        offsets, columns = _rows(self._header, track, part)
        times, residuals = _exact_sum(part.origin, offsets)
        table = pa.table({"time": times, **columns, "time_residual": residuals})
        if self._writer is None:
            self._writer = pq.ParquetWriter(
                self._file, table.schema, store_schema=False, write_page_checksum=True
            )
        self._writer.write_table(table)

    def finish(self, length: int | None = None) -> None:
        source = self._header.source and replace(self._header.source, length=length)
        header = replace(self._header, source=source)
        if self._writer is None:
            self.write(0, Part(0, (np.empty(0),)))
        self._writer.add_key_value_metadata({"fasttem": json.dumps(header.to_dict())})

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def _exact_sum(origin: Exact, offsets: Array) -> tuple[Array, Array]:
    high, low = check.split(origin)
    total = high + offsets
    from_offsets = total - high
    return total, (high - (total - from_offsets)) + (offsets - from_offsets) + low
