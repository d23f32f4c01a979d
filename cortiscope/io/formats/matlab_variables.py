"""The variables of a `.mat` file of any version, with those in structs under dotted names."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cortiscope.io.extras import optional
from cortiscope.io.formats.hdf5 import Dataset

_LARGE = 2**16
_DEEPEST = 6


def is_hdf5(path: Path) -> bool:
    """Version 7.3 is HDF5, after a header of MATLAB's own. Octave writes none."""
    with path.open("rb") as file:
        start = file.read(520)
    return b"\x89HDF" in (start[:4], start[512:516])


def read_variables(path: Path) -> dict[str, Any]:
    """Each is text, an array, a list (a cell array), or a `Dataset` that is still on disk."""
    if not is_hdf5(path):
        from scipy.io import loadmat

        return dict(_flattened(loadmat(path, simplify_cells=True)))
    with optional("h5py", "formats", path).File(path, "r") as file:
        return dict(_flattened(_from_hdf5(file, 0)))


def _flattened(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in struct.items():
        if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
            value = value.ravel().tolist()
        if isinstance(value, list) and value and all(isinstance(own, dict) for own in value):
            value = {key: [_as_array(own.get(key)) for own in value] for key in value[0]}
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, _as_array(value)


def _as_array(value: Any) -> Any:
    return np.array(value) if isinstance(value, int | float | np.number) else value


def _from_hdf5(node: Any, depth: int) -> Any:
    if depth > _DEEPEST or node.attrs.get("MATLAB_empty"):
        return None
    if hasattr(node, "keys"):
        return {key: _from_hdf5(node[key], depth + 1) for key in node if not key.startswith("#")}
    if node.dtype.kind == "O":
        return [_from_hdf5(node.file[own], depth + 1) for own in node[()].ravel()]
    if node.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = ["".join(map(chr, row)) for row in np.atleast_2d(node[()]).T.tolist()]
        return rows[0] if len(rows) == 1 else rows
    if node.dtype.kind not in "iuf":
        return None
    if node.size > _LARGE and node.ndim <= 2:
        return Dataset.of(node, time_first=node.shape[0] == max(node.shape))
    return np.squeeze(node[()].T)  # MATLAB's axes are stored in reverse.
