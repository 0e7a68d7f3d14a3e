"""The spike file's size and the cost of an append; the memory of long audio and of `measure`."""

import os
import threading
import time
import tracemalloc

import numpy as np
import pytest
import soundfile

import fasttem as ft
from cases import standard
from fasttem._cli import main
from fasttem._io.access import paths
from fasttem._io.audio import reading as audio
from fasttem._io.audio.writing import wav_header


@pytest.mark.parametrize("seconds", [0.1, 10])
def test_size_of_encoded_audio(seconds, benchmark, note, tmp_path):
    wav, path = tmp_path / "in.wav", tmp_path / "a.spikes"
    soundfile.write(wav, np.random.default_rng(0).uniform(-1, 1, int(48_000 * seconds)), 48_000)
    benchmark.pedantic(main, (["encode", str(wav), str(path)],), rounds=1)
    size = path.stat().st_size / len(ft.load(path))
    note(f"spike file, {seconds:g} s of audio: bytes a spike", size, at_most=9)
    assert size <= 9


@pytest.mark.parametrize("kind", ["float64 times", "ticks of 16 MHz", "signed events"])
def test_size_of_saved_spikes(kind, benchmark, note, tmp_path):
    case, path = standard(duration=50_000), tmp_path / "a.spikes"
    spikes = case.spikes
    if kind == "ticks of 16 MHz":
        ticks = [np.rint(t * 2000).astype(np.int64) for t in case.times]
        spikes = ft.Spikes.from_ticks(ticks, case.tem, 16_000_000)
    if kind == "signed events":
        spikes = ft.encode(case.truth.signal(), ft.DeltaModulator(1 / 32), 0, 20_000)
    benchmark(spikes.save, path)
    size = path.stat().st_size / len(spikes)
    note(f"spike file, {kind}: bytes a spike", size, at_most=9)
    assert size <= 9


def test_cost_of_an_append(benchmark, note, tmp_path):
    costs = []

    def run():
        for second in range(2000):
            spikes = ft.Spikes([np.arange(100) / 100], ft.TEM(1, 0.5, 2), second)
            began = time.process_time()
            spikes.save(tmp_path / "log.spikes", append=True)
            costs.append(time.process_time() - began)

    benchmark.pedantic(run, rounds=1)
    early, late = np.median(costs[10:110]), np.median(costs[-100:])
    note("append of 100 spikes: ms of processor time", 1e3 * late)
    note("append of 100 spikes: the 2000th over the 60th", late / early, at_most=1.5)


def test_memory_of_measure(benchmark, note):
    codes = np.rint(2047 * np.sin(0.1234 * np.arange(2**22))).astype(np.int16)
    tracemalloc.start()
    result = benchmark.pedantic(ft.measure, (codes, 1), rounds=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.enob == pytest.approx(12, abs=0.1)
    note("measure, 4 million samples: MB", peak / 1e6, at_most=16)


@pytest.mark.usefixtures("soak")
def test_a_piped_wav_goes_on_past_4_gib(benchmark, tmp_path):
    fifo, mebibytes = tmp_path / "pipe", 4200
    os.mkfifo(fifo)

    def write():
        with fifo.open("wb") as pipe:
            pipe.write(wav_header(48_000, 1, 8, True, None))
            for _ in range(mebibytes):
                pipe.write(bytes(2**20))

    def read():
        threading.Thread(target=write, daemon=True).start()
        with paths.open_input(fifo) as source:
            return sum(map(len, audio.open_audio(source).read()))

    assert benchmark.pedantic(read, rounds=1) == mebibytes * 2**17
