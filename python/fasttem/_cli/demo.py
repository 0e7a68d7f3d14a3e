"""The command demo."""

from __future__ import annotations

import argparse
import time
import warnings

import numpy as np

from .. import _core
from .._checks import thread_count
from .._codec.decode import decode
from .._codec.encode import encode
from .._machines import TEM
from .._report import ReconstructionWarning, cause_of
from .._signals import SampledSignal

_RATE = 48_000
_SECONDS = 8


def demo(arguments: argparse.Namespace) -> int:
    """Show one channel failing where four succeed."""
    samples = np.random.default_rng(0).uniform(-1, 1, _SECONDS * _RATE)
    signal = SampledSignal(samples, _RATE)
    t = np.arange(len(samples)) / _RATE
    bias = 2 * signal.peak
    firing = 0.75 * _RATE
    print(
        f"{_SECONDS} s of white noise at {_RATE} Hz, whose Nyquist rate is "
        f"{2 * signal.fmax:.0f} Hz."
    )
    print(f"Each channel fires about {firing:.0f} times a second: too slowly, by itself.\n")
    print("channels     spikes   signal to error   encode, decode (million spikes/s)   report")
    for channels in (1, 4):
        tem = TEM(1, bias / firing / 2, bias, channels)
        began = time.perf_counter()
        spikes = encode(signal, tem)
        encoded = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReconstructionWarning)
            recovered = decode(spikes, signal.fmax)
        error = recovered(t) - samples
        decoded = time.perf_counter()
        ratio = 10 * np.log10(np.sum(samples**2) / np.sum(error**2))
        speeds = (
            f"{len(spikes) / (encoded - began) / 1e6:.1f}, "
            f"{len(spikes) / (decoded - encoded) / 1e6:.1f}"
        )
        report = recovered.report
        verdict = "ok" if report.ok else cause_of(report._worst().kind, spikes.tem)
        print(f"{channels:8} {len(spikes):10} {ratio:14.0f} dB {speeds:>35}   {verdict}")
    print(
        f"\nThe decoder was not told the channels' shifts. It ran on {thread_count(None)} "
        f"thread(s), with the {_core.INSTRUCTION_SET} build."
    )
    return 0
