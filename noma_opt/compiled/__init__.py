"""Kernels: numerical loops that are interpreted for small jobs, and compiled by numba for large ones."""

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled.batches import over_batch
from noma_opt.compiled.clock import working_time
from noma_opt.compiled.cores import limit_threads, thread_count
from noma_opt.compiled.kernels import compiling, expect_work, in_place_kernel, kernel, one_off

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

__all__ = [
    "Floats",
    "Ints",
    "compiling",
    "expect_work",
    "in_place_kernel",
    "kernel",
    "limit_threads",
    "one_off",
    "over_batch",
    "thread_count",
    "working_time",
]
