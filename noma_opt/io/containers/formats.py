"""Telling a channel file's format from its first bytes, whatever its name says."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from noma_opt.errors import InputError
from noma_opt.io.containers.hdf5_files import open_hdf5
from noma_opt.io.containers.matlab_files import is_matlab_hdf5, read_mat
from noma_opt.io.containers.numpy_files import open_npz, read_npy
from noma_opt.io.containers.stored import Contents, damaged, reading, require_file
from noma_opt.io.containers.text_files import read_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
# The signature may follow a user block, whose size is a power of two from 512 on.
_HDF5_OFFSETS = (0, 512, 1024, 2048, 4096)
_BINARY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5")
_OTHER_FORMATS: dict[tuple[bytes, ...], str] = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, which is never loaded because it can run code. Save the arrays with np.save"
    ),
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!"): "a compressed archive. Unpack it first",
    (b"\xd0\xcf\x11\xe0",): "a spreadsheet workbook. Save the sheet as CSV",
    (b"# Created by Octave", b"Octave-1-"): "in Octave's own format. Save it with save -v7",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the data itself with git lfs pull",
    (b"<!DOCTYPE", b"<!doctype", b"<html"): "a web page. Download the raw file instead",
}


@contextmanager
def open_contents(
    path: Path, variable: str | None, columns: str | None, *, real: bool = False
) -> Iterator[Contents]:
    """The arrays in the file at `path`, which can be read while the block lasts.

    Args:
        variable: The array that is wanted, if known, so that a reader can leave the others alone.
        columns: The layout of a text table.
        real: Whether the values are known to be real, so that a table needs no layout.
    """
    with reading(path):
        require_file(path)
        kind = identify(path)
        if columns is not None and kind != "text":
            raise InputError(
                f"`columns` is for text tables, and {path} is not one. Where an axis of size 2 holds the "
                "real and imaginary parts, call it re_im in `axes`."
            )
        if kind == "npy":
            yield read_npy(path)
        elif kind == "npz":
            with open_npz(path) as contents:
                yield contents
        elif kind in ("hdf5", "v7.3"):
            with open_hdf5(path, variable, v73=kind == "v7.3") as contents:
                yield contents
        elif kind in ("v4", "v5"):
            yield read_mat(path, variable, v4=kind == "v4")
        else:
            yield read_text(path, columns, real=real)


def identify(path: Path) -> str:
    """One of npy, npz, hdf5, v7.3, v5 (which includes v6 and v7), v4 and text."""
    with path.open("rb") as file:
        start = file.read(_HDF5_OFFSETS[-1] + len(_HDF5))
    suffix = path.suffix.lower()
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    if is_matlab_hdf5(start):
        return "v7.3"
    if any(start.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return "hdf5"
    if start.startswith(b"MATLAB 5.0 MAT-file") or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "v5"
    for signatures, explanation in _OTHER_FORMATS.items():
        if start.lstrip().startswith(signatures):
            raise InputError(f"{path} is {explanation}.")
    if suffix == ".mat" and b"\0" in start[:4]:
        return "v4"
    # `save -ascii` writes text under the name .mat, so that suffix alone proves nothing.
    if suffix in _BINARY_SUFFIXES or (suffix == ".mat" and start[:1] == b"M"):
        raise damaged(path, f"it does not start as a {suffix} file does")
    return "text"
