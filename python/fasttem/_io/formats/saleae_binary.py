"""The binary export of Saleae Logic 2, versions 0 and 1: a file a line, alone or in their folder.

A digital file has runs of transition times, each after a first level. Between two runs there is no
data. An analogue file has runs of evenly spaced samples. All is little-endian.
"""

from __future__ import annotations

import math
import os
import re
import struct
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import IO, Any

import numpy as np

from ..._checks import Array
from ..access.input_file import InputFile
from ..columns.arrays import natural
from ..columns.options import TableOptions
from ..columns.table import BLOCK_CELLS, Axis, Block, Table
from ..format import Format

_MAGIC = b"<SALEAE>"
_FILE = r"(digital|analog)_\d+\.bin"
_DIGITAL, _ANALOGUE = 0, 1
# For each version: first level, begin, end, count; and begin, rate, decimation, count.
_RUN = {_DIGITAL: ("<IddQ", "<I8xddQ"), _ANALOGUE: ("<dQQQ", "<d8xdqQ")}


def _recognises(source: InputFile) -> bool:
    if source.is_folder:
        return any(re.fullmatch(_FILE, entry) for entry in source.entries)
    return source.magic.startswith(_MAGIC) or {"meta.json", "digital-0.bin"} <= set(source.entries)


def _read(source: InputFile, options: TableOptions) -> Table:
    if source.is_folder:
        entries = sorted((e for e in source.entries if re.fullmatch(_FILE, e)), key=natural)
        paths = names = [os.path.join(source.path, entry) for entry in entries]
    else:
        paths, names = [source.path], [source.name]
    kinds = []
    for path, name in zip(paths, names, strict=True):
        with open(path, "rb") as file:
            kinds.append(_opening(name, file)[1])

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        for i in filter(None, wanted):
            done = 0
            with open(paths[i - 1], "rb") as file:
                try:
                    for times, values in _runs(names[i - 1], file):
                        yield Block.of(table, {0: times, i: values}, done)
                        done += len(times)
                except EOFError:
                    table.warn(f"{names[i - 1]} is cut short: read {done} values")

    logic = [i for i, kind in enumerate(kinds, 1) if kind == _DIGITAL]
    table = Table(
        source.name,
        ["time", *(os.path.splitext(os.path.basename(name))[0] for name in names)],
        blocks,
        axis=Axis(0, Fraction(1)),
        logic=logic,
        analogue=[i for i, kind in enumerate(kinds, 1) if kind == _ANALOGUE],
        held=logic,
        sparse=True,
    )
    return table


def _opening(name: str, file: IO[bytes]) -> tuple[int, int]:
    """Give the version, and whether the line is digital or analogue."""
    magic, version, kind = struct.unpack("<8sii", file.read(16).ljust(16, b"\xff"))
    if magic != _MAGIC or version not in (0, 1) or kind not in _RUN:
        raise ValueError(
            f"{name} is Saleae's own capture, or an export of an unknown version; in Logic 2, "
            "export the raw data as binary or CSV"
        )
    return version, kind


def _unpack(file: IO[bytes], form: str) -> tuple[Any, ...]:
    data = file.read(struct.calcsize(form))
    if len(data) < struct.calcsize(form):
        raise EOFError
    return struct.unpack(form, data)


def _values(file: IO[bytes], kind: str, count: int) -> Iterator[tuple[Array, Array]]:
    """Give the numbers and the values of `count` items, a block at a time."""
    size, done = np.dtype(kind).itemsize, 0
    while done < count:
        data = file.read(size * min(count - done, BLOCK_CELLS))
        if len(data) < size:
            raise EOFError
        values = np.frombuffer(data, kind, len(data) // size)
        yield done + np.arange(len(values), dtype=float), values
        done += len(values)


def _runs(name: str, file: IO[bytes]) -> Iterator[tuple[Array, Array]]:
    version, kind = _opening(name, file)
    reached = math.inf
    for _ in range(_unpack(file, "<Q")[0] if version else 1):
        if kind == _ANALOGUE:
            begin, rate, decimation, count = _unpack(file, _RUN[kind][version])
            if not (rate > 0 and decimation > 0):
                raise ValueError(f"{name} is damaged: its sample rate is {rate} / {decimation}")
            for numbers, volts in _values(file, "<f4", count):
                yield begin + numbers * decimation / rate, volts
            continue
        level, begin, end, count = _unpack(file, _RUN[kind][version])
        if reached < begin:
            yield np.array([reached]), np.array([math.nan])
        yield np.array([begin]), np.array([float(level)])
        for numbers, times in _values(file, "<f8", count):
            yield times, (numbers + level + 1) % 2
        reached = end


FORMAT = Format("Saleae binary", _recognises, _read)
