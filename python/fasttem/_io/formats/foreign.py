"""Binary formats of other tools, which are only named, each with the way to convert it."""

from __future__ import annotations

import os
from typing import NamedTuple, NoReturn

from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..format import Format


class _Foreign(NamedTuple):
    what: str
    magic: tuple[bytes, ...]
    suffixes: tuple[str, ...]  # for files that may lack the magic
    remedy: str


_WFDB = _Foreign(
    "part of a WFDB record",
    (),
    (".hea", ".atr"),
    "read it with the Python package wfdb (rdann for beats, rdsamp for signals), and save a CSV",
)
_KNOWN = (
    _Foreign(
        "an FST waveform",
        (b"\0" + (329).to_bytes(8, "big"),),
        (".fst",),
        "convert it to VCD with GTKWave's fst2vcd",
    ),
    _Foreign("a GHW waveform", (b"GHDLwave\n",), (), "run GHDL again, and have it write a VCD"),
    _Foreign(
        "a PicoQuant PTU file",
        (b"PQTTTR",),
        (),
        "read its records with the Python package ptufile, and save the times as NPY or CSV",
    ),
    _Foreign(
        "an AEDAT recording",
        (b"#!AER-DAT",),
        (".aedat", ".aedat4"),
        "read it with the Python package aedat (version 4) or with AedatTools (earlier ones), and "
        "save a CSV of t, x, y and p",
    ),
    _WFDB,
)


def _found(source: InputFile) -> _Foreign | None:
    if source.is_folder:
        return None
    for known in _KNOWN:
        # A name alone does not count against a table, but a WFDB header is text too.
        named = source.suffix in known.suffixes and (source.suffix == ".hea" or source.is_binary)
        if named or source.magic.startswith(known.magic):
            return known
    # Signals and annotations have no mark but the header beside them.
    header = os.path.splitext(source.name)[0] + ".hea"
    beside = source.suffix in (".dat", ".qrs", ".ann", ".ecg") and os.path.isfile(header)
    return _WFDB if beside and source.is_binary else None


def _refuse(source: InputFile, options: TableOptions) -> NoReturn:
    known = _found(source)
    assert known is not None
    raise ValueError(f"{source.name} is {known.what}, which fasttem does not read; {known.remedy}")


FORMAT = Format("foreign", lambda source: _found(source) is not None, _refuse)
