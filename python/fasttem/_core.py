"""The compiled core, in the best build that is installed and that this processor runs."""

import importlib
import importlib.util
import os

from ._cpu import has_avx2

_AVAILABLE = [
    name
    for name in (("avx2", "baseline") if has_avx2() else ("baseline",))
    if importlib.util.find_spec(f"{__package__}._core_{name}")
]
_REBUILD = "install fasttem from source again, with FASTTEM_ISAS=all in the environment"
if not _AVAILABLE:
    raise ImportError(f"this fasttem was built for another processor; {_REBUILD}")
_CHOSEN = os.environ.get("FASTTEM_ISA", "").strip().lower() or _AVAILABLE[0]
if _CHOSEN not in _AVAILABLE:
    raise ImportError(
        f"FASTTEM_ISA={_CHOSEN} cannot run here; unset it, or choose from {', '.join(_AVAILABLE)}"
        + f", or {_REBUILD}" * (_CHOSEN == "baseline")
    )
_module = importlib.import_module(f"{__package__}._core_{_CHOSEN}")
globals().update({name: value for name, value in vars(_module).items() if name[0] != "_"})
