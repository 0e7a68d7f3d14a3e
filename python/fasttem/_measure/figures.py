"""`measure`: the definitions of the figures, and what a record must offer for them."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from . import sines
from .result import SineFit
from .sines import Fit, Record, Spectrum

MAX_TONES = 32
_HIGHEST_HARMONIC = 10
_LEAST_SAMPLES_A_TONE = 32
# Bins by which a tone must lie off 0 Hz, half the rate and the other tones.
_LEAST_DISTANCE = 0.1
# A tone's amplitude is in doubt above this relative standard error, which is 0.1 bit of ENOB.
_AMPLITUDE_ERROR = 0.07
# With fewer distinct phases, a quantiser's mean square error varies by over 0.05 bit.
_LEAST_PHASES = 256
# The least share of the noise that a fit is taken to leave, in a band crowded with its lines.
_LEAST_LEFT = 0.1
# The power of float64's rounding, for samples of unit size.
_ROUNDING = 2.0**-108
# Steady noise has a fifth of its power in the outer tenths. With this share, they cost 6 dB.
_SHARE_AT_ENDS = 0.8
# The power of the fit's own error, which need not be steady.
_OWN_ERROR = 1e-24
# A line this many bins outside the band is on its edge, and counts. Its frequency errs by far less.
_ON_EDGE = 0.5
# In bins of a spectrum's segment: the window's main lobe, and where its side lobes pass −130 dB.
_MAIN_LOBE, _SKIRT = 3, 32

# Harmonics, each a tone's number and an order.
_Lines = list[tuple[int, int]]


def measure(
    samples: ArrayLike,
    rate: float,
    *,
    tones: int = 1,
    fmin: float = 0,
    fmax: float | None = None,
    full_scale: float | None = None,
) -> SineFit:
    """Measure the SNDR, SNR, THD, SFDR and ENOB of a record of one or more sines.

    An offset and the strongest sines are fitted by least squares, with their frequencies, so the
    record need not hold whole cycles. Slice off any unreliable ends first.

    Parameters
    ----------
    samples : array of shape (n,)
        Evenly spaced. They are read in blocks, so a memory-mapped array may have any length.
    rate : float
        Samples per second.
    tones : int
        How many sines make up the signal.
    fmin, fmax : float, optional
        The band in Hz in which tones are sought, and noise and distortion count. By default, from
        0 to half the rate.
    full_scale : float, optional
        The range that ENOB refers to, from lowest to highest: 2 for ±1. By default the range of
        the tones themselves, twice the sum of their amplitudes.

    Returns
    -------
    SineFit
        The figures, whose definitions it states.

    Notes
    -----
    There may be up to 32 tones. Intermodulation products, and harmonics above the tenth, count as
    noise and as spurs.

    With a band, the record is weighted by a Hann window, so that strong noise outside the band does
    not leak into it. The record's ends then count for less than its middle. A harmonic counts
    wholly if it lies in the band or within half a bin of it, and otherwise not at all. Any other
    spur within three bins of an edge counts in part.

    The fit's own error lies more than 250 dB below the tones. Memory does not grow with the
    record's length; the command keeps the samples in a temporary file, at 8 bytes each.

    These records are errors:

    - One that is silent or constant, or has under 32 samples per tone.
    - One with a tone within 0.1 bin of 0 Hz, half the rate or another tone. A bin is 1/duration.

    These get a note, which is printed with the figures and is in the result's `notes`:

    - A tone that hardly stands out of the noise around it, lies outside the band, or has less than
      one cycle.
    - Over 80 % of the noise in the first and last tenth, as in a decoded record, unless a band is
      given. Slice the samples, or use the command's `--trim`.
    - A harmonic that falls on another line, as near 1/3 or 1/4 of the rate. It does not count as
      distortion.
    - A signal that repeats within 256 samples, such as exactly 1 kHz at 48 kHz. It tries few of a
      quantiser's codes, so the figures hold for those alone; use 997 Hz.

    Examples
    --------
    >>> import numpy as np, fasttem as ft
    >>> codes = np.rint(2047 * np.sin(2 * np.pi * 997 * np.arange(20_000) / 48_000))
    >>> result = ft.measure(codes, 48_000)
    >>> print(f"{result.frequencies[0]:.2f} Hz, {result.sndr:.0f} dB, {result.enob:.1f} bits")
    997.00 Hz, 74 dB, 12.0 bits
    """
    # A plain array is converted block by block.
    plain = type(samples) in (np.ndarray, np.memmap) and np.asarray(samples).dtype.kind in "iuf"
    array = np.asarray(samples) if plain else check.real_array("samples", samples)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(
            f"samples must be one-dimensional, but has shape {array.shape}; measure one signal at "
            "a time, such as samples[:, 0]"
        )
    return measure_record(
        len(array),
        lambda a, b: array[a:b].astype(np.float64).ravel(),
        check.positive("rate", rate),
        check.integer("tones", tones, 1, MAX_TONES),
        check.non_negative("fmin", fmin),
        None if fmax is None else check.positive("fmax", fmax),
        None if full_scale is None else check.positive("full_scale", full_scale),
    )


def measure_record(
    length: int,
    read: Callable[[int, int], Array],
    rate: float,
    tones: int,
    fmin: float,
    fmax: float | None,
    full_scale: float | None,
) -> SineFit:
    """As `measure`, with checked arguments; `read(a, b)` gives the samples from a up to b."""
    band = fmin, rate / 2 if fmax is None else min(fmax, rate / 2)
    low, high = band[0] / rate, band[1] / rate
    _require_enough(length, tones, band, rate)
    middle, swing = _extent(length, read)
    record = Record(length, lambda a, b: (read(a, b) - middle) / swing, (low, high) != (0, 0.5))

    plain, plain_square = _fit_tones(record, tones, low, high, rate)
    wanted, at_edges, beside = _harmonics(record, plain, low, high)
    # A harmonic outside the band would fit the noise there, and pull the tone's frequency along.
    start = plain._replace(passive=frozenset(beside))
    full, full_square = sines.refined(record, sines.with_harmonics(record, start, wanted + beside))
    spectrum = sines.residual_spectrum(record, full)
    unwanted, noise, at_edge = plain_square, full_square, 0.0
    if record.windowed:
        # The window spreads a line across the band's edge, so those near one are fitted apart.
        apart = plain
        if at_edges or beside:
            apart = sines.refined(record, sines.with_harmonics(record, start, at_edges + beside))[0]
        unwanted = sines.residual_spectrum(record, apart).total(low, high)
        at_edge = float((np.abs(apart.without_passive().amplitudes[tones:]) ** 2).sum()) / 2
        noise = spectrum.total(low, high)
    # A fit takes some of the noise with it. The band holds this many samples' worth.
    worth = 2 * (high - low) * length
    unwanted /= max(1 - sines.absorbed(record, plain) / worth, _LEAST_LEFT)
    noise /= max(1 - sines.absorbed(record, full.without_passive()) / worth, _LEAST_LEFT)
    unwanted = max(unwanted + at_edge, _ROUNDING)
    noise = min(max(noise, _ROUNDING), unwanted)

    frequencies, powers = full.frequencies, np.abs(full.amplitudes) ** 2 / 2
    counted = (np.array(full.order) > 1) & full.active
    signal, strongest = powers[:tones].sum(), powers[:tones].max()
    spur_frequency, amplitude = sines.strongest_line(record, full, spectrum, low, high)
    spur, spur_frequency = max(
        [
            (amplitude**2 / 2, spur_frequency),
            *zip(powers[counted], frequencies[counted], strict=True),
        ]
    )
    amplitudes = np.abs(full.amplitudes[:tones]) * swing
    span = 2 * float(amplitudes.sum()) if full_scale is None else full_scale

    rising = np.argsort(frequencies[:tones])
    harmonics = np.full((tones, _HIGHEST_HARMONIC + 1), np.nan)
    harmonics[full.tone, full.order] = np.where(full.active, _decibels(powers / strongest), np.nan)
    variances = sines.amplitude_variances(record, plain)
    variances *= _noise_around(frequencies[:tones], spectrum, unwanted, low, high)
    errors = np.sqrt(variances) * swing / amplitudes
    return SineFit(
        sndr=float(_decibels(signal / unwanted)),
        snr=float(_decibels(signal / noise)),
        thd=float(_decibels(powers[counted].sum() / signal)) if counted.any() else -math.inf,
        sfdr=float(_decibels(strongest / max(spur, _ROUNDING))),
        enob=math.log2(span / swing / math.sqrt(12 * unwanted)),
        frequencies=check.frozen(frequencies[rising] * rate),
        amplitudes=check.frozen(amplitudes[rising]),
        harmonics=check.frozen(harmonics[rising, 2:]),
        spur=float(spur_frequency * rate),
        full_scale=span,
        band=band,
        rate=rate,
        notes=(
            *_ends_note(record, full, full_square),
            *_band_notes(frequencies[:tones], length, low, high, rate),
            *_notes(full, wanted, errors, length, rate),
        ),
        _floor=(spectrum.frequencies * rate, _decibels(spectrum.power / strongest)),
    )


def _require_enough(length: int, tones: int, band: tuple[float, float], rate: float) -> None:
    if band[0] >= band[1]:
        raise ValueError(
            f"the band from {band[0]:g} to {band[1]:g} Hz is empty; it must begin below its end, "
            f"and below half the rate, {rate / 2:g} Hz"
        )
    needed = _LEAST_SAMPLES_A_TONE * tones * rate / (2 * (band[1] - band[0]))
    if length < needed:
        raise ValueError(
            f"the record is too short: it has {length} samples, and {tones} tone(s) in this band "
            f"need at least {math.ceil(needed)}; record some thousands"
        )
    if (band[1] - band[0]) * 2**15 < rate:
        raise ValueError(
            f"the band from {band[0]:g} to {band[1]:g} Hz is too narrow for the rate; widen it to "
            f"{rate / 2**15:g} Hz, or sample more slowly"
        )


def _extent(length: int, read: Callable[[int, int], Array]) -> tuple[float, float]:
    """Give the middle of the samples' range, and half its width."""
    low, high = math.inf, -math.inf
    for first in range(0, length, 2**16):
        block = read(first, min(first + 2**16, length))
        for index in np.flatnonzero(~np.isfinite(block)):
            raise ValueError(
                f"samples must be finite, but sample {first + index} is {block[index]}"
            )
        low, high = min(low, float(block.min())), max(high, float(block.max()))
    swing = high / 2 - low / 2
    if swing <= 4 * math.ulp(high):
        what = "silent" if high == 0 else f"constant, at {high:g}"
        raise ValueError(f"the record is {what}, so it has no tone to measure; record a sine")
    return low + swing, swing


def _fit_tones(
    record: Record, tones: int, low: float, high: float, rate: float
) -> tuple[Fit, float]:
    """Fit the residual's strongest line, `tones` times over."""
    fit, square = sines.refined(record, Fit())
    # At 0 and at half the rate the residual is stationary in f, and no step would leave them.
    edge = 0.5 / record.length
    for _ in range(tones):
        spectrum = sines.residual_spectrum(record, fit)
        found = sines.strongest_line(record, fit, spectrum, low, high)[0]
        fit, square = sines.refined(record, fit.with_tone(min(max(found, edge), 0.5 - edge)))
        lines = np.r_[0, np.sort(fit.frequencies), 0.5]
        nearest = int(np.argmin(np.diff(lines)))
        if (lines[nearest + 1] - lines[nearest]) * record.length < _LEAST_DISTANCE:
            at = lines[max(nearest, 1)] * rate
            raise ValueError(_unresolved(nearest, len(fit.steps), at))
    return fit, square


def _depth(frequency: float, low: float, high: float) -> float:
    """Give the distance to the band's nearer edge; negative outside. 0 and 1/2 are no edges."""
    return min(frequency - low if low else math.inf, high - frequency if high < 0.5 else math.inf)


def _harmonics(record: Record, fit: Fit, low: float, high: float) -> tuple[_Lines, _Lines, _Lines]:
    """Give the harmonics in the band, those of them at its edges, and those just outside it."""
    depths = {
        (tone, order): _depth(abs(math.remainder(order * frequency, 1)), low, high)
        for order in range(2, _HIGHEST_HARMONIC + 1)
        for tone, frequency in enumerate(fit.frequencies.tolist())
    }
    margin, size = _ON_EDGE / record.length, min(record.length, sines.SEGMENT)
    inside = [line for line, depth in depths.items() if depth >= -margin]
    at_edges = [line for line in inside if depths[line] < _MAIN_LOBE / size]
    return inside, at_edges, [k for k, depth in depths.items() if -_SKIRT / size < depth < -margin]


def _noise_around(
    frequencies: Array, spectrum: Spectrum, power: float, low: float, high: float
) -> Array:
    """Give the variance of white noise as dense as that around each tone, or as the band's mean.

    Lines count only where they are close enough for the tone to be part of their skirt.
    """
    wide, close = _SKIRT / spectrum.segment, _MAIN_LOBE / spectrum.segment
    near = [
        max(spectrum.density(f - wide, f + wide), spectrum.total(f - close, f + close) / close / 4)
        for f in frequencies.tolist()
    ]
    variances: Array = np.maximum(near, power / (2 * (high - low)))
    return variances


def _unresolved(gap: int, found: int, frequency: float) -> str:
    """Say why a fit failed, whose gap number `gap` between 0, the tones and rate/2 is too small."""
    if gap == 0:
        cause = "is a drift, or the record is too short for it; record several cycles"
    elif gap == found:
        cause = "lies at half the rate, where samples do not show its amplitude; sample faster"
    else:
        cause = "cannot be told from another, or changes in size; record for longer"
    fewer = f", or measure only {found - 1} tone(s)" if found > 1 else ""
    return f"the tone found at {frequency:.6g} Hz {cause}{fewer}"


def _ends_note(record: Record, fit: Fit, square: float) -> list[str]:
    """Say if the record's ends set the figures, given the mean square that `fit` leaves."""
    if record.windowed or square < _OWN_ERROR:
        return []
    share = sines.residual_at_ends(record, fit, record.length // 10) / square
    if share < _SHARE_AT_ENDS:
        return []
    return [
        f"{share:.0%} of the noise lies in the first and last tenth of the record, as after a "
        "decode or a start-up; trim the ends for the figures of the steady signal"
    ]


def _band_notes(frequencies: Array, length: int, low: float, high: float, rate: float) -> list[str]:
    """Say which tones the fit has followed out of the band."""
    return [
        f"the tone at {frequency * rate:.6g} Hz lies outside the band, in which none was found; "
        "check the band and the number of tones"
        for frequency in sorted(frequencies.tolist())
        if _depth(frequency, low, high) < -_ON_EDGE / length
    ]


def _notes(fit: Fit, wanted: _Lines, errors: Array, length: int, rate: float) -> list[str]:
    """Say what limits the figures, given the band's harmonics and the tones' relative errors."""
    notes = []
    fitted = set(zip(fit.tone, fit.order, strict=True))
    for tone in np.argsort(fit.frequencies[: len(fit.steps)]).tolist():
        frequency = float(fit.frequencies[tone])
        name = f"the tone at {frequency * rate:.6g} Hz"
        if not errors[tone] <= _AMPLITUDE_ERROR:
            notes.append(
                f"{name} hardly stands out of the noise: its amplitude is uncertain by "
                f"{errors[tone]:.0%}; check the band and the number of tones, or record for longer"
            )
        if frequency * length < 0.99:
            notes.append(f"the record holds less than one cycle of {name}; record for longer")
        if hidden := [k for of, k in wanted if of == tone and (of, k) not in fitted]:
            notes.append(
                f"harmonic(s) {', '.join(map(str, hidden))} of {name} fall on another line, 0 Hz "
                "or half the rate, and are not measured apart; move the tone a little"
            )
    # The record repeats if, over all of it, no tone drifts from a simple fraction by a milliradian.
    fractions = [Fraction(f).limit_denominator(_LEAST_PHASES) for f in fit.frequencies.tolist()]
    period = math.lcm(*(fraction.denominator for fraction in fractions))
    drift = np.abs(fit.frequencies - np.array(fractions, float))[: len(fit.steps)].max()
    if period < min(_LEAST_PHASES, length) and 2 * np.pi * drift * length < 1e-3:
        notes.append(
            f"the signal repeats every {period} samples, so it tries only that many of a "
            "quantiser's codes; move the tone a little for a figure that holds for all"
        )
    return notes


def _decibels(ratio: Array | float) -> Array:
    decibels: Array = 10 * np.log10(np.maximum(ratio, _ROUNDING**2))
    return decibels
