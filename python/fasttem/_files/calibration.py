"""Calibration from the head of a record of spikes, and that record under the fitted machines."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import tee

from .._calibration import Calibration
from .._checks import Exact
from .._codec.calibrate import calibrate_parts
from .._errors import UsageError
from .._part import Part
from .header import Record


def calibrate_track(
    record: Record,
    parts: Iterable[tuple[int, Part]],
    track: int,
    fmax: float | None,
    fit: list[str] | None = None,
) -> Calibration:
    """Calibrate one track's machine, taking no more of `parts` than that needs."""
    header = record.header
    fmax = header.fmax if fmax is None else fmax
    if fmax is None:
        raise UsageError(
            f"{record.name} does not state the signal's highest frequency; give `fmax=`"
        )
    own = (part for number, part in parts if number == track)
    return calibrate_parts(own, header.machines[track], header.merged, fmax, fit=fit)


class CalibratedRecord(Record):
    """A record whose machines are fitted to its head, whatever range is then read."""

    def __init__(self, record: Record, fmax: float | None) -> None:
        self._record = record
        # What was taken from a pipe is kept, to be given again.
        self._replay = record.parts() if record.first_time() is None else None
        self.calibrations: list[Calibration] = []
        for track in range(len(record.header.machines)):
            if self._replay is None:
                parts = record.parts()
            else:
                parts, self._replay = tee(self._replay)
            self.calibrations.append(calibrate_track(record, parts, track, fmax))
        machines = tuple(found.tem for found in self.calibrations)
        kept = record.header.known_shifts and machines == record.header.machines
        self.name = record.name
        self.header = replace(record.header, machines=machines, known_shifts=kept)
        self.length = record.length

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
