"""The command calibrate: a machine's parameters from its own spikes."""

from __future__ import annotations

import argparse
import sys

from .._codec.calibrate import checked_fit
from .._errors import UsageError
from .._io.access.paths import open_output
from .._io.calibration import calibrate_track
from .._machines import machine_to_json
from .codec import open_spikes, require_calibration

# Of a table, no more spikes are read than the stretches that calibration tries.
_ENOUGH = 2**20


def calibrate(arguments: argparse.Namespace) -> int:
    """Print the table of the fitted parameters, and write the machine as JSON."""
    start, stop = arguments.start, arguments.stop
    if start is not None and stop is not None and stop <= start:
        raise UsageError("--stop must be after --start")
    enough = _ENOUGH if start is None else None
    with open_spikes(arguments, enough=enough) as record:
        require_calibration(record)
        tracks = len(record.header.machines)
        track = 0 if tracks == 1 and arguments.track is None else arguments.track
        if track is None or not 0 <= track < tracks:
            raise UsageError(
                f"{record.name} has {tracks} track(s); choose one with --track, counting from 0"
            )
        try:
            checked_fit(record.header.machines[track], arguments.fit)
        except ValueError as error:
            raise UsageError(str(error)) from None
        parts = ((number, part.between(start, stop)) for number, part in record.parts(start, stop))
        found = calibrate_track(
            record, parts, track, arguments.fmax, fit=arguments.fit, tones=arguments.tones
        )
    if arguments.output is not None:
        with open_output(arguments.output) as file:
            text = machine_to_json(found.tem, found.standard_errors, record.header.labels)
            file.write(text.encode())
    print(found, file=sys.stderr if arguments.output == "-" else sys.stdout)
    return 0
