"""Linear measurements of a signal, for `decode` to take in place of spikes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._checks import Array


class Measurements:
    """Samples of one signal at uneven times, or its integrals over any intervals.

    Make them with `points` or `integrals`, join two sets with `+`, and pass them to `decode`. They
    may come in any order, overlap and repeat. `len` counts them.

    Attributes
    ----------
    a, b : array
        The ends of each interval in seconds, in order of `b`. For a point they are equal.
    values : array
    sigma : array or None
        The standard errors, if any were stated. An exact value has zero.

    Examples
    --------
    >>> import numpy as np
    >>> import fasttem as ft
    >>> tone = ft.ToneSignal(3, 1)
    >>> t = np.random.default_rng(0).uniform(0, 10, 400)
    >>> both = ft.Measurements.points(t, tone(t)) + ft.Measurements.integrals(
    ...     t, t + 0.1, tone.integral(t, t + 0.1)
    ... )
    >>> len(both), round(float(ft.decode(both, fmax=5)(4.0)), 6)
    (800, 1.0)
    """

    a: Array
    b: Array
    values: Array
    sigma: Array | None

    def __init__(self) -> None:
        raise TypeError("make Measurements with Measurements.points or Measurements.integrals")

    @staticmethod
    def points(t: ArrayLike, values: ArrayLike, sigma: ArrayLike | None = None) -> Measurements:
        """Give measurements of the signal's values.

        Parameters
        ----------
        t : array
            The times, in seconds.
        values : array
            One per time.
        sigma : float or array, optional
            The standard error of each value. Without it, `decode` takes the values as exact, or
            estimates their noise if they fit no signal exactly.

        Returns
        -------
        Measurements

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.Measurements.points([0.3, 0.1, 0.25], [1.0, 0.5, 0.9], sigma=0.01)
        <Measurements: 3 point(s) from 0.1 to 0.3 s, with standard errors>
        """
        times = _column("t", t)
        return _ordered(times, times, _column("values", values, times), _errors(sigma, times))

    @staticmethod
    def integrals(
        a: ArrayLike, b: ArrayLike, values: ArrayLike, sigma: ArrayLike | None = None
    ) -> Measurements:
        """Give measurements of the signal's integrals.

        Parameters
        ----------
        a, b : array
            Where each interval starts and ends, in seconds, with `a < b`.
        values : array
            The integral from `a` to `b`, not the mean: one per interval.
        sigma : float or array, optional
            The standard error of each value, as for `points`.

        Returns
        -------
        Measurements

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.Measurements.integrals([0, 1], [2, 4], [0.5, -0.25])
        <Measurements: 2 integral(s) from 0 to 4 s>
        """
        starts = _column("a", a)
        ends = _column("b", b, starts)
        if not (starts < ends).all():
            k = int(np.argmin(starts < ends))
            raise ValueError(
                f"each interval needs a < b, but index {k} has a={starts[k]:.15g} and "
                f"b={ends[k]:.15g}; leave out empty intervals, and turn reversed ones around"
            )
        return _ordered(starts, ends, _column("values", values, starts), _errors(sigma, starts))

    def __add__(self, other: Measurements) -> Measurements:
        if not isinstance(other, Measurements):
            return NotImplemented
        sigma = None
        if self.sigma is not None or other.sigma is not None:
            sigma = np.concatenate(
                [np.zeros(len(m)) if m.sigma is None else m.sigma for m in (self, other)]
            )
        ends = np.concatenate([self.b, other.b])
        points = self.a is self.b and other.a is other.b
        starts = ends if points else np.concatenate([self.a, other.a])
        return _ordered(starts, ends, np.concatenate([self.values, other.values]), sigma)

    def __len__(self) -> int:
        return len(self.b)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ordered, (self.a, self.b, self.values, self.sigma)

    def __repr__(self) -> str:
        if not len(self):
            return "<Measurements: none>"
        points = int(np.count_nonzero(self.a == self.b))
        counts = {"point(s)": points, "integral(s)": len(self) - points}
        held = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        errors = "" if self.sigma is None else ", with standard errors"
        return f"<Measurements: {held} from {self.a.min():g} to {self.b[-1]:g} s{errors}>"


def _column(name: str, value: ArrayLike, like: Array | None = None) -> Array:
    array = np.atleast_1d(check.finite_array(name, value, copy=True))
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}; give one signal"
        )
    if like is not None and len(array) != len(like):
        raise ValueError(
            f"{name} has {len(array)} entries for {len(like)} measurements; give one for each"
        )
    return array


def _errors(sigma: ArrayLike | None, like: Array) -> Array | None:
    if sigma is None:
        return None
    array = check.finite_array("sigma", sigma)
    check.non_negative("sigma", array.min(initial=0))
    return _column("sigma", array, like) if array.ndim else np.full(len(like), array)


def _ordered(a: Array, b: Array, values: Array, sigma: Array | None) -> Measurements:
    # Stored pickles name this function and its module.
    order = np.argsort(b, kind="stable") if (b[1:] < b[:-1]).any() else slice(None)
    made = object.__new__(Measurements)
    made.b = check.frozen(b[order])
    made.a = made.b if a is b else check.frozen(a[order])
    made.values = check.frozen(values[order])
    made.sigma = None if sigma is None else check.frozen(sigma[order])
    return made
