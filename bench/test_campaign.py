"""How far the report can be trusted on noisy and flawed records.

Seeds below FRESH served to tune the decoder, and those from it on did not.
"""

import numpy as np
import pytest

import fasttem as ft
from cases import FMAX, bank, chord, flawed, kinds
from records import random_verdict

pytestmark = pytest.mark.filterwarnings("ignore::fasttem.ReconstructionWarning")
FRESH = 15_000_000


def test_random_records(benchmark, note, require):
    seeds = range(FRESH, FRESH + 5000)
    verdicts = benchmark.pedantic(lambda: [random_verdict(seed) for seed in seeds], rounds=1)
    passed = [verdict for verdict in verdicts if verdict.ok]
    sound = [verdict for verdict in verdicts if verdict.labels["flaw"] == "none"]
    note("5000 noisy and flawed records: ok", len(passed))
    note("of those, median dB too high", np.nanmedian([v.snr - v.truth for v in passed]))
    blamed = 100 * np.mean([v.blames_the_machine for v in sound])
    too_sure = 100 * np.mean([v.too_sure for v in passed])
    require("sound records called a wrong machine, %", blamed, at_most=1)
    require("ok, with snr over 6 dB above the truth, %", too_sure, at_most=0.5)
    require("ok, and below 0 dB", sum(bool(v.truth < 0) for v in passed), at_most=0)


def test_an_unstated_leak_on_eight_channels(benchmark, require):
    def caught(seed):
        rng = np.random.default_rng(seed)
        tem, duration = bank(8, rng.uniform(2, 8), seed=seed), rng.choice([300, 1000, 3000])
        real = flawed(tem, seed, leak=10 ** rng.uniform(-2.5, -1.3))
        errors = {rng.choice(["jitter", "noise"]): 10 ** rng.uniform(-7, -5)}
        times = ft.encode(chord(seed).signal(), real, 0, duration, seed=seed, **errors).times
        return "wrong_machine" in kinds(
            ft.decode(ft.Spikes(times, tem), FMAX, jitter="auto").report
        )

    found = benchmark.pedantic(lambda: [caught(FRESH + seed) for seed in range(200)], rounds=1)
    require("200 leaks on 8 channels: caught, %", 100 * np.mean(found), at_least=99)
