"""Messages and progress, on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def say(message: str) -> None:
    """Print one line, free of any control characters that a file put in it."""
    line = "".join(c if c.isprintable() else " " for c in message)
    print(f"fasttem: {line}", file=sys.stderr)


@contextmanager
def progress(total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Give a function that takes how much is done, and shows it on a terminal."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True, leave=False) as bar:
        yield lambda done: bar.update(done - bar.n)
