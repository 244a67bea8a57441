"""The variables of an `.npz` file or of a JSON object."""

import json
import math
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

from noma_opt.errors import InputError
from noma_opt.io.containers.numpy_files import array_members, read_header, read_member
from noma_opt.io.containers.stored import MAX_TEXT_BYTES
from noma_opt.io.problem_files.variables import StoredVariable, StoredVariables, unreadable

_PICKLED = (
    "pickled Python objects, which are never loaded because they can run code. Pad lists of different "
    "lengths with -1, leave out what is None, or save as JSON"
)


def npz_variables(path: Path, archive: zipfile.ZipFile) -> StoredVariables:
    """Those of the open `archive`."""

    def read(member: str) -> Any:
        values = read_member(path, archive, member)
        return values.astype(str).item() if values.dtype.kind in "US" and values.size == 1 else values

    by_name = {}
    unpacked_bytes = 0
    for member in array_members(path, archive):
        name = member.removesuffix(".npy")
        with archive.open(member) as file:
            shape, dtype = read_header(file)
        if dtype.hasobject:
            raise unreadable(path, name, _PICKLED)
        by_name[name] = StoredVariable(shape, partial(read, member))
        unpacked_bytes += math.prod(shape) * max(8, dtype.itemsize)
    return StoredVariables(by_name, unpacked_bytes)


def is_json(path: Path) -> bool:
    """Whether a text file is meant as JSON, in any of the encodings of Unicode."""
    with path.open("rb") as file:
        start = file.read(256)
    return path.suffix.lower() == ".json" or start.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"{")


def json_variables(path: Path) -> StoredVariables:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"{path} is past the limit of {MAX_TEXT_BYTES / 2**20:g} MiB for text. Use .npz.")

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for name, value in pairs:
            if name in members:
                raise InputError(f"{path} gives the variable {name!r:.60} twice. Keep one of them.")
            members[name] = value
        return members

    try:
        members = json.loads(path.read_bytes(), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        found = error.doc[error.pos : error.pos + 20].partition("\n")[0]
        raise InputError(
            f"{path} is not valid JSON at line {error.lineno}, column {error.colno}"
            f"{f', before {found!r}' if found else ''}: {error.msg}."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not in UTF-8, UTF-16 or UTF-32, as JSON must be.") from None
    if not isinstance(members, dict):
        raise InputError(f'{path} must hold one object with the variables, as in {{"gain": ...}}.')
    return StoredVariables(in_memory(members), unpacked_bytes=0)


def in_memory(values: dict[str, Any]) -> dict[str, StoredVariable]:
    """Variables that have been read already."""
    return {name: StoredVariable((), partial(values.get, name)) for name in values}
