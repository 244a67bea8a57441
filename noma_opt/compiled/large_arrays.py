"""Making a batch's large arrays on all cores. Touching fresh memory costs as much as a quick solver does."""

import math

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled.batches import in_threads

_PIECE = 1 << 15  # Numbers that stay in the processor's cache from one pass to the next.
_PIECES_FOR_A_THREAD = 16


def filled(shape: tuple[int, ...], value: float) -> NDArray[np.float64]:
    """`np.full`."""
    array = np.empty(shape)
    if array.size < _PIECE * _PIECES_FOR_A_THREAD:
        array.fill(value)
    else:
        flat = array.reshape(-1)
        in_threads(
            lambda start, stop: flat[start:stop].fill(value), 0, flat.size, _PIECE * _PIECES_FOR_A_THREAD
        )
    return array


def copy_with_range(array: NDArray[np.generic]) -> tuple[NDArray[np.float64], float, float]:
    """A C-ordered float64 copy of a non-empty `array`, and its least and greatest entry (NaN if one is)."""
    if array.size < _PIECE * _PIECES_FOR_A_THREAD:
        copy = np.array(array, np.float64, order="C")
        return copy, copy.item(copy.argmin()), copy.item(copy.argmax())  # Quicker to call than `min`.
    copy = np.empty(array.shape)
    ends: list[float] = []
    step = math.ceil(_PIECE * len(array) / array.size)

    def copy_rows(start: int, stop: int) -> None:
        for first in range(start, stop, step):
            rows = slice(first, min(first + step, stop))
            copy[rows] = array[rows]
            ends.extend((copy[rows].min(), copy[rows].max()))

    in_threads(copy_rows, 0, len(array), step * _PIECES_FOR_A_THREAD)
    return copy, np.min(ends), np.max(ends)
