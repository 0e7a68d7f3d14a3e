import cProfile
import pstats

import numpy as np
import pytest
import soundfile
from scipy.special import sici

import fasttem as ft
from cases import bank, chord
from fasttem._cli import main
from yardsticks import note_two_threads, nufft, ratio

VALUES = np.random.default_rng(0).uniform(-0.4, 0.4, 500_000)
# Each is made afresh, so that nothing is cached. Both give a million spikes.
SIGNALS = {
    "samples": (lambda: ft.SampledSignal(VALUES[:416_667], 1 / 1.2), 1.5),
    "sincs": (lambda: ft.SincSignal(VALUES, 0.5), 4),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_against_finufft(benchmark, note, name):
    make, target = SIGNALS[name]

    def job(threads=1):
        return ft.encode(make(), bank(), 0, 500_000, threads)

    spikes = benchmark.pedantic(job, rounds=5, warmup_rounds=1)
    t = spikes.times[0][-1]
    # For a few times, a SincSignal sums Si directly.
    level = make().integral(0, t) + 2 * t + spikes.tem.initial[0]
    assert abs((level % 4) - 2) < 1e-9
    note(f"encode {name}: million spikes/s", len(spikes) / benchmark.stats["min"] / 1e6)
    note(f"encode {name}: NUFFTs", ratio(job, nufft(len(spikes), 1e-8)), at_most=target)
    note_two_threads(note, f"encode {name}", job)


# Four channels at two spikes a Nyquist interval in all, or one that falls silent.
SERIAL = {
    "leaky": ft.TEM(1, 2, 2, 4, tau=[9, 10, 11, 12]),
    "refractory": ft.TEM(1, 1.9, 2, 4, refractory=0.1),
    "ASDM": ft.ASDM(1, [1.9, 2, 2.1, 2.2], 2),
    "delta modulator": ft.DeltaModulator(1 / 8),
    "bipolar": ft.BipolarTEM(1, 0.05),
}


@pytest.mark.parametrize("signal", ["samples", "tones"])
@pytest.mark.parametrize("name", SERIAL)
def test_other_machines_against_finufft(benchmark, note, name, signal):
    x = chord().signal() if signal == "tones" else SIGNALS["samples"][0]()

    def job(threads=1):
        return ft.encode(x, SERIAL[name], 0, 200_000, threads)

    spikes = benchmark.pedantic(job, rounds=3, warmup_rounds=1)
    assert len(spikes) > 300_000
    yardstick = nufft(len(spikes), 1e-8)
    note(f"encode {name}, {signal}: NUFFTs", ratio(job, yardstick, 5), at_most=4)
    if (name, signal) == ("leaky", "samples"):
        note_two_threads(note, "encode leaky", job)


@pytest.mark.parametrize("reach", [4, 30, 1000])
def test_sine_integral(benchmark, note, reach):
    x = np.random.default_rng(0).uniform(-reach, reach, 10**6)
    assert (
        np.abs(benchmark.pedantic(ft.reference.sine_integral, (x,), rounds=5) - sici(x)[0]).max()
        < 5e-15
    )
    note(
        f"Si within ±{reach}: speed over SciPy's",
        ratio(lambda: sici(x), lambda: ft.reference.sine_integral(x)),
        at_least=3,
    )


@pytest.mark.parametrize("command", ["encode in.wav out.spikes", "decode a.spikes out.wav"])
def test_command_line(benchmark, note, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write(
        "in.wav", np.random.default_rng(0).uniform(-1, 1, (48_000 * 30, 2)), 48_000, "PCM_24"
    )
    main(["encode", "in.wav", "a.spikes"])
    profile = cProfile.Profile()
    assert (
        benchmark.pedantic(profile.runcall, (main, [*command.split(), "--threads", "1"]), rounds=1)
        == 0
    )
    times = {key[2]: entry[2] for key, entry in pstats.Stats(profile).stats.items()}
    share = sum(time for name, time in times.items() if "fasttem._core" in name) / sum(
        times.values()
    )
    note(f"fasttem {command.split()[0]}: share of time in the core", share, at_least=0.5)
