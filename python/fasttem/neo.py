"""To and from `neo.SpikeTrain`. Needs the extra `neo`."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _checks as check
from ._checks import ExactLike
from ._extras import require
from ._machines import Machine, Signs, checked_machine
from ._part import Part
from ._spikes import Spikes, checked_spikes

__all__ = ["from_spike_trains", "to_spike_trains"]


def to_spike_trains(spikes: Spikes, units: str = "s") -> list[Any]:
    """Give one `neo.SpikeTrain` a channel, in `units`.

    Their times count from `spikes.origin`, which goes exactly into the annotation
    `fasttem_origin`. Signs go into the array annotation `fasttem_sign`, so that they stay with
    their spikes when a train is sliced. Where signs do not alternate, so do `fasttem_ups` and
    `fasttem_downs`, which count the earlier spikes of each sign: a delta modulator's level.

    Parameters
    ----------
    spikes : Spikes
    units : str
        A unit of time, such as "s" or "ms".

    Returns
    -------
    list of neo.SpikeTrain

    Examples
    --------
    >>> import fasttem as ft
    >>> (train,) = ft.neo.to_spike_trains(ft.Spikes([[0.5, 1, 2]], ft.ASDM(1, 0.5, 2)), "ms")
    >>> train.magnitude.tolist(), train.array_annotations["fasttem_sign"].tolist()
    ([500.0, 1000.0, 2000.0], [1, -1, 1])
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
    trains, signs, parts = [], spikes.signs, list(spikes._stated_parts())
    for i, t in enumerate(times):
        notes: dict[str, Any] = {"fasttem_origin": str(spikes.origin)}
        if spikes.first_sign:
            notes["fasttem_first_sign"] = spikes.first_sign[i]
        if spikes.tem._SIGNS is Signs.FREE and not len(t) and (tally := parts[0].tally):
            notes["fasttem_tally"] = list(tally[i])
        train = neo.SpikeTrain(t * scale, last, units, t_start=first, name=f"channel {i}", **notes)
        if signs is not None:
            train.array_annotate(fasttem_sign=signs[i].copy())
        if spikes.tem._SIGNS is Signs.FREE:
            ups, downs = np.concatenate([_tallies(part, i) for part in parts], axis=1)
            train.array_annotate(fasttem_ups=ups, fasttem_downs=downs)
        trains.append(train)
    return trains


def from_spike_trains(
    trains: Iterable[Any], tem: Machine | None = None, origin: ExactLike | None = None
) -> Spikes:
    """Give `Spikes` in seconds from one `neo.SpikeTrain` a channel, each in its own units.

    Parameters
    ----------
    trains : one neo.SpikeTrain a channel
        Signs are taken from their array annotation `fasttem_sign`, if they have it.
    tem : machine, optional
        By default a `PulseRate`.
    origin : int or Fraction, optional
        By default that which `to_spike_trains` noted, or 0.

    Returns
    -------
    Spikes

    Examples
    --------
    >>> import fasttem as ft
    >>> tem = ft.ASDM(1, 0.5, 2)
    >>> (train,) = ft.neo.to_spike_trains(ft.Spikes([[0.5, 1, 2]], tem))
    >>> ft.neo.from_spike_trains([train[1:]], tem).first_sign
    (-1,)
    """
    neo = require("neo", "neo")
    given = [trains] if isinstance(trains, neo.SpikeTrain) else list(trains)
    for train in given:
        if not isinstance(train, neo.SpikeTrain):
            raise TypeError(f"trains must hold neo.SpikeTrain objects, not {type(train).__name__}")
    noted = {Fraction(train.annotations.get("fasttem_origin", 0)) for train in given}
    if origin is None and len(noted) > 1:
        raise ValueError("trains count from different origins; shift them to one, and give origin")
    times = [
        np.asarray(train.magnitude, np.float64) * float(train.units.rescale("s")) for train in given
    ]
    begin = check.exact("origin", next(iter(noted), 0) if origin is None else origin)
    if tem is None or checked_machine(tem)._SIGNS is not Signs.FREE:
        return Spikes(times, tem, begin, **_alternating_signs(given))
    if any(len(train) and "fasttem_sign" not in train.array_annotations for train in given):
        raise ValueError(
            f"each spike of a {tem._KIND} has a sign; give each train the array annotation "
            "fasttem_sign, of ±1"
        )
    signs = [train.array_annotations.get("fasttem_sign", []) for train in given]
    (part,) = Spikes(times, tem, begin, signs=signs)._parts
    return Spikes._from_parts(
        [part._replace(tally=tuple(_first_tally(train, tem) for train in given))], tem
    )


def _tallies(part: Part, channel: int) -> NDArray[np.int64]:
    """Give the spikes of sign +1, and of sign −1, before each spike of a channel."""
    assert part.signs is not None
    assert part.tally is not None
    each = np.array([part.signs[channel] > 0, part.signs[channel] < 0], np.int64)
    tallies: NDArray[np.int64] = np.array(part.tally[channel])[:, None] + each.cumsum(1) - each
    return tallies


def _first_tally(train: Any, tem: Machine) -> tuple[int, int]:
    noted = train.array_annotations
    if len(train) and "fasttem_ups" in noted:
        ups, downs = noted["fasttem_ups"][0], noted["fasttem_downs"][0]
    else:
        ups, downs = train.annotations.get("fasttem_tally", (0, 0))
        if (
            tem._READS_INITIAL
            and "fasttem_ups" in noted
            and "fasttem_tally" not in train.annotations
        ):
            warnings.warn(
                f"{train.name} was sliced to no spikes, so a level that earlier ones set is lost; "
                "keep one spike from before the slice",
                stacklevel=3,
            )
    return check.integer("ups", ups, 0, 2**53), check.integer("downs", downs, 0, 2**53)


def _alternating_signs(trains: list[Any]) -> dict[str, Any]:
    """Give the argument of `Spikes` that states what the trains note of their signs."""
    each = [train.array_annotations.get("fasttem_sign") for train in trains]
    if trains and all(signs is not None for signs in each) and all(map(len, trains)):
        return {"signs": each}
    first = [train.annotations.get("fasttem_first_sign") for train in trains]
    for i, (train, signs) in enumerate(zip(trains, each, strict=True)):
        if signs is not None and len(signs):
            first[i] = signs[0]
        elif first[i] and len(train) and train.t_start.magnitude > 0:
            # `to_spike_trains` starts a train at or before 0.
            warnings.warn(
                f"{train.name} seems to be sliced, and notes only the first sign of the whole, so "
                "the signal may be inverted; give it the array annotation fasttem_sign",
                stacklevel=3,
            )
    return {"first_sign": first if first and all(first) else None}
