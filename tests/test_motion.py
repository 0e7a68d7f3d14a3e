"""Step and direction lines, and quadrature, give the position that made them."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import fasttem as ft
from fasttem._io.formats import vcd
from fasttem._io.tables import motion
from fasttem._io.text import reading as text_table

pytestmark = pytest.mark.filterwarnings("error::fasttem.FileWarning")

COUNTER = ft.DeltaModulator(1)
FLAGS = "--delta-modulator --step 1 --fmax 2"
STEP_DIR = {"columns": "STEP", "sign_column": "DIR"}
QUADRATURE = {"columns": "A,B", "layout": "quadrature"}
NS = 10**9


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(text_table, "_CHARACTERS", 9001)
    monkeypatch.setattr(vcd, "_BYTES", 9001)
    monkeypatch.setattr(motion, "_WINDOW", 301)


def position(t, way=1):
    return 0.3 + way * (9 * np.sin(2 * np.pi * 0.31 * t) + 4 * np.sin(2 * np.pi * 1.13 * t))


def counts(way=1):
    """Give the nanoseconds at which ⌊position⌋ changes, and its new values."""
    t = np.arange(0, 30, 1e-3)
    n = np.floor(position(t, way))
    k = np.flatnonzero(np.diff(n))
    low, high = t[k], t[k + 1]
    for _ in range(30):
        middle = (low + high) / 2
        reached = np.floor(position(middle, way)) == n[k + 1]
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.rint(high * NS).astype(int), n[k + 1].astype(int)


def step_rows(times, n, setup=500, width=1000):
    rows = [(0, 0, 0)]
    for t, up in zip(times, (np.diff(n, prepend=0) > 0).astype(int), strict=True):
        rows += [(t - setup, 0, up)] * bool(setup and up != rows[-1][2])
        rows += [(t, 1, up), (t + width, 0, up)]
    return rows


def quadrature_rows(times, n, phase=0):
    states = [(0, 0), (1, 0), (1, 1), (0, 1)]
    return [(t, *states[(k + phase) % 4]) for t, k in zip([0, *times], [0, *n], strict=True)]


def write(rows, names, form="Saleae"):
    if form == "VCD":
        head = "".join(f"$var wire 1 {c} {x} $end\n" for c, x in zip("!%", names, strict=True))
        lines = [f"$timescale 1ns $end\n{head}$enddefinitions $end"]
        lines += [f"#{t}\n{a}!\n{b}%" for t, a, b in rows]
    else:
        high = 3.3 if form == "volts" else 1
        lines = [",".join(["Time [s]" if form == "Saleae" else "t (s)", *names])]
        lines += [f"{t / NS:.9f},{a * high},{b * high}" for t, a, b in rows]
    Path("in.txt").write_text("\n".join(lines) + "\n")
    return "in.txt"


def assert_on_levels(spikes, way=1):
    """Each event is a sample of the position, and they are all that a delta modulator fires."""
    (times,), (signs,) = spikes.times, spikes.signs
    assert np.cumsum(signs) == pytest.approx(position(times + float(spikes.origin), way), abs=1e-7)
    levels = np.maximum(counts(way)[1], np.r_[0, counts(way)[1][:-1]])
    assert len(times) == np.count_nonzero(np.diff(levels, prepend=0))


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize("form", ["Saleae", "plain", "VCD"])
@pytest.mark.parametrize(("setup", "width"), [(500, 1000), (0, 1000), (500, 0)])
def test_step_and_direction(form, way, setup, width):
    path = write(step_rows(*counts(way), setup, width), ["STEP", "DIR"], form)
    assert_on_levels(ft.load(path, COUNTER, **STEP_DIR), way)


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("form", "phase"), [("Saleae", 0), ("plain", 1), ("VCD", 2), ("VCD", 3)])
def test_quadrature(form, way, phase):
    path = write(quadrature_rows(*counts(way), phase), "AB", form)
    assert_on_levels(ft.load(path, COUNTER, **QUADRATURE), way)
    assert_on_levels(ft.load(path, COUNTER, layout="quadrature"), way)


def test_the_position_is_decoded_far_below_a_step(cli):
    write(step_rows(*counts()), ["STEP", "DIR"])
    found = ft.decode_file("in.txt", 8, 22, tem=COUNTER, fmax=2, rate=10, **STEP_DIR)
    assert found.report.ok
    assert found.samples == pytest.approx(position(8 + np.arange(140) / 10), abs=1e-5)
    cli(f"decode in.txt a.csv --sign-column DIR {FLAGS} --start 8 --stop 22 --mixing -1")
    write(quadrature_rows(*counts()), "AB")
    cli(f"decode in.txt b.csv --columns A,B --layout quadrature {FLAGS} --start 8 --stop 22")
    for name, way in (("a.csv", -1), ("b.csv", 1)):
        t, x = np.loadtxt(name, delimiter=",", skiprows=1).T
        assert way * x == pytest.approx(position(t), abs=1e-5)


def test_active_low_steps_and_analogue_lines():
    rows = step_rows(*counts())
    write([(t, 1 - step, up) for t, step, up in rows], ["STEP", "DIR"])
    assert_on_levels(ft.load("in.txt", COUNTER, edge="falling", **STEP_DIR))
    # Each edge lies midway between two samples.
    ramps = [x for a, b in pairwise(rows) for x in ((b[0] - 9, *a[1:]), (b[0] + 9, *b[1:]))]
    write(ramps, ["STEP", "DIR"], "volts")
    assert_on_levels(ft.load("in.txt", COUNTER, threshold=1.65, **STEP_DIR))


@pytest.mark.parametrize(("level", "signs"), [(1, [1, 1, 1]), (0, [-1, -1])])
def test_a_direction_that_never_changes(level, signs):
    write([(k * NS, k % 2, level) for k in range(7)], ["STEP", "DIR"], "VCD")
    assert ft.load("in.txt", COUNTER, **STEP_DIR).signs[0].tolist() == signs


def test_a_machine_that_counts_no_levels_keeps_every_pulse():
    times, n = counts()
    write(step_rows(times, n), ["STEP", "DIR"])
    assert np.array_equal(np.cumsum(ft.load("in.txt", ft.BipolarTEM(1, 1), **STEP_DIR).signs), n)
    with pytest.warns(ft.FileWarning, match="'DIR' is left out"):
        assert len(ft.load("in.txt", ft.TEM(1, 1, 2), **STEP_DIR)) == len(n)


def test_chatter_on_one_line_is_no_motion():
    n = [1, 2, 1, 2, 1, 2, 3, 2, 1, 0]
    write(quadrature_rows(NS * np.arange(1, 11), n), "AB")
    spikes = ft.load("in.txt", COUNTER, **QUADRATURE)
    assert spikes.times[0].tolist() == [1, 2, 7, 9, 10]
    assert np.cumsum(spikes.signs[0]).tolist() == [1, 2, 3, 2, 1]


def test_lines_that_change_at_once_are_counted():
    write(quadrature_rows(NS * np.arange(1, 6), [1, 2, 4, 5, 6]), "AB")
    with pytest.warns(ft.FileWarning, match="at once 1 time"):
        assert ft.load("in.txt", COUNTER, **QUADRATURE).times[0].tolist() == [1, 2, 4, 5]


@pytest.mark.parametrize("form", ["Saleae", "VCD"])
@pytest.mark.parametrize(("make", "names"), [(step_rows, "ST"), (quadrature_rows, "AB")])
def test_neither_passes_for_up_and_down_lines(make, names, form):
    write(make(*counts()), names, form)
    ways = "`sign_column=DIR`.*`layout='quadrature'`"
    with pytest.raises(ValueError, match=ways):
        ft.load("in.txt", COUNTER)
    with pytest.warns(ft.FileWarning, match=ways):
        ft.load("in.txt", COUNTER, columns=[*names])


@pytest.mark.parametrize(
    ("tem", "options", "words"),
    [
        (COUNTER, {"layout": "quadrature", "columns": "A"}, "needs two lines"),
        (COUNTER, {**QUADRATURE, "sign_column": "B"}, "no meaning"),
        (COUNTER, {**QUADRATURE, "edge": "falling"}, "no meaning"),
        (COUNTER, {"columns": "A", "sign_column": "A"}, "one other line"),
        (ft.TEM(1, 1, 2), QUADRATURE, "needs a delta modulator"),
    ],
)
def test_what_is_no_pair_is_refused(tem, options, words):
    write(quadrature_rows(*counts()), "AB")
    with pytest.raises(ValueError, match=words):
        ft.load("in.txt", tem, **options)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([(0, 0, 0), (5, 1, 0), (3, 0, 0), (7, 1, 0)], "line 4.*not sorted"),
        ([(0, 0, 0), (5, 1, 0), (5, 0, 0), (5, 1, 0)], "line 5.*repeats"),
        ([(0, 0, "X"), (5, 1, "X"), (6, 0, "X")], "'DIR' never has a level"),
        ([(0, 0, 0), (5, 0, 1), (6, 0, 0)], "holds no spikes"),
    ],
)
def test_broken_lines_are_refused(rows, words):
    with pytest.raises(ValueError, match=words):
        ft.load(write(rows, ["STEP", "DIR"]), COUNTER, **STEP_DIR)


def test_a_sign_column_beside_columns_of_times_is_never_ignored():
    Path("in.txt").write_text("up (s),down (s),way\n1,1.5,1\n2,2.5,0\n3,3.5,1\n")
    spikes = ft.load("in.txt", COUNTER, columns="up", sign_column="way")
    assert (spikes.times[0].tolist(), spikes.signs[0].tolist()) == ([1, 2, 3], [1, -1, 1])
    with pytest.warns(ft.FileWarning, match="`sign_column=` is left out"):
        ft.load("in.txt", COUNTER, columns="up,down", sign_column="way")
