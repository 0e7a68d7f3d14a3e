"""Thresholds that drift between the channels."""

import pickle
from functools import cache

import numpy as np
import pytest

import fasttem as ft
from cases import (
    FMAX,
    Chord,
    bank,
    chord,
    decibels,
    decibels_of_local_shape,
    drifting,
    in_chunks,
    kinds,
    shaken,
    trusted,
)
from records import random_record

SPAN = 2600
TRUTH, TEM = chord(3), bank(4, 4)


@cache
def spikes_with(size):
    return ft.Spikes(shaken(drifting(TRUTH, TEM, SPAN, size), 1e-5), TEM)


@pytest.mark.parametrize("jitter", [1e-5, "auto"])
def test_a_drift_is_followed_and_reported(jitter):
    moved, steady = (ft.decode(spikes_with(size), FMAX, jitter=jitter) for size in (2e-3, 0))
    found, best = (decibels_of_local_shape(TRUTH, x, SPAN - 50) for x in (moved, steady))
    assert found > best - 2
    assert kinds(moved.report) == set()
    assert 2e-3 < moved.report.drift < 4.2e-3
    assert moved.report.snr == pytest.approx(found, abs=2)
    assert "cannot count drift that all channels share" in str(moved.report)
    assert steady.report.drift == 0


def test_a_stream_follows_it_and_keeps_its_size_when_saved():
    spikes = spikes_with(2e-3)
    whole = ft.decode(spikes, FMAX, jitter=1e-5)
    stream = ft.StreamDecoder(TEM, FMAX, 1, jitter=1e-5)
    first, second = in_chunks(spikes, [2400])
    samples = [stream.push(first)]
    stream = pickle.loads(pickle.dumps(stream))
    samples += [stream.push(second), stream.flush()]
    n = np.arange(128, SPAN - 128)
    assert np.concatenate(samples)[n] == pytest.approx(whole(n), abs=1e-9)
    assert stream.report.drift == pytest.approx(whole.report.drift)


def test_calibration_is_not_misled():
    fitted = ft.calibrate(spikes_with(2e-3), FMAX)
    assert "drift by up to" in str(fitted)
    assert np.isinf(fitted.tem.tau).all()
    assert not fitted.tem.refractory.any()
    assert not fitted.tem.curve.size
    assert fitted.tem.delta == pytest.approx(TEM.delta, rel=4e-3)


def test_calibration_finds_a_curve_beside_a_drift():
    # The square of some tones has their sums and differences.
    f, w = TRUTH.hertz[:8], 1.7 * TRUTH.weights[:8]
    hertz = np.r_[f, np.add.outer(f, f).ravel(), np.subtract.outer(f, f).ravel()]
    weights = np.r_[w, 0.01 * np.outer(w, w).ravel(), 0.01 * np.outer(w, w.conj()).ravel()]
    seen = Chord(hertz[hertz != 0], weights[hertz != 0])
    fitted = ft.calibrate(ft.Spikes(shaken(drifting(seen, TEM, 600, 5e-4), 1e-4), TEM), FMAX)
    assert "drift by up to" in str(fitted)
    assert "outside the machine's model" not in str(fitted)
    assert fitted.tem.curve[:, 0] == pytest.approx(0.02, abs=3e-3)


def test_a_drift_that_a_tone_at_the_blind_spot_can_make_up_for_is_reported():
    # A slow ramp through a mismatched bank, whose blind spot sweeps the band.
    _, truth, spikes, options, _ = random_record(3000482)
    with pytest.warns(ft.ReconstructionWarning):
        result = ft.decode(spikes, FMAX, **options)
    t = np.arange(100, 4400, 0.5)
    t = t[trusted(result.report, t)]
    assert kinds(result.report) == {"wrong_machine"}
    assert decibels(truth(t), result(t)) > 60
