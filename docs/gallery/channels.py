"""
M channels carry M times the band
=================================

This is the result of :doc:`the paper </paper>`. Each channel here fires about once per second,
whatever the number of channels. The decoder is not told how they are shifted, and the widest band
that it recovers still grows in proportion to their number. The dashed lines are the bounds of
Theorem 1, which holds for the worst signal.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

warnings.simplefilter("ignore", ft.ReconstructionWarning)  # some of these decodes must fail
rng = np.random.default_rng(0)
shares = np.array([0.4, 0.6, 0.8, 0.95, 1.3, 1.6, 2.2])  # of the bound

_, ax = plt.subplots(layout="constrained")
for channels in (1, 2, 4, 8):
    tem = ft.TEM(kappa=1, delta=2, bias=4, channels=channels, initial=rng.uniform(-2, 2, channels))
    bound, errors = tem.max_frequency(peak=1), []
    for fmax in shares * bound:
        signal = ft.ToneSignal(fmax * rng.uniform(0.1, 1, 5), 0.2, rng.uniform(0, 7, 5))
        decoded = ft.decode(ft.encode(signal, tem, stop=60 / fmax), fmax)
        t = np.linspace(25, 35, 200) / fmax
        errors.append(np.std(decoded(t) - signal(t)) / np.std(signal(t)))
    assert max(errors[:4]) < 1e-7
    assert errors[-1] > 0.1
    (line,) = ax.loglog(shares * bound, errors, "o-", label=f"M = {channels}")
    ax.axvline(bound, color=line.get_color(), linestyle="--", linewidth=1)
ax.set(xlabel="fmax (Hz)", ylabel="relative error")
ax.set_xticks([0.25, 0.5, 1, 2, 4], ["0.25", "0.5", "1", "2", "4"])
ax.minorticks_off()
ax.legend()
plt.show()
