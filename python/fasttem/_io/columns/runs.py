"""One run of a simulation that holds several, one after another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..._errors import UsageError
from .table import Block, Table


def keep_run(table: Table, time: int, run: int | None) -> None:
    """Let the table give only this run, counting from 1. With None, it must have no other.

    A run begins where the time falls back over half the way to the table's first.
    """
    read = table.blocks

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        reached, first, last = 1, None, 0.0
        for block in read(wanted if time in wanted else [time, *wanted]):
            times = block.floats(time)
            first = times[0] if first is None else first
            since = times - first
            runs = reached + np.cumsum(since < np.r_[last, since[:-1]] / 2)
            reached, last = int(runs[-1]), since[-1]
            if run is None and reached > 1:
                raise UsageError(
                    f"{table.name} holds several runs, such as those of .step; choose one with "
                    "`run=`, counting from 1"
                )
            if (own := runs == (run or 1)).any():
                yield block.only(own)
            if reached > (run or 1):
                return
        require_run(table.name, run, reached)

    table.blocks = blocks
    if run is not None:
        table.facts["run"] = str(run)


def require_run(name: str, run: int | None, runs: int) -> None:
    """Refuse a run beyond the last."""
    if run is not None and run > runs:
        raise UsageError(f"{name} holds {runs} run(s), so there is none for `run={run}`")
