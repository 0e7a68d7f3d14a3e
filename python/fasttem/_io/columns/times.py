"""Times with more digits than a float holds."""

from __future__ import annotations

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Array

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
        numbers = (self.whole - np.int64(whole) if whole else self.whole).astype(np.float64)
        numbers += self.fraction
        return numbers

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
        steps[0] = np.inf
        if before is not None:
            steps[0] = (self.whole[0] - before.whole[-1]) + (self.fraction[0] - before.fraction[-1])
        np.subtract(self.fraction[1:], self.fraction[:-1], out=steps[1:])
        steps[1:] += self.whole[1:] - self.whole[:-1]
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
        scaled = np.abs(fractions)
        scaled *= 10.0**count
        if scaled.max(initial=0) > 1e12:
            break
        # In place, since this runs over every time of a table.
        misfit = np.rint(scaled)
        misfit -= scaled
        scaled *= 1e-15
        if (np.abs(misfit, out=misfit) <= scaled).all():
            return count
    return None
