"""`decode(..., period=)`: a Fourier series from the spikes of any number of periods."""

import pickle

import numpy as np
import pytest

import fasttem as ft
from cases import bank, decibels, faults

PERIOD = 10 * np.sqrt(5)
FAR = np.linspace(-3000, 9000, 1501)


def series(seed, harmonics=11, period=PERIOD):
    rng = np.random.default_rng([3, seed])
    sizes = rng.uniform(0.5, 1, harmonics + 1) / (harmonics + 1) ** 0.75
    return ft.ToneSignal(np.arange(harmonics + 1) / period, sizes, rng.uniform(0, 7, len(sizes)))


TRUTH = series(0)


def decode(given, **options):
    return ft.decode(given, 0.5, period=PERIOD, **options)


def snr(x, truth=TRUTH):
    return decibels(truth(FAR), x(FAR))


@pytest.mark.parametrize(
    ("tem", "periods"),
    [
        (bank(), 1),
        (bank(), 400),
        (ft.TEM(1, 7.3, 2), 30),  # a seventh of the Nyquist rate
        (ft.TEM(1, 1, [2, 2.5], tau=8, refractory=0.1, delay=[0, 0.4]), 5),
        (ft.ASDM(1, 1, 2), 5),
        (ft.BipolarTEM(1, 0.3), 20),
        (ft.DeltaModulator(1 / 16), 3),
    ],
    ids=repr,
)
def test_any_machine_and_any_number_of_periods(tem, periods):
    x = decode(ft.encode(TRUTH, tem, 0, periods * PERIOD))
    assert x.report.ok
    assert x.report.unreliable == []
    assert snr(x) > 180
    assert x.integral(-50, 777) == pytest.approx(TRUTH.integral(-50, 777))
    assert x.peak == pytest.approx(TRUTH.peak, rel=0.02)


def test_mixing_from_little_more_than_one_period():
    signals = [series(1, 2, 3), series(2, 2, 3)]
    tem = ft.TEM(1, 1, 3, mixing=[[1, -2], [1, 0.5], [0.1, 0.7]])
    x = ft.decode(ft.encode(signals, tem, 0, 4), 2 / 3, period=3)
    assert x.report.ok
    assert decibels(np.stack([s(FAR) for s in signals], -1), x(FAR)) > 160
    assert x.uncertainty([1, 2, 3]).shape == (3, 2)


def test_measurements_far_apart_and_longer_than_a_period():
    rng = np.random.default_rng(0)
    t, a = rng.uniform(0, 1e5, (2, 15))
    b = a + rng.uniform(1, 400, 15)
    given = ft.Measurements.points(t, TRUTH(t)) + ft.Measurements.integrals(
        a, b, TRUTH.integral(a, b)
    )
    x = decode(given)
    assert x.report.ok
    assert snr(x) > 160


def test_standard_errors_are_those_of_weighted_least_squares():
    rng = np.random.default_rng(1)
    t, sigma = rng.uniform(0, 900, 300), 10 ** rng.uniform(-4, -2, 300)
    values = TRUTH(t) + sigma * rng.standard_normal(300)
    x = decode(ft.Measurements.points(t, values, sigma))

    def rows(u):
        turn = np.exp(2j * np.pi * np.outer(u, np.arange(12)) / PERIOD)
        return np.c_[turn.real, turn.imag[:, 1:]]

    inverse = rows(FAR) @ np.linalg.pinv(rows(t) / sigma[:, None])
    assert x.report.ok
    assert x(FAR) == pytest.approx(inverse @ (values / sigma), abs=1e-8)
    assert x.uncertainty(FAR) == pytest.approx(np.linalg.norm(inverse, axis=1), rel=1e-4)


@pytest.mark.parametrize("errors", [{"jitter": 1e-3}, {"noise": 1e-3}], ids=str)
@pytest.mark.parametrize(
    "tem",
    [bank(3, 1.37), ft.TEM(1, 0.4, 2, tau=3, refractory=0.05), ft.ASDM(1, 0.7, 2)],
    ids=["bank", "leaky", "ASDM"],
)
def test_noise_is_estimated_and_the_uncertainty_is_calibrated(tem, errors):
    [(name, size)] = errors.items()
    ratios = []
    for seed in range(4):
        spikes = ft.encode(TRUTH, tem, 0, 60 * PERIOD, seed=seed, **errors)
        stated, auto = decode(spikes, **errors), decode(spikes, jitter="auto")
        assert stated.report.ok
        assert auto.report.ok
        assert getattr(auto.report, name) == pytest.approx(size, rel=0.15)
        assert snr(auto) == pytest.approx(snr(stated), abs=1)
        assert auto.report.snr == pytest.approx(snr(auto), abs=4)
        ratios.append((stated(FAR) - TRUTH(FAR)) / stated.uncertainty(FAR))
    assert 0.75 < np.std(ratios) < 1.3
    with pytest.warns(ft.ReconstructionWarning, match="not stated"):
        assert np.array_equal(decode(spikes)(FAR), auto(FAR))


@pytest.mark.parametrize("jitter", [None, "auto"])
@pytest.mark.parametrize("off", [1e-6, 1e-3, 0.3])
def test_a_wrong_period_is_reported(off, jitter):
    spikes = ft.encode(TRUTH, bank(), 0, 50 * PERIOD)
    with pytest.warns(ft.ReconstructionWarning, match="correct `period=`"):
        ft.decode(spikes, 0.5, period=PERIOD * (1 + off), jitter=jitter)


def test_too_few_are_reported():
    # Points that fall on the same 20 phases in every period cannot fix 23 coefficients.
    t = np.arange(2000) * PERIOD / 20
    for given in (ft.Measurements.points(t, TRUTH(t)), ft.encode(TRUTH, bank(1, 1), 0, 15)):
        with pytest.warns(ft.ReconstructionWarning, match="too few"):
            x = decode(given)
        assert x.uncertainty(3) == np.inf
        assert np.abs(x(FAR)).max() < 2 * TRUTH.peak


def test_few_events_in_each_period_respect_the_silence():
    with pytest.warns(ft.ReconstructionWarning, match="too few"):
        x = decode(ft.encode(TRUTH, ft.DeltaModulator(0.4), 0, 200 * PERIOD))
    assert np.abs(x(FAR) - TRUTH(FAR)).max() < 0.8


@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_lost_and_extra_spikes_are_left_out(jitter):
    times = list(ft.encode(TRUTH, bank(), 0, 40 * PERIOD, jitter=jitter, seed=0).times)
    lost = times[1][100]
    times[1], times[2] = np.delete(times[1], 100), np.sort(np.r_[times[2], 700.123])
    spikes = ft.Spikes(times, bank())
    with pytest.warns(ft.ReconstructionWarning, match="repair"):
        x = decode(spikes, jitter=jitter)
    repaired = decode(spikes, jitter=jitter, repair=True)
    assert len(faults(x.report)) == repaired.report.repaired == 2
    assert x.report.unreliable[0].start < lost < x.report.unreliable[0].stop
    assert min(snr(x), snr(repaired)) > (60 if jitter else 180)


def test_origins_threads_and_pickles():
    spikes = ft.encode(TRUTH, bank(), 0, 900 * PERIOD)
    x = decode(spikes, threads=1)
    assert np.array_equal(decode(spikes, threads=3)(FAR), x(FAR))
    moved = pickle.loads(pickle.dumps(decode(ft.Spikes(spikes.times, spikes.tem, 10**12))))
    assert moved.origin == 10**12
    assert np.array_equal(moved(FAR), x(FAR))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period must be positive"),
        ({"period": np.nan}, "period must be finite"),
        ({"period": 1e9}, "leave out `period=`"),
        ({"period": 5, "method": "banded"}, "leave `method=` out"),
    ],
)
def test_bad_periods(options, message):
    with pytest.raises(ValueError, match=message):
        ft.decode(ft.encode(TRUTH, bank(), 0, 30), 0.5, **options)
