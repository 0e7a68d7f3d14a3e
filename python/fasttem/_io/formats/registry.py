"""The list of formats. An input is known by its content, and an output by its name."""

from __future__ import annotations

import errno
import os
from pathlib import Path

from ..._errors import UsageError
from ..access.input_file import InputFile
from ..access.paths import PathLike
from ..columns.options import TableOptions
from ..columns.table import Table
from ..format import Format
from ..text.dialect import NoRowsError
from . import (
    audio_format,
    foreign,
    keysight,
    mat,
    nest,
    npy,
    npz,
    nwb,
    parquet,
    plain_text,
    rigol,
    saleae_binary,
    saleae_csv,
    sigrok_csv,
    sigrok_session,
    sorter,
    spice_raw,
    spice_text,
    tektronix,
    vcd,
    workbook,
)


def _is_spike_file(source: InputFile) -> bool:
    """Tell whether this is an Arrow stream, or is named as ours and so must be."""
    named = source.suffix == ".spikes" and not (source.is_folder or source.is_gzip)
    return named or (bool(source.magic) and source.magic[:4].ljust(4, b"\xff") == b"\xff" * 4)


# It states its machine, which formats know nothing of, so `spikefile` reads and writes it.
SPIKE_FILE = Format("spike file", _is_spike_file, None, suffixes=("spikes",))

# The first that recognises an input reads it. Those before audio look only at its first bytes, or
# at what cannot be audio, so that a pipe of spikes or of sound is read as it arrives.
FORMATS = (
    SPIKE_FILE,
    sorter.FORMAT,
    npy.FORMAT,
    saleae_binary.FORMAT,
    sigrok_session.FORMAT,
    workbook.FORMAT,
    npz.FORMAT,
    mat.FORMAT,
    parquet.FORMAT,
    nwb.FORMAT,
    foreign.FORMAT,
    audio_format.FORMAT,
    vcd.FORMAT,
    spice_raw.FORMAT,
    spice_text.FORMAT,
    sigrok_csv.FORMAT,
    saleae_csv.FORMAT,
    rigol.FORMAT,
    tektronix.FORMAT,
    keysight.FORMAT,
    nest.FORMAT,
    plain_text.FORMAT,
)


def identify(source: InputFile) -> Format:
    """Give the format of an input."""
    for form in FORMATS:
        if form.recognises(source):
            return form
    raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), source.name)


def suffix_of(path: PathLike) -> str:
    """Give the end of an output's name, such as "wav" or "csv.gz"."""
    name = Path(os.fspath(path).lower())
    return (name.with_suffix("").suffix + name.suffix if name.suffix == ".gz" else name.suffix)[1:]


def by_suffix(suffix: str) -> Format | None:
    """Give the format that writes an output of this name, without the dot."""
    return next((form for form in FORMATS if suffix in form.suffixes), None)


def open_table(source: InputFile, form: Format, options: TableOptions) -> Table:
    """Read an input of any format but the spike file."""
    assert form.read is not None
    if not source.is_folder and not source.head:
        raise NoRowsError(f"{source.name} is empty")
    table = form.read(source, options)
    if options.run is not None and "run" not in table.facts:
        raise UsageError(f"{source.name} is no SPICE output, and has no runs; leave out `run=`")
    table.facts = {"format": form.name + ", gzip" * source.is_gzip, **table.facts}
    return table
