"""The standard error under timing noise, measured by decoding again with fresh noise.

The inverse of the band would give it exactly, but its entries span twenty decades and cancel.
"""

from __future__ import annotations

import math

import numpy as np

from . import _core
from ._checks import Array
from ._options import Chunk

_DRAWS = 32
_BLOCKS_AT_ONCE = 32


def standard_error(
    plan: _core.Plan,
    chunks: list[Chunk],
    jitter: dict[int, float],
    t: Array,
    signals: int,
    threads: int,
) -> Array:
    """Give shape (len(t), signals); `jitter` holds the noise of each block that has spikes."""
    error = np.full((len(t), signals), np.inf)
    order = np.argsort(t)
    ordered = t[order]
    for first, last in _runs(sorted(jitter), plan, ordered):
        begin, end = plan.block_start(first), plan.block_start(last + 1)
        chosen = order[np.searchsorted(ordered, begin) : np.searchsorted(ordered, end)]
        window = _window(chunks, begin - 2 * plan.margin, end + 2 * plan.margin)
        rounding = max(_resolution(chunk) for chunk in window) / math.sqrt(12)
        noise = np.hypot([jitter[k] for k in range(first, last + 1)], rounding)
        # The draws must stand well above the decoder's own rounding.
        size = max(float(noise.min()), 1000 * rounding)
        spread = _spread(plan, window, range(first, last + 1), t[chosen], size, signals, threads)
        block = np.minimum((t[chosen] - begin) // plan.block, last - first).astype(int)
        error[chosen] = spread * (noise[block] / size)[:, None]
    return error


def _spread(
    plan: _core.Plan,
    chunks: list[Chunk],
    blocks: range,
    t: Array,
    size: float,
    signals: int,
    threads: int,
) -> Array:
    """Give the standard deviation of the values under noise of this size, by Welford's sums."""
    rng = np.random.default_rng(0)
    mean, squares = np.zeros((2, len(t), signals))
    for draw in range(_DRAWS):
        pieces = _core.decode(plan, _shaken(chunks, size, rng), blocks.start, blocks.stop, threads)[
            0
        ]
        values = np.stack([_core.Decoded(pieces, i).values(t, threads) for i in range(signals)], -1)
        step = values - mean
        mean += step / (draw + 1)
        squares += step * (values - mean)
    return np.asarray(np.sqrt(squares / (_DRAWS - 1)))


def _runs(blocks: list[int], plan: _core.Plan, ordered: Array) -> list[tuple[int, int]]:
    """Give the first and last of each short run of blocks that hold some of the times."""
    runs: list[tuple[int, int]] = []
    for k in blocks:
        low, high = np.searchsorted(ordered, [plan.block_start(k), plan.block_start(k + 1)])
        if low == high:
            continue
        if runs and runs[-1][1] == k - 1 and k - runs[-1][0] < _BLOCKS_AT_ONCE:
            runs[-1] = runs[-1][0], k
        else:
            runs.append((k, k))
    return runs


def _window(chunks: list[Chunk], begin: float, end: float) -> list[Chunk]:
    kept = []
    for high, low, times, signs, resolution in chunks:
        cuts = [np.searchsorted(t, [begin - high, end - high]) for t in times]
        inside = tuple(t[a:b] for t, (a, b) in zip(times, cuts, strict=True))
        turned = tuple(-s if cut[0] % 2 else s for s, cut in zip(signs, cuts, strict=False))
        if any(len(t) for t in inside):
            kept.append((high, low, inside, turned, resolution))
    return kept


def _resolution(chunk: Chunk) -> float:
    return max(chunk[4], *(math.ulp(max(-t[0], t[-1])) for t in chunk[2] if len(t)))


def _shaken(chunks: list[Chunk], size: float, rng: np.random.Generator) -> list[Chunk]:
    return [
        (high, low, tuple(np.sort(t + rng.normal(0, size, len(t))) for t in times), signs, step)
        for high, low, times, signs, step in chunks
    ]
