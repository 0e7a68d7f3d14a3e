"""The standard error under timing noise, measured by decoding again with fresh noise.

The inverse of the band would give it exactly, but its entries span twenty decades and cancel.
"""

from __future__ import annotations

import math

import numpy as np

from .. import _core
from .._checks import Array
from .._part import tally_after
from .chunks import Chunk

_DRAWS = 32
_BLOCKS_AT_ONCE = 32


def standard_error(
    made: _core.Reconstruction,
    chunks: list[Chunk],
    t: Array,
    signals: int,
    threads: int,
) -> Array:
    """Give shape (len(t), signals)."""
    jitter = dict(zip(made.signal.blocks, made.jitters, strict=True))
    error = np.full((len(t), signals), np.inf)
    order = np.argsort(t)
    ordered = t[order]
    for first, last in _runs(sorted(jitter), made, ordered):
        begin, end = made.block_start(first), made.block_start(last + 1)
        chosen = order[np.searchsorted(ordered, begin) : np.searchsorted(ordered, end)]
        window = _window(chunks, begin - 2 * made.margin, end + 2 * made.margin)
        rounding = max(_resolution(chunk) for chunk in window) / math.sqrt(12)
        noise = np.hypot([jitter[k] for k in range(first, last + 1)], rounding)
        # The draws must stand well above the decoder's own rounding.
        size = max(float(noise.min()), 1000 * rounding)
        spread = _spread(made, window, range(first, last + 1), t[chosen], size, signals, threads)
        block = np.minimum((t[chosen] - begin) // made.block, last - first).astype(int)
        error[chosen] = spread * (noise[block] / size)[:, None]
    return error


def _spread(
    made: _core.Reconstruction,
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
        pieces = made.decode_again(_shaken(chunks, size, rng), blocks.start, blocks.stop, threads)
        values = np.stack([_core.Decoded(pieces, i).values(t, threads) for i in range(signals)], -1)
        step = values - mean
        mean += step / (draw + 1)
        squares += step * (values - mean)
    return np.asarray(np.sqrt(squares / (_DRAWS - 1)))


def _runs(blocks: list[int], made: _core.Reconstruction, ordered: Array) -> list[tuple[int, int]]:
    """Give the first and last of each short run of blocks that hold some of the times."""
    runs: list[tuple[int, int]] = []
    for k in blocks:
        low, high = np.searchsorted(ordered, [made.block_start(k), made.block_start(k + 1)])
        if low == high:
            continue
        if runs and runs[-1][1] == k - 1 and k - runs[-1][0] < _BLOCKS_AT_ONCE:
            runs[-1] = runs[-1][0], k
        else:
            runs.append((k, k))
    return runs


def _window(chunks: list[Chunk], begin: float, end: float) -> list[Chunk]:
    kept: list[Chunk] = []
    for high, low, times, tally, resolution, _ in chunks:
        cuts = [np.searchsorted(t, [begin - high, end - high]) for t in times]
        inside = tuple(t[a:b] for t, (a, b) in zip(times, cuts, strict=True))
        turned = tally_after(tally, [cut[0] for cut in cuts])
        if any(len(t) for t in inside):
            kept.append((high, low, inside, turned, resolution, ()))
    return kept


def _resolution(chunk: Chunk) -> float:
    return max(chunk[4], *(math.ulp(max(-t[0], t[-1])) for t in chunk[2] if len(t)))


def _shaken(chunks: list[Chunk], size: float, rng: np.random.Generator) -> list[Chunk]:
    return [
        (high, low, tuple(np.sort(t + rng.normal(0, size, len(t))) for t in times), tally, step, ())
        for high, low, times, tally, step, _ in chunks
    ]
