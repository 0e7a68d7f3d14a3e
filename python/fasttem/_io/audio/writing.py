"""Writing audio files through libsndfile, and WAV to a pipe."""

from __future__ import annotations

import os
import struct
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from ..._checks import Array
from ..._errors import UsageError
from .reading import BITS, FLOATS, WIDTHS, Sequential, container_for

_WAV_BYTES = 2**32 - 2**16
# libvorbis crashes beyond this rate or number of tracks. It also puts a whole write on the stack.
_VORBIS_RATE, _OGG_TRACKS = 200_000, 255
_FRAMES_A_WRITE = 2**14
_RATES = {
    "OPUS": (8000, 12000, 16000, 24000, 48000),
    "MPEG_LAYER_III": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
}


def subtype_for(form: str, source_format: str | None) -> str:
    """Give the source's sample format if this suffix has it, else the nearest that is finer."""
    if form.lower() == "opus":
        return "OPUS"
    container = container_for(form)
    finer = ["PCM_16"] if BITS.get(source_format or "", 99) <= 16 else []
    exact = [source_format] if source_format in WIDTHS else []
    wanted = [*exact, *finer, *(["DOUBLE"] if source_format == "PCM_32" else []), "FLOAT", "PCM_24"]
    usable = [subtype for subtype in wanted if soundfile.check_format(container, subtype)]
    return str(usable[0] if usable else soundfile.default_subtype(container))


class AudioWriter:
    """Rounds to the sample format, and counts what lies beyond full scale.

    Call `finish` after the last block, and `close` in any case.
    """

    def __init__(
        self,
        file: BinaryIO,
        container: str,
        subtype: str,
        rate: float,
        tracks: int,
        length: int | None,
    ) -> None:
        _check_format(container, subtype, rate, tracks)
        self.subtype = subtype
        self.beyond = 0
        self.peak = 0.0
        self._file = file
        self._sound: _SoundWriter | None = None
        self._width = WIDTHS.get(subtype, 4)
        if not (file.seekable() and file.readable()):
            if container != "WAV" or not subtype.startswith(("PCM", *FLOATS)):
                raise UsageError(
                    f"a pipe takes WAV in PCM or floats, CSV or NPY, not {container} in {subtype}"
                )
            file.write(wav_header(int(rate), tracks, self._width, subtype in FLOATS, length))
            return
        frame = tracks * self._width
        if container in ("WAV", "WAVEX") and (length or 0) * frame > _WAV_BYTES:
            container = "RF64"
        room = _WAV_BYTES // frame if container in ("WAV", "WAVEX", "AIFF") else None
        self._sound = _SoundWriter(file, container, subtype, int(rate), tracks, room)

    def write(self, samples: Array) -> None:
        """Write a block of shape (n, tracks)."""
        data = self._rounded(samples)
        if self._sound is None:
            self._file.write(self._packed(data))
            self._file.flush()
        else:
            self._sound.write(data)

    def finish(self) -> None:
        """Complete the file, or raise if any of it could not be written."""
        if self._sound is not None:
            self._sound.finish()

    def close(self) -> None:
        if self._sound is not None:
            self._sound.close()

    def _rounded(self, samples: Array) -> NDArray[Any]:
        peak = max(samples.max(initial=0), -samples.min(initial=0))
        self.peak = max(self.peak, float(peak))
        if self.subtype not in BITS:
            self.beyond += int((np.abs(samples) > 1 + 1e-6).sum()) if peak > 1 else 0
            return samples if self.subtype in FLOATS else np.clip(samples, -1, 1)
        bits = BITS[self.subtype]
        full = 2.0 ** (bits - 1)
        levels = np.rint(samples * full)
        if peak > 0.99:
            self.beyond += int((np.abs(levels) > full * (1 + 1e-8)).sum())
            np.clip(levels, -full, full - 1, out=levels)
        return levels.astype(np.int32) << (32 - bits)

    def _packed(self, data: NDArray[Any]) -> bytes:
        if self.subtype in FLOATS:
            return data.astype("<" + FLOATS[self.subtype]).tobytes()
        top = np.ascontiguousarray(data, "<i4").view(np.uint8).reshape(-1, 4)[:, 4 - self._width :]
        return (top ^ np.uint8(128) if self._width == 1 else top).tobytes()


def wav_header(rate: int, tracks: int, width: int, floats: bool, length: int | None) -> bytes:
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


def _check_format(container: str, subtype: str, rate: float, tracks: int) -> None:
    if rate != int(rate) or rate >= 2**31 / (8 * tracks):
        raise UsageError(
            f"audio needs a whole rate in Hz, not {rate:g}; give `rate=`, or write CSV or NPY"
        )
    if container == "SD2":
        raise UsageError("SD2 needs a second file beside it; write .wav or .aiff")
    if not soundfile.check_format(container, subtype):
        known = ", ".join(soundfile.available_subtypes(container))
        raise UsageError(f"{container} has no sample format {subtype}; it has {known}")
    if subtype == "VORBIS" and rate > _VORBIS_RATE:
        raise UsageError(
            f"Ogg Vorbis holds rates up to {_VORBIS_RATE} Hz, not {rate:g}; give a lower `rate=`, "
            "or write .wav or .flac"
        )
    if rate not in _RATES.get(subtype, (rate,)):
        raise UsageError(
            f"{subtype} holds only the rates {', '.join(map(str, _RATES[subtype]))} Hz, not "
            f"{rate:g}; give one as `rate=`, or write .wav or .flac"
        )
    if container == "OGG" and tracks > _OGG_TRACKS:
        raise UsageError(f"OGG holds up to {_OGG_TRACKS} tracks, not {tracks}; write .wav")


class _Guarded:
    """A file for libsndfile, which keeps its first error.

    libsndfile's FLAC, Ogg and MP3 encoders ignore failed writes, above all those made on closing.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def _tried(self, call: Callable[..., int], *arguments: Any) -> int:
        try:
            return call(*arguments)
        except OSError as error:
            self.error = self.error or error
            return 0

    def write(self, data: bytes) -> int:
        self._tried(self._file.write, data)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        return self._tried(self._file.readinto, buffer)  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._tried(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._tried(self._file.tell)


class _SoundWriter:
    """Runs libsndfile on a thread, since Ctrl-C would be lost in its calls back into Python."""

    def __init__(
        self, file: BinaryIO, container: str, subtype: str, rate: int, tracks: int, room: int | None
    ) -> None:
        self._file = _Guarded(file)
        self._container, self._rate, self._room = container, rate, room
        self._frames = 0
        self._thread = ThreadPoolExecutor(1)
        try:
            self._sound = self._run(
                lambda: Sequential(self._file, "w", rate, tracks, subtype, format=container)
            )
        except soundfile.LibsndfileError as error:
            raise UsageError(
                f"{container} cannot hold {tracks} track(s) of {subtype} at {rate} Hz: "
                f"{error.error_string} Write .wav instead"
            ) from None

    def write(self, data: NDArray[Any]) -> None:
        self._frames += len(data)
        if self._room is not None and self._frames > self._room:
            raise ValueError("the audio is too long for this format's 4 GiB; write .rf64 or .w64")
        pieces = np.split(data, range(_FRAMES_A_WRITE, len(data), _FRAMES_A_WRITE))
        try:
            self._run(lambda: [self._sound.write(piece) for piece in pieces])
        except (soundfile.LibsndfileError, AssertionError) as error:
            raise OSError(f"the audio could not be written: {error}") from None

    def finish(self) -> None:
        """Close, and read the header back: some containers change a rate that they cannot hold."""

        def read_back() -> tuple[int, int]:
            self._sound.close()
            self._file.seek(0)
            with Sequential(self._file) as written:
                return written.samplerate, written.frames

        try:
            rate, frames = self._run(read_back)
        except soundfile.LibsndfileError as error:
            raise OSError(f"the audio could not be written: {error.error_string}") from None
        if rate != self._rate or frames < self._frames:
            raise UsageError(
                f"{self._container} would hold {frames} samples at {rate} Hz, not {self._frames} "
                f"at {self._rate} Hz; write .wav or .flac"
            )

    def close(self) -> None:
        self._thread.submit(self._sound.close)
        self._thread.shutdown()

    def _run(self, job: Callable[[], Any]) -> Any:
        try:
            return self._thread.submit(job).result()
        finally:
            if self._file.error is not None:
                raise self._file.error
