"""The accuracy figures of the docs, over more seeds than the tests can afford."""

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    at_bound,
    bank,
    best_linear,
    bursts,
    chord,
    close_pair,
    flawed,
    noise_loss,
    over_low_pass,
    random_decode,
    random_fault,
    sparse,
    standard,
)

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")

CASES = {
    "standard, tol 1e-6": (standard, {"tol": 1e-6}, 120),
    "standard": (standard, {}, 160),
    "standard, tol 1e-10": (standard, {"tol": 1e-10}, 200),
    "at the bound": (at_bound, {}, 150),
    "sparse": (sparse, {}, 150),
    "16 channels": (lambda seed: standard(seed, channels=16), {}, 150),
    "density 20": (lambda seed: standard(seed, 1500, density=20), {}, 160),
    "64 channels": (lambda seed: standard(seed, channels=64, density=3), {}, 170),
    "64 channels, shifts": (
        lambda seed: standard(seed, channels=64, density=3),
        {"use_shifts": True},
        160,
    ),
    "pair 1e-4 apart": (lambda seed: close_pair(1e-4, seed), {}, 150),
    "pair 1e-8 apart": (lambda seed: close_pair(1e-8, seed), {}, 70),
}


@pytest.mark.parametrize("name", CASES)
def test_exact_spikes(benchmark, require, name):
    make, options, target = CASES[name]

    def least():
        return min(
            make(seed).score(ft.decode(make(seed).spikes, FMAX, **options)) for seed in range(8)
        )

    found = benchmark.pedantic(least, rounds=1)
    assert np.isfinite(found)
    require(f"{name}: least dB of 8 seeds", found, at_least=target)


@pytest.mark.parametrize("channels", [1, 4, 8])
def test_jitter(benchmark, require, channels):
    def losses():
        for seed, jitter in enumerate([1e-6, 1e-5, 1e-4, 1e-3, 1e-2] * 4):
            case = standard(seed, 600, channels).shaken(jitter, seed)
            yield case.score(best_linear(case)) - case.score(
                ft.decode(case.spikes, FMAX, jitter=jitter)
            )

    found = benchmark.pedantic(lambda: list(losses()), rounds=1)
    assert np.isfinite(found).all()
    require(
        f"jitter, {channels} channel(s): mean dB below the best linear fit",
        np.mean(found),
        at_most=1.5,
    )
    require(f"jitter, {channels} channel(s): worst of 20 records", max(found), at_most=1.5)


MACHINES = {
    "1 channel, density 2": bank(1, 2),
    "4 channels, density 2": bank(4, 2),
    "8 channels, density 4": bank(8, 4),
    "4 leaky channels, density 4": flawed(bank(4, 4), leak=0.02, refractory=0.03),
    "4 leaky channels, density 2": flawed(bank(4, 2), leak=0.02, refractory=0.03),
    "ASDM": ft.ASDM(1, 0.3, 2),
    "ASDM, 4 channels": ft.ASDM(1, [0.9, 0.97, 1.04, 1.1], 2),
}


@pytest.mark.parametrize("name", MACHINES)
def test_both_noises(benchmark, require, name):
    def losses():
        for seed, size in enumerate([1e-5, 1e-4, 1e-3, 1e-2]):
            for level in ({"jitter": size}, {"noise": size}, {"jitter": size, "noise": size}):
                yield noise_loss(MACHINES[name], seed, 500, **level)

    found = benchmark.pedantic(lambda: np.mean(list(losses())), rounds=1)
    require(f"noise, {name}: mean dB below the best fit", found, at_most=1)


@pytest.mark.parametrize("signal", ["tones", "bursts"])
def test_a_wrong_machine(benchmark, require, signal):
    def gains():
        flaws = {"mismatch": 0.05, "leak": 0.02, "refractory": 0.03, "skew": 0.01}
        for seed, shape in enumerate([(1, 2), (1, 4), (4, 2), (4, 4), (8, 2), (8, 4)] * 2):
            truth = chord(seed).signal() if signal == "tones" else bursts(seed, 4000)
            yield over_low_pass(truth, bank(*shape, seed=seed), 4000, seed, **flaws)[1]

    found = benchmark.pedantic(lambda: min(gains()), rounds=1)
    require(f"wrong machine, {signal}: least dB over a low-pass filter", found, at_least=-0.5)


@pytest.mark.parametrize(
    ("name", "trial", "count"), [("records", random_decode, 20_000), ("faults", random_fault, 600)]
)
def test_the_reports_rule(benchmark, require, name, trial, count):
    # These seeds played no part in tuning.
    seeds = range(17_000_000, 17_000_000 + count)
    found = benchmark.pedantic(lambda: np.max([trial(seed)[1] for seed in seeds]), rounds=1)
    require(f"{count} random {name}: largest unreported error, over tol", found, at_most=100)
