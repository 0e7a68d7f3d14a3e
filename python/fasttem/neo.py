"""To and from `neo.SpikeTrain`. Needs the extra `neo`."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from . import _checks as check
from ._checks import ExactLike
from ._extras import require
from ._machines import Machine
from ._spikes import Spikes, checked_spikes

__all__ = ["from_spike_trains", "to_spike_trains"]


def to_spike_trains(spikes: Spikes, units: str = "s") -> list[Any]:
    """Give one `neo.SpikeTrain` a channel, in `units`.

    Their times count from `spikes.origin`, which goes exactly into the annotation
    `fasttem_origin`; an ASDM's first sign goes into `fasttem_first_sign`.
    """
    neo = require("neo", "neo")
    times = checked_spikes(spikes).times
    second = require("quantities", "neo").s
    try:
        scale = float(second.rescale(units))
    except (ValueError, LookupError) as error:
        raise ValueError(
            f"units must be a unit of time such as 's' or 'ms', not {units!r}"
        ) from error
    first = min([0.0, *(t[0] for t in times if len(t))]) * scale
    last = max([0.0, *(t[-1] for t in times if len(t))]) * scale
    trains = []
    for i, t in enumerate(times):
        notes: dict[str, Any] = {"fasttem_origin": str(spikes.origin)}
        if spikes.first_sign:
            notes["fasttem_first_sign"] = spikes.first_sign[i]
        trains.append(
            neo.SpikeTrain(t * scale, last, units, t_start=first, name=f"channel {i}", **notes)
        )
    return trains


def from_spike_trains(
    trains: Iterable[Any], tem: Machine, origin: ExactLike | None = None
) -> Spikes:
    """Give `Spikes` in seconds from one `neo.SpikeTrain` a channel, each in its own units.

    `origin` is by default that which `to_spike_trains` noted, or 0.
    """
    neo = require("neo", "neo")
    given = [trains] if isinstance(trains, neo.SpikeTrain) else list(trains)
    for train in given:
        if not isinstance(train, neo.SpikeTrain):
            raise TypeError(f"trains must hold neo.SpikeTrain objects, not {type(train).__name__}")
    noted = {Fraction(train.annotations.get("fasttem_origin", 0)) for train in given}
    if origin is None and len(noted) > 1:
        raise ValueError("trains count from different origins; shift them to one, and give origin")
    signs = [train.annotations.get("fasttem_first_sign") for train in given]
    times = [
        np.asarray(train.magnitude, np.float64) * float(train.units.rescale("s")) for train in given
    ]
    begin = check.exact("origin", next(iter(noted), 0) if origin is None else origin)
    return Spikes(times, tem, begin, first_sign=signs if signs and all(signs) else None)
