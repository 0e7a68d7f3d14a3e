"""Pictures of signals, spikes and errors. Needs the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns what it drew on. `start` and `stop`
are by default those of the signal or the spikes.
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks as check
from . import _core
from ._checks import Array
from ._codec.encode import checked_signals, checked_span, encode
from ._codec.reconstruction import Reconstruction
from ._extras import require
from ._machines import Machine, Signs
from ._signals import Signal
from ._span import Span
from ._spikes import Spikes, checked_spikes
from .reference import integrators as _traces

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = ["encoding", "error", "integrators", "raster", "reconstruction", "signal", "spectrum"]

require("matplotlib", "plot")

# Past these, a curve is drawn as its envelope and a raster as its density.
_POINTS = 8000
_MARKS = 20_000
_MAX_EVALUATED = 2**21
_FAULT_COLOURS = ("C3", "C4", "C8", "C9", "C5", "C6")


def signal(
    x: Signal,
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a signal.

    Parameters
    ----------
    x : signal
    start, stop : float, optional
        The span to draw, in seconds.
    ax : matplotlib Axes, optional
        By default a new figure.
    **style
        Keywords for matplotlib's `plot`.

    Returns
    -------
    matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1, 0.4], 0.5)
    >>> ft.plot.signal(x, 0, 20, color="C1").get_ylabel()
    'signal'
    """
    ax = _axes(ax)
    t = _times(x, start, stop)
    _curve(ax, t, x(t), **style)
    ax.set(xlabel="time (s)", ylabel="signal", xlim=(t[0], t[-1]))
    return ax


def integrators(
    x: Signal | Sequence[Signal],
    tem: Machine,
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw each channel's integrator or reference, which holds `tem.initial` at `start`.

    Parameters
    ----------
    x : signal, or with `mixing` a sequence of them
    tem : machine
    start, stop : float, optional
        The span to draw, in seconds.
    ax : matplotlib Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1, 0.4], 0.5)
    >>> len(ft.plot.integrators(x, ft.TEM(1, 1, 2, channels=3), 0, 10).lines)
    3
    """
    ax = _axes(ax)
    t = np.linspace(*checked_span(checked_signals(x, tem), tem, start, stop), _POINTS)
    ax.plot(t, _traces(x, tem, t).T, linewidth=1)
    ax.set(xlabel="time (s)", ylabel=tem._TRACE, xlim=(t[0], t[-1]))
    return ax


def raster(
    spikes: Spikes, start: float | None = None, stop: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one row of marks a channel, or their density if they are too many to tell apart.

    Where each spike has its own sign, those of +1 take the upper half of the row.

    Parameters
    ----------
    spikes : Spikes
    start, stop : float, optional
        The span to draw, in seconds.
    ax : matplotlib Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> ft.plot.raster(ft.Spikes([[1, 2, 4]], ft.TEM(1, 1, 2))).get_ylabel()
    'channel'
    """
    ax = _axes(ax)
    fired = [t for t in checked_spikes(spikes).times if len(t)]
    begin = (
        min((t[0] for t in fired), default=0.0) if start is None else check.number("start", start)
    )
    end = max((t[-1] for t in fired), default=1.0) if stop is None else check.number("stop", stop)
    rows = spikes.times
    if spikes.tem._SIGNS is Signs.FREE:
        signed = zip(rows, spikes.signs or (), strict=True)
        rows = [t[signs == sign] for t, signs in signed for sign in (-1, 1)]
    channels = spikes.tem.channels
    split = len(rows) // channels
    shown = [t[np.searchsorted(t, begin) : np.searchsorted(t, end, "right")] for t in rows]
    if sum(map(len, shown)) <= _MARKS:
        offsets = (0.0,) if split == 1 else (-0.2, 0.2)
        ax.eventplot(
            shown,
            lineoffsets=[i + offset for i in range(channels) for offset in offsets],
            linelengths=max(0.8 / split, channels / 50),
            linewidths=1,
            colors=[f"C{i % 10}" for i in range(len(shown))],
        )
    else:
        counts = [np.diff(np.searchsorted(t, np.linspace(begin, end, 1001))) for t in shown]
        extent = (begin, end, -0.5, channels - 0.5)
        ax.imshow(
            np.array(counts),
            aspect="auto",
            origin="lower",
            extent=extent,
            cmap="Greys",
            interpolation="nearest",
        )
    label = "channel" if split == 1 else "channel (+1 above, −1 below)"
    ax.set(xlabel="time (s)", ylabel=label, ylim=(-0.5, channels - 0.5))
    ax.yaxis.set_major_locator(
        require("matplotlib.ticker", "plot").MaxNLocator("auto", integer=True, min_n_ticks=1)
    )
    if end > begin:
        ax.set_xlim(begin, end)
    return ax


def encoding(
    x: Signal | Sequence[Signal],
    tem: Machine,
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw the signal, the integrators and the spikes, on three axes.

    Parameters
    ----------
    x : signal, or with `mixing` a sequence of them
    tem : machine
    start, stop : float, optional
        The span to draw, in seconds.
    ax : three matplotlib Axes, optional
        By default a new figure.

    Returns
    -------
    three matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1, 0.4], 0.5)
    >>> [ax.get_ylabel() for ax in ft.plot.encoding(x, ft.TEM(1, 1, 2), 0, 10)]
    ['signal', 'integrators', 'channel']
    """
    signals = checked_signals(x, tem)
    begin, end = checked_span(signals, tem, start, stop)
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(3, sharex=True, layout="constrained")[1]
    if np.shape(ax) != (3,):  # type: ignore[arg-type]
        raise ValueError("ax must be three axes: for the signal, the integrators and the spikes")
    for one in signals:
        signal(one, begin, end, ax=ax[0])
    integrators(signals, tem, begin, end, ax=ax[1])
    raster(encode(signals, tem, begin, end), begin, end, ax=ax[2])
    for upper in ax[:2]:
        upper.set_xlabel("")
    return ax


def reconstruction(
    recovered: Signal,
    truth: Callable[[Array], Array] | Sequence[Signal] | None = None,
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw a decoded signal over the true one, and shade what its report calls unreliable.

    Parameters
    ----------
    recovered : signal
        Such as the result of `decode`.
    truth : callable, or a sequence of signals, optional
        Gives the true values at an array of times.
    start, stop : float, optional
        The span to draw, in seconds.
    ax : matplotlib Axes, optional
        By default a new figure.

    Returns
    -------
    matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1, 0.4], 0.5)
    >>> decoded = ft.decode(ft.encode(x, ft.TEM(1, 0.4, 2), stop=100), fmax=0.5)
    >>> [line.get_label() for line in ft.plot.reconstruction(decoded, x).lines]
    ['original', 'decoded']
    """
    ax = _axes(ax)
    t = _times(recovered, start, stop)
    if truth is not None:
        _curve(ax, t, _values(truth, t), color="0.7", linewidth=3, label="original")
    signal(recovered, t[0], t[-1], ax=ax, linewidth=1, label="decoded")
    _shade(ax, _unreliable(recovered))
    ax.legend(loc="upper right")
    return ax


def error(
    recovered: Signal,
    truth: Callable[[Array], Array] | Sequence[Signal],
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the size of the error on a logarithmic scale, and shade what is unreliable.

    Parameters
    ----------
    recovered : signal
        Such as the result of `decode`.
    truth : callable, or a sequence of signals
        Gives the true values at an array of times.
    start, stop : float, optional
        The span to draw, in seconds.
    ax : matplotlib Axes, optional
        By default a new figure.
    **style
        Keywords for matplotlib's `plot`.

    Returns
    -------
    matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1, 0.4], 0.5)
    >>> decoded = ft.decode(ft.encode(x, ft.TEM(1, 0.4, 2), stop=100), fmax=0.5)
    >>> ft.plot.error(decoded, x).get_yscale()
    'log'
    """
    ax = _axes(ax)
    t = _times(recovered, start, stop)
    size = np.abs(recovered(t) - _values(truth, t))
    step = math.ceil(len(t) / _POINTS)
    ax.semilogy(
        t[::step],
        np.maximum.reduceat(size, np.arange(0, len(t), step)),
        **{"linewidth": 1, **style},
    )
    ax.set(xlabel="time (s)", ylabel="|error|", xlim=(t[0], t[-1]))
    if _shade(ax, _unreliable(recovered)):
        ax.legend(loc="upper right")
    return ax


def spectrum(
    x: Signal,
    start: float | None = None,
    stop: float | None = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the amplitude spectrum in dB up to twice `fmax`; a tone of amplitude 1 is at 0 dB.

    A long signal is averaged over 16 stretches.

    Parameters
    ----------
    x : signal
    start, stop : float, optional
        The span to analyse, in seconds.
    ax : matplotlib Axes, optional
        By default a new figure.
    **style
        Keywords for matplotlib's `plot`.

    Returns
    -------
    matplotlib Axes
        What it drew on.

    Examples
    --------
    >>> import fasttem as ft
    >>> x = ft.ToneSignal([0.1, 0.4], 0.5)
    >>> ft.plot.spectrum(x, 0, 500).get_xlabel()
    'frequency (Hz)'
    """
    ax = _axes(ax)
    span = _times(x, start, stop)[[0, -1]]
    rate = 4 * x.fmax or 64 / (span[1] - span[0])
    count = int(np.clip((span[1] - span[0]) * rate, 16, 2**14))
    starts = np.linspace(span[0], max(span[1] - count / rate, span[0]), 16 if count == 2**14 else 1)
    # Side lobes 220 dB down, if the stretch is long enough to afford so wide a main lobe.
    window = np.kaiser(count, min(26, count / 8))
    values = np.moveaxis(x(starts[:, None] + np.arange(count) / rate), 1, -1)
    power = np.mean(np.abs(np.fft.rfft(values * window) * 2 / window.sum()) ** 2, axis=0).T
    ax.plot(
        np.fft.rfftfreq(count, 1 / rate), 10 * np.log10(power + 1e-300), **{"linewidth": 1, **style}
    )
    ax.axvline(x.fmax, color="0.5", linestyle=":")
    ax.set(xlabel="frequency (Hz)", ylabel="amplitude (dB)", xlim=(0, rate / 2))
    return ax


def _axes(ax: Axes | None) -> Axes:
    made: Axes = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    return made


def _times(x: Signal, start: float | None, stop: float | None) -> Array:
    if not isinstance(x, Signal):
        raise TypeError(f"x must be one of fasttem's signals, not {type(x).__name__}")
    own = x._span(0.0)
    begin = own[0] if start is None else check.number("start", start)
    end = own[1] if stop is None else check.number("stop", stop)
    if end is None or end <= begin:
        raise ValueError(f"stop must be a time after start={begin:g}, not {end}")
    return np.linspace(begin, end, int(np.clip(16 * x.fmax * (end - begin), 2000, _MAX_EVALUATED)))


def _values(truth: Callable[[Array], Array] | Sequence[Signal], t: Array) -> Array:
    return truth(t) if callable(truth) else np.stack([one(t) for one in truth], -1)


def _curve(ax: Axes, t: Array, values: Array, **style: Any) -> None:
    if len(t) > _POINTS:
        edges = np.arange(0, len(t), math.ceil(2 * len(t) / _POINTS))
        bounds = np.minimum.reduceat(values, edges), np.maximum.reduceat(values, edges)
        t, values = np.repeat(t[edges], 2), np.stack(bounds, 1).reshape(-1, *values.shape[1:])
    ax.plot(t, values, **style)


def _unreliable(recovered: Signal) -> list[Span]:
    return recovered.report.unreliable if isinstance(recovered, Reconstruction) else []


def _shade(ax: Axes, spans: Sequence[Span]) -> list[Artist]:
    """Shade the spans in view, with a colour and a label for each kind, and give the shades."""
    limits = ax.axis()
    left, right = limits[:2]
    kinds: dict[str, list[Span]] = {}
    for span in spans:
        kinds.setdefault(span.kind if _core.is_fault(span.kind) else "", []).append(span)
    colours = cycle(_FAULT_COLOURS)
    shades: list[Artist] = []
    for kind, own in kinds.items():
        colour = next(colours) if kind else "0.5"
        cut = [(max(a, left), min(b, right)) for a, b, _ in own if a < right and b > left]
        if not cut:
            continue
        cause = textwrap.shorten(re.split("[:;]| [(]", own[0].reason)[0], 75, placeholder="…")
        # The outline keeps a span in sight that is narrower than a pixel.
        shade = ax.broken_barh(
            [(a, b - a) for a, b in cut],
            (0, 1),
            transform=ax.get_xaxis_transform(),
            color=colour,
            alpha=0.2,
            linewidth=1,
            label=f"{kind}: {cause}" if kind else "ends of the record",
        )
        shades.append(shade)
    ax.axis(limits)
    return shades
