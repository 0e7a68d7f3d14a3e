"""Reading tables, captures and simulations: time on one thread, and memory."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import fasttem as ft
from fasttem._io.columns.options import TableOptions
from fasttem._io.opening import machine_for, open_record

TEM = ft.TEM(1, 4e-5, 2, channels=4)
ROWS = 10**6
SPIKE_ROWS = {
    "floats": "{0!r},{1}",
    "nine decimals": "{0:.9f},{1}",
    "quoted labels": '{0!r},"ch {1}"',
    "exponents": "{0:.18e},{1}",
    "Unix times": "17976000{0:018.15f},{1}",
}


def least_times(*jobs, rounds=5):
    """Run the jobs in turn, and give each one's least processor time, over all threads."""
    times = np.empty((rounds, len(jobs)))
    for k, i in np.ndindex(times.shape):
        start = time.process_time()
        jobs[i]()
        times[k, i] = time.process_time() - start
    return times.min(axis=0)


@pytest.mark.parametrize("name", SPIKE_ROWS)
def test_spike_csv(benchmark, note, tmp_path, name):
    times = np.cumsum(np.random.default_rng(0).uniform(5e-6, 15e-6, ROWS))
    path = tmp_path / "a.csv"
    rows = map(SPIKE_ROWS[name].format, times.tolist(), (np.arange(ROWS) % 4).tolist())
    path.write_text("time (s),channel\n" + "\n".join(rows) + "\n")
    one_thread = pa.csv.ReadOptions(use_threads=False)
    assert len(benchmark.pedantic(ft.load, (path, TEM), rounds=1)) == ROWS
    ours, arrow = least_times(lambda: ft.load(path, TEM), lambda: pa.csv.read_csv(path, one_thread))
    note(f"spike CSV, {name}: time over pyarrow's", ours / arrow, at_most=3)
    note(f"spike CSV, {name}: million rows a second", ROWS / ours / 1e6)


def logic_files(folder, count):
    """Write the same edges of four lines as VCD, as levels and as spike times."""
    ticks = np.cumsum(np.random.default_rng(0).integers(2000, 8000, count)).tolist()
    wires = "".join(f"$var wire 1 {code} {code} $end\n" for code in "abcd")
    with open(folder / "a.vcd", "w") as file:
        file.write(f"$timescale 1ns $end\n{wires}$enddefinitions $end\n#0\n0a\n0b\n0c\n0d\n")
        file.writelines(f"#{t}\n{1 - k % 2}{'abcd'[k // 2 % 4]}\n" for k, t in enumerate(ticks))
    states = ["1,0,0,0", "0,1,0,0", "0,0,1,0", "0,0,0,1"]
    with open(folder / "levels.csv", "w") as file:
        file.write("time (ns),a,b,c,d\n0,0,0,0,0\n")
        file.writelines(
            f"{t},{'0,0,0,0' if k % 2 else states[k // 2 % 4]}\n" for k, t in enumerate(ticks)
        )
    with open(folder / "spikes.csv", "w") as file:
        file.write("time (ns),channel\n")
        file.writelines(f"{t},{k % 4}\n" for k, t in enumerate(ticks[::2]))


def analogue_files(folder, count, text=True):
    """Write the same four waveforms as binary SPICE raw, as text raw and as CSV."""
    t = np.arange(count) * 1e-6
    points = np.c_[t, np.tanh(9 * np.sin(1.5e5 * t[:, None] + np.arange(4)))]
    head = (
        "Title: t\nPlotname: Transient Analysis\nFlags: real\nNo. Variables: 5\n"
        f"No. Points: {count}\nVariables:\n\t0\ttime\ttime\n"
    ) + "".join(f"\t{i}\tv({i})\tvoltage\n" for i in range(1, 5))
    (folder / "binary.raw").write_bytes(f"{head}Binary:\n".encode() + points.tobytes())
    if text:
        numbered = np.c_[np.arange(count), points]
        form = " %d" + "\t%.15e\n" * 5
        np.savetxt(folder / "text.raw", numbered, form, header=f"{head}Values:", comments="")
        np.savetxt(folder / "a.csv", points, "%.15e", ",", header="t (s),a,b,c,d", comments="")


def test_vcd(benchmark, note, tmp_path):
    logic_files(tmp_path, ROWS)
    assert len(benchmark.pedantic(ft.load, (tmp_path / "a.vcd", TEM), rounds=1)) == ROWS // 2
    names = ("a.vcd", "levels.csv", "spikes.csv")
    ours, levels, spikes = least_times(*(lambda n=n: ft.load(tmp_path / n, TEM) for n in names))
    note("VCD: time over that of its levels as CSV", ours / levels, at_most=3)
    note("VCD: time over that of its spike times as CSV", ours / spikes, at_most=3)


def test_spice_raw(benchmark, note, tmp_path):
    analogue_files(tmp_path, ROWS // 4)
    names = ("binary.raw", "text.raw", "a.csv")
    jobs = [lambda n=n: len(ft.load(tmp_path / n, TEM, threshold=0)) for n in names]
    assert benchmark.pedantic(jobs[0], rounds=1) == jobs[1]() == jobs[2]()
    binary, text, csv = least_times(*jobs, rounds=3)
    note("SPICE raw, binary: time over that of CSV", binary / csv, at_most=3)
    note("SPICE raw, text: time over that of CSV", text / csv, at_most=3)


def growth_of_memory(short, long, options):
    """Give by how many MB the peak rises when a long file is read after a short one."""
    peaks = []
    for path in (short, long):
        with open_record(path, machine_for(TEM), TableOptions(**options)) as record:
            assert sum(part.size for _, part in record.parts())
        peaks.append(peak_megabytes())
    return peaks[1] - peaks[0]


def peak_megabytes():
    # `ru_maxrss` would start at the parent's.
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
@pytest.mark.parametrize("name", ["a.vcd", "binary.raw", "text.raw"])
def test_memory_is_flat(benchmark, note, tmp_path, name):
    for folder, scale in (("short", 1), ("long", 8)):
        (tmp_path / folder).mkdir()
        if name == "a.vcd":
            logic_files(tmp_path / folder, scale * ROWS // 2)
        else:
            text = name == "text.raw"
            analogue_files(tmp_path / folder, scale * ROWS // (10 if text else 2), text)
    paths = tmp_path / "short" / name, tmp_path / "long" / name
    options = {} if name == "a.vcd" else {"threshold": 0}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        growth = benchmark.pedantic(
            lambda: pool.submit(growth_of_memory, *paths, options).result(), rounds=1
        )
    size = paths[1].stat().st_size / 1e6
    note(f"{name}: MB more for {size:.0f} MB than for an eighth of it", growth, at_most=10)
