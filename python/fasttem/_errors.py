"""How reading and writing files goes wrong.

A message names an option as Python does, in backticks: `clock=`, `layout='levels'`. The command
line turns that into its flag as it prints the message.
"""

import sys


class UsageError(ValueError):
    """The options are at fault, not the data."""


class FileWarning(UserWarning):
    """A file was read or written, but not in full, or not as its user might expect.

    Examples
    --------
    >>> import warnings
    >>> import fasttem as ft
    >>> ft.Spikes(range(1, 9), ft.TEM(1, 1, 2)).save("a.spikes", fmax=0.25)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ft.FileWarning)
    ...     ft.decode_file("a.spikes", rate=0.1)
    Traceback (most recent call last):
    fasttem.FileWarning: the rate 0.1 Hz is below twice fmax...
    """


def callers_level() -> int:
    """Give the `stacklevel` at which a warning points to the code that called this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("fasttem.", "contextlib")
    ):
        level, frame = level + 1, frame.f_back
    return level
