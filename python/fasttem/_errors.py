"""How reading and writing files goes wrong."""


class UsageError(ValueError):
    """The options are at fault, not the data."""


class FileWarning(UserWarning):
    """A file was read or written, but not in full, or not as its user might expect."""
