"""The variables of a MATLAB file up to v7."""

import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.io.containers.matlab_files import load_variables, unpacked_sizes
from noma_opt.io.containers.stored import require_searchable, require_unpackable
from noma_opt.io.problem_files.variables import MATLAB_OBJECT, StoredVariable, StoredVariables, unreadable
from noma_opt.thread_warnings import warnings_hidden


def matlab_variables(path: Path, *, v4: bool) -> StoredVariables:
    from scipy.io import whosmat

    packed_bytes = 0 if v4 else sum(unpacked_sizes(path))
    try:
        with path.open("rb") as file, warnings_hidden():
            listing = whosmat(file)
    except TypeError:  # SciPy cannot list a file that holds an object.
        raise unreadable(path, _name_of_object(load_variables(path)), MATLAB_OBJECT) from None
    loaded = cache(partial(load_variables, path, v4=v4))

    def read(name: str) -> Any:
        return _plain(path, name, loaded()[name], 0)

    require_searchable(path, sum(math.prod(shape) for _, shape, kind in listing if kind == "cell"), 0)
    by_name = {name: StoredVariable(shape, partial(read, name)) for name, shape, _ in listing}
    # Whole numbers are packed into single bytes, and a sparse matrix leaves out its zeros.
    dense_bytes = sum(8 * math.prod(shape) for _, shape, _ in listing)
    return StoredVariables(by_name, max(packed_bytes, dense_bytes), from_matlab=True)


def _name_of_object(variables: dict[str, Any]) -> str:
    """SciPy files an object under the name None, and keeps its own name in its first field."""
    from scipy.io.matlab import MatlabOpaque

    name, value = next(item for item in variables.items() if isinstance(item[1], MatlabOpaque))
    return bytes(value.flat[0][0]).decode(errors="replace") if name == "None" else name


def _plain(path: Path, name: str, value: Any, depth: int) -> Any:
    from scipy.sparse import issparse

    require_searchable(path, 0, depth)
    if issparse(value):
        require_unpackable(f"{name} in {path}", 8 * math.prod(value.shape))
        return value.toarray()
    if type(value) is not np.ndarray:
        raise unreadable(path, name, MATLAB_OBJECT)
    if value.dtype.names:
        if value.size != 1:
            raise unreadable(path, name, "an array of structs; give a batch as the first axis of gain")
        return {field: _plain(path, field, value.flat[0][field], depth + 1) for field in value.dtype.names}
    if value.dtype.hasobject:
        cells = np.empty(value.shape, object)
        for index in np.ndindex(value.shape):
            cells[index] = _plain(path, name, value[index], depth + 1)
        return cells
    return "\n".join(value.ravel().tolist()) if value.dtype.kind == "U" else value
