"""The name under which older pickles find these classes."""

from .._errors import FileWarning, UsageError

__all__ = ["FileWarning", "UsageError"]
