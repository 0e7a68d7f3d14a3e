"""From a record of spikes to uniform samples, in blocks: for commands, Python and Dask."""

from __future__ import annotations

from typing import Any

from ..._checks import ExactLike
from ..header import Record
from .periodic import PeriodicDecoding
from .samples import Decoding
from .streamed import StreamedDecoding

__all__ = ["Decoding", "decoding_of"]


def decoding_of(
    record: Record,
    start: ExactLike | None = None,
    stop: ExactLike | None = None,
    *,
    period: float | None = None,
    **options: Any,
) -> Decoding:
    """Check the range and the options of `decode_file`, and give what decodes by them."""
    if period is None:
        return StreamedDecoding(record, start, stop, **options)
    return PeriodicDecoding(record, start, stop, period=period, **options)
