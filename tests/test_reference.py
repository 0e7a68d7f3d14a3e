"""The published algorithms, the plots and the paper's figures."""

import csv

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.image import imread
from scipy.integrate import dblquad

import fasttem as ft
from cases import FMAX, standard
from fasttem import plot, reference


def paper_case(omega_over_pi, shift=1.0, channels=2, seed=0):
    signal = reference.random_signal(omega_over_pi / 2, seed=seed)
    tem = ft.TEM(1, 1, signal.peak + 1, initial=-1 + shift * np.arange(channels))
    return signal, ft.encode(signal, tem, 0, 20)


def test_the_matrix_is_the_double_integral_of_the_sinc():
    a, b = np.array([0.0, 0.4, 2.5]), np.array([0.9, 1.5, 2.7])
    matrix = ft._core.KernelSum(a, b, a, 2 * np.pi * 0.8).matrix(a, b, 1)
    for i, k in np.ndindex(3, 3):
        expected = dblquad(lambda s, t: 1.6 * np.sinc(1.6 * (t - s)), a[i], b[i], a[k], b[k])[0]
        assert matrix[i, k] == pytest.approx(expected / (b[k] - a[k]), abs=1e-12)


def test_closed_forms_reach_the_published_error():
    # Adam, Scholefield and Vetterli's data give 2.9e-6 and 3.1e-6 for these two.
    signal, spikes = paper_case(2)
    assert 3e-7 < reference.rms_error(signal, reference.closed_form(spikes, 1.0)) < 1e-5
    signal, spikes = paper_case(1, channels=1)
    assert reference.rms_error(signal, reference.closed_form(spikes, 0.5)) < 1e-5
    assert reference.rms_error(signal, reference.lazar_toth(spikes, 0.5)) < 1e-5


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
@pytest.mark.parametrize(
    ("omega", "shift", "published"),
    [
        (0.25, 1, 8.4e-7),
        (1, 1e-8, 1.9e-6),
        (2**0.5, 1e-8, 4.1e-5),
        (2, 1e-8, 0.1),
        (8**0.5, 1, 3.9e-6),
        (8**0.5, 1e-8, 0.28),
    ],
)
def test_decode_is_100_times_below_the_published_errors(omega, shift, published):
    cases = [paper_case(omega, shift, seed=seed) for seed in range(8)]
    errors = [reference.rms_error(signal, ft.decode(spikes, omega / 2)) for signal, spikes in cases]
    assert np.mean(errors) < published / 100


@pytest.mark.parametrize("channels", [1, 3])
def test_pocs_nears_the_closed_form_and_never_moves_away_from_the_signal(channels):
    signal, spikes = paper_case(0.9 * channels, 0.6, channels)
    closed = reference.closed_form(spikes, signal.fmax)
    # Samples at the Nyquist rate hold a bandlimited signal's whole energy.
    t = np.arange(-3000, 3000) / (2 * signal.fmax)
    estimates = [reference.pocs(spikes, signal.fmax, n) for n in (0, 1, 2, 5, 20, 100, 30_000)]
    assert (np.diff([np.linalg.norm(signal(t) - x(t)) for x in estimates]) < 0).all()
    assert reference.rms_error(closed, estimates[-1]) < 1e-3
    assert len(estimates[-1].residuals) == 30_001
    assert (np.diff(estimates[-1].residuals) <= 0).all()


def test_lazar_and_toth_iterate_towards_the_signal():
    signal, spikes = paper_case(0.5, channels=1)
    errors = [
        reference.rms_error(signal, reference.lazar_toth(spikes, 0.25, n)) for n in (0, 10, 1000)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-3


@pytest.mark.parametrize("method", [reference.closed_form, reference.pocs, reference.lazar_toth])
def test_dense_methods_refuse_what_is_not_theirs(method):
    with pytest.raises(ValueError, match="banded"):
        method(standard().spikes, FMAX)
    with pytest.raises(ValueError, match="no meaning"):
        method(ft.Spikes([np.arange(9)], ft.ASDM(1, 1, 1)), FMAX)


def test_the_stepping_encoder_is_good_to_about_a_step():
    case = standard(duration=60)
    for source in (case.truth, case.truth(np.arange(60_000) * 1e-3)):
        stepped = reference.stepping_encode(source, case.tem, 0, 60, 1e-3)
        for found, exact in zip(stepped.times, case.times, strict=True):
            assert np.abs(found - exact).max() < 2e-3


def test_timing_noise_has_the_papers_deviation():
    spikes = standard().spikes
    t = spikes.times[0]
    moved = reference.add_timing_noise(spikes, 0.01, 0).times[0] - t
    assert moved.std() == pytest.approx(0.01 * np.linalg.norm(np.diff(t)) / (len(t) - 1), rel=0.05)


@pytest.mark.parametrize(
    "tem",
    [standard().tem, ft.TEM(2, 0.3, 2, tau=0.9, refractory=0.1), ft.ASDM(1, 0.4, 2, 2)],
    ids=repr,
)
def test_integrators_obey_their_equation(tem):
    signal = standard().truth.signal()
    t = np.arange(0, 20, 1e-3)
    y = reference.integrators(signal, tem, t)
    assert np.array_equal(y[:, 0], tem.initial)
    assert 0.99 * tem.delta[0] < y.max() <= tem.delta[0] + 1e-12
    drive = (np.diff(y[0]) / 1e-3 + (y[0, 1:] + y[0, :-1]) / (2 * tem.tau[0])) * tem.kappa[
        0
    ] - signal(t[1:] - 5e-4)
    assert np.mean(np.abs(np.abs(drive) - 2) < 1e-5) > 0.8


def test_plots_draw_on_the_axes_given_or_their_own():
    case = standard(duration=700)
    signal, recovered = case.truth.signal(), ft.decode(case.spikes, FMAX)
    calls = [
        lambda **ax: plot.signal(signal, 0, 1e5, **ax),
        lambda **ax: plot.integrators(signal, case.tem, 0, 10, **ax),
        lambda **ax: plot.raster(case.spikes, **ax),
        lambda **ax: plot.raster(standard(duration=1500, density=20).spikes, **ax),
        lambda **ax: plot.reconstruction(recovered, signal, **ax),
        lambda **ax: plot.error(recovered, signal, **ax),
        lambda **ax: plot.spectrum(recovered, **ax),
    ]
    for call in calls:
        ax = pyplot.subplots()[1]
        assert call(ax=ax) is ax
        assert ax.has_data()
        assert call().has_data()
        pyplot.close("all")


def test_plots_of_mixed_signals():
    signals = [ft.ToneSignal([0.1], [0.5]), ft.ToneSignal([0.3], [1])]
    tem = ft.TEM.for_signal(FMAX, 1, mixing=[[1, 0.5], [0.5, -1]])
    assert len(plot.encoding(signals, tem, 0, 10)[0].lines) == 2
    recovered = ft.decode(ft.encode(signals, tem, 0, 900), FMAX)
    assert len(plot.error(recovered, signals).lines) == 2
    frequencies, levels = plot.spectrum(recovered, 100, 800).lines[1].get_data()
    assert frequencies[levels.argmax()] == pytest.approx(0.3, abs=0.002)
    assert levels.max() == pytest.approx(0, abs=0.5)
    pyplot.close("all")


@pytest.mark.slow
def test_the_paper_command(cli, tmp_path):
    cli("paper out --trials 1")
    for number in (3, 4, 7, 8, 9, 10, 11):
        assert imread(f"out/figure{number}.png").std() > 0.05
    with open("out/figure10.csv") as file:
        rows = {(r["omega_over_pi"], r["shift"]): r for r in csv.DictReader(file)}
    assert len(rows) == 198
    assert float(rows["2", "1e-08"]["published_rms_error"]) > 0.01
    assert float(rows["2", "1e-08"]["fasttem_rms_error"]) < 1e-4
