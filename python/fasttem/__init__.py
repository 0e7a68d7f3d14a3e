"""Fast, accurate encoding and decoding for multi-channel time encoding machines."""

from ._config import __version__, show_config
from ._decode import Reconstruction, decode, measurement_matrix
from ._encode import encode
from ._machines import ASDM, TEM
from ._report import ReconstructionWarning, Report
from ._signals import SampledSignal, SincSignal, ToneSignal
from ._spikes import Spikes
from ._stream_decoder import StreamDecoder
from ._stream_encoder import StreamEncoder
