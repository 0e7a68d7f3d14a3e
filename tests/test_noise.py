"""Noisy spikes: the fit, the levels found, the lattice, the SNR and the uncertainty."""

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    bank,
    best_linear,
    bursts,
    chord,
    decibels,
    flawed,
    kinds,
    noise_loss,
    standard,
)

LEVELS = [{"jitter": 1e-4}, {"noise": 1e-4}, {"jitter": 1e-4, "noise": 1e-4}]
each_level = pytest.mark.parametrize("level", LEVELS, ids="+".join)


def noisy(tem, duration, seed=0, **level):
    return ft.encode(chord(seed).signal(), tem, 0, duration, seed=seed, **level)


def assert_errors_are_known(recovered, truth, duration):
    t = np.arange(64, duration - 64, 0.7)
    assert recovered.report.snr == pytest.approx(decibels(truth(t), recovered(t)), abs=3)
    assert 0.75 < np.std((recovered(t) - truth(t)) / recovered.uncertainty(t)) < 1.33


@pytest.mark.parametrize("jitter", [1e-6, 1e-4, 1e-2])
@pytest.mark.parametrize("channels", [1, 4, 8])
def test_jitter_costs_little_more_than_it_must(channels, jitter):
    # A few modes near the blind spot make much of the error, so one record says little.
    losses = []
    for seed in range(10 if channels == 8 else 3):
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


@pytest.mark.parametrize(("density", "jitter"), [(16, 1e-3), (32, 3e-3)])
def test_heavy_jitter_on_dense_spikes_leaves_no_offset(density, jitter):
    # The jitter's square lowers an unweighted fit by 2·bias·(jitter/interval)².
    x = chord().signal()
    spikes = ft.encode(x, bank(1, density), 0, 5000, jitter=jitter, seed=0)
    t = np.arange(2200, 4000.0)
    error = ft.decode(spikes, FMAX, jitter=jitter)(t) - x(t)
    assert abs(error.mean()) < error.std() / 5
    assert error.std() < 1.2 * 2 * jitter * np.pi / np.sqrt(3 * density)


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


@each_level
@pytest.mark.parametrize(
    "tem",
    [bank(1, 2), bank(4, 4), flawed(bank(4, 4), leak=0.02, refractory=0.03), ft.ASDM(1, 0.3, 2)],
    ids=["one channel", "bank", "leaky bank", "sigma-delta"],
)
def test_both_noises_cost_little_more_than_they_must(tem, level):
    assert np.mean([noise_loss(tem, seed, 300, **level) for seed in range(2)]) < 1


@each_level
def test_auto_tells_the_two_noises_apart(level):
    recovered = ft.decode(noisy(bank(4, 4), 4000, **level), FMAX, jitter="auto")
    for name in ("jitter", "noise"):
        assert getattr(recovered.report, name) == pytest.approx(level.get(name, 0), abs=2e-5)
    assert_errors_are_known(recovered, chord(), 4000)


@each_level
def test_unstated_noise_is_fitted_as_by_auto_but_reported(level):
    spikes, t = noisy(bank(), 2500, **level), np.arange(2500)
    with pytest.warns(
        ft.ReconstructionWarning, match=r"under \w+ \d.*not stated \(\d+ dB reached\)"
    ):
        recovered = ft.decode(spikes, FMAX)
    assert np.array_equal(recovered(t), ft.decode(spikes, FMAX, jitter="auto")(t))
    assert ft.decode(spikes, FMAX, **level).report.ok


def test_intervals_rounded_to_eight_bits_and_summed():
    # Most of the error is the sum's drift, of which each record is one draw.
    scores, ratios, t = [], [], np.arange(64, 1100, 1.3)
    for seed in range(12):
        tem, truth = bank(1, 4), chord(seed)
        intervals = np.diff(ft.encode(truth.signal(), tem, 0, 1200).times[0], prepend=0)
        step = intervals.max() / 255
        recovered = ft.decode(ft.Spikes([np.cumsum(np.rint(intervals / step) * step)], tem), FMAX)
        scores.append(np.mean(((recovered(t) - truth(t)) / recovered.uncertainty(t)) ** 2))
        ratios.append(10 ** ((recovered.report.snr - decibels(truth(t), recovered(t))) / 10))
    assert 0.7 < np.sqrt(np.mean(scores)) < 1.4
    assert 0.5 < np.mean(ratios) < 2


@pytest.mark.parametrize(("duration", "least"), [(7, 35), (2500, 50)])
def test_a_simulators_time_step_counts_as_a_clock(duration, least):
    case, step = standard(duration=duration, channels=1, density=3), 1 / 1700
    recovered = ft.decode(ft.Spikes([np.rint(case.times[0] / step) * step], case.tem), FMAX)
    assert recovered.report.ok
    assert recovered.report.jitter == pytest.approx(step / np.sqrt(12))
    t = np.linspace(0.2, 0.8, 500) * duration
    assert decibels(case.truth(t), recovered(t)) > least


@pytest.mark.parametrize("duration", [12, 700])
def test_a_simulated_modulator_switches_late(duration):
    truth, step = chord(), 1 / 2000
    area = truth.area(np.arange(0, duration, step))
    edges, k, z, sign = [], 0, 0.0, 1
    while k + 4000 < len(area):
        path = z + area[k : k + 4000] - area[k] + sign * 2 * step * np.arange(4000)
        late = np.argmax(sign * path >= 0.3)
        k, z, sign = k + late, path[late], -sign
        edges.append(k * step)
    recovered = ft.decode(ft.Spikes([edges], ft.ASDM(1, 0.3, 2)), FMAX)
    assert recovered.report.ok
    # Two overshoots an interval, taken as independent errors, would leave about 49 dB.
    t = np.linspace(0.15, 0.7, 900) * duration
    assert decibels(truth(t), recovered(t)) > 45


def test_the_lattice_of_a_constant_is_no_clock():
    recovered = ft.decode(ft.Spikes([np.arange(3000) * 0.4], ft.TEM(1, 0.5, 2)), FMAX)
    assert recovered.report.jitter == 0
    assert np.abs(recovered(np.arange(100, 1100)) - 0.5).max() < 1e-7


def test_a_short_noisy_record_with_too_few_spikes_says_so():
    spikes = noisy(bank(1, 0.7), 40, jitter=1e-3)
    with pytest.warns(ft.ReconstructionWarning, match="too few"):
        report = ft.decode(spikes, FMAX, jitter="auto").report
    assert kinds(report) == {"too_few"}


def test_very_dense_noisy_spikes():
    spikes, t = noisy(bank(1, 2000), 90, jitter=1e-5), np.arange(10, 80, 0.1)
    recovered = ft.decode(spikes, FMAX, jitter=1e-5)
    # The primitive's error is 2·jitter/√2000, and the band's RMS frequency is π/√3.
    bound = 20 * np.log10(chord()(t).std() / (2e-5 / np.sqrt(2000) * np.pi / np.sqrt(3)))
    assert decibels(chord()(t), recovered(t)) > bound - 3


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_a_block_depends_neither_on_threads_nor_on_the_blocks_before():
    case, rng = standard(duration=9000), np.random.default_rng(0)
    times = [t + rng.normal(0, 1e-4, len(t)) * ((t > 2500) & (t < 5000)) for t in case.times]
    spikes, t = ft.Spikes(times, case.tem), np.arange(9000)
    first = ft.decode(spikes, FMAX, threads=1)
    for threads, before in [(1, case.shaken(1e-3)), (1, case), (3, case.shaken(1e-3))]:
        ft.decode(before.spikes, FMAX, threads=threads)
        again = ft.decode(spikes, FMAX, threads=threads)
        assert np.array_equal(again(t), first(t))
        assert again.report == first.report


@pytest.mark.parametrize("density", [2, 3])
@pytest.mark.parametrize("kind", ["jitter", "noise"])
def test_one_sparse_channel_tells_the_two_noises_apart(density, kind):
    truth, t = chord(1), np.arange(128, 3872, 0.7)
    for seed in range(3):
        spikes = ft.encode(truth.signal(), bank(1, density), 0, 4000, seed=seed, **{kind: 1e-4})
        found = ft.decode(spikes, FMAX, jitter="auto")
        assert getattr(found.report, kind) == pytest.approx(1e-4, rel=0.15)
        assert found.report.snr == pytest.approx(decibels(truth(t), found(t)), abs=3)


@pytest.mark.parametrize("channels", [1, 2])
def test_no_sine_hides_between_the_rows_that_set_the_prior(channels):
    # Rows at any even spacing meet one of these sines at nearly one phase.
    t = np.arange(128, 1900, 0.7)
    for spacing in range(57, 77, 2):
        x = ft.ToneSignal(8 / spacing, 0.3, 1)
        spikes = ft.encode(x, bank(channels, 4), 0, 2040, jitter=1e-4, seed=0)
        assert decibels(x(t), ft.decode(spikes, FMAX, jitter=1e-4)(t)) > 55


def test_a_click_in_silence_keeps_its_size():
    for place in range(900, 960, 7):
        samples = np.zeros(2000)
        samples[place : place + 3] = 0.4, 0.8, 0.4
        x = ft.SampledSignal(samples, FMAX / 0.6)
        spikes = ft.encode(x, bank(1, 4), 0, 2000, jitter=1e-4, seed=place)
        t = 1.2 * place + np.arange(-10, 10, 0.3)
        assert decibels(x(t), ft.decode(spikes, FMAX, jitter=1e-4)(t)) > 57


def test_a_tone_that_long_intervals_barely_see_is_not_shrunk():
    x, t = ft.ToneSignal(0.3574, 0.3, 5), np.arange(128, 1372, 0.7)
    spikes = ft.encode(x, bank(16, 6), 0, 1500, jitter=6e-4, seed=0)
    found = ft.decode(spikes, FMAX, jitter=6e-4)
    assert kinds(found.report) == set()
    assert decibels(x(t), found(t)) > 40


def test_a_strong_tone_beside_the_blind_spot_is_decoded_and_named():
    x, t = ft.ToneSignal(0.319, 0.9), np.arange(128, 1372, 0.7)
    spikes = ft.encode(x, bank(8, 2.5), 0, 1500, jitter=1e-3, seed=0)
    with pytest.warns(ft.ReconstructionWarning, match="a tone at 0.31"):
        found = ft.decode(spikes, FMAX, jitter="auto")
    assert kinds(found.report) == {"blind_spot"}
    assert decibels(x(t), found(t)) > 35


def test_the_prior_holds_the_noise_that_a_blind_spot_gathers():
    truth, t = bursts(3, 2000, 0.003), np.arange(128, 1872, 0.7)
    level = {"jitter": 1.3e-4, "noise": 2e-5}
    spikes = ft.encode(truth, bank(8, 2.1, seed=3), 0, 2000, seed=3, **level)
    assert decibels(truth(t), ft.decode(spikes, FMAX, **level)(t)) > 30
