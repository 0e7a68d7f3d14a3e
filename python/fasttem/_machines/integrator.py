"""What the machines with an integrator and a threshold share."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from .. import _checks as check
from .._checks import Array
from .machine import Field, History, Machine, Setting, shared_rate

KAPPA = Field("kappa", "integrator constant", "", "positive", 1.0, designed=True)
DELTA = Field("delta", "threshold", "", "positive", required=True, designed=True, member="reach")
BIAS = Field(
    "bias", "added to the input", "", "non-negative", required=True, designed=True, member="bias"
)
TAU = Field("tau", "time constant of the leak", "s", "positive", math.inf, member="leak")
CURVE = Setting(
    "curve", "terms of x², x³, ... added to the input, such as 0.02,-0.01; or a row a channel", list
)

# `for_signal`'s rule. With bias four times the peak, the firing rate varies by ±25 %.
BIAS_OVER_PEAK = 4.0
# Spikes a Nyquist interval at the input's lowest, for each signal: room for the decoder's grid.
_LEAST_DENSITY = 1.9
# The same for each channel alone, which keeps its blind spot above that grid's band.
_LEAST_CHANNEL_DENSITY = 0.7


class Integrator(Machine):
    """Channels that follow `y' = −y/tau + (g(x) ± bias)/kappa` between −delta and delta."""

    _SETTINGS: ClassVar[tuple[Setting, ...]] = (CURVE,)

    kappa: Array
    delta: Array
    bias: Array
    tau: Array

    def _complete(self) -> None:
        """Fill in what was left out, with `initial` evenly spread, and check it."""
        for name, value in {"bias": 0.0, "tau": math.inf, "refractory": 0.0}.items():
            self._keep(name, value)
        self._keep("initial", self.delta * (2 * np.arange(self.channels) / self.channels - 1))
        for i in np.flatnonzero(np.abs(self.initial) > self.delta):
            raise ValueError(
                f"initial must lie in [−delta, delta] = [{-self.delta[i]:g}, {self.delta[i]:g}], "
                f"but is {self.initial[i]:g} for channel {i}"
            )

    @property
    def shifts(self) -> Array:
        """The paper's α, each next integrator's lead, `initial[i+1] − initial[i]` mod 2δ."""
        self._require_constant_shifts("shifts")
        following = np.roll(self.initial, -1) * (np.roll(self.kappa, -1) / self.kappa)
        return np.asarray((following - self.initial) % (2 * self.delta))

    def _columns(self) -> dict[str, Array]:
        return {
            "reach": self.kappa * self.delta,
            "bias": self.bias,
            "leak": 1 / self.tau,
            "refractory": self.refractory,
            "initial": self.kappa * self.initial,
            "delay": self.delay,
        }

    def _restart(self, channel: int, signs: Array) -> tuple[Array, Array]:
        """Give the integrator's value and the bias after spikes of these signs."""
        return np.full(len(signs), -self.delta[channel]), np.full(len(signs), self.bias[channel])

    def _trace(self, channel: int, history: History, t: Array) -> Array:
        passed = np.searchsorted(history.times, t, "right")
        since = np.minimum(
            np.r_[history.start, history.times + self.refractory[channel]][passed], t
        )
        values, biases = self._restart(channel, history.signs.astype(float))
        value = np.r_[self.initial[channel], values][passed]
        bias = np.r_[self.bias[channel], biases][passed]
        tau, age = float(self.tau[channel]), t - since
        weight = age if math.isinf(tau) else -tau * np.expm1(-age / tau)
        charge = history.integral(since, t, tau) + bias * weight
        return np.asarray(value * np.exp(-age / tau) + charge / self.kappa[channel])

    def _design(self, fmax: float, peak: float) -> tuple[Array, Array, float]:
        """Give the bias, the lowest input plus bias, and the longest period for `for_signal`."""
        nyquist = 0.5 / check.positive("fmax", fmax)
        swing = self._swings(peak)
        # Only ideal channels stay apart. Others can fall into step, so each must suffice alone.
        share = shared_rate(np.ones(self.channels), self.mixing) if self._is_ideal() else 1.0
        period = nyquist / max(_LEAST_DENSITY / share, _LEAST_CHANNEL_DENSITY)
        return BIAS_OVER_PEAK * swing, (BIAS_OVER_PEAK - 1) * swing, period
