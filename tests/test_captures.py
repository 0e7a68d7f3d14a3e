"""What logic analysers, oscilloscopes and simulators write."""

import gzip
import json
import re
import shlex
import shutil
import struct
import subprocess
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from scipy.optimize import brentq

import fasttem as ft
from fasttem._io.formats import spice_raw, vcd
from fasttem._io.text import reading as text_table

pytestmark = pytest.mark.filterwarnings("error::fasttem.FileWarning")

# Two lines whose pulses rise at these µs, and are 7 µs wide.
RISES = [np.cumsum(np.random.default_rng(k).integers(40, 90, 30)) for k in range(2)]
GRID = np.arange(2400)
LEVELS = np.array([((GRID[:, None] - r) % 2**20 < 7).any(axis=1) for r in RISES], int)
CHANGES = np.r_[0, np.flatnonzero(np.diff(LEVELS).any(axis=0)) + 1]
ONE, TWO = ft.TEM(1, 6e-5, 2), ft.TEM(1, 6e-5, 2, channels=2)
MACHINE = "--delta 6e-5 --bias 2"
WAVE = np.round(np.sin(np.arange(40) * 0.4), 3)


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch, tmp_path):
    """Every reader has to carry its state from block to block."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(text_table, "_CHARACTERS", 3001)
    monkeypatch.setattr(spice_raw, "_BYTES", 3001)
    monkeypatch.setattr(vcd, "_BYTES", 101)


def needs(tool):
    return pytest.mark.skipif(shutil.which(tool) is None, reason=f"needs {tool}")


def run(command):
    return subprocess.run(shlex.split(command), check=True, capture_output=True, text=True).stdout


def write(content, name="in.txt"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def assert_spikes(spikes, microseconds, origin=0, within=1e-9):
    assert [len(t) for t in spikes.times] == [len(t) for t in microseconds]
    for found, expected in zip(spikes.times, microseconds, strict=True):
        assert np.abs((found + float(spikes.origin - origin)) * 1e6 - expected).max() <= within


def remedy(told):
    """Give the flags with values that a message ends in."""
    return " ".join(shlex.split(re.search(r"give ((--[a-z-]+ [^\s;]+ ?)+)", told)[1]))


def rows(header, form, indices=CHANGES):
    return "\n".join([*header, *(form(k, *LEVELS[:, k]) for k in indices)]) + "\n"


def dump(scale="1 us", ticks=1):
    head = [
        f"$date today $end $timescale {scale} $end $scope module tb $end",
        "$var wire 1 ! a $end $var wire 1 #$ b $end $var integer 32 % i $end",
        "$scope module dut $end $var wire 1 ! out $end $upscope $end $upscope $end",
        "$enddefinitions $end $dumpvars x! x#$ bx % $end $comment #9 1! $end",
    ]
    return rows(head, lambda k, a, b: f"#{k * ticks}\n{a}! {b}#$\nb{k:b} %")


def session(path):
    metadata = (
        "[global]\nsigrok version=0.5.2\n[device 1]\ncapturefile=logic-1\nsamplerate=1 MHz\n"
        "unitsize=2\nprobe2=a\nprobe11=b\nanalog17=volts\n"
    )
    samples = (LEVELS[0] << 1 | LEVELS[1] << 10 | GRID % 2).astype("<u2")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("version", "2")
        archive.writestr("metadata", metadata)
        for k, chunk in enumerate(np.split(samples, 12), 1):
            archive.writestr(f"logic-1-{k}", chunk.tobytes())
        archive.writestr("analog-1-17-1", (3 * LEVELS[0]).astype("<f4").tobytes())
    return path


def saleae(line, version=0):
    edges = np.sort(np.r_[RISES[line], RISES[line] + 7]) * 1e-6
    head = struct.pack("<8sii", b"<SALEAE>", version, 0)
    if version == 0:
        return head + struct.pack("<IddQ", 0, 0, 1, len(edges)) + edges.tobytes()
    runs = [(0, 0, edges[10] + 1e-6, edges[:11]), (1, edges[10] + 2e-6, 1, edges[11:])]
    packed = (struct.pack("<IdddQ", s, 1e6, a, b, len(t)) + t.tobytes() for s, a, b, t in runs)
    return head + struct.pack("<Q", 2) + b"".join(packed)


def raw(style, names=("v(a)", "v(b)"), values=3.3 * LEVELS, times=GRID * 1e-6, flags=""):
    head = (
        f"Title: t\nPlotname: Transient Analysis\nFlags: real {flags}\n"
        f"No. Variables: {len(names) + 1}\n"
        f"No. Points: {len(times)}  \nVariables:\n\t0\ttime\ttime\n"
        + "".join(f"\t{i}\t{name}\tvoltage\n" for i, name in enumerate(names, 1))
        + ("Values:\n" if "text" in style else "Binary:\n")
    )
    if "text" in style:
        points = enumerate(np.c_[times, values.T])
        head += "".join(f"{k}" + "".join(f"\t{x:.15e}\n" for x in row) for k, row in points)
        return head.encode("utf-16-le" if "LT" in style else "ascii")
    if "LT" not in style:
        return head.encode() + np.c_[times, values.T].tobytes()
    kind = "<f8" if "double" in flags else "<f4"
    # LTspice flags some points by the sign of their time.
    columns = [np.where(np.arange(len(times)) % 3, times, -times), *values.astype(kind)]
    if "FastAccess" in flags:
        return head.encode("utf-16-le") + b"".join(column.tobytes() for column in columns)
    return head.encode("utf-16-le") + np.rec.fromarrays(columns).tobytes()


SIGROK = ["; CSV generated by libsigrok 0.5.2", "; Channels (2/8): a, b", "; Samplerate: 1 MHz"]
LOGIC = {
    "VCD": dump,
    "VCD in 10 ns": lambda: dump("10ns", 100),
    "VCD, CR LF": lambda: dump().replace("\n", "\r\n"),
    "VCD, UTF-16": lambda: dump().encode("utf-16"),
    "VCD, gzip": lambda: gzip.compress(dump().encode()),
    "sigrok": lambda: rows([*SIGROK, "logic,logic"], lambda _, a, b: f"{a},{b}", GRID),
    "sigrok, no labels": lambda: rows(SIGROK, lambda _, a, b: f"{a},{b}", GRID),
    "sigrok, timed": lambda: rows([*SIGROK, "Time,a,b"], lambda k, a, b: f"{k},{a},{b}"),
    "session": lambda: Path(session("s")).read_bytes(),
    "Saleae": lambda: rows(["Time [s],Clk A,IN"], lambda k, a, b: f"{k / 1e6:.9f},{a},{b}"),
    "Saleae, hex": lambda: rows(
        ["Time[s], Data[Hex]"], lambda k, a, b: f"{k}e-6, {2 * a + 16 * b:X}"
    ),
    "Saleae, X": lambda: rows(
        ["Time [s],a,b", "-1,X,X", "-0.5,0,X"], lambda k, a, b: f"{k}e-6,{a},{b}"
    ),
    "plain, X": lambda: rows(["t_us,a,b", "-2,x,x", "-1,0,x"], lambda k, a, b: f"{k},{a},{b}"),
}


@pytest.mark.parametrize("name", LOGIC)
def test_logic_lines(name):
    spikes = ft.load(write(LOGIC[name](), "capture"), TWO)
    assert_spikes(spikes, RISES)
    assert spikes.clock == (10**8 if "10 ns" in name else 10**6)
    assert_spikes(ft.load("capture", TWO, edge="falling"), [r + 7 for r in RISES])


@pytest.mark.parametrize("version", [0, 1])
def test_saleae_binary(version):
    Path("export").mkdir()
    write(saleae(1, version), "export/digital_10.bin")
    assert_spikes(ft.load(write(saleae(0, version), "export/digital_2.bin"), ONE), RISES[:1])
    assert_spikes(ft.load("export", TWO), RISES)
    assert_spikes(ft.load("export", ONE, columns="digital_10"), RISES[1:])
    with pytest.warns(ft.FileWarning, match="cut short"):
        assert_spikes(ft.load(write(saleae(0, version)[:-19]), ONE), [RISES[0][:-1]])


def test_saleae_dates_and_sample_numbers():
    iso = rows(["Time [s],a,b"], lambda k, a, b: f"2030-01-02T04:04:05.{k:06}000+01:00,{a},{b}")
    assert_spikes(ft.load(write(iso), TWO), RISES, origin=1893553445)
    write(rows(["Sample, a, b"], lambda k, a, b: f"{k}, {a}, {b}"))
    with pytest.raises(ValueError, match="`clock=`"):
        ft.load("in.txt", TWO)
    assert_spikes(ft.load("in.txt", TWO, clock=1e6), RISES)


def test_sigrok_cuts_its_sample_period():
    head = [*SIGROK[:2], "; Samplerate: 24 MHz", "nanoseconds,logic,logic"]
    spikes = ft.load(write(rows(head, lambda k, a, b: f"{41 * (k + 1)},{a},{b}")), TWO)
    assert_spikes(spikes, [r / 24 for r in RISES])
    assert spikes.clock == 24e6


@pytest.mark.parametrize(
    "header", ["Time [s],Input", "Time [s],OUT", "time (s),pin", "time (s),q", ""]
)
def test_one_line_is_not_two_labels(cli, header):
    edges = np.r_[0, np.flatnonzero(np.diff(LEVELS[0])) + 1]
    write(rows([header], lambda k, a, _: f"{k / 1e6:.6f},{a}", edges))
    told = cli(f"convert in.txt a.spikes {MACHINE}")
    assert ("read as one line's levels" in told) == (not header.startswith("Time"))
    assert_spikes(ft.load("a.spikes"), RISES[:1])
    assert_spikes(ft.load("in.txt", ONE, unit="s"), RISES[:1])
    assert len(ft.load("in.txt", TWO, unit="s", layout="long")) == len(edges)


@pytest.mark.parametrize("header", ["Time [s],Channel", "time (s),input", "t (s),i", ""])
def test_two_channels_in_turn_are_not_one_line(cli, header):
    write("\n".join([header, *(f"{t}e-6,{k % 2}" for k, t in enumerate(RISES[0]))]))
    cli(f"convert in.txt a.spikes {MACHINE}")
    assert_spikes(ft.load("a.spikes"), [RISES[0][0::2], RISES[0][1::2]])


def test_an_edge_in_a_gap_has_no_time():
    write("Time [s],a\n0,0\n1,1\n2,0\n3,X\n4,1\n5,0\n6,X\n7,0\n8,1\n")
    with pytest.warns(ft.FileWarning, match="line 6.*left out"):
        assert ft.load("in.txt", ONE).times[0].tolist() == [1, 8]
    with pytest.warns(ft.FileWarning, match="end of the gap"):
        assert ft.load("in.txt", ft.ASDM(1, 1, 2)).times[0].tolist() == [1, 2, 4, 5, 8]


def test_lines_are_chosen_by_name(cli):
    write(dump())
    for columns in ("b,a", ["tb.b", "out"], "B,dut.out", [3, 2]):
        assert_spikes(ft.load("in.txt", TWO, columns=columns), RISES[::-1])
    assert_spikes(ft.load("in.txt", ONE, channel_column="b"), RISES[1:])
    with pytest.raises(ValueError, match=r"lines for 2 channels.*`columns=`"):
        ft.load("in.txt", ONE)
    assert "no column 'c' for --columns; it has 'time', 'a', 'b'" in cli(
        "info in.txt --columns c", 1
    )


def test_buses_reals_and_glitches_of_a_vcd():
    write(
        "$version Generated by VerilatedVcd $end\n$timescale 1ps $end\n $scope module TOP $end\n"
        "  $var wire 1 # clk $end\n  $var wire 3 $ q [2:0] $end\n"
        "  $var real 64 % v $end\n"
        " $upscope $end\n$enddefinitions $end\n"
        "#0\n0#\nb0 $\nr0.5 %\n#10\n1#\nb1 $\n#20\nb110 $\nr2.5e0 %\n"
        "#30\nb111 $\nb0 $\n#40\nb101 $\n#4"
    )
    with pytest.warns(ft.FileWarning, match="and not 'clk'"):
        assert_spikes(ft.load("in.txt", ft.TEM(1, 1, 2, 3)), [[1e-5, 4e-5], [2e-5], [2e-5, 4e-5]])
    assert_spikes(ft.load("in.txt", ONE, columns="q[1]"), [[2e-5]])
    assert_spikes(ft.load("in.txt", ONE, threshold=1), [[2e-5]])


def wrdata(names="", times=GRID * 1e-6, values=3.3 * LEVELS):
    points = zip(times, values.T, strict=True)
    return names + "".join("".join(f"{t: .8e} {v: .8e} " for v in vs) + "\n" for t, vs in points)


def saved(save, name):
    save(name)
    return Path(name).read_bytes()


ANALOGUE = {
    "ngspice": lambda: raw("binary"),
    "ngspice, text": lambda: raw("text"),
    "ngspice, gzip": lambda: gzip.compress(raw("text")),
    "ngspice, still running": lambda: raw("binary").replace(b"2400  ", b"0     ", 1),
    "LTspice": lambda: raw("LT"),
    "LTspice, text": lambda: raw("LT text"),
    "LTspice, doubles": lambda: raw("LT", flags="forward double"),
    "LTspice, by variable": lambda: raw("LT", flags="FastAccess"),
    "LTspice, export": lambda: rows(
        ["time\tV(a)\tV(b)"], lambda k, *v: f"{k}e-6\t{3.3 * v[0]}\t{3.3 * v[1]}", GRID
    ),
    "wrdata": wrdata,
    "wrdata, names": lambda: wrdata(" time   a   time   b \n"),
    "plain": lambda: rows(
        ["t (us);a;b"], lambda k, a, b: f"{k};{3 * a},{3 * a};{3 * b},{3 * b}", GRID
    ),
    "audio": lambda: saved(lambda p: soundfile.write(p, 3.3 * LEVELS.T, 10**6, "DOUBLE"), "a.wav"),
}


@pytest.mark.parametrize("name", ANALOGUE)
def test_the_suggested_threshold_gives_the_crossings(cli, name):
    write(ANALOGUE[name](), "capture")
    flags = remedy(cli(f"convert capture a.spikes {MACHINE}", 2 if name == "audio" else 1))
    assert flags == "--threshold 1.65"
    assert "warning" not in cli(f"convert capture a.spikes {MACHINE} {flags}")
    spikes = ft.load("a.spikes")
    assert_spikes(spikes, [r - 0.5 for r in RISES], within=1e-6)
    assert spikes.clock is None


def test_samples_without_times_need_their_clock():
    np.save("a.npy", 3.0 * LEVELS.T)
    with pytest.raises(ValueError, match="`clock=`"):
        ft.load("a.npy", TWO, threshold=1)
    assert_spikes(ft.load("a.npy", TWO, threshold=1, clock=1e6), [r - 2 / 3 for r in RISES])
    assert_spikes(ft.load(session("a.sr"), ONE, threshold=1), [RISES[0] - 2 / 3])


@pytest.mark.parametrize(("high", "width"), [(3.3, 1), (3.3, 2), (5, 1), (5, 2)])
def test_analogue_lines_without_names(cli, high, width):
    np.savetxt("a.csv", np.c_[GRID, high * LEVELS[:width].T], "%g", ",", header="")
    command = f"convert a.csv a.spikes {MACHINE} --unit us --decimal ."
    cli(f"{command} {remedy(cli(command, 0 if (high, width) == (5, 1) else 1))}")
    assert_spikes(ft.load("a.spikes"), [r - 0.5 for r in RISES[:width]])


def test_bare_samples_of_logic_lines():
    np.savetxt("a.csv", LEVELS.T, "%d", ",", header="a,b", comments="")
    with pytest.raises(ValueError, match="give `layout='levels'` and `clock=`"):
        ft.load("a.csv", TWO)
    assert_spikes(ft.load("a.csv", TWO, layout="levels", clock=1e6), RISES)


def test_lines_of_pulses_are_told_from_other_nodes(cli):
    values = np.r_[3.3 * LEVELS, [1.5 + np.sin(GRID / 50), np.full(len(GRID), 5)]]
    write(raw("binary", ("v(a)", "v(b)", "v(in)", "v(dd)"), values))
    flags = remedy(cli(f"convert in.txt a.spikes {MACHINE}", 1))
    assert flags == "--threshold 1.65 --columns v(a),v(b)"
    cli(f"convert in.txt a.spikes {MACHINE} {flags}")
    assert_spikes(ft.load("a.spikes"), [r - 0.5 for r in RISES])
    assert "'v(in)' also cross" in cli(f"convert in.txt a.spikes {MACHINE} --threshold 1.65")
    assert "give --threshold 1.65" in cli(f"info in.txt {MACHINE} --threshold 9", 1)


def test_hysteresis_stops_chatter_and_moves_no_edge():
    t = np.arange(20_000.0)
    noisy = np.sin(2 * np.pi * (t - 250) / 1000) + np.random.default_rng(0).normal(0, 0.03, len(t))
    np.save("a.npy", np.c_[t, noisy])
    edges = ft.load("a.npy", ft.ASDM(1, 1, 2), threshold=0, unit="s")
    errors = edges.times[0] - (250 + 500 * np.arange(40))
    assert np.abs(errors).max() < 8
    assert abs(errors.mean()) < 1.5
    assert edges.first_sign == (1,)
    assert len(ft.load("a.npy", ONE, threshold=0, hysteresis=0, unit="s")) > 60


def test_a_runt_is_told_of():
    write("t (s),v\n0,0\n1,4\n2,0\n3,2.2\n4,0\n5,4\n")
    with pytest.warns(ft.FileWarning, match="1 pulse.*`hysteresis=`"):
        assert ft.load("in.txt", ONE, threshold=2).times[0].tolist() == [0.5, 4.5]
    assert len(ft.load("in.txt", ONE, threshold=2, hysteresis=0.1)) == 3


@pytest.mark.parametrize("style", ["binary", "text", "LT"])
def test_a_cut_simulation_is_read_as_far_as_it_goes(style):
    data = raw(style)
    with pytest.warns(ft.FileWarning, match="cut short"):
        spikes = ft.load(write(data[: len(data) // 2]), TWO, threshold=1.65)
    assert min(map(len, spikes.times)) > 12
    assert_spikes(
        spikes, [r[: len(t)] - 0.5 for r, t in zip(RISES, spikes.times, strict=True)], within=1e-6
    )


def scope(header, form):
    return "\r\n".join([*header, *(form(k, (k - 8) * 2e-6, x) for k, x in enumerate(WAVE)), ""])


SETTINGS = {0: '"Record Length",40,"Points"', 1: "Sample Interval,2e-6,s", 6: "Source,CH1,"}
SCOPES = {
    "Rigol": scope(
        ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-1.6e-05,2e-06"],
        lambda k, _, x: f"{k},{x},{-x},",
    ),
    "Rigol, timed": scope(
        ["X,CH1,CH2,", "Second,Volt,Volt,"], lambda _, t, x: f"{t:.6e},{x},{-x},"
    ),
    "Rigol, one header": scope(["X,CH 1 (V),CH 2 (V)"], lambda _, t, x: f"{t:.8f},{x},{-x}"),
    "Tektronix": scope(
        [], lambda k, t, x: ",,".join(f"{SETTINGS.get(k, ',,')},{t:.9f},{v}" for v in (x, -x))
    ),
    "Tektronix, settings above": scope(
        ["Model,MSO", "Record Length,40,40", "", "TIME,CH1,CH2"],
        lambda _, t, x: f"{t:.5e},{x},{-x}",
    ),
    "Keysight": scope(
        ["x-axis,1,2", "second,Volt,Volt", "-18E-06,,"], lambda _, t, x: f"{t:+.3E},{x:+},{-x:+}"
    )
    + "+64E-06,,\r\n",
    "wrdata": wrdata("", (np.arange(40) - 8) * 2e-6, np.array([WAVE, -WAVE])),
    "raw": raw("text", values=np.array([WAVE, -WAVE]), times=(np.arange(40) - 8) * 2e-6),
}


@pytest.mark.parametrize("name", SCOPES)
def test_waveforms(cli, name):
    assert "warning" not in cli(f"encode {write(SCOPES[name], 'capture')} a.spikes")
    found = ft.decode_file("a.spikes")
    assert found.rate == 5e5
    assert float(found.start) == pytest.approx(-16e-6, rel=1e-12)
    assert np.abs(found.samples - np.c_[WAVE, -WAVE]).max() < 1e-7


@pytest.mark.parametrize("name", ["Rigol", "Tektronix", "Keysight"])
def test_waveforms_saved_again_by_a_spreadsheet(cli, name):
    write(SCOPES[name].replace(",", ";").replace(".", ",").encode("utf-8-sig"))
    cli("encode in.txt a.spikes")
    found = ft.decode_file("a.spikes")
    assert (found.rate, float(found.start)) == pytest.approx((5e5, -16e-6), rel=1e-12)
    assert np.abs(found.samples - np.c_[WAVE, -WAVE]).max() < 1e-7


def test_the_columns_of_a_signal_are_chosen(cli):
    write(scope(["time (s),a,note,b,c"], lambda k, t, x: f"{t:.6f},{x},fine,,{k}"))
    assert "warning" not in cli("encode in.txt a.spikes --columns c,a")
    assert np.abs(ft.decode_file("a.spikes").samples - np.c_[np.arange(40), WAVE]).max() < 1e-6
    soundfile.write("a.wav", np.c_[WAVE, WAVE / 2], 8000, "DOUBLE")
    cli("encode a.wav a.spikes --columns 2")
    assert np.abs(ft.decode_file("a.spikes").samples - WAVE / 2).max() < 1e-7


def test_uneven_times_are_fitted(cli):
    rng = np.random.default_rng(0)
    t = 1e-3 + np.cumsum(rng.uniform(2e-6, 6e-5, 4000))
    tone = ft.ToneSignal([310, 2470], [0.5, 0.25])
    write(raw("binary", ["v(out)"], tone(t)[None], t))
    assert "--fmax" in cli("encode in.txt a.spikes", 1)
    assert "too few" in cli("encode in.txt a.spikes --fmax 2e4", 1)
    assert "warning" not in cli("encode in.txt a.spikes --fmax 3000")
    found = ft.decode_file("a.spikes")
    errors = found.samples - tone(float(found.start) + np.arange(len(found.samples)) / found.rate)
    assert float(found.start) == t[0]
    assert np.abs(errors[20:-20]).max() < 1e-6
    figures = json.loads(cli("measure in.txt --fmax 3000 --tones 2 --trim 0.05 --json"))
    assert sorted(figures["frequencies"]) == pytest.approx([310, 2470], rel=1e-8)
    assert figures["sndr"] > 120


SPIKES = sorted((t, c) for c, times in enumerate(RISES) for t in times)


def test_nest():
    write("".join(f"{10001 + c}\t{t / 1000:.3f}\t\n" for t, c in SPIKES), "a.gdf")
    assert_spikes(ft.load("a.gdf", TWO), RISES)
    head = "# NEST version: 3.8.0\n# RecordingBackendASCII version: 2\nsender\t"
    write(head + "time_ms\n" + "".join(f"{c + 1}\t{t / 1000:.3f}\n" for t, c in SPIKES))
    assert_spikes(ft.load("in.txt", TWO), RISES)
    for step in (10, 100):
        steps = (f"{c + 1}\t{-(-t // step)}\t{-t % step / 1000:.3f}\n" for t, c in SPIKES)
        write(head + "time_step\ttime_offset\n" + "".join(steps))
        spikes = ft.load("in.txt", TWO, clock=10**6 // step)
        assert_spikes(spikes, RISES)
        assert spikes.clock is None
    with pytest.warns(ft.FileWarning, match="0.1 ms is assumed"):
        assert_spikes(ft.load("in.txt", TWO), RISES)


def test_brian_and_spike_sorters():
    t, i = np.transpose(SPIKES)
    np.savez("a.npz", i=i, t=t / 1e6, count=[30, 30], N=60)
    assert_spikes(ft.load("a.npz", TWO, unit="s"), RISES)
    np.save("spike_times.npy", 3 * t[:, None].astype(np.uint64))
    np.save("spike_clusters.npy", 7 * i)
    with pytest.raises(ValueError, match="`clock=`"):
        ft.load("spike_times.npy", TWO)
    assert_spikes(ft.load("spike_times.npy", TWO, clock=3e6), RISES)
    with pytest.raises(ValueError, match=r"sorter's folder.*Neo"):
        ft.load(".", TWO)


def test_what_is_left_to_other_libraries_is_named():
    with zipfile.ZipFile("a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    for name in ("a.nwb", "a.h5"):
        h5py.File(name, "w").close()
    for name, words in {"a.xlsx": "workbook.*CSV", "a.nwb": "NWB.*Neo", "a.h5": "h5py"}.items():
        with pytest.raises(ValueError, match=words):
            ft.load(name, TWO)


@pytest.mark.parametrize(
    "name", ["VCD", "VCD, gzip", "session", "sigrok, timed", "ngspice", "LTspice, text", "saleae"]
)
def test_damage_gets_a_message(name):
    warnings.simplefilter("ignore", ft.FileWarning)
    made = {**LOGIC, **ANALOGUE, "saleae": lambda: saleae(0, 1)}[name]()
    data = np.frombuffer(made.encode() if isinstance(made, str) else made, np.uint8)[:6000]
    rng, refused = np.random.default_rng(0), 0
    for _ in range(30):
        damaged = data[: rng.choice([rng.integers(20, 500), len(data)])].copy()
        damaged[rng.integers(0, min(len(damaged), 400), 2)] = rng.integers(0, 256, 2)
        try:
            spikes = ft.load(write(damaged.tobytes()), ONE, columns=2, threshold=0.5)
        except ValueError:
            refused += 1
        else:
            assert len(spikes) <= 2 * len(RISES[0])
    assert refused


@needs("iverilog")
def test_the_output_of_icarus():
    pulses = "".join(f"initial begin #{t} q[{c}] = 1; #7 q[{c}] = 0; end\n" for t, c in SPIKES)
    write(
        "`timescale 1us/1ns\nmodule inverter(input a, output y); assign y = ~a; endmodule\n"
        "module tb; reg [1:0] q = 0; reg clk = 0; integer n = 3; parameter P = 1;\n"
        "always #5 clk = ~clk;\n"
        f"inverter u(.a(q[1]), .y());\n{pulses}"
        'initial begin $dumpfile("a.vcd"); $dumpvars; #2400 $finish; end endmodule\n',
        "tb.v",
    )
    run("iverilog -o tb tb.v")
    run("vvp tb")
    with pytest.warns(ft.FileWarning, match="choose with `columns=`"):
        assert_spikes(ft.load("a.vcd", TWO), RISES)
    assert ft.load("a.vcd", TWO, columns="q").clock == 10**9
    assert_spikes(ft.load("a.vcd", ONE, columns="u.y", edge="falling"), RISES[1:])


@needs("sigrok-cli")
@pytest.mark.parametrize("rate", [10**6, 24 * 10**6])
def test_the_output_of_sigrok(rate):
    run(f"sigrok-cli -d demo:analog_channels=0 -c samplerate={rate} --samples 5000 -o a.sr")
    run("sigrok-cli -i a.sr -O binary -o a.bin")
    samples = np.frombuffer(Path("a.bin").read_bytes()[-5000:], np.uint8).astype(int)
    rises = [np.flatnonzero(np.diff(samples >> bit & 1) > 0) + 1 for bit in (3, 0)]
    assert min(map(len, rises)) > 100
    for form in ("", "csv", "vcd", "csv:label=channel:time=true:dedup=true"):
        name = write(run(f"sigrok-cli -i a.sr -O {form}")) if form else "a.sr"
        # Its own times count the first sample as 1, and its VCD rounds to 100 ps.
        late = "time" in form and rate == 10**6
        expected = [(r + late) * 1e6 / rate for r in rises]
        assert_spikes(ft.load(name, TWO, columns="D3,D0"), expected, within=5.1e-5)


@needs("ngspice")
def test_the_output_of_ngspice():
    write(
        "pulses\nV1 a 0 PULSE(0 3.3 10u 2u 2u 20u 50u)\nR1 a b 1k\nC1 b 0 1n\n"
        ".tran 20n 300u 0 20n\n"
        ".control\nop\nwrite a.raw\nset appendwrite\nrun\nwrite a.raw\nunset appendwrite\n"
        "wrdata a.txt v(a) v(b)\nset filetype=ascii\nwrite b.raw\nquit\n.endc\n.end\n",
        "a.cir",
    )
    run("ngspice -b a.cir")
    # The source is halfway after 1 µs, and the capacitor where its (t − 1 + exp(−t))/2 is.
    lag = brentq(lambda t: t - 2 + np.exp(-t), 1, 2)
    expected = [10 + 50 * np.arange(6) + delay for delay in (1, lag)]
    for name in ("a.raw", "b.raw", "a.txt"):
        assert_spikes(ft.load(name, TWO, threshold=1.65), expected, within=1e-3)


def changes(declared, body):
    variables = "".join(f"$var {variable} $end\n" for variable in declared)
    return write(
        f"$timescale 1us $end\n{variables}$enddefinitions $end\n" + body.replace(" ", "\n")
    )


def test_the_events_of_a_vcd_are_spikes():
    fired = " ".join(f"#{t} 1! b1 1!" for t in RISES[0])
    body = f"#0 $dumpvars 1! 0% $end #5 1% {fired} #9000 $dumpall 1! 1% $end #9001 $dumpoff x! $end"
    changes(["event 1 ! spike"], body.replace(" b1 1!", ""))
    assert_spikes(ft.load("in.txt", ONE), RISES[:1])
    changes(["event 1 ! spike", "wire 1 % en", "integer 32 1! n"], f"{body} #9002 b0 1!")
    with pytest.warns(ft.FileWarning, match="'spike' are read, and not 'en'"):
        assert_spikes(ft.load("in.txt", ONE), RISES[:1])
    assert_spikes(ft.load("in.txt", ONE, columns="spike", edge="falling"), RISES[:1])
    assert_spikes(ft.load("in.txt", TWO, columns="en,spike"), [[5], RISES[0]])


def test_an_event_displaces_no_wire_of_pulses():
    changes(["event 1 % done", "wire 1 ! q"], "#0 0! #1 1! #2 0! #3 1! #4 0! 1%")
    with pytest.warns(ft.FileWarning, match="and not 'done'"):
        assert_spikes(ft.load("in.txt", ONE), [[1, 3]])
    assert_spikes(ft.load("in.txt", ONE, columns=2), [[1, 3]])


def test_pulses_of_no_width_are_spikes():
    changes(["wire 1 ! q"], "#0 1! 0! " + " ".join(f"#{t} 1! 0! #{t + 1} 0!" for t in RISES[0]))
    for options in ({}, {"edge": "falling"}, {"threshold": 0.5}):
        assert_spikes(ft.load("in.txt", ONE, **options), RISES[:1])
    changes(["wire 1 ! q"], "#0 0! #1 1! 0! 1! #2 0! 1! #3 x! 1! #4 0! #5 1! 0! 1! 0! #6 1!")
    assert_spikes(ft.load("in.txt", ONE), [[1, 2, 5, 6]])
    with pytest.warns(ft.FileWarning, match="no width"):
        assert_spikes(ft.load("in.txt", ft.ASDM(1, 1, 2)), [[1, 4, 6]])


@needs("iverilog")
def test_the_events_of_icarus():
    triggers = "".join(f"initial #{t} -> spike;\n" for t in RISES[0])
    write(
        f"`timescale 1us/1ns\nmodule tb; event spike;\n{triggers}"
        'initial begin $dumpfile("a.vcd"); $dumpvars; #2399 $dumpall; #1 $finish; end endmodule\n',
        "tb.v",
    )
    run("iverilog -o tb tb.v")
    run("vvp tb")
    assert_spikes(ft.load("a.vcd", ONE), RISES[:1])


def test_a_bus_of_one_bit_is_a_wire():
    declared = ["wire 1 # clock [0:0]", "wire 1 % spike [0:0]", "wire 2 & state [1:0]"]
    changes(declared, "#0 0# 0% b0 & #5 1# #10 0# b11 & #15 1# 1% #20 0# #25 1# 0%")
    with pytest.warns(ft.FileWarning, match=r"'spike\[0\]' are read, and not 'clock\[0\]'"):
        assert_spikes(ft.load("in.txt", ONE), [[15]])


def stepped(form):
    """Give three runs, of which the second has the first line's pulses."""
    runs = 3.3 * LEVELS[[1, 0, 1]]
    if form == "plots":
        return b"".join(raw("binary", ["v(a)"], run[None]) for run in runs)
    if form.startswith("LT"):
        return raw(form, ["v(a)"], runs.reshape(1, -1), np.tile(GRID * 1e-6, 3), "stepped")
    if form == "wrdata":
        return "".join(wrdata(values=run[None]) for run in runs)
    if form == "Xyce":
        body = [f"{k:<8} {k * 1e-6:.8e}   {v:.8e}\n" for run in runs for k, v in enumerate(run)]
        return "Index    TIME      V(A)\n" + "".join(body) + "End of Xyce(TM) Parameter Sweep\n"
    return "time\tV(a)\n" + "".join(
        f"Step Information: R={k}K  (Run: {k}/3)\n"
        + "".join(f"{t * 1e-6:.15e}\t{v:e}\n" for t, v in enumerate(run))
        for k, run in enumerate(runs, 1)
    )


@pytest.mark.parametrize("form", ["plots", "LT", "LT text", "wrdata", "Xyce", "export"])
def test_one_run_of_several_is_chosen(cli, form):
    write(stepped(form))
    for number, line in enumerate([1, 0, 1], 1):
        cli(f"convert in.txt a.spikes {MACHINE} --threshold 1.65 --run {number}")
        assert_spikes(ft.load("a.spikes"), [RISES[line] - 0.5], within=1e-6)
    assert "holds 3 run(s)" in cli("info in.txt --threshold 1.65 --run 4", 2)
    if form != "wrdata":
        assert "with --run" in cli("info in.txt --threshold 1.65", 0 if form == "plots" else 2)


def test_only_a_simulation_has_runs():
    with pytest.raises(ValueError, match="leave out `run=`"):
        ft.load(write(dump()), TWO, run=1)


def test_the_footer_of_xyce():
    text = rows(["Index   TIME   V(OUT)"], lambda k, a, _: f"{k:<8} {k * 1e-6:.8e}   {a:.8e}", GRID)
    write(text + "End of Xyce(TM) Simulation\n")
    assert_spikes(ft.load("in.txt", ONE, threshold=0.5), [RISES[0] - 0.5])


@pytest.mark.parametrize(("low", "high"), [("-1", "∞"), ("-∞", "1"), ("-Infinity", "Infinity")])
@pytest.mark.parametrize("options", [{}, {"hysteresis": 0.1}])
def test_samples_over_range(low, high, options):
    write(rows(["Time,Channel A", "(us),(V)", ""], lambda k, a, _: f"{k},{(low, high)[a]}", GRID))
    with pytest.warns(ft.FileWarning, match="over range"):
        assert_spikes(ft.load("in.txt", ONE, threshold=0, **options), [RISES[0] - 0.5])


@pytest.mark.parametrize("end", ["\r\n\0", "\0\r\n"])
def test_a_nul_after_a_line(end):
    body = "".join(f"{k}\t{a},5\r\n" for k, a in enumerate(LEVELS[0]))
    write(f"Zeit\tKanal 1{end}us\t( mV ){end}{body}")
    assert_spikes(ft.load("in.txt", ONE, threshold=1), [RISES[0] - 0.5])


def test_nest_s_file_per_thread(cli):
    head = "# NEST version: 3.10.0\n# RecordingBackendASCII version: 2\nsender\ttime_ms\n"
    texts = [head + "".join(f"{c + 1}\t{t / 1000:.3f}\n" for t in RISES[c]) for c in (1, 0)]
    names = [write(text, f"n-{k}.dat") for k, text in enumerate([head, *texts])]
    assert_spikes(ft.load(names[1:], TWO), RISES)
    told = cli(f"convert {' '.join(names)} a.spikes {MACHINE}")
    assert "n-0.dat holds no numbers, and is left out" in told
    assert_spikes(ft.load("a.spikes"), RISES)
    assert_spikes(ft.load(write(head + texts[0] + head + texts[1] + head), TWO), RISES)
    assert "would be lost" in cli(f"convert {' '.join(names)} --format csv {MACHINE}", 2)
    assert "only tables" in cli("info a.spikes n-1.dat", 2)
    write("sender\ttime_s\n1\t2\n", "other.dat")
    assert "need the same" in cli("info n-1.dat other.dat", 1)
    assert "n-1.dat, line 4" in cli("info n-1.dat n-2.dat n-1.dat", 1)


@pytest.mark.parametrize("header", ["t,x,y,p", "timestamp,X,Y,polarity"])
def test_the_pixels_of_an_event_camera(cli, header):
    write(f"{header}\n10,40,17,1\n25,100,17,0\n31,40,18,1\n44,40,17,1\n52,100,17,1\n67,40,18,0\n")
    spikes = ft.load("in.txt", ft.DeltaModulator(0.2, channels=3), unit="us")
    assert_spikes(spikes, [[10, 44], [31, 67], [25, 52]])
    assert [s.tolist() for s in spikes.signs] == [[1, 1], [1, -1], [-1, 1]]
    assert "'x40 y17', 'x40 y18', 'x100 y17'" in cli("info in.txt --unit us")
    write("\n".join([header, *(f"{k},{k % 100},{k // 100},1" for k in range(5000))]))
    assert "over 4096 pixels" in cli("info in.txt --unit us", 1)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a", bytes(7) + b"\1\x49" + bytes(320), "FST.*fst2vcd"),
        ("a.fst", b"\xfe" + bytes(7) + b"\x49\1", "FST.*fst2vcd"),
        ("a", b"GHDLwave\n\x10\0\1", "GHW.*write a VCD"),
        ("a", b"PQTTTR\0\x001.0.00\0\0", "PTU.*ptufile"),
        ("a", b"#!AER-DAT4.0\r\n\x10\0\0\0", "AEDAT.*package aedat"),
        ("100.hea", b"100 2 360 650000\n100.dat 212 200 11 1024\n", "WFDB.*rdann"),
        ("100.dat", b"\xe3\x33\xf3\x01" * 9, "WFDB.*rdsamp"),
        ("7.atr", b"\x12\x70\x03\xfc(N\0\0", "WFDB.*rdann"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_tools_files_are_named(cli, name, content, words):
    write("", "100.hea")
    write(content, name)
    for command in ("info", "measure"):
        assert re.search(words, cli(f"{command} {name}", 1))
    assert len(ft.load(write("t (s)\n1\n2\n", "100.dat"), ONE)) == 2


@pytest.mark.parametrize(
    ("make", "flags", "needed"),
    [
        (dump, "--kappa 1", "--delta --bias"),
        (dump, "--delta-modulator --fmax 1", "--step"),
        (lambda: raw("binary"), "", "--threshold"),
        (lambda: raw("binary"), "--delta 1", "--threshold --bias"),
        (lambda: "tick\n1\n2\n", "--bias 1", "--clock --delta"),
        (lambda: "tick\n1\n2\n", MACHINE, "--clock"),
    ],
)
def test_one_refusal_names_all_missing_options(cli, make, flags, needed):
    write(make())
    told = cli(f"decode in.txt out.csv {flags}", 1 if flags in ("", MACHINE) else 2)
    named = re.findall(r"--(?:clock|threshold|delta|bias|step|fmax)\b", told)
    assert sorted(named) == sorted(needed.split())
