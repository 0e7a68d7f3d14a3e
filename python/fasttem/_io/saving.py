"""`Spikes.save`: a new file, or an append that happens wholly or not at all."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction

from .. import _checks as check
from .._errors import FileWarning
from .._part import Part, Tally
from .._spikes import Spikes
from .access.locks import lock
from .access.paths import Input, PathLike, is_stream, sync, sync_folder
from .export import SpikeSink, open_spike_sink, spike_format
from .header import Header, first_of
from .spikefile.batches import VERSION, Progress
from .spikefile.stream import SpikeFile, SpikeFileWriter


def save(spikes: Spikes, path: PathLike, fmax: float | None, append: bool) -> None:
    """Write `spikes`; see `Spikes.save`."""
    stated = None if fmax is None else check.positive("fmax", fmax)
    header = Header((spikes.tem,), stated, spikes._merged, spikes.clock)
    if append and spike_format(path) != "spikes":
        raise ValueError(f"`append=True` needs a spike file, and {os.fspath(path)} names a table")
    if append and not is_stream(path):
        with _locked(os.fspath(path)) as file:
            _append(spikes, header, Input(path, file), file)
        return
    with open_spike_sink(path, header) as sink:
        for part in _parts(spikes, None):
            sink.write(0, part)


def _parts(spikes: Spikes, tally: Tally | None) -> Iterator[Part]:
    # Without ticks, spikes from a clock have no origin to record.
    return spikes._stated_parts(tally) if len(spikes) or spikes.clock is None else iter(())


@contextmanager
def _locked(path: str) -> Iterator[io.FileIO]:
    """Open a file, new if need be, that no other writer has."""
    while True:
        new = not os.path.exists(path)
        with io.FileIO(path, "r+", opener=_open_or_create) as file:
            if not lock(file.fileno(), path):
                message = f"{path} cannot be locked, so only one program at a time may append to it"
                warnings.warn(message, FileWarning, stacklevel=5)
            # While this waited, another writer may have replaced or removed the file.
            if not _still_names(path, file):
                continue
            try:
                yield file
            except BaseException:
                if new and not os.fstat(file.fileno()).st_size:
                    with suppress(OSError):
                        os.unlink(os.path.realpath(path))
                raise
        if new:
            sync_folder(os.path.dirname(os.path.realpath(path)))
        return


def _still_names(path: str, file: io.FileIO) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except FileNotFoundError:
        return False


def _open_or_create(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o666)


def _append(spikes: Spikes, header: Header, source: Input, file: io.FileIO) -> None:
    """Write new batches in place of the closing one, and put that back if anything fails."""
    version, progress = VERSION, None
    if source.head:
        stored = SpikeFile(source)
        version, progress = stored.version, _end_for(spikes, header, stored)
    end = progress.position if progress else 0
    source.seek(end)
    # The closing batch, or the start of a batch that a killed writer left.
    tail = source.read((source.size or 0) - end)
    try:
        file.truncate(file.seek(end))
        writer = SpikeFileWriter(file, header, version, progress)
        sink = SpikeSink(writer)
        for part in _parts(spikes, progress.tallies[0] if progress else None):
            sink.write(0, part)
        writer.finish()
        sync(file.fileno())
    except BaseException as error:
        with suppress(OSError):
            file.truncate(file.seek(end))
            file.write(tail)
        if isinstance(error, OSError) and error.errno:
            error.filename = source.name
        raise


def _end_for(spikes: Spikes, header: Header, stored: SpikeFile) -> Progress:
    """Give the file's end, if these spikes may follow it."""
    if stored.header != replace(header, fmax=header.fmax or stored.header.fmax):
        raise ValueError(
            f"{stored.name} holds a recording, or spikes of another machine, clock or fmax; "
            "save to a new file"
        )
    progress = stored.find_end()
    part = next((part for part in spikes._parts if part.size), None)
    if part is None or progress.last is None or progress.last_event is None:
        return progress
    # Chunks may be cut by recorded time or, as an encoder cuts them, by time before the delay.
    delayed = zip(part.times, spikes.tem.delay.tolist(), strict=False)
    first_event = part.origin + Fraction(min(t.item(0) - delay for t, delay in delayed if len(t)))
    if first_of(part) <= progress.last and first_event <= progress.last_event:
        raise ValueError(
            f"{stored.name} already reaches {float(progress.last):.9g} s; append only later spikes"
        )
    return progress
