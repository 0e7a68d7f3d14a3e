"""Neurodata Without Borders, and other HDF5 files, which are only named."""

from __future__ import annotations

from typing import NoReturn

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..format import Format


def _recognises(source: InputFile) -> bool:
    return source.magic.startswith(b"\x89HDF") or (source.is_folder and source.suffix == ".nwb")


def _refuse(source: InputFile, options: TableOptions) -> NoReturn:
    nwb = "read it with Neo (neo.io.NWBIO), and pass the trains to fasttem.neo.from_spike_trains"
    if source.suffix == ".nwb":
        raise ValueError(f"{source.name} is an NWB file; {nwb}")
    raise ValueError(
        f"{source.name} is an HDF5 file; read it with h5py, and pass the times to fasttem.Spikes; "
        f"if it is NWB, {nwb}"
    )


FORMAT = Format("NWB", _recognises, _refuse)
