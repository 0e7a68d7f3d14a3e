"""The messages of an Arrow IPC stream.

pyarrow reads a message only whole, and believes the sizes in it. Reading the few fields of the
envelope here lets us pass over data without reading it, and check sizes before any allocation.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import NamedTuple

import pyarrow as pa

from ..access.paths import Input

MARKER = b"\xff\xff\xff\xff"
END = MARKER + bytes(4)
SCHEMA, RECORD_BATCH = 1, 3

_MAX_ENVELOPE = 2**24
_MAX_ENTRIES = 64
_CODECS = {0: "lz4", 1: "zstd"}
# Arrow pads an envelope and each buffer to a multiple of this.
_PADDING = 8
_SEARCH_BYTES = 2**20


class Envelope(NamedTuple):
    """The part of a message before its body."""

    size: int  # bytes, from the marker on
    kind: int
    body: int  # bytes that follow
    metadata: dict[bytes, bytes]
    # Of a batch: the rows that it and each column state, the columns' nulls, and the offset and
    # size of each buffer.
    rows: frozenset[int] = frozenset()
    nulls: int = 0
    buffers: tuple[tuple[int, int], ...] = ()
    codec: str | None = None
    # Whether the envelope has bytes that no field accounts for, beyond Arrow's padding.
    spare: bool = False

    def require_true_cut(self) -> None:
        """Where the input ends within this message, raise if a damaged length explains that."""
        if self.spare:
            raise ValueError("it claims more bytes than it uses")


def read_envelope(source: Input) -> Envelope:
    """Give the next envelope. Raise EOFError where the input ends, or ValueError."""
    prefix = bytes(source.read(8))
    if not MARKER.startswith(prefix[:4]):
        raise ValueError("no message starts here")
    if len(prefix) < 8:
        raise EOFError
    size = int.from_bytes(prefix[4:], "little")
    if size == 0:
        if source.peek(0, 1):
            raise ValueError("more data follows an end mark")
        raise EOFError
    if size > _MAX_ENVELOPE or size % _PADDING:
        raise ValueError(f"a message claims {size} bytes of metadata")
    data = _FlatBuffer(bytes(source.read(size)))
    try:
        envelope = _parsed(data, size)
    except struct.error as error:
        if data.size < size:
            raise EOFError from None
        raise ValueError("a message's metadata points outside itself") from error
    if data.size < size:
        envelope.require_true_cut()
        raise EOFError
    return envelope


def read_values(envelope: Envelope, body: bytearray, column: int, size: int) -> memoryview:
    """Give the values of a column of numbers, which must take `size` bytes when unpacked."""
    offset, length = envelope.buffers[2 * column + 1]
    data = memoryview(body)[offset : offset + length]
    if envelope.codec is not None and length:
        # A compressed buffer begins with its unpacked size, or with −1 if it is stored as it is.
        stated, data = int.from_bytes(data[:8], "little", signed=True), data[8:]
        if stated == size:
            try:
                return memoryview(pa.decompress(data, size, envelope.codec))
            except (OSError, pa.ArrowException) as error:
                raise ValueError(f"its data cannot be unpacked ({error})") from None
        if stated != -1:
            raise ValueError(f"a column claims {stated} bytes when unpacked, not {size}")
    if not size <= len(data) < size + _PADDING:
        raise ValueError(f"a column has {len(data)} bytes, not {size}")
    return data[:size]


def markers(source: Input, start: int, end: int) -> Iterator[int]:
    """Give each position in a file, from `start` up to `end`, at which a message might begin."""
    for first in range(start, end, _SEARCH_BYTES):
        source.seek(first)
        data, at = source.read(min(_SEARCH_BYTES + 7, end - first)), -1
        while 0 <= (at := data.find(MARKER, at + 1)) < _SEARCH_BYTES:
            size = int.from_bytes(data[at + 4 : at + 8], "little")
            if 0 < size <= min(_MAX_ENVELOPE, end - first - at - 8) and not size % _PADDING:
                yield first + at


def _parsed(data: _FlatBuffer, size: int) -> Envelope:
    """Read the tables Message, Schema and RecordBatch of Arrow's Message.fbs."""
    message = data.follow(0)
    kind, body = data.scalar(message, 1, "<B"), data.scalar(message, 3, "<q")
    content = data.follow(data.place(message, 2))
    if kind != RECORD_BATCH:
        return Envelope(8 + size, kind, body, data.pairs(content, 2) if kind == SCHEMA else {})
    metadata = data.pairs(message, 4)
    nodes, buffers = data.structs(content, 1), data.structs(content, 2)
    rows = frozenset([data.scalar(content, 0, "<q"), *(length for length, _ in nodes)])
    codec = None
    if place := data.place(content, 3):
        codec = _CODECS.get(data.scalar(data.follow(place), 0, "<B"))
        if codec is None:
            raise ValueError("its compression is of an unknown kind")
    used = max((offset + length for offset, length in buffers), default=0)
    if any(min(buffer) < 0 for buffer in buffers) or body != used + -used % _PADDING:
        raise ValueError("its size does not match its columns")
    spare = size - data.reached >= _PADDING
    nulls = sum(abs(count) for _, count in nodes)
    return Envelope(8 + size, kind, body, metadata, rows, nulls, tuple(buffers), codec, spare)


class _FlatBuffer:
    """Tables go by position, and their fields by number. Raises struct.error outside the data."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.size = len(data)
        self.reached = 0  # the end of all that was read

    def _bytes(self, at: int, count: int) -> bytes:
        if at < 0 or at + count > self.size:
            raise struct.error
        self.reached = max(self.reached, at + count)
        return self._data[at : at + count]

    def _read(self, form: str, at: int) -> int:
        return int(struct.unpack(form, self._bytes(at, struct.calcsize(form)))[0])

    def follow(self, pointer: int) -> int:
        return pointer + self._read("<I", pointer)

    def place(self, table: int, field: int) -> int:
        """Give where a field lies, or 0 if it is absent."""
        fields, entry = table - self._read("<i", table), 4 + 2 * field
        offset = self._read("<H", fields + entry) if entry < self._read("<H", fields) else 0
        return offset and table + offset

    def scalar(self, table: int, field: int, form: str) -> int:
        place = self.place(table, field)
        return place and self._read(form, place)

    def _vector(self, table: int, field: int) -> tuple[int, int]:
        """Give where a vector's entries begin, and their number."""
        place = self.place(table, field)
        start = place and self.follow(place)
        return start + 4, start and self._read("<I", start)

    def structs(self, table: int, field: int) -> list[tuple[int, int]]:
        """Give a vector of pairs of int64."""
        start, count = self._vector(table, field)
        return list(struct.iter_unpack("<qq", self._bytes(start, 16 * min(count, _MAX_ENTRIES))))

    def pairs(self, table: int, field: int) -> dict[bytes, bytes]:
        """Give a vector of keys and values."""
        start, count = self._vector(table, field)
        entries = [self.follow(start + 4 * i) for i in range(min(count, _MAX_ENTRIES))]
        return {self._text(entry, 0): self._text(entry, 1) for entry in entries}

    def _text(self, table: int, field: int) -> bytes:
        start, count = self._vector(table, field)
        return self._bytes(start, count + 1)[:-1]
