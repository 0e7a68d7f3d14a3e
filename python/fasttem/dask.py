"""Lazy, distributed decoding of spike files. Needs the extra `dask`."""

from __future__ import annotations

import math
import os
from fractions import Fraction
from typing import Any

import numpy as np

from . import _checks as check
from ._checks import Array, ExactLike
from ._extras import require
from ._io.access.paths import PathLike
from ._io.decoding import decoding_of
from ._io.opening import open_record
from ._io.recording import gathered
from ._io.spikefile.stream import SpikeFile
from ._limits import MAX_FILE_SAMPLES

__all__ = ["decode"]

_MAX_CHUNKS = 2**20


def decode(
    path: PathLike,
    start: ExactLike | None = None,
    stop: ExactLike | None = None,
    *,
    chunks: int = 2**22,
    **options: Any,
) -> Any:
    """Give the samples of `fasttem.decode_file` as a lazy Dask array.

    Each task reads only its own range of the file, which every worker must find at the same path.
    A task whose report is not ok warns on its worker. One that finds other spikes than the file
    had when the array was made raises ValueError.

    Parameters
    ----------
    path : path
        A spike file.
    start, stop : time, optional
        As for `decode_file`.
    chunks : int
        The samples of one task.
    **options
        Those of `decode_file`, but for `period`; `threads` is 1 by default, as Dask runs the tasks.

    Returns
    -------
    dask.array.Array
        Of shape (n,), or (n, signals) if there are several.

    Examples
    --------
    >>> import fasttem as ft, pathlib, tempfile
    >>> spikes = ft.encode(ft.ToneSignal([0.1], 0.4), ft.TEM(1, 0.25, 2), stop=600)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tone.spikes")
    ...     spikes.save(path, fmax=0.5)
    ...     lazy = ft.dask.decode(path, 100, 500, chunks=200)
    ...     print(lazy.chunks, f"{lazy.max().compute():.3f}")
    ((200, 200),) 0.400
    """
    array = require("dask.array", "dask")
    size = check.integer("chunks", chunks, 1, MAX_FILE_SAMPLES)
    if options.get("period") is not None:
        raise ValueError(
            "`period=` fits all spikes at once, which tasks cannot share; use fasttem.decode_file"
        )
    options.setdefault("threads", 1)
    where = os.path.abspath(path)
    with open_record(where) as record:
        if not isinstance(record, SpikeFile):
            raise ValueError(f"{record.name} is a table; make a spike file with `fasttem convert`")
        decoding = decoding_of(record, start, stop, **options)
        # So that no task looks for the band again.
        options |= {"fmax": decoding.fmax, "rate": decoding.rate}
        lasts, digests = {}, []
        for batch, _ in record.walk(data=False):
            digests.append(record.digest)
            if any(batch.counts):
                lasts[batch.track] = batch.last
    if len(lasts) < len(record.header.machines) or decoding.start is None:
        raise ValueError(f"{record.name} has too few spikes to decode")
    end = math.floor((min(lasts.values()) - decoding.start) * Fraction(decoding.rate)) + 1
    stated = decoding.end
    count = max((end if stated is None else min(end, stated)) - decoding.first, 0)
    if count > size * _MAX_CHUNKS:
        raise ValueError(
            f"chunks={size} would make over {_MAX_CHUNKS} tasks of {count} samples; raise it"
        )
    signals = record.header.signals
    rest = () if signals == 1 else ((signals,),)
    lengths = (size,) * (count // size) + ((count % size,) if count % size or not count else ())
    task = (where, np.array(digests, np.uint32), start, decoding.first, options)
    return array.map_blocks(
        _decode_range,
        task=_Task(task),
        name="fasttem-decode-" + require("dask.base", "dask").tokenize(task, lengths),
        chunks=(lengths, *rest),
        dtype=np.float64,
        meta=np.empty((0,) * (1 + len(rest))),
    )


class _Task:
    """Keeps Dask from reading the arguments as a graph."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.arguments = arguments


def _decode_range(task: _Task, block_info: Any = None) -> Array:
    where, digests, start, first, options = task.arguments
    begin, end = block_info[None]["array-location"][0]
    changed = ValueError(f"{where} has changed since the array was made; make the array again")
    with open_record(where) as record:
        if not isinstance(record, SpikeFile):
            raise changed
        decoding = decoding_of(record, start, **options)
        decoding.restrict(first + begin, first + end)
        samples = gathered(decoding)
    # What this task passed over or read must be as it was, and so must the file's end if it met
    # that. An append leaves earlier tasks as they were.
    read, to_end = record.progress.batches, len(record.later) < len(record.header.machines)
    if not 0 < read <= len(digests) or record.digest != digests[read - 1]:
        raise changed
    if to_end and read < len(digests):
        raise changed
    if not decoding.report.ok:
        decoding.report._warn(stacklevel=1)
    # The last sample may fall within a rounding of the last spike.
    missing = end - begin - len(samples)
    if missing > 1:
        raise changed
    return np.concatenate([samples, np.zeros((missing, *samples.shape[1:]))])
