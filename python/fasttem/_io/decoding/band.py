"""The highest frequency of a record's signal: as given, as the record states it, or found."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, cast

from ..._codec.band import find_band, is_auto
from ..._errors import UsageError
from ..._part import Part
from ..header import Record


def stated_fmax(record: Record, fmax: float | str | None) -> float | None:
    """Give the fmax that is given, or else the record's; None if it is to be found."""
    if fmax is None:
        return record.header.fmax
    return None if is_auto(fmax) else cast(float, fmax)


def found_fmax(record: Record, options: Mapping[str, Any], track: int | None = None) -> float:
    """Find one track's fmax, or the largest of all, from the whole record."""
    header = record.header
    if not record.rereadable:
        raise UsageError(
            f"{record.name} can be read only once, so the signal's highest frequency cannot be "
            "found; give `fmax=` in Hz, or save the spikes to a file"
        )

    def parts(chosen: int) -> Iterator[Part]:
        return (part for number, part in record.parts() if number == chosen)

    return max(
        find_band(partial(parts, k), tem, header.merged, header.clock, options).fmax
        for k, tem in enumerate(header.machines)
        if track in (None, k)
    )


def round_rate(fmax: float) -> float:
    """Give the least rate of 1, 2 or 5 times a power of ten that is at least twice `fmax`."""
    power = math.floor(math.log10(2 * fmax))
    return next(rate for m in (1, 2, 5, 10) if (rate := float(f"{m}e{power}")) >= 2 * fmax)
