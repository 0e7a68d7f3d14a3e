"""Points and integrals that the caller lists, through `decode`."""

import pickle
import warnings

import numpy as np
import pytest

import fasttem as ft
from cases import chord, decibels, trusted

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


def test_standard_errors_weigh_the_fit_and_give_its_uncertainty():
    rng, t = np.random.default_rng(5), displaced(6, density=4)
    sigma = np.where(rng.random(len(t)) < 0.7, 1e-4, 1e-1)
    values = SIGNAL(t) + sigma * rng.standard_normal(len(t))
    x = ft.decode(ft.Measurements.points(t, values, sigma), 0.5)
    inside = GRID[trusted(x.report, GRID)]
    assert len(inside) > 0.9 * len(GRID)
    assert snr(x, inside) > 60
    assert 0.8 < np.std((x(inside) - SIGNAL(inside)) / x.uncertainty(inside)) < 1.25
    assert x.report.snr == pytest.approx(snr(x, inside), abs=3)


@pytest.mark.parametrize("kind", ["points", "integrals"])
@pytest.mark.parametrize("span", [300, SPAN])
def test_noise_stated_or_not(kind, span):
    t, grid = displaced(7, span), np.linspace(40, span - 40, 3000)
    exact = points(t) if kind == "points" else integrals(t, t + 0.4)
    noisy = exact.values + 1e-3 * np.random.default_rng(0).standard_normal(len(t))
    make, ends = getattr(ft.Measurements, kind), [exact.a, exact.b][: 1 + (kind == "integrals")]
    stated = ft.decode(make(*ends, noisy, 1e-3), 0.5)
    auto = ft.decode(make(*ends, noisy), 0.5, jitter="auto")
    with pytest.warns(ft.ReconstructionWarning, match="sigma="):
        default = ft.decode(make(*ends, noisy), 0.5)
    with pytest.warns(ft.ReconstructionWarning, match="sigma="):
        understated = ft.decode(make(*ends, noisy, 1e-5), 0.5)
    assert stated.report.ok
    assert auto.report.ok
    # Two measurements a Nyquist interval halve the noise's power.
    ideal = 20 * np.log10(SIGNAL(grid).std() * 2**0.5 / 1e-3 * (1 if kind == "points" else 0.4))
    for x in (stated, auto, default, understated):
        assert snr(x, grid) > ideal - 1.5
        assert 0.75 < np.std((x(grid) - SIGNAL(grid)) / x.uncertainty(grid)) < 1.33


def test_exact_and_noisy_sets_together():
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(T))
    rough = ft.Measurements.points(T + 0.1, SIGNAL(T + 0.1) + noise, 0.01)
    x = ft.decode(points(T) + rough, 0.5)
    assert x.report.ok
    assert snr(x) > 140
    assert snr(ft.decode(points(T, sigma=0), 0.5)) > 160


def test_a_simulators_waveform_gives_its_part_within_the_band():
    """The points crowd where a tone far above fmax is at its crest."""
    above = ft.ToneSignal(2.3, 0.1)
    even = np.arange(0, 600, 0.01)
    t = even - 0.8 * np.sin(2 * np.pi * 2.3 * even) / (2 * np.pi * 2.3)
    with pytest.warns(ft.ReconstructionWarning, match="fmax"):
        x = ft.decode(ft.Measurements.points(t, SIGNAL(t) + above(t)), 0.5)
    # Equal weights would leave an offset of half the tone's RMS.
    grid = np.linspace(60, 540, 2000)
    assert np.sqrt(np.mean((x(grid) - SIGNAL(grid)) ** 2)) < above(grid).std() / 30


def test_a_wrong_value_is_reported_and_its_harm_stays_near():
    values = SIGNAL(T)
    values[2000] += 0.1
    with pytest.warns(ft.ReconstructionWarning, match="fit no signal"):
        x = ft.decode(ft.Measurements.points(T, values), 0.5)
    inside = GRID[trusted(x.report, GRID)]
    assert len(inside) > 0.85 * len(GRID)
    assert np.abs(x(inside) - SIGNAL(inside)).max() < 1e-6


@pytest.mark.parametrize("width", [0.002, 0.02, 0.2])
@pytest.mark.parametrize(("share", "noise"), [(0.5, 0), (0, 0), (0, 1e-5)])
def test_the_snr_holds_for_short_integrals_at_a_coarse_tol(width, share, noise):
    rng, signal, t = np.random.default_rng(0), chord(2).signal(), np.arange(100, 2400, 0.7)
    a = (np.arange(15_000) + rng.uniform(0, 1, 15_000)) / 6
    is_point = rng.random(len(a)) < share
    at, a = a[is_point], a[~is_point]
    values = signal.integral(a, a + width) + noise * width * rng.standard_normal(len(a))
    given = ft.Measurements.integrals(a, a + width, values)
    if share:
        given += ft.Measurements.points(at, signal(at))
    found = ft.decode(given, 0.5, tol=1e-4)
    assert found.report.snr < decibels(signal(t), found(t)) + 4
