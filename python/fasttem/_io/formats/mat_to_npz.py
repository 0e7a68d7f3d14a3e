"""Run in a process of its own: copies a MAT file's numbers to an NPZ file.

Arguments: the library to use, the two paths, and the most bytes to unpack. A cell array `c` becomes
`c#0`, `c#1`, ...; a struct `s` becomes `s.field`; and an array of structs `s.field#0`, ...
"""

import sys
import zipfile
from typing import Any

import numpy as np

# What an array costs beside its numbers, so that cells that refer to each other reach the limit.
_ARRAY_BYTES = 2**12


def _flatten(name: str, value: Any, out: dict[str, Any]) -> None:
    """Take a value as SciPy gives it, or a dict for a struct."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        one = value.size == 1
        value = {field: value[field].item() if one else value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        # In an array of structs, a lone number or a name beside each vector is a setting.
        arrays = {k: v for k, v in value.items() if isinstance(v, np.ndarray) and v.dtype == object}
        vectors = [k for k, cells in arrays.items() if any(map(_is_vector, cells.flat))]
        several = len(arrays) == len(value) and len({v.size for v in arrays.values()}) == 1
        for field in vectors if several and vectors else value:
            _flatten(f"{name}.{field}", value[field], out)
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.kind == "O":
        cells = [c.ravel() if isinstance(c, np.ndarray) else c for c in value.flat]
        kinds = {c.dtype.kind if isinstance(c, np.ndarray) else "V" for c in cells}
        if kinds == {"U"}:
            out[name] = np.array(["".join(cell) for cell in cells])
        elif "." in name and cells and kinds <= set("iuf") and all(c.size == 1 for c in cells):
            # An array of structs with one event each.
            out[name] = np.concatenate(cells)
        else:
            for i, cell in enumerate(cells):
                _flatten(f"{name}#{i}", cell, out)
    elif value.dtype.kind in "iufc" and (value.size or "#" in name or "." in name):
        out[name] = value


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind != "U" and value.size > 1


def _refuse_size(limit: int) -> None:
    sys.exit(f"it unpacks to over {limit} bytes; use NPY or Parquet")


def _by_scipy(source: str, limit: int) -> dict[str, Any]:
    import scipy.io

    shapes = [shape for _, shape, _ in scipy.io.whosmat(source, appendmat=False)]
    if sum(8 * np.prod(shape, dtype=float) for shape in shapes) > limit:
        _refuse_size(limit)
    return dict(scipy.io.loadmat(source, appendmat=False))


def _by_h5py(source: str, limit: int) -> dict[str, Any]:
    import h5py

    room = limit

    def members(group: Any) -> dict[str, Any]:
        # MATLAB writes no links and no external data, which would lead to other files.
        own = [k for k in group if isinstance(group.get(k, getlink=True), h5py.HardLink)]
        return {key: value_of(group[key]) for key in own if not key.startswith("#")}

    def value_of(node: Any) -> Any:
        nonlocal room
        room -= _ARRAY_BYTES + (0 if isinstance(node, h5py.Group) else node.nbytes)
        if room < 0:
            _refuse_size(limit)
        if "MATLAB_sparse" in node.attrs or "MATLAB_object_decode" in node.attrs:
            return None
        if isinstance(node, h5py.Group):
            return members(node)
        if node.external or node.is_virtual:
            return None
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        # HDF5 has MATLAB's axes in reverse.
        array = np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            cells = np.empty(array.size, object)
            for i, reference in enumerate(array.flat):
                cells[i] = value_of(file[reference])
            return cells
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, array.flat))])
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(source, "r") as file:
        return members(file)


def _main(library: str, source: str, target: str, limit: str) -> None:
    arrays: dict[str, Any] = {}
    for name, value in (_by_h5py if library == "h5py" else _by_scipy)(source, int(limit)).items():
        _flatten(name, value, arrays)
    # An empty field is a channel that never fired, if another struct has spikes under that name.
    filled = {key.rpartition(".")[2] for key, array in arrays.items() if array.size}
    # `numpy.savez` would take a variable called "file" for its own argument.
    with zipfile.ZipFile(target, "w") as archive:
        for key, array in arrays.items():
            if "#" in key or key.rpartition(".")[2] in filled:
                with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, array, allow_pickle=False)


if __name__ == "__main__":
    _main(*sys.argv[1:])
