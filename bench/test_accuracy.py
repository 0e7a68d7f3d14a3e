"""The accuracy figures of the docs, over more seeds than the tests can afford."""

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, at_bound, best_linear, close_pair, random_decode, sparse, standard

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


def test_the_reports_rule(benchmark, require):
    found = np.array(
        benchmark.pedantic(lambda: [random_decode(seed)[1] for seed in range(5000)], rounds=1)
    )
    assert np.isfinite(found).all()
    require(
        "records of 5000 with an unreported error over 100 tol", int((found > 100).sum()), at_most=0
    )
    require("largest unreported error, over tol", found.max(), at_most=100)
