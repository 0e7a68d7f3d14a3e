"""The names under which classes and functions are pickled: public ones, so modules may move."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import get_type_hints


def pickle_under(module: str, names: Iterable[str]) -> None:
    """Make pickles call each class and function by its name in `module`. Such a name must stay."""
    for name in names:
        value = getattr(sys.modules[module], name)
        if isinstance(value, type):
            # Annotations are text, which would from now on be looked up in the wrong module.
            value.__annotations__ = get_type_hints(value)
            for member in vars(value).values():
                if isinstance(member, staticmethod):
                    member.__func__.__module__ = module
        if callable(value):
            value.__module__, value.__qualname__ = module, name
