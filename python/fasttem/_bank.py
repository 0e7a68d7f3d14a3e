"""Machines, as the compiled core takes them."""

from __future__ import annotations

import numpy as np

from . import _core
from ._machines import ASDM, Machine


def native_bank(tem: Machine, channel: int | None = None) -> _core.Bank:
    """Give the whole bank, or one channel without its mixing."""
    columns = tem.kappa * tem.delta, tem.bias, 1 / tem.tau, tem.refractory, tem.kappa * tem.initial
    rows = np.transpose(columns)
    if channel is None:
        return _core.Bank(rows.tolist(), isinstance(tem, ASDM), tem.mixing)
    return _core.Bank([rows[channel].tolist()], isinstance(tem, ASDM), None)
