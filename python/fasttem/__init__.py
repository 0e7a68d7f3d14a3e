"""Fast, accurate encoding and decoding for multi-channel time encoding machines.

The modules `reference`, `plot`, `dask` and `neo` are loaded on first use.
"""

import importlib as _importlib
import types as _types

from . import _moved as _moved
from ._calibration import Calibration
from ._codec.calibrate import calibrate
from ._codec.decode import decode, measurement_matrix
from ._codec.encode import encode
from ._codec.periodic import _restore_periodic
from ._codec.reconstruction import Reconstruction, _restore_reconstruction
from ._codec.stream_decoder import StreamDecoder
from ._codec.stream_encoder import StreamEncoder
from ._config import __version__, show_config
from ._errors import FileWarning
from ._io.opening import load
from ._io.recording import Recording, decode_file
from ._machines import ASDM, TEM, _restore_machine
from ._machines.bipolar_tem import BipolarTEM
from ._machines.delta_modulator import DeltaModulator
from ._machines.pulse_rate import PulseRate
from ._machines.pwm import PWM
from ._measure.figures import measure
from ._measure.result import SineFit
from ._measurements import Measurements
from ._measurements import _ordered as _restore_measurements
from ._pickle_names import pickle_under as _pickle_under
from ._report import ReconstructionWarning, Report
from ._signals import SampledSignal, SincSignal, ToneSignal
from ._span import Span as _Span
from ._spikes import Spikes, _restore_spikes

__all__ = [
    "ASDM",
    "PWM",
    "TEM",
    "BipolarTEM",
    "Calibration",
    "DeltaModulator",
    "FileWarning",
    "Measurements",
    "PulseRate",
    "Reconstruction",
    "ReconstructionWarning",
    "Recording",
    "Report",
    "SampledSignal",
    "SincSignal",
    "SineFit",
    "Spikes",
    "StreamDecoder",
    "StreamEncoder",
    "ToneSignal",
    "__version__",
    "calibrate",
    "decode",
    "decode_file",
    "encode",
    "load",
    "measure",
    "measurement_matrix",
    "show_config",
]

# Stored pickles name these too.
_HELPERS = {
    "_Span": _Span,
    "_restore_machine": _restore_machine,
    "_restore_measurements": _restore_measurements,
    "_restore_periodic": _restore_periodic,
    "_restore_reconstruction": _restore_reconstruction,
    "_restore_spikes": _restore_spikes,
}
_pickle_under(__name__, [*__all__, *_HELPERS])


def __getattr__(name: str) -> _types.ModuleType:
    if name in ("reference", "plot", "dask", "neo"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
