"""Writing decoded samples as audio, text or NPY."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._checks import Array
from .._errors import FileWarning, UsageError
from .._formats import audio, audio_output
from .._formats.paths import PathLike, open_output
from .._formats.registry import TEXT_SUFFIXES
from .._formats.text_output import TextWriter, decimal_times
from .decoding import Decoding

Write = Callable[[Array], None]


@contextmanager
def open_signal_sink(
    path: PathLike, decoding: Decoding, form: str | None, subtype: str | None
) -> Iterator[Write]:
    """Give a function that takes blocks of shape (n, signals)."""
    source = decoding.record.header.source
    piped = "wav" if source and source.is_audio else "csv"
    form = form or (piped if os.fspath(path) == "-" else Path(path).suffix.lower()[1:] or piped)
    container = None if form in ("npy", "mat", "raw") else audio.container_for(form)
    if container is None and form != "npy" and f".{form}" not in TEXT_SUFFIXES:
        raise UsageError(
            f"{path}: samples cannot be written as {form!r}; use .wav, .flac, .csv or .npy"
        )
    if container is None and subtype is not None:
        raise UsageError(f"`subtype=` has no meaning for {form}, which is not audio")
    with open_output(path) as file:
        if container is not None:
            yield from _audio(file, decoding, form, container, subtype)
        elif form == "npy":
            yield from _npy(file, decoding)
        else:
            yield _text(file, decoding, TEXT_SUFFIXES[f".{form}"])


def _audio(
    file: BinaryIO, decoding: Decoding, form: str, container: str, subtype: str | None
) -> Iterator[Write]:
    header = decoding.record.header
    subtype = subtype or audio_output.subtype_for(
        form, header.source.format if header.source else None
    )
    writer = audio_output.AudioWriter(
        file, container, subtype.upper(), decoding.rate, header.signals, decoding.expected
    )
    try:
        yield writer.write
        writer.finish()
    finally:
        writer.close()
    if writer.beyond:
        fate = (
            "were clipped" if writer.subtype not in ("FLOAT", "DOUBLE") else "will clip when played"
        )
        warnings.warn(
            f"{writer.beyond} samples lie beyond full scale, up to {writer.peak:.4g}, and {fate}; "
            "CSV and NPY keep any scale",
            FileWarning,
            stacklevel=2,
        )


def _npy(file: BinaryIO, decoding: Decoding) -> Iterator[Write]:
    signals = decoding.record.header.signals
    count = 0

    def header(length: int) -> bytes:
        # NumPy leaves room for the first axis to grow, so the size does not change.
        shape = (length,) if signals == 1 else (length, signals)
        buffer = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            buffer, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
        return buffer.getvalue()

    def write(samples: Array) -> None:
        nonlocal count
        count += len(samples)
        file.write(np.ascontiguousarray(samples, "<f8").data)
        file.flush()

    rewinds = file.seekable() and file.readable()
    if not rewinds and decoding.expected is None:
        raise UsageError(
            "NPY states its length first, which is not yet known; write to a file, or use CSV"
        )
    file.write(header(decoding.expected or 0))
    yield write
    if rewinds:
        file.seek(0)
        file.write(header(count))


def _text(file: BinaryIO, decoding: Decoding, delimiter: str) -> Write:
    header = decoding.record.header
    source = header.source
    plain = ["value"] if header.signals == 1 else [f"value{i + 1}" for i in range(header.signals)]
    names = (
        [a or b for a, b in zip(source.names, plain, strict=True)]
        if source and source.names
        else plain
    )
    # A table that came without times goes back without them.
    timed = source is None or source.timed or source.is_audio or not decoding.on_source_grid
    whole = source is not None and source.format == "integer" and decoding.on_source_grid
    writer = TextWriter(file, delimiter)
    done = 0

    def write(samples: Array) -> None:
        nonlocal done
        exact = whole and np.abs(samples).max(initial=0) < 2**53
        columns = list((np.rint(samples).astype(np.int64) if exact else samples).T)
        if timed:
            index = decoding.first + done + np.arange(len(samples))
            start = Fraction(decoding.start or 0)
            columns.insert(0, decimal_times(start, index / decoding.rate))
        writer.write(["time", *names] if timed else names, columns)
        done += len(samples)

    write(np.empty((0, header.signals)))
    return write
