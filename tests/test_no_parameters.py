"""Files that state neither a machine nor a band, from the command line and from Python."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest

import fasttem as ft
from cases import crossings, decibels

pytestmark = pytest.mark.usefixtures("cli")


def rate(t):
    return 1000 + 200 * np.cos(2 * np.pi * 31 * t)


PULSES = crossings(
    lambda t: 200 * np.sin(2 * np.pi * 31 * t) / (2 * np.pi * 31),
    lambda t: rate(t) - 1000,
    1000,
    np.arange(1, 6000),
    6,
)


def middle(name):
    rows = np.loadtxt(name, delimiter=",", skiprows=1)
    return rows[len(rows) // 3 : -len(rows) // 3].T


def write_line(name, edges):
    rows = (f"#{t}\n{(k + 1) % 2}!\n" for k, t in enumerate(np.rint(edges * 1e9).astype(int)))
    head = "$timescale 1ns $end\n$var wire 1 ! out $end\n$enddefinitions $end\n#0\n0!\n"
    Path(name).write_text(head + "".join(rows))


def test_a_capture_gives_its_rate_and_says_what_was_assumed(cli):
    write_line("a.vcd", np.c_[PULSES, PULSES + 1e-4].ravel())
    told = cli("decode a.vcd hertz.csv --strict")
    for words in ("rate in Hz", "rising edges", "found an fmax"):
        assert words in told
    t, found = middle("hertz.csv")
    assert decibels(rate(t) - 1000, found - 1000) > 100
    assert "no machine" not in cli("decode a.vcd volts.csv --per-unit 500 --fmax auto")
    t, found = middle("volts.csv")
    assert found == pytest.approx(rate(t) / 500, abs=1e-5)


def test_a_pwm_line_gives_its_duty(cli):
    starts = np.arange(1, 3000) / 1000
    duty = (1 + 0.3 * np.sin(2 * np.pi * 31 * starts)) / 2
    write_line("a.vcd", np.c_[starts, starts + duty / 1000].ravel())
    cli("decode a.vcd out.csv --pwm --strict")
    t, found = middle("out.csv")
    assert found == pytest.approx(0.3 * np.sin(2 * np.pi * 31 * t), abs=1e-5)
    for flag in ("--repair", "--use-shifts", "--calibrate", "--mixing 1", "--channels 2"):
        assert "no meaning" in cli(f"decode a.vcd out.csv --pwm --fmax 100 {flag}", 2)


def test_a_range_and_each_task_have_the_band_of_the_whole_file(cli):
    ft.Spikes([PULSES]).save("a.spikes")
    whole, part = ft.decode_file("a.spikes"), ft.decode_file("a.spikes", 2, 4)
    assert 31 <= whole.fmax == part.fmax == pickle.loads(pickle.dumps(part)).fmax < 100
    assert part.rate in (100, 200)
    assert part.samples == pytest.approx(rate(2 + np.arange(2 * part.rate) / part.rate), abs=1e-3)
    lazy = ft.dask.decode("a.spikes", 2, 4, chunks=150)
    assert lazy.compute(scheduler="sync") == pytest.approx(part.samples, abs=1e-6)
    cli("convert a.spikes b.spikes --fmax auto")
    assert f"{whole.fmax:g} Hz" in cli("info b.spikes")


def test_what_cannot_be_read_twice_needs_a_number(cli):
    with pytest.raises(ValueError, match="must be a number"):
        ft.StreamDecoder(ft.PulseRate(), "auto", 100)
    if os.name == "posix":
        ft.Spikes([PULSES[:100]]).save("a.spikes")
        out, into = os.pipe()
        os.write(into, Path("a.spikes").read_bytes())
        os.close(into)
        assert "read only once" in cli(f"decode /dev/fd/{out} out.csv", 2)
        os.close(out)


def test_tones_are_for_a_calibration(cli):
    ft.encode(ft.ToneSignal(0.11, 0.8), ft.TEM(1, 0.25, 2, curve=[0.02]), 0, 400).save("a.csv")
    machine = "--delta 0.25 --bias 2 --fmax 0.5 --tones 1"
    assert "--calibrate" in cli(f"decode a.csv out.csv {machine}", 2)
    cli(f"decode a.csv out.csv {machine} --calibrate")
    t, found = middle("out.csv")
    assert ft.measure(found, 1 / (t[1] - t[0])).sndr > 100
