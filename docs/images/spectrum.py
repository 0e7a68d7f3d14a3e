"""Draws spectrum.png, from the example in measure.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fasttem as ft

x = 0.9 * np.sin(2 * np.pi * 7001 * np.arange(30_000) / 48_000)
samples = np.rint(2048 * (x + 0.001 * x**2 - 0.002 * x**5)) / 2048
figure = Figure((8, 4.5), layout="constrained")
ft.measure(samples, 48_000, full_scale=2).plot(ax=figure.subplots())
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
