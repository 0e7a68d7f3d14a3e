"""
An oscillator-based ADC with a bent curve
=========================================

A VCO runs at 200 kHz, plus 100 kHz per volt. Its tuning curve is 2 % bent, and its edges have
100 ps of jitter. An oscillator is an integrator: it gives ``(x + bias)/(2κδ)`` edges per second.

``calibrate`` learns the curve from a record of one sine, of which it knows neither the frequency
nor the size. A fit flatters its own record, so the effective bits are measured on another sine.
"""

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

nominal = ft.TEM(kappa=1e-5, delta=0.5, bias=2)
real = ft.TEM(kappa=1e-5, delta=0.5, bias=2, curve=[0.02, -0.01])


def record(hertz, seed):
    return ft.encode(ft.ToneSignal(hertz, 0.9), real, stop=0.02, jitter=1e-10, seed=seed).times


fitted = ft.calibrate(ft.Spikes(record(3170, seed=0), nominal), fmax=20_000, tones=1)
print(fitted)

edges, bits = record(4730, seed=1), {}
_, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(8, 6), layout="constrained")
for ax, (name, tem) in zip(
    axes, {"Nominal": nominal, "Calibrated": fitted.tem}.items(), strict=True
):
    decoded = ft.decode(ft.Spikes(edges, tem), fmax=20_000, jitter="auto")
    result = ft.measure(decoded(np.arange(0.002, 0.018, 1 / 48_000)), 48_000)
    bits[name] = result.enob
    result.plot(ax=ax)
    ax.set_title(f"{name}: SNDR {result.sndr:.0f} dB, ENOB {result.enob:.1f} bits")
assert bits["Nominal"] < 7
assert bits["Calibrated"] > 14
plt.show()
