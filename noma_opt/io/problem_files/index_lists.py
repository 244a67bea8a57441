"""Lists of streams, users and the like: from cells, padded arrays or JSON to lists that count from 0."""

import math
from typing import Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.problem_files.matlab_shapes import is_vector


def index_lists(name: str, value: Any, *, first: int, from_matlab: bool) -> Any:
    """The variable `name` as nested lists of whole numbers from 0, or as one such number.

    Args:
        first: The number from which the file counts. The number before it, or NaN, pads the rows of an array.
    """

    def number(item: Any) -> int:
        if isinstance(item, bool) or not isinstance(item, int | float) or item % 1:
            raise InputError(f"`{name}` holds {item!r:.40}, but must hold whole numbers.")
        if item < first:
            fix = " If you count from 0, give `count_from=0`." if item == 0 else ""
            raise InputError(f"`{name}` holds {item:g}, but its numbers count from {first}.{fix}")
        return int(item) - first

    def without_padding(rows: list[Any]) -> list[Any]:
        if rows and isinstance(rows[0], list):
            return [without_padding(row) for row in rows]
        while rows and isinstance(last := rows[-1], int | float) and (last == first - 1 or math.isnan(last)):
            rows.pop()
        return rows

    def nested(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            is_cell = item.dtype.hasobject
            if from_matlab and item.size == 1 and not is_cell:
                item = item.reshape(())
            elif from_matlab and (is_vector(item.shape) or not item.size):
                item = item.ravel()
            item = without_padding(item.tolist()) if item.ndim > 1 and not is_cell else item.tolist()
        return [nested(entry) for entry in item] if isinstance(item, list) else number(item)

    return nested(value)


def as_list(lists: Any) -> list[Any]:
    """`lists`, where a lone number stands for the list that holds it."""
    return lists if isinstance(lists, list) else [lists]


def all_numbers(lists: Any) -> list[int]:
    return (
        [number for entry in lists for number in all_numbers(entry)] if isinstance(lists, list) else [lists]
    )


def list_for_each(lists: Any, count: int) -> list[Any]:
    """A list for each of `count` things. Where there is only one, the file may hold just its list."""
    entries = as_list(lists)
    if count == 1 and _depth(entries) == 1:
        return [entries]
    return [as_list(entry) for entry in entries]


def decoding_lists(lists: Any, batch: tuple[int, ...], receivers: int) -> list[Any]:
    """`decodes` as a list for each receiver, and for each problem of the `batch` if they have their own."""
    entries = as_list(lists)
    # With one receiver, MATLAB leaves nothing of the axis that runs over the receivers.
    lacks_receivers = receivers == 1 and _depth(entries) == 2 and len(entries) > 1
    if batch and (_depth(entries) > 2 or lacks_receivers):
        return [decoding_lists(entry, batch[1:], receivers) for entry in entries]
    return list_for_each(entries, receivers)


def _depth(lists: Any) -> int:
    return 1 + max(map(_depth, lists), default=0) if isinstance(lists, list) else 0
