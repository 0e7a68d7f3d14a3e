"""Decoding of machines that fall silent: exact where events suffice, and smooth elsewhere."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter

import fasttem as ft
from cases import bursts, chord, decibels, kinds, run_stream, trusted
from records import random_verdict

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
INNER = np.linspace(128, 2472, 6000)


def as_signal(samples):
    return ft.SincSignal(samples / np.abs(samples).max(), 0.5)


@cache
def heartbeat():
    """Beats at an uneven pace, on a wandering baseline with some noise."""
    rng, n = np.random.default_rng(1), np.arange(3000)
    x = 0.1 * np.sin(n / 170) + 0.005 * rng.standard_normal(len(n))
    waves = [(-50, 9, 0.12), (-7, 2.5, -0.15), (0, 3, 1), (8, 3, -0.25), (75, 16, 0.3)]
    for beat in np.cumsum(rng.uniform(240, 320, 10)):
        x += sum(size * np.exp(-0.5 * ((n - beat - lag) / w) ** 2) for lag, w, size in waves)
    return as_signal(x)


@cache
def syllables():
    """Pulses through two resonances, in two bursts with a pause of a few blocks between."""
    pulses = np.zeros(900)
    pulses[::41] = 1
    for turn in (0.45, 1.3):
        pulses = lfilter([1], [1, -1.9 * np.cos(turn), 0.9], pulses)
    burst = pulses * np.hanning(900)
    x = np.r_[np.zeros(300), burst, np.zeros(6000), 0.4 * burst, np.zeros(400)]
    return as_signal(x + 0.002 * np.random.default_rng(2).standard_normal(len(x)))


def send_on_delta(signal, step, stop, **keywords):
    return ft.encode(signal, ft.DeltaModulator(step, float(signal(0)), **keywords), 0, stop)


def levels(spikes):
    """The reference before the first event, and after each."""
    return spikes.tem.initial[0] + spikes.tem.step[0] * np.r_[0, np.cumsum(spikes.signs[0])]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("step", "figure"), [(1 / 32, 150), (1 / 8, 130)])
def test_exact_where_events_suffice(seed, step, figure):
    truth = chord(seed)
    x = ft.decode(send_on_delta(truth.signal(), step, 2600), 0.5)
    error = np.abs(x(INNER) - truth(INNER))[trusted(x.report, INNER)]
    assert decibels(truth(INNER), x(INNER)) > figure
    assert len(error) > 0.85 * len(INNER)
    assert error.max() < 1e-6 * truth(INNER).std()
    assert x.report.ok or step > 1 / 32


@pytest.mark.parametrize(
    "tem",
    [
        ft.BipolarTEM(1, 0.01),
        ft.BipolarTEM(1, 0.02, channels=3, tau=5, refractory=0.01),
        ft.DeltaModulator(1 / 32, down=1 / 20),
        ft.DeltaModulator([0.1, 0.13], [0, 0.05], delay=[0, 0.3]),
    ],
    ids=repr,
)
def test_other_machines_are_exact_too(tem):
    truth = chord(4)
    x = ft.decode(ft.encode(truth.signal(), tem, 0, 2600), 0.5)
    assert x.report.ok
    assert decibels(truth(INNER), x(INNER)) > 150


def test_mixing():
    signals = [chord(5).signal(), chord(6).signal()]
    tem = ft.DeltaModulator(1 / 32, mixing=[[1, 0.3], [-0.5, 1], [1, 1]])
    x, t = ft.decode(ft.encode(signals, tem, 0, 600), 0.5), np.linspace(50, 550, 900)
    assert decibels(np.stack([s(t) for s in signals], -1), x(t)) > 150


@pytest.mark.parametrize("make", [heartbeat, syllables])
@pytest.mark.parametrize("steps", [8, 16, 32, 64, 128])
def test_beats_interpolation_over_the_whole_record(make, steps):
    signal = make()
    t = np.arange(0, len(signal.amplitudes), 0.7)
    spikes, truth = send_on_delta(signal, 1 / steps, t[-1]), signal(t)
    x = ft.decode(spikes, 0.5)
    times, values = np.r_[0, spikes.times[0]], levels(spikes)
    linear = np.interp(t, times, values)
    pchip = PchipInterpolator(times, values)(np.minimum(t, times[-1]))
    assert decibels(truth, x(t)) > max(decibels(truth, linear), decibels(truth, pchip)) + 1
    # Silence says that the input stayed within a step of the reference.
    assert np.abs(x(t) - values[np.searchsorted(spikes.times[0], t)]).max() < 1.1 / steps
    assert kinds(x.report) == {"too_few"}
    assert np.abs(x(t) - truth)[trusted(x.report, t)].max(initial=0) < 1e-6


@pytest.mark.parametrize("channels", [1, 3])
def test_the_ends_are_good_though_the_input_begins_far_from_the_reference(channels):
    truth = ft.ToneSignal([0, 0.5, 0.31], [5, 0.6, 0.6], [0, 1, 2])
    tem = ft.DeltaModulator(0.1, np.linspace(0, 0.06, channels))
    x, t = ft.decode(ft.encode(truth, tem, 0, 200), 0.5), np.linspace(0, 200, 2000)
    assert x.report.ok
    assert np.abs(x(t) - truth(t)).max() < 0.05


def test_a_ramp_stays_straight():
    times = 30.0 * np.arange(1, 200)
    x = ft.decode(ft.Spikes([times], ft.DeltaModulator(0.1), signs=[np.ones(199)]), 0.5)
    t = np.linspace(200, 5800, 3000)
    assert np.abs(x(t) - t / 300).max() < 1e-4


def test_an_integrator_gives_the_mean_where_events_are_few():
    slow = ft.ToneSignal([0.001, 0.0023], [1, 0.5])
    x, t = ft.decode(ft.encode(slow, ft.BipolarTEM(1, 8), 0, 6000), 0.5), np.arange(100, 5900.0)
    assert not x.report.ok
    assert decibels(slow(t), x(t)) > 15


def test_the_level_stays_through_any_silence():
    tem = ft.DeltaModulator(0.25, initial=2)
    x = ft.decode(ft.Spikes([[10, 11, 1e12]], tem, signs=[[1, 1, -1]]), 0.5)
    far = [-1e9, 5000, 5e11, 1e12 + 5000, 1e15]
    assert x(far) == pytest.approx([2, 2.5, 2.5, 2.25, 2.25])
    assert x.integral(1e4, 1e11) == pytest.approx(2.5 * (1e11 - 1e4))
    assert x.integral(-3e4, 3e4) == pytest.approx(4.5 * 3e4, abs=30)
    t = np.arange(-3000, 3000, 0.5)
    assert np.abs(np.diff(x(t))).max() < 0.25
    assert not trusted(x.report, np.array([5000, 5e11])).any()


@pytest.mark.parametrize("tem", [ft.DeltaModulator(0.5, 0.3), ft.BipolarTEM(1, 100)], ids=repr)
def test_no_event_at_all(tem):
    x = ft.decode(ft.encode(ft.ToneSignal(0.1, 0.1), tem, 0, 100), 0.5)
    assert x([0, 50]).tolist() == [0.3 if isinstance(tem, ft.DeltaModulator) else 0] * 2
    assert not x.report.ok
    assert x.peak == pytest.approx(x(0), rel=0.01)


@pytest.mark.parametrize("tem", [ft.DeltaModulator(1 / 32, 0.02), ft.BipolarTEM(1, 0.1)], ids=repr)
def test_chunks_threads_and_pickles_change_nothing(tem):
    samples = syllables().amplitudes
    offset = 0.2 * isinstance(tem, ft.DeltaModulator)
    long = np.r_[samples[:2000], np.zeros(9000), samples[6000:]] + offset
    spikes = ft.encode(ft.SampledSignal(long, 1), tem, 0, len(long))
    x = ft.decode(spikes, 0.6, threads=1)
    assert np.array_equal(pickle.loads(pickle.dumps(x))(INNER), x(INNER))
    for edges in ([], np.arange(100, len(long), 333)):
        cuts = np.searchsorted(spikes.times[0], edges).astype(int)
        pieces = zip(np.split(spikes.times[0], cuts), np.split(spikes.signs[0], cuts), strict=True)
        stream = ft.StreamDecoder(tem, 0.6, 1, threads=2)
        out = run_stream(stream, [ft.Spikes([t], tem, signs=[s]) for t, s in pieces])
        assert len(out) > 11_000
        assert np.abs(out - x(np.arange(len(out)))).max() < 1e-9
        assert stream.report == x.report


@pytest.mark.parametrize("errors", [{"jitter": 1e-4}, {"noise": 1e-3}])
def test_noise_is_found_and_reported(errors):
    truth = chord(7)
    tem = ft.DeltaModulator(1 / 32, float(truth(0)))
    spikes = ft.encode(truth.signal(), tem, 0, 2600, seed=1, **errors)
    [(name, size)] = errors.items()
    stated, auto, default = (ft.decode(spikes, 0.5, **o) for o in (errors, {"jitter": "auto"}, {}))
    assert stated.report.ok
    assert auto.report.ok
    assert "unstated_noise" in kinds(default.report)
    for x in (stated, auto, default):
        reached = decibels(truth(INNER), x(INNER))
        assert reached > 77
        assert x.report.snr == pytest.approx(reached, abs=3)
        assert getattr(x.report, name) == pytest.approx(size, rel=0.25)
    assert 0.7 < np.std((stated(INNER) - truth(INNER)) / stated.uncertainty(INNER)) < 1.4


@pytest.mark.parametrize("errors", [{"jitter": 1e-4}, {"noise": 1e-3}])
def test_an_integrators_noise_over_several_blocks(errors):
    truth, t = chord(7), np.linspace(128, 6400, 9000)
    spikes = ft.encode(truth.signal(), ft.BipolarTEM(1, 0.02), 0, 6600, seed=1, **errors)
    for x in (ft.decode(spikes, 0.5, **errors), ft.decode(spikes, 0.5, jitter="auto")):
        assert x.report.ok
        assert decibels(truth(t), x(t)) > 68
        assert x.report.snr == pytest.approx(decibels(truth(t), x(t)), abs=3)
        assert 0.7 < np.std((x(t) - truth(t)) / x.uncertainty(t)) < 1.4


@pytest.mark.parametrize("seed", range(8))
def test_jitter_that_brings_events_together_leaves_the_ends_tame(seed):
    truth, t = chord(seed), np.arange(0.5, 60, 0.3)
    tem = ft.DeltaModulator(1 / 64, float(truth(0)))
    x = ft.decode(ft.encode(truth.signal(), tem, 0, 60, jitter=1e-2, seed=seed), 0.5, jitter=1e-2)
    t = t[trusted(x.report, t)]
    assert decibels(truth(t), x(t)) > max(x.report.snr - 4, 40)


@pytest.mark.parametrize(("seed", "figure"), [(23987, 78), (22514, 84), (21945, 119)])
def test_rounding_does_not_pass_for_content_above_the_band(seed, figure):
    assert random_verdict(seed).truth > figure


@pytest.mark.parametrize("steps", [16, 128, 512])
def test_the_edge_of_a_block_changes_nothing(steps):
    signal, t = bursts(3, 4400, quiet=0.003), np.arange(1500, 2600, 0.7)
    tem = ft.DeltaModulator(1 / steps, float(signal(0)))
    made = ft.encode(signal, tem, 0, 4400, jitter=1e-4, seed=0)

    def decoded(shift):
        moved = ft.Spikes([made.times[0] + shift], tem, signs=made.signs)
        return decibels(signal(t), ft.decode(moved, 0.5, jitter=1e-4)(t + shift))

    assert decoded(0) == pytest.approx(decoded(1000), abs=1)


def test_a_lost_event_is_reported_and_does_no_more_harm_than_a_step():
    truth = chord(8)
    spikes = send_on_delta(truth.signal(), 1 / 32, 2600)
    lost = np.searchsorted(spikes.times[0], 1000)
    times, signs = np.delete(spikes.times[0], lost), np.delete(spikes.signs[0], lost)
    x = ft.decode(ft.Spikes([times], spikes.tem, signs=[signs]), 0.5)
    assert not trusted(x.report, np.array([1000])).any()
    assert "lost_event" in kinds(x.report)
    assert np.abs(x(INNER) - truth(INNER)).max() < 3 / 32
    assert np.abs(x(INNER) - truth(INNER))[INNER < 850].max() < 1e-6


def test_content_above_fmax_does_not_make_the_fit_wild():
    signal = heartbeat()
    spikes, t = send_on_delta(signal, 1 / 8, 3000), np.arange(0, 3000, 0.7)
    assert np.abs(ft.decode(spikes, 0.2)(t) - signal(t)).max() < 0.25


def test_scattered_events_that_would_exhaust_memory_are_refused():
    times = 1e5 * np.arange(10**6)
    spikes = ft.Spikes([times], ft.DeltaModulator(1), signs=[np.ones(len(times))])
    with pytest.raises(ValueError, match="lower fmax"):
        ft.decode(spikes, 0.5)


def test_a_swing_between_the_thresholds_counts_under_noise_too():
    # A tone swells and fades, and the integrator does not fire while it is faint.
    k, t = np.arange(-10, 11), np.arange(20, 880, 0.3)
    x = ft.ToneSignal(0.327 + k / 854, np.exp(-(k**2) / 12.25) / 6, 5.46 * k)
    spikes = ft.encode(x, ft.BipolarTEM(1, 0.018, initial=[-0.014, 0]), 0, 900, noise=6e-4, seed=0)
    found = ft.decode(spikes, 0.5, jitter="auto")
    assert "too_few" in kinds(found.report)
    t = t[trusted(found.report, t)]
    assert found.report.snr < decibels(x(t), found(t)) + 6


@pytest.mark.parametrize("seed", range(6))
def test_a_gap_is_not_confined_to_a_band_that_the_signal_exceeds(seed):
    samples = np.convolve(np.random.default_rng(seed).normal(size=500), [1, 2, 1], "same") / 8
    envelope = np.convolve(np.abs(np.arange(500) - 250) > 50, np.hanning(9) / 4, "same")
    signal, t = ft.SampledSignal(samples * envelope, 1 / 1.2), np.arange(50, 550, 0.5)
    spikes = ft.encode(signal, ft.BipolarTEM(1, 0.025), 0, 600, jitter=1e-4, seed=seed)
    assert decibels(signal(t), ft.decode(spikes, 0.35, jitter="auto")(t)) > 45
    exact = send_on_delta(signal, 0.02, 600)
    assert "lost_event" not in kinds(ft.decode(exact, 0.38, jitter="auto").report)
