"""
A video from pixels that fire below the Nyquist rate
====================================================

The scene is a sum of nine spatial patterns, whose weights change at up to 10 Hz. Each of 8 × 8
pixels integrates its own brightness, and fires about 12 times per second. One pixel alone would
need more than 20. But each sees a known mix of the nine weights, and with that ``mixing`` the
pixels together determine every frame.
"""

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

rng = np.random.default_rng(0)
cosines = np.cos(np.pi * np.outer((np.arange(8) + 0.5) / 8, range(3)))
mixing = np.kron(cosines, cosines)  # one row per pixel, and one column per pattern
weights = [ft.ToneSignal(rng.uniform(1, 10, 3), 0.06, rng.uniform(0, 7, 3)) for _ in range(9)]

pixels = ft.TEM(kappa=1, delta=rng.uniform(0.07, 0.1, 64), bias=2, mixing=mixing)
spikes = ft.encode(weights, pixels, stop=6)
fastest = max(len(times) for times in spikes.times) / 6
print(f"The fastest pixel fires {fastest:.1f} times per second.")
decoded = ft.decode(spikes, fmax=10, tol=1e-6)

t = 3 + np.arange(6) / 50
truth = np.transpose([weight(t) for weight in weights]) @ mixing.T
frames = decoded(t) @ mixing.T
intervals = np.transpose([np.diff(s)[np.searchsorted(s, t) - 1] for s in spikes.times])
assert fastest < 20
assert np.abs(frames - truth).max() < 1e-4

rows = {"scene": truth, "1/interval": 2 * pixels.delta / intervals - 2, "decoded": frames}
_, axes = plt.subplots(3, 6, layout="constrained", subplot_kw={"xticks": [], "yticks": []})
for row, (name, video) in zip(axes, rows.items(), strict=True):
    row[0].set_ylabel(name)
    for ax, frame in zip(row, video, strict=True):
        ax.imshow(frame.reshape(8, 8), cmap="gray", vmin=-0.4, vmax=0.4)
for ax, time in zip(axes[0], t, strict=True):
    ax.set_title(f"{time:.2f} s")
plt.show()
