"""Random noisy and flawed records, and how their reports compare with the truth."""

from dataclasses import dataclass

import numpy as np

import fasttem as ft
from cases import FMAX, bank, bursts, flawed, kinds, trusted, with_faults

SIGNALS = ["chord", "round sine", "speech", "ramp", "large mean"]
MACHINES = ["bank", "bank", "bank", "leaky", "ASDM", "DeltaModulator", "BipolarTEM"]
NOISES = ["jitter", "noise", "both", "clock"]
FLAWS = {"mismatch": 0.05, "leak": 0.05, "refractory": 0.05, "skew": 0.02}
# The round frequencies all repeat after this many seconds.
PERIOD = 40


@dataclass(frozen=True)
class Verdict:
    labels: dict
    ok: bool
    kinds: set
    snr: float  # as reported
    truth: float  # the same, measured outside the spans

    @property
    def too_sure(self):
        return self.ok and (self.snr > self.truth + 6 or self.truth < 0)

    @property
    def blames_the_machine(self):
        return bool(self.kinds & {"wrong_machine", "wrong_threshold"})


def signal_of(name, rng, duration):
    seed = int(rng.integers(2**31))
    if name == "speech":
        return bursts(seed, max(duration, 600), quiet=10 ** rng.uniform(-3, -1))
    if name == "round sine":
        hertz = rng.choice([0.025, 0.05, 0.1, 0.125, 0.2, 0.25, 0.4])
        return ft.ToneSignal(hertz, rng.choice([0.5, 0.8, 1]), rng.choice([0, rng.uniform(0, 7)]))
    if name == "ramp":
        return ft.ToneSignal(rng.uniform(0.1, 0.5) / duration, 1, -rng.uniform(1.5, 3))
    hertz = np.r_[rng.uniform(0.002, FMAX, 12), 0]
    mean = 2 if name == "large mean" else 0
    return ft.ToneSignal(hertz, [*rng.uniform(0.05, 0.11, 12), mean], [*rng.uniform(0, 7, 12), 0])


def machine_of(name, signal, rng, duration):
    density = np.exp(rng.uniform(np.log(1.6), np.log(8)))
    if name == "ASDM":
        return ft.ASDM(1, 0.7 / density, 2)
    x = signal(np.arange(0, duration, 0.25))
    if name == "DeltaModulator":
        return ft.DeltaModulator(np.abs(np.diff(x)).sum() / duration / density / 3, initial=x[0])
    if name == "BipolarTEM":
        return ft.BipolarTEM(1, np.abs(x).mean() / density / 3)
    channels = int(rng.choice([1, 2, 4, 8]))
    tem = bank(channels, max(density, channels / 2), seed=int(rng.integers(2**31)))
    if x.mean() > 1.5:
        tem = ft.TEM(1, tem.delta, 0, initial=tem.initial)
    if name == "leaky":
        interval = tem.delta[0]
        spread = {"initial": 0.9 * tem.initial, "refractory": 0.03 * interval}
        return ft.TEM(1, tem.delta, tem.bias, tau=50 * interval, **spread)
    return tem


def noise_of(name, rng):
    """How to encode, and how to state it."""
    size = 10 ** rng.uniform(-6, -2)
    if name == "clock":
        return {"clock": int(10 ** rng.integers(2, 7))}, {}
    level = {"jitter": size} if name != "noise" else {}
    if name != "jitter":
        level["noise"] = size * 10 ** rng.uniform(-1, 0.5)
    return level, level


def measured_snr(signal, t, decoded, *, up_to_scale):
    """No spike reveals a wrong machine's common gain, offset and delay, so they may be left out."""
    x = signal(t)
    error = decoded - x
    if up_to_scale:
        free = np.c_[np.ones(len(t)), x, signal(t + 0.01) - signal(t - 0.01)]
        x = x + free @ np.linalg.lstsq(free, error, rcond=None)[0]
        error = decoded - x
    return 10 * np.log10(np.sum(x**2) / np.sum(error**2))


def random_record(seed):
    """Gives labels, the signal, its spikes, the options, and the times at which to compare."""
    rng = np.random.default_rng([13, seed])
    names = {"signal": rng.choice(SIGNALS), "machine": rng.choice(MACHINES)}
    if names["signal"] == "large mean":
        names["machine"] = rng.choice(["bank", "leaky"])
    names |= {"noise": rng.choice(NOISES), "told": rng.choice(["stated", "auto", "auto", "no"])}
    duration = names["duration"] = int(rng.choice([60, 250, 900, 4500], p=[0.3, 0.3, 0.3, 0.1]))
    signal = signal_of(names["signal"], rng, duration)
    tem = real = machine_of(names["machine"], signal, rng, duration)
    errors, stated = noise_of(names["noise"], rng)
    flaw = "none"
    if names["machine"] == "bank" and names["signal"] != "large mean" and rng.random() < 0.7:
        # A flaw that all channels share may only distort the signal within the band. Its spikes are
        # then those of a sound machine, for the distorted signal.
        broad = names["signal"] == "chord" or (names["signal"] == "speech" and tem.channels == 8)
        shared = broad and duration > (60 if names["signal"] == "chord" else 600)
        flaw = rng.choice([*(FLAWS if shared else ["mismatch"]), "lost or extra"])
    if flaw in FLAWS:
        real = flawed(tem, seed, **{flaw: FLAWS[flaw] * 10 ** rng.uniform(-2.5, 0)})
    spikes = ft.encode(signal, real, 0, duration, seed=seed, **errors)
    if flaw != "none":
        times = spikes.times
        if flaw == "lost or extra":
            times = with_faults(times, [round(rng.uniform(0.2, 0.8) * duration, 2)], rng)
        spikes = ft.Spikes([np.unique(each) for each in times], tem)
    options = {"stated": stated, "auto": {"jitter": "auto"}, "no": {}}[names["told"]]
    periodic = names["signal"] == "round sine" and rng.random() < 0.3
    names |= {"flaw": flaw, "channels": tem.channels, "path": "period" if periodic else "decode"}
    if periodic:
        options = {**options, "period": PERIOD}
    return names, signal, spikes, options, np.arange(0.1, duration, 0.37)


def random_verdict(seed):
    names, signal, spikes, options, t = random_record(seed)
    recovered = ft.decode(spikes, FMAX, threads=1, **options)
    report = recovered.report
    t = t[trusted(report, t)]
    truth = np.nan
    if len(t) > 8:
        truth = measured_snr(signal, t, recovered(t), up_to_scale=names["flaw"] in FLAWS)
    return Verdict(names, report.ok, kinds(report), report.snr, truth)
