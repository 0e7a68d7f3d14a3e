"""Calibration from the head of a record of spikes, and that record under the fitted machines."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import tee

from .._calibration import Calibration
from .._codec.calibrate import calibrate_parts
from .._errors import UsageError
from .._part import Part
from .header import Record
from .under_machines import UnderMachines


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


class CalibratedRecord(UnderMachines):
    """A record whose machines are fitted to its head, whatever range is then read."""

    def __init__(self, record: Record, fmax: float | None) -> None:
        # What was taken from a pipe is kept, to be given again.
        replay = record.parts() if record.first_time() is None else None
        self.calibrations: list[Calibration] = []
        for track in range(len(record.header.machines)):
            if replay is None:
                parts = record.parts()
            else:
                parts, replay = tee(replay)
            self.calibrations.append(calibrate_track(record, parts, track, fmax))
        super().__init__(record, tuple(found.tem for found in self.calibrations), replay)
