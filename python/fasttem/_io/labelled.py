"""A machine whose channels are tied to labels, matched to those of a record."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace

from .._errors import FileWarning, callers_level
from .columns.options import TableOptions
from .columns.table import Table
from .header import Record
from .tables.labels import label_key


def choosing(table: Table, options: TableOptions, labels: Sequence[str]) -> TableOptions:
    """Let the labels choose the lines or columns, if they all name one and nothing else chooses."""
    free = options.columns is None and options.channel_column is None
    if labels and free and options.layout in (None, "levels", "wide"):
        names = {label_key(name): name for name in table.names}
        if all(label_key(label) in names for label in labels):
            return replace(options, columns=[names[label_key(label)] for label in labels])
    return options


def tie_channels(record: Record, labels: Sequence[str]) -> None:
    """Give each of the record's channels the parameters of the machine's channel with its label.

    Those whose labels the machine lacks take the rest in order, with a warning.
    """
    header = record.header
    if len(labels) != len(header.labels) or len(labels) < 2:
        return
    unused = {label_key(label): k for k, label in enumerate(labels)}
    found = [unused.pop(label_key(label), None) for label in header.labels]
    rest = iter(sorted({*range(len(labels))} - {*found}))
    order = [next(rest) if k is None else k for k in found]
    guessed = zip(header.labels, order, found, strict=True)
    if taken := [f"{own!r} as {labels[k]!r}" for own, k, known in guessed if own and known is None]:
        warnings.warn(
            f"{record.name} has other labels than the machine, and is read with "
            f"{', '.join(taken[:12])}; to be sure, put its labels in the machine's file",
            FileWarning,
            stacklevel=callers_level(),
        )
    machines = tuple(
        tem._replace(
            **{name: [each[k] for k in order] for name, each in tem._arguments().items()}
        )._with_fitted(tem._fitted)
        for tem in header.machines
    )
    record.header = replace(header, machines=machines)
