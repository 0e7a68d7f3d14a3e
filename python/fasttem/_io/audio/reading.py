"""Reading audio files and pipes, through libsndfile."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import soundfile

from ..._checks import Array
from ..._errors import FileWarning
from ..access.paths import Input, open_input
from . import layout as audio_layout
from .layout import MAX_PADDING, Layout

# The formats that give back exactly the integers written, and the bits of those.
BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "ALAW": 16}
FLOATS = {"FLOAT": "f4", "DOUBLE": "f8"}
# Bytes a sample, of the formats that are not compressed.
WIDTHS = {k: v // 8 for k, v in BITS.items()} | {"ULAW": 1, "ALAW": 1, "FLOAT": 4, "DOUBLE": 8}

# Frames a block from a file: enough to keep the threads busy.
_FILE_FRAMES = 2**16
_LEAST_PIPE_FRAMES = 32
# Seconds to wait for more than a pipe's header promised. Its writer may keep it open.
_GRACE = 2.0
# libsndfile gives a length near 2⁶³ for "unknown".
_UNKNOWN_FRAMES = 2**56


class Audio(NamedTuple):
    """An open recording. `read` gives blocks of shape (n, tracks); for a pipe, only once."""

    rate: int
    tracks: int
    subtype: str
    length: int | None
    read: Callable[[], Iterator[Array]]
    piped: bool = False


class Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """A file that is read or written once through.

    soundfile seeks after every call on a seekable file. That upsets an MP3 decoder, and fails in a
    FLAC of unknown length.
    """

    def seekable(self) -> bool:
        return False


def container_for(form: str) -> str | None:
    """Give libsndfile's name for a suffix, if it has that format."""
    name = {"AIF": "AIFF", "OGA": "OGG", "OPUS": "OGG"}.get(form.upper(), form.upper())
    return name if name in soundfile.available_formats() else None


def is_audio(path: str) -> bool:
    """Tell whether libsndfile knows a file."""
    sound = _open(path)
    if sound is not None:
        sound.close()
    return sound is not None


def open_audio(source: Input) -> Audio | None:
    """Open a file or a pipe, or give None if libsndfile does not know it.

    Uncompressed WAV and AU on a pipe are read as they arrive. Other pipes are first copied.
    """
    if not source.seekable and source.head[:4] in (b"RIFF", b".snd"):
        layout = audio_layout.find_layout(source)
        sound = layout and _open(io.BytesIO(source.peek(0, layout.start) + bytes(MAX_PADDING)))
        if layout and sound is not None:
            with sound:
                if sound.subtype in WIDTHS:
                    return _piped(source, layout, _Packing.of(sound, layout), sound.samplerate)
    path = source.as_file()
    sound = _open(path)
    if sound is None:
        return None
    with sound, open_input(path) as file:
        return _stored(source.name, file, sound)


class _Packing(NamedTuple):
    """How uncompressed samples lie in bytes."""

    subtype: str
    tracks: int
    order: str

    @classmethod
    def of(cls, sound: Any, layout: Layout) -> _Packing:
        order = {"LITTLE": "<", "BIG": ">"}.get(sound.endian, layout.order)
        return cls(sound.subtype, sound.channels, order)

    @property
    def frame(self) -> int:
        return self.tracks * WIDTHS[self.subtype]

    def unpack(self, data: bytes) -> Array:
        """Give whole frames as libsndfile would."""
        width = WIDTHS[self.subtype]
        codes = np.frombuffer(data, np.uint8)
        if self.subtype in FLOATS:
            values = codes.view(self.order + FLOATS[self.subtype]).astype(np.float64)
        elif width == 1:
            values = _levels(self.subtype)[codes]
        else:
            words = np.zeros((len(codes) // width, 4), np.uint8)
            words[:, 4 - width :] = codes.reshape(-1, width)[:, :: 1 if self.order == "<" else -1]
            values = words.view("<i4") * 2.0**-31
        return values.reshape(-1, self.tracks)


@cache
def _levels(subtype: str) -> Array:
    """Give the value of each code of a format of one byte."""
    codes = io.BytesIO(bytes(range(256)))
    levels: Array = soundfile.read(codes, samplerate=1, channels=1, format="RAW", subtype=subtype)[
        0
    ]
    return levels


def _open(file: str | io.BytesIO) -> Any:
    try:
        if isinstance(file, str) and sys.platform != "win32":
            # As bytes, a name need not be UTF-8.
            return Sequential(os.fsencode(file))
        return Sequential(file)
    except (soundfile.LibsndfileError, TypeError):
        return None


def _piped(source: Input, layout: Layout, packing: _Packing, rate: int) -> Audio:
    def blocks() -> Iterator[Array]:
        source.read(layout.start)
        held, left, taken = b"", layout.size, 0
        bounded = True
        while True:
            if bounded and not left:
                known = layout.size and not layout.open_ended
                rest = (
                    source.arriving(MAX_PADDING, _GRACE) if known else source.peek(0, MAX_PADDING)
                )
                if layout.ends_before(rest):
                    if rest[:4] == source.head[:4]:
                        _warn_of_second(source.name)
                    break
                bounded = False
                if known:
                    _warn_of_more(source.name, layout.size // packing.frame, "all that follow")
            least = max(_LEAST_PIPE_FRAMES * packing.frame - len(held), 1)
            data = source.read_some(least, left if bounded else None)
            if not data:
                break
            held, left = held + data, left - len(data)
            if whole := len(held) - len(held) % packing.frame:
                yield packing.unpack(held[:whole])
                held, taken = held[whole:], taken + whole // packing.frame
        if (left >= packing.frame and not layout.open_ended) or (left > 0 and held):
            _warn_of_cut(source.name, taken)

    return Audio(rate, packing.tracks, packing.subtype, None, blocks, piped=True)


def _stored(name: str, file: Input, sound: Any) -> Audio:
    """Describe a file, and warn where it does not end as its header says."""
    path, size, layout = file.name, file.size or 0, audio_layout.find_layout(file)
    length = sound.frames if sound.frames < _UNKNOWN_FRAMES else None
    if sound.format == "MP3" and not audio_layout.mp3_states_length(file):
        length = None
    step = max(_FILE_FRAMES * 2 // max(sound.channels, 2), 4096)
    cut = False

    def decoded() -> Iterator[Array]:
        nonlocal cut
        taken = 0
        try:
            with _open(path) as again:
                while len(block := again.read(step, dtype="float64", always_2d=True)):
                    taken += len(block)
                    yield block
        except soundfile.LibsndfileError as error:
            raise ValueError(
                f"{name} is damaged or cut short, after sample {taken}: {error.error_string}"
            ) from None
        if not cut and taken < (length or 0):
            cut = True
            _warn_of_cut(name, taken)

    described = Audio(sound.samplerate, sound.channels, sound.subtype, length, decoded)
    if layout is None:
        cut = audio_layout.is_cut_short(file, sound.frames, sound.extra_info)
        if audio_layout.is_chained(file):
            _warn_of_second(name)
    elif layout.start + layout.size > size:
        cut = not layout.open_ended
    elif not layout.ends_before(rest := file.peek(layout.start + layout.size, MAX_PADDING)):
        if sound.subtype in WIDTHS:
            packing = _Packing.of(sound, layout)
            length = (size - layout.start) // packing.frame
            if not layout.open_ended:
                _warn_of_more(name, layout.size // packing.frame, f"all {length}")
            return described._replace(
                length=length, read=lambda: _unpacked(path, layout.start, packing, length, step)
            )
        left_out = size - layout.start - layout.size
        _warn(f"{name} has {left_out} bytes more than its header states, which were left out")
    elif rest[:4] == file.head[:4]:
        _warn_of_second(name)
    if cut:
        _warn_of_cut(name, length)
    return described


def _unpacked(path: str, start: int, packing: _Packing, length: int, step: int) -> Iterator[Array]:
    with open(path, "rb") as file:
        file.seek(start)
        for first in range(0, length, step):
            yield packing.unpack(file.read(min(step, length - first) * packing.frame))


def _warn_of_cut(name: str, frames: int | None) -> None:
    _warn(f"{name} is cut short: read {'its' if frames is None else frames} samples")


def _warn_of_more(name: str, stated: int, read: str) -> None:
    _warn(
        f"{name}: its header's length field says {stated} samples, but it holds more, as after a "
        f"recorder was stopped; read {read}"
    )


def _warn_of_second(name: str) -> None:
    _warn(f"{name} has a second recording or stream after its first; only the first was read")


def _warn(message: str) -> None:
    warnings.warn(message, FileWarning, stacklevel=2)
