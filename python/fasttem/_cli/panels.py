"""The panels of the command plot. Their times are seconds after one origin."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._codec.band import Band
from .._span import Span
from .console import with_flags
from .survey import Envelope, Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPIKES_PER_BIN = 64
# Values that span a larger ratio get a logarithmic axis.
_LINEAR_RATIO = 30


def draw_intervals(ax: Axes, intervals: Intervals, shift: float) -> None:
    """Draw each interval as a dot, or the range of those that are too close to tell apart."""
    ax.set_ylabel("interval (s)")
    if not intervals.count:
        draw_reason(ax, "no channel has two spikes")
        return
    size = 5 if intervals.count < 300 else 2
    for k, (t, low, high) in enumerate(intervals.envelope.series()):
        colour = f"C{k}"
        crowded = intervals.envelope.counts[k][intervals.envelope.counts[k] > 0] > 2
        ax.vlines(t[crowded] + shift, low[crowded], high[crowded], color=colour, alpha=0.3)
        # A dollar sign would begin a formula.
        label = intervals.names[k].replace("$", r"\$")
        ax.plot(np.r_[t, t] + shift, np.r_[low, high], ".", color=colour, ms=size, label=label)
    shortest, longest = intervals.shortest[0], intervals.longest[0]
    if longest > _LINEAR_RATIO * shortest > 0:
        ax.set_yscale("log")
    elif longest - shortest < 1e-9 * longest:
        # A steady clock's intervals differ only by their rounding.
        ax.set_ylim(0.9 * longest, 1.1 * longest)
    if len(intervals.names) > 1:
        ax.legend(
            handles=list(ax.lines),
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(intervals.names),
            borderaxespad=0,
            markerscale=8 / size,
            handletextpad=0,
            columnspacing=0.5,
            fontsize="small",
            frameon=False,
        )


def draw_rate(ax: Axes, intervals: Intervals, shift: float) -> None:
    """Draw the firing rate of all channels together, in bins that hold enough to count."""
    ax.set_ylabel("spikes\nper second")
    envelope = intervals.spikes
    if not envelope.end:
        return
    used = int(envelope.end / envelope.width) + 1
    bins = min(max(intervals.count // _SPIKES_PER_BIN, 1), max(used // 2, 1))
    firsts = np.arange(bins) * used // bins
    edges = np.r_[firsts * envelope.width, envelope.end]
    # The first and the last spike stand on an edge, and count half.
    counts = np.add.reduceat(envelope.counts[0], firsts)
    np.subtract.at(counts, [0, -1], 0.5)
    rates = counts / np.diff(edges)
    ax.stairs(rates, edges + shift, baseline=None)
    # A count that is off by one should not fill the panel.
    margin = 0.08 * rates.max()
    ax.set_ylim(rates.min() - margin, rates.max() + margin)


def draw_signal(ax: Axes, signal: Envelope, shift: float, spans: Sequence[Span]) -> None:
    """Draw decoded samples, to the scale of those outside the unreliable spans."""
    trusted = []
    for t, low, high in signal.series():
        values = np.c_[low, high]
        ax.plot(np.repeat(t + shift, 2), values.ravel(), linewidth=0.8)
        sound = np.ones(len(t), bool)
        for span in spans:
            reach = span.start - signal.width, span.stop + signal.width
            sound[slice(*np.searchsorted(t + shift, reach))] = False
        trusted.append(values[sound].ravel())
    values = np.concatenate(trusted)
    if len(values) > signal.counts.astype(bool).sum() / 2:
        margin = max(0.15 * np.ptp(values), 1e-6 * np.abs(values).max())
        if margin:
            ax.set_ylim(values.min() - margin, values.max() + margin)


def draw_band(ax: Axes, band: Band, stated: float | None) -> None:
    """Draw the spectra of the decoded signal and of its noise, with the fmax found and stated."""
    for density, colour, label in ((band.signal, "C0", "decoded"), (band.noise, "C1", "noise")):
        levels = 10 * np.log10(np.where(density > 0, density, np.nan))
        ax.plot(band.hertz, levels, color=colour, linewidth=0.8, label=label)
    found = f"fmax found, {band.fmax:.5g} Hz" + " (all that fits)" * band.fmax.filled
    ax.axvline(band.fmax, color="k", linestyle="--", linewidth=1, label=found)
    if stated:
        ax.axvline(stated, color="C2", linestyle=":", label=f"fmax stated, {stated:.5g} Hz")
    widest = max(band.fmax, stated or 0)
    right = max(min(band.hertz[-1], 3 * widest), 1.05 * widest)
    ax.set(xlabel="frequency (Hz)", ylabel="density (dB of 1 unit²/Hz)", xlim=(0, right))
    # The mean was taken off, which leaves a notch of any depth at 0 Hz.
    floor = np.quantile(np.minimum(band.signal, band.noise)[band.hertz <= right], 0.05)
    if floor > 0:
        top = 10 * np.log10(max(band.signal.max(), band.noise.max()))
        ax.set_ylim(10 * np.log10(floor) - 10, top + 5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize="small", frameon=False)
    ax.grid(alpha=0.25)


def draw_reason(ax: Axes, reason: str) -> None:
    """Say why a panel is empty."""
    text = textwrap.fill(with_flags(reason), 44, break_on_hyphens=False)
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", parse_math=False)
    ax.set_yticks([])
