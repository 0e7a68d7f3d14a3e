import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import sici

import fasttem as ft
from cases import FMAX, chord, crossings, scene, standard


def largest_gap(found, expected):
    assert [len(t) for t in found] == [len(t) for t in expected]
    return max(np.abs(a - b).max() for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize("channels", [1, 4])
def test_tones_fire_at_the_exact_times(channels):
    case = standard(channels=channels)
    assert largest_gap(ft.encode(case.truth.signal(), case.tem, 0, 4000).times, case.times) < 1e-10


def test_channels_may_differ():
    case = scene(chord(), ft.TEM([1, 0.8], [0.6, 0.9], [3, 3.5], initial=[-0.6, 0.1]), 500)
    assert largest_gap(ft.encode(case.truth.signal(), case.tem, 0, 500).times, case.times) < 1e-10


@pytest.mark.parametrize("count", [20, 700])
def test_sincs_fire_where_the_si_sum_says(count):
    heights = np.random.default_rng(count).uniform(0, 1, count)
    n = np.arange(count)

    def area(t):
        return (
            (sici(np.pi * (np.asarray(t)[..., None] - n))[0] - sici(-np.pi * n)[0])
            @ heights
            / np.pi
        )

    levels = np.arange(1.3, area(count) + 2 * count, 2)
    expected = crossings(area, lambda t: np.sinc(t[:, None] - n) @ heights, 2, levels, count)
    spikes = ft.encode(ft.SincSignal(heights, FMAX), ft.TEM(1, 1, 2, initial=-0.3), 0, count)
    assert largest_gap(spikes.times, [expected]) < 1e-10


@pytest.mark.parametrize(("bias", "delta"), [(0, 0.02), (0.05, 0.1), (0.3, 0.2), (0.02, 0.001)])
def test_a_low_bias_misses_no_first_crossing(bias, delta):
    truth = chord(1)
    grid = np.linspace(0.3, 900, 900_000)
    highest = np.maximum.accumulate(truth.area(grid) - truth.area(0.3) + bias * (grid - 0.3))
    levels = np.arange(delta, highest[-1], 2 * delta)
    found = ft.encode(truth.signal(), ft.TEM(1, delta, bias, initial=0), 0.3, 900).times[0]
    assert len(found) == len(levels) > 5
    assert np.abs(found - grid[np.searchsorted(highest, levels)]).max() < 1.01e-3
    assert np.abs(truth.area(found) - truth.area(0.3) + bias * (found - 0.3) - levels).max() < 1e-11


def test_a_crossing_that_only_just_happens_is_found():
    signal = ft.ToneSignal([0.25], [1.0])
    top = 2 / np.pi
    for margin, count in ((1e-9, 1), (-1e-9, 0)):
        fired = ft.encode(signal, ft.TEM(1, top - margin, 0, initial=0), 0, 40).times[0]
        assert len(fired) == count
    expected = brentq(lambda t: top * np.sin(np.pi * t / 2) - (top - 1e-9), 0, 1, xtol=1e-15)
    fired = ft.encode(signal, ft.TEM(1, top - 1e-9, 0, initial=0), 0, 40).times[0]
    assert fired[0] == pytest.approx(expected, abs=1e-9)


def by_ode(drive, tem, i, stop):
    """Channel i's spikes, by SciPy's integrator with events."""
    kappa, delta, bias, tau, rest = (
        v[i] for v in (tem.kappa, tem.delta, tem.bias, tem.tau, tem.refractory)
    )
    t, y, sign, fired = 0.0, tem.initial[i], 1, []
    while t < stop:

        def threshold(_, y, sign=sign):
            return sign * y[0] - delta

        def slope(t, y, sign=sign):
            return -y / tau + (drive(t) + sign * bias) / kappa

        threshold.terminal = True
        run = solve_ivp(
            slope, (t, stop), [y], "DOP853", events=threshold, rtol=1e-13, atol=1e-13, max_step=0.1
        )
        if not run.t_events[0].size:
            break
        fired.append(run.t_events[0][0])
        t, y = fired[-1] + rest, -delta
        if isinstance(tem, ft.ASDM):
            y, sign = sign * delta, -sign
    return np.array(fired)


@pytest.mark.parametrize(
    "tem",
    [
        ft.TEM(0.7, 0.5, 2, 2, tau=2),
        ft.TEM(1, 0.05, 0.3, tau=0.12),
        ft.TEM(1, 0.01, 0.3, tau=0.03, refractory=0.4),
        ft.TEM(1, [0.4, 0.7], 2, refractory=[0.05, 1.7]),
        ft.ASDM(1.2, 0.4, 2, 2),
        ft.ASDM(1, 0.1, 0.3),
        ft.TEM(1, 0.8, 2, tau=9, mixing=[[1, 0], [0.5, -0.5], [0.2, 0.8]]),
    ],
    ids=repr,
)
def test_every_machine_agrees_with_an_ode_solver(tem):
    rng = np.random.default_rng(3)
    f, phase = rng.uniform(0.05, FMAX, (2, 3)), rng.uniform(0, 6, (2, 3))
    signals = [ft.ToneSignal(f[k], 0.3, phase[k]) for k in range(tem.signals)]
    mixing = np.ones((tem.channels, 1)) if tem.mixing is None else tem.mixing
    expected = [
        by_ode(
            lambda t, row=row: row @ (0.3 * np.cos(2 * np.pi * f * t + phase).sum(1))[: len(row)],
            tem,
            i,
            12,
        )
        for i, row in enumerate(mixing)
    ]
    assert largest_gap(ft.encode(signals, tem, 0, 12).times, expected) < 1e-8


def test_a_slow_leak_tends_to_the_ideal_machine():
    signal = chord().signal()
    ideal = ft.encode(signal, ft.TEM(1, 0.5, 2), 0, 100).times[0][:150]
    gaps = [
        np.abs(ft.encode(signal, ft.TEM(1, 0.5, 2, tau=tau), 0, 100).times[0][:150] - ideal).max()
        for tau in (1e3, 1e6, 1e9, 1e15)
    ]
    assert gaps[1] / gaps[0] == pytest.approx(1e-3, rel=0.2)
    assert gaps[2] / gaps[1] == pytest.approx(1e-3, rel=0.2)
    assert gaps[3] < 1e-11


@pytest.mark.parametrize(
    "tem", [ft.TEM(1, 3, 4, 4), ft.TEM(1, 0.2, 0.1, 2), ft.ASDM(1, 2, 4, 3)], ids=repr
)
def test_threads_change_nothing(tem):
    signal = ft.SampledSignal(np.random.default_rng(0).uniform(-1, 1, 30_000), 1)
    assert (
        largest_gap(
            ft.encode(signal, tem, threads=1).times, ft.encode(signal, tem, threads=3).times
        )
        == 0
    )


def test_a_reconstruction_encodes_to_the_same_spikes():
    case = standard(duration=5000)
    recovered = ft.decode(ft.Spikes(case.times, case.tem, 10**9), FMAX, tol=1e-10)
    start = case.times[0][100]
    again = ft.encode(recovered, ft.TEM(1, case.tem.delta[0], 2), start, 4800)
    assert again.origin == 10**9
    assert np.abs(again.times[0] - case.times[0][101:][: len(again)]).max() < 1e-8


def test_unlike_signals_can_be_mixed():
    signals = [
        ft.SampledSignal(np.random.default_rng(0).uniform(-0.3, 0.3, 50), 0.7),
        chord().signal(),
    ]
    fired = ft.encode(signals, ft.TEM(1, 0.5, 2, mixing=[[1, 0.5], [0, 1]]), 0, 60).times[0]
    charge = signals[0].integral(fired[:-1], fired[1:]) + 0.5 * signals[1].integral(
        fired[:-1], fired[1:]
    )
    assert np.abs(charge + 2 * np.diff(fired) - 1).max() < 1e-11


@pytest.mark.parametrize("tau", [0.1, 0.3, 2])
def test_a_leak_that_holds_the_charge_just_below_its_threshold(tau):
    constant = ft.ToneSignal([0, 0.5], [0.25, 0])
    for margin, fires in ((1e-11, False), (-1e-11, True)):
        tem = ft.TEM(1, tau * (1 + margin), 0.75, tau=tau)
        assert bool(len(ft.encode(constant, tem, 0, 500))) == fires


def test_a_leak_too_fast_for_float64_fires_no_false_spikes():
    assert not len(ft.encode(chord().signal(), ft.TEM(1, 1, 2, tau=1e-20), 0, 10))
