"""What the commands plot and info show of spikes, with a machine and without."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import fasttem as ft
from cases import crossings, standard
from fasttem._cli.survey import Envelope

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")

OMEGA = 2 * np.pi * 31
JITTER = 1e-6
# A rate of 1000 + 200·cos(OMEGA·t) Hz.
PULSES = crossings(
    lambda t: 200 * np.sin(OMEGA * t) / OMEGA,
    lambda t: 200 * np.cos(OMEGA * t),
    1000,
    np.arange(1, 2000),
    2,
) + np.random.default_rng(0).normal(0, JITTER, 1999)


@pytest.fixture
def drawn(cli, monkeypatch):
    """Runs a command, and gives its figure without rendering it."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def run(command):
        cli(command)
        return figures.pop()

    return run


def panel(figure, name):
    return next(ax for ax in figure.axes if ax.get_label() == name)


def write_times(times):
    np.savetxt("a.csv", times, "%.12f", header="time (s)", comments="")


def with_gap():
    spikes = standard(duration=700).spikes
    return ft.Spikes([t[(t < 300) | (t > 340)] for t in spikes.times], spikes.tem)


def test_a_table_needs_no_machine(drawn):
    write_times(PULSES)
    figure = drawn("plot a.csv a.png")
    t, lengths = panel(figure, "intervals").lines[0].get_data()
    assert lengths == pytest.approx(1 / (1000 + 200 * np.cos(OMEGA * (t - lengths / 2))), rel=0.03)
    t, rate = panel(figure, "close").lines[0].get_data()
    assert rate == pytest.approx(1000 + 200 * np.cos(OMEGA * t), abs=1)
    signal, noise, fmax = panel(figure, "band").lines
    assert signal.get_xdata()[np.nanargmax(signal.get_ydata())] == pytest.approx(31, abs=0.5)
    assert np.nanmax(signal.get_ydata()) > np.nanmax(noise.get_ydata()) + 40
    assert fmax.get_xdata()[0] == ft.decode_file("a.csv").fmax


def test_info_gives_the_intervals_and_the_band(cli):
    write_times(PULSES)
    facts = json.loads(cli("info a.csv --json"))
    lengths, band = np.diff(PULSES), facts["band"]
    expected = {"mean": lengths.mean()}
    for name, k in {"shortest": lengths.argmin(), "longest": lengths.argmax()}.items():
        expected |= {name: lengths[k], f"{name}_at": PULSES[k + 1]}
    assert facts["intervals"] == pytest.approx(expected)
    assert 31 < band["fmax"] < 60
    assert band["peak"] == pytest.approx(31, abs=0.5)
    assert band["signal_rms"] == pytest.approx(200 / np.sqrt(2), rel=0.03)
    # The rate's error is the derivative of the count's, which is white up to 500 Hz.
    noise = 1000 * JITTER * 2 * np.pi * np.sqrt(band["fmax"] ** 3 / 3 / 500)
    assert band["noise_rms"] == pytest.approx(noise, rel=0.3)
    assert f"found up to {band['fmax']:.5g} Hz" in cli("info a.csv")


@pytest.mark.parametrize("options", ["", "--fmax 0.5 --start 320 --stop 500"])
def test_the_shading_is_what_decode_reports(cli, drawn, options):
    with_gap().save("a.spikes")
    told = re.findall(r"(\S+) to (\S+) s: ", cli(f"decode a.spikes a.npy {options}"))
    figure = drawn(f"plot a.spikes a.png {options}")
    shades = panel(figure, "signal").collections
    spans = sorted(tuple(p.get_extents().intervalx) for c in shades for p in c.get_paths())
    assert np.array(spans) == pytest.approx(np.array(told, float))
    assert any(start < 330 < stop for start, stop in spans)
    legend = {text.get_text() for text in figure.legends[0].texts}
    assert legend > {shade.get_label() for shade in shades}
    assert "too_few: too few spikes for this fmax" in legend


def test_shading_has_a_legend_in_python():
    recovered = ft.decode(with_gap(), 0.5)
    for draw in (ft.plot.reconstruction, ft.plot.error):
        ax = draw(recovered, np.cos, 200, 400, ax=Figure().subplots())
        assert ax.get_legend().texts[-1].get_text().startswith("too_few")


@pytest.mark.parametrize("times", [[1], [1, 2, 3.5, 4, 5]])
def test_a_few_spikes_are_shown_with_the_reason_for_no_band(cli, drawn, times):
    write_times(times)
    assert "not found: these spikes are too few" in cli("info a.csv")
    figure = drawn("plot a.csv a.png")
    assert "too few" in panel(figure, "band").texts[0].get_text()
    dots = {tuple(xy) for line in panel(figure, "intervals").lines for xy in line.get_xydata()}
    assert dots == set(zip(times[1:], np.diff(times), strict=True))


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_pipe_is_drawn_with_its_high_and_low_times_apart(drawn):
    edges = (np.arange(300)[:, None] + [0, 0.25]).ravel()
    ft.Spikes([edges], ft.PWM(), first_sign=1).save("a.spikes")
    out, into = os.pipe()
    os.write(into, Path("a.spikes").read_bytes())
    os.close(into)
    figure = drawn(f"plot /dev/fd/{out} a.png")
    os.close(out)
    high, low = panel(figure, "intervals").lines
    assert ({*high.get_ydata()}, {*low.get_ydata()}) == ({0.25}, {0.75})
    assert np.median(panel(figure, "signal").lines[0].get_ydata()) == pytest.approx(-0.5)


def test_an_envelope_keeps_the_extremes_of_each_bin_as_it_widens():
    rng = np.random.default_rng(1)
    times, values = np.cumsum(rng.exponential(size=50_000)), rng.normal(size=50_000)
    envelope = Envelope(1)
    for chosen in np.split(np.arange(50_000), [1, 30, 9000]):
        envelope.add(0, times[chosen], values[chosen])
    ((_, low, high),) = envelope.series()
    bins = np.split(values, np.flatnonzero(np.diff(times // envelope.width)) + 1)
    assert 1000 < len(bins) <= 2048
    assert np.array_equal([low, high], [[b.min() for b in bins], [b.max() for b in bins]])


def test_measure_draws_a_logarithmic_axis(cli, drawn):
    np.save("a.npy", np.rint(1000 * np.sin(0.1 * np.arange(2000))))
    (ax,) = drawn("measure a.npy --rate 1000 --plot a.png --log-frequency").axes
    assert ax.get_xscale() == "log"
    assert 0 < ax.get_xlim()[0] < 100 / (2 * np.pi) < ax.get_xlim()[1] == 500
    assert "add --plot" in cli("measure a.npy --rate 1000 --log-frequency", 2)
