"""MATLAB's MAT files: up to version 7 through SciPy, and 7.3 through h5py."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

from ..._extras import require
from ..._limits import MAX_UNPACKED_BYTES
from ..access.input_file import InputFile
from ..columns.options import TableOptions
from ..columns.table import Table
from ..format import Format
from .npz import open_npz

_HDF5 = b"MATLAB 7.3 M"


def _recognises(source: InputFile) -> bool:
    # Version 4 has no mark of its own.
    old = source.suffix == ".mat" and b"\0" in source.magic and not source.is_gzip
    return old or source.magic.startswith((b"MATLAB 5.0 M", _HDF5))


def _read(source: InputFile, options: TableOptions) -> Table:
    """Both libraries can crash on a damaged file, so they run in a process of their own."""
    library = "h5py" if source.magic.startswith(_HDF5) else "scipy"
    require(library, "mat")
    with tempfile.TemporaryDirectory(prefix="fasttem-") as folder:
        out = str(Path(folder, "variables.npz"))
        script = Path(__file__).with_name("mat_to_npz.py").read_text(encoding="utf-8")
        code = f"import sys; sys.path[:] = {[p for p in sys.path if p]!r}; exec({script!r})"
        command = [sys.executable, "-c", code, library, source.path, out, str(MAX_UNPACKED_BYTES)]
        done = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False
        )
        if done.returncode:
            cause = (done.stderr.strip().splitlines() or ["it is damaged"])[-1]
            raise ValueError(f"{source.name} cannot be read: {cause}")
        return open_npz(out, source.name, options.variable)


FORMAT = Format("MAT", _recognises, _read)
