"""Figures 8 to 11: mean errors, with the published decoder on the left and ours on the right."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from .trials import Cell

Errors = dict[Cell, tuple[float, float]]

_DECODERS = ("published decoder", "fasttem")
_OMEGA = "bandwidth Ω / π"
_SHIFT = "shift α / δ (last: one channel)"
_NOISE = "timing noise level"


def figure_8(figure: Any, errors: Errors) -> None:
    """Channels against bandwidth."""
    axes = figure.subplots(1, 2)
    _heat(
        figure,
        axes,
        errors,
        "8",
        lambda c: (c.channels, c.omega_over_pi),
        ("channels", _OMEGA),
        1e-5,
    )
    for ax in axes:
        # Theorem 1 with b − c = 1: Ω < Mπ/2. Cell centres are at M − 1 and Ω/π − 1.
        ax.plot([1, 9], [0, 4], "w--", linewidth=1)
        ax.text(5.5, 0.4, "Theorem 1", color="w", fontsize=8)
    figure.suptitle("Figure 8: M channels recover M times the bandwidth (stepping encoder)")


def figure_9(figure: Any, errors: Errors) -> None:
    """The bandwidth does not depend on the shift."""
    for side, ax in enumerate(figure.subplots(1, 2, sharey=True)):
        for shift in (None, 1, 0.5, 0.25):
            line = [
                (c.omega_over_pi, e[side])
                for c, e in errors.items()
                if c.figure == "9" and c.shift == shift
            ]
            ax.loglog(
                *zip(*line, strict=True),
                ".-",
                label=f"2 channels, α = {shift}δ" if shift else "1 channel",
            )
        for bound in (0.5, 1):
            ax.axvline(bound, color="0.5", linestyle="--", linewidth=1)
        ax.set(
            xlabel=f"{_OMEGA} (dashed: Theorem 1 for 1 and 2 channels)",
            ylabel="" if side else "RMS error",
            title=_DECODERS[side],
        )
        ax.legend()
    figure.suptitle("Figure 9: the shift does not change the bandwidth (stepping encoder)")


def figure_10(figure: Any, errors: Errors) -> None:
    """Shift against bandwidth."""
    _heat(
        figure,
        figure.subplots(1, 2),
        errors,
        "10",
        lambda c: (-(c.shift or 0), c.omega_over_pi),
        (_SHIFT, _OMEGA),
        1e-14,
    )
    figure.suptitle("Figure 10: small shifts are ill-conditioned")


def figure_11(figure: Any, errors: Errors) -> None:
    """Timing noise against bandwidth, and against shift."""
    upper, lower = figure.subplots(2, 2)
    _heat(
        figure,
        upper,
        errors,
        "11a",
        lambda c: (c.noise_level, c.omega_over_pi),
        (_NOISE, _OMEGA),
        1e-9,
    )
    _heat(
        figure,
        lower,
        errors,
        "11b",
        lambda c: (-(c.shift or 0), c.noise_level),
        (_SHIFT, _NOISE),
        1e-9,
    )
    figure.suptitle("Figure 11: timing noise, at α = δ (above) and at Ω = 2π (below)")


def _heat(
    figure: Any,
    axes: Any,
    errors: Errors,
    name: str,
    place: Callable[[Cell], tuple[float, float]],
    labels: tuple[str, str],
    lowest: float,
) -> None:
    """Draw one figure's cells; a coordinate that is negated runs downwards."""
    cells = {place(cell): pair for cell, pair in errors.items() if cell.figure == name}
    xs, ys = (sorted({key[i] for key in cells}) for i in (0, 1))
    for side, ax in enumerate(axes):
        values = np.array([[cells[x, y][side] for x in xs] for y in ys])
        image = ax.imshow(values, origin="lower", aspect="auto", norm=LogNorm(lowest, 1, clip=True))
        for axis, ticks in ((ax.xaxis, xs), (ax.yaxis, ys)):
            shown = [*range(0, len(ticks) - 1, 1 + len(ticks) // 11), len(ticks) - 1]
            axis.set_ticks(shown, [f"{abs(ticks[i]):.3g}" for i in shown], fontsize=8)
        ax.tick_params("x", labelrotation=90 * (len(xs) > 10))
        ax.set(xlabel=labels[0], ylabel=labels[1], title=_DECODERS[side])
    figure.colorbar(image, ax=axes, label="RMS error")
