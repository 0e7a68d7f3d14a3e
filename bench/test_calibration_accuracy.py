"""What calibration loses on a right machine, and gains on a bent or drifting one.

Seeds below FRESH served to tune it, and those from it on did not.
"""

import itertools

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    bank,
    chord,
    decibels_of_local_shape,
    decibels_of_shape,
    drifting,
    flawed,
    shaken,
)
from harmless import outside_loss, right_loss

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
FRESH = 15_000_000


def losses(benchmark, trial, count):
    harms = benchmark.pedantic(lambda: [trial(FRESH + k) for k in range(count)], rounds=1)
    return np.array([harm.loss for harm in harms]), sum(harm.refused for harm in harms)


def test_right_machines(benchmark, note, require):
    found, refused = losses(benchmark, right_loss, 1000)
    note("1000 right machines: refused", refused)
    require("1000 right machines: lose over 0.5 dB, %", 100 * np.mean(found > 0.5), at_most=1)
    require("1000 right machines: largest loss, dB", found.max(), at_most=3)


def test_flaws_outside_the_model(benchmark, require):
    found = losses(benchmark, outside_loss, 200)[0]
    require("200 flaws outside the model: largest loss, dB", found.max(), at_most=3)


def curve_scores(seed, channels, density, jitter):
    """In dB: a bent, unequal bank that was calibrated blind, and a straight, equal one."""
    rng, x, nominal = np.random.default_rng(seed), chord(seed).signal(), bank(channels, density)
    real = flawed(nominal, seed, mismatch=0.03)._replace(curve=rng.uniform(-0.03, 0.03, 2))
    bent, straight = (ft.encode(x, m, 0, 600, jitter=jitter, seed=seed) for m in (real, nominal))
    fitted = ft.calibrate(ft.Spikes(bent.times, nominal), FMAX).spikes
    t = np.arange(64, 536, 0.7)
    return [
        decibels_of_shape(x(t), ft.decode(s, FMAX, jitter="auto")(t)) for s in (fitted, straight)
    ]


@pytest.mark.parametrize("channels", [1, 4])
def test_curves(benchmark, require, channels):
    cases = list(itertools.product([2, 4, 10, 40], [0, 1e-5, 1e-4, 1e-3])) * 5
    found = benchmark.pedantic(
        lambda: [curve_scores(FRESH + k, channels, *case) for k, case in enumerate(cases)], rounds=1
    )
    scores, noisy = np.array(found), np.array(cases)[:, 1] > 0
    name = f"a curve on {channels} channel(s)"
    require(f"{name}: mean dB below a straight bank", np.diff(scores[noisy]).mean(), at_most=3)
    require(f"{name}: least dB without noise", scores[~noisy, 0].min(), at_least=130)


@pytest.mark.parametrize("density", [2, 4])
@pytest.mark.parametrize(("size", "duration"), [(2e-3, 4000), (1e-2, 20_000), (1e-2, 100_000)])
def test_drift(benchmark, note, density, size, duration):
    tem = bank(4, density)

    def lost(seed):
        """By a drift, and by a steady bank whose channels are as unequal, and known to be."""
        truth, unequal = chord(seed), flawed(tem, seed, mismatch=size)

        def score(times, machine):
            recovered = ft.decode(ft.Spikes(shaken(times, 1e-5), machine), FMAX)
            return decibels_of_local_shape(truth, recovered, 0.97 * duration)

        steady, moving = (score(drifting(truth, tem, duration, s, seed), tem) for s in (0, size))
        known = score(ft.encode(truth.signal(), unequal, 0, duration).times, unequal)
        return steady - moving, steady - known

    found = benchmark.pedantic(lambda: [lost(FRESH + k) for k in range(6)], rounds=1)
    name = f"drift of {size:.1%} over {duration}, density {density}"
    note(f"{name}: mean dB lost", np.mean(found, axis=0)[0], at_most=4)
    note(f"{name}: the same for known, steady differences", np.mean(found, axis=0)[1])
