"""Draws overview.png, the picture in the README."""

from pathlib import Path

from matplotlib.figure import Figure

import fasttem as ft

signal = ft.ToneSignal([60, 210, 340, 500], [0.3, 0.25, 0.3, 0.2], [0, 2, 4, 1])
tem = ft.TEM(1, 0.002, 2, channels=4)
figure = Figure((9, 4.4), layout="constrained")
axes = figure.subplots(4, sharex=True)
ft.plot.encoding(signal, tem, 0, 0.03, ax=axes[:3])
ft.plot.error(ft.decode(ft.encode(signal, tem, -1, 1), 500), signal, 0, 0.03, ax=axes[3])
axes[2].set_xlabel("")
axes[3].set_ylim(1e-12, 1e-7)
figure.align_ylabels()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
