"""The spike file: an Arrow IPC stream. docs/file-format.md describes it."""

from __future__ import annotations

import json
import warnings
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .. import _checks as check
from .._checks import Exact
from .._errors import FileWarning
from .._formats import framing
from .._formats.paths import Input
from .._machines import Signs
from .._part import tally_of
from .._spikes import Part, checked_times
from .header import Header, Record, checked_length, parse_exact

VERSION = 1
# A reader refuses a larger batch. Writers stay far below, so that seeking is fine-grained.
MAX_BATCH_SPIKES = 2**23

_TYPES = {"track": np.uint16, "channel": np.uint16, "origin": np.float64, "time": np.float64}
_SCHEMA = pa.schema(
    [pa.field(k, pa.from_numpy_dtype(v), nullable=False) for k, v in _TYPES.items()]
)
_ROW_BYTES = sum(np.dtype(kind).itemsize for kind in _TYPES.values())
_VERSION, _TEXT, _TEXT_SUM = b"fasttem.version", b"fasttem", b"fasttem.crc32"


class Batch(NamedTuple):
    """What a batch's envelope says, and where its message lies in the file."""

    position: int
    track: int
    origin: Exact
    counts: list[int]
    first: Exact
    last: Exact
    first_sign: tuple[int, ...] | None
    resolution: float
    crc32: int


class SpikeFileWriter:
    """Writes each part as a batch, at once."""

    def __init__(self, file: BinaryIO, header: Header, batches_before: int | None = None) -> None:
        self._file = file
        self._number = batches_before or 0
        if batches_before is None:
            metadata = {_VERSION: str(VERSION).encode(), **_sealed(header.to_dict())}
            file.write(_SCHEMA.with_metadata(metadata).serialize())
            file.flush()

    def write(self, track: int, part: Part) -> None:
        """Write a part of at most MAX_BATCH_SPIKES; an empty one only records its origin."""
        counts = [len(t) for t in part.times]
        fired = [t for t in part.times if len(t)]
        columns = [
            np.full(sum(counts), track, np.uint16),
            np.repeat(np.arange(len(counts), dtype=np.uint16), counts),
            np.full(sum(counts), float(part.origin)),
            np.concatenate(part.times),
        ]
        fields = {
            "track": track,
            "origin": str(part.origin),
            "counts": counts,
            "first": min((t.item(0) for t in fired), default=0.0),
            "last": max((t.item(-1) for t in fired), default=0.0),
            "first_sign": part.first_sign,
            "resolution": part.resolution,
            "data_crc32": _checksum(columns),
        }
        self._batch(columns, fields)

    def finish(self, length: int | None = None) -> None:
        """Mark the file as whole, and state the source's length."""
        self._batch(
            [np.empty(0, kind) for kind in _TYPES.values()], {"end": True, "length": length}
        )
        self._file.write(framing.END)
        self._file.flush()

    def _batch(self, columns: list[NDArray[Any]], fields: dict[str, Any]) -> None:
        # pa.array would import pandas, if it is there, which takes longer than a short file.
        arrays = [
            pa.Array.from_buffers(kind, len(column), [None, pa.py_buffer(column)])
            for kind, column in zip(_SCHEMA.types, columns, strict=True)
        ]
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, _SCHEMA) as writer:
            metadata = _sealed({"number": self._number, **fields})
            writer.write_batch(pa.RecordBatch.from_arrays(arrays, schema=_SCHEMA), metadata)
        stream = memoryview(sink.getvalue())
        self._file.write(stream[8 + int.from_bytes(stream[4:8], "little") : -len(framing.END)])
        self._file.flush()
        self._number += 1


class SpikeFile(Record):
    """Reads a spike file, and trusts nothing in it that has not passed its checksum."""

    def __init__(self, source: Input) -> None:
        self.name = source.name
        self._source = source
        try:
            envelope = framing.read_envelope(source)
        except EOFError:
            raise ValueError(f"{self.name} is cut short within its header: 0 spikes read") from None
        except ValueError as error:
            raise ValueError(f"{self.name} has a damaged header: {error}") from None
        if envelope is None or envelope.kind != framing.SCHEMA or _VERSION not in envelope.metadata:
            raise ValueError(f"{self.name} is not a fasttem spike file, or its header is damaged")
        version = envelope.metadata[_VERSION].decode(errors="replace")
        if version != str(VERSION):
            raise ValueError(
                f"{self.name} has format version {version[:20]!r}, and this fasttem reads up to "
                f"{VERSION}; upgrade fasttem to read a newer file"
            )
        try:
            self.header = Header.from_json(_unsealed(envelope))
        except ValueError as error:
            raise ValueError(f"{self.name} has a damaged header: {error}") from None
        self._first_message = self.end = len(envelope.raw)
        self.length = self.header.source.length if self.header.source else None
        self.batches = 0

    def parts(
        self, start: Exact | None = None, stop: Exact | None = None
    ) -> Iterator[tuple[int, Part]]:
        for batch, part in self.walk(start, stop):
            if part is not None:
                yield batch.track, part

    def first_time(self) -> Exact | None:
        return super().first_time() if self._source.seekable else None

    def walk(
        self, start: Exact | None = None, stop: Exact | None = None, *, data: bool = True
    ) -> Iterator[tuple[Batch, Part | None]]:
        """Give each batch, with its spikes if it reaches between `start` and `stop`.

        Afterwards, `batches` and `end` give the number and the last byte of the complete ones.
        """
        self.end, self.batches, spikes = self._first_message, 0, 0
        if self._source.seekable:
            self._source.seek(self.end)
        reached: Exact | None = None
        self.earlier = self.later = frozenset()
        try:
            while (found := self._next()) is not None:
                envelope, batch = found
                if stop is not None and any(batch.counts) and batch.first > stop:
                    self.later |= {batch.track}
                    if len(self.later) == len(self.header.machines):
                        return
                early = start is not None and batch.last < start
                if early and any(batch.counts):
                    self.earlier |= {batch.track}
                wanted = data and not early and batch.track not in self.later
                part = self._read_part(envelope, batch) if wanted else None
                if not wanted:
                    self._pass_over(envelope)
                self.end += len(envelope.raw) + envelope.body
                self.batches += 1
                spikes += sum(batch.counts)
                reached = batch.last if sum(batch.counts) else reached
                yield batch, part
        except EOFError:
            self.cut_short = True
            until = "" if reached is None else f", up to {float(reached):.9g} s"
            warnings.warn(
                f"{self.name} is cut short: read {self.batches} complete batch(es) with "
                f"{spikes} spikes{until}",
                FileWarning,
                stacklevel=2,
            )
        except (ValueError, pa.ArrowException) as error:
            before = (
                "" if reached is None else f"; what lies before {float(reached):.9g} s is sound"
            )
            raise ValueError(
                f"{self.name} is damaged in batch {self.batches}, at byte {self.end}: "
                f"{error}{before}"
            ) from None

    def _next(self) -> tuple[framing.Envelope, Batch] | None:
        envelope = framing.read_envelope(self._source)
        if envelope is None:
            raise EOFError
        try:
            fields = json.loads(_unsealed(envelope))
            if envelope.kind != framing.RECORD_BATCH or fields["number"] != self.batches:
                raise ValueError("a batch is missing or out of order")
            if fields.get("end"):
                self.length = checked_length(fields["length"])
                if self._source.read(len(framing.END) + 1)[len(framing.END) :]:
                    raise ValueError("more data follows the end; two files cannot be concatenated")
                return None
            batch = self._describe(fields)
        except (TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"its metadata is malformed ({error})") from None
        if not 0 <= envelope.body - _ROW_BYTES * sum(batch.counts) <= 64 * len(_TYPES):
            raise ValueError("its size does not match its number of spikes")
        return envelope, batch

    def _describe(self, fields: dict[str, Any]) -> Batch:
        track = check.integer("track", fields["track"], 0, len(self.header.machines) - 1)
        tem = self.header.machines[track]
        counts = [check.integer("a count", n, 0, MAX_BATCH_SPIKES) for n in fields["counts"]]
        check.integer("its spikes", sum(counts), 0, MAX_BATCH_SPIKES)
        signs = fields["first_sign"] and tuple(int(sign) for sign in fields["first_sign"])
        if len(counts) != (1 if self.header.merged else tem.channels):
            raise ValueError("its channels are not the machine's")
        if (tem._SIGNS is Signs.ALTERNATING) != bool(signs) or (
            signs and (len(signs) != len(counts) or not set(signs) <= {-1, 1})
        ):
            raise ValueError("its signs do not suit the machine")
        origin = parse_exact("origin", fields["origin"])
        first, last = (origin + Fraction(check.number(k, fields[k])) for k in ("first", "last"))
        resolution = check.non_negative("resolution", fields["resolution"])
        return Batch(
            self.end,
            track,
            origin,
            counts,
            first,
            last,
            signs or None,
            resolution,
            fields["data_crc32"],
        )

    def _body(self, envelope: framing.Envelope) -> bytearray:
        body = self._source.read(envelope.body)
        if len(body) < envelope.body:
            raise EOFError
        return body

    def _pass_over(self, envelope: framing.Envelope) -> None:
        end, size = self.end + len(envelope.raw) + envelope.body, self._source.size
        if size is None:
            self._body(envelope)
        elif end > size:
            raise EOFError
        else:
            self._source.seek(end)

    def _read_part(self, envelope: framing.Envelope, batch: Batch) -> Part:
        message = pa.py_buffer(envelope.raw + self._body(envelope))
        try:
            table = pa.ipc.read_record_batch(message, _SCHEMA)
            table.validate()
        except (OSError, EOFError, MemoryError) as error:
            raise ValueError(str(error)) from None
        columns = [
            np.frombuffer(column.buffers()[1] or b"", kind, sum(batch.counts))
            for column, kind in zip(table.columns, _TYPES.values(), strict=True)
        ]
        if _checksum(columns) != batch.crc32:
            raise ValueError("its checksum does not match")
        stride = self.header.machines[batch.track].channels if self.header.merged else 1
        trains = np.split(columns[-1], np.cumsum(batch.counts)[:-1])
        times = tuple(checked_times("time", t, stride) for t in trains)
        return Part(batch.origin, times, tally_of(batch.first_sign or ()) or None, batch.resolution)


def _checksum(columns: Iterable[NDArray[Any]]) -> int:
    total = 0
    for column in columns:
        # zlib starts afresh on an empty buffer.
        total = zlib.crc32(column.data, total) if len(column) else total
    return total


def _sealed(fields: dict[str, Any]) -> dict[bytes, bytes]:
    text = json.dumps(fields, separators=(",", ":"), allow_nan=False).encode()
    return {_TEXT: text, _TEXT_SUM: str(zlib.crc32(text)).encode()}


def _unsealed(envelope: framing.Envelope) -> bytes:
    text = envelope.metadata.get(_TEXT, b"")
    if envelope.metadata.get(_TEXT_SUM) != str(zlib.crc32(text)).encode():
        raise ValueError("its checksum does not match")
    return text
