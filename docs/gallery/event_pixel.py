"""
An event camera's pixel
=======================

A pixel sends an ON or OFF event whenever the logarithm of its brightness has moved by one step.
That is a ``DeltaModulator``, also called send-on-delta or a level-crossing ADC. Most receivers hold
the last level, which gives a staircase. ``decode`` fits the band instead.

Here a flickering light passes three times. Between the passes the pixel is almost silent, so the
result there is only an estimate, and the report marks it.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

n = np.arange(600)  # 3 s at 200 Hz
passes = sum(np.exp(-0.5 * ((n - middle) / 20) ** 2) for middle in (120, 300, 480))
log_brightness = ft.SincSignal(passes * (1 + 0.5 * np.sin(0.6 * n)), fmax=100)
step = 0.05
events = ft.encode(log_brightness, ft.DeltaModulator(step), 0, 3)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", ft.ReconstructionWarning)
    decoded = ft.decode(events, fmax=100)

t = np.linspace(1.1, 1.9, 2000)
(times,), (signs,) = events.times, events.signs
staircase = step * np.r_[0, np.cumsum(signs)][np.searchsorted(times, t)]
errors = {"staircase": staircase - log_brightness(t), "decoded": decoded(t) - log_brightness(t)}
lively = np.abs(t - 1.5) < 0.15
assert np.abs(errors["decoded"][lively]).max() < 1e-4 * step
assert np.abs(errors["decoded"]).max() < 1.5 * step

_, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(t, staircase, t, decoded(t), linewidth=1)
above.set_ylabel("log brightness")
for name, error in errors.items():
    below.plot(t, error, linewidth=1, label=name)
for k, (start, stop, _) in enumerate(decoded.report.unreliable):
    below.axvspan(start, min(stop, 3), color="0.9", label=None if k else "reported")
below.set(xlim=(1.1, 1.9), xlabel="time (s)", ylabel="error")
below.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()
