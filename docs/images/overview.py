"""Writes examples/pulses.csv, and draws overview.png from it: the picture in the README."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fasttem as ft

HERE = Path(__file__).resolve()
TABLE = HERE.parents[1] / "examples/pulses.csv"
rate = ft.ToneSignal([0, 11, 29, 47], [400, 130, 90, 60], [0, 2, 4, 1])
(times,) = ft.encode(rate, ft.PulseRate(), stop=2).times
np.savetxt(TABLE, times, "%.6f", header="time (s)", comments="")

t = np.linspace(0.9, 1.1, 1000)
figure = Figure((9, 2.8), layout="constrained")
above, below = figure.subplots(2, sharex=True, height_ratios=[1, 3])
above.vlines(times, 0, 1, "k", linewidth=1)
above.set(yticks=[], ylabel="pulses")
below.plot(t, ft.decode(ft.load(TABLE))(t))
below.set(xlim=(t[0], t[-1]), xlabel="time (s)", ylabel="decoded rate (Hz)")
figure.align_ylabels()
figure.savefig(HERE.with_suffix(".png"), dpi=90)
