"""The result of a calibration, and its table."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ._checks import Array
from ._machines import Machine
from ._spikes import Spikes

# A note names at most this many parameters; the table marks them all.
_MAX_NAMED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` gives. Print it for a table of the parameters.

    Attributes
    ----------
    tem : machine
        The fitted machine.
    spikes : Spikes
        The same spikes under that machine, ready for `decode`.
    standard_errors : dict of arrays
        By parameter name, in that parameter's unit and shape. It is 0 for a value in `fixed`, and
        infinite for one in `undetermined`, or for a `tau` that is infinite.
    jitter, noise : float
        The noises that the fit found, as `decode` takes them.
    fixed : tuple of str
        Values such as "delta[0]" that stay nominal because no spikes could reveal them.
    undetermined : tuple of str
        Values that stay nominal because these spikes say too little of them.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.13, 0.31, 0.47], 0.3)
    >>> times = ft.encode(x, ft.TEM(1, [0.5, 0.52], 2), stop=200).times
    >>> fitted = ft.calibrate(ft.Spikes(times, ft.TEM(1, 0.5, 2, channels=2)), 0.5)
    >>> fitted.fixed, bool(fitted.standard_errors["delta"][1] < 1e-8)
    (('delta[0]', 'bias[0]', 'delay[0]'), True)
    """

    spikes: Spikes
    standard_errors: dict[str, Array]
    jitter: float
    noise: float
    fixed: tuple[str, ...]
    undetermined: tuple[str, ...]
    _nominal: Machine
    _intervals: int
    # For a time constant that came out infinite, the least that the spikes allow.
    _least: dict[str, float]
    _notes: tuple[str, ...]

    @property
    def tem(self) -> Machine:
        """The fitted machine."""
        return self.spikes.tem

    def __repr__(self) -> str:
        return f"<Calibration: {self.tem!r}, jitter {self.jitter:.2g} s, noise {self.noise:.2g}>"

    def __str__(self) -> str:
        rows = [("parameter", "nominal", "fitted", "standard error", "unit"), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        notes = list(self._notes)
        if self.fixed:
            notes.append(
                f"Fixed at the nominal value: {_listed(self.fixed)}. Spikes cannot reveal "
                "these, since a gain, an offset or a common delay would have the same effect."
            )
        if self.undetermined:
            notes.append(
                f"Not determined, and left nominal: {_listed(self.undetermined)}. A longer "
                "record, or a larger input with tones up to fmax, would say more."
            )
        return "\n".join(
            [
                f"{self.tem._KIND} calibrated on {self._intervals} intervals: "
                f"jitter {self.jitter:.2g} s, noise {self.noise:.2g}",
                *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
                *(textwrap.fill(note, 90) for note in notes),
            ]
        )

    def _rows(self) -> Iterator[tuple[str, str, str, str, str]]:
        units = {field.name: field.unit for field in self.tem._FIELDS}
        status = dict.fromkeys(self.fixed, "fixed")
        status |= dict.fromkeys(self.undetermined, "not determined")
        for name, errors in self.standard_errors.items():
            for place, error in np.ndenumerate(errors):
                label = value_name(name, place)
                value, nominal = (
                    _entry(getattr(m, name), place) for m in (self.tem, self._nominal)
                )
                remark = f"above {self._least[label]:.2g}" if label in self._least else None
                remark = status.get(label, remark) or f"{error:.2g}"
                yield label, f"{nominal:g}", _rounded(value, error), remark, units.get(name, "")


def value_name(name: str, place: tuple[int, ...]) -> str:
    """Name one value of a parameter as Python would index it."""
    return f"{name}[{', '.join(map(str, place))}]"


def _entry(values: Array, place: tuple[int, ...]) -> float:
    """Give one value. The terms that a curve lacks are zero."""
    return float(values[place]) if place[-1] < values.shape[-1] else 0.0


def _rounded(value: float, error: float) -> str:
    """Give the digits of `value` down to the second of its error."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 2), 12)}g}"


def _listed(names: tuple[str, ...]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)
    return ", ".join(names[:_MAX_NAMED]) + more
