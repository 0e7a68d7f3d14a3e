"""Encoding through a bent input stage."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import fixed_quad

import fasttem as ft
from cases import chord

X, Y = chord(), chord(1)
STEEP = [0.05, -0.03, 0.02, 0.04, -0.01, 0.02, 0.01, 0.03]
MACHINES = {
    "ideal": ft.TEM(1, 0.7, 2, 2, curve=[0.1]),
    "eight terms": ft.TEM(1, 0.7, 2, curve=STEEP),
    "one each": ft.TEM(1, 0.7, 2, curve=[[0.1, 0.2], [0, 0], [-0.1, 0]]),
    "leaky": ft.TEM(1, 0.4, 2, tau=[3, 0.8], refractory=0.1, curve=[0.1, 0.05, 0.02]),
    "mixed": ft.TEM(1, 0.7, 2, mixing=[[0.5, 0.5], [0.7, -0.3]], curve=[0.1, 0.2]),
    "ASDM": ft.ASDM(1, 0.5, 2, curve=[0.1, 0.2]),
    "bipolar": ft.BipolarTEM(1, 0.1, curve=[0.1, 0.2]),
}


def charge(tem, i, a, b, bias):
    """What channel i integrates from a to b, by Gaussian quadrature."""

    def drive(t):
        x = X(t) if tem.mixing is None else tem.mixing[i] @ [X(t), Y(t)]
        bent = x + sum(c * x ** (k + 2) for k, c in enumerate(tem.curve[i]))
        return (bent + bias) * np.exp((t - b) / tem.tau[i])

    return fixed_quad(drive, a, b, n=60)[0]


@pytest.mark.parametrize("name", MACHINES)
def test_each_interval_holds_its_charge(name):
    tem = MACHINES[name]
    spikes = ft.encode([X.signal(), Y.signal()][: tem.signals], tem, -0.37, 14.21)
    for i, times in enumerate(spikes.times):
        assert len(times) > 15
        assert times[-1] <= 14.21
        signs = spikes.signs[i] if spikes.signs else np.ones(len(times))
        y, rest = tem.initial[i], 0
        for (a, b), sign in zip(pairwise([-0.37, *times]), signs, strict=True):
            gained = charge(tem, i, a + rest, b, sign * tem.bias[i])
            reached = y * np.exp((a + rest - b) / tem.tau[i]) + gained
            assert reached == pytest.approx(sign * tem.delta[i], abs=1e-12)
            y, rest = {"ASDM": sign, "bipolar": 0}.get(name, -1) * tem.delta[i], tem.refractory[i]


@pytest.mark.parametrize("name", ["ideal", "one each", "leaky", "mixed"])
def test_a_stream_gives_the_same_spikes_however_it_is_cut(name):
    tem = MACHINES[name]
    samples = np.random.default_rng(3).uniform(-0.4, 0.4, (2500, tem.signals))

    def streamed(cuts, threads):
        encoder = ft.StreamEncoder(tem, 1, threads=threads)
        parts = [*map(encoder.push, np.split(samples, cuts)), encoder.flush()]
        each = [[t + float(part.origin) for t in part.times] for part in parts]
        return [np.concatenate(times) for times in zip(*each, strict=True)]

    whole = ft.encode([ft.SampledSignal(x, 1) for x in samples.T], tem)
    for one, many, exact in zip(
        streamed([], 2), streamed([1, 300, 777, 2000], 1), whole.times, strict=True
    ):
        assert np.array_equal(one, many)
        assert np.abs(one - exact).max() < 1e-10


def test_a_curve_must_rise_where_the_signal_goes():
    tem = ft.TEM(1, 0.5, 2, curve=[0, -1 / 3])  # turns at ±1
    assert len(ft.encode(ft.ToneSignal(0.3, 0.99), tem, 0, 10))
    with pytest.raises(ValueError, match="not monotonic"):
        ft.encode(ft.ToneSignal(0.3, 1.01), tem, 0, 10)
    with pytest.raises(ValueError, match="not monotonic"):
        ft.StreamEncoder(tem, 1).push(np.full(1000, 1.5))
    with pytest.raises(ValueError, match="scale the signal down"):
        ft.encode(ft.ToneSignal(0, -1e60), ft.TEM(1, 1, 2, curve=[0] * 5 + [1]), 0, 10)


def test_the_integrator_s_trace_follows_the_curve():
    tem = ft.TEM(1, 5, 2, curve=[0.1, 0.2])
    (trace,) = ft.reference.integrators(X.signal(), tem, [0, 1, 2.5])
    assert trace == pytest.approx([charge(tem, 0, 0, t, 2) - 5 for t in (0, 1, 2.5)], abs=1e-12)
