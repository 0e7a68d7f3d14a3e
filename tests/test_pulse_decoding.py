"""Pulse trains with no parameters: the band, the channels' scales, and the carrier are found."""

import pickle

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    bank,
    chord,
    decibels,
    decibels_of_shape,
    flawed,
    kinds,
    pulse_edges,
    scene,
    shaken,
)

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
SPAN = 900
T = np.arange(128, SPAN - 128, 0.7)
TRUTH = chord(2)


def times_of(tem, jitter=1e-4, truth=TRUTH):
    return shaken(scene(truth, tem, SPAN).times, jitter)


@pytest.mark.parametrize(
    ("channels", "density", "jitter", "second"),
    [(1, 3, 1e-2, 1), (1, 12, 1e-5, 1e-7), (4, 4, 1e-4, 1e3)],
)
def test_nearly_as_good_as_knowing_all(channels, density, jitter, second):
    tem = bank(channels, density)
    real = flawed(tem, mismatch=0.1 * (channels > 1))
    found = ft.decode(ft.Spikes([t * second for t in times_of(real, jitter)]))
    known = ft.decode(ft.Spikes(times_of(tem, jitter), tem), FMAX, jitter=jitter)
    score = decibels_of_shape(TRUTH(T), found(T * second))
    assert found.report.ok
    assert 1 <= found.fmax * second / FMAX < 1.06
    assert score > decibels_of_shape(TRUTH(T), known(T)) - 1.5
    # The mean rate, which is some 17 dB above the variation, is no part of it.
    assert found.report.snr == pytest.approx(score, abs=2)


def test_the_rate_is_in_hertz_and_a_weak_harmonic_is_kept():
    x = ft.ToneSignal([0, 50, 150], [2000, 500, 0.5])
    found = ft.decode(ft.encode(x, ft.PulseRate(), 0, 2, jitter=1e-8, seed=0))
    t = np.linspace(0.5, 1.5, 999)
    assert 150 < found.fmax < 160
    assert np.abs(found(t) - x(t)).max() < 0.03


@pytest.mark.parametrize("density", [0.7, 1.1, 1.3])
def test_a_signal_that_fills_the_band_is_reported(density):
    found = ft.decode(ft.Spikes(times_of(bank(1, density), 0)))
    # Far beyond the band, it is folded into what looks like noise.
    assert kinds(found.report) in [{"fills_band"}, {"swamped"}][: 1 + (density < 1.25)]
    assert "can carry" in str(found.report)
    assert kinds(pickle.loads(pickle.dumps(found)).report) == kinds(found.report)


def test_trains_without_a_signal():
    steady = ft.decode(ft.Spikes([np.arange(3000) / 100]))
    assert steady(15) == pytest.approx(100)
    assert kinds(steady.report) == {"swamped"}
    for seed in range(4):
        found = ft.decode(
            ft.Spikes([np.cumsum(np.random.default_rng(seed).exponential(size=2000))])
        )
        assert not found.report.ok
        assert found.integral(200, 1800) == pytest.approx(1600, rel=0.1)
    with pytest.raises(ValueError, match=r"too few.*give `fmax=`"):
        ft.decode(ft.Spikes([np.arange(5.0)]))


@pytest.mark.parametrize(
    "inputs",
    [[chord(0).signal(), chord(1).signal()], [ft.ToneSignal(f, 0.9) for f in (0.002, 0.0033)]],
    ids=["fast", "slow"],
)
def test_channels_with_different_inputs(inputs):
    times = [ft.encode(x, bank(1, 4), 0, SPAN, jitter=1e-4, seed=0).times[0] for x in inputs]
    report = ft.decode(ft.Spikes(times)).report
    assert "different_inputs" in kinds(report)
    assert "pick one" in str(report)


def test_what_a_wide_trial_magnifies_is_no_signal():
    """The five phases of an oscillator share its noise, which a blind spot would magnify."""
    t = times_of(bank(1, 12.5), 2e-5)[0]
    t = t + np.cumsum(np.random.default_rng(0).normal(0, 1e-5, len(t)))
    found = ft.decode(ft.Spikes([t[k::5] for k in range(5)]))
    assert decibels_of_shape(TRUTH(T), found(T)) > 50


def test_a_long_gap_does_not_spoil_the_band():
    t = times_of(bank(1, 4))[0]
    assert 1 <= ft.decode(ft.Spikes([np.r_[-1e8, t, t + 1e6]])).fmax / FMAX < 1.06


def test_measurements_have_a_band_too():
    def band(seed):
        t = np.sort(np.random.default_rng(seed).uniform(0, SPAN, 6000))
        points = ft.Measurements.points(t, shaken([TRUTH(t)], 1e-3, seed)[0])
        return ft.decode(points, jitter="auto").fmax / FMAX

    # Random times leave gaps, whose errors may pass for content. The widest trial is at 4.2.
    found = [band(seed) for seed in range(7)]
    assert 1 <= min(found) <= np.median(found) < 1.06
    assert max(found) < 1.5


def test_the_widest_trial_does_not_set_the_noise_that_narrower_ones_must_keep():
    tem = bank(4, 32, seed=165)
    spikes = ft.encode(chord(5).signal(), tem, 0, 5000, seed=165, noise=0.00275)
    assert 1 <= ft.decode(spikes, "auto", jitter="auto").fmax / FMAX < 1.06


def test_premature_beats_are_mended():
    rng = np.random.default_rng(0)
    k = np.arange(1500)
    intervals = 0.8 + 0.03 * np.sin(0.45 * k) + 0.02 * np.sin(1.3 * k) + rng.normal(0, 0.012, 1500)
    beats = np.cumsum(intervals)
    early = beats.copy()
    early[100::110] -= 0.22
    sound, mended, spoilt = (
        ft.decode(ft.Spikes([t]), 0.3, repair=repair)
        for t, repair in ((beats, True), (early, True), (early, False))
    )
    assert (sound.report.repaired, mended.report.repaired) == (0, 13)
    t = np.arange(60, 1100.0)
    assert np.std(mended(t) - sound(t)) < np.std(spoilt(t) - sound(t)) / 3


def test_spikes_that_outrun_their_clock():
    x = ft.ToneSignal([0.004], 1)
    spikes = ft.encode(x, ft.BipolarTEM(1, 0.0097), 0, 400, clock=100)
    assert "saturated" in kinds(ft.decode(spikes, FMAX).report)


def quiet(t):
    return 0.9 * TRUTH(t)


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("align", ["start", "centre", "end"])
@pytest.mark.parametrize(("wander", "least"), [(0, 160), (1e-3, 85)])
def test_pulse_widths(align, natural, wander, least):
    k = np.arange(int(2.3 * SPAN))
    anchors = np.cumsum(1 + wander * np.sin(k / 400)) / 2.3
    edges = pulse_edges(quiet, anchors, align, natural)
    found = ft.decode(ft.Spikes([edges], ft.PWM(natural=natural)), FMAX)
    assert found.report.ok
    assert decibels(quiet(T), found(T)) > least


@pytest.mark.parametrize("natural", [False, True])
@pytest.mark.parametrize("align", ["start", "centre", "end"])
def test_periods_that_are_wholly_high_or_low(align, natural):
    def x(t):
        return 1.2 * np.sin(t / 20)

    edges = pulse_edges(x, np.arange(8 * SPAN) / 8, align, natural)
    found = ft.decode(ft.Spikes([edges], ft.PWM(natural=natural)), FMAX)
    assert np.abs(found(T) - np.clip(x(T), -1, 1)).max() < 0.01


@pytest.mark.parametrize("hertz", [20, 30, 40, 70])
def test_the_lines_of_a_clocks_rounding_are_no_part_of_the_band(hertz):
    volts = ft.ToneSignal([0, hertz], [2, 0.5])
    times = ft.encode(volts, ft.PulseRate(1000), stop=3, clock=1e7).times
    # One strong line cannot be told from a harmonic of the signal.
    assert hertz < ft.decode(ft.Spikes(times)).fmax < 2.2 * hertz
