"""How coarsely the times in a table were rounded, as far as their digits show."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns.times import Times, decimals

# So many times do not all end in a zero by chance.
_CONVINCING = 8
# Up to 17 digits were most likely printed from floats; more were not.
_FLOAT_CHARACTERS = 19


class Precision:
    """Watches the times go by. All sizes are in the table's own unit."""

    def __init__(self) -> None:
        # For each power of ten, the decimals of its times; None if they are too many to count.
        self._decimals: dict[int, int | None] = {}
        self._counts: Counter[int] = Counter()
        self._float_step = 0.0

    def add(self, cells: pa.Array, times: Times) -> None:
        """Take a column's cells, and their values."""
        if pa.types.is_floating(cells.type):
            step = float(np.spacing(np.abs(np.asarray(cells)).max()))
            self._float_step = max(self._float_step, step)
            return
        if self.decimals == 0 and not times.fraction.any():
            return
        sizes = np.abs(times.since(0))
        largest = float(sizes.max())
        # Rising times soon have one power of ten in a whole block.
        lowest, highest = (math.floor(math.log10(max(x, 1e-30))) for x in (sizes.min(), largest))
        groups = {lowest: times.fraction}
        if lowest < highest:
            powers = np.floor(np.log10(np.maximum(sizes, 1e-30)))
            groups = {k: times.fraction[powers == k] for k in range(lowest - 1, highest + 2)}
        for power, fractions in groups.items():
            if len(fractions):
                least = self._decimals.get(power, 0)
                self._decimals[power] = None if least is None else decimals(fractions, least)
                self._counts[power] += len(fractions)
        if None in self._decimals.values() and (
            largest < 2**20 or pc.max(pc.binary_length(cells)).as_py() <= _FLOAT_CHARACTERS
        ):
            self._float_step = max(self._float_step, math.ulp(largest))

    @property
    def decimals(self) -> int | None:
        """The decimals to which the times were rounded, if they were.

        With a fixed number of significant digits, the largest times have the fewest.
        """
        top = max((k for k, count in self._counts.items() if count >= _CONVINCING), default=-99)
        found = [count for power, count in self._decimals.items() if power >= top]
        if not found or None in found:
            return None
        most = max(count or 0 for count in found)
        return most if 10.0**-most > 4 * self._float_step else None

    @property
    def resolution(self) -> float:
        """The step of the floats that the times have been, or 0."""
        return self._float_step
