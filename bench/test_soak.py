"""Streams of a billion spikes, each in a process of its own so that its memory can be measured."""

import multiprocessing
import subprocess
import sys
import threading
import time
import zlib
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import pytest

import fasttem as ft
from cases import decibels, periodic

SPIKES = 10**9
PERIOD = 4096
UNIX_TIME = 1_797_600_000


def resident():
    return psutil.Process().memory_info().rss / 1e6


def decode_endlessly(origin):
    case = periodic(0, PERIOD)
    truth = case.truth(np.arange(PERIOD))
    stream = ft.StreamDecoder(case.tem, 0.5, 1, threads=1)
    pushes, million = SPIKES // (2 * PERIOD), 10**6 // (2 * PERIOD)
    scores, memory = [], []
    for k in range(pushes):
        samples = stream.push(ft.Spikes(case.times, case.tem, origin + k * PERIOD))
        if 1 < k <= million or k >= pushes - million:
            scores.append(
                decibels(
                    truth[(stream.position - len(samples) + np.arange(len(samples))) % PERIOD],
                    samples,
                )
            )
        if k and k % million == 0:
            memory.append(resident())
    assert stream.report.ok
    return np.mean(scores[: million - 1]), np.mean(scores[-million:]), memory


def encode_endlessly(origin):
    samples = np.random.default_rng(0).uniform(-1, 1, 48_000)
    tem = ft.TEM.for_signal(28_800, 2.5, 4)
    stream = ft.StreamEncoder(tem, 48_000, start=origin, threads=1)

    def score(second):
        # With the shifts, which shows that they have not drifted either.
        decoder = ft.StreamDecoder(tem, 28_800, 48_000, start=origin + second + 1, use_shifts=True)
        decoded = np.concatenate([decoder.push(stream.push(samples)) for _ in range(5)])
        return decibels(np.tile(samples, 3), decoded[: 3 * 48_000])

    first, count, seconds, memory = score(0), 0, 5, []
    while count < SPIKES:
        count += len(stream.push(samples))
        seconds += 1
        memory.append(resident())
    return first, score(seconds), memory


@pytest.mark.usefixtures("soak")
@pytest.mark.parametrize("origin", [0, UNIX_TIME])
@pytest.mark.parametrize("job", [decode_endlessly, encode_endlessly])
def test_a_billion_spikes(benchmark, note, require, job, origin):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        first, last, memory = benchmark.pedantic(
            lambda: pool.submit(job, origin).result(), rounds=1
        )
    assert min(first, last) > 160
    name = f"{job.__name__.split('_')[0]} 1e9 spikes from {origin} s"
    note(f"{name}: growth, MB", max(memory) - memory[0], at_most=5)
    note(f"{name}: resident, MB", max(memory), at_most=75)
    require(f"{name}: dB lost", first - last, at_most=3)


@pytest.mark.usefixtures("soak")
def test_an_hour_of_audio_through_a_pipe(benchmark, note):
    from fasttem._io.audio.writing import wav_header

    header = wav_header(48_000, 2, 3, False, None)
    command, pipe = [sys.executable, "-m", "fasttem"], subprocess.PIPE
    sums, peaks = [0, 0], [0, 0]

    def write(file):
        rng = np.random.default_rng(0)
        with file:
            file.write(header)
            for _ in range(3600):
                second = rng.bytes(6 * 48_000)
                sums[0] = zlib.crc32(second, sums[0])
                file.write(second)

    def run():
        with (
            psutil.Popen([*command, "encode", "-", "-"], stdin=pipe, stdout=pipe) as encoder,
            psutil.Popen(
                [*command, "decode", "-", "-", "--strict"], stdin=encoder.stdout, stdout=pipe
            ) as decoder,
        ):
            threading.Thread(target=write, args=(encoder.stdin,), daemon=True).start()
            assert decoder.stdout.read(len(header)) == header
            while data := decoder.stdout.read(2**20):
                sums[1] = zlib.crc32(data, sums[1])
                peaks[:] = [
                    max(peak, p.memory_info().rss / 1e6)
                    for peak, p in zip(peaks, (encoder, decoder), strict=True)
                ]
            return encoder.wait(), decoder.wait()

    began = time.perf_counter()
    assert benchmark.pedantic(run, rounds=1) == (0, 0)
    assert sums[0] == sums[1]
    note("an hour of 24-bit stereo noise: seconds", time.perf_counter() - began)
    note("an hour of 24-bit stereo noise: encoder, MB", peaks[0], at_most=300)
    note("an hour of 24-bit stereo noise: decoder, MB", peaks[1], at_most=300)
