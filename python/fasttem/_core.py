"""The compiled core, in the best build that this processor runs."""

import importlib
import os

from ._cpu import has_avx2

_AVAILABLE = ("avx2", "baseline") if has_avx2() else ("baseline",)
_CHOSEN = os.environ.get("FASTTEM_ISA", "").strip().lower() or _AVAILABLE[0]
if _CHOSEN not in _AVAILABLE:
    raise ImportError(
        f"FASTTEM_ISA={_CHOSEN} cannot run here; unset it, or choose from {', '.join(_AVAILABLE)}"
    )
_module = importlib.import_module(f"{__package__}._core_{_CHOSEN}")
globals().update({name: value for name, value in vars(_module).items() if name[0] != "_"})
