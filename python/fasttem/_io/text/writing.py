"""Writing text tables."""

from __future__ import annotations

import gzip
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ..._checks import Array, Exact
from ..columns.table import arrow
from ..format import RowLayout, SampleLayout, Write

_PLAIN = {"csv": ",", "tsv": "\t", "txt": " "}
DELIMITERS = _PLAIN | {f"{suffix}.gz": mark for suffix, mark in _PLAIN.items()}
_DECIMALS = 16


def as_text(label: str) -> str:
    """Quote a label so that a spreadsheet neither runs it as a formula nor splits it."""
    guard = "'" if label.lstrip().startswith(("=", "+", "-", "@")) or label[:1] in "\t\r" else ""
    if label.isascii() and label.isdigit() and label == str(int(label[:18])):
        return label
    return '"' + (guard * bool(label) + label).replace('"', '""') + '"'


def unescaped(label: str) -> str:
    """Undo the apostrophe that `as_text` puts first."""
    return label[1:] if re.match(r"'[=+\-@\t\r]", label) else label


def decimal_times(origin: Exact, offsets: Array) -> Any:
    """Give `origin + offsets` as floats, or as text where floats would lose digits."""
    import pyarrow.compute as pc

    if origin == 0:
        return offsets
    if -1 < origin < 1:
        return float(origin) + offsets
    whole = math.floor(origin)
    carried = np.floor(offsets)
    scaled = np.rint((offsets - carried) * 10**_DECIMALS).astype(np.int64) + round(
        (origin - whole) * 10**_DECIMALS
    )
    seconds = whole + carried.astype(np.int64) + scaled // 10**_DECIMALS
    scaled %= 10**_DECIMALS
    borrow = (seconds < 0) & (scaled > 0)
    digits = pc.cast(pa.array(np.where(borrow, 10**_DECIMALS - scaled, scaled)), pa.string())
    sign = pc.if_else(pa.array(seconds < 0), "-", "")
    size = pc.cast(pa.array(np.abs(seconds + borrow)), pa.string())
    return pc.binary_join_element_wise(sign, size, ".", pc.utf8_lpad(digits, _DECIMALS, "0"), "")


class TextWriter:
    """Writes a header, and then rows. Floats get the fewest digits that give them back."""

    def __init__(self, file: BinaryIO, suffix: str) -> None:
        self._packer = gzip.GzipFile("", "wb", 1, file, mtime=0) if suffix.endswith(".gz") else None
        self._file = self._packer or file
        self._delimiter = DELIMITERS[suffix]
        self._started = False

    def write(self, names: Sequence[str], columns: Sequence[Any]) -> None:
        """Write columns of numbers, or of text that is already quoted."""
        import pyarrow.compute as pc

        if not self._started:
            plain = [name if name.isidentifier() else as_text(name) for name in names]
            self._file.write((self._delimiter.join(plain) + "\n").encode())
            self._started = True
        if len(columns[0]):
            cells = [
                pc.cast(c if isinstance(c, pa.Array) else arrow(c), pa.string()) for c in columns
            ]
            rows = pc.binary_join_element_wise(*cells, self._delimiter)
            text = pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0]
            self._file.write(text.as_buffer())
            self._file.write(b"\n")
        self._file.flush()

    def close(self) -> None:
        """End any gzip, and leave the file open."""
        if self._packer is not None:
            self._packer.close()


class TextRows:
    """Writes spikes. Their channels go by name, if each has its own."""

    def __init__(self, file: BinaryIO, layout: RowLayout) -> None:
        self._text = TextWriter(file, layout.suffix)
        named = layout.labels and all(layout.labels) and len({*layout.labels}) == len(layout.labels)
        self._labels = pa.array([as_text(label) for label in layout.labels]) if named else None

    def write(self, origin: Exact, times: Array, columns: Mapping[str, Any]) -> None:
        cells = {"time": decimal_times(origin, times), **columns}
        if self._labels is not None and "channel" in cells:
            cells["channel"] = self._labels.take(cells["channel"])
        self._text.write([*cells], [*cells.values()])

    def finish(self, metadata: Mapping[str, str]) -> bool:
        return False

    def close(self) -> None:
        self._text.close()


@contextmanager
def write_samples(file: BinaryIO, layout: SampleLayout) -> Iterator[Write]:
    """Write a column a signal, after one of times if they need it."""
    writer = TextWriter(file, layout.suffix)
    names = ["time", *layout.names] if layout.times else layout.names
    done = 0

    def write(samples: Array) -> None:
        nonlocal done
        exact = layout.whole and np.abs(samples).max(initial=0) < 2**53
        columns = list((np.rint(samples).astype(np.int64) if exact else samples).T)
        if layout.times:
            columns.insert(0, decimal_times(*layout.times(done, len(samples))))
        writer.write(names, columns)
        done += len(samples)

    with closing(writer):
        write(np.empty((0, len(layout.names))))
        yield write
