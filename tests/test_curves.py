"""Decoding under a bent input stage."""

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    bank,
    chord,
    crossings,
    decibels,
    in_chunks,
    kinds,
    run_stream,
    with_faults,
)

CURVE = (0.03, -0.02)
SPAN = 700
T = np.arange(128, SPAN - 128, 0.7)
X = chord(1).signal()


def fired(tem, **flaws):
    return ft.encode(X, tem, 0, SPAN, seed=0, **flaws)


def test_spikes_from_a_closed_form():
    """The square of a tone is a constant and a tone of twice the frequency."""
    w, c = 2 * np.pi * 0.41, 0.2

    def area(t):
        return 0.8 * np.sin(w * t) / w + c * 0.32 * (t + np.sin(2 * w * t) / (2 * w))

    def bent(t):
        return 0.8 * np.cos(w * t) + c * 0.64 * np.cos(w * t) ** 2

    times = crossings(area, bent, 2, np.arange(0.5, 2 * SPAN, 0.6), SPAN)
    recovered = ft.decode(ft.Spikes([times], ft.TEM(1, 0.3, 2, curve=[c])), FMAX)
    assert recovered.report.ok
    assert decibels(0.8 * np.cos(w * T), recovered(T)) > 160


@pytest.mark.parametrize(
    "tem",
    [
        bank(4, 2)._replace(curve=CURVE),
        bank(2, 4)._replace(curve=[[0.03, 0], [-0.02, 0.04]]),
        ft.TEM(1, 0.3, 2, tau=20, refractory=0.01, curve=CURVE),
        ft.ASDM(1, 0.25, 2, curve=CURVE),
        ft.BipolarTEM(1, 0.01, curve=CURVE),
    ],
    ids=["bank", "one each", "leaky", "ASDM", "bipolar"],
)
def test_exact_spikes(tem):
    recovered = ft.decode(fired(tem), FMAX)
    assert recovered.report.ok
    assert decibels(X(T), recovered(T)) > 150


def test_noise_costs_no_more_than_on_a_straight_machine():
    tem = bank(4, 4)
    bent, straight = (
        ft.decode(fired(each, jitter=1e-4), FMAX, jitter="auto")
        for each in (tem._replace(curve=CURVE), tem)
    )
    found = decibels(X(T), bent(T))
    assert bent.report.ok
    assert found > decibels(X(T), straight(T)) - 1
    assert bent.report.snr == pytest.approx(found, abs=2)


def test_a_period():
    x = chord(2, period=50).signal()
    spikes = ft.encode(x, ft.TEM(1, 0.37, 2, curve=CURVE), 0, 400)
    recovered = ft.decode(spikes, FMAX, period=50)
    assert recovered.report.ok
    assert decibels(x(T), recovered(T)) > 150


def test_a_lost_spike_is_repaired():
    tem = bank(2, 4)._replace(curve=CURVE)
    times = with_faults(fired(tem).times, [350.3], np.random.default_rng(0))
    recovered = ft.decode(ft.Spikes(times, tem), FMAX, repair=True)
    assert (recovered.report.repaired, kinds(recovered.report)) == (1, set())
    assert decibels(X(T), recovered(T)) > 140


def test_a_stream_needs_blocks():
    spikes = fired(bank(4, 4)._replace(curve=CURVE))
    stream = ft.StreamDecoder(spikes.tem, FMAX, 1, latency=480)
    samples = run_stream(stream, in_chunks(spikes, [100, 333]))
    n = np.arange(128, SPAN - 128)
    assert decibels(X(n), samples[n]) > 150
    with pytest.raises(ValueError, match="raise `latency=`"):
        ft.StreamDecoder(spikes.tem, FMAX, 1, latency=40)


def test_a_curve_that_turns_within_the_range_is_refused():
    spikes = ft.Spikes(fired(bank(1, 8)).times, bank(1, 8)._replace(curve=[0, -1.5]))
    with pytest.raises(ValueError, match="not monotonic"):
        ft.decode(spikes, FMAX)


@pytest.mark.parametrize("size", [3e-3, 3e-4, 3e-5])
def test_a_faint_curve_on_exact_spikes_is_straightened_to_the_end(size):
    truth, t = chord(), np.arange(200, 2800, 0.7)
    spikes = ft.encode(truth.signal(), bank(4, 4)._replace(curve=(size, -size)), 0, 3000)
    assert decibels(truth(t), ft.decode(spikes, FMAX)(t)) > 177
