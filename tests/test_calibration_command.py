"""The command calibrate, decode --calibrate, and the docs' way from a netlist to ENOB."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fasttem as ft
from cases import chord, decibels
from fasttem._cli import calibrate as command
from fasttem._codec.stretches import stretches

ROOT = Path(__file__).parent.parent
X = chord(0).signal()
REAL = ft.TEM(1, [0.5, 0.53], [2, 1.9], tau=[25, 30], refractory=0.015)
NOMINAL = ft.TEM(1, 0.5, 2, channels=2)
FLAGS = "--fmax 0.5 --delta 0.5 --bias 2"
FASTTEM = [sys.executable, "-m", "fasttem"]


def captured(stop=500):
    return ft.Spikes(ft.encode(X, REAL, stop=stop, jitter=1e-6, seed=0).times, NOMINAL)


def accuracy(path):
    t, values = np.loadtxt(path, delimiter=",", skiprows=1)[100:-100].T
    return decibels(X(t), values)


def test_the_table_and_the_machine_file(cli):
    captured().save("in.csv")
    table = cli(f"calibrate in.csv machine.json {FLAGS}")
    assert re.search(r"delta\[1\] +0.5 +0.5(3|29)\d* +\S+e-0\d", table)
    assert re.search(r"bias\[0\] +2 +2 +fixed", table)
    stored = json.loads(Path("machine.json").read_text())
    assert stored["tau"] == pytest.approx([25, 30], rel=0.01)
    assert 0 < stored["standard_errors"]["tau"][0] < 0.1
    assert json.JSONDecoder().raw_decode(cli(f"calibrate in.csv - {FLAGS}"))[0] == stored
    cli("decode in.csv a.csv --machine machine.json --fmax 0.5 --jitter auto --strict")
    assert "standard error" in cli(f"decode in.csv b.csv {FLAGS} --calibrate --strict")
    assert accuracy("a.csv") > 80
    assert accuracy("b.csv") > 80


def test_options_and_refusals(cli):
    captured().save("in.spikes", fmax=0.5)
    Path("machine.json").write_text("kept")
    assert "record for longer" in cli("calibrate in.spikes machine.json --stop 10", 1)
    assert Path("machine.json").read_text() == "kept"
    table = cli("calibrate in.spikes --fit delta,bias --start 100 --stop 300")
    assert "tau" not in table
    assert 700 < int(re.search(r"on (\d+) intervals", table)[1]) < 800
    assert "--fit takes one or more of" in cli("calibrate in.spikes --fit kappa", 2)
    assert "--track" in cli("calibrate in.spikes --track 1", 2)
    captured().save("bare.spikes")
    assert "delta" in cli("calibrate bare.spikes --fit delta")


def test_a_range_is_decoded_with_the_machine_of_the_whole(cli):
    captured(900).save("in.spikes", fmax=0.5)
    cli("decode in.spikes part.csv --calibrate --start 400 --stop 410")
    t, values = np.loadtxt("part.csv", delimiter=",", skiprows=1).T
    assert decibels(X(t), values) > 80


@pytest.mark.parametrize("by_channel", [False, True])
def test_only_the_head_of_a_long_table_is_read(by_channel, cli, monkeypatch):
    monkeypatch.setattr(command, "_ENOUGH", 60_000)
    times = captured(60_000).times
    rows = np.c_[np.concatenate(times), np.repeat([0, 1], list(map(len, times)))]
    rows = rows if by_channel else rows[np.argsort(rows[:, 0])]
    text = "".join(f"{t!r},{c:.0f}{' ' * 40}\n" for t, c in rows.tolist())
    Path("in.csv").write_text(f"time (s),channel\n{text}" + "no,spike\n" * (not by_channel))
    # A table that goes channel by channel has to be read on.
    assert re.search(r"delta\[1\] +0.5 +0.5[23]", cli(f"calibrate in.csv {FLAGS} --stop 500"))


def test_stretches_are_bounded_keep_every_spike_and_read_lazily():
    spikes = ft.encode(X, ft.DeltaModulator([0.1, 0.07]), stop=300)
    whole, taken = next(iter(spikes._stated_parts())), []

    def parts():
        for k in range(30):
            taken.append(k)
            yield whole.between(10 * k if k else None, 10 * k + 10)

    made = stretches(parts(), (), 200, 45.0)
    found = [next(made)]
    assert len(taken) <= 5
    found += made
    assert all(0 < part.size <= 200 and np.ptp(np.concatenate(part.times)) <= 45 for part in found)
    for c in range(2):
        assert np.array_equal(np.concatenate([part.times[c] for part in found]), spikes.times[c])
        ups = np.cumsum([(part.signs[c] > 0).sum() for part in found])
        assert [part.tally[c][0] for part in found] == [0, *ups[:-1]]


@pytest.mark.slow
def test_decoding_from_a_pipe(tmp_path):
    captured().save(tmp_path / "in.spikes", fmax=0.5)
    run = [*FASTTEM, "decode", "-", tmp_path / "out.csv", "--calibrate"]
    subprocess.run(run, input=(tmp_path / "in.spikes").read_bytes(), check=True)
    assert accuracy(tmp_path / "out.csv") > 80


@pytest.mark.slow
def test_progress_on_a_terminal_and_ctrl_c(tmp_path):
    terminal, screen = pytest.importorskip("pty").openpty()
    captured(30_000).save(tmp_path / "in.spikes", fmax=0.5)
    run = [*FASTTEM, "calibrate", tmp_path / "in.spikes", tmp_path / "machine.json"]
    with subprocess.Popen(run, stderr=screen) as process:
        os.close(screen)
        shown = b""
        while b"residual" not in shown:
            shown += os.read(terminal, 200)
        process.send_signal(signal.SIGINT)
    os.close(terminal)
    assert process.returncode == 130
    assert not (tmp_path / "machine.json").exists()


@pytest.mark.slow
def test_the_docs_netlist_through_ngspice(cli, simulate):
    page = (ROOT / "docs/calibration.md").read_text(encoding="utf-8")
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    lines = re.search(r"```console\n(.*?)```", page, re.S)[1].splitlines()
    for line in lines[:3:2]:
        simulate(*shlex.split(line))
    commands = [line for line in lines if line.startswith("fasttem")]

    def enob(commands):
        printed = [cli(line.removeprefix("fasttem ")) for line in commands]
        return float(re.search(r"ENOB +([\d.]+)", printed[-1])[1])

    stated = re.search(r"of ([\d.]+) bits\. With the schematic's values it is ([\d.]+)\.", page)
    assert enob(commands) == pytest.approx(float(stated[1]), abs=0.5)
    blind = float(re.search(r"Without `--tones 1` it is ([\d.]+) bits", page)[1])
    assert enob([line.replace("--tones 1", "") for line in commands]) == pytest.approx(
        blind, abs=0.5
    )
    # The leak of each channel is that of its resistor and capacitor.
    tau = json.loads(Path("machine.json").read_text())["tau"]
    assert tau == pytest.approx([1.7e6 * 1.03e-9, 2.2e6 * 0.96e-9], rel=0.02)
    nominal = commands[1].replace("--machine machine.json", "--kappa 1e-4 --delta 0.5 --bias 2")
    assert enob([nominal, commands[2]]) == pytest.approx(float(stated[2]), abs=0.5)


def test_a_fitted_machine_is_not_sent_to_calibrate_again(cli):
    # The second channel has a delay that depends on the input, which no parameter describes.
    times = list(ft.encode(X, REAL, stop=1000).times)
    times[1] = times[1] + 1e-3 * X(times[1]) ** 2
    ft.Spikes(times, NOMINAL).save("in.spikes", fmax=0.5)
    assert "fit them with --calibrate" in cli("decode in.spikes out.csv")
    said = cli("decode in.spikes out.csv --calibrate")
    assert "already fitted" in said
    assert "--calibrate" not in said


def test_a_spike_file_decodes_under_a_fitted_machine(cli):
    captured().save("in.spikes", fmax=0.5)
    cli("calibrate in.spikes machine.json")
    cli("decode in.spikes a.csv --machine machine.json")
    assert accuracy("a.csv") > 80
    cli("convert in.spikes fitted.spikes --machine machine.json")
    cli("decode fitted.spikes b.csv")
    assert accuracy("b.csv") > 80
    ft.encode(X, ft.TEM(1, 0.3, 2), stop=100).save("one.spikes", fmax=0.5)
    assert "the same kind, channels" in cli("decode one.spikes a.csv --machine machine.json", 2)
