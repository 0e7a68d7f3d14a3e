"""Figures 3, 4 and 7: one signal each. Every function gives the columns behind its picture."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .. import plot, reference
from .._checks import Array
from .._codec.decode import decode
from .._codec.encode import encode
from .._machines import TEM
from .._report import ReconstructionWarning
from .._signals import ToneSignal


def figure_3(figure: Any, seed: int) -> dict[str, Array]:
    """A signal on its way through one machine."""
    signal = ToneSignal(
        [0.11, 0.27, 0.42], [0.5, 0.35, 0.25], np.random.default_rng(seed).uniform(0, 6, 3)
    )
    tem = TEM(1, 0.5, 1.5)
    t = np.linspace(0, 10, 2001)
    top, biased, middle, bottom = figure.subplots(4, sharex=True)
    plot.encoding(signal, tem, 0, 10, ax=(top, middle, bottom))
    biased.plot(t, signal(t) + tem.bias[0])
    biased.set(ylabel="signal + bias", ylim=0)
    figure.suptitle("Figure 3: the stages of a time encoding machine")
    return {"time": t, "signal": signal(t), "integrator": reference.integrators(signal, tem, t)[0]}


def figure_4(figure: Any, seed: int) -> dict[str, Array]:
    """Two integrators that keep their distance."""
    signal = reference.random_signal(0.5, seed=seed)
    tem = TEM.from_shifts(1, 2, 1, [0.75, 3.25])
    t = np.linspace(0, 20, 4001)
    top, middle, apart, bottom = figure.subplots(4, sharex=True)
    plot.encoding(signal, tem, 0, 20, ax=(top, middle, bottom))
    first, second = reference.integrators(signal, tem, t)
    apart.plot(t, second - first, label="y₂ − y₁")
    apart.plot(t, (second - first) % 4, "--", label="mod 2δ")
    apart.set(ylabel="difference")
    apart.legend(loc="lower right")
    figure.suptitle("Figure 4: two machines with δ = 2, shifted by α = 0.75")
    return {"time": t, "signal": signal(t), "integrator_1": first, "integrator_2": second}


def figure_7(figure: Any, seed: int) -> dict[str, Array]:
    """A signal that one channel cannot recover and two can."""
    fmax = 1.25
    signal = reference.random_signal(fmax, seed=seed)
    t = np.linspace(0, 20, 2001)
    columns = {"time": t, "signal": signal(t)}
    axes = figure.subplots(3, sharex=True)
    for channels, ax in zip((1, 2), axes, strict=False):
        spikes = encode(signal, TEM(1, 1, signal.peak + 1, initial=[-1, -0.25][:channels]), 0, 20)
        published = reference.closed_form(spikes, fmax)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReconstructionWarning)
            ours = decode(spikes, fmax)
        plot.reconstruction(published, signal, 0, 20, ax=ax).set(
            xlabel="", title=f"{channels} channel(s), published decoder"
        )
        for name, estimate, style in (("published", published, "-"), ("fasttem", ours, "--")):
            columns[f"{name}_{channels}"] = estimate(t)
            size = np.abs(estimate(t) - signal(t))
            axes[2].semilogy(
                t, size, style, color=f"C{channels}", linewidth=1, label=f"{name}, {channels}"
            )
    axes[2].set(xlabel="time (s)", ylabel="|error|", ylim=(1e-15, 10))
    axes[2].legend(loc="center left", bbox_to_anchor=(1, 0.5), title="decoder, channels")
    figure.suptitle("Figure 7: one channel fails where two succeed")
    return columns
