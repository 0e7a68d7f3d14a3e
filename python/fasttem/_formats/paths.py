"""Opening inputs and outputs, where `-` is standard input or output."""

from __future__ import annotations

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_SNIFFED = 12


class Input:
    """A file or a pipe, whose first bytes have been seen and can still be read."""

    def __init__(self, path: PathLike, file: io.FileIO) -> None:
        self.name = "standard input" if os.fspath(path) == "-" else os.fspath(path)
        self.suffix = Path(path).suffix.lower()
        self.seekable = os.fspath(path) != "-" and file.seekable()
        self._file = file
        self._unread = b""
        self._copy: str | None = None
        self.head = self._unread = bytes(self.read(_SNIFFED))

    @property
    def size(self) -> int | None:
        """The length in bytes, if known."""
        return os.fstat(self._file.fileno()).st_size if self.seekable else None

    def read(self, count: int) -> bytearray:
        """Give `count` bytes, or fewer at the end."""
        data = bytearray(count)
        filled = min(count, len(self._unread))
        data[:filled], self._unread = self._unread[:filled], self._unread[filled:]
        with memoryview(data) as view:
            while filled < count and (got := self._file.readinto(view[filled:])):
                filled += got
        del data[filled:]
        return data

    def read_some(self) -> bytes:
        """Give what has arrived, waiting only if that is nothing."""
        data, self._unread = self._unread, b""
        return data or self._file.read(2**16)

    def seek(self, position: int) -> None:
        """Go to a byte of a seekable file."""
        self._unread = b""
        self._file.seek(position)

    def as_file(self) -> str:
        """Give a path to all of the data; a pipe is first copied to a temporary file."""
        if self.seekable:
            return self.name
        if self._copy is None:
            with tempfile.NamedTemporaryFile(prefix="fasttem-", delete=False) as copy:
                self._copy = copy.name
                while data := self.read_some():
                    copy.write(data)
        return self._copy

    def close(self) -> None:
        """Close the file, and remove any copy."""
        self._file.close()
        if self._copy is not None:
            os.unlink(self._copy)


@contextmanager
def open_input(path: PathLike) -> Iterator[Input]:
    """Open a file or standard input."""
    if os.fspath(path) == "-":
        file = io.FileIO(sys.stdin.fileno(), closefd=False)
    else:
        file = io.FileIO(os.fspath(path))
    source = Input(path, file)
    try:
        yield source
    finally:
        source.close()


@contextmanager
def open_output(path: PathLike, *, live: bool = False, keep: bool = False) -> Iterator[BinaryIO]:
    """Open a file that replaces an existing one only if all goes well.

    With `live`, a new file is written under its own name, so that a killed writer leaves what it
    had. With `keep`, a failure leaves that too: for input that cannot be read again.
    """
    if os.fspath(path) == "-":
        with open(sys.stdout.fileno(), "wb", closefd=False) as pipe:
            yield pipe
        return
    exists = os.path.exists(path)
    if exists and not os.path.isfile(path):
        with open(path, "wb") as device:
            yield device
        return
    target = os.path.realpath(path)
    if exists and not os.access(target, os.W_OK):
        raise PermissionError(13, "Permission denied", os.fspath(path))
    written = target if live and not exists else f"{target}.{os.urandom(3).hex()}.partial"
    try:
        file = open(written, "x+b")  # noqa: SIM115
    except OSError as error:
        error.filename = os.fspath(path)
        raise
    try:
        with file:
            yield file
        if exists:
            shutil.copymode(target, written)
        os.replace(written, target)
    except BaseException:
        if not (keep and os.path.getsize(written)):
            with suppress(OSError):
                os.unlink(written)
        raise
