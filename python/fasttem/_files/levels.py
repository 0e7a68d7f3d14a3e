"""A logic analyser's capture: times, and a column of 0 and 1 for each line."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._errors import UsageError
from .._formats.table import Block
from .._machines import Machine

EDGES = ("rising", "falling")


class Lines:
    """Finds the edges that are spikes. The first row only gives the levels at the start."""

    def __init__(self, tem: Machine | None, edge: str | None) -> None:
        if edge not in (None, *EDGES):
            raise ValueError(f"edge must be 'rising' or 'falling', not {edge!r}")
        if edge and tem and tem._BOTH_EDGES:
            raise UsageError("--edge has no meaning for an ASDM, whose every edge is a spike")
        self._wanted = [1, -1] if tem and tem._BOTH_EDGES else [-1 if edge == "falling" else 1]
        self._levels: dict[int, float] = {}

    def edges(self, block: Block, column: int) -> tuple[NDArray[np.int64], int]:
        """Give the rows with a spike, and the first one's sign: +1 if the line rises there."""
        levels = block.floats(column)
        for row in np.flatnonzero((levels != 0) & (levels != 1)):
            block.refuse(row, column, "is not a level, 0 or 1")
        steps = np.diff(levels, prepend=self._levels.get(column, levels[0]))
        self._levels[column] = levels[-1]
        rows = np.flatnonzero(np.isin(steps, self._wanted))
        return rows, int(steps[rows[0]]) if len(rows) else 0


def holds_levels(sample: Block, columns: tuple[int, ...]) -> bool:
    """Tell whether these columns hold only 0 and 1, and do not just mark one channel a row."""
    try:
        levels = np.stack([sample.floats(i) for i in columns])
    except ValueError:
        return False
    marks = len(columns) > 1 and (levels.sum(axis=0) == 1).all()
    return bool(np.isin(levels, (0, 1)).all() and not marks)
