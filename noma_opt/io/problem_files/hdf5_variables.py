"""The variables of an HDF5 file, as MATLAB's `-v7.3`, Octave's `-hdf5` or h5py lay them out.

MATLAB and Octave store every array with its axes reversed.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.io.containers.octave_files import is_octave_value
from noma_opt.io.containers.stored import (
    SPARSE,
    complex_fields,
    join_parts,
    require_searchable,
    require_unpackable,
)
from noma_opt.io.problem_files.variables import MATLAB_OBJECT, StoredVariable, StoredVariables, unreadable


def hdf5_variables(path: Path, file: Any, *, v73: bool) -> StoredVariables:
    """Those of the open `file`."""
    # What cells point to is kept under `#refs#`, and objects under `#subsystem#`.
    nodes = {name: file[name] for name in file if not name.startswith("#")}
    reader = _Reader(path, file)
    if v73 or any("MATLAB_class" in node.attrs for node in nodes.values()):
        read, from_matlab = reader.matlab, True
    elif any(map(is_octave_value, nodes.values())):
        read, from_matlab = reader.octave, True
    else:
        read, from_matlab = reader.plain, False
    by_name = {}
    for name, node in nodes.items():
        dataset = node["value"] if is_octave_value(node) else node
        shape = getattr(dataset, "shape", None) or ()
        by_name[name] = StoredVariable(shape[::-1] if from_matlab else shape, partial(read, name, node, 0))
    return StoredVariables(by_name, _unpacked_bytes(path, file), from_matlab)


def _unpacked_bytes(path: Path, file: Any) -> int:
    sizes: list[int] = []

    def visit(_: str, node: Any) -> None:
        require_searchable(path, len(sizes), 0)
        if hasattr(node, "shape"):
            sizes.append((node.size or 0) * max(8, node.dtype.itemsize))

    file.visititems(visit)
    return sum(sizes)


def _numbers(dataset: Any) -> np.ndarray:
    values = np.asarray(dataset[()])
    parts = complex_fields(values.dtype)
    return values if parts is None else join_parts(values[parts[0]], values[parts[1]])


class _Reader:
    """Reads one value of a file, with all that it holds. `name` is for the messages."""

    def __init__(self, path: Path, file: Any) -> None:
        self.path = path
        self.file = file
        self.entries = 0

    def _count(self, depth: int) -> None:
        self.entries += 1
        require_searchable(self.path, self.entries, depth)

    def plain(self, name: str, node: Any, depth: int) -> Any:
        self._count(depth)
        if not hasattr(node, "shape"):
            return {field: self.plain(field, member, depth + 1) for field, member in node.items()}
        value = node[()]
        return value.decode(errors="replace") if isinstance(value, bytes) else np.asarray(value)

    def matlab(self, name: str, node: Any, depth: int) -> Any:
        self._count(depth)
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if node.attrs.get("MATLAB_empty"):
            return np.empty((0, 0))
        if "MATLAB_sparse" in node.attrs:
            raise unreadable(self.path, name, SPARSE.replace("(H)", f"({name})"))
        if kind == "struct":
            return {field: self.matlab(field, member, depth + 1) for field, member in node.items()}
        if "MATLAB_object_decode" in node.attrs or kind == "string" or not hasattr(node, "shape"):
            raise unreadable(self.path, name, MATLAB_OBJECT)
        values = _numbers(node).T
        if kind == "char":
            return values.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
        if not values.dtype.hasobject:
            return values
        cells = np.empty(values.shape, object)
        for index in np.ndindex(values.shape):
            cells[index] = self.matlab(name, self.file[values[index]], depth + 1)
        return cells

    def octave(self, name: str, node: Any, depth: int) -> Any:
        self._count(depth)
        kind, value = node["type"][()].decode(), node["value"]
        if "OCTAVE_EMPTY_MATRIX" in node.attrs:
            return np.empty((0, 0))
        if kind == "scalar struct":
            return {field: self.octave(field, member, depth + 1) for field, member in value.items()}
        if kind == "cell":
            # The cells are called _0, _1, ... down the columns, with zeros in front where there are many.
            keys = sorted((key for key in value if key != "dims"), key=lambda key: int(key[1:]))
            cells = np.empty(len(keys), object)
            for number, key in enumerate(keys):
                cells[number] = self.octave(name, value[key], depth + 1)
            return cells.reshape(value["dims"][()]).T
        if "sparse" in kind:
            raise unreadable(self.path, name, SPARSE.replace("(H)", f"({name})"))
        if not hasattr(value, "shape"):
            raise unreadable(self.path, name, f"an Octave {kind}")
        if "string" in kind:
            return value[()].T.tobytes().decode(errors="replace")
        if "range" in kind:
            return self._range(value)
        return np.atleast_2d(_numbers(value).T)

    def _range(self, dataset: Any) -> np.ndarray:
        """Such as 1:5, of which Octave stores only the ends and the step."""
        count = int(dataset.attrs["OCTAVE_RANGE_NELEM"])
        require_unpackable(str(self.path), 8 * count)
        ends = dataset[()]
        return ends["base"] + ends["increment"] * np.arange(count)[None]
