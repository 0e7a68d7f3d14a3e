"""The integrate-and-fire time encoding machine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .integrator import BIAS, BIAS_OVER_PEAK, DELTA, KAPPA, TAU, Integrator
from .machine import DELAY, INITIAL, REFRACTORY, Machine

# With the shifts known, this many spikes a sample give back 24 bits with 40 dB to spare. A bias of
# four times the peak keeps it below 3 at any input.
_SPIKES_PER_SAMPLE = 2.7


class TEM(Integrator):
    """A bank of integrate-and-fire time encoding machines.

    Each channel follows `y' = −y/tau + (x + bias)/kappa`. When `y` reaches `delta` it spikes,
    and `y` rests at `−delta` for `refractory` seconds.

    Parameters
    ----------
    kappa, delta, bias : float, or one per channel
        Integrator constant, threshold and bias. The bias may be zero.
    channels : int, optional
        By default the parameters' length, else 1.
    initial : float, or one per channel, optional
        The integrators' values in [−δ, δ] where encoding starts; at δ a channel fires at once.
        Evenly spread by default.
    tau, refractory : float, or one per channel
        The leak's time constant and the rest after a spike, in seconds.
    delay : float, or one per channel
        Seconds from a channel's true spike to its recorded time. It may be negative.
    mixing : array of shape (channels, signals), optional
        Channel i's input is `mixing[i] @ signals`.
    curve : array of up to 8 terms, or one row per channel
        A bent input stage: the channel integrates `x + curve[0]·x² + curve[1]·x³ + …` in place of
        `x`. That must rise over the signal's range. The attribute has one row per channel.

    Examples
    --------
    >>> import fasttem as ft
    >>> tem = ft.TEM(1, 0.5, 2, channels=2)
    >>> tem.initial
    array([-0.5,  0. ])
    >>> ft.encode(ft.ToneSignal([0], 0), tem, stop=1.1).times
    [array([0.5, 1. ]), array([0.25, 0.75])]
    """

    _KIND = "TEM"
    _FLAG = "integrate-and-fire"
    _HELP = "integrate-and-fire machine"
    _FIELDS = (KAPPA, DELTA, BIAS, INITIAL, TAU, REFRACTORY, DELAY)
    _REFUSED: ClassVar[Mapping[str, str]] = {
        "use_delta=False": "only an ASDM's rise and fall cancel delta"
    }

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
        dynamics = {"initial": initial, "tau": tau, "refractory": refractory, "delay": delay}
        self._set(channels, mixing, curve, kappa=kappa, delta=delta, bias=bias, **dynamics)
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
    ) -> TEM:
        """Give a bank with which the default `decode` reaches its `tol`.

        Parameters
        ----------
        fmax, peak : float
            The bank serves any signal within `fmax` Hz and `±peak`.
        channels : int, optional
            By default 1, or the rows of `mixing`.
        tau, refractory, mixing
            As for `TEM`.

        Returns
        -------
        TEM
            Each channel fires well above `fmax`, clear of the blind spot of unknown shifts.

        Notes
        -----
        The bias is four times the peak, the density is at least 1.9, and each channel fires at
        least 1.4 times `fmax`. So beyond three channels, more channels mean more spikes.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.TEM.for_signal(fmax=100, peak=1).max_frequency(1) > 100
        True
        """
        shape = cls(1, 1, 1, channels, tau=tau, refractory=refractory, mixing=mixing)
        bias, drive, period = shape._design(fmax, peak)
        rise = period - shape.refractory
        if (rise < period / 10).any():
            raise ValueError(
                f"refractory={refractory} is too long for fmax={fmax}, where a channel must fire "
                f"every {period:g} s; keep it below {0.9 * period:g} s"
            )
        with np.errstate(invalid="ignore"):
            leaky = shape.tau * np.tanh(rise / (2 * shape.tau))
        delta = drive * np.where(np.isinf(shape.tau), rise / 2, leaky)
        return cls(1, delta, bias, tau=tau, refractory=refractory, mixing=mixing)

    @classmethod
    def from_shifts(cls, kappa: float, delta: float, bias: float, shifts: ArrayLike) -> TEM:
        """Give equal channels with the paper's shifts α.

        Parameters
        ----------
        kappa, delta, bias : float
            As for `TEM`.
        shifts : one per channel
            They go once round the bank, so they must sum to a multiple of 2δ.

        Returns
        -------
        TEM
            Its first channel starts at −δ.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.TEM.from_shifts(1, 1, 2, [0.5, 1.5]).initial
        array([-1. , -0.5])
        """
        span = 2 * check.positive("delta", delta)
        steps = check.vector("shifts", shifts)
        if abs(math.remainder(math.fsum(steps), span)) > 1e-9 * span:
            raise ValueError(
                f"shifts must sum to a multiple of 2·delta = {span:g}, not {steps.sum():g}; "
                "give one a channel, the last leading back to the first"
            )
        lead = np.concatenate([[0], np.cumsum(steps[:-1])]) % span
        return cls(kappa, delta, bias, initial=np.where(lead < span, lead, 0) - span / 2)

    @classmethod
    def _for_recording(cls, rate: float, fmax: float, peak: float, **given: Any) -> Machine:
        if given.keys() != {"channels"}:
            return cls.for_signal(fmax, peak, **given)
        # Few spikes, for a decoder that is told the shifts.
        bias = BIAS_OVER_PEAK * peak
        return cls(1, bias * given["channels"] / (2 * _SPIKES_PER_SAMPLE * rate), bias, **given)

    def _least_rates(self, peak: Array) -> Array:
        return self._rates(-peak)

    def _input_range(self) -> tuple[Array, Array]:
        return -self.bias, np.full(self.channels, np.inf)
