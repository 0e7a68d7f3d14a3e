"""What every kind of machine shares, and what each must declare."""

from __future__ import annotations

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks as check
from .. import _core
from .._checks import Array
from .._limits import MAX_CHANNELS, MAX_SIGNALS, MIN_MAGNITUDE

_M = TypeVar("_M", bound="Machine")


class Signs(enum.Enum):
    """What a machine's spikes carry beside their times."""

    NONE = "none"
    ALTERNATING = "alternating"  # +1 and −1 in turn, so the first settles the rest
    FREE = "free"  # each spike has its own


class Field(NamedTuple):
    """A parameter with one value a channel. Checks, flags and files follow from this."""

    name: str
    help: str
    unit: str = ""
    allowed: Literal["positive", "non-negative", "any"] = "any"
    # The value where a flag or a file leaves it out. None: it is required, or follows from others.
    default: float | None = None
    required: bool = False
    # Whether `for_signal` chooses it. It takes the other fields as keywords.
    designed: bool = False
    # The member of the core's `Channel` that calibration moves for it, if any. That member is
    # proportional to the field, or to its reciprocal where the default is infinite.
    member: str = ""


class Setting(NamedTuple):
    """A parameter that is not one number a channel. Files leave it out while it is unset."""

    name: str
    help: str
    form: type  # float, bool or str; or list, for a row of numbers or one row a channel
    choices: tuple[str, ...] = ()


class Fitted(NamedTuple):
    """What a calibration leaves uncertain."""

    distortion: float  # the error that this gives a signal, over the signal's RMS
    power: float  # the mean square of the signal up to which that holds
    blind: bool  # whether the calibration knew nothing of its input


INITIAL = Field("initial", "value where encoding starts", designed=True)
REFRACTORY = Field(
    "refractory", "rest after a spike", "s", "non-negative", 0.0, member="refractory"
)
DELAY = Field(
    "delay", "from a channel's event to its recorded time", "s", default=0.0, member="delay"
)


class History(NamedTuple):
    """One channel's input and spikes from `start` on."""

    start: float
    times: Array
    signs: NDArray[np.int8]  # all +1 for a machine without signs
    # integral(a, b, tau) = ∫ g(x(t))·exp(−(b − t)/tau) dt from a to b, for the channel's curve g.
    integral: Callable[[Array, Array, float], Array]


class Machine(ABC):
    """An immutable bank of channels. Each parameter is a read-only array, one value a channel."""

    # The kind's name in files and in the core, its flag, and that flag's help.
    _KIND: ClassVar[str]
    _FLAG: ClassVar[str]
    _HELP: ClassVar[str]
    _FIELDS: ClassVar[tuple[Field, ...]]
    _SETTINGS: ClassVar[tuple[Setting, ...]] = ()
    # Which of these two its constructor takes.
    _SHAPE: ClassVar[tuple[str, ...]] = ("channels", "mixing")
    _SIGNS: ClassVar[Signs] = Signs.NONE
    # Whether every edge of a logic line is a spike, or those of one direction.
    _BOTH_EDGES: ClassVar[bool] = False
    # The decoder's options that this kind refuses, each with the reason.
    _REFUSED: ClassVar[Mapping[str, str]] = {}
    # Whether one lost spike spoils all that follows, so that a range depends on earlier faults.
    _FAULTS_LAST: ClassVar[bool] = False
    # Whether the decoder needs `initial`, even without `use_shifts`.
    _READS_INITIAL: ClassVar[bool] = False
    # Whether the decoder estimates the noise, unless it is given.
    _ESTIMATES_NOISE: ClassVar[bool] = False
    # The channels that the command line gives a recording, unless it is told.
    _RECORDING_CHANNELS: ClassVar[int] = 4
    # What `_trace` gives, as an axis label.
    _TRACE: ClassVar[str] = "integrators"
    # What is said of an input outside `_input_range`.
    _OVERLOAD: ClassVar[str] = (
        "outweighs its bias of {bias:g}, so it stops firing; raise `bias=` to keep all of the "
        "signal"
    )

    initial: Array
    refractory: Array
    delay: Array
    mixing: Array | None
    channels: int
    curve: Array  # of shape (channels, terms)
    _fitted: Fitted | None = None

    if TYPE_CHECKING:
        # Each kind has its own constructor and further fields.
        def __init__(self, *args: Any, **kwargs: Any) -> None: ...
        def __getattr__(self, name: str) -> Array: ...

    @abstractmethod
    def _columns(self) -> dict[str, Array]:
        """Give the members of the core's `Channel`, one value a channel."""

    @abstractmethod
    def _trace(self, channel: int, history: History, t: Array) -> Array:
        """Give a channel's inner value at the times `t`."""

    @classmethod
    def _for_recording(cls, rate: float, fmax: float, peak: float, **given: Any) -> Machine:
        """Give the machine that the command line chooses for samples at `rate`."""
        made: Machine = cls.for_signal(fmax, peak, **given)  # type: ignore[attr-defined]
        return made

    @classmethod
    def _keywords(cls) -> list[str]:
        """Give the names that files and flags may state."""
        return [*(f.name for f in cls._FIELDS), *(s.name for s in cls._SETTINGS), *cls._SHAPE]

    def _least_rates(self, peak: Array) -> Array:
        """Give the spikes a second that each channel is sure of, for inputs within `±peak`."""
        return np.zeros(self.channels)

    def _input_range(self) -> tuple[Array, Array]:
        """Give the inputs, after any curve, between which each channel goes on firing."""
        return np.full(self.channels, -np.inf), np.full(self.channels, np.inf)

    def _carrier(self) -> tuple[float, str | None, bool]:
        """Give the members of the core's `Carrier`."""
        return 0.0, None, False

    def _set(
        self, channels: int | None, mixing: ArrayLike | None, curve: ArrayLike = (), **given: Any
    ) -> None:
        """Check and keep the fields. Those that follow from others may be None, and stay unset."""
        declared = {field.name: field for field in self._FIELDS}
        values = {
            name: check.real_array(name, value)
            for name, value in given.items()
            if value is not None or declared[name].required or declared[name].default is not None
        }
        matrix = None if mixing is None else _checked_mixing(mixing)
        terms = _checked_curve(curve)
        count = _channel_count(channels, values | {"curve": terms.sum(axis=1)}, matrix)
        terms = check.frozen(np.broadcast_to(terms, (count, terms.shape[1])).copy())
        self.__dict__.update(mixing=matrix, channels=count, curve=terms)
        for name, value in values.items():
            self._keep(name, value)
            _check_range(declared[name], getattr(self, name))

    def _keep(self, name: str, value: ArrayLike) -> None:
        """Set a field, unless it is set."""
        values = np.broadcast_to(np.asarray(value, float), self.channels)
        self.__dict__.setdefault(name, check.frozen(values.copy()))

    @property
    def signals(self) -> int:
        """How many signals the bank takes, which is 1, or the columns of `mixing`."""
        return 1 if self.mixing is None else int(self.mixing.shape[1])

    def max_frequency(self, peak: float) -> float:
        """Give Theorem 1's bound: half the lowest spike rate. With `mixing`, signals share it.

        Parameters
        ----------
        peak : float
            The signals lie within `±peak`.

        Returns
        -------
        float
            The highest frequency in Hz that is sure to be recovered. It is 0 for a machine that
            some such signal can silence.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.TEM(1, 0.5, 2, channels=4).max_frequency(1)
        2.0
        """
        rates = self._least_rates(check.non_negative("peak", peak) * self._gains())
        return shared_rate(rates, self.mixing) / 2

    def _gains(self) -> Array:
        """Give each channel's largest input, for signals within ±1."""
        return np.ones(self.channels) if self.mixing is None else np.abs(self.mixing).sum(axis=1)

    def _bent(self, channel: int, x: Array) -> Array:
        """Give what a channel's curve makes of the inputs `x`."""
        terms = self.curve[channel]
        return np.asarray(np.polyval([*terms[::-1], 1, 0], x)) if terms.any() else x

    def _swings(self, peak: float) -> Array:
        """Give the size of input that `for_signal` designs each channel for; never zero."""
        gains = self._gains()
        return (check.non_negative("peak", peak) or 1.0) * np.where(gains > 0, gains, 1.0)

    def _bank(self) -> _core.Bank:
        """Give the bank as the core takes it."""
        if "_native" not in self.__dict__:
            columns = {name: values.tolist() for name, values in self._columns().items()}
            distortion = self._fitted[:2] if self._fitted else (0.0, 0.0)
            self.__dict__["_native"] = _core.Bank(
                self._KIND, columns, self.mixing, self.curve.tolist(), distortion, self._carrier()
            )
        bank: _core.Bank = self.__dict__["_native"]
        return bank

    def _rates(self, x: Array) -> Array:
        """Give each channel's spikes a second on its constant input `x`."""
        return np.array(self._bank().rates(x.tolist()))

    def _rates_at_rest(self) -> Array:
        return self._rates(np.zeros(self.channels))

    def _is_ideal(self) -> bool:
        """Tell whether the channels fire where ∫(x + bias) reaches evenly spaced levels."""
        return self._bank().ideal()

    def _falls_silent(self) -> bool:
        """Tell whether a silence is part of what the machine records, and not a gap in it."""
        return _core.make_reader(self._bank(), _core.Options()).falls_silent

    def _alike(self) -> bool:
        """Tell whether the channels see one input and differ in `initial` at most."""
        return self._bank().alike()

    def _drift(self) -> str | None:
        """Say why the channels do not keep their distance and fire in turn, if they do not."""
        if not self._is_ideal():
            return "only a TEM without leak or refractory period keeps its channels from drifting"
        if not self._alike():
            return "the channels differ in kappa, delta, bias, delay, curve or their row of mixing"
        return None

    def _require_constant_shifts(self, option: str) -> None:
        if cause := self._drift():
            raise ValueError(
                f"{option} has no meaning for this machine: it needs equal, ideal channels, "
                f"whose shifts stay constant, but {cause}"
            )

    def _require(self, option: str) -> None:
        """Refuse, if it is unsupported, "use_shifts", "from_merged" or an option of `_REFUSED`."""
        if option in ("use_shifts", "from_merged"):
            self._require_constant_shifts(option)
        elif reason := self._REFUSED.get(option):
            raise ValueError(f"{option} has no meaning for this {self._KIND}: {reason}")

    def _supports(self, option: str) -> bool:
        try:
            self._require(option)
        except ValueError:
            return False
        return True

    def _arguments(self) -> dict[str, Any]:
        """Give the constructor's arguments as plain lists."""
        values = {field.name: getattr(self, field.name).tolist() for field in self._FIELDS}
        for setting in self._SETTINGS:
            value = getattr(self, setting.name)
            if np.any(value) if setting.form is list else value:
                values[setting.name] = value.tolist() if setting.form is list else value
        return values if self.mixing is None else {**values, "mixing": self.mixing.tolist()}

    def _stated_arguments(self) -> dict[str, Any]:
        """Give those arguments without the keywords that have their default value."""
        values = self._arguments()
        for field in self._FIELDS:
            if not field.designed and set(values[field.name]) == {field.default}:
                del values[field.name]
        return values

    def _replace(self: _M, **changes: Any) -> _M:
        """Give this machine with other values in some fields, which no calibration vouches for."""
        return type(self)(**{**self._arguments(), **changes})

    def _with_fitted(self: _M, fitted: Fitted | None) -> _M:
        """Give an equal machine that carries what its calibration left uncertain."""
        made = self._replace()
        if fitted is not None:
            made.__dict__["_fitted"] = Fitted(
                check.non_negative("the calibration's distortion", fitted.distortion),
                check.non_negative("the calibration's power", fitted.power),
                check.flag("the calibration's blind", fitted.blind),
            )
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_machine, (type(self), self._arguments(), *(self._fitted or ()))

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
        values = (tuple(np.ravel(value).tolist()) for value in self._arguments().values())
        return hash((type(self), *values))

    def __repr__(self) -> str:
        def show(name: str) -> str:
            values = getattr(self, name)
            if not isinstance(values, np.ndarray):
                return f"{values:g}" if isinstance(values, float) else repr(values)
            if values.ndim == 1 and (values == values[0]).all():
                return f"{values[0]:g}"
            if name == "curve" and (values == values[0]).all():
                values = values[0]
            text = np.array2string(values, separator=", ", threshold=16, precision=6)
            return " ".join(text.split())

        names = list(self._stated_arguments())
        if "channels" in self._SHAPE:
            names.insert(names.index("initial") if "initial" in names else len(names), "channels")
        return f"{type(self).__name__}({', '.join(f'{name}={show(name)}' for name in names)})"


def _restore_machine(kind: type[_M], arguments: dict[str, Any], *fitted: Any) -> _M:
    # Stored pickles name this function and its module.
    made = kind(**arguments)
    return made._with_fitted(Fitted(*fitted)) if fitted else made


def shared_rate(rates: Array, mixing: Array | None) -> float:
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


def _checked_curve(curve: ArrayLike) -> Array:
    """Give one row, or one a channel, up to the last term that is not zero."""
    terms = np.atleast_2d(check.finite_array("curve", curve))
    if terms.ndim > 2 or not len(terms) or terms.shape[1] > _core.CURVE_TERMS:
        raise ValueError(
            f"curve must hold up to {_core.CURVE_TERMS} terms, or one row of them a channel, not "
            f"shape {np.shape(curve)}"
        )
    return terms[:, : max(np.flatnonzero(terms.any(axis=0)) + 1, default=0)]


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


def _check_range(field: Field, values: Array) -> None:
    endless = field.default == math.inf
    check.finite_array(field.name, values[values != np.inf] if endless else values)
    if field.allowed == "positive" and values.min() < MIN_MAGNITUDE:
        check.positive(field.name, values.min())
    if field.allowed == "non-negative":
        check.non_negative(field.name, values.min())
