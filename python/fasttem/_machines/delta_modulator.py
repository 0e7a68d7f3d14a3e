"""The delta modulator: level crossing, or send-on-delta."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .machine import DELAY, INITIAL, REFRACTORY, Field, History, Machine, Signs

# `for_signal`'s rule. A full-scale sine at fmax then fires 128 times a Nyquist interval, so one
# at a tenth of the size and a quarter of the frequency still fires three times.
_STEPS_TO_PEAK = 64


class DeltaModulator(Machine):
    """A level-crossing sampler, also called send-on-delta.

    A reference starts at `initial`. Where the input is `step` above it, the machine fires +1 and
    the reference rises by `step`. Where the input is `down` below it, the machine fires −1 and
    the reference falls by `down`. It is silent while the input stays between the two.

    Parameters
    ----------
    step : float, or one per channel
        In the signal's units.
    initial : float, or one per channel
        The reference where encoding starts. If the input is a step or more away there, the
        machine catches up in a burst of spikes, about 1e-12 Nyquist intervals apart.
    down : float, or one per channel, optional
        By default `step`.
    refractory : float, or one per channel
        Seconds after a spike in which the machine cannot fire. The reference stays on its levels,
        so it lags an input that moves more than a step in that time.
    channels, delay, mixing
        As for `TEM`.

    Notes
    -----
    The level is a running sum, which has three consequences.

    - `initial` must be the reference before the first spike that you give. A wrong one offsets the
      result. Spike files and streams keep the count, so any range of them has the right level.
    - If the input is a step or more from `initial` where encoding starts, the machine catches up in
      a burst of spikes, about 1e-12 Nyquist intervals apart. These are not crossings, so the
      decoder takes no samples from them, nor from the first spike of a record.
    - With `refractory`, a spike that falls due during the rest comes at its end. It moves the
      reference, but gives no sample either.

    Examples
    --------
    >>> import fasttem as ft
    >>> cosine = ft.ToneSignal([1.0], 1.0)
    >>> spikes = ft.encode(cosine, ft.DeltaModulator(0.75, initial=1), stop=0.9)
    >>> spikes.signs
    [array([-1, -1,  1], dtype=int8)]
    >>> cosine(spikes.times[0])
    array([ 0.25, -0.5 ,  0.25])
    """

    _KIND = "DeltaModulator"
    _FLAG = "delta-modulator"
    _HELP = "level crossing, or send-on-delta"
    _FIELDS = (
        Field(
            "step",
            "rise of the input that fires",
            "",
            "positive",
            required=True,
            designed=True,
            member="reach",
        ),
        Field(
            "down", "fall that fires, if not the step", "", "positive", designed=True, member="down"
        ),
        INITIAL._replace(member="initial"),
        REFRACTORY,
        DELAY,
    )
    _SIGNS = Signs.FREE
    _REFUSED: ClassVar[Mapping[str, str]] = {
        "use_delta=False": "only an ASDM's rise and fall cancel the threshold",
        "repair": "a lost spike moves all later levels by a step; split the record at the fault",
    }
    _FAULTS_LAST = True
    _READS_INITIAL = True
    _RECORDING_CHANNELS = 1
    _TRACE = "references"

    step: Array
    down: Array

    def __init__(
        self,
        step: ArrayLike,
        initial: ArrayLike = 0.0,
        *,
        down: ArrayLike | None = None,
        refractory: ArrayLike = 0.0,
        channels: int | None = None,
        delay: ArrayLike = 0.0,
        mixing: ArrayLike | None = None,
    ) -> None:
        timing = {"refractory": refractory, "delay": delay}
        self._set(channels, mixing, step=step, down=down, initial=initial, **timing)
        self._keep("down", self.step)
        self._keep("initial", 0.0)

    @classmethod
    def for_signal(
        cls,
        fmax: float,
        peak: float,
        channels: int | None = None,
        *,
        refractory: float = 0.0,
        mixing: ArrayLike | None = None,
    ) -> DeltaModulator:
        """Give a modulator that fires enough for an exact `decode` while the signal is lively.

        No step serves every signal, since a still one fires no spikes.

        Parameters
        ----------
        fmax, peak : float
            The signal lies within `fmax` Hz and `±peak`.
        channels, refractory, mixing
            As for `DeltaModulator`.

        Returns
        -------
        DeltaModulator
            Its step is a 64th of the peak, or as much as the signal can move in the refractory
            period if that is more. Several channels have their levels evenly interleaved.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.DeltaModulator.for_signal(fmax=100, peak=2).step
        array([0.03125])
        """
        shape = cls(1, channels=channels, refractory=refractory, mixing=mixing)
        # By Bernstein's inequality, the slope is at most 2π·fmax·peak.
        at_rest = 2 * np.pi * check.positive("fmax", fmax) * shape.refractory
        if at_rest.max() > 0.5:
            raise ValueError(
                f"refractory={refractory} is too long for fmax={fmax}, where a step must be a "
                f"small share of the peak; keep it below {1 / (4 * np.pi * fmax):g} s"
            )
        step = shape._swings(peak) * np.maximum(1 / _STEPS_TO_PEAK, at_rest)
        return shape._replace(
            step=step, down=step, initial=step * np.arange(shape.channels) / shape.channels
        )

    def _columns(self) -> dict[str, Array]:
        return {field.member: getattr(self, field.name) for field in self._FIELDS}

    def _trace(self, channel: int, history: History, t: Array) -> Array:
        moves = np.where(history.signs > 0, self.step[channel], -self.down[channel])
        levels = self.initial[channel] + np.r_[0, np.cumsum(moves)]
        return np.asarray(levels[np.searchsorted(history.times, t, "right")])
