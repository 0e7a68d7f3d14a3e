"""Even samples of a table with uneven times, from the signal up to `fmax` that fits its points."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from ..._checks import Array
from ..._codec.decode import decode
from ..._errors import UsageError
from ..._limits import MAX_FILE_SAMPLES, MAX_UNEVEN_VALUES
from ..._measurements import Measurements
from ..._report import ReconstructionWarning, cause_of
from ..columns.table import Block, Table
from ..columns.times import Times

# The encoder's interpolation is exact up to 0.4 of the rate.
_RATE_OVER_FMAX = 2.5
_FRAMES = 2**16


def resampled(
    table: Table,
    time: int,
    columns: list[int],
    unit: Fraction,
    fmax: float,
    rate: float | None,
) -> tuple[float, Callable[[], Iterator[Array]]]:
    """Give the rate, and a way to read samples from the table's first time up to its last."""
    rate = rate or _RATE_OVER_FMAX * fmax
    if rate < 2 * fmax:
        raise UsageError(f"{rate:g} samples a second cannot hold {fmax:g} Hz; raise `rate=`")
    t, values = _points(table, time, columns, unit)
    if 2 * fmax * t[-1] >= len(t):
        raise ValueError(
            f"{table.name} has {len(t) / t[-1]:.3g} points a second, too few for {fmax:g} Hz; "
            f"give an `fmax=` well below {len(t) / t[-1] / 2:.3g}"
        )
    # The last time may be a whole number of samples, but for rounding.
    count = math.floor(t[-1] * rate * (1 + 1e-12)) + 1
    if count * len(columns) > MAX_FILE_SAMPLES:
        raise UsageError(f"{table.name} would give over {MAX_FILE_SAMPLES} samples; lower `rate=`")
    fits = []
    for column, own in zip(columns, values.T, strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReconstructionWarning)
            # A simulator's error, and what lies above fmax, count as noise.
            fits.append(decode(Measurements.points(t, own), fmax, jitter="auto"))
        if not (report := fits[-1].report).ok:
            worst = report._worst()
            table.warn(
                f"{table.name}, column {table.listing([column])}: the fit is unreliable from "
                f"{max(worst.start, 0):.6g} to {min(worst.stop, t[-1]):.6g} s after the first "
                f"row ({cause_of(worst.kind, None)}); check `fmax=`, or record more points"
            )

    def read() -> Iterator[Array]:
        for first in range(0, count, _FRAMES):
            times = np.arange(first, min(first + _FRAMES, count)) / rate
            yield np.stack([fit(times) for fit in fits], axis=1)

    return rate, read


def _points(table: Table, time: int, columns: list[int], unit: Fraction) -> tuple[Array, Array]:
    """Give the seconds since the first row, and the values of shape (n, signals)."""
    first: Times | None = None
    last: Times | None = None
    seconds, values, count = [], [], 0
    for block in table.blocks([time, *columns]):
        times = _rising(block, time, last)
        first, last = first or times.take([0]), times.take([-1])
        seconds.append((times.since(int(first.whole[0])) - first.fraction[0]) * float(unit))
        values.append(np.stack([block.floats(i) for i in columns], axis=1))
        count += values[-1].size
        if count > MAX_UNEVEN_VALUES:
            raise ValueError(
                f"{table.name} has over {MAX_UNEVEN_VALUES} values at uneven times; choose fewer "
                "with `columns=`, or split the file"
            )
    return np.concatenate(seconds), np.concatenate(values)


def _rising(block: Block, column: int, last: Times | None) -> Times:
    times = block.times(column)
    for row in np.flatnonzero(times.steps(last) < 0):
        block.refuse(row, column, "comes before the time above it; keep one run, in order of time")
    return times
