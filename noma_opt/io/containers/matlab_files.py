"""Reading MATLAB files up to v7 through SciPy. Those of v7.3 are HDF5: see `hdf5_files`."""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from noma_opt.io.containers.stored import (
    Contents,
    StoredArray,
    damaged,
    matlab_subscripts,
    require_searchable,
    require_unpackable,
)
from noma_opt.thread_warnings import warnings_hidden

_HEADER_BYTES = 128
_SETTINGS_BYTES = 2**16
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


def is_matlab_hdf5(start: bytes) -> bool:
    """Whether a file that begins with `start` was saved with `-v7.3`. Old releases call that 7.0."""
    return re.match(rb"MATLAB 7\.\d MAT-file", start) is not None


def root_variable(variable: str) -> str:
    """The MATLAB variable that holds `variable`: `data` for `data.H{2}`."""
    return re.split(r"[{(./]", variable, maxsplit=1)[0]


def unpacked_sizes(path: Path) -> Iterator[int]:
    """The bytes of each variable once it is decompressed, from its tag. SciPy does not tell them."""
    end = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES:
            raise damaged(path, "it ends inside its header")
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        while (start := file.tell()) < end:
            kind, size = tag.unpack(file.read(tag.size).ljust(tag.size, b"\0"))
            following = start + tag.size + size
            if following > end:
                raise damaged(path, f"it has {end:,} of at least {following:,} bytes")
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))
            elif kind != _MATRIX or not _has_known_tags(file, tag, following):
                raise damaged(path, f"the variable at byte {start:,} is malformed")
            yield size
            file.seek(following)


def _has_known_tags(file: BinaryIO, tag: struct.Struct, end: int) -> bool:
    """Whether all elements up to `end` have a known type. On any other, SciPy crashes the interpreter."""
    while file.tell() + tag.size <= end:
        kind, size = tag.unpack(file.read(tag.size))
        if kind == _MATRIX:
            continue
        if kind & 0xFFFF not in _DATA_TYPES:
            return False
        # An element of up to 4 bytes lies inside its tag, and has its size in the upper half of `kind`.
        if kind <= 0xFFFF:
            file.seek(size + -size % 8, 1)
    return True


def load_variables(path: Path, variable: str | None = None, *, v4: bool = False) -> dict[str, Any]:
    """The variables of a file; if `variable` names one of them, just that one, scalars and small structs."""
    from scipy.io import loadmat, whosmat

    sizes = None if v4 else list(unpacked_sizes(path))
    # SciPy warns about MATLAB objects, which the caller reports as unreadable instead.
    with path.open("rb") as file, warnings_hidden():
        try:
            listing = whosmat(file)
        except TypeError:
            # SciPy cannot list a file that holds an object, such as a string or a table, but it can load it.
            require_unpackable(str(path), sum(sizes or ()))
            return _without_metadata(loadmat(file))
        roots = {root_variable(part) for part in (variable or "").split("+")}
        narrow = roots <= {name for name, _, _ in listing}
        wanted = {}
        for position, (name, shape, kind) in enumerate(listing):
            count = math.prod(shape)
            is_small = kind not in ("cell", "struct") or (
                sizes is not None and sizes[position] <= _SETTINGS_BYTES
            )
            if not narrow or name in roots or (count == 1 and is_small):
                # MATLAB packs whole numbers into single bytes, which take 8 again once they are loaded.
                wanted[name] = max(sizes[position] if sizes else 0, 0 if kind == "sparse" else 8 * count)
        fix = "Save a smaller part, or save with -v7.3, of which only the selected part is read."
        if not narrow and len(listing) > 1:
            fix = f"Name one of {', '.join(list(wanted)[:20])} with `variable`."
        require_unpackable(str(path), sum(wanted.values()), fix)
        variables = _without_metadata(loadmat(file, variable_names=list(wanted)))
    for name, _, kind in listing:
        if kind == "logical" and name in variables:
            variables[name] = variables[name].astype(bool)
    return variables


def _without_metadata(variables: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def read_mat(path: Path, variable: str | None, *, v4: bool = False) -> Contents:
    """Every numeric array of a file, inside cells and structs too, under the name that MATLAB gives it."""
    from scipy.sparse import issparse

    arrays: list[StoredArray] = []
    unreadable: list[tuple[str, str]] = []

    def visit(name: str, value: Any, depth: int) -> None:
        require_searchable(path, len(arrays) + len(unreadable), depth)
        if issparse(value):
            is_complex = value.dtype.kind == "c"
            arrays.append(StoredArray(name, value.shape, is_complex, lambda at: value.tocsc()[at].toarray()))
        elif type(value) is not np.ndarray:
            unreadable.append((name, "a MATLAB object"))
        elif value.dtype.names:
            for index in np.ndindex(value.shape):
                element = name if value.size == 1 else f"{name}({matlab_subscripts(index, value.shape)})"
                for field in value.dtype.names:
                    visit(f"{element}.{field}", value[index][field], depth + 1)
        elif value.dtype.hasobject:
            for index in np.ndindex(value.shape):
                visit(f"{name}{{{matlab_subscripts(index, value.shape)}}}", value[index], depth + 1)
        elif value.dtype.kind in "iufc":
            arrays.append(StoredArray.in_memory(name, value))
        else:
            unreadable.append((name, "true/false values" if value.dtype.kind == "b" else "text"))

    for name, value in load_variables(path, variable, v4=v4).items():
        visit(name, value, 0)
    return Contents("MATLAB v4" if v4 else "MATLAB v5/v7", arrays, from_matlab=True, unreadable=unreadable)
