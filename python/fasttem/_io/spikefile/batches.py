"""The messages of a spike file of each version, to and from bytes: see docs/file-format.md."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ... import _checks as check
from ..._checks import Exact
from ..._machines import Machine, Signs
from ..._part import Part, Tally, first_tally, tally_after, tally_of
from ..._spikes import checked_times
from ..header import Header, checked_length, parse_exact
from . import framing
from .framing import Envelope

VERSION = 2
# A reader refuses a larger batch, by version. Writers stay far below, so that seeking is fine.
MAX_BATCH_SPIKES = {1: 2**23, 2: 2**21}

_TYPES = {"track": np.uint16, "channel": np.uint16, "origin": np.float64, "time": np.float64}
VERSION_KEY, _TEXT, _TEXT_SUM = b"fasttem.version", b"fasttem", b"fasttem.crc32"
# Bytes that a column may take beyond its values: padding, and the framing of a compressed one.
_COLUMN_SPARE = 256
# Zstandard's levels. Free times gain at most 4 % from a higher one, in twice the time. The digits
# of tick/clock recur, which a deeper search finds: 3.8 bytes in place of 6.9 for speech at 16 MHz.
_LEVEL, _LEVEL_FOR_TICKS = 1, 6


class Batch(NamedTuple):
    """What a batch's envelope says, and where its message lies in the file."""

    position: int
    track: int
    origin: Exact
    counts: list[int]
    first: Exact
    last: Exact
    last_event: Exact  # the latest of its times, each less its channel's delay
    # Before and after its spikes; empty if they have no signs.
    tally: Tally
    tally_after: Tally
    resolution: float
    crc32: int


class Progress(NamedTuple):
    """How far a file has come: all that a writer needs to go on from there."""

    position: int  # the byte after the last batch
    batches: int
    # The latest spike, and the latest event; None before the first.
    last: Exact | None
    last_event: Exact | None
    tallies: tuple[Tally, ...]  # one a track

    @classmethod
    def at_start(cls, header: Header, position: int) -> Progress:
        return cls(position, 0, None, None, tuple(map(first_tally, header.machines)))

    def after(self, batch: Batch, size: int) -> Progress:
        """Give the progress after a batch whose message has `size` bytes."""
        last, last_event = self.last, self.last_event
        if any(batch.counts):
            last = batch.last if last is None else max(last, batch.last)
            last_event = (
                batch.last_event if last_event is None else max(last_event, batch.last_event)
            )
        tallies = list(self.tallies)
        tallies[batch.track] = batch.tally_after
        return Progress(batch.position + size, self.batches + 1, last, last_event, tuple(tallies))


class Closing(NamedTuple):
    """What the closing batch says. The first writers of version 1 stated no progress."""

    length: int | None
    progress: Progress | None


class Messages:
    """Writes and reads the messages of a file with this header and version."""

    def __init__(self, header: Header, version: int = VERSION) -> None:
        self.header, self.version = header, version
        self._types: dict[str, Any] = dict(_TYPES)
        if version > 1 and any(tem._SIGNS is not Signs.NONE for tem in header.machines):
            self._types["sign"] = np.int8
        self._codec = pa.Codec("zstd", _LEVEL if header.clock is None else _LEVEL_FOR_TICKS)
        self._schema = pa.schema(
            [pa.field(k, pa.from_numpy_dtype(v), nullable=False) for k, v in self._types.items()]
        )

    def schema(self) -> bytes:
        """Give the file's first message."""
        metadata = {VERSION_KEY: str(self.version).encode(), **_sealed(self.header.to_dict())}
        return bytes(self._schema.with_metadata(metadata).serialize())

    def batch(self, track: int, part: Part, before: Progress) -> tuple[memoryview, Batch]:
        """Give the message of a part, and what it says."""
        part, after = part.continued(before.tallies[track])
        counts = [len(t) for t in part.times]
        fired = [t for t in part.times if len(t)]
        columns = [
            np.full(part.size, track, np.uint16),
            np.repeat(np.arange(len(counts), dtype=np.uint16), counts),
            np.full(part.size, float(part.origin)),
            np.concatenate(part.times),
        ]
        if "sign" in self._types:
            columns.append(np.concatenate(part.each_sign() or [np.zeros(part.size, np.int8)]))
        signs: dict[str, Any] = {"first_sign": part.first_sign}
        if self.version > 1:
            ups = [late[0] - early[0] for early, late in zip(part.tally or (), after, strict=True)]
            signs = {"tally": part.tally, "ups": ups} if part.tally else {}
        delays = self.header.machines[track].delay.tolist()
        events = [
            t.item(-1) - delay for t, delay in zip(part.times, delays, strict=False) if len(t)
        ]
        fields = {
            "number": before.batches,
            "track": track,
            "origin": str(part.origin),
            "counts": counts,
            "first": min((t.item(0) for t in fired), default=0.0),
            "last": max((t.item(-1) for t in fired), default=0.0),
            **({"last_event": max(events)} if any(delays) and events else {}),
            **signs,
            "resolution": part.resolution,
            "data_crc32": _checksum(columns),
        }
        return self._message(columns, fields), self._described(fields, before.position)

    def closing(self, length: int | None, progress: Progress) -> bytes:
        """Give the closing batch and the end mark."""
        fields = {
            "number": progress.batches,
            "end": True,
            "length": length,
            "position": progress.position,
            "latest": None if progress.last is None else str(progress.last),
            "latest_event": None if progress.last_event is None else str(progress.last_event),
            "tallies": progress.tallies,
        }
        columns = [np.empty(0, kind) for kind in self._types.values()]
        return bytes(self._message(columns, fields)) + framing.END

    def read(self, envelope: Envelope, position: int) -> tuple[int, Batch | Closing]:
        """Give a message's number and what it says, or raise ValueError."""
        if envelope.kind != framing.RECORD_BATCH:
            raise ValueError("it is not a batch")
        try:
            fields = json.loads(unsealed(envelope))
            number = check.integer("its number", fields["number"], 0, 2**62)
            said = self._closed(fields) if fields.get("end") else self._described(fields, position)
        except (TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"its metadata is malformed ({error})") from None
        rows = sum(said.counts) if isinstance(said, Batch) else 0
        sizes = [rows * np.dtype(kind).itemsize for kind in self._types.values()]
        if (
            envelope.rows != {rows}
            or (envelope.nulls, len(envelope.buffers)) != (0, 2 * len(sizes))
            or envelope.body > sum(size + size // 128 + _COLUMN_SPARE for size in sizes)
            or (envelope.codec is None and envelope.body < sum(sizes))
        ):
            raise ValueError("its size does not match its number of spikes")
        return number, said

    def part(self, envelope: Envelope, body: bytearray, batch: Batch) -> Part:
        """Give a batch's spikes, or raise ValueError."""
        rows, tem = sum(batch.counts), self.header.machines[batch.track]
        columns = [
            np.frombuffer(framing.read_values(envelope, body, i, rows * kind.itemsize), kind)
            for i, kind in enumerate(map(np.dtype, self._types.values()))
        ]
        if _checksum(columns) != batch.crc32:
            raise ValueError("its checksum does not match")
        cuts = np.cumsum(batch.counts)[:-1]
        stride = tem.channels if self.header.merged else 1
        times = tuple(checked_times("time", t, stride) for t in np.split(columns[3], cuts))
        part = Part(batch.origin, times, batch.tally or None, batch.resolution)
        if tem._SIGNS is Signs.FREE:
            signs = columns[4].copy()
            signs.flags.writeable = False
            part = part._replace(signs=tuple(np.split(signs, cuts)))
            if (np.abs(signs) != 1).any() or part.continued(())[1] != batch.tally_after:
                raise ValueError("its signs do not match their tally")
        return part

    def _message(self, columns: list[NDArray[Any]], fields: dict[str, Any]) -> memoryview:
        # pa.array would import pandas, if it is there, which takes longer than a short file.
        arrays = [
            pa.Array.from_buffers(kind, len(column), [None, pa.py_buffer(column)])
            for kind, column in zip(self._schema.types, columns, strict=True)
        ]
        packed = self.version > 1 and len(columns[0]) > 0
        options = pa.ipc.IpcWriteOptions(
            compression=self._codec if packed else None, use_threads=False
        )
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self._schema, options=options) as writer:
            writer.write_batch(pa.record_batch(arrays, schema=self._schema), _sealed(fields))
        stream = memoryview(sink.getvalue())
        return stream[8 + int.from_bytes(stream[4:8], "little") : -len(framing.END)]

    def _described(self, fields: dict[str, Any], position: int) -> Batch:
        track = check.integer("track", fields["track"], 0, len(self.header.machines) - 1)
        tem, most = self.header.machines[track], MAX_BATCH_SPIKES[self.version]
        counts = [check.integer("a count", n, 0, most) for n in fields["counts"]]
        check.integer("its spikes", sum(counts), 0, most)
        if len(counts) != (1 if self.header.merged else tem.channels):
            raise ValueError("its channels are not the machine's")
        if self.version == 1:
            signs = list(fields["first_sign"] or ())
            if tem._SIGNS is Signs.FREE or not set(signs) <= {-1, 1}:
                raise ValueError("its signs do not suit the machine")
            tally = _checked_tally(tally_of(signs), tem)
        else:
            tally = _checked_tally(fields.get("tally", ()), tem)
        after = tally_after(tally, counts)
        if tem._SIGNS is Signs.FREE:
            after = tuple(
                (ups + check.integer("ups", up, 0, count), downs + count - up)
                for (ups, downs), up, count in zip(tally, fields["ups"], counts, strict=True)
            )
        origin = parse_exact("origin", fields["origin"])
        offsets = fields["first"], fields["last"], fields.get("last_event", fields["last"])
        first, last, event = (origin + Fraction(check.number("a time", t)) for t in offsets)
        resolution = check.non_negative("resolution", fields["resolution"])
        crc32 = fields["data_crc32"]
        return Batch(
            position, track, origin, counts, first, last, event, tally, after, resolution, crc32
        )

    def _closed(self, fields: dict[str, Any]) -> Closing:
        length = checked_length(fields["length"])
        if "position" not in fields:
            return Closing(length, None)
        position = check.integer("position", fields["position"], 0, 2**62)
        last, event = (
            None if fields[name] is None else parse_exact(name, fields[name])
            for name in ("latest", "latest_event")
        )
        tallies = zip(fields["tallies"], self.header.machines, strict=True)
        checked = tuple(_checked_tally(tally, tem) for tally, tem in tallies)
        return Closing(length, Progress(position, fields["number"], last, event, checked))


def unsealed(envelope: Envelope) -> bytes:
    """Give a message's JSON, if it passes its checksum."""
    text = envelope.metadata.get(_TEXT, b"")
    if envelope.metadata.get(_TEXT_SUM) != str(zlib.crc32(text)).encode():
        raise ValueError("its checksum does not match")
    return text


def _sealed(fields: dict[str, Any]) -> dict[bytes, bytes]:
    text = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
    return {_TEXT: text, _TEXT_SUM: str(zlib.crc32(text)).encode()}


def _checksum(columns: Iterable[NDArray[Any]]) -> int:
    total = 0
    for column in columns:
        # zlib starts afresh on an empty buffer.
        total = zlib.crc32(column.data, total) if len(column) else total
    return total


def _checked_tally(pairs: Any, tem: Machine) -> Tally:
    if len(pairs) != len(first_tally(tem)):
        raise ValueError("its signs do not suit the machine")
    return tuple(
        (check.integer("a tally", ups, 0, 2**53), check.integer("a tally", downs, 0, 2**53))
        for ups, downs in pairs
    )
