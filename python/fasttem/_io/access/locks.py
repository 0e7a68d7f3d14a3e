"""One writer at a time on a file that is written in place."""

from __future__ import annotations

import errno
import os
import sys
import time

# An append holds its lock for milliseconds. One that is held this long belongs to a running job.
WAIT_SECONDS = 20.0
_POLL_SECONDS = 0.005


def lock(descriptor: int, name: str) -> bool:
    """Wait for the file's lock, which closing it frees. Give False if its file system has none."""
    deadline = time.monotonic() + WAIT_SECONDS
    while True:
        try:
            _try_lock(descriptor)
            return True
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return False
        if time.monotonic() > deadline:
            raise BlockingIOError(
                errno.EAGAIN, "another program is writing this file; wait for it to end", name
            )
        time.sleep(_POLL_SECONDS)


def _try_lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        # A locked byte cannot be read, so it lies far beyond the end.
        os.lseek(descriptor, 2**42, os.SEEK_SET)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        finally:
            os.lseek(descriptor, 0, os.SEEK_SET)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
