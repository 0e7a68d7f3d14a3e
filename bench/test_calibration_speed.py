"""The cost of a calibration, in decodes of the same spikes under jitter, and in NUFFTs."""

import pytest

import fasttem as ft
from cases import chord, drifting, shaken
from yardsticks import nufft, ratio

NOMINAL = ft.TEM(1, 1, 2, channels=4)
REAL = ft.TEM(
    1,
    [1.03, 0.96, 1.01, 0.98],
    [1.95, 2.06, 2.09, 1.92],
    tau=[45, 55, 50, 58],
    refractory=[0.03, 0.026, 0.034, 0.029],
    delay=[0, 0.008, -0.005, 0.003],
)
JITTER = 1e-4


def captured(count):
    spikes = ft.encode(chord().signal(), REAL, stop=count / 3.9, jitter=JITTER, seed=0)
    return ft.Spikes(spikes.times, NOMINAL)


@pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
def test_cost_in_decodes(benchmark, note):
    spikes = captured(10_000)
    fitted = benchmark(ft.calibrate, spikes, 0.5)
    ideal = ft.encode(chord().signal(), NOMINAL, stop=len(spikes) / 4, jitter=JITTER, seed=0)
    # An ideal bank's spikes decode faster, which makes the harder yardstick.
    for name, each in {"of them": fitted.spikes, "of an ideal bank": ideal}.items():
        cost = ratio(
            lambda: ft.calibrate(spikes, 0.5),
            lambda each=each: ft.decode(each, 0.5, jitter=JITTER, threads=1),
        )
        note(f"calibrate 10,000 spikes: decodes {name}", cost, at_most=200)


@pytest.mark.parametrize("flaw", ["none", "all linear ones", "a curve", "a drift"])
def test_cost_in_nuffts(benchmark, note, flaw):
    if flaw == "a drift":
        times = shaken(drifting(chord(), NOMINAL, 10_000, 2e-3), JITTER)
    else:
        real = {"none": NOMINAL, "a curve": NOMINAL._replace(curve=(0.02, -0.02))}.get(flaw, REAL)
        times = ft.encode(chord().signal(), real, stop=10_000, jitter=JITTER, seed=0).times
    spikes = ft.Spikes(times, NOMINAL)
    benchmark.pedantic(ft.calibrate, (spikes, 0.5), rounds=1)
    cost = ratio(lambda: ft.calibrate(spikes, 0.5), nufft(len(spikes), 1e-8), rounds=3)
    note(f"calibrate 40,000 spikes, flaws: {flaw}: NUFFTs", cost, at_most=200)


def test_growth(benchmark, note):
    short, long = captured(10_000), captured(80_000)
    benchmark.pedantic(ft.calibrate, (long, 0.5), rounds=1)
    cost = ratio(lambda: ft.calibrate(long, 0.5), lambda: ft.calibrate(short, 0.5), rounds=3)
    note("calibrate 80,000 spikes: time a spike over that of 10,000", cost / 8, at_most=1.5)
