"""Reading HDF5, and MATLAB v7.3, which is HDF5 with every array's axes reversed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.io.containers.hdf5_search import Hdf5Search
from noma_opt.io.containers.matlab_files import root_variable
from noma_opt.io.containers.octave_files import is_octave_value, visit_octave
from noma_opt.io.containers.stored import SPARSE, Contents, matlab_subscripts

_MATLAB_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MATLAB_OTHERS = {"char": "text", "logical": "true/false values"}


@contextmanager
def open_hdf5(path: Path, variable: str | None, *, v73: bool) -> Iterator[Contents]:
    """The datasets of a file, which can be read, in part too, while the block lasts."""
    import h5py

    with h5py.File(path, "r") as file:
        search = Hdf5Search(path, file)
        first = [node for node in islice(file.values(), 10) if node]
        # Some programs write MATLAB's layout without its header.
        if v73 or any("MATLAB_class" in node.attrs for node in first):
            kind = "MATLAB v7.3"
            _visit_matlab_file(search, variable)
        # A path such as H/value names a dataset of Octave's as it is stored.
        elif any(map(is_octave_value, first)) and "/value" not in (variable or ""):
            kind = "Octave HDF5"
            for name, node in file.items():
                visit_octave(search, name, node)
        else:
            kind = "HDF5"
            file.visititems(partial(_visit_plain, search))
        from_matlab = kind != "HDF5" or path.suffix.lower() == ".mat"
        yield Contents(kind, search.arrays, from_matlab, search.unreadable)


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def _visit_plain(search: Hdf5Search, name: str, node: Any) -> None:
    search.count(1, 0)
    if _is_dataset(node):
        search.add(name, node, reverse=False)


def _visit_matlab_file(search: Hdf5Search, variable: str | None) -> None:
    # What cells point to is kept under `#refs#`, and objects under `#subsystem#`.
    names = [name for name in search.file if not name.startswith("#")]
    roots = {root_variable(part) for part in (variable or "").split("+")}
    for name in names:
        node = search.file[name]
        if not roots <= set(names) or name in roots or (_is_dataset(node) and node.size == 1):
            _visit_matlab(search, name, node, 0)
        elif _matlab_class(node) == "struct":  # It may hold settings, such as the number of antennas.
            for field, member in node.items():
                if _is_dataset(member) and member.size == 1 and _matlab_class(member) in _MATLAB_NUMBERS:
                    _visit_matlab(search, f"{name}.{field}", member, 1)


def _visit_matlab(search: Hdf5Search, name: str, node: Any, depth: int) -> None:
    kind = _matlab_class(node)
    if node.attrs.get("MATLAB_empty"):
        search.unreadable.append((name, "an empty array"))
    elif "MATLAB_sparse" in node.attrs:
        search.unreadable.append((name, SPARSE))
    elif kind == "cell":
        for subscripts, element in _elements(search, node, depth):
            _visit_matlab(search, f"{name}{{{subscripts}}}", element, depth + 1)
    elif kind == "struct":
        search.count(len(node), depth)
        for field, member in node.items():
            if _matlab_class(member):
                _visit_matlab(search, f"{name}.{field}", member, depth + 1)
                continue
            # A struct array keeps each field as a table of references, with no class of its own.
            for subscripts, element in _elements(search, member, depth):
                owner = name if member.size == 1 else f"{name}({subscripts})"
                _visit_matlab(search, f"{owner}.{field}", element, depth + 1)
    elif _is_dataset(node) and (kind in _MATLAB_NUMBERS or not kind):
        search.add(name, node, reverse=True)
    else:
        search.unreadable.append((name, _MATLAB_OTHERS.get(kind, "a MATLAB object")))


def _elements(search: Hdf5Search, table: Any, depth: int) -> Iterator[tuple[str, Any]]:
    search.count(table.size, depth)
    references = table[()].T
    for index in np.ndindex(references.shape):
        yield matlab_subscripts(index, references.shape), search.file[references[index]]
