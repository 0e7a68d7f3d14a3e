"""From a sampled signal to a record of spikes, block by block."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from .. import _core
from .._checks import Array
from .._codec.encode import silent_interval
from .._codec.stream_encoder import StreamEncoder
from .._errors import FileWarning
from .._machines import Machine
from .._spikes import Part
from .header import Header
from .signals.reading import SignalInput

# The most by which the interpolation exceeds the largest sample: the sum of its taps' sizes.
_OVERSHOOT = 2.75
# A signal this many times further from zero than it swings is moved there, to keep its digits.
_FAR_FROM_ZERO = 64
# The most spikes that one push may make, which bounds memory for any machine.
_SPIKES_PER_PUSH = 2**20


def plan_header(signal: SignalInput, machine_for: Callable[[float, float], Machine]) -> Header:
    """Choose the machines; `machine_for` takes fmax and a bound on the signal."""
    middle, swing = (signal.high + signal.low) / 2, (signal.high - signal.low) / 2
    offsets = np.where((np.abs(middle) > _FAR_FROM_ZERO * swing) & (swing > 0), middle, 0.0)
    peaks = _OVERSHOOT * np.maximum(signal.high - offsets, offsets - signal.low)
    peaks[peaks == 0] = _OVERSHOOT
    fmax = _core.CELL_CYCLES * signal.source.rate
    machines = (machine_for(fmax, float(peaks.max())),)
    if machines[0].mixing is None:
        machines = tuple(machine_for(fmax, peak) for peak in peaks.tolist())  # type: ignore[assignment]
    elif machines[0].signals != len(peaks):
        raise ValueError(
            f"mixing takes {machines[0].signals} signals, but the input has {len(peaks)}"
        )
    source = replace(signal.source, offsets=tuple(offsets.tolist()) if offsets.any() else ())
    return Header(machines, fmax, known_shifts=not machines[0]._drift(), source=source)


def encode_blocks(
    signal: SignalInput,
    header: Header,
    threads: int | None,
    *,
    jitter: float = 0,
    noise: float = 0,
    seed: int | None = None,
) -> Iterator[tuple[int, list[tuple[int, Part]]]]:
    """Give the samples taken so far, and the new parts with their tracks."""
    source = header.source
    assert source is not None
    # Each track draws its own seed from this.
    rng = np.random.default_rng(seed)
    encoders = [
        StreamEncoder(
            tem,
            source.rate,
            start=source.start,
            threads=threads,
            jitter=jitter,
            noise=noise,
            clock=header.clock,
            seed=rng,
        )
        for tem in header.machines
    ]
    mixed = header.machines[0].mixing is not None
    per_sample = (
        max(tem.channels / (silent_interval(tem) or np.inf) for tem in header.machines)
        / source.rate
    )
    step = max(int(_SPIKES_PER_PUSH / max(per_sample, 1)), 1)
    done, overloaded = 0, False
    for read in signal.blocks:
        whole = read - source.offsets if source.offsets else read
        overloaded = overloaded or _tell_of_overload(whole, header, done)
        for block in np.split(whole, range(step, len(whole), step)):
            done += len(block)
            fired = [e.push(block if mixed else block[:, i]) for i, e in enumerate(encoders)]
            yield done, [(i, part) for i, spikes in enumerate(fired) for part in spikes._parts]
    if not done:
        raise ValueError("the input holds no samples")
    yield done, [(i, part) for i, e in enumerate(encoders) for part in e.flush()._parts]


def _tell_of_overload(block: Array, header: Header, before: int) -> bool:
    """Warn if these samples stop a channel from firing."""
    largest = max(block.max(), -block.min())
    for i, tem in enumerate(header.machines):
        low, high = tem._input_range()
        if not tem.curve.size and (largest * tem._gains() < np.minimum(-low, high)).all():
            continue
        for channel in range(tem.channels):
            x = block[:, i] if tem.mixing is None else block @ tem.mixing[channel]
            x = tem._bent(channel, x)
            for n in np.flatnonzero((x < low[channel]) | (x > high[channel])):
                warnings.warn(
                    f"at sample {before + n} a channel's input is {x[n]:g}, which "
                    + tem._OVERLOAD.format(bias=-low[channel]),
                    FileWarning,
                    stacklevel=2,
                )
                return True
    return False
