"""What spike sorters such as Kilosort and Phy leave: `spike_times.npy`, in samples, and its labels.

The folder as a whole, with its curation, is left to Neo.
"""

from __future__ import annotations

import os

from ..access.input_file import InputFile
from ..columns.arrays import from_arrays
from ..columns.options import TableOptions
from ..columns.table import Axis, Table
from ..format import Format
from . import npy

_TIMES = "spike_times.npy"
_MARKS = {_TIMES, "firings.mda", "spikeinterface_log.json", "sorter_output"}


def _labels_path(source: InputFile) -> str | None:
    stem = source.name.removesuffix(_TIMES)
    paths = (f"{stem}spike_{kind}.npy" for kind in ("clusters", "templates"))
    return next(filter(os.path.isfile, paths), None)


def _recognises(source: InputFile) -> bool:
    if source.is_folder:
        return any(entry.endswith(tuple(_MARKS)) for entry in source.entries)
    return (
        source.name.endswith(_TIMES)
        and source.magic.startswith(npy.MAGIC)
        and _labels_path(source) is not None
        and npy.mapped(source.path, source.name).dtype.kind in "iu"
    )


def _read(source: InputFile, options: TableOptions) -> Table:
    path = _labels_path(source)
    if source.is_folder or path is None:
        raise ValueError(
            f"{source.name} is a spike sorter's folder; read it with Neo (neo.io.PhyIO) or "
            "SpikeInterface, and pass the trains to fasttem.neo.from_spike_trains; or name its "
            f"{_TIMES}, and give the recording's rate with `clock=`"
        )
    times, labels = npy.mapped(source.path, source.name), npy.mapped(path, path)
    if times.size != labels.size or times.size != max(times.shape, default=1):
        raise ValueError(f"{source.name} has {times.size} spikes, but {path} {labels.size} labels")
    table = from_arrays(source.name, {"cluster": labels.ravel(), "sample": times.ravel()}, None)
    table.axis, table.channel = Axis(1, None, ticks=True), 0
    table.facts["note"] = f"the labels are those of {os.path.basename(path)}"
    return table


FORMAT = Format("spike sorter's output", _recognises, _read)
