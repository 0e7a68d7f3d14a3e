"""Points and integrals that the caller lists, through `decode`."""

import pickle
import warnings

import numpy as np
import pytest

import fasttem as ft
from cases import chord, decibels

SPAN = 3000
SIGNAL = chord(3)
GRID = np.linspace(130, SPAN - 130, 4000)


def displaced(seed, span=SPAN, density=2):
    count = int(span * density)
    return (np.arange(count) + np.random.default_rng(seed).uniform(-0.5, 0.5, count)) / density


def points(t, **keywords):
    return ft.Measurements.points(t, SIGNAL(t), **keywords)


def integrals(a, b, **keywords):
    return ft.Measurements.integrals(a, b, SIGNAL.area(b) - SIGNAL.area(a), **keywords)


def snr(x, t=GRID, truth=SIGNAL):
    return decibels(truth(t), x(t))


T = displaced(0)
SETS = {
    "points": lambda: points(T),
    "adjoining": lambda: integrals(T[:-1], T[1:]),
    "apart": lambda: integrals(T, T + 0.2),
    "overlapping": lambda: integrals(T, T + np.random.default_rng(1).uniform(0.1, 5, len(T))),
    "mixed": lambda: points(T[::2]) + integrals(T[1::2], T[1::2] + 0.4),
    "sharing ends": lambda: points(T[::2]) + integrals(T[:-2:2], T[2::2]) + points(T[1::2]),
    "repeated": lambda: points(np.repeat(T, 3)),
    "dense": lambda: points(displaced(2, density=20)),
}


@pytest.mark.parametrize("name", SETS)
def test_exact_measurements_give_160_db(name):
    x = ft.decode(SETS[name](), 0.5)
    assert x.report.ok
    assert snr(x) > 160


@pytest.mark.parametrize("method", ["banded", "dense"])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_units_and_methods(method, scale):
    t = displaced(4, span=300)
    a, b = t[1::2], t[1::2] + 0.3
    q = SIGNAL.area(b) - SIGNAL.area(a)
    given = ft.Measurements.points(t[::2] * scale, 1e5 * SIGNAL(t[::2]))
    given += ft.Measurements.integrals(a * scale, b * scale, 1e5 * scale * q)
    x = ft.decode(given, 0.5 / scale, method=method)
    assert x.report.ok
    assert snr(lambda u: x(u * scale) / 1e5, np.linspace(70, 230, 500)) > 160


def test_order_threads_and_pickles_change_nothing():
    x = ft.decode(points(T), 0.5, threads=1)
    shuffled = points(np.random.default_rng(0).permutation(T))
    again = ft.decode(pickle.loads(pickle.dumps(shuffled)), 0.5, threads=3)
    for other in (again, pickle.loads(pickle.dumps(x))):
        assert np.abs(other(GRID) - x(GRID)).max() < 1e-12
        assert other.report == x.report


def test_a_gap_is_reported():
    with pytest.warns(ft.ReconstructionWarning, match="too few measurements"):
        x = ft.decode(points(T[np.abs(T - 1000) > 15]), 0.5)
    wrong = GRID[np.abs(x(GRID) - SIGNAL(GRID)) > 1e-6]
    spans = x.report.unreliable
    assert len(wrong)
    assert all(any(span.start <= t <= span.stop for span in spans) for t in wrong)
    assert sum(span.stop - span.start for span in spans[1:-1]) < 300
    assert x.uncertainty(1000) == np.inf


@pytest.mark.parametrize("t", [[1.0], [1.0, 1.0], [0, 1e9], np.zeros(50), np.arange(5.0)])
def test_next_to_nothing_is_decoded_and_reported(t):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ft.ReconstructionWarning)
        x = ft.decode(ft.Measurements.points(t, np.ones(len(t))), 0.5)
    assert not x.report.ok
    assert np.isfinite(x(t)).all()


def test_zeros_decode_to_zero():
    x = ft.decode(ft.Measurements.points(T, 0 * T), 0.5)
    assert x.report.ok
    assert not x(GRID).any()


def test_the_arrays_are_copied_and_joined():
    t = np.array([2.0, 1.0])
    first = ft.Measurements.points(t, [20, 10])
    t[:] = 0
    both = first + ft.Measurements.integrals(0, 1.5, 15, sigma=0.1)
    assert (both.a.tolist(), both.b.tolist()) == ([1, 0, 2], [1, 1.5, 2])
    assert (both.values.tolist(), both.sigma.tolist()) == ([10, 15, 20], [0, 0.1, 0])
    assert first.sigma is None
    assert not both.values.flags.writeable


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: ft.Measurements(), "Measurements.points"),
        (lambda: ft.Measurements.points([0, 1], [1]), "values has 1 entries for 2"),
        (lambda: ft.Measurements.points([0, np.nan], [1, 2]), "t must be finite"),
        (lambda: ft.Measurements.points([0, 1], [[1, 2]] * 2), "give one signal"),
        (lambda: ft.Measurements.points([0, 1], [1, 2j]), "real numbers"),
        (lambda: ft.Measurements.points([0, 1], [1, 2], -1), "sigma must be zero or positive"),
        (lambda: ft.Measurements.points([0, 1], [1, 2], [1, 1, 1]), "sigma has 3"),
        (lambda: ft.Measurements.integrals([0, 1], [1, 1], [1, 2]), "index 1 has a=1 and b=1"),
        (lambda: ft.decode(ft.Measurements.points([], []), 1), "no measurements"),
        (lambda: ft.decode(points(T), 0.5, repair=True), "no meaning for Measurements"),
        (lambda: ft.decode(points(T), 0.5, noise=0.1), "sigma="),
        (lambda: ft.decode(points(T), 1e20), "too far"),
    ],
)
def test_bad_input(job, message):
    with pytest.raises((ValueError, TypeError), match=message):
        job()
