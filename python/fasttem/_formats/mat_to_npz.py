"""Run in a process of its own: copies a MAT file's numbers to an NPZ file.

Arguments: the two paths, and the most bytes to unpack. A cell array `c` becomes `c#0`, `c#1`, ...
and a struct's fields become variables.
"""

import sys
from typing import Any

import numpy as np


def _flatten(name: str, value: Any, out: dict[str, Any]) -> None:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            _flatten(field, value[field].item(), out)
    elif (
        value.dtype.kind == "O"
        and value.size
        and all(cell.dtype.kind == "U" for cell in value.flat)
    ):
        out[name] = np.array(["".join(cell.flat) for cell in value.flat])
    elif value.dtype.kind == "O":
        for i, cell in enumerate(value.flat):
            _flatten(f"{name}#{i}", cell.ravel(), out)
    elif value.dtype.kind in "iufc" and (value.size or "#" in name):
        out[name] = value


def _main(source: str, target: str, limit: str) -> None:
    import scipy.io

    if scipy.io.matlab.matfile_version(source, appendmat=False)[0] == 2:
        sys.exit("it is a version 7.3 file; save it with MATLAB's option -v7")
    shapes = [shape for _, shape, _ in scipy.io.whosmat(source, appendmat=False)]
    if sum(8 * np.prod(shape, dtype=float) for shape in shapes) > int(limit):
        sys.exit(f"it unpacks to over {limit} bytes; use NPY or Parquet")
    arrays: dict[str, Any] = {}
    for name, value in scipy.io.loadmat(source, appendmat=False).items():
        _flatten(name, value, arrays)
    np.savez(target, **arrays)


if __name__ == "__main__":
    _main(*sys.argv[1:])
