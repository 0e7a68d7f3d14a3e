"""Random records whose machine is already right, and what calibrating on them loses."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

import fasttem as ft
from cases import FMAX, bank, chord, decibels
from records import machine_of, noise_of, signal_of


@dataclass(frozen=True)
class Harm:
    labels: tuple
    loss: float = 0.0  # in dB, with no correction of gain or offset
    snr_lost: float = 0.0  # the same, as the reports have it
    moved: bool = False
    refused: bool = False


def harm(labels, signal, spikes, duration):
    try:
        fitted = ft.calibrate(spikes, FMAX)
    except ValueError:
        return Harm(labels, refused=True)
    before, after = (ft.decode(s, FMAX, jitter="auto", threads=1) for s in (spikes, fitted.spikes))
    t = np.arange(48, duration - 48, 0.7)
    loss = decibels(signal(t), before(t)) - decibels(signal(t), after(t))
    return Harm(labels, loss, before.report.snr - after.report.snr, fitted.tem != spikes.tem)


def right_loss(seed):
    rng = np.random.default_rng([14, seed])
    shape = rng.choice(["chord", "round sine", "round sine", "quiet", "speech"])
    kind = rng.choice(["bank", "bank", "leaky", "leaky", "ASDM", "DeltaModulator", "BipolarTEM"])
    noise = rng.choice(["jitter", "noise", "both", "clock", "clock"])
    duration = 600 if shape == "speech" else int(rng.choice([200, 400, 800]))
    signal = signal_of(shape, rng, duration)
    if shape == "quiet":
        signal = ft.ToneSignal(signal.frequencies, signal.amplitudes / 20, signal.phases)
    tem = machine_of(kind, signal, rng, duration)
    errors = noise_of(noise, rng)[0]
    spikes = ft.encode(signal, tem, 0, duration, seed=seed, **errors)
    labels = (str(shape), str(kind), tem.channels, duration, errors)
    return harm(labels, signal, spikes, duration)


def pink(rng, count):
    """Noise of unit RMS whose power falls as 1/f."""
    spectrum = np.fft.rfft(rng.standard_normal(count))
    values = np.fft.irfft(spectrum / np.sqrt(np.arange(1, len(spectrum) + 1)), count)
    return (values - values.mean()) / values.std()


def one_of(tem, channel):
    return ft.TEM(1, tem.delta[channel], tem.bias[channel], initial=tem.initial[channel])


def second_order(signal, tem, duration, share, rng):
    """Spike times of integrators whose amplifier has a second pole, `share` of an interval long."""
    lag = share * 2 * tem.delta[0] / tem.bias[0] * rng.uniform(0.8, 1.2, tem.channels)
    times = []
    for c, tau in enumerate(lag):
        gain = 1 / (1 + 2j * np.pi * signal.frequencies * tau)
        seen = ft.ToneSignal(
            signal.frequencies, signal.amplitudes * np.abs(gain), signal.phases + np.angle(gain)
        )
        times.append(ft.encode(seen, one_of(tem, c), 0, duration).times[0] - tau)
    return times


def two_integrators(signal, duration, delta, gain):
    """Edge times of a modulator whose loop has a second integrator, by the given gain."""
    t = np.arange(0, duration + 2, 1 / 16)
    x = interpolate.make_interp_spline(t, signal(t), k=7)
    once = x.antiderivative()
    twice = once.antiderivative()
    edges, now, first, second, sign = [], 0.0, -delta, 0.0, 1
    while now < duration:
        step = delta
        at_once, at_twice = once(now), twice(now)
        for _ in range(6):
            y = first + once(now + step) - at_once + 2 * sign * step
            z = second + (first - at_once) * step + twice(now + step) - at_twice + sign * step**2
            step -= (y + gain * z - sign * delta) / (x(now + step) + 2 * sign + gain * y)
        now, first, second, sign = now + step, y, z, -sign
        edges.append(now)
    return [np.array(edges)]


def outside_loss(seed):
    """The same under a flaw that no parameter describes."""
    rng = np.random.default_rng([15, seed])
    flaw = rng.choice(["pink input", "pink threshold", "second pole", "second integrator"])
    duration, size = int(rng.choice([300, 800])), 10 ** rng.uniform(-5, -2)
    shape = rng.choice(["chord", "round sine"])
    signal = chord(seed).signal() if shape == "chord" else signal_of(shape, rng, duration)
    channels = int(rng.choice([1, 2, 4]))
    tem = bank(channels, rng.uniform(2.5, 8), seed=seed)
    if flaw == "second integrator":
        duration, tem = 200, ft.ASDM(1, rng.uniform(0.15, 0.25), 2)
        times = two_integrators(signal, duration, tem.delta[0], 30 * size)
    elif flaw == "second pole":
        times = second_order(signal, tem, duration, 10 * size, rng)
    elif flaw == "pink input":
        # Each channel has its own, up to far beyond the band.
        hertz = np.exp(rng.uniform(np.log(0.3 / duration), np.log(3), (channels, 100)))
        times = []
        for c, own in enumerate(hertz):
            seen = ft.ToneSignal(
                np.r_[signal.frequencies, own],
                np.r_[signal.amplitudes, np.full(100, size / 7)],
                np.r_[signal.phases, rng.uniform(0, 7, 100)],
            )
            times += ft.encode(seen, one_of(tem, c), 0, duration).times
    else:
        # A comparator's noise moves each spike by itself.
        times = [
            t + size * tem.delta[0] * pink(rng, len(t)) * 2 / (signal(t) + 2)
            for t in ft.encode(signal, tem, 0, duration).times
        ]
    times = [t + rng.normal(0, 1e-6, len(t)) for t in times]
    labels = (str(flaw), str(shape), tem.channels, duration, size)
    return harm(labels, signal, ft.Spikes(times, tem), duration)
