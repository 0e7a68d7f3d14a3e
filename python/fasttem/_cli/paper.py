"""The command paper."""

from __future__ import annotations

import argparse
import csv
import io
import multiprocessing
import os
import signal
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import thread_count
from .._errors import UsageError
from .._extras import require
from .._io.access.paths import open_output
from .._paper import trials
from .console import progress, say

_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def paper(arguments: argparse.Namespace) -> int:
    """Write each figure as PNG, and its numbers as CSV."""
    new_figure = require("matplotlib.figure", "plot").Figure
    from .._paper import charts, examples

    if arguments.seed < 0:
        raise UsageError(f"--seed must not be negative, not {arguments.seed}")
    folder = Path(arguments.folder)
    folder.mkdir(parents=True, exist_ok=True)

    @contextmanager
    def picture(number: int, size: tuple[float, float]) -> Iterator[Any]:
        figure = new_figure(size, layout="constrained")
        yield figure
        with open_output(folder / f"figure{number}.png") as file:
            figure.savefig(file, format="png", dpi=110)

    for number in (3, 4, 7):
        with picture(number, (9, 7)) as figure:
            columns = getattr(examples, f"figure_{number}")(figure, arguments.seed)
        _write(
            folder / f"figure{number}.csv",
            list(columns),
            np.transpose(list(columns.values())).tolist(),
        )

    errors = _simulate(arguments.trials, arguments.seed, thread_count(arguments.jobs))
    for number in (8, 9, 10, 11):
        with picture(number, (11, 8.5 if number == 11 else 4.6)) as figure:
            getattr(charts, f"figure_{number}")(figure, errors)
        rows = [
            [
                f"{value:.6g}" if isinstance(value, float) else value
                for value in (*cell, *errors[cell])
            ]
            for cell in trials.CELLS
            if cell.figure.rstrip("ab") == str(number)
        ]
        _write(
            folder / f"figure{number}.csv",
            [*trials.Cell._fields, "published_rms_error", "fasttem_rms_error"],
            rows,
        )
    say(f"wrote Figures 3, 4 and 7 to 11 to {folder}, from {arguments.trials} trial(s) a cell")
    return 0


def _simulate(count: int, seed: int, jobs: int) -> dict[trials.Cell, tuple[float, float]]:
    """Give each cell's mean errors. Every trial has its own seed, so `jobs` changes nothing."""
    groups = trials.groups()
    totals = [np.zeros((len(cells), 2)) for cells in groups]
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        # The workers read this as they start: each has a core, and BLAS must not take the others.
        with _environment(_ONE_THREAD), progress(count * len(groups), "signals") as show:
            for trial in range(count):
                seeds = [[seed, trial, i] for i in range(len(groups))]
                for i, errors in enumerate(pool.map(trials.run_trial, groups, seeds)):
                    totals[i] += errors
                    show(trial * len(groups) + i + 1)
    except BrokenProcessPool:
        raise OSError("a worker process died, perhaps for lack of memory; try --jobs 1") from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    means = (row / count for total in totals for row in total)
    cells = (cell for group in groups for cell in group)
    return {cell: (float(mean[0]), float(mean[1])) for cell, mean in zip(cells, means, strict=True)}


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _write(path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    with open_output(path) as file:
        file.write(text.getvalue().encode())
