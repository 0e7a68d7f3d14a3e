"""Timing noise: jitter, clocks and the uncertainty."""

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, best_linear, chord, decibels, standard


@pytest.mark.parametrize("jitter", [1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("channels", [1, 4, 8])
def test_jitter_costs_little_more_than_it_must(channels, jitter):
    # A few modes near the blind spot make much of the error, so one record says little.
    losses = []
    for seed in range(3):
        case = standard(seed, 600, channels).shaken(jitter, seed)
        bound = case.score(best_linear(case))
        losses.append(
            [bound - case.score(ft.decode(case.spikes, FMAX, jitter=j)) for j in (jitter, "auto")]
        )
    assert (np.mean(losses, axis=0) < 1.5).all()


@pytest.mark.parametrize("jitter", [1e-7, 1e-3])
def test_auto_finds_the_jitter(jitter):
    case = standard().shaken(jitter)
    assert ft.decode(case.spikes, FMAX, jitter="auto").report.jitter == pytest.approx(
        jitter, rel=0.1
    )


def test_auto_leaves_exact_spikes_exact():
    assert standard().score(ft.decode(standard().spikes, FMAX, jitter="auto")) > 160


@pytest.mark.parametrize("use_shifts", [False, True])
def test_jitter_may_reorder_channels(use_shifts):
    case = standard(duration=1000, channels=8, density=16).shaken(2e-2)
    order = np.concatenate([np.full(len(t), i) for i, t in enumerate(case.times)])[
        np.argsort(np.concatenate(case.times))
    ]
    assert len(set(np.diff(order) % 8)) > 1
    assert case.score(ft.decode(case.spikes, FMAX, jitter=2e-2, use_shifts=use_shifts)) > 21


def test_a_clock_is_taken_as_jitter():
    case = standard(duration=1000)
    ticks = [np.rint(t * 10**4).astype(np.int64) + 1_766_000_000 * 10**4 for t in case.times]
    recovered = ft.decode(ft.Spikes.from_ticks(ticks, case.tem, 10**4), FMAX)
    assert recovered.report.jitter == pytest.approx(1e-4 / np.sqrt(12))
    assert recovered.origin == 1_766_000_000
    assert case.score(recovered) > 67


def test_equal_ticks_on_different_channels():
    tem = ft.TEM(1, 0.5, 2, initial=[0, 1e-5])
    ticks = [
        np.rint(t * 10**4).astype(int) for t in ft.encode(chord().signal(), tem, 0, 1000).times
    ]
    assert (ticks[0][:1000] == ticks[1][:1000]).mean() > 0.5
    t = np.arange(128, 872)
    assert decibels(chord()(t), ft.decode(ft.Spikes.from_ticks(ticks, tem, 10**4), FMAX)(t)) > 67


@pytest.mark.parametrize(
    ("tem", "duration", "stated"),
    [
        (standard().tem, 4500, 1e-4),
        (standard().tem, 2000, "auto"),
        (standard(channels=1).tem, 300, 1e-4),
        (ft.TEM(1, 0.4, 2, tau=3, refractory=0.02), 1500, 1e-4),
        (ft.ASDM(1, 0.4, 2), 1500, 1e-4),
    ],
    ids=["banded", "auto", "dense", "leaky", "sigma-delta"],
)
def test_uncertainty_is_calibrated(tem, duration, stated):
    rng = np.random.default_rng(1)
    times = [
        t + rng.normal(0, 1e-4, len(t)) for t in ft.encode(chord().signal(), tem, 0, duration).times
    ]
    recovered = ft.decode(ft.Spikes(times, tem), FMAX, jitter=stated)
    t = np.arange(50, duration - 50, 0.7)
    assert (
        0.75
        < np.sqrt(np.mean(((recovered(t) - chord()(t)) / recovered.uncertainty(t)) ** 2))
        < 1.33
    )
    assert recovered.uncertainty(-100.0) == np.inf


def test_rounding_stays_far_below_a_small_jitter():
    for seed in range(4):
        case = standard(seed, 600, 8).shaken(1e-6, seed)
        x, y = (ft.decode(c.spikes, FMAX, jitter=1e-6) for c in (case, case.shaken(1e-13)))
        assert decibels(x(case.inner), y(case.inner)) > case.score(x) + 25
