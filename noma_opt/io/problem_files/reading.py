"""Reading all variables of a problem file, once their names and sizes have been checked."""

import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.containers.formats import identify
from noma_opt.io.containers.numpy_files import read_npy
from noma_opt.io.containers.stored import reading, require_file, require_unpackable
from noma_opt.io.containers.text_files import read_text
from noma_opt.io.problem_files.hdf5_variables import hdf5_variables
from noma_opt.io.problem_files.matlab_variables import matlab_variables
from noma_opt.io.problem_files.python_variables import in_memory, is_json, json_variables, npz_variables
from noma_opt.io.problem_files.variables import StoredVariable, StoredVariables
from noma_opt.io.versions import require_readable_version

FORMAT_VERSION = 1
_VERSION = "format_version"
_MOST_NAMED = 8

Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class ProblemFile:
    """What a file holds.

    Attributes:
        values: By name, as `StoredVariable.read` gives them.
        from_matlab: Whether MATLAB's habits apply.
    """

    values: dict[str, Any]
    from_matlab: bool


def read_problem_file(path: Path, known: Collection[str], check: Callable[[Shapes], None]) -> ProblemFile:
    """The variables of a file, or the fields of its one struct.

    Args:
        known: The names that a variable can have.
        check: Gets the shapes before any values are read, and raises if they are too large.
    """
    with reading(path):
        require_file(path)
        with _opened(path) as stored:
            require_unpackable(str(path), stored.unpacked_bytes, "Split the batch over several files.")
            variables = _unwrapped(stored.by_name)
            if _VERSION in variables:
                version = np.asarray(variables.pop(_VERSION).read()).item()
                require_readable_version(str(path), version, FORMAT_VERSION)
            _require_known(list(variables), known)
            check({name: variable.shape for name, variable in variables.items()})
            values = {name: variable.read() for name, variable in variables.items()}
    return ProblemFile(values, stored.from_matlab)


@contextmanager
def _opened(path: Path) -> Iterator[StoredVariables]:
    kind = identify(path)
    if kind == "npz":
        with zipfile.ZipFile(path) as archive:
            yield npz_variables(path, archive)
    elif kind in ("hdf5", "v7.3"):
        import h5py

        with h5py.File(path, "r") as file:
            yield hdf5_variables(path, file, v73=kind == "v7.3")
    elif kind in ("v4", "v5"):
        yield matlab_variables(path, v4=kind == "v4")
    elif kind == "text" and is_json(path):
        yield json_variables(path)
    else:  # One array with no name, which can only be the gains.
        [array] = (read_npy(path) if kind == "npy" else read_text(path, None, real=True)).arrays
        gain = StoredVariable(array.shape, lambda: np.array(array.read((slice(None),) * len(array.shape))))
        yield StoredVariables({"gain": gain}, 8 * array.size)


def _unwrapped(variables: dict[str, StoredVariable]) -> dict[str, StoredVariable]:
    """The fields of a struct, if that is all that the file holds; else its `variables`."""
    if len(variables) == 1:
        [only] = variables.values()
        if only.shape in ((), (1, 1)) and isinstance(fields := only.read(), dict):
            return in_memory(fields)
    return dict(variables)


def _require_known(names: list[str], known: Collection[str]) -> None:
    unknown = [name for name in names if name not in known]
    if not unknown:
        return
    described = []
    for name in unknown[:_MOST_NAMED]:
        near = get_close_matches(name.lower(), known, n=1)
        described.append(f"{name!r:.70}" + (f" (did you mean {near[0]!r}?)" if near else ""))
    if more := len(unknown) - len(described):
        described.append(f"and {more:,} more")
    raise InputError(
        f"Unknown variable{'s' * (len(unknown) > 1)} {', '.join(described)}. "
        f"Give only the arguments of the problem, which are: {', '.join(known)}."
    )
