"""An input as the formats see it: a file, a pipe or a folder, with any gzip taken off."""

from __future__ import annotations

import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO

from .paths import Input, PathLike, open_input
from .text_encoding import marked_encoding

_HEAD = 2**13
# Some loggers write each line with the NUL that ended it in memory.
STRAY_NUL = rb"(?m)^\0(?!\0)|(?<!\0)\0(?=\r?\n)"


class InputFile:
    """Only `magic` and `suffix` leave a pipe unread; the rest first copies it to a file."""

    def __init__(self, name: str, file: Input | None) -> None:
        self.name = name
        self._file = file
        self.is_folder = file is None
        self.magic = b"" if file is None else file.head
        self.is_gzip = self.magic.startswith(b"\x1f\x8b\x08")
        self.suffix = Path(re.sub(r"(?i)\.gz$", "", name) if self.is_gzip else name).suffix.lower()

    @property
    def input(self) -> Input:
        """The open file, for a format that reads a pipe as it arrives."""
        assert self._file is not None
        return self._file

    @property
    def path(self) -> str:
        """Where all the data is, for a format that seeks."""
        return self.name if self._file is None else self._file.as_file()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Read from the start, through any gzip."""
        try:
            with (gzip.open if self.is_gzip else open)(self.path, "rb") as file:
                yield file  # type: ignore[misc]
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{self.name} is damaged or cut short: {error}") from None

    @cached_property
    def head(self) -> bytes:
        """The first few thousand bytes."""
        if self.is_folder:
            return b""
        with self.open() as file:
            return file.read(_HEAD)

    @cached_property
    def is_binary(self) -> bool:
        """Whether the first bytes hold control characters that text has not, unless in UTF-16."""
        text = re.sub(STRAY_NUL, b"", self.head[:4096]).rstrip(b"\0")
        return self.head[:1] == b"\0" or re.search(rb"[\x00-\x08\x0e-\x19]", text) is not None

    @cached_property
    def lines(self) -> list[str]:
        """The whole lines of `head`, decoded well enough to tell a format; at least one."""
        text = self.head.decode(marked_encoding(self.head) or "utf-8", "replace")
        lines = re.split(r"\r\n?|\n", text.lstrip("\ufeff"))
        return (
            lines[:-1] if len(lines) > 1 and (len(self.head) == _HEAD or not lines[-1]) else lines
        )

    @cached_property
    def entries(self) -> list[str]:
        """The names in a folder or a ZIP archive."""
        if self.is_folder:
            return sorted(os.listdir(self.name))
        if not self.magic.startswith((b"PK\3\4", b"PK\5\6")):
            return []
        try:
            with zipfile.ZipFile(self.path) as archive:
                return archive.namelist()
        except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError) as error:
            raise ValueError(f"{self.name} cannot be read: {error}") from None


@contextmanager
def open_file(path: PathLike) -> Iterator[InputFile]:
    """Open a file, a folder or standard input."""
    if os.fspath(path) != "-" and os.path.isdir(path):
        yield InputFile(os.fspath(path), None)
        return
    with open_input(path) as file:
        yield InputFile(file.name, file)
