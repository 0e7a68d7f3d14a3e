"""Decoding of whole records."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, cast

from .. import _core
from .._checks import Array
from .._limits import MAX_MATRIX_ENTRIES
from .._measurements import Measurements
from .._spikes import Spikes, checked_spikes
from .band import band_of, is_auto
from .chunks import refuse_too_few, to_chunks
from .options import DEFAULT_TOL, DecoderOptions, checked_options, takes_options
from .periodic import PeriodicReconstruction
from .reconstruction import Reconstruction
from .sources import source_of

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes_options
def decode(
    spikes: Spikes | Measurements,
    fmax: float | Literal["auto"] = "auto",
    *,
    period: float | None = None,
    **options: Unpack[DecoderOptions],
) -> Reconstruction:
    """Recover a bandlimited signal from its spikes.

    Parameters
    ----------
    spikes : Spikes or Measurements
        The spike times and the machine that fired them, or the signal's values or integrals.
    fmax : float or "auto"
        The signal's highest frequency, in Hz. "auto" keeps all that stands above the noise, and
        the result's `fmax` gives it.
    period : float, optional
        The signal repeats after this many seconds. Its harmonics up to `fmax` are fitted to all
        periods at once, so each period may have few spikes. The result repeats at all times.
    **options

    Returns
    -------
    Reconstruction
        The signal, to be called with times in seconds after `spikes.origin`, and its `report`.

    Warns
    -----
    ReconstructionWarning
        Once, if the result's `report` is not ok.

    Notes
    -----
    `method="auto"` takes the dense method up to 448 Nyquist intervals and 1536 spikes.

    With `period`:

    - The result repeats at all times, and has no unreliable ends. If the report finds too few
      spikes, or a signal that does not repeat with this period, that holds for all times too.
    - The time grows linearly with the spikes, and with the square of the `2·fmax·period + 1`
      coefficients of each signal. At most 2100 coefficients are fitted.
    - `uncertainty` comes from the coefficients' exact covariance.
    - Intervals that a lost or extra spike has spoilt are left out, and are reported unless
      `repair=True`.

    With `Measurements`:

    - `sigma` is each value's standard error, and weights the fit. Without it, values that fit no
      signal exactly are fitted as noisy, and the report says so unless you pass `jitter="auto"`.
      `report.noise` is then a share of the signal's peak.
    - `jitter` is the error of the times. The options about spikes have no meaning here, and are
      refused.
    - Eight or more points per Nyquist interval, with no `sigma`, are weighted by their spacing. A
      simulator's waveform, whose points crowd at its edges, then gives its part within the band.
    - An integral longer than 256 Nyquist intervals is left out, unless you give `period`.

    Examples
    --------
    >>> import fasttem as ft
    >>> tone = ft.ToneSignal(440, 0.5)
    >>> spikes = ft.encode(tone, ft.TEM.for_signal(1000, peak=1), 0, 1)
    >>> x = ft.decode(spikes, fmax=1000)
    >>> x.report.ok, bool(abs(x(0.5) - tone(0.5)) < 1e-7)
    (True, True)
    """
    source = source_of(
        spikes, band_of(spikes, options).fmax if is_auto(fmax) else cast(float, fmax), options
    )
    recovered = Reconstruction(source) if period is None else PeriodicReconstruction(source, period)
    if not recovered.report.ok:
        recovered.report._warn(stacklevel=2)
    return recovered


def measurement_matrix(spikes: Spikes, fmax: float, tol: float = DEFAULT_TOL) -> Array:
    """Give the paper's H̃ for the decoder's kernel, which makes it exactly banded.

    H̃ has one row for each interval between two spikes of a channel, in order of their ends. It is
    singular where the spikes are redundant, so add a ridge to its diagonal before solving.

    Parameters
    ----------
    spikes : Spikes
    fmax : float
        The signal's highest frequency, in Hz.
    tol : float
        As for `decode`. It sets the kernel's width.

    Returns
    -------
    array of shape (diagonals, intervals)
        LAPACK's lower band storage, `result[i − j, j] = H̃[i, j]`, as
        `scipy.linalg.solveh_banded(..., lower=True)` takes it.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal(0.2, 0.5), ft.TEM(1, 0.5, 2), 0, 100)
    >>> ft.measurement_matrix(spikes, fmax=0.5).shape[1] == len(spikes) - 1
    True
    """
    return banded_system(spikes, fmax, tol)[0]


def banded_system(
    spikes: Spikes, fmax: float, tol: float
) -> tuple[Array, Array, list[int], Array, Callable[[Array], _core.Piecewise]]:
    """Give H̃, A's rows and their first columns, q, and the map from Aᵀ·weights to a signal."""
    options = checked_options(checked_spikes(spikes).tem, fmax, {"tol": tol})
    refuse_too_few(spikes)
    native = options.native(spikes._merged)
    reader = options.reader(spikes.tem, native)
    return _core.banded_gram(reader, native, to_chunks(spikes), MAX_MATRIX_ENTRIES, options.threads)
