"""How reading and writing files goes wrong.

A message names an option as Python does, in backticks: `clock=`, `layout='levels'`. The command
line turns that into its flag as it prints the message.
"""


class UsageError(ValueError):
    """The options are at fault, not the data."""


class FileWarning(UserWarning):
    """A file was read or written, but not in full, or not as its user might expect."""
