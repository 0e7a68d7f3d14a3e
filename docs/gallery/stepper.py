"""
A stepper's position and speed
==============================

An axis with 80 steps per mm moves 20 mm out and back. The script writes its STEP and DIR lines as
a logic analyser would export them. Each step is a sample of the position, so the lines decode as a
``DeltaModulator``, and ``derivative`` gives the speed. The driver steps only on the ticks of a
20 kHz timer, which makes the speed from single intervals coarse.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

STEP = 1 / 80  # mm
ticks = np.arange(40_000) / 20_000
path = ft.ToneSignal([0, 0.5, 1.5], [10, -11.25, 1.25])  # mm
moves = np.diff(np.floor(path(ticks) / STEP + 1e-9), prepend=0)
times, forward = ticks[moves != 0], moves[moves != 0] > 0

rows = [(0, 0, 1)]
for time, direction in zip(times, forward, strict=True):
    rows += [(time - 1e-5, 0, direction), (time, 1, direction), (time + 1e-5, 0, direction)]
with tempfile.TemporaryDirectory() as folder:
    capture = Path(folder, "motor.csv")
    np.savetxt(capture, rows, ["%.6f", "%d", "%d"], ",", header="time (s),STEP,DIR")
    steps = ft.load(capture, ft.DeltaModulator(STEP), columns="STEP", sign_column="DIR")

position = ft.decode(steps, fmax=20, jitter="auto")
t = np.linspace(0.1, 1.9, 1000)
assert np.abs(position(t) - path(t)).max() < STEP
assert np.std(position.derivative(t) - path.derivative(t)) < 0.2  # mm/s

_, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(t, position(t))
above.set_ylabel("position (mm)")
speeds = np.where(forward[1:], STEP, -STEP) / np.diff(times)
below.plot(times[1:], speeds, ".", color="C1", markersize=2, label="step/interval")
below.plot(t, position.derivative(t), label="decoded")
below.set(xlabel="time (s)", ylabel="speed (mm/s)")
below.legend()
plt.show()
