"""Users' own files of spikes and of samples."""

import csv
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io

import fasttem as ft
from cases import decibels, standard
from fasttem._io.tables import imported as spike_import
from fasttem._io.text import reading as text_table

CASE = standard(duration=700)
TIMES = np.sort(np.concatenate(CASE.times))
CHANNELS = np.concatenate([np.full(len(t), i) for i, t in enumerate(CASE.times)])[
    np.argsort(np.concatenate(CASE.times))
]
ROWS = list(zip(TIMES.tolist(), CHANNELS.tolist(), strict=True))
MACHINE = "--delta 2 --bias 2 --fmax 0.5 --rate 1"


def lines(header, form, rows=ROWS):
    return "\n".join([*header, *(form(*row) for row in rows)]) + "\n"


def padded(fill):
    return np.array([[*t, *[fill] * (360 - len(t))] for t in CASE.times]).T


CLEAN = lines(["time,channel"], lambda t, c: f"{t!r},{c}")
TEXTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "windows": CLEAN.replace("\n", "\r\n\r\n").encode() + b",\r\n",
    "continental": ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
    "code page": lines(
        ["Meßreihe 7", "Time (µs);Channel"], lambda t, c: f"{Decimal(repr(t)) * 10**6};{c + 1}"
    ).encode("cp1252"),
    "titles and remarks": lines(
        ["Export of 2026-01-02", "# probe 3", "", " CH , Time [s] "],
        lambda t, c: f" {c} , {t!r} \n# x",
    ).encode(),
    "quoted names": lines(['"Neuron"\t"t"'], lambda t, c: f'"n {c * 5}"\t"{t!r}"').encode(),
    "no header": lines([], lambda t, c: f"{c}   {t:.18e}").encode(),
    "numpy header": lines(
        ["# time_ms channel"], lambda t, c: f"{Decimal(repr(t)) * 1000} {c}.0"
    ).encode(),
    "unit in the middle": lines(
        ["'time_micros_rel','channel'"], lambda t, c: f"{Decimal(repr(t)) * 10**6},{c}"
    ).encode(),
    "row of units": lines(
        ["time,channel", "ms,-"], lambda t, c: f"{Decimal(repr(t)) * 1000},{c}"
    ).encode(),
    "pandas index": lines(
        [",time,channel"], lambda i, r: f"{i},{r[0]!r},{r[1]}", enumerate(ROWS)
    ).encode(),
    "channel by channel": lines(
        ["time,channel"], lambda t, c: f"{t!r},{c}", sorted(ROWS, key=lambda r: -r[1])
    ).encode(),
    "a column a channel": lines(
        ["a,b,c,d"], lambda *r: ",".join(map(str, r)).replace("nan", ""), padded(np.nan).tolist()
    ).encode(),
    "filled with zeros": lines([], lambda *r: "\t".join(map(str, r)), padded(0).tolist()).encode(),
}


def assert_same_times(spikes):
    for found, expected in zip(spikes.times, CASE.times, strict=True):
        assert np.abs(found + float(spikes.origin) - expected).max() < 1e-12


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path, monkeypatch):
    monkeypatch.setattr(text_table, "_CHARACTERS", 5000)
    monkeypatch.setattr(spike_import, "_WINDOW", 200)
    (tmp_path / "a.txt").write_bytes(TEXTS[name])
    assert_same_times(ft.load(tmp_path / "a.txt", CASE.tem))


BINARIES = {
    "long.npy": lambda p: np.save(p, np.c_[TIMES, CHANNELS]),
    "rows.npy": lambda p: np.save(p, padded(np.nan).T),
    "fields.npy": lambda p: np.save(p, np.rec.fromarrays([CHANNELS, TIMES], names="channel,time")),
    "each.npz": lambda p: np.savez(p, *CASE.times),
    "long.npz": lambda p: np.savez(p, times=TIMES, channels=CHANNELS, bias=2),
    "cells.mat": lambda p: scipy.io.savemat(
        p, {"spikes": np.array([*CASE.times, None], object)[:-1]}
    ),
    "long.mat": lambda p: scipy.io.savemat(p, {"t": TIMES, "ch": CHANNELS + 1.0}),
    "long.parquet": lambda p: pq.write_table(
        pa.table({"time": TIMES, "channel": [f"ch{c}" for c in CHANNELS]}), p
    ),
}


@pytest.mark.parametrize("name", BINARIES)
def test_binary_formats(name, tmp_path):
    BINARIES[name](tmp_path / name)
    assert_same_times(ft.load(tmp_path / name, CASE.tem))


@pytest.mark.parametrize(
    ("text", "flags", "least"),
    [
        (CLEAN, "", 160),
        (lines([], lambda t, _: repr(t)), "--channels 4", 160),
        (lines([], lambda t, _: repr(t).replace(".", ",")), "--channels 4 --decimal ,", 160),
        (
            lines(["isi"], repr, np.diff(TIMES, prepend=0)[:, None].tolist()),
            "--channels 4 --intervals",
            160,
        ),
        (lines(["time,channel"], lambda t, c: f"{t * 1e9!r},{c}"), "--unit ns", 160),
        (lines(["ticks,channel"], lambda t, c: f"{round(t * 1e6)},{c}"), "--clock 1e6", 105),
        (lines(["time,channel"], lambda t, c: f"{t:.6f},{c}"), "", 105),
        (lines([], lambda t, c: f"   {t:.7e}   {c + 1:.7e}"), "", 88),
        (lines(["time,channel"], lambda t, c: f"{t:g},{c}"), "", 48),
    ],
    ids=["long", "merged", "commas", "intervals", "unit", "ticks", "decimals", "MATLAB", "%g"],
)
def test_one_command_decodes(cli, text, flags, least):
    Path("in.csv").write_text(text)
    cli(f"decode in.csv out.csv {MACHINE} {flags} --strict")
    t, x = np.loadtxt("out.csv", delimiter=",", skiprows=1).T
    assert t[0] == pytest.approx(TIMES[0], abs=1e-6)
    assert decibels(CASE.truth(t[128:-128]), x[128:-128]) > least


def capture(edges, levels):
    """A logic analyser's export: the levels at the start, and then a row for each change."""
    rows = [(0.0, *levels)]
    for t, line in sorted((t, i) for i, times in enumerate(edges) for t in times.tolist()):
        levels[line] ^= 1
        rows.append((t, *levels))
    names = ",".join(f"Channel {i}" for i in range(len(levels)))
    return lines([f"Time [s],{names}"], lambda *row: ",".join(map(repr, row)), rows)


@pytest.mark.parametrize(("idle", "edge"), [(0, None), (1, "falling")])
def test_pulses_from_a_logic_analyser(idle, edge, tmp_path, monkeypatch):
    monkeypatch.setattr(text_table, "_CHARACTERS", 5000)
    pulses = [np.r_[t, t + 0.01] for t in CASE.times]
    (tmp_path / "a.csv").write_text(capture([*pulses, np.empty(0)], [idle] * 5))
    assert_same_times(ft.load(tmp_path / "a.csv", CASE.tem, edge=edge))


@pytest.mark.parametrize("skipped", [0, 1])
def test_a_modulators_levels_give_its_signs(cli, skipped):
    edges = ft.encode(CASE.truth.signal(), ft.ASDM(1, 0.4, 2), 0, 700).times[0][skipped:]
    Path("in.csv").write_text(capture([edges], [skipped]))
    command = "decode in.csv out.npy --asdm --delta 0.4 --bias 2 --fmax 0.5 --start 100 --stop 600"
    assert "warning" not in cli(f"{command} --strict")
    assert decibels(CASE.truth(np.arange(100, 600)), np.load("out.npy")) > 160
    told = cli(f"{command} --layout merged")
    assert "give --layout levels" in told
    assert "give --first-sign" in told


def test_our_own_parquet_may_have_a_silent_first_channel(tmp_path):
    ft.Spikes([[], [1, 2], [3]], ft.TEM(1, [1, 2, 3], 2)).save(tmp_path / "a.parquet")
    with pytest.warns(ft.FileWarning, match="only 2 of 3"):
        assert [len(t) for t in ft.load(tmp_path / "a.parquet").times] == [0, 2, 1]


def test_large_timestamps_keep_their_digits(cli):
    Path("in.csv").write_text(
        lines(["timestamp,channel"], lambda t, c: f"{1766000000 + Decimal(f'{t:.13f}')},{c}")
    )
    cli("convert in.csv again.csv --delta 2 --bias 2")
    cli("convert again.csv again.parquet --delta 2 --bias 2")
    cli("decode again.parquet out.npy --fmax 0.5 --start 1766000200.5 --stop 1766000500 --strict")
    assert decibels(CASE.truth(np.arange(200.5, 500)), np.load("out.npy")) > 160


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
def test_written_tables_read_back(suffix, tmp_path):
    tem = ft.ASDM(1, 1, 1, 2)
    spikes = ft.Spikes([[0.1, 0.7, 3], [0.2, 2.5]], tem, Fraction(-5, 3), first_sign=[-1, 1])
    spikes.save(tmp_path / f"a.{suffix}")
    back = ft.load(tmp_path / f"a.{suffix}", tem)
    assert back.first_sign == (-1, 1)
    assert (
        np.abs(back.times[0] + float(back.origin - spikes.origin) - spikes.times[0]).max() < 1e-15
    )


def test_labels_stay_text(cli):
    labels = ["=1+1", "@SUM(A1)", "-2+3", 'a,"b']
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows([("time", "channel"), *((t, labels[c]) for t, c in ROWS)])
    cli("convert in.csv out.csv --delta 2 --bias 2")
    with open("out.csv", newline="") as file:
        assert {row["channel"] for row in csv.DictReader(file)} == {
            "'=1+1",
            "'@SUM(A1)",
            "'-2+3",
            'a,"b',
        }
    Path("signal.csv").write_text("=cmd()\n1\n2\n")
    cli("encode signal.csv a.spikes --rate 1")
    cli("decode a.spikes out.csv")
    assert Path("out.csv").read_text() == '"\'=cmd()"\n1\n2\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,channel\n1,0\n2.5x,0\n3,0\n4,0\n5,0\n", r"line 3: '2.5x'.*not a number"),
        ("time,channel\n1.5x,0\n2,0\n3,0\n4,0\n", r"line 2: '1.5x,0' is neither"),
        ("time,channel\n#DIV/0!,a\n2,a\n3,a\n4,a\n", "line 2.*neither"),
        ("time,channel\n,a\n2,a\n3,a\n4,a\n", "line 2.*neither"),
        ("time\nNaN\n2\n3\n4\n", "line 2.*neither"),
        ("time\nabout 1.5\n2\n3\n4\n", "line 2.*neither"),
        ("time,channel\n1,0\n2,0\n3,0\n#VALUE!,0\n5,0\n6,0\n", "line 5.*not a number"),
        pytest.param(
            lines(["t,ch", "0,east."], lambda t, _: f"{t},east"),
            "line 2: the channel 'east.'",
            id="a stray label",
        ),
        ("time\n1\n2\n########\n4\n5\n6\n", "line 4.*not a number"),
        ("time,channel\n1,0\n2,0\n*****,0\n4,0\n5,0\n6,0\n", "line 4.*not a number"),
        ("time,channel\n#####,0\n2,0\n3,0\n4,0\n", "line 2.*neither"),
        ("time\nOVLD\nOVLD\n2\n3\n4\n", "line 2.*neither"),
        ("time,a,b\n1,1,0\n2,1,0\n3,0,1\n", "ambiguous"),
        ("time,channel\n1,0\n3,0\n\n2,0\n", "line 5.*not sorted"),
        ("time,channel\n1,0\n1,0\n", "line 3.*repeats"),
        ("time,channel\n1,0\n,1\n2,0\n", "line 3: an empty cell"),
        ("time,channel\n1,0\ninf,0\n", "line 3"),
        ("time,channel\n1,0\n2,0\n2,5,0\n3,0\n", "line 4.*more than"),
        ("time;channel\n1,234;0\n2,345;0\n", "line 2: '1,234' is ambiguous"),
        ("1,5\n2,25\n3,75\n", "line 1.*ambiguous"),
        ("time (days),channel\n1,0\n2,0\n", "unit 'days'.*unknown"),
        ("ticks,channel\n1,0\n2,0\n", "`clock=`"),
        ("time,voltage\n1,0.5\n2,0.7\n", "ambiguous"),
        ("time,channel\n1,a\n2,b\n3,c\n4,d\n5,e\n", "5 channels.*machine has 4"),
        ("time,channel\n", "no numbers"),
        ("", "empty"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(text, words, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        ft.load(tmp_path / "a.csv", CASE.tem)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(save, tmp_path):
    save(tmp_path / "a", np.array([[1.0], [1.0, 2.0]], object))
    with pytest.raises(ValueError, match="pickled"):
        ft.load(next(tmp_path.iterdir()), CASE.tem)


def test_integers_keep_their_scale_and_offset(cli):
    rng = np.random.default_rng(0)
    values = np.c_[rng.integers(-112, 250, 500), 10**12 + rng.integers(0, 9, 500)]
    text = lines(["ecg,count"], lambda a, b: f"{a},{b}", values.tolist())
    Path("in.csv").write_text(text)
    assert "--rate" in cli("encode in.csv a.spikes", 2)
    cli("encode in.csv a.spikes --rate 360")
    cli("decode a.spikes out.csv")
    assert Path("out.csv").read_text() == text


def test_a_time_column_gives_the_rate_and_the_start(cli):
    rows = np.c_[
        2500 + np.arange(400) / 0.36, 1e-6 * np.sin(np.arange(400)), 1e3 * np.cos(np.arange(400))
    ].tolist()
    Path("in.csv").write_text(
        lines(["Time (ms),small,large"], lambda t, a, b: f"{t:.3f},{a!r},{b!r}", rows)
    )
    cli("encode in.csv a.spikes")
    cli("decode a.spikes out.csv")
    back = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert (np.abs(back * [1e3, 1, 1] - rows).max(axis=0) < [1e-9, 1e-14, 1e-5]).all()
    Path("in.csv").write_text(
        lines(["time,x"], lambda t, a, _: f"{t:.3f},{a!r}", rows[:70] + rows[71:])
    )
    assert "line 72" in cli("encode in.csv a.spikes", 1)


def test_what_is_left_out_of_a_signal_is_told(cli):
    Path("in.csv").write_text("x,remarks\n1,fine\n2,\n3,fine\n")
    assert "'remarks' holds no numbers" in cli("encode in.csv a.spikes --rate 1")
    Path("in.csv").write_text("x\n1\n2\n\n4\n5\n")
    assert "line 4: an empty line" in cli("encode in.csv a.spikes --rate 1")
    for text in ("x\nclipped\n1\n2\n3\n", "x,y\n0,clipped\n1,5\n7,2\n3,4\n"):
        Path("in.csv").write_text(text)
        assert "clipped' is read as a title" in cli("encode in.csv a.spikes --rate 1")


def test_an_oscilloscopes_axis_is_known_by_its_unit(cli):
    Path("in.csv").write_text("x-axis,1\nsecond,Volt\n-2E-04,5\n-1E-04,3\n0,4\n1E-04,7\n")
    cli("encode in.csv a.spikes")
    recording = ft.decode_file("a.spikes")
    assert recording.rate == 1e4
    assert np.abs(recording.samples - [5, 3, 4, 7]).max() < 1e-6


def test_npy_samples(cli):
    samples = np.random.default_rng(0).normal(size=(700, 3))
    np.save("in.npy", samples)
    cli("encode in.npy a.spikes --rate 0.3")
    cli("decode a.spikes out.npy")
    assert np.abs(np.load("out.npy") - samples).max() < 1e-7
    with pytest.raises(ValueError, match="3 tracks"):
        ft.load("a.spikes")


def test_exports_of_pandas_polars_and_savetxt(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(lines([",0"], lambda i, t: f"{i},{t!r}", enumerate(TIMES.tolist())))
    assert np.abs(np.sort(np.concatenate(ft.load(path, CASE.tem).times)) - TIMES).max() < 1e-12
    np.savetxt(path, np.c_[TIMES, CHANNELS + 1])
    assert_same_times(ft.load(path, CASE.tem))
    path.write_text(lines(["track,channel,origin,time"], lambda t, c: f"0,{c},100.5,{t - 100.5!r}"))
    assert_same_times(ft.load(path, CASE.tem))
    np.savetxt(path, padded(np.nan).T)
    with pytest.raises(ValueError, match="transpose"):
        ft.load(path, CASE.tem)


def test_doubtful_signals_are_not_made_to_look_sure(cli):
    Path("in.csv").write_text("0,1\n5,2\n3,9\n8,1.5\n")
    assert "'0,1' is read as data" in cli("encode in.csv a.spikes --rate 1")
    np.save("in.npy", np.array([5, -3, 8]) * 10**9)
    cli("encode in.npy a.spikes --rate 1")
    assert '"format": "real"' in cli("info a.spikes --json")


def test_a_clock_survives_parquet_and_empty_chunks(tmp_path):
    ticks = ft.Spikes.from_ticks([[2**40, 2**40 + 9]], ft.TEM(1, 1, 1), 32768)
    ticks.save(tmp_path / "a.parquet")
    assert ft.load(tmp_path / "a.parquet", ticks.tem).clock == 32768
    stream = ft.StreamDecoder(ticks.tem, 0.5, 1)
    for chunk in (ft.Spikes.from_ticks([[]], ticks.tem, 32768), ticks):
        chunk.save(tmp_path / "a.spikes", append=True)
        stream.push(chunk)
    assert ft.load(tmp_path / "a.spikes").origin == stream.report.origin == 2**25
