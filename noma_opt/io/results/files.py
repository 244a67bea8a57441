"""Saving a result as `.npz`, `.mat`, `.json` or `.csv`, and loading it back."""

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.atomic import atomic_path, require_writable
from noma_opt.errors import InputError
from noma_opt.io.containers.matlab_files import is_matlab_hdf5, load_variables
from noma_opt.io.containers.numpy_files import read_member
from noma_opt.io.containers.stored import MAX_TEXT_BYTES, as_path, reading, require_file, require_unpackable
from noma_opt.io.results.fields import (
    TYPES_FIELD,
    VERSION_FIELD,
    Field,
    as_array,
    as_json,
    describe,
    is_text_array,
    plain_fields,
    restore,
)
from noma_opt.io.results.network_table import (
    ONLY_OF_NETWORKS,
    is_of_a_network,
    read_network_csv,
    write_network_csv,
)
from noma_opt.io.results.records import Solved, result_record
from noma_opt.io.results.table import write_csv
from noma_opt.io.versions import require_readable_version

FORMAT_VERSION = 1

_Fields = Mapping[str, Field]


def check_result_path(path: str | os.PathLike[str]) -> Path:
    """`path` as a `Path`, once it is clear that a result can be saved there."""
    file = as_path(path)
    if file.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot save to {file}: end the name in one of {', '.join(_WRITERS)}.")
    require_writable(file)
    return file


def save_result(path: str | os.PathLike[str], record: Solved | Mapping[str, object]) -> None:
    """Save a result in the format that the suffix of `path` names. The file is either whole or untouched.

    Args:
        path: Ends in `.npz`, `.mat` or `.json`, which keep everything, or in `.csv`, a table of the users,
            and of a network's streams and transmitters.
        record: A `Result`, single or a batch. Or else names and their values: numbers, texts, lists of
            texts, None, and NumPy arrays of numbers or texts.

    Raises:
        InputError: The file cannot be written, or a value cannot be saved.

    Examples:
        >>> import noma_opt as no
        >>> no.save_result("result.mat", no.solve(no.Problem([[[1e4], [1e3]]])))
        >>> no.load_result("result.mat")["status"]
        'optimal'
    """
    file = check_result_path(path)
    fields = plain_fields(result_record(record) if isinstance(record, Solved) else record)
    with atomic_path(file.resolve()) as partial:
        _WRITERS[file.suffix.lower()](partial, fields)


def load_result(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `save_result` wrote to a file, as a dict of its fields.

    Args:
        path: Ends in `.npz`, `.mat` or `.json`, or in `.csv` for the table of a network's result.

    Raises:
        InputError: The file is damaged, is no saved result, or comes from a newer version of the format.

    Examples:
        >>> import noma_opt as no
        >>> no.save_result("mine.json", {"seed": 3})
        >>> no.load_result("mine.json")
        {'seed': 3}
    """
    file = as_path(path)
    if file.suffix.lower() not in _READERS:
        raise InputError(f"Cannot load {file}: results are in {', '.join(_READERS)} files.")
    if file.suffix.lower() == ".csv" and not file.exists():
        raise InputError(f"{file} does not exist. {ONLY_OF_NETWORKS}")
    with reading(file):
        require_file(file)
        stored = _READERS[file.suffix.lower()](file)
        if not isinstance(stored, dict) or VERSION_FIELD not in stored:
            raise InputError(
                f"{file} is not a saved result: it has no {VERSION_FIELD}. "
                "Results come from save_result; channels are read by load_channels."
            )
        require_readable_version(str(file), np.asarray(stored[VERSION_FIELD]).item(), FORMAT_VERSION)
        types = stored[TYPES_FIELD]
        if not isinstance(types, dict):
            types = json.loads(types.item())
        return {name: restore(stored[name], description) for name, description in types.items()}


def to_json(record: Mapping[str, object]) -> str:
    """`record` as strict JSON: NaN and infinities are null, and a complex array is its `real` and `imag`."""
    return _dump({name: as_json(value) for name, value in plain_fields(record).items()})


def _dump(members: Mapping[str, object]) -> str:
    """A JSON object with one member a line."""
    lines = (f"  {json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in members.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def _types(fields: _Fields) -> dict[str, object]:
    return {name: describe(value) for name, value in fields.items()}


def _arrays(fields: _Fields) -> dict[str, np.ndarray]:
    whole: _Fields = {VERSION_FIELD: FORMAT_VERSION, **fields, TYPES_FIELD: json.dumps(_types(fields))}
    return {name: as_array(value) for name, value in whole.items()}


def _write_npz(path: Path, fields: _Fields) -> None:
    # np.savez takes the names as keywords, so it cannot store a field called `file`.
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in _arrays(fields).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, values, allow_pickle=False)


def _write_mat(path: Path, fields: _Fields) -> None:
    from scipy.io import savemat

    arrays = {name: _with_doubles(values) for name, values in _arrays(fields).items()}
    for name, value in fields.items():
        if isinstance(value, list) or is_text_array(value):
            arrays[name] = np.array(value, dtype=object)
    with path.open("wb") as file:
        savemat(file, arrays, oned_as="column", do_compression=True)


def _with_doubles(values: np.ndarray) -> np.ndarray:
    """Integers as doubles where that is exact, since MATLAB rounds all arithmetic with an integer."""
    is_exact = values.dtype.kind in "iu" and (
        not values.size or -(2**53) <= values.min() <= values.max() <= 2**53
    )
    return values.astype(float) if is_exact else values


def _write_json(path: Path, fields: _Fields) -> None:
    members = {name: as_json(value) for name, value in fields.items()}
    text = _dump({VERSION_FIELD: FORMAT_VERSION, **members, TYPES_FIELD: _types(fields)})
    path.write_text(text + "\n", encoding="utf-8")


def _write_csv(path: Path, fields: _Fields) -> None:
    if is_of_a_network(fields):
        write_network_csv(path, fields, FORMAT_VERSION)
    else:
        write_csv(path, fields)


def _read_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if f"{VERSION_FIELD}.npy" not in members:
            return {}
        require_unpackable(str(path), sum(member.file_size for member in archive.infolist()))
        return {member.removesuffix(".npy"): read_member(path, archive, member) for member in members}


def _read_mat(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        if is_matlab_hdf5(file.read(128)):
            raise InputError(f"{path} is a MATLAB v7.3 file, and results are v7. Save it again with -v7.")
    return load_variables(path)


def _read_json(path: Path) -> Any:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES / 2**20:g} MiB for text. Use .npz.")
    return json.loads(path.read_bytes())


_WRITERS: dict[str, Callable[[Path, _Fields], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".json": _write_json,
    ".csv": _write_csv,
}
_READERS: dict[str, Callable[[Path], Any]] = {
    ".npz": _read_npz,
    ".mat": _read_mat,
    ".json": _read_json,
    ".csv": read_network_csv,
}
