"""sigrok's session files (.sr): a ZIP archive of `metadata` and numbered chunks of samples.

A logic sample is `unitsize` bytes, with probe k at bit k − 1. An analogue one is a float32.
"""

from __future__ import annotations

import configparser
import re
import zipfile
from collections.abc import Iterator, Sequence

import numpy as np

from ..._limits import MAX_CHANNELS
from ..access.input_file import InputFile
from ..columns.arrays import DAMAGE, unreadable
from ..columns.options import TableOptions
from ..columns.table import BLOCK_CELLS, Axis, Block, Table
from ..columns.units import parse_rate
from ..format import Format


def _recognises(source: InputFile) -> bool:
    return not source.is_folder and {"version", "metadata"} <= set(source.entries)


def _read(source: InputFile, options: TableOptions) -> Table:
    parser = configparser.ConfigParser(interpolation=None, strict=False, delimiters=["="])
    try:
        with zipfile.ZipFile(source.path) as archive, archive.open("metadata") as entry:
            parser.read_string(entry.read(2**20).decode("utf-8", "replace"))
        device = dict(parser["device 1"])
        size = int(device.get("unitsize", 1))
    except (*DAMAGE, KeyError, configparser.Error) as error:
        raise unreadable(source.name, error) from None
    probes, analogue = (_numbered(device, kind) for kind in ("probe", "analog"))
    if not 1 <= size <= MAX_CHANNELS // 8 or not all(1 <= k <= 8 * size for k in probes):
        raise ValueError(f"{source.name} is damaged: its probes do not fit {size} byte(s) a sample")
    logic = {i: k - 1 for i, k in enumerate(probes, 1)}
    waves = dict(enumerate(analogue, len(logic) + 1))

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        if bits := {i: logic[i] for i in wanted if i in logic}:
            chunks = _chunks(source, device.get("capturefile", "logic-1"), size)
            yield from _changes(table, chunks, size, bits)
        for i in (i for i in wanted if i in waves):
            done = 0
            for data in _chunks(source, f"analog-1-{waves[i]}", 4):
                values = np.frombuffer(data, "<f4")
                yield Block.of(table, {0: np.arange(done, done + len(values)), i: values}, done)
                done += len(values)

    rate = parse_rate(device.get("samplerate", ""))
    table = Table(
        source.name,
        ["sample", *probes.values(), *analogue.values()],
        blocks,
        axis=Axis(0, rate and 1 / rate, ticks=True),
        logic=[*logic],
        analogue=[*waves],
        held=logic,
        sparse=True,
    )
    return table


def _numbered(device: dict[str, str], kind: str) -> dict[int, str]:
    found = ((re.fullmatch(kind + "([0-9]{1,6})", key), name) for key, name in device.items())
    return dict(sorted((int(match[1]), name.replace("\\s", " ")) for match, name in found if match))


def _chunks(source: InputFile, stem: str, size: int) -> Iterator[bytes]:
    """Give whole samples of `size` bytes from the entries `stem`, or `stem-1`, `stem-2`, ..."""
    numbered = re.compile(re.escape(stem) + "-[0-9]+")
    names = [
        f"{stem}-{k + 1}" for k in range(sum(map(bool, map(numbered.fullmatch, source.entries))))
    ]
    rest = b""
    try:
        with zipfile.ZipFile(source.path) as archive:
            for name in names or [stem]:
                with archive.open(name) as entry:
                    while more := entry.read(4 * BLOCK_CELLS):
                        data = rest + more
                        end = len(data) - len(data) % size
                        rest = data[end:]
                        yield from [data[:end]] * bool(end)
    except (*DAMAGE, KeyError) as error:
        raise unreadable(source.name, error) from None


def _changes(
    table: Table, chunks: Iterator[bytes], size: int, bits: dict[int, int]
) -> Iterator[Block]:
    """Give each line's first sample in a chunk, and those at which it changes."""
    done = 0
    for data in chunks:
        samples = np.frombuffer(data, np.uint8).reshape(-1, size)
        rows = np.r_[0, np.flatnonzero((samples[1:] != samples[:-1]).any(axis=1)) + 1]
        for column, bit in bits.items():
            levels = samples[rows, bit // 8] >> bit % 8 & 1
            new = np.r_[True, levels[1:] != levels[:-1]]
            times = done + rows[new]
            yield Block(table, {}, times + 1).with_columns({0: times, column: levels[new]})
        done += len(samples)


FORMAT = Format("sigrok session", _recognises, _read)
