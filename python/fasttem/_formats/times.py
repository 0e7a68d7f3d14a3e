"""Times with more digits than a float holds."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array

# The largest whole part, which leaves room to add or subtract two.
MAX_WHOLE = 2**62


class Times(NamedTuple):
    """Numbers of up to 35 digits: a whole part and a fraction of the same sign."""

    whole: NDArray[np.int64]
    fraction: Array

    def take(self, index: Any) -> Times:
        return Times(self.whole[index], self.fraction[index])

    def since(self, whole: int) -> Array:
        """Give the numbers less a whole one that is near them."""
        return np.asarray((self.whole - np.int64(whole)) + self.fraction)

    def exact(self, i: int) -> Fraction:
        return int(self.whole[i]) + Fraction(float(self.fraction[i]))

    @classmethod
    def of(cls, whole: NDArray[np.int64] | int, rest: Array) -> Times:
        """Give `whole + rest`, carried until the fraction is below 1 and has the whole's sign."""
        carry = np.trunc(rest)
        total, fraction = whole + carry.astype(np.int64), rest - carry
        borrow = np.where(total * fraction < 0, np.sign(total), 0)
        return cls(total - borrow, fraction + borrow)

    def steps(self, before: Times | None) -> Array:
        """Give each time less the one before it; infinity for the first, without `before`."""
        steps = np.empty(len(self.whole))
        steps[0] = np.inf if before is None else float(self.exact(0) - before.exact(-1))
        np.subtract(self.fraction[1:], self.fraction[:-1], out=steps[1:])
        steps[1:] += np.diff(self.whole)
        return steps


def decimals(fractions: Array, least: int = 0) -> int | None:
    """Give the fewest decimals, from `least` on, that spell these numbers; None past 12 digits."""
    # A few of them rule out most counts, at little cost.
    if len(fractions) > 256:
        found = decimals(fractions[:: len(fractions) // 64], least)
        if found is None:
            return None
        least = found
    for count in range(least, 28):
        scaled = np.abs(fractions) * 10.0**count
        if scaled.max(initial=0) > 1e12:
            break
        if (np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled).all():
            return count
    return None
