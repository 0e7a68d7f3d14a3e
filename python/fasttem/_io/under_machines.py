"""A record's spikes under other machines than those that it states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .._checks import Exact
from .._errors import UsageError
from .._machines import Machine
from .._part import Part
from .header import Record


class UnderMachines(Record):
    """One machine a track. `replay` gives the parts in place of a record that was partly read."""

    def __init__(
        self,
        record: Record,
        machines: tuple[Machine, ...],
        replay: Iterator[tuple[int, Part]] | None = None,
    ) -> None:
        header = record.header
        if list(map(_shape, machines)) != list(map(_shape, header.machines)):
            raise UsageError(
                f"{record.name} has {len(header.machines)} track(s) of {header.machines[0]!r}; "
                "another machine needs one track, and the same kind, channels and signals"
            )
        for tem in machines if header.merged else ():
            tem._require("from_merged")
        self._record, self._replay = record, replay
        kept = header.known_shifts and machines == header.machines
        self.name = record.name
        self.header = replace(header, machines=machines, known_shifts=kept)
        self.length, self.read_whole = record.length, record.read_whole
        self.rereadable = record.rereadable

    def first_time(self) -> Exact | None:
        return self._record.first_time()

    def last_time(self) -> Exact | None:
        return self._record.last_time()

    def parts(
        self, start: Exact | None = None, stop: Exact | None = None
    ) -> Iterator[tuple[int, Part]]:
        record = self._record
        for entry in record.parts(start, stop) if self._replay is None else self._replay:
            self.earlier = record.earlier
            yield entry
        self.length, self.cut_short = record.length, record.cut_short
        self.earlier, self.later = record.earlier, record.later


def _shape(tem: Machine) -> tuple[type, int, int]:
    return type(tem), tem.channels, tem.signals
