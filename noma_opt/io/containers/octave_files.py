"""Reading what Octave's `save -hdf5` writes: a group for each value, with its `type` and its `value`.

As in MATLAB v7.3, the axes of every array are reversed, and so are the `dims` of a cell array.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from noma_opt.io.containers.hdf5_search import Hdf5Search
from noma_opt.io.containers.stored import SPARSE, matlab_subscripts

_NUMBERS = re.compile(r"(float |u?int\d+ )?(complex )?(diagonal )?(matrix|scalar)")
_OTHERS = {"sparse": SPARSE, "string": "text", "bool": "true/false values", "range": "a range"}


def is_octave_value(node: Any) -> bool:
    """Whether Octave wrote this entry of an HDF5 file."""
    return "OCTAVE_NEW_FORMAT" in node.attrs


def visit_octave(search: Hdf5Search, name: str, node: Any, depth: int = 0) -> None:
    """Add the arrays in the value `node` to `search`, under the names that Octave gives them."""
    search.count(1, depth)
    kind = node["type"][()].decode() if is_octave_value(node) else ""
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:
        search.unreadable.append((name, "an empty array"))
    elif _NUMBERS.fullmatch(kind):
        search.add(name, node["value"], reverse=True)
    elif kind == "cell":
        for subscripts, element in _elements(node["value"]):
            visit_octave(search, f"{name}{{{subscripts}}}", element, depth + 1)
    elif kind == "scalar struct":
        for field, member in node["value"].items():
            visit_octave(search, f"{name}.{field}", member, depth + 1)
    elif kind == "struct":
        # A struct array keeps each field as a cell array.
        for field, cells in node["value"].items():
            elements = [] if "OCTAVE_EMPTY_MATRIX" in cells.attrs else list(_elements(cells["value"]))
            for subscripts, element in elements:
                owner = name if len(elements) == 1 else f"{name}({subscripts})"
                visit_octave(search, f"{owner}.{field}", element, depth + 1)
    else:
        known = (description for word, description in _OTHERS.items() if word in kind)
        search.unreadable.append((name, next(known, "an Octave object")))


def _elements(cells: Any) -> Iterator[tuple[str, Any]]:
    """The cells, which are called `_0`, `_1`, ... down the columns, with their subscripts."""
    shape = cells["dims"][()][::-1].tolist()
    for number, key in sorted((int(key[1:]), key) for key in cells if key != "dims"):
        index = np.unravel_index(number, shape, order="F")
        yield matlab_subscripts([int(position) for position in index], shape), cells[key]
