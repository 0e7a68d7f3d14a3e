"""The delta modulator and the bipolar machine: their encoders, against roots found by SciPy."""

import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

import fasttem as ft
from cases import FMAX, chord

GRID = 1 / 512


def first_exit(value, low, high, a, stop):
    """The first time from `a` at which value(t) leaves (low, high), and the way that it goes."""
    while a < stop:
        t = np.minimum(a + GRID * np.arange(257), stop)
        y = value(t)
        for k in np.flatnonzero((y >= high) | (y <= low))[:1]:
            sign, level = (1, high) if y[k] >= high else (-1, low)
            if k == 0:
                return a, sign
            return brentq(lambda t, v=level: value(t) - v, t[k - 1], t[k], xtol=1e-14), sign
        a = t[-1]
    return None


def tones(truth, weights):
    """Quicker than `truth` itself for one time."""
    return lambda t: (np.exp(2j * np.pi * np.multiply.outer(t, truth.hertz)) @ weights).real


def level_crossings(truth, tem, stop):
    x, level, a, found = tones(truth, truth.weights), tem.initial[0], 0.0, []
    while event := first_exit(x, level - tem.down[0], level + tem.step[0], a, stop):
        found.append(event)
        level += tem.step[0] if event[1] > 0 else -tem.down[0]
        a = event[0] + tem.refractory[0]
    return np.transpose(found)


def bipolar_spikes(truth, tem, stop):
    tau, delta = tem.tau[0], tem.delta[0]
    forced = tones(truth, truth.weights / (2j * np.pi * truth.hertz + 1 / tau) / tem.kappa[0])
    a, y, found = 0.0, tem.initial[0], []
    while True:
        free = y - forced(a)
        event = first_exit(
            lambda t, a=a, free=free: forced(t) + free * np.exp((a - t) / tau),
            -delta,
            delta,
            a,
            stop,
        )
        if event is None:
            return np.transpose(found)
        found.append(event)
        a, y = event[0] + tem.refractory[0], 0.0


@pytest.mark.parametrize(
    "tem",
    [
        ft.DeltaModulator(1 / 8),
        ft.DeltaModulator(1 / 32, initial=0.7),
        ft.DeltaModulator(0.11, down=0.07),
        ft.DeltaModulator(1 / 16, refractory=0.08),
        ft.BipolarTEM(1, 0.03),
        ft.BipolarTEM(0.5, 0.2, initial=-0.1),
        ft.BipolarTEM(1, 0.04, tau=1.5, refractory=0.03),
        ft.BipolarTEM(1, 0.01, tau=0.1),
    ],
    ids=repr,
)
def test_spikes_are_the_first_crossings(tem):
    truth = chord(3)
    follow = level_crossings if isinstance(tem, ft.DeltaModulator) else bipolar_spikes
    times, signs = follow(truth, tem, 40)
    spikes = ft.encode(truth.signal(), tem, 0, 40)
    assert len(times) > 30
    assert spikes.signs[0].tolist() == signs.tolist()
    assert np.abs(spikes.times[0] - times).max() < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_the_input_never_leaves_the_thresholds_unnoticed(seed):
    rng = np.random.default_rng(seed)
    scale, rate = 10.0 ** rng.uniform(-9, 9, 2)
    signal = ft.SampledSignal(scale * rng.uniform(-1, 1, 1500), rate)
    step = scale * rng.uniform(0.05, 0.6)
    spikes = ft.encode(signal, ft.DeltaModulator(step))
    levels = step * np.r_[0, np.cumsum(spikes.signs[0])]
    assert np.abs(signal(spikes.times[0]) - levels[1:]).max() < 1e-11 * scale
    t = np.arange(0, 1500, 1 / 64) / rate
    assert np.abs(signal(t) - levels[np.searchsorted(spikes.times[0], t)]).max() < step


@pytest.mark.parametrize(("margin", "count"), [(1e-10, 1), (-1e-10, 0)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_crossing_that_only_just_happens(margin, count, sign):
    # The peak lies between the points at which the encoder first looks.
    sine = ft.ToneSignal([0.23], sign, -np.pi / 2)
    for tem in ft.DeltaModulator(1 - margin), ft.BipolarTEM(1, 1 / (0.23 * np.pi) - margin):
        spikes = ft.encode(sine, tem, 0, 2 if isinstance(tem, ft.DeltaModulator) else 4)
        assert spikes.signs[0].tolist() == [sign] * count


def test_a_modulator_catches_up_with_an_input_that_starts_far_away():
    spikes = ft.encode(ft.ToneSignal([0], -1.05), ft.DeltaModulator(0.1), 1000, 1010)
    assert spikes.signs[0].tolist() == [-1] * 10
    assert (np.diff(spikes.times[0]) > 0).all()
    assert spikes.times[0][-1] - 1000 < 1e-9


@pytest.mark.parametrize(
    ("signal", "tem", "name"),
    [
        (chord().signal(), ft.DeltaModulator(1e-9), "step"),
        (chord().signal(), ft.DeltaModulator(1e-30, initial=1), "step"),
        (ft.ToneSignal([0], 1), ft.DeltaModulator(1e-12), "step"),
        (ft.ToneSignal([0], 1), ft.DeltaModulator(1e-12, refractory=1e-9), "step"),
        (chord().signal(), ft.BipolarTEM(1, 1e-9), "delta"),
        (ft.SampledSignal([2, -9, -9], 1), ft.TEM(1, 1e-14, 0), "delta"),
        # A click in silence, which a sample of the signal misses.
        (ft.SampledSignal(np.eye(1, 200_000, 777)[0], 1), ft.DeltaModulator(1e-9), "step"),
        (ft.SampledSignal(np.eye(1, 200_000, 777)[0], 1), ft.BipolarTEM(1, 1e-9), "delta"),
    ],
)
def test_a_flood_is_refused_before_it_takes_memory(signal, tem, name):
    with pytest.raises(ValueError, match=f"over the limit.*raise {name}"):
        ft.encode(signal, tem, 0, 200_000)


SIGNED = [
    ft.DeltaModulator([0.1, 0.13], initial=0.35, down=0.12, refractory=[0, 0.05], delay=[0.3, -2]),
    ft.BipolarTEM(1, 0.1, tau=[3, 4, 4], mixing=[[1, 0], [1, 1], [0, -1]]),
    ft.ASDM(1, [0.4, 0.5], 2),
]


@pytest.mark.parametrize("tem", SIGNED, ids=lambda tem: type(tem).__name__)
def test_a_stream_gives_the_batch_s_spikes_for_any_chunking_and_resumes(tem):
    samples = np.random.default_rng(0).uniform(-0.5, 0.5, (1500, tem.signals))
    batch = ft.encode([ft.SampledSignal(x, 1) for x in samples.T], tem)
    runs = []
    for cuts in ([], [1, 300, 301, 1000]):
        encoder, chunks = ft.StreamEncoder(tem, 1, threads=1 + len(runs)), []
        for piece in np.split(samples, cuts):
            chunks.append(encoder.push(piece))
            encoder = pickle.loads(pickle.dumps(encoder))
        chunks.append(encoder.flush())
        for i in range(tem.channels):
            times = np.concatenate([chunk.origin + chunk.times[i] for chunk in chunks])
            assert np.concatenate([c.signs[i] for c in chunks]).tolist() == batch.signs[i].tolist()
            assert np.abs(times - batch.times[i]).max() < 1e-9
        runs.append(times)
    assert np.array_equal(*runs)


def test_signs_are_kept_checked_and_read_only():
    tem = ft.DeltaModulator(0.1)
    ticks = np.array([5, 9, 2**47, 2**50])
    for spikes in (
        ft.Spikes([1, 2, 3, 4], tem, signs=[1, -1, -1, 1.0]),
        ft.Spikes.from_ticks(ticks, tem, 10**9, signs=[[1, -1, -1, 1]]),
    ):
        for copy in spikes, pickle.loads(pickle.dumps(spikes)):
            assert copy.signs[0].tolist() == [1, -1, -1, 1]
            assert not copy.signs[0].flags.writeable
            assert copy.first_sign is None
    assert ft.Spikes([[]], tem).signs[0].tolist() == []
    assert ft.Spikes([[1]], ft.TEM(1, 1, 1)).signs is None
    assert ft.Spikes([[1, 2], [3]], SIGNED[2], signs=[[-1, 1], [1]]).first_sign == (-1, 1)


@pytest.mark.parametrize(
    ("tem", "keywords", "words"),
    [
        (ft.DeltaModulator(1), {}, "give signs"),
        (ft.DeltaModulator(1), {"signs": [1]}, "each of 2 spikes"),
        (ft.DeltaModulator(1), {"signs": [1, 0]}, "polarity"),
        (ft.DeltaModulator(1), {"signs": [True, True]}, "polarity"),
        (ft.BipolarTEM(1, 1), {"first_sign": 1}, "no meaning"),
        (ft.TEM(1, 1, 1), {"signs": [1, 1]}, "no meaning"),
        (ft.ASDM(1, 1, 1), {"signs": [1, 1]}, "repeats at index 1"),
        (ft.ASDM(1, 1, 1), {"signs": [1, -1], "first_sign": -1}, "contradicts"),
    ],
)
def test_wrong_signs_are_refused(tem, keywords, words):
    with pytest.raises(ValueError, match=words):
        ft.Spikes([1, 2], tem, **keywords)


def test_a_cut_part_knows_the_spikes_before_it():
    signs = [1, 1, -1, 1, -1, -1]
    (part,) = ft.Spikes(np.arange(6), ft.DeltaModulator(1), signs=signs)._stated_parts()
    later = part.between(2.5, 5)
    assert later.tally == ((2, 1),)
    assert later.each_sign()[0].tolist() == [1, -1]
    assert later.continued(())[1] == ((3, 2),)
    (part,) = ft.Spikes(np.arange(6), ft.ASDM(1, 1, 1), first_sign=-1)._stated_parts()
    assert part.between(0.5, 4).each_sign()[0].tolist() == [1, -1, 1]


def test_traces_stay_within_the_thresholds():
    truth, t = chord(), np.linspace(0, 30, 3000)
    (level,) = ft.reference.integrators(truth.signal(), ft.DeltaModulator(0.1, down=0.2), t)
    assert -0.2 < (truth(t) - level)[1:].min() < -0.19
    assert 0.09 < (truth(t) - level)[1:].max() < 0.1
    tem = ft.BipolarTEM(2, 0.1, tau=3, refractory=0.1, delay=5)
    (y,) = ft.reference.integrators(truth.signal(), tem, t)
    assert 0.099 < np.abs(y).max() < 0.1


def test_a_raster_parts_the_signs():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    tem = ft.DeltaModulator(0.1)
    spikes = ft.encode(chord().signal(), tem, 0, 20)
    downs, ups = ft.plot.encoding(chord().signal(), tem, 0, 20)[2].collections
    assert ups.get_positions() == spikes.times[0][spikes.signs[0] > 0].tolist()
    assert downs.get_lineoffset() < 0 < ups.get_lineoffset()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ft.DeltaModulator, {}),
        (ft.DeltaModulator, {"channels": 2, "refractory": 0.02}),
        (ft.BipolarTEM, {}),
        (ft.BipolarTEM, {"channels": 2, "tau": 0.8, "refractory": 0.02}),
    ],
)
def test_for_signal_decodes_exactly(kind, options):
    truth, t = chord(), np.arange(128, 1372)
    spikes = ft.encode(truth.signal(), kind.for_signal(FMAX, 1.1, **options), 0, 1500)
    assert np.abs(ft.decode(spikes, FMAX)(t) - truth(t)).max() < 1e-7
