"""All that a table still needs to be told, so that one refusal can name it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..columns.options import TableOptions
from ..columns.table import Table
from .timebase import lacks_clock


@contextmanager
def naming_all_needs(table: Table, options: TableOptions) -> Iterator[None]:
    """To an error that asks for an option, add the others that are known to be missing."""
    try:
        yield
    except ValueError as error:
        if not re.search(r"`[a-z_]+=", str(error)):
            raise
        analogue = table.analogue and not table.logic and options.layout in (None, "levels")
        wanted = {
            "`clock=`": lacks_clock(table, options),
            "`threshold=`": analogue and options.threshold is None,
        }
        if more := [x for x, lacks in wanted.items() if lacks and x[:-1] not in str(error)]:
            error.args = (f"{error}; it also needs {', '.join(more)}",)
        raise
