"""The machines: immutable banks of channels, and the rules for choosing their parameters."""

from __future__ import annotations

import math
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._checks import Array
from ._limits import MAX_CHANNELS, MAX_SIGNALS, MIN_MAGNITUDE

_M = TypeVar("_M", bound="Machine")

# `for_signal`'s rule. With bias four times the peak, the firing rate varies by ±25 %.
_BIAS_OVER_PEAK = 4.0
# Spikes a Nyquist interval at the input's lowest, for each signal: room for the decoder's grid.
_LEAST_DENSITY = 1.9
# The same for each channel alone, which keeps its blind spot above that grid's band.
_LEAST_CHANNEL_DENSITY = 0.7


class Machine:
    """What `TEM` and `ASDM` share. Each parameter is a read-only array, one value a channel."""

    _FIELDS: ClassVar[tuple[str, ...]]
    kappa: Array
    delta: Array
    bias: Array
    initial: Array
    tau: Array
    refractory: Array
    mixing: Array | None
    channels: int

    def _set(self, channels: int | None, mixing: ArrayLike | None, **given: Any) -> None:
        values = {
            name: check.real_array(name, value)
            for name, value in given.items()
            if name != "initial" or value is not None
        }
        matrix = None if mixing is None else _checked_mixing(mixing)
        count = _channel_count(channels, values, matrix)
        fields = {name: np.broadcast_to(value, count).copy() for name, value in values.items()}
        _check_ranges(fields)
        fields.setdefault("initial", fields["delta"] * (2 * np.arange(count) / count - 1))
        self.__dict__.update({name: check.frozen(value) for name, value in fields.items()})
        self.__dict__.update(mixing=matrix, channels=count)

    @property
    def signals(self) -> int:
        """How many signals the bank takes: 1, or the columns of `mixing`."""
        return 1 if self.mixing is None else int(self.mixing.shape[1])

    @property
    def shifts(self) -> Array:
        """The paper's α: how far each next integrator leads, `initial[i+1] − initial[i]` mod 2δ."""
        self._require_constant_shifts("shifts")
        return np.asarray((np.roll(self.initial, -1) - self.initial) % (2 * self.delta))

    def max_frequency(self, peak: float) -> float:
        """Give Theorem 1's bound in Hz, for signals within ±`peak`: half the lowest spike rate.

        With `mixing`, the signals share that rate.
        """
        drive = self.bias - check.non_negative("peak", peak) * self._gains()
        rates = np.zeros(self.channels)
        live = drive * np.minimum(self.tau, 1e200) > self.kappa * self.delta
        rates[live] = 1 / self._intervals(drive)[live]
        return _shared_rate(rates, self.mixing) / 2

    def _gains(self) -> Array:
        return np.ones(self.channels) if self.mixing is None else np.abs(self.mixing).sum(axis=1)

    def _intervals(self, drive: Array) -> Array:
        """Give each channel's period under a constant input plus bias; inf if it never fires."""
        reach = self.kappa * self.delta
        with np.errstate(all="ignore"):
            net = drive - reach / self.tau
            leaky = self.tau * np.log1p(2 * reach / (self.tau * net))
            rise = np.where(np.isinf(self.tau), 2 * reach / drive, leaky)
        return np.where(net > 0, rise + self.refractory, np.inf)

    def _is_ideal(self) -> bool:
        lossy = np.isfinite(self.tau).any() or self.refractory.any()
        return isinstance(self, TEM) and not lossy

    def _drift(self) -> str | None:
        """Say why the channels do not keep their distance and fire in turn, if they do not."""
        if not self._is_ideal():
            return "an ASDM, a leak or a refractory period lets the channels drift"
        if self.mixing is not None and (self.mixing != self.mixing[0]).any():
            return "with mixing, the channels see different inputs"
        if any((value != value[0]).any() for value in (self.kappa, self.delta, self.bias)):
            return "the channels differ in kappa, delta or bias"
        return None

    def _require_constant_shifts(self, option: str) -> None:
        if cause := self._drift():
            raise ValueError(
                f"{option} has no meaning for this machine: it needs equal, ideal channels, "
                f"whose shifts stay constant, but {cause}"
            )

    def _arguments(self) -> dict[str, Any]:
        """Give the constructor's arguments as plain lists."""
        values = {name: getattr(self, name) for name in self._FIELDS}
        return {name: value.tolist() for name, value in values.items() if value is not None}

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_machine, (type(self), self._arguments())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; make a new one to set {name}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Machine):
            return NotImplemented
        return self is other or (
            type(self) is type(other) and self._arguments() == other._arguments()
        )

    def __hash__(self) -> int:
        return hash((type(self), *self.delta.tolist(), *self.initial.tolist()))

    def __repr__(self) -> str:
        def show(values: Array) -> str:
            if values.ndim == 1 and (values == values[0]).all():
                return f"{values[0]:g}"
            text = np.array2string(values, separator=", ", threshold=16, precision=6)
            return " ".join(text.split())

        parts = [f"{name}={show(getattr(self, name))}" for name in ("kappa", "delta", "bias")]
        parts += [f"channels={self.channels}", f"initial={show(self.initial)}"]
        if np.isfinite(self.tau).any():
            parts.append(f"tau={show(self.tau)}")
        if self.refractory.any():
            parts.append(f"refractory={show(self.refractory)}")
        if self.mixing is not None:
            parts.append(f"mixing={show(self.mixing)}")
        return f"{type(self).__name__}({', '.join(parts)})"


class TEM(Machine):
    """A bank of integrate-and-fire time encoding machines.

    Each channel follows `y' = −y/tau + (x + bias)/kappa`. When `y` reaches `delta` it spikes,
    and `y` rests at `−delta` for `refractory` seconds.

    Parameters
    ----------
    kappa, delta, bias : float, or one a channel
        Integrator constant, threshold and bias. The bias may be zero.
    channels : int, optional
        By default the parameters' length, else 1.
    initial : float, or one a channel, optional
        The integrators' values in [−δ, δ) where encoding starts. Evenly spread by default.
    tau, refractory : float, or one a channel
        The leak's time constant and the rest after a spike, in seconds.
    mixing : array of shape (channels, signals), optional
        Channel i's input is `mixing[i] @ signals`.
    """

    _FIELDS = ("kappa", "delta", "bias", "initial", "tau", "refractory", "mixing")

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
        mixing: ArrayLike | None = None,
    ) -> None:
        dynamics = {"initial": initial, "tau": tau, "refractory": refractory}
        self._set(channels, mixing, kappa=kappa, delta=delta, bias=bias, **dynamics)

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

        It serves any signal within `fmax` Hz and ±`peak`. Each channel fires well above `fmax`,
        clear of the blind spot of unknown shifts. `channels` is 1, or the rows of `mixing`.
        """
        shape = cls(1, 1, 1, channels, tau=tau, refractory=refractory, mixing=mixing)
        bias, drive, period = _design(shape, fmax, peak)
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
        """Give equal channels with the paper's shifts α, one a channel; the first starts at −δ.

        The shifts go once round the bank, so they must sum to a multiple of 2δ.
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


class ASDM(Machine):
    """A bank of asynchronous sigma-delta modulators.

    Each integrator rises as `y' = (x + bias)/kappa` to `delta`, then falls as
    `y' = (x − bias)/kappa` to `−delta`. Every turn is a spike. Encoding starts on the rise.
    The parameters are those of `TEM`, without leak or refractory period.
    """

    _FIELDS = ("kappa", "delta", "bias", "initial", "mixing")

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
        mixing: ArrayLike | None = None,
    ) -> None:
        dynamics = {"initial": initial, "tau": tau, "refractory": refractory}
        self._set(channels, mixing, kappa=kappa, delta=delta, bias=bias, **dynamics)
        if np.isfinite(self.tau).any() or self.refractory.any():
            raise ValueError(
                f"tau={tau!r} and refractory={refractory!r} have no meaning for an ASDM, whose "
                "integrator neither leaks nor resets; leave them out, or use a TEM"
            )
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
        """Give a bank with which the default `decode` reaches its `tol`; see `TEM.for_signal`."""
        bias, drive, period = _design(cls(1, 1, 1, channels, mixing=mixing), fmax, peak)
        return cls(1, drive * period / 2, bias, mixing=mixing)


def checked_machine(tem: object) -> Machine:
    """Give `tem` if it is a machine."""
    if not isinstance(tem, Machine):
        raise TypeError(f"tem must be a TEM or an ASDM, not {type(tem).__name__}")
    return tem


def _restore_machine(kind: type[_M], arguments: dict[str, Any]) -> _M:
    # Stored pickles name this function and its module.
    return kind(**arguments)


def _design(shape: Machine, fmax: float, peak: float) -> tuple[Array, Array, float]:
    """Give the bias, the lowest input plus bias, and the longest period that `for_signal` wants."""
    nyquist = 0.5 / check.positive("fmax", fmax)
    gains = shape._gains()
    swing = (check.non_negative("peak", peak) or 1.0) * np.where(gains > 0, gains, 1.0)
    share = _shared_rate(np.ones(shape.channels), shape.mixing)
    # Only equal, ideal channels stay apart. Others can fall into step, so each must suffice alone.
    if not shape._is_ideal():
        share = 1.0
    period = nyquist / max(_LEAST_DENSITY / share, _LEAST_CHANNEL_DENSITY)
    return _BIAS_OVER_PEAK * swing, (_BIAS_OVER_PEAK - 1) * swing, period


def _shared_rate(rates: Array, mixing: Array | None) -> float:
    """Give the spike rate that each signal can count on.

    Channels with parallel rows of `mixing` measure one combination, and add their rates. No
    combination is worth more than the rate sought, so the fastest k leave the other signals to
    the rest.
    """
    if mixing is None:
        return float(rates.sum())
    norms = np.linalg.norm(mixing, axis=1)
    rows = mixing[norms > 0] / norms[norms > 0, None]
    rows *= np.sign(rows[np.arange(len(rows)), np.argmax(np.abs(rows) > 1e-9, axis=1)])[:, None]
    group = np.unique(rows.round(9) + 0.0, axis=0, return_inverse=True)[1].ravel()
    pooled = np.sort(np.bincount(group, rates[norms > 0]))[::-1]
    signals = mixing.shape[1]
    shared = min(pooled[k:].sum() / (signals - k) for k in range(signals))
    # Nor can a signal count on a channel that it does not reach.
    return float(min(shared, (rates @ (mixing != 0)).min()))


def _checked_mixing(mixing: ArrayLike) -> Array:
    matrix = check.finite_array("mixing", mixing, copy=True)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"mixing must have shape (channels, signals), not {matrix.shape}")
    check.integer("mixing's rows (channels)", matrix.shape[0], 1, MAX_CHANNELS)
    check.integer("mixing's columns (signals)", matrix.shape[1], 1, MAX_SIGNALS)
    rank = int(np.linalg.matrix_rank(matrix))
    if rank < matrix.shape[1]:
        raise ValueError(
            f"mixing has rank {rank}, too low to tell its {matrix.shape[1]} signals apart; "
            "add channels with independent rows"
        )
    return check.frozen(matrix)


def _channel_count(channels: int | None, values: dict[str, Array], mixing: Array | None) -> int:
    for name, value in values.items():
        if value.ndim > 1:
            raise ValueError(f"{name} must be one number or one a channel, not shape {value.shape}")
    lengths = {name: len(value) for name, value in values.items() if value.ndim}
    if mixing is not None:
        lengths["mixing"] = len(mixing)
    stated = max(lengths.values(), default=1) if channels is None else channels
    count = check.integer("channels", stated, 1, MAX_CHANNELS)
    for name, length in lengths.items():
        if length != count and (length != 1 or name in ("initial", "mixing")):
            raise ValueError(
                f"{name} has {length} entries for {count} channels; give one a channel"
            )
    return count


def _check_ranges(fields: dict[str, Array]) -> None:
    for name, values in fields.items():
        check.finite_array(name, values[values != np.inf] if name == "tau" else values)
    for name in ("kappa", "delta", "tau"):
        if fields[name].min() < MIN_MAGNITUDE:
            check.positive(name, fields[name].min())
    for name in ("bias", "refractory"):
        check.non_negative(name, fields[name].min())
    if "initial" in fields:
        initial, delta = fields["initial"], fields["delta"]
        for i in np.flatnonzero((initial < -delta) | (initial >= delta)):
            raise ValueError(
                f"initial must lie in [−delta, delta) = [{-delta[i]:g}, {delta[i]:g}), "
                f"but is {initial[i]:g} for channel {i}"
            )
