"""Leaky, refractory, sigma-delta and mixing banks on the one decoder."""

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, chord, decibels, in_chunks, run_stream

MIXING = np.array([[3, 1, 0], [1, -2, 1], [0, 1, 3], [2, 0, -2], [1, 1, 2], [-1, 2, 1]]) / 4
# All at a density of about 2.5 for each signal.
MACHINES = {
    "fast leak": ft.TEM(1, 0.4, 2, tau=2),
    "fast leak, 4 channels": ft.TEM(1, 1.6, 2, 4, tau=8),
    "slow leak": ft.TEM(1, 1.6, 2, 4, tau=800),
    "unequal leaks": ft.TEM(1, [0.7, 0.9], 2, tau=[0.6, 30]),
    "refractory": ft.TEM(1, 0.36, 2, refractory=0.04),
    "refractory, 4 channels": ft.TEM(1, 1.44, 2, 4, refractory=0.16),
    "sigma-delta": ft.ASDM(1, 0.39, 2),
    "sigma-delta, 4 channels": ft.ASDM(1, [1.35, 1.5, 1.65, 1.85], 2),
    "mixing": ft.TEM(1, 0.8, 2, mixing=MIXING),
    "mixing sigma-delta": ft.ASDM(1, 0.8, 2, mixing=MIXING),
}


def record(tem, duration=3000):
    chords = [chord(seed) for seed in range(tem.signals)]
    spikes = ft.encode([c.signal() for c in chords], tem, 0, duration)
    return (
        spikes,
        lambda t: chords[0](t) if tem.mixing is None else np.stack([c(t) for c in chords], -1),
    )


@pytest.mark.parametrize("name", MACHINES)
def test_batch_stream_and_file(name, tmp_path):
    tem = MACHINES[name]
    spikes, truth = record(tem)
    t = np.arange(128, 2872)
    recovered = ft.decode(spikes, FMAX)
    assert recovered(t).shape == truth(t).shape
    assert decibels(truth(t), recovered(t)) > 150
    streamed = run_stream(
        ft.StreamDecoder(tem, FMAX, 1), in_chunks(spikes, [0.1, 701, 702.3, 2500])
    )
    assert decibels(recovered(t), streamed[t]) > 160
    spikes.save(tmp_path / "a.spikes")
    later = ft.load(tmp_path / "a.spikes", start=500.3)
    assert later.tem == tem
    assert decibels(truth(t[600:]), ft.decode(later, FMAX)(t[600:])) > 150


@pytest.mark.parametrize("name", MACHINES)
def test_short_records(name):
    spikes, truth = record(MACHINES[name], 100)
    t = np.linspace(25, 75, 200)
    assert decibels(truth(t), ft.decode(spikes, FMAX)(t)) > 200


def test_equal_modulators_that_fall_into_step_are_reported():
    with pytest.warns(ft.ReconstructionWarning, match="identical"):
        ft.decode(record(ft.ASDM(1, 1.6, 2, 4))[0], FMAX)


def test_a_very_slow_leak_decodes_as_none():
    spikes, truth = record(ft.TEM(1, 0.4, 2))
    t = np.arange(128, 2872)
    assert (
        decibels(truth(t), ft.decode(ft.Spikes(spikes.times, ft.TEM(1, 0.4, 2, tau=1e13)), FMAX)(t))
        > 160
    )


def test_sigma_delta_without_delta_and_with_a_stated_sign():
    spikes, truth = record(MACHINES["sigma-delta"])
    t = np.arange(128, 2872)
    unknown = ft.Spikes([spikes.times[0][1:]], ft.ASDM(7, 7, 2), first_sign=-1)
    assert decibels(truth(t), ft.decode(unknown, FMAX, use_delta=False)(t)) > 150


@pytest.mark.parametrize("name", ["fast leak", "refractory", "sigma-delta", "mixing"])
def test_shifts_have_no_meaning(name):
    with pytest.raises(ValueError, match="use_shifts has no meaning"):
        ft.StreamDecoder(MACHINES[name], FMAX, 1, use_shifts=True)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ft.TEM, {"tau": 1.0}),
        (ft.TEM, {"channels": 3, "tau": 0.1, "refractory": 0.1}),
        (ft.TEM, {"mixing": MIXING}),
        (ft.TEM, {"mixing": [[1, 0], [1, 0], [1, 0], [0, 0.01]]}),
        (ft.ASDM, {"channels": 4}),
        (ft.ASDM, {"mixing": MIXING}),
    ],
)
def test_for_signal_and_max_frequency(kind, options):
    tem = kind.for_signal(FMAX, 1.1, **options)
    assert tem.max_frequency(1.1) > FMAX
    spikes, truth = record(tem)
    t = np.arange(128, 2872)
    assert decibels(truth(t), ft.decode(spikes, FMAX)(t)) > 160


@pytest.mark.parametrize("name", ["fast leak", "refractory, 4 channels"])
def test_max_frequency_is_half_the_lowest_rate(name):
    tem = MACHINES[name]
    fired = ft.encode(ft.ToneSignal([0], [-0.7]), tem, 0, 100).times
    assert tem.max_frequency(0.7) == pytest.approx(sum(1 / np.diff(t).mean() for t in fired) / 2)
