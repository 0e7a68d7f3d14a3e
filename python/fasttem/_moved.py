"""Keeps the names in stored pickles working after a module has moved.

A pickle names the module of each class and function in it. Importing a module of `MOVED` gives a
stand-in, which looks each name up in the modules listed for it.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each module that a release pickled and that is gone: where its names are now.
MOVED: dict[str, tuple[str, ...]] = {
    "_decode": ("_codec.decode",),
    "_files.files": ("_io.opening",),
    "_files.recording": ("_io.recording",),
    "_io.errors": ("_errors",),
    "_io.files": ("_io.recording", "_io.opening"),
    "_reconstruction": ("_codec.reconstruction",),
    "_stream_decoder": ("_codec.stream_decoder",),
}


class _StandIns:
    """The last of Python's import finders, so a real module of the same name comes first."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not any(f"fasttem.{old}.".startswith(f"{name}.") for old in MOVED):
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> object:
            for new in MOVED.get(module.__name__.removeprefix("fasttem."), ()):
                names = vars(importlib.import_module(f"fasttem.{new}"))
                if name in names and not name.startswith("__"):
                    return names[name]
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


sys.meta_path.append(_StandIns())
