"""What the two stream classes share: one user at a time, and versioned pickles."""

from __future__ import annotations

import threading
from typing import Any

STATE_VERSION = 2


class Exclusive:
    """Lets one thread at a time into a stream, and refuses the second."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        if not self._lock.acquire(blocking=False):
            raise RuntimeError(
                f"this {self._name} is in use by another thread; give each thread its own "
                "stream, or guard it with a lock"
            )

    def __exit__(self, *_: object) -> None:
        self._lock.release()


def check_version(state: dict[str, Any]) -> None:
    """Refuse the pickle of a later release."""
    if state["version"] > STATE_VERSION:
        raise ValueError(
            f"this stream was saved with state version {state['version']}, and this fasttem reads "
            f"up to {STATE_VERSION}; upgrade fasttem"
        )
