"""Cutting parts into the batches of a file."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._spikes import Part

# The most that a writer puts in one batch: 2 MB, and about two seconds of audio. The first batches
# are smaller, so that a cut costs a short file only a small share.
BATCH_SPIKES = 2**18
_FIRST_BATCH_SPIKES = 2**12
_SHARE_OF_WRITTEN = 4


def in_batches(part: Part, written: int) -> Iterator[Part]:
    """Cut a part into batches, at times common to all channels; `written` spikes precede it."""
    begins = [0] * len(part.times)
    while True:
        grown = (written + sum(begins)) // _SHARE_OF_WRITTEN
        size = min(max(grown, _FIRST_BATCH_SPIKES), BATCH_SPIKES)
        if part.size - sum(begins) <= size:
            break
        share = max(size // len(part.times), 1)
        ahead = zip(part.times, begins, strict=True)
        limit = min(t[k + share - 1] for t, k in ahead if k + share <= len(t))
        ends = [int(np.searchsorted(t, limit, "right")) for t in part.times]
        yield part.sliced(begins, ends)
        begins = ends
    yield part.sliced(begins, [len(t) for t in part.times])
