"""
Heart-rate variability with a premature beat
============================================

The heart's pacemaker integrates its rate, and beats at each whole count. Here the rate swings
with blood pressure at 0.1 Hz, and with breathing at 0.25 Hz. One beat comes a quarter of a second
early, without resetting the pacemaker. ``repair=True`` finds it, and decodes around it.
"""

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

per_minute = ft.PulseRate(1 / 60)
rate = ft.ToneSignal([0, 0.1, 0.25], [72, 4, 2.5])
(beats,) = ft.encode(rate, per_minute, stop=600, jitter=0.002, seed=0).times
beats = beats.copy()
beats[360] -= 0.25

mended = ft.decode(ft.Spikes([beats], per_minute), fmax=0.3, repair=True)
print(mended.report)

t = np.linspace(280, 320, 1000)
assert mended.report.repaired == 1
assert np.abs(mended(t) - rate(t)).max() < 1

_, ax = plt.subplots(layout="constrained")
ax.plot(t, rate(t), color="0.8", linewidth=5, label="true rate")
ax.stairs(60 / np.diff(beats), beats, baseline=None, color="C1", label="60/interval")
ax.plot(t, mended(t), color="C0", label="decoded with repair")
ax.set(xlim=(280, 320), xlabel="time (s)", ylabel="beats per minute")
ax.legend()
plt.show()
