"""Reading `.npy` and `.npz`. Headers come first, so nothing is unpickled and no size is a surprise."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from noma_opt.errors import InputError
from noma_opt.io.containers.stored import (
    Contents,
    Index,
    StoredArray,
    damaged,
    numeric_array,
    require_searchable,
    require_unpackable,
)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _describe_type(dtype: np.dtype) -> str:
    if dtype.hasobject:
        return "pickled Python objects, which are never loaded because they can run code"
    return {"U": "text", "S": "text", "b": "true/false values"}.get(dtype.kind, f"values of type {dtype}")


def read_npy(path: Path) -> Contents:
    """The one array of a `.npy` file. It is mapped, so that only the selected part is read."""
    with path.open("rb") as file:
        shape, dtype = read_header(file)
        present = path.stat().st_size - file.tell()

    def read(index: Index) -> np.ndarray:
        return np.load(path, mmap_mode="r", allow_pickle=False)[index]

    array = numeric_array("", shape, dtype, read)
    if array is None:
        raise InputError(
            f"{path} holds {_describe_type(dtype)}. Save the channels as one numeric array: "
            "np.save(name, np.asarray(H, dtype=complex))."
        )
    promised = array.size * dtype.itemsize
    if present < promised:
        raise damaged(path, f"it has {present:,} of the {promised:,} bytes of its array")
    return Contents("NumPy .npy", [array])


def read_member(path: Path, archive: zipfile.ZipFile, member: str) -> np.ndarray:
    """One whole array of the `.npz` file at `path`."""
    with archive.open(member) as file:
        shape, dtype = read_header(file)
        require_unpackable(
            f"{member.removesuffix('.npy')} in {path}",
            math.prod(shape) * dtype.itemsize,
            "Save a smaller part, or use .npy or HDF5, of which only the selected part is read.",
        )
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def array_members(path: Path, archive: zipfile.ZipFile) -> list[str]:
    """The entries of the `.npz` file at `path` that are arrays."""
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(_explain_other_archive(path, archive.namelist()))
    require_searchable(path, len(members), 0)
    return members


@contextmanager
def open_npz(path: Path) -> Iterator[Contents]:
    """The arrays of a `.npz` file, which can be read while the block lasts."""
    with zipfile.ZipFile(path) as archive:
        members = array_members(path, archive)

        def read(member: str, index: Index) -> np.ndarray:
            return read_member(path, archive, member)[index]

        arrays: list[StoredArray] = []
        unreadable = []
        for member in members:
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, dtype = read_header(file)
            if array := numeric_array(name, shape, dtype, partial(read, member)):
                arrays.append(array)
            else:
                unreadable.append((name, _describe_type(dtype)))
        yield Contents("NumPy .npz", arrays, unreadable=unreadable)


def _explain_other_archive(path: Path, members: list[str]) -> str:
    if any(name.startswith("xl/") or name == "content.xml" for name in members):
        return f"{path} is a spreadsheet workbook. Save the sheet with the channels as CSV."
    if any(name.endswith(".pkl") for name in members):
        return (
            f"{path} is a PyTorch file, which is never loaded because its pickle can run code. "
            "Save the channels with np.save(name, H.numpy())."
        )
    return f"{path} is a zip archive with no NumPy arrays. Unpack it and name the channel file itself."
