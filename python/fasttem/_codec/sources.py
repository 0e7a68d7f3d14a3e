"""What `decode` takes, spikes or listed measurements, in the one form that the core reads."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .. import _core
from .._checks import Exact
from .._machines import Machine
from .._measurements import Measurements
from .._spikes import Spikes, checked_spikes
from .chunks import Chunk, refuse_too_few, to_chunks
from .options import Options, checked_options


class Source(NamedTuple):
    """The core borrows the arrays of `given`, which this keeps alive."""

    given: Spikes | Measurements
    options: Options
    tem: Machine | None
    origin: Exact
    native: _core.Options
    reader: _core.Reader
    chunks: list[Chunk]

    @property
    def signals(self) -> int | None:
        """The length of the axis for the signals, if values have one."""
        return None if self.tem is None or self.tem.mixing is None else self.tem.signals


def source_of(given: Spikes | Measurements, fmax: float, keywords: Mapping[str, object]) -> Source:
    """Check the input and the options."""
    if isinstance(given, Measurements):
        return _listed(given, checked_options(None, fmax, keywords))
    tem = checked_spikes(given).tem
    options = checked_options(tem, fmax, keywords)
    native = options.native(given._merged, given.clock)
    reader = options.reader(tem, native)
    # Where a machine can fall silent, that tells of the signal too.
    if not reader.falls_silent:
        refuse_too_few(given)
    return Source(given, options, tem, given.origin, native, reader, to_chunks(given))


def _listed(given: Measurements, options: Options) -> Source:
    if not len(given):
        raise ValueError("there are no measurements to decode; give at least one")
    native = options.native()
    reader = _core.make_list_reader(given.a, given.b, given.values, given.sigma, native)
    # The core finds the record's extent and its blocks from these times, as it does from spikes.
    trains = [given.b] if given.a is given.b else [np.array([given.a.min()]), given.b]
    chunks: list[Chunk] = [(0.0, 0.0, (times,), (), 0.0, ()) for times in trains]
    return Source(given, options, None, 0, native, reader, chunks)
