"""Reading and writing a spike file, which is an Arrow IPC stream."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np

from ... import _checks as check
from ..._checks import Exact
from ..._errors import FileWarning
from ..._machines import Signs
from ..._part import Part, Tally
from ..access.paths import Input
from ..header import Header, Record
from . import framing
from .batches import VERSION, VERSION_KEY, Batch, Closing, Messages, Progress, unsealed

# The closing batch of one track takes less than this: a fixed part, and a tally a channel.
_CLOSING_BYTES, _TALLY_BYTES = 4096, 40


class _Output(Protocol):
    def write(self, data: bytes | memoryview, /) -> int: ...
    def flush(self) -> None: ...


class SpikeFileWriter:
    """Writes each part as a batch, at once. With `progress`, it goes on from there."""

    def __init__(
        self,
        file: _Output,
        header: Header,
        version: int = VERSION,
        progress: Progress | None = None,
    ) -> None:
        self._file = file
        self._messages = Messages(header, version)
        self._progress = progress or Progress.at_start(header, self._put(self._messages.schema()))

    def write(self, track: int, part: Part) -> None:
        """Write a part of at most MAX_BATCH_SPIKES; an empty one only records its origin."""
        message, batch = self._messages.batch(track, part, self._progress)
        self._progress = self._progress.after(batch, self._put(message))

    def finish(self, length: int | None = None) -> None:
        """Mark the file as whole, and state the source's length."""
        self._put(self._messages.closing(length, self._progress))

    def _put(self, message: bytes | memoryview) -> int:
        rest = memoryview(message)
        # A file without a buffer may take only a part.
        while rest := rest[self._file.write(rest) :]:
            pass
        self._file.flush()
        return len(message)


class _Sound(NamedTuple):
    """A message that passes its checksum, and the time from which every track goes on."""

    position: int
    number: int
    first: Exact | None


class _Damage(NamedTuple):
    """A damaged stretch that was passed over, and the tracks whose range it may reach into."""

    error: ValueError
    tracks: set[int]


class SpikeFile(Record):
    """Reads a spike file, and trusts nothing in it that has not passed its checksum."""

    def __init__(self, source: Input) -> None:
        self.name = source.name
        self._source = source
        self.rereadable = source.seekable
        try:
            envelope = framing.read_envelope(source)
        except EOFError:
            if next(_sealed_envelopes(source, 1, source.size), None):
                raise ValueError(f"{self.name} has a damaged header: a length is wrong") from None
            raise ValueError(f"{self.name} is cut short within its header: 0 spikes read") from None
        except ValueError as error:
            raise ValueError(f"{self.name} has a damaged header: {error}") from None
        if envelope.kind != framing.SCHEMA or VERSION_KEY not in envelope.metadata:
            raise ValueError(f"{self.name} is not a fasttem spike file, or its header is damaged")
        version = envelope.metadata[VERSION_KEY].decode(errors="replace")
        if version not in map(str, range(1, VERSION + 1)):
            raise ValueError(
                f"{self.name} has format version {version[:20]!r}, and this fasttem reads up to "
                f"{VERSION}; upgrade fasttem to read a newer file"
            )
        try:
            self.header = Header.from_json(unsealed(envelope))
        except ValueError as error:
            raise ValueError(f"{self.name} has a damaged header: {error}") from None
        self.version: int = int(version)
        self.digest = self._header_digest = zlib.crc32(unsealed(envelope))
        self._messages = Messages(self.header, self.version)
        self._beginning = self.progress = Progress.at_start(self.header, envelope.size)
        # For each track, the origin and the tally nearest to a range that was read.
        self._outside: dict[int, tuple[Exact, Tally]] = {}
        self.length = self.header.source.length if self.header.source else None

    def parts(
        self, start: Exact | None = None, stop: Exact | None = None
    ) -> Iterator[tuple[int, Part]]:
        given: set[int] = set()
        for batch, part in self.walk(start, stop):
            if part is not None:
                given.add(batch.track)
                yield batch.track, part
        # In a range without spikes, the tally still says where a machine with free signs stands.
        for track, tem in enumerate(self.header.machines):
            if tem._SIGNS is Signs.FREE and track not in given and track in self._outside:
                origin, tally = self._outside[track]
                times = (check.frozen(np.empty(0)),) * tem.channels
                yield track, Part(origin, times, tally, 0.0, (np.empty(0, np.int8),) * tem.channels)

    def first_time(self) -> Exact | None:
        if not self._source.seekable:
            return None
        return next((batch.first for batch, _ in self.walk(data=False) if any(batch.counts)), None)

    def last_time(self) -> Exact | None:
        if not self._source.seekable:
            return None
        # Reading the spikes tells of a cut, and of damage where it matters.
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore", FileWarning)
            return self.find_end().last
        return None

    def walk(
        self, start: Exact | None = None, stop: Exact | None = None, *, data: bool = True
    ) -> Iterator[tuple[Batch, Part | None]]:
        """Give each batch, with its spikes if it reaches between `start` and `stop`.

        Damage that lies wholly outside the range is passed over. `progress` and `digest`, a
        checksum of the header and the batches so far, follow each batch.
        """
        # Batches overlap in time by as much as the channels' delays differ.
        overlap = Fraction(max(float(np.ptp(tem.delay)) for tem in self.header.machines))
        start = None if start is None else start - overlap
        stop = None if stop is None else stop + overlap
        self.progress, spikes = self._beginning, 0
        self.earlier = self.later = frozenset()
        self.cut_short = False
        self._outside = {}
        self.digest = self._header_digest
        tracks = frozenset(range(len(self.header.machines)))
        lasts: dict[int, Exact] = {}
        damage: _Damage | None = None
        previous = 0
        while True:
            size = self._source.size
            try:
                envelope, batch = self._message_at(self.progress.position, self.progress.batches)
                if isinstance(batch, Closing):
                    self.length = batch.length
                    break
                if damage and any(batch.counts) and batch.track in damage.tracks:
                    if start is None or batch.first > start:
                        break
                    damage.tracks.remove(batch.track)
                wanted = self._is_wanted(batch, start, stop) and data
                if self.later == tracks:
                    break
                body = self._body(envelope, wanted)
                part = self._messages.part(envelope, body, batch) if wanted else None
            except (EOFError, ValueError) as error:
                if isinstance(error, ValueError) and size != self._source.size:
                    continue  # An append has just rewritten the file's end.
                sound = self._next_sound(previous, size)
                if isinstance(error, EOFError) and sound is None:
                    self._tell_of_cut(spikes)
                    break
                reached = min(lasts.values()) if len(lasts) == len(tracks) else None
                if stop is not None and reached is not None and reached >= stop:
                    self.later = tracks
                    break
                found = self._damaged(error, reached, sound)
                if start is None or sound is None:
                    raise found from None
                damage = _Damage(found, set(tracks))
                self.progress = self.progress._replace(
                    position=sound.position, batches=sound.number
                )
                previous = sound.position
                continue
            previous = batch.position
            self.progress = self.progress.after(batch, envelope.size + envelope.body)
            self.digest = zlib.crc32(unsealed(envelope), self.digest)
            spikes += sum(batch.counts)
            lasts |= {batch.track: batch.last} if any(batch.counts) else {}
            yield batch, part
        if damage and damage.tracks:
            raise damage.error

    def find_end(self) -> Progress:
        """Give the progress after the last batch: in constant time, if the closing one says it."""
        size = self._source.size or 0
        longest = _CLOSING_BYTES + _TALLY_BYTES * sum(tem.channels for tem in self.header.machines)
        for position in framing.markers(self._source, max(size - longest, 1), size):
            with suppress(EOFError, ValueError):
                said = self._message_at(position)[1]
                stated = said.progress if isinstance(said, Closing) else None
                if stated and stated.position == position:
                    return stated
        for _ in self.walk(data=False):
            pass
        return self.progress

    def _is_wanted(self, batch: Batch, start: Exact | None, stop: Exact | None) -> bool:
        """Tell whether a batch reaches into the range; if not, note on which side it lies."""
        if stop is not None and any(batch.counts) and batch.first > stop:
            self.later |= {batch.track}
        if batch.track in self.later:
            self._outside.setdefault(batch.track, (batch.origin, batch.tally))
            return False
        if start is not None and batch.last < start:
            self.earlier |= {batch.track} if any(batch.counts) else set()
            self._outside[batch.track] = batch.origin, batch.tally_after
            return False
        return True

    def _message_at(
        self, position: int, expected: int | None = None
    ) -> tuple[framing.Envelope, Batch | Closing]:
        if self._source.seekable:
            self._source.seek(position)
        envelope = framing.read_envelope(self._source)
        number, said = self._messages.read(envelope, position)
        if expected not in (None, number):
            raise ValueError("a batch is missing or out of order")
        if isinstance(said, Closing) and self._source.read(9)[len(framing.END) :]:
            raise ValueError("more data follows the end; two files cannot be concatenated")
        return envelope, said

    def _body(self, envelope: framing.Envelope, wanted: bool) -> bytearray:
        """Give the body that follows, or pass over it."""
        size = self._source.size
        if wanted or size is None:
            body = self._source.read(envelope.body)
            whole = len(body) == envelope.body
        else:
            body = bytearray()
            whole = self.progress.position + envelope.size + envelope.body <= size
        if not whole:
            envelope.require_true_cut()
            raise EOFError
        return body

    def _next_sound(self, previous: int, size: int | None) -> _Sound | None:
        """Search a file, up to byte `size`, for a sound message in place of the one that failed.

        The search begins within the `previous` message, since its length may be at fault.
        """
        sound: _Sound | None = None
        firsts: dict[int, Exact] = {}
        for position, envelope in _sealed_envelopes(self._source, previous + 1, size):
            if position == self.progress.position:
                continue
            with suppress(ValueError):
                number, said = self._messages.read(envelope, position)
                if number >= self.progress.batches:
                    sound = sound or _Sound(position, number, None)
                if sound and isinstance(said, Batch) and any(said.counts):
                    firsts.setdefault(said.track, said.first)
            if sound and len(firsts) == len(self.header.machines):
                return sound._replace(first=max(firsts.values()))
        return sound

    def _damaged(self, error: Exception, reached: Exact | None, sound: _Sound | None) -> ValueError:
        cause = str(error) or "it claims bytes that belong to later batches"
        ways = [] if reached is None else [f"a `stop=` well before {float(reached):.15g} s"]
        if sound is not None and sound.first is not None:
            ways.append(f"a `start=` well after {float(sound.first):.15g} s")
        remedy = f"; the rest can be read with {' or '.join(ways)}" if ways else ""
        return ValueError(
            f"{self.name} is damaged in batch {self.progress.batches}, at byte "
            f"{self.progress.position}: {cause}{remedy}"
        )

    def _tell_of_cut(self, spikes: int) -> None:
        self.cut_short = True
        last = self.progress.last
        warnings.warn(
            f"{self.name} is cut short: read {self.progress.batches} complete batch(es) with "
            f"{spikes} spikes" + ("" if last is None else f", up to {float(last):.9g} s"),
            FileWarning,
            stacklevel=3,
        )


def _sealed_envelopes(
    source: Input, start: int, end: int | None
) -> Iterator[tuple[int, framing.Envelope]]:
    """Give the envelopes of a file that pass their checksum, with their positions."""
    for position in framing.markers(source, start, end or 0):
        source.seek(position)
        try:
            envelope = framing.read_envelope(source)
            unsealed(envelope)
        except (EOFError, ValueError):
            continue
        yield position, envelope
