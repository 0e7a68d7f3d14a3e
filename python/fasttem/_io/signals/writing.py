"""Writing decoded samples, in the format that the output's name asks for."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np

from ..._checks import Array, Exact
from ..._errors import UsageError
from ..access.paths import PathLike, open_output
from ..decoding import Decoding
from ..format import SampleLayout, Write
from ..formats.registry import by_suffix, suffix_of


@contextmanager
def open_signal_sink(
    path: PathLike, decoding: Decoding, suffix: str | None, subtype: str | None
) -> Iterator[Write]:
    """Give a function that takes blocks of shape (n, signals)."""
    header = decoding.record.header
    source = header.source
    usual = "wav" if source and source.is_audio else "csv"
    suffix = suffix or (usual if os.fspath(path) == "-" else suffix_of(path) or usual)
    form = by_suffix(suffix)
    if form is None or form.write_samples is None:
        raise UsageError(
            f"{path}: samples cannot be written as {suffix!r}; use .wav, .flac, .csv or .npy"
        )
    if form.read_audio is None and subtype is not None:
        raise UsageError(f"`subtype=` has no meaning for {suffix}, which is not audio")

    def times(first: int, count: int) -> tuple[Exact, Array]:
        index = decoding.first + first + np.arange(count)
        return Fraction(decoding.start or 0), index / decoding.rate

    names = ["value"] if header.signals == 1 else [f"value{i + 1}" for i in range(header.signals)]
    if source and source.names:
        names = [own or plain for own, plain in zip(source.names, names, strict=True)]
    # A table that came without times goes back without them.
    timed = source is None or source.timed or source.is_audio or not decoding.on_source_grid
    layout = SampleLayout(
        suffix,
        decoding.rate,
        names,
        decoding.expected,
        source.format if source else None,
        subtype,
        source is not None and source.format == "integer" and decoding.on_source_grid,
        times if timed else None,
    )
    with open_output(path) as file, form.write_samples(file, layout) as write:
        yield write
