"""Draws integrator.png, the picture in the tutorial."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fasttem as ft

signal = ft.ToneSignal([60, 210], [0.9, 0.4], [4, 2])
tem = ft.TEM(kappa=1, delta=0.001, bias=2, initial=-0.001)
t = np.linspace(0, 0.02, 4000)
figure = Figure((9, 3.8), layout="constrained")
top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[3, 3, 1])
top.plot(1000 * t, signal(t))
top.set_ylabel("input x")
middle.plot(1000 * t, (signal.integral(0, t) + 2 * t) % 0.002 - 0.001, "C1")
middle.set_yticks([-0.001, 0.001], ["−δ", "δ"])
middle.grid(axis="y", linestyle="--")
middle.set_ylabel("∫ (x + bias)/κ")
bottom.vlines(1000 * ft.encode(signal, tem, stop=t[-1]).times[0], 0, 1, "k")
bottom.set(xlim=(0, 20), yticks=[], xlabel="time (ms)", ylabel="spikes")
figure.align_ylabels()
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
