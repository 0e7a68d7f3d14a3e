"""The bipolar integrate-and-fire machine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .integrator import DELTA, KAPPA, TAU, Integrator
from .machine import DELAY, INITIAL, REFRACTORY, Signs

# `for_signal`'s rule: the spikes in a Nyquist interval at the peak. A signal whose mean size is a
# twentieth of that still fires three times.
_SPIKES_AT_PEAK = 64


class BipolarTEM(Integrator):
    """A bank of integrate-and-fire machines with two thresholds and no bias.

    Each channel follows `y' = −y/tau + x/kappa`. At `delta` it fires +1 and at `−delta` it fires
    −1. Then `y` rests at 0 for `refractory` seconds. It is silent while the input is near zero.

    Parameters
    ----------
    kappa, delta : float, or one per channel
        Integrator constant and threshold.
    channels : int, optional
        By default the parameters' length, else 1.
    initial : float, or one per channel, optional
        The integrators' values in [−δ, δ] where encoding starts. By default the first is 0, and
        the others are evenly spread from there to δ.
    tau, refractory, delay, mixing, curve
        As for `TEM`.

    Examples
    --------
    >>> import fasttem as ft
    >>> spikes = ft.encode(ft.ToneSignal([0], -2), ft.BipolarTEM(1, 0.5), stop=0.6)
    >>> spikes.times, spikes.signs
    ([array([0.25, 0.5 ])], [array([-1, -1], dtype=int8)])
    """

    _KIND = "BipolarTEM"
    _FLAG = "bipolar"
    _HELP = "integrate-and-fire machine with two thresholds and no bias"
    _FIELDS = (KAPPA, DELTA, INITIAL, TAU, REFRACTORY, DELAY)
    _SIGNS = Signs.FREE
    _REFUSED: ClassVar[Mapping[str, str]] = {
        "use_delta=False": "only an ASDM's rise and fall cancel delta",
        "repair": "a lost spike's sign cannot be told; split the record at the fault",
    }
    _RECORDING_CHANNELS = 1

    def __init__(
        self,
        kappa: ArrayLike,
        delta: ArrayLike,
        channels: int | None = None,
        initial: ArrayLike | None = None,
        *,
        tau: ArrayLike = math.inf,
        refractory: ArrayLike = 0.0,
        delay: ArrayLike = 0.0,
        mixing: ArrayLike | None = None,
        curve: ArrayLike = (),
    ) -> None:
        dynamics = {"initial": initial, "tau": tau, "refractory": refractory, "delay": delay}
        self._set(channels, mixing, curve, kappa=kappa, delta=delta, **dynamics)
        self._keep("initial", self.delta * np.arange(self.channels) / self.channels)
        self._complete()

    @classmethod
    def for_signal(
        cls,
        fmax: float,
        peak: float,
        channels: int | None = None,
        *,
        tau: float = math.inf,
        refractory: float = 0.0,
        mixing: ArrayLike | None = None,
    ) -> BipolarTEM:
        """Give a bank that fires enough for an exact `decode` while the signal is lively.

        No threshold serves every signal, since a small one fires few spikes.

        Parameters
        ----------
        fmax, peak : float
            The signal lies within `fmax` Hz and `±peak`.
        channels, tau, refractory, mixing
            As for `BipolarTEM`.

        Returns
        -------
        BipolarTEM
            At the peak, a channel reaches its threshold in about a 64th of a Nyquist interval, or
            of `tau` if that is shorter.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.BipolarTEM.for_signal(fmax=0.5, peak=2).delta
        array([0.03125])
        """
        shape = cls(1, 1, channels, tau=tau, refractory=refractory, mixing=mixing)
        nyquist = 0.5 / check.positive("fmax", fmax)
        if shape.refractory.max() > nyquist / 4:
            raise ValueError(
                f"refractory={refractory} is too long for fmax={fmax}, where a channel must fire "
                f"several times in {nyquist:g} s; keep it below {nyquist / 4:g} s"
            )
        # An input below δ/τ never fires, so with a fast leak δ is a small share of peak·τ.
        rise = np.minimum(nyquist, shape.tau) / _SPIKES_AT_PEAK
        return shape._replace(delta=shape._swings(peak) * rise, initial=None)

    def _restart(self, channel: int, signs: Array) -> tuple[Array, Array]:
        return np.zeros(len(signs)), np.zeros(len(signs))
