"""Where an audio file's samples lie, and how many its header promises.

libsndfile stops without a word at the header's length or the file's end, whichever comes first.
A recorder that was killed, a pipe and a cut copy all make the two differ.
"""

from __future__ import annotations

import re
import struct
from typing import NamedTuple

from ..access.paths import Input

# Bytes of a pipe that are held while looking for its samples, and chunks looked at.
_MAX_PIPE_HEADER = 2**24
_MAX_CHUNKS = 4096
# Zeros after the samples, up to this many, fill a disk block. Fewer than 8 bytes are no chunk.
MAX_PADDING = 4096
_MAX_OGG_PAGE = 27 + 255 + 255 * 255


class _Chunks(NamedTuple):
    first: int  # where the first chunk begins
    header: str  # a chunk's name and size, for struct
    samples: bytes  # the name of the chunk that holds them
    alignment: int = 2
    counted: int = 0  # bytes of the chunk's header that its size includes


_CONTAINERS = {
    b"RIFF": _Chunks(12, "<4sI", b"data"),
    b"RF64": _Chunks(12, "<4sI", b"data"),
    b"RIFX": _Chunks(12, ">4sI", b"data"),
    b"FORM": _Chunks(12, ">4sI", b"SSND"),
    b"riff": _Chunks(40, "<4s12xQ", b"data", 8, 24),
}


class Layout(NamedTuple):
    """The samples' first byte, their size in bytes as stated, and the header's byte order."""

    start: int
    size: int
    order: str
    chunks: _Chunks | None = None

    @property
    def open_ended(self) -> bool:
        """Whether the size is one that writers give for "unknown": about 2³¹, 2³² or 2⁶³."""
        return any(abs(self.size - 2**bits) <= 2**16 for bits in (31, 32, 63, 64))

    def ends_before(self, rest: bytes) -> bool:
        """Tell whether `rest`, the next MAX_PADDING bytes after the stated end, is not samples."""
        if len(rest) < 8 or rest[:3] in (b"ID3", b"TAG") or rest[:8] == b"APETAGEX":
            return True
        if self.size and len(rest) < MAX_PADDING and not any(rest):
            return True
        if self.chunks is None:
            return False
        # Some writers leave out the padding before the next chunk.
        for at in (0, -(self.start + self.size) % self.chunks.alignment):
            name, size = struct.unpack_from(self.chunks.header, rest.ljust(32, b"\0"), at)
            if re.fullmatch(rb"[\w (][ -~]{3}", name) and size < 2**26:
                return True
        return False


def find_layout(source: Input) -> Layout | None:
    """Give the layout of WAV, RF64, W64, AIFF or AU; else None. A pipe is not used up."""
    magic = source.head[:4]
    if magic in (b".snd", b"dns.") and len(source.head) >= 12:
        order = ">" if magic == b".snd" else "<"
        start, size = struct.unpack_from(f"{order}II", source.head, 4)
        return Layout(start, size, order) if start <= _MAX_PIPE_HEADER else None
    chunks = _CONTAINERS.get(magic)
    if chunks is None:
        return None
    at, width, long_size = chunks.first, struct.calcsize(chunks.header), None
    for _ in range(_MAX_CHUNKS):
        if at > (source.size or _MAX_PIPE_HEADER):
            break
        header = source.peek(at, width + 16)
        if len(header) < width:
            break
        name, size = struct.unpack_from(chunks.header, header)
        at, size = at + width, max(size - chunks.counted, 0)
        if name == b"ds64":
            long_size = int.from_bytes(header[width + 8 :], "little")
        if name == chunks.samples:
            # AIFF's samples follow an offset and a block size.
            skip = 8 + int.from_bytes(header[width : width + 4], "big") if name == b"SSND" else 0
            size = size if long_size is None else long_size
            return Layout(at + skip, max(size - skip, 0), chunks.header[0], chunks)
        at += size + -size % chunks.alignment
    return None


def is_cut_short(source: Input, frames: int, log: str) -> bool:
    """Tell whether a file of another container lacks its end, by its header or libsndfile's log."""
    if source.head[:4] == b"OggS":
        page = _last_ogg_page(source)
        return page is None or not page[5] & 4  # the flag "end of stream"
    if source.head[:4] == b"NIST":
        stated = re.search(rb"sample_count -i (\d{1,18})", source.peek(0, 1024))
        return stated is not None and frames < int(stated[1])
    sizes = re.search(r"(?:BODY :|Data length) (\d+) \(?should be (\d+)", log)
    return "truncated" in log or (sizes is not None and int(sizes[2]) < int(sizes[1]))


def is_chained(source: Input) -> bool:
    """Tell whether an Ogg file's last page has another stream's serial number than its first."""
    page = _last_ogg_page(source) if source.head[:4] == b"OggS" else None
    return page is not None and page[14:18] != source.peek(14, 4)


def mp3_states_length(source: Input) -> bool:
    """Tell whether an MP3 file counts its frames. If not, libsndfile's length is an estimate."""
    tag = source.head[6:10] if source.head[:3] == b"ID3" else b""
    first_frame = sum(byte << 7 * k for k, byte in enumerate(reversed(tag)))
    return re.search(rb"Xing|Info", source.peek(first_frame, 64)) is not None


def _last_ogg_page(source: Input) -> bytes | None:
    """Give the last page, if it is whole."""
    tail = source.peek(max((source.size or 0) - _MAX_OGG_PAGE, 0), _MAX_OGG_PAGE)
    page = tail[max(tail.rfind(b"OggS\0"), 0) :]
    if len(page) < 27 or not page.startswith(b"OggS"):
        return None
    return page if len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]]) else None
