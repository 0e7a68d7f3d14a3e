"""What the spikes of real circuits cost to decode, by the median of the rounds."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import fasttem as ft
from cases import (
    EDGE,
    FMAX,
    bank,
    chord,
    decibels_of_local_shape,
    decibels_of_shape,
    drifting,
    flawed,
    shaken,
)
from yardsticks import decoding, note_two_threads, nufft, ratio, seconds

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
COUNT = 400_000
NOISY = {"jitter": 1e-4, "noise": 1e-4}
AUTO = {"jitter": "auto"}


@dataclass(frozen=True)
class Job:
    target: float  # in NUFFTs
    least: float  # in dB
    tem: object
    options: dict = field(default_factory=AUTO.copy)
    errors: dict = field(default_factory=NOISY.copy)
    density: float = 4
    told: object = None  # the machine that the decoder is given, if it is another
    loses_spikes: bool = False
    drift: float = 0

    def spikes(self, truth):
        if self.drift:
            times = drifting(chord(), self.tem, COUNT / self.density, self.drift)
            return ft.Spikes(shaken(times, self.errors["jitter"]), self.tem)
        made = ft.encode(truth, self.tem, 0, COUNT / self.density, seed=0, **self.errors)
        if self.loses_spikes:
            lost = [np.arange(300 + 125 * c, len(t), 2000) for c, t in enumerate(made.times)]
            return ft.Spikes(list(map(np.delete, made.times, lost)), self.tem)
        return made if self.told is None else ft.Spikes(made.times, self.told)


ONE, FOUR = bank(1, 4), bank(4, 4)
JOBS = {
    "one channel, noise stated": Job(1, 55, ONE, NOISY),
    "one channel, auto": Job(1, 55, ONE),
    "one channel, a clock of 3,000": Job(1, 55, ONE, {}, {"clock": 3000}),
    "one channel, density 32": Job(0.6, 55, bank(1, 32), density=32),
    "unequal channels": Job(1.2, 50, flawed(FOUR, mismatch=0.05)),
    "ASDM": Job(1.2, 40, ft.ASDM(1, 0.24, 2)),
    "leaky and refractory": Job(1.8, 50, flawed(FOUR, leak=0.02, refractory=0.03)),
    "standard, a clock of 3,000": Job(1.2, 50, bank(), {}, {"clock": 3000}, density=2),
    "standard, both noises": Job(3, 40, bank(), NOISY, density=2),
    "a wrong machine": Job(4, 45, flawed(FOUR, mismatch=0.03), told=FOUR),
    "a drift": Job(4, 45, FOUR, drift=0.01),
    "a curve": Job(4, 50, FOUR._replace(curve=(0.02, -0.02))),
    "lost spikes, repaired": Job(6, 50, FOUR, {"repair": True, **NOISY}, loses_spikes=True),
    "delta modulator": Job(3, 40, ft.DeltaModulator(1 / 32), {}, {"clock": 10**4}, density=12),
    "times alone": Job(2, 55, ONE, {"fmax": "auto"}, told=ft.PulseRate()),
}


@pytest.mark.parametrize("name", JOBS)
def test_against_finufft(benchmark, note, require, name):
    job, truth = JOBS[name], chord().signal()
    spikes, t = job.spikes(truth), np.arange(COUNT / job.density)
    yardstick = nufft(len(spikes), 1e-8)

    def decode():
        return ft.decode(spikes, threads=1, **{"fmax": FMAX, **job.options})(t)

    inner = slice(EDGE, 20_000 if job.density < 20 else -EDGE)
    found = decibels_of_shape(truth(t[inner]), benchmark.pedantic(decode, rounds=1)[inner])
    if job.drift:
        found = decibels_of_local_shape(truth, ft.decode(spikes, FMAX, **job.options), 20_000)
    own, other = np.transpose([(seconds(decode), seconds(yardstick)) for _ in range(5)])
    note(f"{name}: NUFFTs", np.median(own / other), at_most=job.target)
    note(f"{name}: million spikes/s", len(spikes) / np.median(own) / 1e6)
    require(f"{name}: dB", found, at_least=job.least)


def test_two_threads(benchmark, note):
    spikes = JOBS["one channel, auto"].spikes(chord().signal())
    benchmark.pedantic(decoding(spikes, 2, **AUTO), rounds=1)
    note_two_threads(note, "noisy spikes", lambda threads: decoding(spikes, threads, **AUTO)())


@pytest.mark.parametrize("tem", [ONE, bank()], ids=["one channel", "standard"])
def test_short_records(benchmark, note, tem):
    def job(duration):
        return decoding(ft.encode(chord().signal(), tem, 0, duration, seed=0, **NOISY), **AUTO)

    long = job(4000)
    benchmark.pedantic(long, rounds=1)
    slowest = max(ratio(job(duration), long) for duration in (50, 100, 200, 400, 800, 1500, 3000))
    note(
        f"short noisy records, {tem.channels} channel(s): time over that of 4,000",
        slowest,
        at_most=1,
    )
