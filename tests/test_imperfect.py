"""Delay, a start on the threshold, and the jitter, noise and clock that `encode` can add."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import soundfile

import fasttem as ft
from cases import FMAX, chord, decibels, in_chunks, run_stream

TRUTH = chord(2)
MACHINES = [
    ft.TEM(1, 1.2, 2, 3),
    ft.TEM(1, [0.7, 0.8], 2, tau=6, refractory=0.05),
    ft.ASDM(1, [0.7, 0.8], 2),
    ft.DeltaModulator([0.04, 0.05]),
    ft.BipolarTEM(1, 0.04, 2),
]


def encoded(tem, stop=1000, **flaws):
    return ft.encode(TRUTH.signal(), tem, 0, stop, **flaws)


@pytest.mark.parametrize("tem", MACHINES, ids=repr)
def test_delay_moves_the_spikes_and_not_the_signal(tem):
    delay = np.array([0.37, -1.4, 0])[: tem.channels] + 300
    prompt, late = encoded(tem), encoded(tem._replace(delay=delay))
    for a, b, d in zip(prompt.times, late.times, delay, strict=True):
        assert np.abs(b - a - d).max() < 1e-12
    t = np.arange(128, 872)
    assert decibels(TRUTH(t), ft.decode(late, FMAX)(t)) > 150


def test_a_stream_allows_for_delays():
    tem = ft.TEM(1, 1.2, 2, 3, delay=[-250, 0.3, 200])
    chunks = in_chunks(encoded(tem, 3000), np.arange(0, 3000, 97.0))
    t = np.arange(128, 2872)
    assert decibels(TRUTH(t), run_stream(ft.StreamDecoder(tem, FMAX, 1, start=0), chunks)[t]) > 150


@pytest.mark.parametrize("options", [{}, {"bias": 0}, {"tau": 5}])
def test_a_channel_that_starts_on_its_threshold_fires_at_once(options):
    given = {"kappa": 0.7, "delta": 0.3, "bias": 2, **options}
    signal = ft.ToneSignal([0.1, 0], [-1, 0.3])
    full, empty = (
        ft.encode(signal, ft.TEM(**given, initial=y), 0.1, 30).times[0] for y in (0.3, -0.3)
    )
    assert np.abs(full - np.r_[0.1, empty]).max() < 1e-13


def test_known_shifts_with_a_start_on_the_threshold():
    spikes, t = encoded(ft.TEM(1, 1.5, 2, initial=[-1.5, -0.4, 0.6, 1.5])), np.arange(128, 872)
    assert decibels(TRUTH(t), ft.decode(spikes, FMAX, use_shifts=True)(t)) > 150


def assert_white(errors, size):
    errors = errors / size
    bound = 4 / np.sqrt(len(errors))
    assert abs(errors.mean()) < bound
    assert abs(errors.std() - 1) < bound
    assert abs(np.mean(errors[1:] * errors[:-1])) < bound
    assert abs(np.mean(np.abs(errors) > 2) - 0.0455) < bound / 4


@pytest.mark.parametrize("tem", MACHINES, ids=repr)
def test_jitter_is_each_spike_s_own_error(tem):
    exact, noisy = encoded(tem), encoded(tem, jitter=1e-5, seed=1)
    # The first few may be a delta modulator's burst, whose order is kept.
    errors = [(b - a)[50:] for a, b in zip(exact.times, noisy.times, strict=True)]
    assert_white(np.concatenate(errors), 1e-5)
    assert abs(np.corrcoef(errors[0][:700], errors[1][:700])[0, 1]) < 0.15


def test_noise_is_each_interval_s_own_error():
    for tem in ft.TEM(2, 0.2, 2), ft.ASDM(2, 0.2, 2), ft.BipolarTEM(2, 0.05):
        spikes = encoded(tem, noise=1e-3, seed=2)
        t, signs = spikes.times[0], (spikes.signs or [np.ones(len(spikes))])[0]
        charge = signs[1:] * np.diff(TRUTH.area(t)) + tem.bias * np.diff(t)
        assert_white(charge / (0.8 if tem.bias[0] else 0.1) - 1, 1e-3)
    spikes = encoded(ft.DeltaModulator(0.1, TRUTH(0)), noise=1e-3, seed=2)
    levels = TRUTH(0) + 0.1 * np.cumsum(spikes.signs[0])
    assert_white((TRUTH(spikes.times[0]) - levels) / 0.1, 1e-3)


def test_the_seed_alone_decides():
    def times(seed, threads=1):
        return np.concatenate(
            encoded(MACHINES[1], jitter=1e-3, noise=1e-3, seed=seed, threads=threads).times
        )[:500]

    assert np.array_equal(times(5), times(5, threads=2))
    assert not np.array_equal(times(5), times(6))
    assert not np.array_equal(times(None), times(None))


def test_a_clock_rounds_to_the_nearest_tick_and_is_stated():
    exact, ticked = encoded(MACHINES[0]), encoded(MACHINES[0], clock=1000)
    assert (ticked.clock, ticked.origin) == (1000, 0)
    for a, b in zip(exact.times, ticked.times, strict=True):
        assert np.array_equal(b, np.rint(a * 1000) / 1000)
    assert ft.decode(ticked, FMAX).report.jitter == pytest.approx(1e-3 / np.sqrt(12))


def test_spikes_keep_their_order_under_heavy_jitter_or_a_slow_clock():
    tem = ft.DeltaModulator(0.02)
    for flaws in {"jitter": 0.1, "seed": 0}, {"clock": 50}:
        spikes = encoded(tem, 100, **flaws)
        assert (np.diff(spikes.times[0]) > 0).all()
        assert spikes.signs[0].tolist() == encoded(tem, 100).signs[0].tolist()


@pytest.mark.parametrize("clock", [None, Fraction(10**6, 7)])
def test_an_imperfect_stream_does_not_depend_on_its_chunks(clock):
    samples, start = np.random.default_rng(0).uniform(-1, 1, 1200), Fraction(10**10, 3)
    runs = []
    for cuts in ([], [250, 251, 700]):
        flaws = {"jitter": 0.02, "noise": 1e-3, "clock": clock, "seed": 3}
        encoder, chunks = ft.StreamEncoder(MACHINES[2], 3, start=start, **flaws), []
        for piece in np.split(samples, cuts):
            chunks.append(encoder.push(piece))
            encoder = pickle.loads(pickle.dumps(encoder))
        times = [c.origin + Fraction(t) for c in [*chunks, encoder.flush()] for t in c.times[1]]
        if clock:
            assert max(abs(t * clock - round(t * clock)) for t in times) < 1e-6
        runs.append([round(t * clock) for t in times] if clock else times)
    assert runs[0] == runs[1]


@pytest.mark.parametrize(
    ("flaws", "words"),
    [
        ({"jitter": -1}, "jitter"),
        ({"noise": 0.5}, "noise.*0.25"),
        ({"clock": 0}, "clock.*positive"),
        ({"clock": 0.1}, "clock.*slower"),
        ({"clock": 1e20}, "ticks from time zero"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_flaws_are_refused(flaws, words):
    with pytest.raises(ValueError, match=words):
        encoded(MACHINES[0], **flaws)


def test_flags(cli):
    tone = np.sin(np.arange(2000) / 3) / 2
    soundfile.write("in.wav", np.c_[tone, tone], 8000)
    for name in "ab":
        cli(f"encode in.wav {name}.spikes --jitter 1e-8 --noise 1e-4 --clock 1e9 --seed 4")
    left, again, right = (
        ft.load("a.spikes", track=0),
        ft.load("b.spikes", track=0),
        ft.load("a.spikes", track=1),
    )
    assert left.clock == 10**9
    assert np.array_equal(left.times[0], again.times[0])
    assert 1e-8 < np.std(left.times[0][:500] - right.times[0][:500]) < 1e-5
    assert "--jitter must be zero or positive" in cli("encode in.wav c.spikes --jitter -1", 2)
    assert "--noise is a share" in cli("encode in.wav c.spikes --noise 3", 2)
