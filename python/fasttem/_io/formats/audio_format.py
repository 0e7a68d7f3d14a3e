"""Audio as a format: a signal to encode, or analogue lines whose crossings are spikes.

libsndfile is loaded only for what may be audio.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import TYPE_CHECKING, BinaryIO

from ..._errors import FileWarning
from ..access.input_file import InputFile
from ..access.paths import open_input
from ..access.text_encoding import marked_encoding
from ..columns.options import TableOptions
from ..columns.table import Block, Table
from ..format import Format, SampleLayout, Write
from ..text.writing import DELIMITERS

if TYPE_CHECKING:
    from ..audio.reading import Audio


class _Suffixes:
    def __contains__(self, suffix: object) -> bool:
        # libsndfile has a "mat" and a "raw" too, which are not what users mean by those.
        if suffix in ("", "mat", "raw", "vcd", *DELIMITERS):
            return False
        from ..audio.reading import container_for

        return container_for(str(suffix)) is not None


def _recognises(source: InputFile) -> bool:
    from_magic = rb"(?s)fLaC|OggS|\.snd|.{8}(WAVE|AIFF|AIFC)"
    if re.match(from_magic, source.magic):
        return True
    if source.is_folder or source.is_gzip or source.suffix[1:] in DELIMITERS:
        return False
    # libsndfile takes UTF-16 for MPEG.
    if source.magic[:2] == b"\xff\xfe":
        return False
    if source.suffix[1:] in _Suffixes():
        return True
    if marked_encoding(source.head) and re.match(rb"\0?([ -~]\0){4}", source.head):
        return False
    if re.search(rb"[\x00-\x08\x80-\xff]", source.head) is None:
        return False
    from ..audio.reading import is_audio

    return is_audio(source.path)


def _read_audio(source: InputFile) -> Audio:
    from ..audio.reading import open_audio

    audio = open_audio(source.input)
    if audio is None:
        raise ValueError(f"{source.name} is damaged, or is not audio that libsndfile reads")
    return audio


def _read(source: InputFile, options: TableOptions) -> Table:
    # A table is read more than once, so this takes the copy of a pipe.
    with open_input(source.path) as file:
        audio = _read_audio(InputFile(source.name, file))

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        done = 0
        with open_input(source.path) as file:
            for samples in _read_audio(InputFile(source.name, file)).read():
                yield Block.of(table, dict(enumerate(samples.T)), done)
                done += len(samples)

    table = Table(source.name, [""] * audio.tracks, blocks, analogue=range(audio.tracks))
    table.add_row_numbers(Fraction(1, audio.rate))
    return table


@contextmanager
def _write(file: BinaryIO, layout: SampleLayout) -> Iterator[Write]:
    from ..audio.reading import container_for
    from ..audio.writing import AudioWriter, subtype_for

    subtype = (layout.subtype or subtype_for(layout.suffix, layout.original)).upper()
    container = container_for(layout.suffix) or ""
    writer = AudioWriter(file, container, subtype, layout.rate, len(layout.names), layout.length)
    try:
        yield writer.write
        writer.finish()
    finally:
        writer.close()
    if writer.beyond:
        fate = "will clip when played" if subtype in ("FLOAT", "DOUBLE") else "were clipped"
        warnings.warn(
            f"{writer.beyond} samples lie beyond full scale, up to {writer.peak:.4g}, and {fate}; "
            "CSV and NPY keep any scale",
            FileWarning,
            stacklevel=2,
        )


FORMAT = Format("audio", _recognises, _read, _read_audio, _Suffixes(), write_samples=_write)
