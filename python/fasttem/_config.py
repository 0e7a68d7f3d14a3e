"""What is installed, and which build runs."""

from __future__ import annotations

import platform

import numpy as np

from . import _core
from ._checks import thread_count

__version__ = "0.3.0"


def show_config() -> None:
    """Print the version, the instruction set in use, the default threads and the toolchain.

    The environment variable `FASTTEM_ISA=baseline` forces the build without AVX2. A wheel always
    has it, and a source install has it if it was built with `FASTTEM_ISAS=all`.

    Examples
    --------
    >>> import fasttem as ft
    >>> ft.show_config()
    fasttem ...
    instruction set: ...
    """
    print(f"fasttem {__version__}")
    print(f"instruction set: {_core.INSTRUCTION_SET}")
    print(f"threads: {thread_count(None)}")
    print(f"compiler: {_core.COMPILER}, Eigen {_core.EIGEN_VERSION}")
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {platform.machine()}")
