"""
A voltage-to-frequency converter
================================

A V-to-F converter of 1 kHz per volt measures three tones around 2.5 V, and a 10 MHz timer takes
the time of each pulse. Counting the pulses in a gate leaves an error of up to one pulse per gate.
Taking 1/interval is better, but averages the input over each interval. ``decode`` allows for that
averaging, and needs only the times and the converter's scale.
"""

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

volts = ft.ToneSignal([0, 37, 110, 230], [2.5, 0.6, 0.4, 0.3])
converter = ft.PulseRate(1000)
pulses = ft.encode(volts, converter, stop=2, clock=10e6)
(times,) = pulses.times

decoded = ft.decode(pulses)
print(f"fmax found: {decoded.fmax:.0f} Hz")

t = np.linspace(0.3, 1.7, 30_000)
gate = 0.002
counts = np.searchsorted(times, t + gate / 2) - np.searchsorted(times, t - gate / 2)
estimates = {
    "count in 2 ms": counts / gate / 1000,
    "1/interval": np.interp(t, (times[1:] + times[:-1]) / 2, 1 / np.diff(times) / 1000),
    "decoded": decoded(t),
}
snr = {name: 20 * np.log10(volts(t).std() / (x - volts(t)).std()) for name, x in estimates.items()}
assert snr["decoded"] > snr["1/interval"] + 30 > snr["count in 2 ms"] + 30

_, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
for name, x in estimates.items():
    above.plot(t, x, label=f"{name}: {snr[name]:.0f} dB")
    below.semilogy(t, np.abs(x - volts(t)))
above.set(ylabel="input (V)", ylim=(1, 4.6))
above.legend(ncols=3, loc="upper center")
below.set(xlabel="time (s)", ylabel="error (V)", xlim=(1, 1.03), ylim=(1e-6, 1))
plt.show()
