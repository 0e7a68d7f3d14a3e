"""The command plot: the firing rate over a whole file, and a close look at one stretch."""

from __future__ import annotations

import argparse
import warnings
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot as draw
from .._checks import Array
from .._codec.decode import decode
from .._errors import UsageError
from .._extras import require
from .._io.access.paths import open_output
from .._io.header import Record, first_of
from .._machines import Machine
from .._report import ReconstructionWarning
from .._spikes import Part
from . import options
from .codec import open_spikes
from .console import progress

_BINS = 2048
# Spikes kept for the close look, and shown of them by default.
_KEPT = 2**20
_SHOWN = 240


class _Histogram:
    """Counts spikes in bins that double in width whenever the record outgrows them."""

    def __init__(self, part: Part) -> None:
        self.start = first_of(part)
        span = max(t[-1] for t in part.times if len(t)) - float(self.start - part.origin)
        self.width = max(span, 1e-30) / min(max(part.size // 64, 1), _BINS - 1)
        self.counts = np.zeros(_BINS)
        self.end = 0.0

    def add(self, part: Part) -> None:
        times = np.concatenate(part.times) + float(part.origin - self.start)
        self.end = max(self.end, float(times.max()))
        while self.end >= self.width * _BINS:
            self.counts = np.r_[self.counts.reshape(-1, 2).sum(1), np.zeros(_BINS // 2)]
            self.width *= 2
        self.counts += np.bincount(np.maximum(times / self.width, 0).astype(int), minlength=_BINS)

    def rates(self) -> tuple[Array, Array]:
        """Give the spikes a second in each full bin, and the bins' edges."""
        full = max(int(self.end / self.width + 1e-9), 1)
        return self.counts[:full] / self.width, np.arange(full + 1) * self.width


def plot(arguments: argparse.Namespace) -> int:
    """Draw the first track of a file, in one pass and bounded memory."""
    figure = require("matplotlib.figure", "plot").Figure((10, 7), layout="constrained")
    form = Path(arguments.output).suffix.lower()[1:] or "png"
    if form not in figure.canvas.get_supported_filetypes():
        raise UsageError(
            f"{arguments.output}: a picture cannot be written as {form!r}; use .png, .svg or .pdf"
        )
    with open_spikes(arguments) as record:
        histogram, parts = _survey(record, arguments.start)
    settings = options.decoding_options(arguments)
    fmax = settings.pop("fmax") or record.header.fmax
    axes = figure.subplots(3 if fmax else 2)
    _draw_rate(axes[0], record, histogram)

    spikes = record.header.spikes(0, parts)
    times = np.sort(np.concatenate(spikes.times))
    asked = [
        None if t is None else float(t - spikes.origin) for t in (arguments.start, arguments.stop)
    ]
    if asked[0] is not None and (
        asked[0] > times[-1] or (asked[1] is not None and asked[1] <= asked[0])
    ):
        raise ValueError(f"{record.name} has no spikes in the range asked for")
    liveliest = _liveliest(times, spikes.tem) if asked == [None, None] else 0
    begin = times[liveliest] if asked[0] is None else asked[0]
    last = times[min(int(np.searchsorted(times, begin)) + _SHOWN, len(times) - 1)]
    end = last if asked[1] is None else min(asked[1], times[-1])
    draw.raster(spikes, begin, end, ax=axes[1])
    shift = float(spikes.origin - histogram.start)
    axes[0].axvspan(begin + shift, end + shift, color="C1", alpha=0.4)
    if fmax:
        settings.setdefault("use_shifts", record.header.known_shifts)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReconstructionWarning)
            draw.reconstruction(decode(spikes, fmax, **settings), None, begin, end, ax=axes[2])
    for ax in axes[1:] if spikes.origin else ():
        ax.set_xlabel(f"time (s) after {float(spikes.origin):.15g}")
    with open_output(arguments.output) as file:
        try:
            figure.savefig(file, format=form, dpi=120)
        except RuntimeError as error:
            # Some formats need another program, as PGF needs LaTeX.
            cause = str(error).strip().partition("\n")[0]
            raise UsageError(f"{form} cannot be drawn ({cause}); use .png, .svg or .pdf") from None
    return 0


def _survey(record: Record, start: Fraction | None) -> tuple[_Histogram, list[Part]]:
    """Count all spikes, and keep those from a little before `start` on."""
    histogram = None
    kept: list[Part] = []
    seen = held = 0
    with progress(None, "spikes") as show:
        for track, part in record.parts():
            if track or not part.size:
                continue
            histogram = histogram or _Histogram(part)
            histogram.add(part)
            seen += part.size
            show(seen)
            if start is not None and first_of(part) < start:
                kept, held = kept[-1:], 0
            if held < _KEPT:
                kept.append(part)
                held += part.between(start, None).size
    if histogram is None:
        raise ValueError(f"{record.name} holds no spikes")
    return histogram, kept


def _liveliest(times: Array, tem: Machine) -> int:
    """Give the start of the stretch, away from the ends, in which the firing rate varies most.

    For a machine that falls silent, give that in which it is highest.
    """
    turns = times[tem.channels :] - times[: -tem.channels]
    count = len(turns) // _SHOWN
    if count < 5:
        return 0
    stretches = turns[: count * _SHOWN].reshape(count, -1)[2:-2]
    score = -stretches.sum(axis=1) if tem._falls_silent() else stretches.std(axis=1)
    return (2 + int(score.argmax())) * _SHOWN


def _draw_rate(ax: Any, record: Record, histogram: _Histogram) -> None:
    ax.stairs(*histogram.rates(), baseline=None)
    ax.set(
        xlabel=f"time (s) after the first spike, at {float(histogram.start):.12g}",
        ylabel="spikes a second",
    )
    ax.set_title(
        Path(record.name).name + ", track 0" * (len(record.header.machines) > 1), parse_math=False
    )
