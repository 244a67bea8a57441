"""Restoring the shapes that MATLAB cannot hold: it has no vectors, and drops trailing axes of length 1."""

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.containers.stored import shape_text

Shape = tuple[int, ...]


def is_vector(shape: Shape) -> bool:
    """Whether MATLAB calls an array of this shape a row or a column."""
    return len(shape) == 2 and 1 in shape


def restored(name: str, values: np.ndarray, batch: Shape, own: dict[str, int]) -> tuple[np.ndarray, str]:
    """`values`, shaped so that they broadcast to the `batch` and then their `own` axes, and a note.

    The first of these readings that fits is taken: the shape as it is, which is how Python would read it;
    the shape with axes of length 1 at its end; and, for a vector, any one axis of its length. The note is
    empty unless the values could be for each problem as well as for all.

    Args:
        own: The axes that the variable has in one problem, by their names, with their lengths.
    """
    if values.size == 1:
        return values.reshape(()), ""
    target = (*batch, *own.values())
    shape = values.shape
    candidates = [(*shape, *(1,) * dropped) for dropped in range(len(target) - len(shape) + 1)]
    if is_vector(shape):
        candidates += [(values.size, *(1,) * after) for after in range(len(target))]
    whole = [(*(1,) * (len(target) - len(candidate)), *candidate) for candidate in candidates]
    readings = [reading for reading in dict.fromkeys(whole) if _broadcasts(reading, target)]
    if not readings:
        axes = " x ".join(["problems"] * len(batch) + list(own))
        allowed = f" or {axes}, which is {shape_text(target)}" if target else ""
        raise InputError(f"`{name}` is {shape_text(shape)}, but must be one number{allowed}.")

    def is_for_each_problem(reading: Shape) -> bool:
        return any(length > 1 for length in reading[: len(batch)])

    taken = readings[0]
    note = ""
    is_row = shape[0] == 1  # A row never runs along the batch, if it can run along anything else.
    if not is_row and len(set(map(is_for_each_problem, readings))) > 1:
        how = "one entry for each problem" if is_for_each_problem(taken) else "the same for every problem"
        note = (
            f"`{name}` is {shape_text(shape)}, which fits in more than one way, and was read as {how}. "
            f"To leave no doubt, make it {shape_text(target)}."
        )
    return values.reshape(taken if is_for_each_problem(taken) else taken[len(batch) :]), note


def _broadcasts(shape: Shape, target: Shape) -> bool:
    return all(length in (1, room) for length, room in zip(shape, target, strict=True))
