"""Two machines that fasttem does not ship, decoded from what their intervals measure."""

import numpy as np
from scipy.optimize import brentq

import fasttem as ft

x = ft.ToneSignal([3, 17, 41], [0.4, 0.3, 0.2])
inner = np.linspace(0.5, 1.5, 500)


def crossing(f, start, step=0.002):
    """Find where a rising function reaches zero."""
    while f(start + step) < 0:
        start += step
    return brentq(f, start, start + step, xtol=1e-15)


# A bias that adapts. This integrator fires when `∫(x + bias)` reaches `charge`. After each spike it
# moves its bias toward what the last interval showed of the input, so it fires less when the input
# is small. The receiver can follow the same rule, since that needs only the spike times.
charge, first_bias = 0.008, 1.5


def next_bias(bias, interval):
    return 0.7 * bias + 0.3 * (1.1 + abs(charge / interval - bias))


spikes, bias = [0.0], first_bias
while (last := spikes[-1]) < 2:  # the machine
    spikes.append(crossing(lambda t, b=bias: x.integral(last, t) + b * (t - last) - charge, last))
    bias = next_bias(bias, spikes[-1] - last)

areas, bias = [], first_bias
for interval in np.diff(spikes):  # the receiver
    areas.append(charge - bias * interval)
    bias = next_bias(bias, interval)
found = ft.decode(ft.Measurements.integrals(spikes[:-1], spikes[1:], areas), fmax=50)
assert np.abs(found(inner) - x(inner)).max() < 1e-7

# Coupled ON and OFF neurons. The ON neuron integrates `bias + x`, and the OFF neuron `bias − x`.
# Each spike of one takes `coupling` from the other's charge. So between two of its own spikes, a
# neuron has measured `±∫x = charge + coupling·(the other's spikes) − bias·(the time)`.
charge, bias, coupling = 0.012, 1.2, 0.003
trains = {+1: [0.0], -1: [0.004]}


def area(sign, a, b):
    others = np.searchsorted(trains[-sign], b) - np.searchsorted(trains[-sign], a, "right")
    return sign * (charge + coupling * others - bias * (b - a))


def next_spike(sign, now):
    last = trains[sign][-1]
    return crossing(lambda t: sign * (x.integral(last, t) - area(sign, last, t)), now)


now = 0.004
while now < 2:  # the machine
    now, sign = min((next_spike(sign, now), sign) for sign in trains)
    trains[sign].append(now)

on, off = (  # the receiver
    ft.Measurements.integrals(t[:-1], t[1:], area(sign, np.array(t[:-1]), np.array(t[1:])))
    for sign, t in trains.items()
)
assert np.abs(ft.decode(on + off, fmax=50)(inner) - x(inner)).max() < 1e-7
