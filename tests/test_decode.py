"""Accuracy on exact spikes."""

import numpy as np
import pytest
from scipy.linalg import solveh_banded

import fasttem as ft
from cases import FMAX, at_bound, chord, close_pair, decibels, scene, sparse, standard
from fasttem import _core
from fasttem._codec.decode import banded_system

pytestmark = pytest.mark.filterwarnings("error::fasttem.ReconstructionWarning")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("channels", [1, 4])
@pytest.mark.parametrize(("tol", "least"), [(1e-3, 60), (1e-6, 120), (1e-8, 160), (1e-10, 200)])
def test_tol_is_reached(tol, least, channels, seed):
    case = standard(seed, channels=channels)
    assert case.score(ft.decode(case.spikes, FMAX, tol=tol)) >= least


@pytest.mark.parametrize(("tol", "least"), [(1e-6, 120), (1e-8, 160), (1e-10, 200)])
@pytest.mark.parametrize(("second", "volt"), [(1e-9, 1e6), (1e3, 1e-6), (1e-9, 1e-6), (1e3, 1e6)])
def test_scale_does_not_matter(second, volt, tol, least):
    case = standard()
    tem = ft.TEM(second, case.tem.delta * volt, case.tem.bias * volt)
    recovered = ft.decode(ft.Spikes([t * second for t in case.times], tem), FMAX / second, tol=tol)
    assert case.score(lambda t: recovered(t * second) / volt) >= least


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("make", "least"),
    [
        (at_bound, 150),
        (sparse, 150),
        (lambda seed: close_pair(1e-4, seed), 150),
        (lambda seed: standard(seed, channels=16), 150),
        (lambda seed: standard(seed, 1500, density=20), 160),
        (lambda seed: standard(seed, channels=64, density=3), 170),
    ],
    ids=["at bound", "sparse", "close pair", "16 channels", "dense", "64 channels"],
)
def test_hard_cases_with_default_options(make, least, seed):
    case = make(seed)
    assert case.score(ft.decode(case.spikes, FMAX)) >= least


def test_a_very_close_pair_keeps_what_the_times_hold():
    case = close_pair(1e-8)
    with pytest.warns(ft.ReconstructionWarning, match="identical"):
        assert case.score(ft.decode(case.spikes, FMAX)) >= 70


def test_known_shifts_serve_many_channels():
    case = standard(channels=64, density=3)
    assert case.score(ft.decode(case.spikes, FMAX, use_shifts=True)) >= 160


@pytest.mark.parametrize(("channels", "density"), [(12, 2), (32, 2), (64, 3), (128, 3)])
def test_large_banks_learn_their_shifts(channels, density):
    case = standard(channels=channels, density=density)
    recovered = ft.decode(case.spikes, FMAX)
    assert case.score(recovered) >= 170
    wrong = ft.TEM(1, case.tem.delta, 2, initial=0)
    merged = ft.Spikes.from_merged(np.sort(np.concatenate(case.times)), wrong)
    assert np.array_equal(ft.decode(merged, FMAX)(case.inner), recovered(case.inner))


def test_shifts_that_change_are_not_taken_as_learnt():
    case = standard(channels=32)
    moved = case.tem.initial + 0.001 * case.tem.delta * (np.arange(32) == 5)
    later = scene(case.truth, ft.TEM(1, case.tem.delta, 2, initial=moved), case.duration)
    times = [np.r_[a[a < 1700], b[a >= 1700]] for a, b in zip(case.times, later.times, strict=True)]
    with pytest.warns(ft.ReconstructionWarning, match="fit no signal"):
        recovered = ft.decode(ft.Spikes(times, case.tem), FMAX)
    far = case.inner[np.abs(case.inner - 1700) > 256]
    assert decibels(case.truth(far), recovered(far)) >= 160


def test_unequal_channels():
    case = scene(chord(), ft.TEM([1, 0.8, 1.1], [1.3, 1.9, 1.1], [2, 2.5, 3]), 3000)
    assert case.score(ft.decode(case.spikes, FMAX)) >= 160


@pytest.mark.parametrize("duration", [60, 4000])
def test_labels_and_initial_values_change_nothing(duration):
    case = standard(duration=duration)
    t = np.linspace(0, duration, 999)
    expected = ft.decode(case.spikes, FMAX)(t)
    wrong = ft.TEM(1, case.tem.delta, 2, initial=0)
    assert np.array_equal(ft.decode(ft.Spikes(case.times, wrong), FMAX)(t), expected)
    merged = ft.Spikes.from_merged(np.sort(np.concatenate(case.times)), wrong)
    assert np.array_equal(ft.decode(merged, FMAX)(t), expected)


def test_even_shifts_need_no_labels():
    case = scene(chord(), ft.TEM(1, 8, 2, 16), 3000)
    merged = ft.Spikes.from_merged(np.sort(np.concatenate(case.times)), case.tem)
    assert case.score(ft.decode(merged, FMAX, use_shifts=True)) >= 160
    with pytest.raises(ValueError, match="which channel fired"):
        ft.decode(ft.Spikes.from_merged(merged.times[0], standard().tem), FMAX, use_shifts=True)


def test_threads_change_nothing():
    case = standard(duration=9000)
    one, many = (ft.decode(case.spikes, FMAX, threads=n) for n in (1, 3))
    assert np.array_equal(one(case.inner), many(case.inner))
    assert one.report == many.report


def test_short_records_reach_rounding_level():
    case = standard(duration=100)
    t = np.linspace(20, 80, 500)
    for method in ("dense", "auto"):
        assert decibels(case.truth(t), ft.decode(case.spikes, FMAX, method=method)(t)) > 230


def test_dense_refuses_long_records():
    with pytest.raises(ValueError, match="method='banded'"):
        ft.decode(standard().spikes, FMAX, method="dense")


def test_solving_with_the_measurement_matrix_gives_the_same_signal():
    case = standard(duration=1000)
    gram, rows, first, q, to_signal = banded_system(case.spikes, FMAX, 1e-6)
    assert np.array_equal(ft.measurement_matrix(case.spikes, FMAX, 1e-6), gram)
    assert gram.shape[1] == len(case.spikes) - 4
    assert gram.shape[0] < 30

    a = np.zeros((len(q), max(first) + len(rows)))
    for k, column in enumerate(first):
        a[k, column : column + len(rows)] = rows[:, k]
    dense = a @ a.T
    for d in range(len(gram) + 3):
        expected = gram[d, : len(q) - d] if d < len(gram) else 0
        assert np.abs(np.diagonal(dense, d) - expected).max() < 1e-14

    gram[0] += 1e-13 * gram[0].max()
    weights = solveh_banded(gram, q, lower=True)
    solved = _core.Decoded(to_signal((a.T @ weights)[:, None]), 0).values(case.inner, 1)
    assert decibels(ft.decode(case.spikes, FMAX, tol=1e-6)(case.inner), solved) > 120


@pytest.mark.parametrize("channels", [1, 2, 4, 9, 32])
@pytest.mark.parametrize("kind", ["noise", "square", "silence", "slow", "firing rate"])
def test_for_signal_reaches_tol_on_any_signal(kind, channels):
    n = np.arange(1500)
    samples = {
        "noise": np.random.default_rng(0).choice([-1.0, 1.0], len(n)),
        "square": np.sign(np.sin(n / 50)),
        "silence": 0.0 * n,
        "slow": np.sin(n / 300),
        "firing rate": np.cos(np.pi * n),
    }[kind]
    signal = ft.SampledSignal(samples, 48_000)
    tem = ft.TEM.for_signal(signal.fmax, signal.peak, channels)
    assert tem.max_frequency(signal.peak) > signal.fmax
    error = ft.decode(ft.encode(signal, tem), signal.fmax)(n / 48_000) - samples
    assert np.sqrt(np.mean(error**2)) < 1e-8
