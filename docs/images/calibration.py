"""Draws calibration.png, from the netlist of calibration.md. Needs ngspice."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fasttem as ft

HERE = Path(__file__).resolve()
with tempfile.TemporaryDirectory() as folder:
    records = []
    for netlist in ("neurons.cir", "neurons_1370.cir"):
        raw = Path(folder, "out.raw")
        subprocess.run(
            ["ngspice", "-b", "-r", raw, HERE.parents[1] / "examples" / netlist], check=True
        )
        records.append(ft.load(raw, ft.TEM(1e-4, 0.5, 2, channels=2), threshold=1.65))

first, spikes = records
fitted = ft.calibrate(first, 5000, tones=1).tem
figure = Figure((8, 7), layout="constrained")
cases = {"Schematic's values": spikes, "Calibrated": ft.Spikes(spikes.times, fitted, spikes.origin)}
for ax, (name, each) in zip(figure.subplots(2), cases.items(), strict=True):
    samples = ft.decode(each, 5000, jitter="auto")(np.arange(0.004, 0.036, 1 / 40_000))
    result = ft.measure(samples, 40_000)
    result.plot(ax=ax)
    ax.set(xlim=(0, 8000), ylim=(-150, 30))
    ax.set_title(f"{name}: SNDR {result.sndr:.1f} dB, ENOB {result.enob:.1f} bits")
figure.savefig(HERE.with_suffix(".png"), dpi=100)
