"""
PWM audio
=========

A microcontroller plays two tones on a PWM pin at 48 kHz, and a logic analyser samples the pin at
100 MHz. A low-pass filter of the line gives the tones, with distortion that comes from the
modulation itself. ``decode`` finds the carrier and recovers the values that the timer was given.
"""

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

audio = ft.ToneSignal([3100, 7300], 0.4)
(edges,) = ft.encode(audio, ft.PWM(48_000, align="start"), stop=0.04, clock=100e6).times
edges = edges[: 2 * 1920]  # whole periods

decoded = ft.decode(ft.Spikes([edges], ft.PWM(), first_sign=+1), fmax=20_000)
t = np.arange(0.01, 0.03, 1 / 48_000)

# An ideal low-pass filter of the line, from the Fourier series of its steps of ±2.
hertz = np.arange(100, 20_000, 100)  # the two tones repeat at 100 Hz
steps = 2 * (-1.0) ** np.arange(len(edges))
series = np.exp(-2j * np.pi * np.outer(hertz, edges)) @ steps / (2j * np.pi * hertz * 0.04)
filtered = 2 * np.real(np.exp(2j * np.pi * np.outer(t, hertz)) @ series)

sndr = {}
_, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 6), layout="constrained")
for ax, (name, x) in zip(axes, {"Filtered": filtered, "Decoded": decoded(t)}.items(), strict=True):
    result = ft.measure(x, 48_000, tones=2)
    sndr[name] = result.sndr
    result.plot(ax=ax)
    ax.set_title(f"{name}: SNDR {result.sndr:.0f} dB")
assert sndr["Decoded"] > sndr["Filtered"] + 30
assert np.std(decoded(t) - audio(t)) < 1e-3
plt.show()
