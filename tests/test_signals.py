import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import sici

import fasttem as ft
from cases import FMAX, Chord, chord, decibels, standard

RNG = np.random.default_rng(0)
SIGNALS = {
    "tones": lambda: ft.ToneSignal([0, 1e-12, 0.2, 0.5], [0.3, 1, 0.5, 0.2], [0, 1, 2, 3]),
    "sincs": lambda: ft.SincSignal(np.random.default_rng(1).normal(size=30), 0.7, 2.5),
    "samples": lambda: ft.SampledSignal(np.random.default_rng(2).normal(size=30), 1.3),
    "decoded": lambda: ft.decode(standard(duration=700).spikes, FMAX),
}


def test_si_is_within_1e_15_of_mpmath_over_the_whole_line():
    x = np.r_[np.linspace(1e-3, 40, 1200), 4, np.logspace(-300, 300, 301), np.logspace(1, 17, 600)]
    ours = ft.reference.sine_integral(x)
    with mpmath.workdps(30):
        errors = [
            abs(mpmath.mpf(y) / mpmath.si(u) - 1)
            for u, y in zip(x.tolist(), ours.tolist(), strict=True)
        ]
    assert max(errors) < 1e-15
    assert np.array_equal(ft.reference.sine_integral(-x), -ours)
    assert ft.reference.sine_integral([0, np.inf]).tolist() == [0, np.pi / 2]
    assert np.isnan(ft.reference.sine_integral(np.nan))


@pytest.mark.parametrize("name", SIGNALS)
def test_integral_matches_quadrature(name):
    signal = SIGNALS[name]()
    shift = 300 if name == "decoded" else 0
    for a, b in shift + np.array([(-3.2, 1.7), (4.1, 4.1001), (20.5, 9.25), (28, 45)]):
        expected = quad(signal, a, b, epsabs=1e-12, epsrel=1e-12, limit=400)[0]
        assert signal.integral(a, b) == pytest.approx(expected, abs=1e-9 if shift else 1e-11)
    assert signal.integral(0, [[1, 2]]).shape == (1, 2)


@pytest.mark.parametrize("name", ["sincs", "samples", "decoded"])
def test_peak_is_a_close_upper_bound(name):
    signal = SIGNALS[name]()
    found = np.abs(signal(np.arange(-60, 720 if name == "decoded" else 90, 0.01))).max()
    assert found <= signal.peak <= 1.03 * found


def test_peak_of_harmonics_counts_their_phases():
    k = np.arange(1, 40, 2)
    square = ft.ToneSignal(k * 50.0, 1 / k, -np.pi / 2)
    found = np.abs(square(np.linspace(0, 0.02, 20_001))).max()
    assert found <= square.peak <= 1.03 * found
    assert ft.ToneSignal([1, np.sqrt(2)], [1, 2]).peak == 3


def test_tones_match_numpy():
    t = RNG.uniform(-1000, 1000, 500)
    assert np.abs(chord().signal()(t) - chord()(t)).max() < 1e-12


@pytest.mark.parametrize("count", [40, 3000])
def test_sincs_match_the_direct_sum(count):
    heights = RNG.uniform(0, 1, count)
    signal = ft.SincSignal(heights, 2.0, 1.5)
    t = np.r_[RNG.uniform(-20, count / 4 + 20, 900), 1.5, 2.0]
    u = 4 * (t[:, None] - 1.5) - np.arange(count)
    assert np.abs(signal(t) - np.sinc(u) @ heights).max() < 1e-11
    expected = (sici(np.pi * u)[0] - sici(np.pi * u[0])[0]) @ heights / (4 * np.pi)
    assert np.abs(signal.integral(t[0], t) - expected).max() < 1e-11


def test_samples_are_passed_through_and_bandlimited():
    samples = RNG.uniform(-1, 1, 200)
    signal = ft.SampledSignal(samples, 10)
    assert np.abs(signal(np.arange(-50, 250) / 10) - np.pad(samples, 50)).max() < 1e-11  # 220 dB
    spectrum = np.abs(np.fft.rfft(signal(np.arange(-400, 1200) / 40)))
    assert signal.fmax == 6
    assert spectrum[np.fft.rfftfreq(1600, 1 / 40) > 6].max() < 1e-10 * spectrum.max()


@pytest.mark.parametrize("name", [*SIGNALS, "lazar_toth", "closed_form"])
def test_the_derivative_integrates_to_the_signal(name):
    if name in SIGNALS:
        signal = SIGNALS[name]()
    else:
        spikes = ft.encode(chord().signal(), ft.TEM(1, 0.7, 2), 0, 50)
        signal = getattr(ft.reference, name)(spikes, FMAX)
    shift = 300 if name == "decoded" else 0
    for a, b in shift + np.array([(4.1, 4.1001), (20.5, 19.25), (28, 31)]):
        rise = quad(signal.derivative, a, b, epsabs=1e-10, epsrel=1e-10, limit=400)[0]
        assert rise == pytest.approx(signal(b) - signal(a), abs=1e-8)
    assert signal.derivative([[1, 2]]).shape == (1, 2)


def test_the_derivative_of_sincs_holds_at_and_near_their_centres():
    amplitudes = [0.5, -1, 2, 0.25, 3]
    t = np.array([0, 1, 1 + 1e-9, 2 - 1e-4, 2.5, 3.3, 4, 7, -40.2])
    with mpmath.workdps(40):
        expected = [
            float(sum(a * mpmath.diff(mpmath.sincpi, u - n) for n, a in enumerate(amplitudes)))
            for u in map(mpmath.mpf, t.tolist())
        ]
    assert ft.SincSignal(amplitudes, 0.5).derivative(t) == pytest.approx(expected, abs=1e-14, rel=0)


@pytest.mark.parametrize("period", [None, 40])
def test_the_derivative_of_a_reconstruction_is_that_of_its_signals(period):
    truths = [chord(seed, period=period) for seed in (0, 1)]
    tem = ft.TEM.for_signal(FMAX, 1, mixing=[[1, 0], [1, 1], [1, -1]])
    recovered = ft.decode(ft.encode([x.signal() for x in truths], tem, 0, 500), FMAX, period=period)
    t = np.linspace(128, 372, 700)
    for x, found in zip(truths, recovered.derivative(t).T, strict=True):
        slope = Chord(x.hertz, 2j * np.pi * x.hertz * x.weights)
        assert decibels(slope(t), found) > 140
