"""Finding `fmax` from the spikes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Array, Exact
from .._machines import Machine
from .._measurements import Measurements
from .._part import Part, first_tally
from .._spikes import Spikes, checked_spikes
from .chunks import to_chunk
from .options import FoundFmax, checked_options
from .sources import source_of
from .stretches import stretches

# Of a long record, at most so many stretches are kept, evenly spread.
_STRETCHES = 16
_STRETCH_SPIKES = 2**18
_FOR_EVER = 1e100


class Band(NamedTuple):
    """The band, and one-sided spectral densities of the decoded signal and of its noise."""

    fmax: FoundFmax
    hertz: Array
    signal: Array
    noise: Array


def is_auto(fmax: object) -> bool:
    """Tell whether the band is to be found."""
    if isinstance(fmax, str) and fmax != "auto":
        raise TypeError(f"fmax must be a number in Hz or 'auto', not {fmax!r}")
    return isinstance(fmax, str)


def find_band(
    parts: Callable[[], Iterable[Part]],
    tem: Machine,
    merged: bool,
    clock: Exact | None,
    keywords: Mapping[str, object],
) -> Band:
    """Find the band in one pass over a record's parts, and in bounded memory."""
    # Any jitter is within a Nyquist interval of this fmax.
    options = checked_options(tem, 1e-60, keywords)
    native = options.native(merged, clock)
    kept: list[Part] = []
    stride = 1
    for k, part in enumerate(stretches(parts(), first_tally(tem), _STRETCH_SPIKES, _FOR_EVER)):
        if k % stride == 0:
            kept.append(part)
        if len(kept) > _STRETCHES:
            kept, stride = kept[::2], 2 * stride
    chunks = [[to_chunk(part, part.origin)] for part in kept]
    return _band(*_core.find_band(options.reader(tem, native), native, chunks, options.threads))


def band_of(given: Spikes | Measurements, keywords: Mapping[str, object]) -> Band:
    """Find the band of a record that is in memory."""
    if isinstance(given, Measurements):
        source = source_of(given, 1e-60, keywords)
        threads = source.options.threads
        return _band(*_core.find_band(source.reader, source.native, [source.chunks], threads))
    spikes = checked_spikes(given)
    return find_band(lambda: spikes._parts, spikes.tem, spikes._merged, spikes.clock, keywords)


def _band(fmax: float, filled: bool, trials: list[tuple[float, Array, Array]]) -> Band:
    """Join the trials' spectra, with the narrowest for each frequency."""
    pieces, reached = [], 0.0
    for top, signal, noise in sorted(trials, key=lambda trial: trial[0]):
        hertz = (np.arange(len(signal)) + 0.5) * top / len(signal)
        pieces.append(np.array([hertz, signal, noise])[:, hertz > reached])
        reached = top
    return Band(FoundFmax(fmax, filled), *np.concatenate(pieces, axis=1))
