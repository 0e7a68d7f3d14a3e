"""Bandlimited signals with exact integrals."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _core
from ._checks import Array, Exact

# Up to this many sincs, the direct sum is quicker than an FFT.
_DIRECT_SINCS = 512
# Nyquist intervals that a sum of sincs is tabulated for, beyond its own length.
_MAX_TABULATED = 2**24
# Cells times tones that the search for a periodic signal's peak may take.
_MAX_PEAK_SEARCH = 2**22


class Signal(ABC):
    """A bandlimited signal. `fmax` is its highest frequency in Hz."""

    _origin: Exact = 0
    _fmax: float

    @property
    def fmax(self) -> float:
        """The highest frequency, in Hz."""
        return self._fmax

    @cached_property
    def peak(self) -> float:
        """An upper bound on `|x|`, close to its peak."""
        return self._find_peak()

    def __call__(self, t: ArrayLike) -> Array:
        """Give the values at the times `t`, in seconds.

        Parameters
        ----------
        t : float or array

        Returns
        -------
        array
            Of the shape of `t`.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.ToneSignal([1], 2)([0, 0.5])
        array([ 2., -2.])
        """
        times = check.finite_array("t", t)
        return self._each(times, times, lambda native, threads: native.values(times, threads))

    def derivative(self, t: ArrayLike) -> Array:
        """Give the slopes at the times `t`, in the signal's units per second.

        Parameters
        ----------
        t : float or array

        Returns
        -------
        array
            Of the shape of `t`.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.ToneSignal([1], 2).derivative([0.25, 0.75]).round(4)
        array([-12.5664,  12.5664])
        """
        times = check.finite_array("t", t)
        return self._each(times, times, lambda native, threads: native.slopes(times, threads))

    def integral(self, a: ArrayLike, b: ArrayLike) -> Array:
        """Give the integrals from `a` to `b`, which broadcast against each other.

        Parameters
        ----------
        a, b : float or array
            Times in seconds.

        Returns
        -------
        array
            Of their common shape.

        Examples
        --------
        >>> import fasttem as ft
        >>> ft.ToneSignal([0], 2).integral(0, [1, 3])
        array([2., 6.])
        """
        ends = np.broadcast_arrays(check.finite_array("a", a), check.finite_array("b", b))
        low, high = (np.array(end, order="C") for end in ends)
        return self._each(low, high, lambda native, threads: native.integrals(low, high, threads))

    def _each(self, a: Array, b: Array, job: Callable[[_core.Signal, int], Array]) -> Array:
        return job(self._for_times(a, b), check.thread_count(None))[()]

    def _components(self) -> list[Signal]:
        """Give the signals that this one holds."""
        return [self]

    def _for_times(self, a: Array, b: Array) -> _core.Signal:
        """Give the compiled signal that best serves these times."""
        return self._native

    def _for_span(self, begin: float, end: float, threads: int) -> tuple[_core.Signal, _core.Grid]:
        """Give the compiled signal for a whole span, and cells on which to work through it."""
        return self._native, _core.plain_grid(self.fmax, end - begin)

    def _peak_within(self, begin: float, end: float) -> float:
        threads = check.thread_count(None)
        native, grid = self._for_span(begin, end, threads)
        first = math.floor((begin - grid.start) * grid.rate)
        count = math.ceil((end - grid.start) * grid.rate) - first
        return native.peak(grid, first, count, threads)

    @property
    @abstractmethod
    def _native(self) -> _core.Signal: ...

    @abstractmethod
    def _find_peak(self) -> float: ...

    @abstractmethod
    def _span(self, slack: float) -> tuple[float, float | None]:
        """Give the default span to encode, where channels fire `slack` seconds apart."""


class ToneSignal(Signal):
    """`Σ a·cos(2πft + φ)`, which covers periodic signals.

    Parameters
    ----------
    frequencies : array
        In Hz; zero gives a constant.
    amplitudes, phases : float, or one a frequency
        Phases are in radians.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([50, 120], [1, 0.5])
    >>> x.fmax, round(float(x(0)), 6)
    (120.0, 1.5)
    """

    def __init__(
        self, frequencies: ArrayLike, amplitudes: ArrayLike, phases: ArrayLike = 0
    ) -> None:
        self.frequencies = check.vector("frequencies", frequencies)
        check.non_negative("frequencies", self.frequencies.min())
        self.amplitudes = self._one_a_tone("amplitudes", amplitudes)
        self.phases = self._one_a_tone("phases", phases)
        self._fmax = float(self.frequencies.max())

    def _one_a_tone(self, name: str, value: ArrayLike) -> Array:
        array = check.vector(name, value)
        if len(array) not in (1, len(self.frequencies)):
            raise ValueError(
                f"{name} has {len(array)} entries for {len(self.frequencies)} frequencies; "
                "give one number, or one a frequency"
            )
        return np.broadcast_to(array, self.frequencies.shape)

    @cached_property
    def _native(self) -> _core.Signal:
        return _core.Tones(self.frequencies, self.amplitudes, self.phases)

    def _find_peak(self) -> float:
        # Tones with no common period come arbitrarily close to lining up.
        lined_up = float(np.abs(self.amplitudes).sum())
        longest = _MAX_PEAK_SEARCH // (2 * len(self.frequencies))
        cycles = 1
        for ratio in (self.frequencies / (self.fmax or 1)).tolist():
            close = Fraction(ratio).limit_denominator(max(longest, 1))
            cycles = math.lcm(cycles, close.denominator)
            if cycles > longest or abs(close - ratio) > 1e-15 * ratio:
                return lined_up
        return min(lined_up, self._peak_within(0, cycles / (self.fmax or 1)))

    def _span(self, slack: float) -> tuple[float, None]:
        return 0.0, None

    def __reduce__(self) -> tuple[Any, ...]:
        return ToneSignal, (self.frequencies, self.amplitudes, self.phases)

    def __repr__(self) -> str:
        return f"<ToneSignal: {len(self.frequencies)} tone(s) up to {self.fmax:g} Hz>"


class SampledSignal(Signal):
    """A bandlimited signal through the samples, with zeros around them.

    Sample `n` is at `n / rate`. The interpolation's transition band is centred on half the rate,
    so `fmax` is 0.6 times the rate.

    Parameters
    ----------
    samples : array
    rate : float
        Samples per second.

    Examples
    --------
    >>> import fasttem as ft
    >>> ft.SampledSignal([1, 3, 2], rate=10)([0.1, 0.2]).round(6)
    array([3., 2.])
    """

    def __init__(self, samples: ArrayLike, rate: float) -> None:
        self.samples = check.vector("samples", samples)
        self.rate = check.positive("rate", rate)
        self._fmax = _core.CELL_CYCLES * self.rate

    @cached_property
    def _native(self) -> _core.Signal:
        return _core.Samples(self.samples, 0, _core.Grid(0, self.rate), True)

    def _for_span(self, begin: float, end: float, threads: int) -> tuple[_core.Signal, _core.Grid]:
        return self._native, _core.Grid(0, self.rate)

    def _find_peak(self) -> float:
        reach = _core.FULL_BAND_TAPS // 2
        return self._peak_within(-reach / self.rate, (len(self.samples) + reach) / self.rate)

    def _span(self, slack: float) -> tuple[float, float]:
        lead = _core.lead_in(slack * self.rate)
        return -lead / self.rate, (len(self.samples) + lead) / self.rate

    def __reduce__(self) -> tuple[Any, ...]:
        return SampledSignal, (self.samples, self.rate)

    def __repr__(self) -> str:
        return f"<SampledSignal: {len(self.samples)} sample(s) at {self.rate:g} Hz>"


class SincSignal(Signal):
    """`Σ a[n]·sinc(2·fmax·(t − start) − n)`, integrated with Si.

    Long sums are tabulated by one FFT convolution, which agrees with the direct sum to rounding.

    Parameters
    ----------
    amplitudes : array
        The values per Nyquist interval apart.
    fmax : float
        The highest frequency, in Hz.
    start : float
        The time of the first, in seconds.

    Examples
    --------
    >>> import fasttem as ft
    >>> ft.SincSignal([1, 3, 2], fmax=0.5, start=10)([11, 12])
    array([3., 2.])
    """

    def __init__(self, amplitudes: ArrayLike, fmax: float, start: float = 0) -> None:
        self.amplitudes = check.vector("amplitudes", amplitudes)
        self._fmax = check.positive("fmax", fmax)
        self.start = check.number("start", start)
        self._table: tuple[int, int, _core.Signal] | None = None

    @cached_property
    def _native(self) -> _core.Signal:
        return _core.Sincs(self.amplitudes, _core.Grid(self.start, 2 * self.fmax))

    def _for_times(self, a: Array, b: Array) -> _core.Signal:
        if a.size <= _DIRECT_SINCS:
            return self._native
        begin, end = float(min(a.min(), b.min())), float(max(a.max(), b.max()))
        return (
            self._tabulated(begin, end, a.size * len(self.amplitudes), check.thread_count(None))
            or self._native
        )

    def _for_span(self, begin: float, end: float, threads: int) -> tuple[_core.Signal, _core.Grid]:
        table = self._tabulated(begin, end, math.inf, threads)
        if table is None:
            return super()._for_span(begin, end, threads)
        return table, _core.Grid(self.start, 4 * self.fmax)

    def _tabulated(
        self, begin: float, end: float, direct_cost: float, threads: int
    ) -> _core.Signal | None:
        """Give this span as samples at twice the Nyquist rate, if quicker."""
        count = len(self.amplitudes)
        low = math.floor((begin - self.start) * 2 * self.fmax) - _core.HALF_BAND_TAPS
        high = math.ceil((end - self.start) * 2 * self.fmax) + _core.HALF_BAND_TAPS
        table = self._table
        if table is not None and table[0] <= low and high <= table[1]:
            return table[2]
        too_far = high - low > count + _MAX_TABULATED or max(-low, high) > 2**50
        if count <= _DIRECT_SINCS or too_far or direct_cost < _DIRECT_SINCS * (high - low):
            return None
        samples = np.zeros(2 * (high - low))
        inside = slice(max(low, 0), max(min(high, count), low, 0))
        samples[2 * (inside.start - low) :: 2][: inside.stop - inside.start] = self.amplitudes[
            inside
        ]
        samples[1::2] = _between_sincs(self.amplitudes, low, high, threads)
        native = _core.Samples(samples, 2 * low, _core.Grid(self.start, 4 * self.fmax), False)
        self._table = low, high, native
        return native

    def _find_peak(self) -> float:
        # By Abel's inequality, d sincs beyond either end `|x|` is at most swing / (π·d).
        count = len(self.amplitudes)
        partial = np.cumsum(self.amplitudes * (1 - 2 * (np.arange(count) % 2)))
        swing = max(partial.max(), 0) - min(partial.min(), 0)
        reach = math.ceil(swing / (np.pi * np.abs(self.amplitudes).max())) + 1 if swing else 1
        step = 0.5 / self.fmax
        return self._peak_within(self.start - reach * step, self.start + (count + reach) * step)

    def _span(self, slack: float) -> tuple[float, float]:
        step = 0.5 / self.fmax
        lead = _core.lead_in(slack / step)
        return self.start - lead * step, self.start + (len(self.amplitudes) + lead) * step

    def __reduce__(self) -> tuple[Any, ...]:
        return SincSignal, (self.amplitudes, self.fmax, self.start)

    def __repr__(self) -> str:
        return f"<SincSignal: {len(self.amplitudes)} sinc(s) up to {self.fmax:g} Hz>"


class NativeSignal(Signal):
    """A compiled signal that is of interest over one span."""

    def __init__(
        self, native: _core.Signal, fmax: float, span: tuple[float, float], origin: Exact
    ) -> None:
        self._compiled = native
        self._fmax = fmax
        self._bounds = span
        self._origin = origin

    @property
    def _native(self) -> _core.Signal:
        return self._compiled

    def _find_peak(self) -> float:
        return self._peak_within(*self._bounds)

    def _span(self, slack: float) -> tuple[float, float]:
        return self._bounds


def _between_sincs(amplitudes: Array, low: int, high: int, threads: int) -> Array:
    """Give `Σ a[m]·sinc(n + ½ − m)` for n from `low` up to `high`, by convolution.

    Even and odd terms are transformed apart, so that threads can share the work.
    """
    first = low - len(amplitudes) + 1
    half = (high - first) // 2 + 2
    size = min(odd << (-(-half // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))

    def transform(job: int) -> Any:
        if job < 2:
            return np.fft.rfft(amplitudes[job::2], size)
        lags = np.arange(first + job - 2, high, 2)
        return np.fft.rfft((1 - 2 * (lags[0] % 2)) / np.pi / (lags + 0.5), size)

    def convolve(parity: int) -> None:
        if parity:
            result[1::2] = np.fft.irfft(even * odd_kernel + odd * even_kernel, size)
        else:
            # exp(−2πi·k/size), as a product of two short tables.
            coarse, fine = np.arange(0, len(odd), 512), np.arange(512)
            turn = -2j * np.pi / size
            delay = np.outer(np.exp(turn * coarse), np.exp(turn * fine)).ravel()[: len(odd)]
            result[0::2] = np.fft.irfft(even * even_kernel + delay * odd * odd_kernel, size)

    result = np.empty(2 * size)
    with ThreadPoolExecutor(min(threads, 4)) as pool:
        even, odd, even_kernel, odd_kernel = pool.map(transform, range(4))
        list(pool.map(convolve, range(2)))
    return result[len(amplitudes) - 1 : high - first]
