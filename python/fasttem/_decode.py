"""Decoding of whole records."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

from . import _checks as check
from . import _core
from ._bank import native_bank
from ._checks import Array
from ._limits import MAX_MATRIX_ENTRIES
from ._options import DEFAULT_TOL, Jitter, checked_method, checked_options
from ._reconstruction import Reconstruction
from ._spikes import Spikes, checked_spikes
from ._whole import whole_record


def decode(
    spikes: Spikes,
    fmax: float,
    *,
    tol: float = DEFAULT_TOL,
    method: Literal["auto", "banded", "dense"] = "auto",
    jitter: Jitter = None,
    use_shifts: bool = False,
    repair: bool = False,
    use_delta: bool = True,
    threads: int | None = None,
) -> Reconstruction:
    """Recover the signal within `fmax` Hz from its spikes.

    Parameters
    ----------
    spikes : Spikes
    fmax : float
    tol : float
        The relative RMS error aimed for, from 1e-3 to 1e-10.
    method : {"auto", "banded", "dense"}
        "banded" takes linear time. "dense" is accurate to rounding on short records, and "auto"
        takes it there.
    jitter : float or "auto", optional
        The timing noise's standard deviation in seconds. By default that of the spikes' clock,
        or none.
    use_shifts : bool
        Read `tem.initial`. Known shifts remove the blind spot and speed up large banks.
    repair : bool
        Find lost and extra spikes, and decode around them.
    use_delta : bool
        For an ASDM, False decodes from pairs of intervals, which needs neither δ nor κ.
    threads : int, optional
        By default all cores. The result does not depend on it.

    Warns
    -----
    ReconstructionWarning
        Once, if the result's `report` is not ok.
    """
    tem = checked_spikes(spikes).tem
    options = checked_options(tem, fmax, tol, jitter, use_shifts, repair, use_delta)
    recovered = Reconstruction(spikes, options, checked_method(method), threads)
    if not recovered.report.ok:
        recovered.report._warn(stacklevel=2)
    return recovered


def measurement_matrix(spikes: Spikes, fmax: float, tol: float = DEFAULT_TOL) -> Array:
    """Give the paper's H̃ for the decoder's kernel, which makes it exactly banded.

    The result is in LAPACK's lower band storage, `result[i − j, j] = H̃[i, j]`, as
    `scipy.linalg.solveh_banded(..., lower=True)` takes it. There is one row for each interval
    between two spikes of a channel, in order of their ends. H̃ is singular where the spikes are
    redundant, so add a ridge to its diagonal before solving.
    """
    return banded_system(spikes, fmax, tol)[0]


def banded_system(
    spikes: Spikes, fmax: float, tol: float
) -> tuple[Array, Array, list[int], Array, Callable[[Array], _core.Piecewise]]:
    """Give H̃, A's rows and their first columns, q, and the map from Aᵀ·weights to a signal."""
    options = checked_options(checked_spikes(spikes).tem, fmax, tol)
    chunks, first, last = whole_record(spikes, options)
    native = options.native(spikes.tem, spikes._merged, None)
    plan = _core.Plan.banded(native_bank(spikes.tem), native, math.inf)
    reach = (last - first) / 2 + options.nyquist
    threads = check.thread_count(None)
    return _core.banded_gram(plan, chunks, (first + last) / 2, reach, MAX_MATRIX_ENTRIES, threads)
