"""The least-squares fit of an offset and sines of unknown frequency, and its residual.

    x[n] ≈ offset + Σ Re(c·exp(2πi·order·f·(n − N//2)))

A record is read in blocks, so memory does not grow with its length N. A bin is 1/N cycles a sample.
Frequencies are integers, in units of 2⁻⁶⁴ cycles a sample. Their products with n then wrap exactly
at a whole cycle, so phases keep all their digits at any n, and harmonics fold by themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Array

Complex = NDArray[np.complex128]

_CYCLE = 2**64
_BLOCK = 2**12
# Samples of one segment of a spectrum, and the zero padding that keeps scalloping below 0.1 dB.
SEGMENT = 2**16
_PADDING = 4
# Terms of a series in 2πδm, which is at most 0.1: the next is 3e-13.
_MOMENTS = 8
_MAX_PASSES = 100
# The linearisation in a frequency holds for about a quarter of a bin. After a step of more than
# _SMALL_STEP bins, the amplitudes are solved for again before the next.
_MAX_STEP, _SMALL_STEP = 0.25, 0.01
# A harmonic is fitted only if no coefficient's variance then grows by more than this factor.
_MAX_INFLATION = 100


class Record(NamedTuple):
    """Samples of about unit size. `read(a, b)` gives those from number a up to b."""

    length: int
    read: Callable[[int, int], Array]
    # Whether the fit sees the record through a Hann window, which keeps what lies at distant
    # frequencies from leaking into it.
    windowed: bool


class Fit(NamedTuple):
    """An offset and lines. Line k is harmonic `order[k]` of tone `tone[k]`; tones come first."""

    steps: tuple[int, ...] = ()  # each tone's frequency, in 2⁻⁶⁴ cycles a sample
    tone: tuple[int, ...] = ()
    order: tuple[int, ...] = ()
    amplitudes: Complex = np.empty(0, np.complex128)
    offset: float = 0.0
    # Lines, as tone and order, that are only taken out. They have no say in their tone's frequency.
    passive: frozenset[tuple[int, int]] = frozenset()

    @property
    def frequencies(self) -> Array:
        """Each line's frequency in cycles a sample, folded into 0 to 1/2."""
        return np.abs(self.line_steps().view(np.int64) / float(_CYCLE))

    @property
    def unknowns(self) -> int:
        """The number of fitted values: the offset, two a line, and the frequencies."""
        return 1 + 2 * len(self.tone) + len(self.steps)

    @property
    def active(self) -> NDArray[np.bool_]:
        """Whether each line is not passive."""
        lines = zip(self.tone, self.order, strict=True)
        return np.array([line not in self.passive for line in lines], bool)

    def without_passive(self) -> Fit:
        """Give the fit with its other lines alone."""
        kept = self.active
        tone, order = (tuple(compress(values, kept)) for values in (self.tone, self.order))
        return Fit(self.steps, tone, order, self.amplitudes[kept], self.offset)

    def line_steps(self) -> NDArray[np.uint64]:
        """Give each line's frequency, in 2⁻⁶⁴ cycles a sample."""
        lines = zip(self.tone, self.order, strict=True)
        return np.array([self.steps[tone] * order % _CYCLE for tone, order in lines], np.uint64)

    def with_tone(self, frequency: float) -> Fit:
        """Add a tone, as yet of no amplitude, to a fit without harmonics."""
        added = self._replace(steps=(*self.steps, int(frequency * _CYCLE)))
        return added.with_lines([(len(self.steps), 1)])

    def with_lines(self, lines: list[tuple[int, int]]) -> Fit:
        """Add lines of no amplitude, each a tone's number and an order."""
        return self._replace(
            tone=(*self.tone, *(tone for tone, _ in lines)),
            order=(*self.order, *(order for _, order in lines)),
            amplitudes=np.r_[self.amplitudes, np.zeros(len(lines))],
        )


class Spectrum(NamedTuple):
    """The mean power of windowed segments, in which a sine of amplitude A peaks at A²/2."""

    frequencies: Array  # cycles a sample
    power: Array
    segment: int
    bandwidth: float  # of the window for noise, in entries of `power`

    def total(self, low: float, high: float) -> float:
        """Give the power in a band."""
        inside = (low <= self.frequencies) & (self.frequencies <= high)
        return float(self.power[inside].sum()) / self.bandwidth

    def density(self, low: float, high: float) -> float:
        """Give the variance of white noise that has this band's median power, which lines miss."""
        inside = (low <= self.frequencies) & (self.frequencies <= high)
        return float(np.median(self.power[inside])) * (len(self.power) - 1) / self.bandwidth


def refined(record: Record, fit: Fit) -> tuple[Fit, float]:
    """Give the fit that Gauss-Newton steps reach from `fit`, and its residual's mean square.

    Each step is solved for from the residual itself, so the normal equations cost no digits.
    """
    linear, count = 1 + 2 * len(fit.tone), record.length
    rounding = (1e-14 + 4 * count / _CYCLE) ** 2
    # Through a window, most of the residual may lie outside the band that counts.
    share = 1e-22 if record.windowed else 1e-7
    hold = True
    for _ in range(_MAX_PASSES):
        gram, gradient, square = _normal_equations(record, fit)
        bins = np.zeros(len(fit.steps)) if hold else _solve(gram, gradient)[linear:]
        largest = np.abs(bins).max(initial=0)
        bins *= _MAX_STEP / max(largest, _MAX_STEP)
        rest = _solve(gram[:linear, :linear], gradient[:linear] - gram[:linear, linear:] @ bins)
        moves = zip(fit.steps, bins.tolist(), strict=True)
        fit = fit._replace(
            steps=tuple(step + round(move / count * _CYCLE) for step, move in moves),
            amplitudes=fit.amplitudes + rest[1::2] - 1j * rest[2::2],
            offset=fit.offset + rest[0],
        )
        if not hold and np.r_[rest, bins] @ gradient <= share * square + rounding:
            break
        hold = largest > _SMALL_STEP
    return fit, square


def with_harmonics(record: Record, fit: Fit, lines: list[tuple[int, int]]) -> Fit:
    """Add those of `lines` that the record can tell from the lines before them."""
    tones = len(fit.steps)
    gram = _normal_equations(record, fit.with_lines(lines))[0]
    chosen = [*range(1 + 2 * tones), *range(len(gram) - tones, len(gram))]
    inverse = np.linalg.pinv(gram[np.ix_(chosen, chosen)], 1e-15, hermitian=True)
    # A sine alone has the variance 2/gram[0, 0] in each coefficient, for unit noise.
    alone = 2 / gram[0, 0]
    limits = _MAX_INFLATION * np.maximum(inverse.diagonal(), alone)
    kept = []
    for k, line in enumerate(lines):
        pair = [1 + 2 * (tones + k), 2 + 2 * (tones + k)]
        # The inverse grows by the Schur complement of the two new columns.
        coupling = inverse @ gram[np.ix_(chosen, pair)]
        complement = gram[np.ix_(pair, pair)] - gram[np.ix_(pair, chosen)] @ coupling
        if np.linalg.eigvalsh(complement)[0] * alone * _MAX_INFLATION < 1:
            continue
        corner = np.linalg.inv(complement)
        edge = -coupling @ corner
        grown = np.block([[inverse - edge @ coupling.T, edge], [edge.T, corner]])
        if (grown.diagonal()[:-2] <= limits).all():
            inverse, limits = grown, np.r_[limits, [_MAX_INFLATION * alone] * 2]
            chosen += pair
            kept.append(line)
    return fit.with_lines(kept)


def amplitude_variances(record: Record, fit: Fit) -> Array:
    """Give the variance of each line's |c| for white noise of unit variance."""
    gram = _normal_equations(record, fit)[0]
    along = np.zeros((len(gram), len(fit.tone)))
    phases, lines = np.angle(fit.amplitudes), np.arange(len(fit.tone))
    along[1 + 2 * lines, lines], along[2 + 2 * lines, lines] = np.cos(phases), -np.sin(phases)
    solved = _solve(gram, along)
    # The window's weights are not those of the noise, so the covariance is G₁⁻¹G₂G₁⁻¹.
    spread = _normal_equations(record, fit, 2)[0] @ solved if record.windowed else along
    variances: Array = (spread * solved).sum(0) / record.length
    return variances


def absorbed(record: Record, fit: Fit) -> float:
    """Give how many samples' worth of white noise the fit takes out of the residual's spectrum.

    Without a window, that is one for each unknown. With weights w, and G_k = Jᵀw^k·J, it is
    tr(2·G₁⁻¹G₃ − G₁⁻¹G₂G₁⁻¹G₂) / mean(w²).
    """
    if not record.windowed:
        return fit.unknowns
    first, second, third = (_normal_equations(record, fit, k)[0] for k in (1, 2, 3))
    spread = _solve(first, second)
    # The mean of w = (8/3)·sin⁴ is 1, and that of its square 35/18.
    return float(np.trace(2 * _solve(first, third) - spread @ spread)) / (35 / 18)


def residual_at_ends(record: Record, fit: Fit, count: int) -> float:
    """Give the part of the residual's mean square that lies within `count` samples of the ends."""
    blocks = (
        residual
        for first in (0, record.length - count)
        for _, _, residual in _blocks(record, fit, first, first + count)
    )
    return sum(float(block @ block) for block in blocks) / record.length


def residual_spectrum(record: Record, fit: Fit) -> Spectrum:
    """Give the spectrum of what `fit` leaves, by Welch's method."""
    size = min(record.length, SEGMENT)
    # The square's side lobes fall by 30 dB an octave, not 18.
    window = _hann(np.arange(size), size) ** (2 if record.windowed else 1)
    segments = 1 + -(-2 * (record.length - size) // size)
    power = np.zeros(_PADDING * size // 2 + 1)
    for first in np.linspace(0, record.length - size, segments).astype(np.int64).tolist():
        blocks = [residual for _, _, residual in _blocks(record, fit, first, first + size)]
        power += np.abs(np.fft.rfft(np.concatenate(blocks) * window, _PADDING * size)) ** 2
    scale = 2 / (segments * window.sum() ** 2)
    bandwidth = float(_PADDING * size * (window**2).sum() / window.sum() ** 2)
    return Spectrum(np.arange(len(power)) / (_PADDING * size), power * scale, size, bandwidth)


def strongest_line(
    record: Record, fit: Fit, spectrum: Spectrum, low: float, high: float
) -> tuple[float, float]:
    """Give the frequency and amplitude of the residual's highest peak from `low` to `high`.

    Around the peak of `spectrum`, at f, the whole record's transform is summed by short runs:
    X(f + δ) = Σ_p (−2πiδ)^p/p! · Σ_runs exp(−2πiδ·n₀) · Σ_m m^p·r[n₀ + m]·exp(−2πif·(n₀ + m)).
    """
    inside = (low <= spectrum.frequencies) & (spectrum.frequencies <= high)
    centre = float(spectrum.frequencies[np.argmax(np.where(inside, spectrum.power, -1))])
    run = 2 ** max(spectrum.segment.bit_length() - 7, 0)
    powers = np.vander(np.arange(run) - (run - 1) / 2, _MOMENTS, increasing=True)
    step = np.array([int(centre * _CYCLE)], np.uint64)
    carrier = _phasors(step, -np.arange(_BLOCK))[0]
    moments = []
    for n, _, residual in _blocks(record, fit):
        mixed = residual * _hann(n, record.length) * carrier[: len(n)] * _phasors(step, -n[:1])[0]
        moments.append(np.pad(mixed, (0, -len(n) % run)).reshape(-1, run) @ powers)
    runs = np.concatenate(moments)
    size = 8 * 2 ** (len(runs) - 1).bit_length()
    offsets = np.fft.fftfreq(size, run)
    near = np.abs(offsets) <= 2 / spectrum.segment
    near &= (low <= centre + offsets) & (centre + offsets <= high)
    terms = [np.fft.fft(runs[:, p], size)[near] / math.factorial(p) for p in range(_MOMENTS)]
    transform = sum(term * (-2j * np.pi * offsets[near]) ** p for p, term in enumerate(terms))
    heights = np.abs(transform) * 4 / record.length
    return centre + float(offsets[near][np.argmax(heights)]), float(heights.max())


def _normal_equations(record: Record, fit: Fit, power: int = 1) -> tuple[Array, Array, float]:
    """Give JᵀJ/N, Jᵀr/N and rᵀr/N, with any window's weights to this power.

    J's columns are 1, each line's cosine and sine, and the derivative by each frequency in bins.
    """
    lines, count = len(fit.tone), record.length
    slopes = np.zeros((len(fit.steps), lines), np.complex128)
    slopes[fit.tone, range(lines)] = 2j * np.pi * np.array(fit.order) * fit.amplitudes
    slopes *= fit.active
    sums = np.zeros((fit.unknowns + 1, fit.unknowns + 1))
    for n, phasors, residual in _blocks(record, fit):
        columns = np.empty((len(sums), len(n)))
        columns[0], columns[-1] = 1, residual
        columns[1 : 2 * lines : 2], columns[2 : 2 * lines + 1 : 2] = phasors.real, phasors.imag
        columns[2 * lines + 1 : -1] = (slopes @ phasors).real * ((n - count // 2) / count)
        if record.windowed:
            columns *= (_hann(n, count) * np.sqrt(8 / 3)) ** power
        sums += columns @ columns.T
    sums /= count
    return sums[:-1, :-1], sums[:-1, -1], float(sums[-1, -1])


def _blocks(
    record: Record, fit: Fit, first: int = 0, end: int | None = None
) -> Iterator[tuple[NDArray[np.int64], Complex, Array]]:
    """Give the samples' numbers, each line's exp(2πi·f·t) at them, and the residual."""
    end = record.length if end is None else end
    steps = fit.line_steps()
    within = _phasors(steps, np.arange(min(_BLOCK, end - first)))
    for begin in range(first, end, _BLOCK):
        n = np.arange(begin, min(begin + _BLOCK, end), dtype=np.int64)
        phasors = within[:, : len(n)] * _phasors(steps, n[:1] - record.length // 2)
        model = fit.offset + (fit.amplitudes @ phasors).real
        yield n, phasors, record.read(begin, begin + len(n)) - model


def _phasors(steps: NDArray[np.uint64], n: NDArray[np.int64]) -> Complex:
    turns = np.outer(steps, n.astype(np.int64).view(np.uint64)).view(np.int64)
    phasors: Complex = np.exp(turns * (2j * np.pi / _CYCLE))
    return phasors


def _hann(n: NDArray[np.int64], count: int) -> Array:
    window: Array = np.sin(np.pi * (n + 0.5) / count) ** 2
    return window


def _solve(gram: Array, right: Array) -> Array:
    """Solve with unit diagonal, since a weak tone's derivative is small. Null directions get 0."""
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    solved = np.linalg.lstsq(gram * np.outer(scale, scale), (right.T * scale).T, rcond=1e-14)[0]
    result: Array = (solved.T * scale).T
    return result
