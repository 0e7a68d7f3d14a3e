"""Several tables with the same columns as one, such as the file of each thread of a simulator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .table import Block, Table


def joined(tables: Sequence[Table]) -> Table:
    """Give the rows of one table after those of another. Each row still knows its own file."""
    first, *others = tables
    if not others:
        return first
    for table in others:
        if table.names != first.names:
            raise ValueError(
                f"{table.name} has the columns {table.listing()}, but {first.name} has "
                f"{first.listing()}; files that are read as one need the same"
            )
        if (table.axis, table.metadata) != (first.axis, first.metadata):
            raise ValueError(
                f"{table.name} and {first.name} differ in their format, clock, start or machine; "
                "read them one at a time"
            )
        # A column that is added later is named in all.
        table.names = first.names

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        for table in tables:
            yield from table.blocks(wanted)

    return replace(first, name=f"{first.name} (and {len(others)} more)", blocks=blocks)
