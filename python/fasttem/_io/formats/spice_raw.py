"""SPICE raw files of ngspice and LTspice, as text or binary.

A file is one or more plots. Each is a header of "Key: value" lines and a list of variables, and
then a row of values for each point in time. Binary values are doubles. LTspice writes its header in
UTF-16, keeps doubles for the time alone unless flagged "double", and may set the time's sign bit.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ... import _core
from ..._limits import MAX_DECLARED_LINES
from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.runs import keep_run, require_run
from ..columns.table import NUMBER, Axis, Block, Table, strings
from ..format import Format

_BYTES = 2**20
_LONGEST_LINE = 2**16


class _Plot(NamedTuple):
    fields: dict[str, str]
    names: list[str]
    kinds: list[str]
    points: int  # 0 while a simulator is still writing
    binary: bool
    encoding: str
    start: int  # of the values, in bytes

    def flagged(self, flag: str) -> bool:
        return flag in self.fields.get("flags", "").lower().split()

    @property
    def by_ltspice(self) -> bool:
        return self.encoding != "utf-8" or "ltspice" in self.fields.get("command", "").lower()

    @property
    def types(self) -> list[str]:
        """How each variable is stored in a binary file."""
        if self.flagged("complex"):
            return ["<c16"] * len(self.names)
        single = self.by_ltspice and not self.flagged("double")
        return ["<f8", *["<f4" if single else "<f8"] * (len(self.names) - 1)]


def _encoding(head: bytes) -> str:
    return "utf-16-le" if b"\0" in head[:4] else "utf-8"


def _recognises(source: InputFile) -> bool:
    text = source.head.decode(_encoding(source.head), "replace").lstrip("\ufeff")
    return text.startswith("Title:") and "\nPlotname:" in text


def _read(source: InputFile, options: TableOptions) -> Table:
    name = source.name
    with source.open() as file:
        plots = list(_plots(name, file, _encoding(source.head)))
    timed = [plot for plot in plots if plot.names[0].lower() == "time"]
    if not timed:
        found = ", ".join(plot.fields.get("plotname", "?") for plot in plots[:8])
        raise ValueError(f"{name} holds no transient analysis, only: {found}; simulate with .tran")
    # LTspice puts all its runs in one plot, and the others write a plot for each.
    stepped = timed[0].flagged("stepped") or len(timed) == 1
    if not stepped:
        require_run(name, options.run, len(timed))
    plot = timed[0 if stepped else (options.run or 1) - 1]
    if plot.flagged("complex"):
        raise ValueError(f"{name} holds complex values; save a real run")

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        done = 0
        with source.open() as file:
            read = _binary_values if plot.binary else _text_values
            for columns in read(name, file, plot, sorted({0, *wanted})):
                block = Block.of(table, columns, done)
                yield block.with_columns({0: np.abs(block.floats(0))}) if plot.by_ltspice else block
                done += len(block.rows)
            if done < plot.points:
                table.warn(f"{name} is cut short: read {done} of {plot.points} points")
            elif plot.binary and plot is plots[-1] and file.read(8).strip():
                table.warn(f"{name} has more values than the {done} points that its header states")

    # LTspice counts time from where saving began.
    offset = re.fullmatch(NUMBER, plot.fields.get("offset", "0")[:40])
    volts = [i for i, kind in enumerate(plot.kinds) if i and kind == "voltage"]
    table = Table(
        name,
        plot.names,
        blocks,
        axis=Axis(0, Fraction(1), start=Fraction(offset[0] if offset else 0)),
        analogue=volts or range(1, len(plot.names)),
    )
    if stepped and (options.run or plot.flagged("stepped")):
        keep_run(table, 0, options.run)
    elif options.run:
        table.facts["run"] = str(options.run)
    elif len(timed) > 1:
        table.warn(
            f"{name} holds {len(timed)} transient analyses, and only the first is read; choose "
            "with `run=`"
        )
    return table


def _plots(name: str, file: IO[bytes], encoding: str) -> Iterator[_Plot]:
    """Give each plot's header, and skip its values."""
    while plot := _header(name, file, encoding):
        yield plot
        if not plot.points:
            return
        if plot.binary:
            size = plot.points * sum(np.dtype(kind).itemsize for kind in plot.types)
            file.seek(min(plot.start + size, 2**43))
            continue
        title, rest = "\nTitle:".encode(encoding), b""
        while (data := file.read(_BYTES)) and title not in rest + data:
            rest = data[-len(title) :]
        if not data:
            return
        file.seek(file.tell() - len(rest + data) + (rest + data).index(title) + len(title) // 7)


def _header(name: str, file: IO[bytes], encoding: str) -> _Plot | None:
    """Read the header that begins here; None if none does."""

    def read_line() -> str:
        line = file.readline(_LONGEST_LINE)
        # A byte 0A may also be half of another character in UTF-16.
        while encoding != "utf-8" and len(line) < _LONGEST_LINE and line[-2:] != b"\n\0":
            more = file.read(1) if len(line) % 2 else file.readline(_LONGEST_LINE)
            if not more:
                break
            line += more
        return line.decode(encoding, "replace")

    if not read_line().lstrip("\ufeff").startswith("Title:"):
        return None
    fields: dict[str, str] = {}
    variables: list[list[str]] = []
    for _ in range(MAX_DECLARED_LINES):
        line = read_line()
        if not line or line.strip().lower() in ("binary:", "values:"):
            break
        key, _, value = line.partition(":")
        if "variables" in fields or key.lower() == "variables":
            words = (line if "variables" in fields else value).split()
            variables += [words] * (len(words) > 2)
            fields["variables"] = ""
        else:
            fields[key.strip().lower()] = value.strip()
    points = fields.get("no. points", "")
    if not (
        line.strip().lower() in ("binary:", "values:")
        and re.fullmatch("[0-9]{1,15}", points)
        and variables
        and fields.get("no. variables") == str(len(variables))
    ):
        raise ValueError(f"{name} is cut short or damaged: its header is incomplete")
    names, kinds = ([words[k] for words in variables] for k in (1, 2))
    return _Plot(fields, names, kinds, int(points), line.strip()[0] in "Bb", encoding, file.tell())


def _binary_values(
    name: str, file: IO[bytes], plot: _Plot, wanted: list[int]
) -> Iterator[dict[int, Any]]:
    row = np.dtype([(str(i), kind) for i, kind in enumerate(plot.types)])
    by_variable = plot.flagged("fastaccess")
    step, done = max(_BYTES // row.itemsize, 1), 0
    file.seek(plot.start)
    while count := min(step, plot.points - done) if plot.points else step:
        if by_variable:
            columns = {}
            for i in wanted:
                kind, before = row[i], sum(row[k].itemsize for k in range(i))
                file.seek(min(plot.start + before * plot.points + done * kind.itemsize, 2**43))
                data = file.read(count * kind.itemsize)
                columns[i] = np.frombuffer(data, kind, len(data) // kind.itemsize)
        else:
            data = file.read(count * row.itemsize)
            rows = np.frombuffer(data, row, len(data) // row.itemsize)
            columns = {i: rows[str(i)] for i in wanted}
        count = min(map(len, columns.values()))
        if not count:
            return
        yield {i: values[:count] for i, values in columns.items()}
        done += count
    file.seek(min(plot.start + done * row.itemsize, 2**43))


def _text_values(
    name: str, file: IO[bytes], plot: _Plot, wanted: list[int]
) -> Iterator[dict[int, Any]]:
    """Each point is its number, and then a value of each variable."""
    width, done, rest, more = len(plot.names) + 1, 0, b"", True
    file.seek(plot.start)
    while more and (done < plot.points or not plot.points):
        data = file.read(_BYTES // 2 * 2)
        more = bool(data)
        text = rest + (data if plot.encoding == "utf-8" else data[::2])
        if not text.isascii():
            text = text.decode("latin-1").encode("ascii", "replace")
        # The last value may lack its line end, but only the count of points shows that it is whole.
        text += b"\n" * (not more and done + 1 == plot.points)
        columns, size = _core.split_words(text, width, plot.points - done if plot.points else 2**31)
        rest, numbers = text[size:], strings(*columns[0])
        if len(rest) > 64 * width + _BYTES or (len(numbers) and not _counts_on(numbers, done)):
            raise ValueError(f"{name} is damaged: a point after number {done} lacks a value")
        if len(numbers):
            yield {i: strings(*columns[i + 1]) for i in wanted}
            done += len(numbers)


def _counts_on(numbers: pa.Array, first: int) -> bool:
    try:
        values = np.asarray(pc.cast(numbers, pa.int64()))
    except pa.ArrowInvalid:
        return False
    return bool((values == np.arange(first, first + len(values))).all())


FORMAT = Format("SPICE raw", _recognises, _read)
