"""Audio files and pipes, through libsndfile."""

from __future__ import annotations

import os
import queue
import re
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from .._checks import Array
from .._errors import UsageError
from .paths import Input

# The formats that give back exactly the integers written, and the bits of those.
BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32, "ULAW": 16, "ALAW": 16}
_FLOATS = {"FLOAT": "<f4", "DOUBLE": "<f8"}
_WAV_BYTES = 2**32 - 2**16
_LEAST_PIPE_FRAMES = 32


def open_audio(path: str) -> Any:
    """Give the open file, or None if libsndfile does not know it."""
    try:
        return soundfile.SoundFile(path)
    except (soundfile.LibsndfileError, TypeError):
        return None


def is_cut_short(file: Any) -> bool:
    """Tell whether libsndfile found fewer samples than the header states, if that states any."""
    sizes = re.search(r"(?:data|SSND) *: (\d+) \(should be (\d+)\)", file.extra_info)
    return sizes is not None and int(sizes[2]) < int(sizes[1]) < 2**31 - 2**16


def is_streamable(source: Input) -> bool:
    """Tell whether this is a pipe of WAV or AU, which can be read as they arrive."""
    wave = source.head[:4] == b"RIFF" and source.head[8:12] == b"WAVE"
    return not source.seekable and (wave or source.head[:4] == b".snd")


def read_blocks(name: str, file: Any, frames: Callable[[], int]) -> Iterator[Array]:
    """Give the rest of a file, as blocks of shape (n, tracks); `frames` gives each n."""
    try:
        while len(block := file.read(frames(), dtype="float64", always_2d=True)):
            yield block
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{name} is damaged: {error.error_string}") from None


def open_pipe(source: Input) -> tuple[Any, Iterator[Array]]:
    """Give the audio on a pipe, and its blocks, each with about as much as has arrived.

    libsndfile needs the bytes that were sniffed, so a thread passes all on through a second pipe.
    It does not heed Ctrl-C while it waits, so it runs in a thread too.
    """
    read_end, write_end = os.pipe()
    results: queue.Queue[Any] = queue.Queue(maxsize=4)

    def pump() -> None:
        with suppress(OSError, ValueError), open(write_end, "wb") as pipe:
            while data := source.read_some():
                pipe.write(data)
                pipe.flush()

    def parse() -> None:
        try:
            file = soundfile.SoundFile(read_end)
            results.put(file)
            frame = file.channels * _width(file.subtype)
            for block in read_blocks(
                source.name, file, lambda: max(_waiting(read_end) // frame, _LEAST_PIPE_FRAMES)
            ):
                results.put(block)
            results.put(None)
        except soundfile.LibsndfileError as error:
            results.put(ValueError(f"{source.name} is damaged: {error.error_string}"))
        except Exception as error:
            results.put(error)

    def take() -> Any:
        result = results.get()
        if isinstance(result, Exception):
            raise result
        return result

    def blocks() -> Iterator[Array]:
        while (block := take()) is not None:
            yield block

    for job in (pump, parse):
        threading.Thread(target=job, daemon=True).start()
    return take(), blocks()


def _waiting(pipe: int) -> int:
    """Count the bytes that can be read at once. Windows does not say, so there take a few."""
    if sys.platform == "win32":
        return 2**13
    import fcntl
    import termios

    return int(struct.unpack("i", fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)))[0])


def _width(subtype: str) -> int:
    return BITS.get(subtype, 64 if subtype == "DOUBLE" else 32) // 8


def container_for(form: str) -> str | None:
    """Give libsndfile's name for a suffix, if it writes that."""
    name = {"AIF": "AIFF", "OGA": "OGG", "OPUS": "OGG"}.get(form.upper(), form.upper())
    return name if name in soundfile.available_formats() else None


def subtype_for(container: str, source_format: str | None) -> str:
    """Give the source's sample format if the container has it, else the nearest that is finer."""
    finer = ["PCM_16"] if BITS.get(source_format or "", 99) <= 16 else []
    exact = [source_format] if source_format in BITS or source_format in _FLOATS else []
    wanted = [*exact, *finer, *(["DOUBLE"] if source_format == "PCM_32" else []), "FLOAT", "PCM_24"]
    usable = [subtype for subtype in wanted if soundfile.check_format(container, subtype)]
    return str(usable[0] if usable else soundfile.default_subtype(container))


class AudioWriter:
    """Rounds to the sample format, and counts what lies beyond full scale."""

    def __init__(
        self,
        file: BinaryIO,
        container: str,
        subtype: str,
        rate: float,
        tracks: int,
        length: int | None,
    ) -> None:
        if rate != int(rate) or rate >= 2**31 / (8 * tracks):
            raise UsageError(
                f"audio needs a whole rate in Hz, not {rate:g}; give --rate, or write CSV or NPY"
            )
        if not soundfile.check_format(container, subtype):
            known = ", ".join(soundfile.available_subtypes(container))
            raise UsageError(f"{container} has no sample format {subtype}; it has {known}")
        self.subtype = subtype
        self.beyond = 0
        self.peak = 0.0
        self._file = file
        self._sound: Any = None
        self._width = _width(subtype)
        self._room = None
        if not (file.seekable() and file.readable()):
            if container != "WAV" or not subtype.startswith(("PCM", *_FLOATS)):
                raise UsageError(
                    f"a pipe takes WAV in PCM or floats, CSV or NPY, not {container} in {subtype}"
                )
            file.write(_wav_header(int(rate), tracks, self._width, subtype in _FLOATS, length))
            return
        if container == "WAV" and (length or 0) * tracks * self._width > _WAV_BYTES:
            container = "RF64"
        self._room = _WAV_BYTES // (tracks * self._width) if container in ("WAV", "AIFF") else None
        try:
            self._sound = soundfile.SoundFile(
                file.fileno(), "w", int(rate), tracks, subtype, format=container, closefd=False
            )
        except soundfile.LibsndfileError as error:
            raise UsageError(f"{container} cannot hold this audio: {error.error_string}") from None

    def write(self, samples: Array) -> None:
        """Write a block of shape (n, tracks)."""
        data = self._rounded(samples)
        if self._sound is None:
            self._file.write(self._packed(data))
            self._file.flush()
            return
        if self._room is not None and self._sound.frames + len(data) > self._room:
            raise ValueError("the audio is too long for this format's 4 GiB; write .rf64 or .w64")
        try:
            self._sound.write(data)
        except (soundfile.LibsndfileError, AssertionError):
            raise OSError("the audio could not be written; the disk may be full") from None

    def close(self) -> None:
        if self._sound is not None:
            self._sound.close()

    def _rounded(self, samples: Array) -> NDArray[Any]:
        peak = max(samples.max(initial=0), -samples.min(initial=0))
        self.peak = max(self.peak, float(peak))
        if self.subtype not in BITS:
            self.beyond += int((np.abs(samples) > 1 + 1e-6).sum()) if peak > 1 else 0
            return samples if self.subtype in _FLOATS else np.clip(samples, -1, 1)
        bits = BITS[self.subtype]
        full = 2.0 ** (bits - 1)
        levels = np.rint(samples * full)
        if peak > 0.99:
            self.beyond += int((np.abs(levels) > full * (1 + 1e-8)).sum())
            np.clip(levels, -full, full - 1, out=levels)
        return levels.astype(np.int32) << (32 - bits)

    def _packed(self, data: NDArray[Any]) -> bytes:
        if self.subtype in _FLOATS:
            return data.astype(_FLOATS[self.subtype]).tobytes()
        top = np.ascontiguousarray(data, "<i4").view(np.uint8).reshape(-1, 4)[:, 4 - self._width :]
        return (top ^ np.uint8(128) if self._width == 1 else top).tobytes()


def _wav_header(rate: int, tracks: int, width: int, floats: bool, length: int | None) -> bytes:
    """libsndfile writes no WAV to a pipe. An unknown length is given as the largest, by custom."""
    frame = tracks * width
    size = 2**32 - 1 if length is None else min(length * frame, 2**32 - 1)
    form = struct.pack(
        "<IHHIIHH", 16, 3 if floats else 1, tracks, rate, rate * frame, frame, 8 * width
    )
    return (
        b"RIFF"
        + struct.pack("<I", min(size + 36, 2**32 - 1))
        + b"WAVEfmt "
        + form
        + b"data"
        + struct.pack("<I", size)
    )
