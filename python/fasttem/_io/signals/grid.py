"""The even grid behind a column of times, which may have been rounded."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np
import pyarrow as pa

from ..columns.table import Block
from ..columns.times import decimals

# Times may stray from the even grid by their last digit, or by this share of a step.
SLACK = 0.01
# The relative error of times that were computed in floats.
_FLOAT_ERROR = 1e-14


class Grid:
    """Reads the times twice: for their ends and digits, and for how far they are from even."""

    def __init__(
        self, name: str, blocks: Callable[[], Iterator[Block]], column: int, unit: Fraction
    ) -> None:
        self._name, self._blocks, self._column, self._unit = name, blocks, column, unit
        self.first = self.last = Fraction(0)
        self.count, digits, step = 0, 0, 0.0
        for block in blocks():
            times, cells = block.times(column), block.columns[column]
            self.first, self.last = self.first if self.count else times.exact(0), times.exact(-1)
            self.count += len(block.rows)
            found = decimals(times.fraction, min(digits, 27))
            digits = 99 if found is None else found
            if pa.types.is_floating(cells.type):
                step = max(step, float(np.spacing(np.abs(np.asarray(cells)).max())))
        if not self.count:
            raise ValueError(f"{name} holds no samples")
        self._spacing = float(self.last - self.first) / max(self.count - 1, 1)
        self._float_step = max(step, math.ulp(float(max(abs(self.first), abs(self.last)))))
        # Times that are all whole numbers of steps were not rounded, and a missing row must show.
        self._digit = 10.0**-digits if 10.0**-digits < self._spacing / 2 else 0.0
        self._stray, self._worst = self._strays()

    @property
    def is_uneven(self) -> bool:
        """Whether the times are further from even than their rounding explains."""
        rounding = max(1.01 * self._digit, 4 * self._float_step)
        return self.last > self.first and self._stray > rounding

    def rate(self, stated: float | None) -> float:
        """Give the samples a second, having checked that every row is on that grid."""
        if self.count == 1 and stated is not None:
            return stated
        if self.last <= self.first:
            raise ValueError(f"{self._name}: its times do not rise, so they give no rate")
        if self.is_uneven and self._stray > SLACK * self._spacing:
            self._worst[0].refuse(
                self._worst[1],
                self._column,
                "is not evenly spaced from the others; restore the missing row, or give the "
                "signal's highest frequency with `fmax=`, to fit the points as they are",
            )
        span = self.last - self.first
        rate = float((self.count - 1) / (span * self._unit))
        # The ends are each off by up to half a digit, so the span by one.
        doubt = max((self._digit + 2 * self._float_step) / float(span), _FLOAT_ERROR)
        if stated is not None:
            if abs(stated / rate - 1) > max(2 * doubt, SLACK / self.count):
                raise ValueError(
                    f"{self._name}: its times give the rate {rate:.9g} Hz, not {stated:g}; leave "
                    "out `rate=`"
                )
            return stated
        if self._stray <= 4 * self._float_step:
            # Rounding would have made them uneven.
            doubt = max(2 * self._float_step / float(span), _FLOAT_ERROR)
        return _roundest(rate, doubt)

    def _strays(self) -> tuple[float, tuple[Block, int]]:
        """Give the largest distance from the grid, and the row after the most unusual step."""
        whole, spacing = int(self.first), self._spacing
        done, previous, stray, largest = 0, -spacing, 0.0, -1.0
        for block in self._blocks():
            since = block.times(self._column).since(whole) - float(self.first - whole)
            stray = max(
                stray, float(np.abs(since - spacing * (done + np.arange(len(since)))).max())
            )
            jumps = np.abs(np.diff(since, prepend=previous) - spacing)
            if jumps.max() > largest:
                largest, worst = float(jumps.max()), (block, int(jumps.argmax()))
            done, previous = done + len(since), since[-1]
        return stray, worst


def _roundest(rate: float, doubt: float) -> float:
    """Give the rate within a relative `doubt` that has the fewest digits, or whose period has."""
    for digits in range(1, 16):
        period = Fraction(f"{1 / rate:.{digits}g}")
        for candidate in (float(f"{rate:.{digits}g}"), float(1 / period)):
            if abs(candidate / rate - 1) <= doubt:
                return candidate
    return rate
