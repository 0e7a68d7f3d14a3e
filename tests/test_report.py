"""Faults, their repair, and what the report says."""

import warnings

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    bank,
    bursts,
    chord,
    decibels,
    faults,
    flawed,
    kinds,
    over_low_pass,
    random_decode,
    random_fault,
    run_stream,
    scene,
    standard,
    trusted,
    with_faults,
)


def decode_warned(spikes, kind, fmax=FMAX, words=None, **options):
    with pytest.warns(ft.ReconstructionWarning, match=words) as caught:
        recovered = ft.decode(spikes, fmax, **options)
    assert len(caught) == 1
    assert kind in kinds(recovered.report)
    assert not recovered.report.ok
    return recovered


def test_the_ends_are_described_but_are_no_fault():
    report = ft.decode(standard().spikes, FMAX).report
    first, last = report.unreliable
    assert report.ok
    assert first.start < 0 < first.stop < 64
    assert 3936 < last.start < 4000 < last.stop


def test_too_few_spikes():
    decode_warned(standard(channels=1, density=0.7).spikes, "too_few")


def test_too_small_an_fmax():
    decode_warned(standard().spikes, "above_band", fmax=0.3)


def test_unstated_noise():
    decode_warned(standard().shaken(1e-5).spikes, "unstated_noise")


def test_understated_noise():
    decode_warned(standard().shaken(1e-4).spikes, "unstated_noise", jitter=2e-5)


def test_identical_channels():
    decode_warned(scene(chord(), ft.TEM(1, 2, 2, initial=[0, 0, 0, 0]), 2000).spikes, "identical")


def test_wrong_shifts():
    case = standard()
    decode_warned(ft.Spikes(case.times, ft.TEM(1, case.tem.delta, 2)), "misfit", use_shifts=True)


def test_times_too_coarse_for_tol():
    case = standard()
    decode_warned(ft.Spikes([t + 1.7e9 for t in case.times], case.tem), "coarse_times")


def test_an_overload_is_not_blamed_on_the_times():
    samples = np.sin(np.arange(6000) / 20) / 2
    samples[3000:3100] = -9
    encoder = ft.StreamEncoder(tem := ft.TEM.for_signal(0.6, 1, 4), 1)
    stream = ft.StreamDecoder(tem, 0.6, 1)
    with pytest.warns(ft.ReconstructionWarning):
        run_stream(stream, [encoder.push(samples), encoder.flush()])
    assert "coarse_times" not in kinds(stream.report)


def test_float32_times_are_too_coarse():
    case = standard()
    decode_warned(ft.Spikes([t.astype(np.float32) for t in case.times], case.tem), "coarse_times")


def test_a_reconstruction_encoded_again_decodes_without_alarm():
    case = standard()
    again = ft.encode(ft.decode(case.spikes, FMAX, tol=1e-10), case.tem)
    assert case.score(ft.decode(again, FMAX)) > 160


def test_the_blind_spot_is_named_and_shifts_cure_it():
    tone, tem = ft.ToneSignal([0.25], [0.5]), ft.TEM(1, 4, 2, 8)
    spikes = ft.encode(tone, tem, 0, 2000)
    decode_warned(spikes, "blind_spot", words=r"a tone at 0\.25 Hz.*use_shifts")
    t = np.arange(128, 1872)
    assert decibels(tone(t), ft.decode(spikes, FMAX, use_shifts=True)(t)) > 160


def test_a_wrong_bias_only_offsets_the_signal():
    case = standard()
    recovered = ft.decode(ft.Spikes(case.times, ft.TEM(1, case.tem.delta, 2.25)), FMAX)
    assert case.score(lambda t: recovered(t) + 0.25) > 160


def test_quiet_passages_of_a_long_record_raise_no_alarm():
    samples = np.random.default_rng(0).normal(size=200_000) * np.repeat([0.3, 1e-5], 100_000)
    signal = ft.SampledSignal(samples, 48_000)
    assert ft.decode(
        ft.encode(signal, ft.TEM.for_signal(signal.fmax, signal.peak)), signal.fmax
    ).report.ok


@pytest.mark.parametrize("channels", [1, 4, 16])
@pytest.mark.parametrize("fault", ["lost", "extra", "short gap", "long gap"])
def test_a_fault_harms_only_its_neighbourhood(fault, channels):
    case = standard(1, channels=channels)
    times, begin = list(case.times), 2040
    end = begin + {"short gap": 9, "long gap": 700}.get(fault, 0)
    if fault == "lost":
        times[0] = np.delete(times[0], np.searchsorted(times[0], begin))
    elif fault == "extra":
        times[0] = np.sort(np.r_[times[0], begin])
    else:
        times = [t[(t < begin) | (t > end)] for t in times]
    recovered = decode_warned(
        ft.Spikes(times, case.tem), "too_few" if fault == "long gap" else "misfit"
    )
    t = case.inner
    far = (t < begin - 256) | (t > end + 256)
    assert decibels(case.truth(t[far]), recovered(t[far])) > 160
    assert trusted(recovered.report, t[far]).all()
    assert (
        np.abs(recovered(t) - case.truth(t))[trusted(recovered.report, t)].max()
        < 1e-6 * case.truth(t).std()
    )
    assert recovered.report.repaired == 0


@pytest.mark.parametrize("channels", [4, 8, 32])
@pytest.mark.parametrize("tol", [1e-5, 1e-8])
def test_a_spike_lost_from_every_channel_at_once_is_reported(channels, tol):
    case = standard(channels=channels)
    times = [np.delete(t, np.searchsorted(t, 1500)) for t in case.times]
    # A large bank's dropout fits a signal that its blind spot hides.
    kind = "blind_spot" if channels == 32 else "misfit"
    recovered = decode_warned(ft.Spikes(times, case.tem), kind, tol=tol)
    assert not trusted(recovered.report, np.arange(1499, 1503)).any()


def test_a_dead_channel_does_no_harm_if_the_rest_suffice():
    case = standard(density=2.6)
    times = [case.times[0][case.times[0] < 1500], *case.times[1:]]
    assert case.score(ft.decode(ft.Spikes(times, case.tem), FMAX)) > 160


def spoilt(case, seed, merged):
    rng = np.random.default_rng(seed)
    t = np.concatenate(case.times)
    channel = np.repeat(np.arange(len(case.times)), [len(x) for x in case.times])
    count = len(t) // 2000
    kept = np.delete(
        np.arange(len(t)),
        rng.choice(np.flatnonzero((t > 100) & (t < case.duration - 100)), count, False),
    )
    t = np.r_[t[kept], rng.uniform(100, case.duration - 100, count)]
    channel = np.r_[channel[kept], rng.integers(len(case.times), size=count)]
    if merged:
        return ft.Spikes.from_merged(np.sort(t), case.tem), 2 * count
    return ft.Spikes(
        [np.sort(t[channel == i]) for i in range(len(case.times))], case.tem
    ), 2 * count


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("channels", "merged"), [(1, False), (4, False), (4, True)])
def test_repair(channels, merged, seed):
    case = standard(0, 9000, channels)
    spikes, count = spoilt(case, seed, merged)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ft.ReconstructionWarning)
        recovered = ft.decode(spikes, FMAX, repair=True)
    assert case.score(recovered) > 120
    assert recovered.report.repaired == count


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize("offsets", [[1e-6], [0.3, 1.1, 7.0]], ids=["double trigger", "cluster"])
def test_repair_of_awkward_extra_spikes(offsets, merged):
    case = standard()
    times = [np.sort(np.r_[case.times[0], case.times[0][500] + np.array(offsets)]), *case.times[1:]]
    spikes = (
        ft.Spikes.from_merged(np.sort(np.concatenate(times)), case.tem)
        if merged
        else ft.Spikes(times, case.tem)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ft.ReconstructionWarning)
        assert case.score(ft.decode(spikes, FMAX, repair=True)) > 120


def test_repair_leaves_clean_spikes_alone():
    case = standard()
    repaired = ft.decode(case.spikes, FMAX, repair=True)
    assert repaired.report.repaired == 0
    assert np.array_equal(repaired(case.inner), ft.decode(case.spikes, FMAX)(case.inner))


def test_repair_does_not_explain_away_a_wrong_fmax():
    assert (
        decode_warned(standard().spikes, "above_band", fmax=0.3, repair=True).report.repaired == 0
    )


def test_a_lost_edge_puts_all_that_follows_in_doubt():
    tem = ft.ASDM(1, 0.4, 2)
    edges = np.delete(ft.encode(chord().signal(), tem, 0, 5000).times[0], 2500)
    report = decode_warned(ft.Spikes([edges], tem), "lost_edge", words="inverted").report
    assert not trusted(report, np.arange(1100, 5000)).any()


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
@pytest.mark.parametrize("batch", range(4))
def test_outside_the_spans_the_error_is_within_100_tol(batch):
    verdicts = []
    for seed in range(60 * batch, 60 * batch + 60):
        recovered, excess = random_decode(seed)
        assert excess <= 100, seed
        assert recovered.report.ok == (not faults(recovered.report))
        verdicts.append(recovered.report.ok)
    assert 0.4 < np.mean(verdicts) < 1


@pytest.mark.parametrize(("duration", "jitter"), [(300, None), (40, None), (40, 1e-12)])
def test_shifts_are_read_rightly_where_a_low_bias_stalls_the_integrators(duration, jitter):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        signal = ft.ToneSignal(rng.choice([0.25, FMAX]), 1, rng.uniform(0, 7))
        tem = ft.TEM(1, 0.6, 1.2, initial=rng.uniform(-0.6, 0.6, 4))
        spikes = ft.encode(signal, tem, 0, duration)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if jitter else "error", ft.ReconstructionWarning)
            recovered = ft.decode(spikes, FMAX, tol=1e-3, jitter=jitter, use_shifts=True)
        t = np.arange(0, duration, 0.2)
        assert np.abs(recovered(t) - signal(t))[trusted(recovered.report, t)].max(initial=0) < 0.07


@pytest.mark.parametrize("density", [1.03, 1.04, 1.05])
def test_a_tone_at_the_edge_on_barely_enough_spikes(density):
    signal = ft.ToneSignal(FMAX, 1, 2)
    spikes = ft.encode(signal, ft.TEM(1, 15 / density, 30), 0, 5000)
    recovered = decode_warned(spikes, "too_few", tol=1e-6)
    t = np.arange(0, 5000, 0.4)
    assert np.abs(recovered(t) - signal(t))[trusted(recovered.report, t)].max(initial=0) < 7e-5


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
@pytest.mark.parametrize(
    "seed",
    [11376, 31692, 59889, 2003513, 2008577, 5001351, 5004118, 2006136],
    ids=[
        "short",
        "blind spot",
        "sparse",
        "hovering",
        "hovering in a large bank",
        "aliasing that passes for noise",
        "a bunch",
        "a bunch with shifts",
    ],
)
def test_the_rule_holds_where_a_few_modes_make_the_error(seed):
    assert random_decode(seed)[1] <= 100


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_the_rule_holds_around_a_fault_in_a_large_bank():
    for seed in [*range(24), 15_000_217]:  # in the last, a dropout passes for a deep dip
        assert random_fault(seed)[1] <= 100, seed


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
@pytest.mark.parametrize(("duration", "at"), [(120, [47.3]), (2400, [411.2, 1207.7, 1813.1])])
@pytest.mark.parametrize(("channels", "density"), [(1, 2), (4, 2), (8, 4)])
@pytest.mark.parametrize(
    ("level", "options"),
    [
        ({"jitter": 1e-4}, {}),
        ({"noise": 1e-4}, {"jitter": "auto"}),
        ({"jitter": 1e-4, "noise": 1e-4}, {"jitter": 1e-4, "noise": 1e-4}),
        ({"clock": 3000}, {}),
    ],
    ids=["default", "auto", "stated", "ticks"],
)
def test_faults_under_noise(level, options, channels, density, duration, at):
    tem, t = bank(channels, density), np.arange(30, duration - 30, 0.7)
    sound = ft.encode(chord().signal(), tem, 0, duration, seed=1, **level)
    spikes = ft.Spikes(with_faults(sound.times, at, np.random.default_rng(channels)), tem)
    if "clock" in level:
        spikes = ft.Spikes.from_ticks(
            [np.rint(u * 3000).astype(int) for u in spikes.times], tem, 3000
        )
    truth = chord()(t)
    best = decibels(truth, ft.decode(sound, FMAX, **options)(t))
    repaired = ft.decode(spikes, FMAX, repair=True, **options)
    assert repaired.report.repaired == len(at)
    assert decibels(truth, repaired(t)) > best - 4
    spans = ft.decode(spikes, FMAX, **options).report.unreliable
    for when in at:
        assert any(a < when < b < when + 150 and "repair" in why for a, b, why in spans)


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
@pytest.mark.parametrize("signal", ["tones", "bursts"])
@pytest.mark.parametrize(("channels", "density"), [(1, 2), (4, 2), (8, 4)])
def test_a_wrong_machine_is_named_and_not_cut_out(channels, density, signal):
    truth = chord().signal() if signal == "tones" else bursts(channels, 2400)
    recovered, gain = over_low_pass(
        truth, bank(channels, density), 2400, mismatch=0.05, leak=0.02, refractory=0.03, skew=0.01
    )
    assert gain > -0.5
    # One channel's distortion of these bursts lies within the band, and leaves no residual.
    if channels > 1 or signal == "tones":
        assert "wrong_machine" in kinds(recovered.report)


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_a_flaw_that_only_loud_passages_show_is_found_in_a_wide_fit():
    flaws = {"mismatch": 0.05, "leak": 0.02, "refractory": 0.03, "skew": 0.01}
    recovered, gain = over_low_pass(bursts(1, 4000), bank(1, 4, seed=1), 4000, 1, **flaws)
    assert "wrong_machine" in kinds(recovered.report)
    assert gain > 6


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_a_skew_on_loud_passages_is_no_lost_spike():
    truth, tem, t = bursts(0, 2400), bank(4, 4), np.arange(128, 2300)
    spikes = ft.Spikes(ft.encode(truth, flawed(tem, skew=0.01), 0, 2400).times, tem)
    for repair in (False, True):
        recovered = ft.decode(spikes, FMAX, repair=repair)
        assert recovered.report.repaired == 0
        assert decibels(truth(t - 0.01), recovered(t)) > 30


def test_a_wrong_threshold_gets_advice_that_works():
    truth, t = chord(), np.arange(128, 1400)
    times = ft.encode(truth.signal(), ft.ASDM(1, 0.21, 2), 0, 1500).times
    spikes = ft.Spikes(times, ft.ASDM(1, 0.2, 2))
    recovered = decode_warned(spikes, "wrong_threshold", words="use_delta=False", jitter="auto")
    assert not any("repair" in reason for reason in faults(recovered.report))
    assert decibels(truth(t), recovered(t)) > 60
    assert decibels(truth(t), ft.decode(spikes, FMAX, jitter="auto", use_delta=False)(t)) > 160


def test_content_above_fmax_is_named_and_kept_out():
    truth, tem, t = chord(), bank(4, 4), np.arange(128, 1400)
    signal = ft.ToneSignal(
        np.r_[truth.hertz, 0.77], np.r_[abs(truth.weights), 0.01], np.r_[np.angle(truth.weights), 0]
    )
    spikes = ft.encode(signal, tem, 0, 1500)
    assert decibels(truth(t), decode_warned(spikes, "above_band")(t)) > 40
    assert decibels(signal(t), ft.decode(spikes, 0.8)(t)) > 160


def test_a_misfit_below_tol_is_no_wrong_machine():
    tem = ft.TEM(1, 0.5, 2, tau=20)
    times = ft.encode(chord().signal(), tem, 0, 400).times
    spikes = ft.Spikes(times, ft.TEM(1, 0.5, 2, tau=20 * (1 + 1e-9)))
    assert ft.decode(spikes, FMAX, jitter="auto").report.ok


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("level", [{"jitter": 1e-5}, {"noise": 1e-3}], ids="+".join)
def test_noise_on_loud_and_quiet_passages_is_no_wrong_machine(level, channels):
    spikes = ft.encode(bursts(1, 2400), bank(channels, 3), 0, 2400, seed=0, **level)
    assert ft.decode(spikes, FMAX, jitter="auto").report.ok


def test_the_rule_holds_in_the_one_sound_stretch_of_a_poor_block():
    with pytest.warns(ft.ReconstructionWarning):
        assert random_decode(1_009_856)[1] <= 100


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_scarce_exact_spikes_are_not_taken_for_noisy_ones_after_a_noisy_record():
    results = []
    for jitter in (0, 1e-4):
        ft.decode(ft.encode(chord().signal(), bank(1, 4), 0, 1000, jitter=jitter, seed=0), FMAX)
        recovered, excess = random_decode(11_012_169)
        results.append((excess, recovered.report.snr))
    assert results[0] == results[1]
    assert results[0][0] <= 100
