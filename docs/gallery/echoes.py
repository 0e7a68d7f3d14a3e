"""
The delays and heights of a stream of pulses
============================================

Three echoes repeat every second, and a filter keeps their first eight harmonics. One integrator
fires about three times per period, with jitter: far below the Nyquist rate. ``period=`` fits the
harmonics to all periods at once. They are a sum of one exponential per echo, so the matrix pencil
method gives the delays with no first guess.

The yardstick is a direct fit of the six parameters to the spike times, started at the true values.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import least_squares

import fasttem as ft

delays, heights = np.array([0.21, 0.29, 0.68]), np.array([1.0, 0.6, 0.8])
k = np.arange(9)


def echoes(delays, heights):
    harmonics = np.exp(-2j * np.pi * np.outer(k, delays)) @ heights * np.where(k, 2, 1) / 17
    return ft.ToneSignal(k, np.abs(harmonics), np.angle(harmonics))


tem = ft.TEM(kappa=1, delta=0.3371, bias=2)
spikes = ft.encode(echoes(delays, heights), tem, stop=100, jitter=1e-4, seed=0)
decoded = ft.decode(spikes, fmax=8, period=1, jitter="auto")

# Harmonics −8 to 8, from one period at the Nyquist rate.
harmonics = np.fft.fftshift(np.fft.fft(decoded(np.arange(17) / 17)))
basis = np.linalg.svd(np.lib.stride_tricks.sliding_window_view(harmonics, 9))[0][:, :3]
roots = np.linalg.eigvals(np.linalg.pinv(basis[:-1]) @ basis[1:])
found_delays = np.sort(-np.angle(roots) / (2 * np.pi) % 1)
columns = np.exp(-2j * np.pi * np.outer(np.arange(-8, 9), found_delays))
found_heights = np.linalg.lstsq(columns, harmonics, rcond=None)[0].real

(times,) = spikes.times


def timing_errors(parameters):
    x = echoes(parameters[:3], parameters[3:6])
    charge = x.integral(0, times) + 2 * times - 2 * 0.3371 * np.arange(len(times))
    return (charge - parameters[6]) / (x(times) + 2)


direct = least_squares(timing_errors, [*delays, *heights, 0]).x[:6]
for name, fit in {"harmonics": np.r_[found_delays, found_heights], "direct fit": direct}.items():
    off = np.abs(fit - np.r_[delays, heights])
    print(f"{name}: delays within {off[:3].max():.1e} s, heights within {off[3:].max():.1e}")
    assert off[:3].max() < 1e-3
    assert off[3:].max() < 1e-2

t = np.linspace(0, 1, 500)
_, ax = plt.subplots(layout="constrained")
ax.plot(t, decoded(t), label="decoded")
ax.stem(found_delays, found_heights, "C1", basefmt=" ", label="from the harmonics")
ax.plot(direct[:3], direct[3:], "k+", markersize=14, label="direct fit")
ax.plot(times[times < 1], 0 * times[times < 1] - 0.3, "C2|", markersize=16, label="spikes")
ax.set(xlabel="time in the first period (s)", ylabel="signal")
ax.legend()
plt.show()
