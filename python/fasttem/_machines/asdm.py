"""The asynchronous sigma-delta modulator."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .integrator import BIAS, DELTA, KAPPA, Integrator
from .machine import DELAY, INITIAL, Signs


class ASDM(Integrator):
    """A bank of asynchronous sigma-delta modulators.

    Each integrator rises as `y' = (x + bias)/kappa` to `delta`, then falls as
    `y' = (x − bias)/kappa` to `−delta`. Every turn is a spike, with sign +1 at `delta`. Encoding
    starts on the rise.

    Parameters
    ----------
    kappa, delta, bias : float, or one per channel
        Integrator constant, threshold and the feedback's size.
    channels, initial, delay, mixing, curve
        As for `TEM`.
    tau, refractory
        Only their defaults are accepted: the integrator neither leaks nor rests.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal([0], 0), ft.ASDM(1, 0.5, 2), stop=1.6)
    >>> spikes.times[0], spikes.signs[0]
    (array([0.5, 1. , 1.5]), array([ 1, -1,  1], dtype=int8))
    """

    _KIND = "ASDM"
    _FLAG = "asdm"
    _HELP = "asynchronous sigma-delta modulator"
    _FIELDS = (KAPPA, DELTA, BIAS._replace(help="feedback"), INITIAL, DELAY)
    _SIGNS = Signs.ALTERNATING
    _BOTH_EDGES = True
    _REFUSED: ClassVar[Mapping[str, str]] = {
        "repair": "one lost edge inverts all that follow; split the record at the fault, and give "
        "each piece its first_sign"
    }
    _FAULTS_LAST = True

    def __init__(
        self,
        kappa: ArrayLike,
        delta: ArrayLike,
        bias: ArrayLike,
        channels: int | None = None,
        initial: ArrayLike | None = None,
        *,
        tau: ArrayLike = math.inf,
        refractory: ArrayLike = 0.0,
        delay: ArrayLike = 0.0,
        mixing: ArrayLike | None = None,
        curve: ArrayLike = (),
    ) -> None:
        leaks = (check.real_array("tau", tau) != np.inf).any()
        if leaks or check.real_array("refractory", refractory).any():
            raise ValueError(
                f"tau={tau!r} and refractory={refractory!r} have no meaning for an ASDM, whose "
                "integrator neither leaks nor resets; leave them out, or use a TEM"
            )
        fields = {"kappa": kappa, "delta": delta, "bias": bias, "initial": initial, "delay": delay}
        self._set(channels, mixing, curve, **fields)
        self._complete()
        if not self.bias.all():
            raise ValueError("bias must be positive for an ASDM, whose feedback it is, not 0")

    @classmethod
    def for_signal(
        cls,
        fmax: float,
        peak: float,
        channels: int | None = None,
        *,
        mixing: ArrayLike | None = None,
    ) -> ASDM:
        """Give a bank with which the default `decode` reaches its `tol`.

        Parameters
        ----------
        fmax, peak, channels, mixing
            As for `TEM.for_signal`.

        Returns
        -------
        ASDM
            Each channel fires fast enough by itself, since equal ones can fall into step.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.ASDM.for_signal(fmax=100, peak=1).bias
        array([4.])
        """
        bias, drive, period = cls(1, 1, 1, channels, mixing=mixing)._design(fmax, peak)
        return cls(1, drive * period / 2, bias, mixing=mixing)

    def _least_rates(self, peak: Array) -> Array:
        # No interval is longer than 2κδ/(bias − peak).
        peak = np.array(
            [np.abs(self._bent(i, np.array([-x, x]))).max() for i, x in enumerate(peak)]
        )
        return np.maximum(self.bias - peak, 0) / (2 * self.kappa * self.delta)

    def _input_range(self) -> tuple[Array, Array]:
        return -self.bias, self.bias

    def _restart(self, channel: int, signs: Array) -> tuple[Array, Array]:
        return signs * self.delta[channel], -signs * self.bias[channel]
