"""Opening inputs and outputs, where `-` is standard input or output."""

from __future__ import annotations

import errno
import io
import os
import select
import stat
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeAlias

from ..._errors import FileWarning
from .locks import lock

PathLike: TypeAlias = str | os.PathLike[str]

_SNIFFED = 12
_PIECE = 2**22
_MAX_LINKS = 40
_FULL = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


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
        """Give `count` bytes, or fewer at the end. Memory grows only with what is there."""
        data = bytearray(self._unread[:count])
        self._unread = self._unread[count:]
        while len(data) < count and (more := self._file.read(min(count - len(data), _PIECE))):
            data += more
        return data

    def read_some(self, least: int = 1, most: int | None = None) -> bytes:
        """Give what has arrived, up to `most` bytes, waiting only for the first `least`."""
        least = least if most is None else min(least, most)
        while len(self._unread) < least and (more := self._file.read(2**16)):
            self._unread += more
        data = self._unread[:most]
        self._unread = self._unread[len(data) :]
        return data

    def peek(self, ahead: int, count: int) -> bytes:
        """Give up to `count` bytes that begin `ahead` bytes on, and leave all of them unread."""
        if not self.seekable:
            data = bytes(self.read(ahead + count))
            self._unread = data + self._unread
            return data[ahead:]
        position = self._file.tell() - len(self._unread)
        self.seek(position + ahead)
        data = bytes(self.read(count))
        self.seek(position)
        return data

    def arriving(self, count: int, seconds: float) -> bytes:
        """Give the next `count` bytes of a pipe, unread; fewer if it ends or rests this long."""
        while len(self._unread) < count:
            # Windows cannot wait on a pipe with a time limit.
            if sys.platform != "win32" and not select.select([self._file], [], [], seconds)[0]:
                break
            if not (more := self._file.read(2**16)):
                break
            self._unread += more
        return self._unread[:count]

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


def same_file(source: PathLike, output: PathLike) -> bool:
    """Tell whether an input and an output are one regular file, by any name or redirection."""
    try:
        first = os.fstat(sys.stdin.fileno()) if os.fspath(source) == "-" else os.stat(source)
        second = os.fstat(sys.stdout.fileno()) if os.fspath(output) == "-" else os.stat(output)
    except (OSError, ValueError, AttributeError):
        return False
    return stat.S_ISREG(first.st_mode) and os.path.samestat(first, second)


def is_stream(path: PathLike) -> bool:
    """Tell whether an output is a pipe, a device or an open descriptor: not ours to replace."""
    return _descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


@contextmanager
def open_output(path: PathLike, *, live: bool = False, keep: bool = False) -> Iterator[BinaryIO]:
    """Open a file that replaces an existing one only if all goes well, and once it is on disk.

    With `live`, a new file is written under its own name, so that a killed writer leaves what it
    had. With `keep`, a failure leaves that too: for input that cannot be read again.
    """
    name = os.fspath(path)
    if is_stream(name):
        # Opening /dev/stdout anew would empty the file that the shell appends to.
        descriptor = _descriptor(name)
        with open(name if descriptor is None else os.dup(descriptor), "wb") as stream:
            yield stream
        return
    target, exists = os.path.realpath(name), os.path.exists(name)
    if exists and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, "Permission denied", name)
    folder, base = os.path.split(target)
    # The name is shortened so that it stays within a file system's 255 bytes.
    partial = os.path.join(folder, f"{base[:58]}.{os.urandom(3).hex()}.partial")
    written = target if live and not exists else partial
    mode = 0o600 if exists else 0o666
    try:
        file = open(written, "x+b", opener=lambda n, flags: os.open(n, flags, mode))  # noqa: SIM115
    except OSError as error:
        error.filename = name
        raise
    try:
        with file:
            if exists:
                _inherit(target, written, name)
            elif live:
                lock(file.fileno(), name)
                file.truncate()
            yield file
            file.flush()
            sync(file.fileno())
        os.replace(written, target)
    except BaseException as error:
        with suppress(OSError):
            if not (keep and os.path.getsize(written)):
                os.unlink(written)
        if isinstance(error, OSError) and error.errno in _FULL:
            error.filename = name
        raise
    sync_folder(folder)


def sync(descriptor: int) -> None:
    """Wait until a file is on disk, if its file system can. A late write error shows here."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
            raise


def sync_folder(folder: str) -> None:
    """Put a folder's new names on disk. Not every system lets a folder be opened."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _descriptor(path: PathLike) -> int | None:
    """Give the open descriptor that `-`, /dev/stdout, /dev/fd/3 or a link to one of them names."""
    name = os.fspath(path)
    if name == "-":
        return sys.stdout.fileno()
    for _ in range(_MAX_LINKS):
        folder, base = os.path.split(os.path.abspath(name))
        if base.isdecimal() and os.path.realpath(folder) in ("/dev/fd", f"/proc/{os.getpid()}/fd"):
            return int(base) if os.path.lexists(name) else None
        if not os.path.islink(name):
            break
        name = os.path.join(os.path.realpath(folder), os.readlink(name))
    return None


def _inherit(old: str, new: str, name: str) -> None:
    """Give a replacement the old file's owner, group, access lists and permissions."""
    status = os.stat(old)
    if sys.platform != "win32":
        for owner in (status.st_uid, -1):
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
                break
        if (now := os.stat(new)).st_uid != status.st_uid or now.st_gid != status.st_gid:
            message = f"{name} changes its owner or group, since you may not give the old ones"
            warnings.warn(message, FileWarning, stacklevel=2)
    if sys.platform == "linux":
        with suppress(OSError):
            for key in os.listxattr(old):
                if key.startswith(("user.", "system.posix_acl")):
                    os.setxattr(new, key, os.getxattr(old, key))
    # A file system such as FAT has no permissions.
    with suppress(PermissionError):
        os.chmod(new, stat.S_IMODE(status.st_mode))
