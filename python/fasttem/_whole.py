"""A whole record: whether its size suits a method, and its form for the core."""

from __future__ import annotations

import numpy as np

from ._limits import MAX_DENSE_SPAN, MAX_DENSE_SPIKES
from ._options import Chunk, Options, first_signs, refuse_far, to_chunk
from ._spikes import Spikes

# "auto" takes the dense method up to these sizes, at which it needs some tens of milliseconds.
_AUTO_DENSE_SPIKES = 1536
_AUTO_DENSE_SPAN = 448
_LEAST_INTERVALS = 4


def refuse_dense(count: int, span: float) -> None:
    """Refuse a record that is too large for a method of cubic cost."""
    if count > MAX_DENSE_SPIKES or span > MAX_DENSE_SPAN:
        raise ValueError(
            f"dense methods take at most {MAX_DENSE_SPIKES} spikes and {MAX_DENSE_SPAN} Nyquist "
            f"intervals, but this record has {count} and {span:.0f}; "
            "use decode(..., method='banded')"
        )


def refuse_too_few(spikes: Spikes) -> None:
    """Refuse a record with next to no intervals."""
    counts = np.sum([[len(t) for t in part.times] for part in spikes._parts], axis=0)
    starts = spikes.tem.channels if spikes._merged else 1
    intervals = int(np.maximum(counts - starts, 0).sum())
    if intervals < _LEAST_INTERVALS:
        raise ValueError(
            f"too few spikes: {len(spikes)} give {intervals} interval(s) between spikes of one "
            f"channel, and a decode needs at least {_LEAST_INTERVALS}; record for longer, or "
            "lower delta"
        )


def is_dense(method: str, count: int, span: float) -> bool:
    """Tell whether `method` means the dense one for a record of this size."""
    if method == "dense":
        refuse_dense(count, span)
        return True
    return method == "auto" and count <= _AUTO_DENSE_SPIKES and span <= _AUTO_DENSE_SPAN


def whole_record(spikes: Spikes, options: Options) -> tuple[list[Chunk], float, float]:
    """Give the spikes as the core takes them, and the times of the first and the last."""
    refuse_too_few(spikes)
    chunks = []
    signs = first_signs(spikes.tem)
    for part in spikes._parts:
        chunk, signs = to_chunk(part, spikes.origin, signs)
        chunks.append(chunk)
    first = min(float(chunk[0] + t[0]) for chunk in chunks for t in chunk[2] if len(t))
    last = max(float(chunk[0] + t[-1]) for chunk in chunks for t in chunk[2] if len(t))
    refuse_far(max(-first, last), options)
    return chunks, first, last
