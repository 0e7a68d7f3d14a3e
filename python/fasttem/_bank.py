"""Machines, as the compiled core takes them."""

from __future__ import annotations

from . import _core
from ._machines import Machine


def native_bank(tem: Machine) -> _core.Bank:
    """Give the whole bank."""
    return tem._bank()
