"""Fast, accurate encoding and decoding for multi-channel time encoding machines."""

from ._machines import ASDM, TEM
from ._spikes import Spikes

__all__ = ["ASDM", "TEM", "Spikes"]
