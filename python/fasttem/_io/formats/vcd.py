"""Value change dumps (IEEE 1364), as simulators and logic analysers write them."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._checks import Array
from ..._limits import MAX_CHANNELS, MAX_DECLARED_LINES
from ..access.input_file import InputFile
from ..access.text_encoding import pieces, stated_encoding
from ..columns.options import TableOptions
from ..columns.table import Axis, Block, Table
from ..columns.units import UNITS
from ..format import Format

_BYTES = 2**20
_MAX_HEADER_BYTES = 2**27
_END = re.compile(rb"\$enddefinitions\s+\$end")
_REAL = ("real", "realtime", "shortreal")
# These are no wires, and are read only if chosen.
_NUMBERS = ("integer", "int", "time", "parameter", "supply0", "supply1")
_HOUSEKEEPING = r"(?i)(.*_)?(clk|clock|n?rst|n?reset)(_?[nbi])?(\[\d+\])?"
# The scanner's mark of an event, in place of a bit's number.
_EVENT = 2**32 - 1


class _Line(NamedTuple):
    code: str
    bit: int  # counting from the right
    kind: str
    scope: str
    name: str
    in_bus: bool

    @property
    def path(self) -> str:
        return f"{self.scope}{self.name}"


def _recognises(source: InputFile) -> bool:
    # sigrok may put a line of its own first.
    first = next((x for x in source.lines if x.strip() and not x.startswith("META ")), "")
    return re.match(r"\s*\$(date|version|timescale|comment|scope|var)(\s|$)", first) is not None


def _read(source: InputFile, options: TableOptions) -> Table:
    def read() -> Generator[bytes, None, None]:
        with source.open() as file:
            yield from pieces(source.name, file, encoding, _BYTES, lambda _: None)

    encoding = stated_encoding(source.head, options.encoding)
    with closing(read()) as text:
        header = _header(source.name, text)[0]
    unit, declared = _declarations(source.name, header)
    # One wire has a name in each scope that it passes through, and goes by the outermost.
    wires: dict[tuple[str, int], list[_Line]] = {}
    for line in declared:
        wires.setdefault((line.code, line.bit), []).append(line)
    lines = [min(names, key=lambda line: line.scope.count(".")) for names in wires.values()]
    # Events come last, and change neither the number nor the name of a wire.
    lines.sort(key=lambda line: line.bit == _EVENT)
    # The scopes that all lines share are left out of their names.
    shared = lines[0].scope
    scopes = {line.scope for line in lines if line.bit != _EVENT} or {x.scope for x in lines}
    while not all(scope.startswith(shared) for scope in scopes):
        shared = shared[: shared.rfind(".", 0, -1) + 1]

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        columns = [i for i in wanted if i]
        scanner = _Scanner({i: lines[i - 1] for i in columns})
        done = dict.fromkeys(columns, 0)
        body = read()
        # An empty piece ends the changes.
        for piece in chain([_header(source.name, body)[1] + b"\n"], body, [b""]):
            try:
                changes = list(scanner.push(piece))
            except ValueError as error:
                raise ValueError(f"{source.name} is damaged: {error}") from None
            for i, times, values in changes:
                yield Block.of(table, {0: times, i: values}, done[i])
                done[i] += len(times)

    logic = {i: line for i, line in enumerate(lines, 1) if line.kind not in _REAL + _NUMBERS}
    table = Table(
        source.name,
        ["time", *(line.path.removeprefix(shared) for line in lines)],
        blocks,
        axis=Axis(0, unit, ticks=True),
        analogue=[i for i, line in enumerate(lines, 1) if line.kind in _REAL],
        held=range(len(lines) + 1),
        sparse=True,
        aliases={i: [name.path for name in wires[line[:2]]] for i, line in enumerate(lines, 1)},
    )
    table.logic = _usual(logic)
    events = _usual({i: line for i, line in logic.items() if line.bit == _EVENT})
    if events not in ([], table.logic) and options.columns is None and not _has_train(table):
        table.logic = events
    table.others = sorted(set(logic) - set(table.logic))
    return table


class _Scanner:
    """Gives each line's levels. An event, or a pulse of no width, is several rows at one time."""

    def __init__(self, lines: dict[int, _Line]) -> None:
        self._last = dict.fromkeys(lines, np.nan)
        self._wires = [i for i, line in lines.items() if line.bit != _EVENT]
        self._events = [i for i, line in lines.items() if line.bit == _EVENT]
        self._of_wires, self._of_events = (
            _core.VcdScanner([lines[i][:2] for i in group]) for group in (self._wires, self._events)
        )

    def push(self, piece: bytes) -> Iterator[tuple[int, NDArray[np.int64], Array]]:
        """Give the number, times and values of each line that changes. No text ends the file."""
        changes = self._of_wires.push(piece, not piece) if self._wires else []
        for i, (times, values) in zip(self._wires, changes, strict=True):
            if len(times):
                # A level that is given again was left and regained at that time.
                pulses = np.flatnonzero(values == np.r_[self._last[i], values[:-1]])
                self._last[i] = values[-1]
                if len(pulses):
                    times = np.insert(times, pulses, times[pulses])
                    values = np.insert(values, pulses, 1 - values[pulses])
                yield i, times, values
        if not self._events:
            return
        # $dumpvars and its like list events too, which is no trigger. Renamed, they are skipped.
        changes = self._of_events.push(piece.replace(b"$dump", b"$skip"), not piece)
        for i, (times, values) in zip(self._events, changes, strict=True):
            if len(fired := times[values == 1]):
                yield i, np.repeat(fired, 3), np.tile([0.0, 1.0, 0.0], len(fired))


def _has_train(table: Table) -> bool:
    """Tell whether any of the usual lines changes more often than a single pulse needs."""
    changes = dict.fromkeys(table.logic[:MAX_CHANNELS], 0)
    for block in table.blocks([*changes]):
        line = max(block.columns)
        changes[line] += int(block.present(line).sum())
        if changes[line] > 3:
            return True
    return False


def _usual(lines: dict[int, _Line]) -> list[int]:
    """Prefer what is no clock or reset, then no event, the outermost scope, and no bus."""

    def rank(line: _Line) -> tuple[bool, bool, int, bool]:
        housekeeping = bool(re.fullmatch(_HOUSEKEEPING, line.name))
        return housekeeping, line.bit == _EVENT, line.scope.count("."), line.in_bus

    best = min(map(rank, lines.values()), default=None)
    return [i for i, line in lines.items() if rank(line) == best]


def _header(name: str, text: Iterator[bytes]) -> tuple[str, bytes]:
    """Give the declarations, and what has been read beyond them."""
    read = bytearray()
    while len(read) < _MAX_HEADER_BYTES and (more := next(text, b"")):
        read += more
        if found := _END.search(read, max(len(read) - len(more) - 256, 0)):
            return read[: found.end()].decode(), bytes(read[found.end() :])
    raise ValueError(f"{name} is cut short or damaged: its declarations have no end")


def _declarations(name: str, header: str) -> tuple[Fraction | None, list[_Line]]:
    unit, scopes = None, [""]
    lines: list[_Line] = []
    for statement in re.split(r"(?<!\S)\$end(?!\S)", header):
        keyword, *words = statement[statement.find("$") :].split() or [""]
        if keyword == "$timescale":
            scale = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?)([munpf]?s)", "".join(words))
            if not scale or not Fraction(scale[1]):
                raise ValueError(f"{name} has the unknown time scale {' '.join(words)[:40]!r}")
            unit = Fraction(scale[1]) * UNITS[scale[2]]
        elif keyword == "$scope":
            scopes.append(f"{scopes[-1]}{''.join(words[1:])}."[-1024:])
        elif keyword == "$upscope" and len(scopes) > 1:
            scopes.pop()
        elif keyword == "$var":
            if len(words) < 4 or not re.fullmatch("[0-9]{1,9}", words[1]):
                raise ValueError(f"{name} is damaged: {statement.strip()[:60]!r} declares nothing")
            if len(lines) + int(words[1]) > MAX_DECLARED_LINES:
                raise ValueError(f"{name} declares over {MAX_DECLARED_LINES} bits; dump fewer")
            if words[0] != "string":
                lines += _bits(words, scopes[-1])
    if not lines:
        raise ValueError(f"{name} declares no wires")
    return unit, lines


def _bits(words: list[str], scope: str) -> list[_Line]:
    """Give a variable's lines, in the order of their indices."""
    kind, width, code = words[0], int(words[1]), words[2]
    name = " ".join(words[3:]).replace(" [", "[").removeprefix("\\")[:256]
    span = re.fullmatch(r"(.*)\[(-?[0-9]{1,9}):(-?[0-9]{1,9})\]", name)
    if kind == "event":
        return [_Line(code, _EVENT, kind, scope, name, False)]
    if kind in _REAL or (width == 1 and not span):
        return [_Line(code, 0, kind, scope, name, False)]
    stem, left, right = (span[1], int(span[2]), int(span[3])) if span else (name, width - 1, 0)
    step = 1 if left >= right else -1
    bits = range(width)[::step]
    return [_Line(code, k, kind, scope, f"{stem}[{right + step * k}]", width > 1) for k in bits]


FORMAT = Format("VCD", _recognises, _read)
