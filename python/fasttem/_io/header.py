"""What a record of spikes says of itself, and its form as JSON."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

from .. import _checks as check
from .._checks import Exact
from .._limits import MAX_SAMPLE_INDEX, MAX_TRACKS
from .._machines import Machine, machine_from_dict, machine_to_dict
from .._spikes import Part, Spikes


@dataclass(frozen=True)
class Source:
    """The samples that were encoded. Names and offsets are one a signal, over all tracks."""

    rate: float
    length: int | None  # None while it is not known, as in a pipe
    format: str  # a libsndfile subtype such as "PCM_24", or "integer" or "real"
    start: Exact = 0
    timed: bool = False  # whether it had a time column
    names: tuple[str, ...] = ()
    offsets: tuple[float, ...] = ()  # taken off before encoding

    @property
    def is_audio(self) -> bool:
        return self.format not in ("integer", "real")


@dataclass(frozen=True)
class Header:
    """One machine a track, and what else a decoder should know."""

    machines: tuple[Machine, ...]
    fmax: float | None = None
    merged: bool = False
    clock: Exact | None = None
    known_shifts: bool = False  # whether the machines' `initial` is that of the encoder
    labels: tuple[str, ...] = ()  # the channels' names in the file they came from
    source: Source | None = None

    @property
    def signals(self) -> int:
        return sum(tem.signals for tem in self.machines)

    def spikes(self, track: int, parts: list[Part]) -> Spikes:
        """Give checked parts of one track as spikes."""
        return Spikes._from_parts(parts, self.machines[track], merged=self.merged, clock=self.clock)

    def to_dict(self) -> dict[str, Any]:
        source = self.source and {**asdict(self.source), "start": str(self.source.start)}
        return {
            "machines": [machine_to_dict(tem) for tem in self.machines],
            "fmax": self.fmax,
            "merged": self.merged,
            "clock": None if self.clock is None else str(self.clock),
            "known_shifts": self.known_shifts,
            "labels": self.labels,
            "source": source,
        }

    @classmethod
    def from_json(cls, text: bytes) -> Header:
        """Raise ValueError for anything but a sound header."""
        try:
            return cls._from_dict(json.loads(text))
        except (TypeError, LookupError, AttributeError, RecursionError) as error:
            raise ValueError(f"{type(error).__name__}: {error}") from error

    @classmethod
    def _from_dict(cls, fields: dict[str, Any]) -> Header:
        check.integer("tracks", len(fields["machines"]), 1, MAX_TRACKS)
        machines = tuple(machine_from_dict(entry) for entry in fields["machines"])
        fmax, clock, source = fields["fmax"], fields["clock"], fields["source"]
        header = cls(
            machines,
            None if fmax is None else check.positive("fmax", fmax),
            check.flag("merged", fields["merged"]),
            None if clock is None else parse_exact("clock", clock),
            check.flag("known_shifts", fields["known_shifts"]),
            tuple(str(label) for label in fields["labels"]),
            None if source is None else _source_from_dict(source),
        )
        if header.clock is not None:
            check.positive("clock", header.clock)
        for tem in machines if header.merged else ():
            tem._require_constant_shifts("merged")
        lists = () if header.source is None else (header.source.names, header.source.offsets)
        if any(len(values) not in (0, header.signals) for values in lists):
            raise ValueError("names and offsets must be one a signal")
        if len(header.labels) not in (0, machines[0].channels):
            raise ValueError("labels must be one a channel")
        return header


class Record(ABC):
    """Spikes in a file of any format."""

    name: str
    header: Header
    version: int | None = None  # of a spike file
    rereadable = True  # whether `parts` may be called again
    read_whole = False  # whether a range of it costs the reading of all its spikes
    assumed = ""  # in words, what its spikes are taken for, if nothing states a machine
    # Known once `parts` has been read to its end: the source's length, and whether any is missing.
    length: int | None = None
    cut_short = False
    # And the tracks that have spikes before its `start`, and after its `stop`, that were left out.
    earlier: frozenset[int] = frozenset()
    later: frozenset[int] = frozenset()

    @abstractmethod
    def parts(
        self, start: Exact | None = None, stop: Exact | None = None
    ) -> Iterator[tuple[int, Part]]:
        """Give tracks and their parts in order of time, at least those from `start` to `stop`."""

    def first_time(self) -> Exact | None:
        """Give the time of the first spike, if that can be had without using up the input."""
        return next((first_of(part) for _, part in self.parts() if any(map(len, part.times))), None)

    def last_time(self) -> Exact | None:
        """Give the time of the last spike, if that can be had without using up the input."""
        return max((last_of(part) for _, part in self.parts() if part.size), default=None)


def first_of(part: Part) -> Exact:
    """Give the exact time of the first spike of a part that has some."""
    return part.origin + Fraction(min(t.item(0) for t in part.times if len(t)))


def last_of(part: Part) -> Exact:
    """Give the exact time of the last spike of a part that has some."""
    return part.origin + Fraction(max(t.item(-1) for t in part.times if len(t)))


def require_order(name: str, before: Part, after: Part, merged: bool) -> None:
    """Refuse a part of a track that does not follow the one before."""
    for early, late in zip(before.times, after.times, strict=True):
        if len(early) and len(late):
            step = (after.origin + Fraction(late[0])) - (before.origin + Fraction(early[-1]))
            if step < 0 or (step == 0 and not merged):
                raise ValueError(f"{name} is damaged: its batches are not in order of time")


def parse_exact(name: str, text: str) -> Exact:
    """Read a whole number or a ratio of two."""
    numerator, _, denominator = text.partition("/")
    if len(text) > 1000 or int(denominator or 1) == 0:
        raise ValueError(f"{name} must be a ratio of whole numbers, not {text[:40]!r}")
    return check.exact(name, Fraction(int(numerator), int(denominator or 1)))


def checked_length(length: object) -> int | None:
    """Give a source's length as a file states it."""
    return None if length is None else check.integer("length", length, 0, MAX_SAMPLE_INDEX)


def _source_from_dict(fields: dict[str, Any]) -> Source:
    return Source(
        check.positive("rate", fields["rate"]),
        checked_length(fields["length"]),
        str(fields["format"]),
        parse_exact("start", fields["start"]),
        check.flag("timed", fields["timed"]),
        tuple(str(name) for name in fields["names"]),
        tuple(check.number("offset", offset) for offset in fields["offsets"]),
    )
