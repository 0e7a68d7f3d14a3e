"""Calibration from the head of a record of spikes, and that record under the fitted machines."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import tee
from typing import Any

from .._calibration import Calibration
from .._codec.calibrate import calibrate_parts
from .._part import Part
from .decoding.band import found_fmax, stated_fmax
from .header import Record
from .under_machines import UnderMachines


def calibrate_track(
    record: Record,
    parts: Iterable[tuple[int, Part]],
    track: int,
    fmax: float | str | None,
    **options: Any,
) -> Calibration:
    """Calibrate one track's machine, taking no more of `parts` than that needs."""
    header = record.header
    fmax = stated_fmax(record, fmax) or found_fmax(record, {}, track)
    given = {name: value for name, value in options.items() if value is not None}
    own = (part for number, part in parts if number == track)
    return calibrate_parts(own, header.machines[track], header.merged, header.clock, fmax, **given)


class CalibratedRecord(UnderMachines):
    """A record whose machines are fitted to its head, whatever range is then read."""

    def __init__(self, record: Record, fmax: float | str | None, tones: int | None = None) -> None:
        # What was taken from a pipe is kept, to be given again.
        replay = None if record.rereadable else record.parts()
        self.calibrations: list[Calibration] = []
        for track in range(len(record.header.machines)):
            if replay is None:
                parts = record.parts()
            else:
                parts, replay = tee(replay)
            self.calibrations.append(calibrate_track(record, parts, track, fmax, tones=tones))
        super().__init__(record, tuple(found.tem for found in self.calibrations), replay)
