"""Value change dumps (IEEE 1364), as simulators and logic analysers write them."""

from __future__ import annotations

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from fractions import Fraction
from itertools import chain
from typing import NamedTuple

from ... import _core
from ..._limits import MAX_DECLARED_LINES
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
_HOUSEKEEPING = r"(?i)(.*_)?(clk|clock|n?rst|n?reset)(_?[nbi])?"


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
    # The scopes that all lines share are left out of their names.
    shared, scopes = lines[0].scope, {line.scope for line in lines}
    while not all(scope.startswith(shared) for scope in scopes):
        shared = shared[: shared.rfind(".", 0, -1) + 1]

    def blocks(wanted: Sequence[int]) -> Iterator[Block]:
        columns = [i for i in wanted if i]
        scanner = _core.VcdScanner([lines[i - 1][:2] for i in columns])
        done = dict.fromkeys(columns, 0)
        body = read()
        # An empty piece ends the changes.
        for piece in chain([_header(source.name, body)[1] + b"\n"], body, [b""]):
            try:
                changes = scanner.push(piece, not piece)
            except ValueError as error:
                raise ValueError(f"{source.name} is damaged: {error}") from None
            for i, (times, values) in zip(columns, changes, strict=True):
                if len(times):
                    yield Block.of(table, {0: times, i: values}, done[i])
                    done[i] += len(times)

    logic = [i for i, line in enumerate(lines, 1) if line.kind not in _REAL + _NUMBERS]
    usual = _usual({i: lines[i - 1] for i in logic})
    table = Table(
        source.name,
        ["time", *(line.path.removeprefix(shared) for line in lines)],
        blocks,
        axis=Axis(0, unit, ticks=True),
        logic=usual,
        analogue=[i for i, line in enumerate(lines, 1) if line.kind in _REAL],
        others=sorted(set(logic) - set(usual)),
        held=range(len(lines) + 1),
        sparse=True,
        aliases={i: [line.path for line in names] for i, names in enumerate(wires.values(), 1)},
    )
    return table


def _usual(lines: dict[int, _Line]) -> list[int]:
    """Prefer what is no clock or reset, then the outermost scope, then single wires to buses."""

    def rank(line: _Line) -> tuple[bool, int, bool]:
        return bool(re.fullmatch(_HOUSEKEEPING, line.name)), line.scope.count("."), line.in_bus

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
            if words[0] not in ("string", "event"):
                lines += _bits(words, scopes[-1])
    if not lines:
        raise ValueError(f"{name} declares no wires")
    return unit, lines


def _bits(words: list[str], scope: str) -> list[_Line]:
    """Give a variable's lines, in the order of their indices."""
    kind, width, code = words[0], int(words[1]), words[2]
    name = " ".join(words[3:]).replace(" [", "[").removeprefix("\\")[:256]
    span = re.fullmatch(r"(.*)\[(-?[0-9]{1,9}):(-?[0-9]{1,9})\]", name)
    if kind in _REAL or (width == 1 and not span):
        return [_Line(code, 0, kind, scope, name, False)]
    stem, left, right = (span[1], int(span[2]), int(span[3])) if span else (name, width - 1, 0)
    step = 1 if left >= right else -1
    bits = range(width)[::step]
    return [_Line(code, k, kind, scope, f"{stem}[{right + step * k}]", True) for k in bits]


FORMAT = Format("VCD", _recognises, _read)
