"""The envelopes of an Arrow IPC stream.

pyarrow reads a message only whole, and believes the sizes in it. Reading the few fields of the
envelope here lets us pass over data without reading it, and check sizes before any allocation.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from .paths import Input

MARKER = b"\xff\xff\xff\xff"
END = MARKER + bytes(4)
SCHEMA, RECORD_BATCH = 1, 3

_MAX_ENVELOPE = 2**24


class Envelope(NamedTuple):
    """The part of a message before its body."""

    raw: bytes
    kind: int
    body: int  # bytes that follow
    metadata: dict[bytes, bytes]


def read_envelope(source: Input) -> Envelope | None:
    """Give the next envelope, or None at the end mark. Raise EOFError or ValueError."""
    prefix = bytes(source.read(8))
    if not MARKER.startswith(prefix[:4]):
        raise ValueError("no message starts here")
    if len(prefix) < 8:
        raise EOFError
    size = int.from_bytes(prefix[4:], "little")
    if size == 0:
        return None
    if size > _MAX_ENVELOPE:
        raise ValueError(f"a message claims {size} bytes of metadata")
    data = bytes(source.read(size))
    if len(data) < size:
        raise EOFError
    try:
        message = _Table(data, 0)
        kind, content = message.scalar(1, "<B"), message.table(2)
        if kind == RECORD_BATCH and content.place(3):
            raise ValueError("its batches are compressed, which fasttem does not write or read")
        metadata = content.pairs(2) if kind == SCHEMA else message.pairs(4)
        return Envelope(prefix + data, kind, message.scalar(3, "<q"), metadata)
    except struct.error as error:
        raise ValueError("a message's metadata points outside itself") from error


class _Table:
    """A FlatBuffers table, reached through the offset at `pointer`. Fields go by number."""

    def __init__(self, data: bytes, pointer: int) -> None:
        self._data = data
        self._start = self._follow(pointer)
        self._fields = self._start - self._read("<i", self._start)

    def _read(self, form: str, at: int) -> int:
        if at < 0:
            raise struct.error
        return int(struct.unpack_from(form, self._data, at)[0])

    def _follow(self, pointer: int) -> int:
        return pointer + self._read("<I", pointer)

    def place(self, field: int) -> int:
        """Give where a field lies, or 0 if it is absent."""
        entry = 4 + 2 * field
        offset = (
            self._read("<H", self._fields + entry) if entry < self._read("<H", self._fields) else 0
        )
        return offset and self._start + offset

    def scalar(self, field: int, form: str) -> int:
        return self.place(field) and self._read(form, self.place(field))

    def table(self, field: int) -> _Table:
        return _Table(self._data, self.place(field))

    def text(self, field: int) -> bytes:
        start = self._follow(self.place(field))
        return self._data[start + 4 : start + 4 + self._read("<I", start)]

    def pairs(self, field: int) -> dict[bytes, bytes]:
        if not self.place(field):
            return {}
        start = self._follow(self.place(field))
        count = min(self._read("<I", start), 8)
        entries = [_Table(self._data, start + 4 + 4 * i) for i in range(count)]
        return {entry.text(0): entry.text(1) for entry in entries}
