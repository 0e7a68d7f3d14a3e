"""
An endless stream that is resumed
=================================

Samples arrive in blocks of 50 ms, and pass through an encoder and a decoder in constant memory.
Halfway, both are pickled, as a service would before a restart. The restored pair goes on with the
very same bits as a pair that never stopped.
"""

import pickle

import matplotlib.pyplot as plt
import numpy as np

import fasttem as ft

RATE = 8000
t = np.arange(RATE) / RATE
samples = 0.8 * np.sin(2 * np.pi * (5 + 40 * t) * t)
tem = ft.TEM.for_signal(fmax=0.6 * RATE, peak=1, channels=2)


def run(restart_at=None):
    encoder = ft.StreamEncoder(tem, RATE)
    decoder = ft.StreamDecoder(tem, encoder.fmax, RATE, latency=0.05)
    out = []
    for k, block in enumerate(np.split(samples, 20)):
        if k == restart_at:
            saved = pickle.dumps((encoder, decoder))
            print(f"The saved state has {len(saved) / 1000:.0f} kB.")
            encoder, decoder = pickle.loads(saved)
        out.append(decoder.push(encoder.push(block)))
    out += [decoder.push(encoder.flush()), decoder.flush()]
    return np.concatenate(out)[:RATE], sum(map(len, out[:restart_at]))


resumed, before = run(restart_at=10)
assert np.array_equal(resumed, run()[0])
assert np.abs(resumed - samples)[200:].max() < 1e-7

_, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
for name, part in {"before the restart": np.s_[:before], "after it": np.s_[before:]}.items():
    above.plot(t[part], resumed[part], linewidth=1, label=name)
    below.semilogy(t[part], np.abs(resumed - samples)[part], linewidth=0.5)
above.set(ylabel="output", ylim=(-1, 1.5))
above.legend(ncols=2, loc="upper center")
below.set(xlabel="time (s)", ylabel="error", ylim=(1e-13, 1e-6))
plt.show()
