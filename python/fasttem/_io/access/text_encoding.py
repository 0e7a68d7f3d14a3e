"""Text in any encoding, as runs of whole lines in UTF-8."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO

from ..._errors import UsageError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LONGEST_LINE = 2**21
LEGACY = "cp1252"


def marked_encoding(head: bytes) -> str | None:
    """Give UTF-16 or UTF-32, if a byte-order mark or the zero bytes show it."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 16:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def stated_encoding(head: bytes, name: str | None) -> str | None:
    """Give Python's name for the encoding that the user names, or else the first bytes show."""
    marked = marked_encoding(head)
    if name is None:
        return marked
    try:
        "a".encode(name).decode(name)
    except (LookupError, ValueError):
        raise UsageError(
            f"`encoding` must be a name such as utf-8, cp1251 or shift_jis, not {name!r}"
        ) from None
    known = codecs.lookup(name).name
    # These two leave the order of bytes open.
    return marked if marked and known in ("utf-16", "utf-32") else known


def pieces(
    name: str, file: IO[bytes], encoding: str | None, size: int, on_legacy: Callable[[str], None]
) -> Iterator[bytes]:
    """Give about `size` bytes at a time.

    With no encoding, what is not UTF-8 is read as `LEGACY`, and `on_legacy` gets such a word.
    """
    decoder = encoding and codecs.getincrementaldecoder(encoding)()
    rest, more = b"", True
    while more:
        data = file.read(size)
        more = bool(data)
        if decoder:
            try:
                # A lone byte at the end is the mark with which DOS ended a file.
                last = not more and decoder.getstate()[0].strip(b"\x1a\0") != b""
                data = decoder.decode(data, last).encode()
            except UnicodeError as error:
                raise ValueError(
                    f"{name} is not all in {encoding} ({getattr(error, 'reason', error)}); give "
                    "its `encoding=`"
                ) from None
        # A CR at the very end may be the first half of CR LF.
        end = (data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1) if more else len(data)
        if more and not end:
            rest += data
            if len(rest) > _LONGEST_LINE:
                raise ValueError(
                    f"{name} has a line of over {_LONGEST_LINE} characters; time must run down "
                    "the rows"
                )
            continue
        piece, rest = b"".join((rest, memoryview(data)[:end])), data[end:]
        if piece:
            yield piece if decoder or piece.isascii() else _as_utf8(piece, on_legacy)


def _as_utf8(piece: bytes, on_legacy: Callable[[str], None]) -> bytes:
    try:
        piece.decode()
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return piece
    # Most code pages put µ at B5. That of DOS has it at E6, which before a lone s is no letter.
    piece = re.sub(rb"(?<![A-Za-z])\xe6(?=s(ec)?\b)", b"\xb5", piece)
    before = re.split(rb'[\s,;|"]', piece[max(start - 20, 0) : start])[-1]
    word = before + re.split(rb'[\s,;|"]', piece[start : start + 20])[0]
    on_legacy(word.decode(LEGACY, "replace"))
    return piece.decode("utf-8", "fasttem.legacy").encode()


def _legacy_byte(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    # The five bytes that cp1252 lacks stay distinct too.
    return byte.decode(LEGACY, "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("fasttem.legacy", _legacy_byte)
