"""The fallback: kernels compiled through nothing but `numba.njit`, with one lane.

It gives the same numbers, but takes longer to compile and to run.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from noma_opt.compiled import lanes
from noma_opt.compiled.definition import Definition

# numba imports much at its first use. That is done here, where Ctrl-C is held back.
numba.njit(lambda: np.zeros(1))()


@cache
def plain_entry(definition: Definition) -> Any:
    function = definition.with_callees(plain_entry)
    for name, value in definition.named.items():
        if getattr(value, "__module__", "") == lanes.__name__:
            function.__globals__[name] = _plain_lanes(value)
    # numba names its cache files after the function, and does not see edits to other files.
    function.__qualname__ += f"_{definition.digest}"
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # It has no place for a cache.
        return numba.njit(function, nogil=True, error_model="numpy")


@cache
def _plain_lanes(function: Callable[..., Any]) -> Any:
    return numba.njit(function)
