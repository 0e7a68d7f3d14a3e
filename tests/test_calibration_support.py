"""Calibration moves only what the spikes support, and says what it leaves."""

from pathlib import Path

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, bank, chord, decibels, decibels_of_shape, flawed, kinds
from fasttem._machines import machine_from_json
from harmless import outside_loss, right_loss, second_order

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
SPAN = 420
T = np.arange(64, SPAN - 64, 0.7)


def score(x, times, tem):
    return decibels_of_shape(x(T), ft.decode(ft.Spikes(times, tem), FMAX, jitter="auto")(T))


def test_random_right_machines_lose_nothing():
    seeds = (0, 1, 2, 3, 54, 1000033, 1000696, 1000899, 2000008, 2000857, 3000163, 3001559, 5000911)
    seeds += (11000147,)
    assert max(right_loss(seed).loss for seed in seeds) < 0.5


def test_flaws_outside_the_model_do_no_harm():
    assert max(outside_loss(seed).loss for seed in (0, 1, 12, 45, 116)) < 3


@pytest.mark.parametrize("channels", [1, 2])
def test_rounding_that_repeats_is_no_evidence(channels):
    tem = ft.TEM(1e-4, channels / 2, 2, channels)
    spikes = ft.encode(ft.ToneSignal(1000, 0.8), tem, 0, 0.05, clock=10**7)
    assert ft.calibrate(spikes, 4000).tem == tem


def test_a_leak_does_not_grow_to_drown_the_noise():
    real = ft.TEM(1e-4, [1, 1.07], 2, tau=1e-3, refractory=1e-6)
    x = ft.ToneSignal([0, 700, 3300], [0.6, 0.15, 0.1])
    times = ft.encode(x, real, 0, 0.1, noise=1e-3, seed=1).times
    fitted = ft.calibrate(ft.Spikes(times, real._replace(delta=1, initial=0)), 4000)
    assert fitted.tem.tau == pytest.approx(1e-3, rel=0.3)


@pytest.mark.parametrize(("channels", "density", "jitter"), [(1, 4, 1e-5), (4, 3, 1e-4), (4, 4, 0)])
def test_a_curve_is_learnt_blind(channels, density, jitter):
    x, nominal = chord(channels).signal(), bank(channels, density)
    real = flawed(nominal, mismatch=0.03)._replace(curve=(0.03, -0.02))
    times = ft.encode(x, real, 0, SPAN, jitter=jitter, seed=0).times
    fitted = ft.calibrate(ft.Spikes(times, nominal), FMAX)
    straight = ft.encode(x, nominal, 0, SPAN, jitter=jitter, seed=0).times
    assert fitted.tem.curve.shape == fitted.standard_errors["curve"].shape == (channels, 2)
    assert score(x, times, fitted.tem) > min(score(x, straight, nominal) - 3, 130)


@pytest.mark.parametrize("hertz", [[0.05], [0.031, 0.072]])
def test_stated_tones_show_a_curve_within_the_band(hertz):
    nominal = bank(1, 4)
    real = nominal._replace(curve=(0.02, -0.02))
    sines = ft.ToneSignal(hertz, 0.95 / len(hertz))
    times = ft.encode(sines, real, 0, SPAN, jitter=1e-5, seed=0).times
    fitted = ft.calibrate(ft.Spikes(times, nominal), FMAX, tones=len(hertz))
    assert fitted.tem.curve[0] == pytest.approx([0.02, -0.02], abs=1e-4)
    assert "cannot count" not in str(ft.decode(fitted.spikes, FMAX, jitter="auto").report)
    x = chord(5).signal()
    other, straight = (ft.encode(x, m, 0, SPAN, jitter=1e-5, seed=1).times for m in (real, nominal))
    assert score(x, other, fitted.tem) > score(x, straight, nominal) - 1


def test_tones_that_are_wrong_are_refused():
    spikes = ft.encode(chord().signal(), bank(1, 4), 0, 200)
    with pytest.raises(ValueError, match="as `tones=` states"):
        ft.calibrate(spikes, FMAX, tones=1)
    with pytest.raises(ValueError, match="no `signal=`"):
        ft.calibrate(spikes, FMAX, tones=1, signal=chord())
    with pytest.raises(ValueError, match="tones"):
        ft.calibrate(spikes, FMAX, tones=0)


def test_what_is_left_uncertain_counts_also_through_a_file(cli):
    nominal = bank(2, 4)
    real = flawed(nominal, mismatch=0.05, leak=0.02, refractory=0.03)
    x = ft.ToneSignal([0.03, 0.05], 0.45)
    spikes = ft.Spikes(ft.encode(x, real, 0, SPAN, jitter=1e-5, seed=0).times, nominal)
    fitted = ft.calibrate(spikes, FMAX)
    recovered = ft.decode(fitted.spikes, FMAX, jitter="auto")
    unaware = ft.decode(ft.Spikes(spikes.times, fitted.tem._replace()), FMAX, jitter="auto")
    truth = decibels_of_shape(x(T), recovered(T))
    assert truth < unaware.report.snr - 30
    assert recovered.report.snr == pytest.approx(truth, abs=8)
    doubt = decibels(x(T), x(T) + recovered.uncertainty(T))
    assert doubt == pytest.approx(recovered.report.snr, abs=1.5)
    assert "cannot count distortion within the band" in str(recovered.report)
    spikes.save("a.csv")
    cli("calibrate a.csv machine.json --fmax 0.5 --delta 0.5 --bias 2")
    again = ft.decode(
        ft.load("a.csv", machine_from_json(Path("machine.json").read_bytes())), FMAX, jitter="auto"
    )
    assert again.report.snr == pytest.approx(recovered.report.snr, abs=0.1)
    assert again.report.jitter == pytest.approx(recovered.report.jitter, rel=1e-3)
    assert again.report.ok
    assert "cannot count distortion within the band" in str(again.report)


def test_advice_is_not_circular():
    tem = bank(4, 4)
    times = second_order(chord().signal(), tem, SPAN, 0.1, np.random.default_rng(0))
    tem = tem._replace(bias=[2, 2.02, 2, 1.98])
    assert kinds(ft.decode(ft.Spikes(times, tem), FMAX).report) == {"wrong_machine"}
    fitted = ft.calibrate(ft.Spikes(times, tem), FMAX)
    assert "outside the machine's model" in " ".join(str(fitted).split())
    after = ft.decode(fitted.spikes, FMAX).report
    assert "`calibrate`" not in str(after)
    assert "outside the model" in str(after)


@pytest.mark.parametrize("hertz", [[0.219], [0.19, 0.23], [0.21, 0.235]])
@pytest.mark.parametrize("density", [4, 16])
def test_a_square_within_the_band_is_not_bent_to_explain_a_cube(hertz, density):
    x, nominal = ft.ToneSignal(hertz, 1 / len(hertz)), bank(1, density)
    real = nominal._replace(curve=(0.03, -0.015))
    times = ft.encode(x, real, 0, SPAN, jitter=6e-5, seed=0).times
    fitted = ft.calibrate(ft.Spikes(times, nominal), FMAX)
    found = score(x, times, fitted.tem)
    assert found > score(x, times, nominal) - 1
    assert ft.decode(fitted.spikes, FMAX, jitter="auto").report.snr < found + 6
