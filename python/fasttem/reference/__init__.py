"""The algorithms and the experiments of the paper, as published.

They are for study and comparison: `fasttem.decode` is faster and more accurate.
"""

from .._pickle_names import pickle_under as _pickle_under
from ._decoders import Estimate as _Estimate  # noqa: F401
from ._decoders import closed_form, lazar_toth, pocs
from ._experiments import add_timing_noise, random_signal, rms_error, sine_integral
from ._machines import integrators, stepping_encode

__all__ = [
    "add_timing_noise",
    "closed_form",
    "integrators",
    "lazar_toth",
    "pocs",
    "random_signal",
    "rms_error",
    "sine_integral",
    "stepping_encode",
]

_pickle_under(__name__, [*__all__, "_Estimate"])
