"""Messages and progress, on standard error."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The keywords whose flags are not just their names.
_FLAGS = {
    "tem=": "--kappa, --delta and --bias, or --machine",
    "use_delta=False": "--no-delta",
    "use_shifts=False": "--no-use-shifts",
}


def with_flags(message: str) -> str:
    """Turn each keyword in backticks into its flag.

    >>> with_flags("give `time_column=`, `layout='wide'` or `intervals=True`")
    'give --time-column, --layout wide or --intervals'
    """

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2] or ""
        words = ["--" + name.replace("_", "-")]
        if value not in ("", "True"):
            words.append(shlex.quote(value.strip("'\"")))
        return _FLAGS.get(f"{name}={value}", " ".join(words))

    return re.sub(r"`([a-z][a-z_]*)(?:=([^`]*))?`", flag, message)


def say(message: str) -> None:
    """Print one line, free of any control characters that a file put in it."""
    line = "".join(c if c.isprintable() else " " for c in with_flags(message))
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
