"""The command plot: intervals, rate and signal over a whole file, a close look, and a spectrum."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot as draw
from .._checks import Array, Exact
from .._errors import UsageError
from .._extras import require
from .._io.access.paths import open_output
from .._io.decoding import Decoding, decoding_of
from .._io.decoding.band import round_rate, stated_fmax
from .._io.export import open_spike_sink
from .._io.header import Record, first_of
from .._io.opening import open_record
from .._machines import Machine
from .._span import Span
from .._spikes import Part, Spikes
from . import options, panels
from .codec import _say_assumed, open_spikes
from .console import progress, say
from .survey import MAX_SERIES, Envelope, Survey

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Spikes kept for the close look, those shown of them by default, and its least samples.
_KEPT = 2**20
_SHOWN = 240
_CLOSE_SAMPLES = 2000
_LAYOUT = [
    ["intervals", "intervals"],
    ["rate", "rate"],
    ["signal", "signal"],
    ["raster", "band"],
    ["close", "band"],
]


def plot(arguments: argparse.Namespace) -> int:
    """Draw the first track of a file, in bounded memory."""
    figure = require("matplotlib.figure", "plot").Figure((11, 10), layout="constrained")
    form = Path(arguments.output).suffix.lower()[1:] or "png"
    if form not in figure.canvas.get_supported_filetypes():
        raise UsageError(
            f"{arguments.output}: a picture cannot be written as {form!r}; use .png, .svg or .pdf"
        )
    with (
        open_spikes(arguments, stand_in=arguments.machine is None) as opened,
        _rereadable(opened) as record,
    ):
        _say_assumed(record)
        _Picture(figure, record, arguments).draw()
    with open_output(arguments.output) as file:
        try:
            figure.savefig(file, format=form, dpi=120)
        except RuntimeError as error:
            # Some formats need another program, as PGF needs LaTeX.
            cause = str(error).strip().partition("\n")[0]
            raise UsageError(f"{form} cannot be drawn ({cause}); use .png, .svg or .pdf") from None
    return 0


class _Picture:
    """One record's panels. The shading is the report that the command decode would print."""

    def __init__(self, figure: Figure, record: Record, arguments: argparse.Namespace) -> None:
        self._figure, self._record = figure, record
        self._start, self._stop = arguments.start, arguments.stop
        self._options = options.decoding_options(arguments)
        self._stated = stated_fmax(record, self._options.pop("fmax"))
        self._kept: list[Part] = []
        self._held = 0
        self._survey = Survey(record, self._options, self._keep)
        if self._survey.intervals.start is None:
            raise ValueError(f"{record.name} holds no spikes")
        self._first: Exact = self._survey.intervals.start
        # Times read best on the spikes' own axis, unless that would bury their digits.
        near = abs(float(self._first)) <= 100 * (self._survey.ends[1] - self._first)
        self._origin = 0 if near else self._first

    def draw(self) -> None:
        """Draw every panel, or say in it why it is empty."""
        record, survey = self._record, self._survey
        spikes, begin, end = self._close_look()
        axes = self._axes()
        shift = float(self._first - self._origin)
        panels.draw_intervals(axes["intervals"], survey.intervals, shift)
        panels.draw_rate(axes["rate"], survey.intervals, shift)
        axes["rate"].axvspan(begin, end, color="C2", alpha=0.4, label="the close look below")
        draw.raster(spikes, begin, end, ax=axes["raster"])
        axes["raster"].set_ylabel(axes["raster"].get_ylabel().replace(" (", "\n("), size="small")
        if 1 < len(labels := record.header.labels) <= MAX_SERIES and not record.header.merged:
            axes["raster"].set_yticks(range(len(labels)), labels, parse_math=False)
        if survey.band:
            panels.draw_band(axes["band"], survey.band, self._stated)
        else:
            self._explain(axes["band"], f"no spectrum: {survey.no_band}")
            axes["band"].set_xticks([])
        spans = self._draw_signals(axes["signal"], axes["close"], begin, end)
        last = float(survey.ends[1] - self._origin)
        times = [shift, last, *(t for span in spans for t in span[:2])]
        if margin := 0.01 * (max(times) - min(times)):
            axes["signal"].set_xlim(min(times) - margin, max(times) + margin)
        shades = draw._shade(axes["signal"], spans)
        for name in ("intervals", "close"):
            draw._shade(axes[name], spans)
        handles = [*shades, *axes["rate"].get_legend_handles_labels()[0]]
        self._figure.legend(
            handles=handles, loc="outside lower center", ncols=2, fontsize="small", frameon=False
        )
        title = Path(record.name).name + ", track 0" * (len(record.header.machines) > 1)
        axes["intervals"].set_title(title, loc="left", parse_math=False)

    def _axes(self) -> dict[str, Axes]:
        axes = self._figure.subplot_mosaic(
            _LAYOUT,  # type: ignore[arg-type]
            height_ratios=[2, 1, 2, 1, 2],
            width_ratios=[3, 2],
        )
        for upper, lower in (("intervals", "signal"), ("rate", "signal"), ("raster", "close")):
            axes[upper].sharex(axes[lower])
            axes[upper].tick_params(labelbottom=False)
            axes[upper].xaxis.label.set_visible(False)
            axes[lower].set(
                xlabel="time (s)" + f" after {float(self._origin):.15g}" * bool(self._origin),
                ylabel="decoded rate (Hz)" if self._record.assumed else "decoded signal",
            )
        axes["close"].locator_params("x", nbins=5)
        return axes

    def _keep(self, part: Part) -> None:
        """Keep the spikes from a little before the range on."""
        if self._start is not None and first_of(part) < self._start:
            self._kept, self._held = self._kept[-1:], 0
        if self._held < _KEPT:
            self._kept.append(part)
            self._held += part.between(self._start, None).size

    def _close_look(self) -> tuple[Spikes, float, float]:
        """Give the kept spikes on the picture's axis, and the stretch of them to show."""
        moved = [
            part._replace(
                origin=0, times=tuple(t + float(part.origin - self._origin) for t in part.times)
            )
            for part in self._kept
        ]
        spikes = self._record.header.spikes(0, moved)
        times = np.sort(np.concatenate(spikes.times))
        begin, end = (
            None if t is None else float(t - self._origin) for t in (self._start, self._stop)
        )
        if begin is None:
            begin = times.item(_liveliest(times, spikes.tem) if end is None else 0)
            if source := self._record.header.source:
                # An encoder fires before the first sample, where nothing is decoded.
                begin = min(max(begin, float(source.start - self._origin)), times.item(-1))
        if begin > times[-1] or (end is not None and end <= begin):
            raise ValueError(f"{self._record.name} has no spikes in the range asked for")
        last = times.item(min(int(np.searchsorted(times, begin)) + _SHOWN, len(times) - 1))
        return spikes, begin, last if end is None else min(end, times.item(-1))

    def _draw_signals(self, whole: Axes, close: Axes, begin: float, end: float) -> list[Span]:
        """Draw the signal over the range and over the close look, and give the range's spans."""
        header, band = self._record.header, self._survey.band
        fmax, rate = self._stated, None
        if fmax is None and band is None:
            for ax in (whole, close):
                panels.draw_reason(ax, "not decoded: give `fmax=`")
            return []
        # Several tracks share the widest of their bands, which the decoding finds.
        if fmax is None and band and len(header.machines) == 1:
            fmax, rate = band.fmax, None if header.source else round_rate(band.fmax)
        spans: list[Span] = []
        if decoded := self._decode(whole, None, fmax=fmax, rate=rate):
            decoding, signal, shift = decoded
            fmax, spans = decoding.fmax, decoding.report._moved_to(self._origin).unreliable
            panels.draw_signal(whole, signal, shift, spans)
        if fmax and end > begin:
            rate = max(_CLOSE_SAMPLES / (end - begin), 4 * fmax)
            if decoded := self._decode(close, (begin, end), fmax=fmax, rate=rate):
                panels.draw_signal(close, *decoded[1:], spans)
        return spans

    def _decode(
        self, ax: Axes, window: tuple[float, float] | None, **grid: Any
    ) -> tuple[Decoding, Envelope, float] | None:
        """Give a finished decoding, its samples and their first time; or say on `ax` why not.

        A `window` is cut from the range's own blocks, so that the range's report describes it.
        """
        signal = Envelope(min(self._record.header.machines[0].signals, MAX_SERIES))
        try:
            decoding = decoding_of(self._record, self._start, self._stop, **grid, **self._options)
            if window:
                first, end = (max(decoding._index(self._origin + Fraction(t)), 0) for t in window)
                decoding.restrict(first, end)
            with progress(decoding.expected, "samples") as show:
                for block in decoding.blocks():
                    t = np.arange(decoding.samples - len(block), decoding.samples) / decoding.rate
                    for k in range(len(signal.counts)):
                        signal.add(k, t, block[:, k])
                    show(decoding.samples)
        except UsageError:
            raise
        except ValueError as error:
            self._explain(ax, f"not decoded: {error}")
            return None
        return decoding, signal, float(decoding._time(decoding.first) - self._origin)

    def _explain(self, ax: Axes, reason: str) -> None:
        say(reason)
        panels.draw_reason(ax, reason)


@contextmanager
def _rereadable(record: Record) -> Iterator[Record]:
    """Give the record itself, or a copy on disk of one that can be read only once."""
    if record.rereadable:
        yield record
        return
    with tempfile.TemporaryDirectory(prefix="fasttem-") as folder:
        path = str(Path(folder, "copy.spikes"))
        with open_spike_sink(path, record.header, None) as sink:
            for track, part in record.parts():
                sink.write(track, part)
            sink.length = None if record.cut_short else record.length
        with open_record(path) as copy:
            copy.name = record.name
            yield copy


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
