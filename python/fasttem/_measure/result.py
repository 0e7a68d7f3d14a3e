"""What `measure` gives: the figures, their text and their picture."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array
from .._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class SineFit:
    """The figures of a record of sines, from `measure`. Powers are those within `band`.

    Attributes
    ----------
    sndr : float
        In dB: the tones' power over that of all else but the offset.
    snr : float
        In dB: as `sndr`, with harmonics 2 to 10 of each tone left out of the noise.
    thd : float
        In dB, and so negative: those harmonics' power over the tones'. They count where they fold
        to. It is −inf if none lies in the band.
    sfdr : float
        In dB: the strongest tone over the strongest other line, harmonic or not.
    enob : float
        In bits: `log2(full_scale / (σ·√12))`, where σ² is the power of noise and distortion. For
        one tone and the default full scale, that is `(sndr − 1.76) / 6.02`.
    frequencies, amplitudes : array of shape (tones,)
        The tones, in Hz and rising, and their peak amplitudes.
    harmonics : array of shape (tones, 9)
        Harmonics 2 to 10, in dB over the strongest tone. NaN marks one that lies outside the band,
        or too near another line to be measured.
    spur : float
        The frequency of the line that sets `sfdr`.
    full_scale : float
        The range that `enob` refers to, from lowest to highest.
    band : (float, float)
        In Hz.
    rate : float
        Samples per second.
    notes : tuple of str
        What limits these figures, if anything does. `print` shows them.

    Examples
    --------
    >>> import numpy as np, fasttem as ft
    >>> angle = 2 * np.pi * 0.2137 * np.arange(1000)
    >>> result = ft.measure(np.sin(angle) + 1e-3 * np.sin(3 * angle), 1)
    >>> print(f"{result.thd:.1f} dB, from a line at {result.spur:.4f} Hz")
    -60.0 dB, from a line at 0.3589 Hz
    """

    sndr: float
    snr: float
    thd: float
    sfdr: float
    enob: float
    frequencies: Array
    amplitudes: Array
    harmonics: Array = field(repr=False)
    spur: float
    full_scale: float
    band: tuple[float, float]
    rate: float
    notes: tuple[str, ...]
    # The spectrum of the noise: Hz, and dB over the strongest tone.
    _floor: tuple[Array, Array] = field(repr=False)

    def __str__(self) -> str:
        tones = zip(self.frequencies, self.amplitudes, strict=True)
        return "\n".join(
            [
                f"SNDR {self.sndr:7.2f} dB    tones over noise and distortion",
                f"SNR  {self.snr:7.2f} dB    tones over noise",
                f"THD  {self.thd:7.2f} dB    harmonics 2 to 10 over tones",
                f"SFDR {self.sfdr:7.2f} dB    strongest tone over the spur at {self.spur:.6g} Hz",
                f"ENOB {self.enob:7.2f} bits  of {self.full_scale:.6g} peak to peak",
                f"band {self.band[0]:g} to {self.band[1]:g} Hz",
                *(f"tone {f:.9g} Hz, amplitude {a:.6g}" for f, a in tones),
                *(f"note: {note}" for note in self.notes),
            ]
        )

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the tones, their harmonics and the noise's spectrum. Needs the extra `plot`.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default those of a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> import numpy as np, fasttem as ft
        >>> ft.measure(np.rint(100 * np.sin(np.arange(1000))), 1).plot().get_xlabel()
        'frequency (Hz)'
        """
        ax = ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        frequencies, levels = self._floor
        low, high = self.band
        right = min(1.25 * high, self.rate / 2)
        shown = frequencies <= right
        inside = levels[(low <= frequencies) & (frequencies <= high)]
        bottom = 10 * math.floor(min(float(np.quantile(inside, 0.1)), -self.sfdr) / 10 - 1.5)
        ax.plot(frequencies[shown], levels[shown], color="0.6", linewidth=0.5, label="noise")
        heights = 20 * np.log10(self.amplitudes / self.amplitudes.max())
        names = [f"{frequency:.6g} Hz" for frequency in self.frequencies]
        _stems(ax, self.frequencies, heights, names, bottom, "C0", "tones")

        # Harmonics that the noise hides would only clutter the picture.
        orders = np.broadcast_to(2 + np.arange(self.harmonics.shape[1]), self.harmonics.shape)
        cycles = orders * self.frequencies[:, None] / self.rate
        folded = np.abs(cycles - np.rint(cycles)) * self.rate
        clear = self.harmonics > np.quantile(inside, 0.9) + 7
        names = [f"H{order}" for order in orders[clear]]
        _stems(ax, folded[clear], self.harmonics[clear], names, bottom, "C1", "harmonics")
        ax.axhline(-self.sfdr, color="C3", linewidth=0.8, linestyle=":")
        ax.plot(
            self.spur, -self.sfdr, "o", color="C3", fillstyle="none", ms=9, label="largest spur"
        )
        outside = [span for span in ((0, low), (high, right)) if span[0] < span[1]]
        for k, span in enumerate(outside):
            ax.axvspan(*span, color="0.92", zorder=0, label=None if k else "outside the band")
        ax.set(
            xlabel="frequency (Hz)",
            ylabel="level (dB over the strongest tone)",
            xlim=(0, right),
            ylim=(bottom, -0.24 * bottom),
        )
        ax.set_title(
            f"SNDR {self.sndr:.1f} dB, SNR {self.snr:.1f} dB, THD {self.thd:.1f} dB, "
            f"SFDR {self.sfdr:.1f} dB\n"
            f"ENOB {self.enob:.2f} bits of {self.full_scale:.4g} peak to peak",
            fontsize="medium",
        )
        ax.legend(loc="upper center", ncols=5, fontsize="small", frameon=False, columnspacing=1)
        ax.grid(alpha=0.25)
        return ax


def _stems(
    ax: Axes, at: Array, heights: Array, names: list[str], bottom: float, colour: str, label: str
) -> None:
    if len(at):
        ax.vlines(at, bottom, heights, color=colour, linewidth=1.2)
        ax.plot(at, heights, ".", color=colour, label=label)
    for x, y, name in zip(at, heights, names, strict=True):
        ax.annotate(
            name, (x, y), (0, 7), textcoords="offset points", ha="center", size="small", c=colour
        )
