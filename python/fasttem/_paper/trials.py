"""The simulations behind Figures 8 to 11: the published decoder and ours, on the same spikes."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from .. import reference
from .._codec.decode import decode
from .._codec.encode import encode
from .._machines import TEM
from .._report import ReconstructionWarning
from .._spikes import Spikes
from ..reference._experiments import noise_deviation

DURATION = 20.0
_STEP = 1e-4

_HALF_OCTAVES = [0.25 * 2 ** (k / 2) for k in range(11)]
_SHIFTS = [10 ** (-k / 2) for k in range(17)]
_LEVELS = [10.0**k for k in range(-8, 1)]


class Cell(NamedTuple):
    """One point of a figure. `shift` is in units of δ, and None for one channel."""

    figure: str
    omega_over_pi: float
    channels: int
    shift: float | None
    noise_level: float = 0.0


def _banks(shifts: list[float]) -> list[tuple[int, float | None]]:
    return [(1, None), *((2, shift) for shift in shifts)]


CELLS = [
    *(
        Cell("8", omega, m, 2 / m if m > 1 else None)
        for omega in range(1, 21)
        for m in range(1, 11)
    ),
    *(
        Cell("9", omega, *bank)
        for bank in _banks([1, 0.5, 0.25])
        for omega in (0.25, 0.5, 1, 2, 3, 6, 9, 12, 15)
    ),
    *(Cell("10", omega, *bank) for omega in _HALF_OCTAVES for bank in _banks(_SHIFTS)),
    *(Cell("11a", omega, 2, 1, level) for omega in _HALF_OCTAVES for level in _LEVELS),
    *(Cell("11b", 2, *bank, level) for level in _LEVELS for bank in _banks(_SHIFTS)),
]


def groups() -> list[list[Cell]]:
    """Give the cells that share their random signals: those of one figure and bandwidth."""
    shared: dict[tuple[str, float], list[Cell]] = {}
    for cell in CELLS:
        shared.setdefault((cell.figure, cell.omega_over_pi), []).append(cell)
    return list(shared.values())


def run_trial(cells: list[Cell], seed: list[int]) -> list[tuple[float, float]]:
    """Give the RMS errors, published and ours, for one group of cells on one random signal."""
    rng = np.random.default_rng(seed)
    fmax = cells[0].omega_over_pi / 2
    signal = reference.random_signal(fmax, DURATION, rng)
    stepping = cells[0].figure in ("8", "9")
    samples = signal(np.arange(0, DURATION, _STEP if stepping else 0.005))
    bias = float(np.abs(samples).max()) + 1
    errors = []
    for cell in cells:
        tem = TEM(1, 1, bias, initial=-1 + (cell.shift or 0) * np.arange(cell.channels))
        jitter = None
        spikes: Spikes
        if stepping:
            spikes, jitter = (
                reference.stepping_encode(samples, tem, step=_STEP),
                _STEP / math.sqrt(12),
            )
        else:
            spikes = encode(signal, tem, 0, DURATION, threads=1)
        if cell.noise_level:
            jitter = min(noise_deviation(spikes.times[0], cell.noise_level), 0.5 / fmax)
            spikes = reference.add_timing_noise(spikes, cell.noise_level, rng)
        published = reference.closed_form(spikes, fmax, 1e-10 if cell.figure == "9" else 1e-12)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReconstructionWarning)
            ours = decode(spikes, fmax, jitter=jitter, threads=1)
        errors.append((reference.rms_error(signal, published), reference.rms_error(signal, ours)))
    return errors
