"""Narrowing a box by the constraints alone, so that no feasible point is lost.

This is interval propagation: each term of a row can be at most what the least of the others leaves to it.
"""

import math

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.solvers.log_difference.program import NO_LEVEL, LogProgram, Ranges, noise_of

PAD = 1e-13
"""The relative margin by which a box is left wider than computed, so that rounding cuts nothing off."""
_LARGEST_EXPONENT = 600.0  # Short of an overflow.
_PASSES = 2  # Over all rows. Any number is valid.


@in_place_kernel
def _least_of(coefficient: Floats, first: int, size: int, box: Ranges) -> tuple[float, float]:
    """The least of a linear function over `box`, and the size of its terms."""
    least = magnitude = 0.0
    for j in range(size):
        term = coefficient[j] * (box.low[first + j] if coefficient[j] > 0 else box.high[first + j])
        least += term
        magnitude += abs(term)
    return least, magnitude


@in_place_kernel
def _hand_out(coefficient: Floats, first: int, size: int, room: float, box: Ranges) -> None:
    """Keep each term of a linear function within `room` of its least."""
    for j in range(size):
        low, high = box.low[first + j], box.high[first + j]
        if abs(coefficient[j]) * (high - low) > room:
            if coefficient[j] > 0:
                box.high[first + j] = low + room / coefficient[j]
            else:
                box.low[first + j] = high + room / coefficient[j]


@in_place_kernel
def _narrow_level(program: LogProgram, level: int, box: Ranges) -> bool:
    """Narrow a level by its powers, and the powers by the level; say whether a point is left."""
    coefficient = program.levels.coefficient[level]
    first, size = program.levels.first[level], program.levels.size[level]
    least = most = 0.0
    for j in range(size):
        least += coefficient[j] * box.low[first + j]
        most += coefficient[j] * box.high[first + j]
    box.least_heard[level] = max(box.least_heard[level], least * (1 - PAD))
    box.most_heard[level] = min(box.most_heard[level], most * (1 + PAD))
    if box.least_heard[level] > box.most_heard[level]:
        return False
    room_to_rise = box.most_heard[level] - least * (1 - PAD)
    room_to_fall = most * (1 + PAD) - box.least_heard[level]
    for j in range(size):
        low, high = box.low[first + j], box.high[first + j]
        if coefficient[j] * (high - low) > room_to_rise:
            box.high[first + j] = low + room_to_rise / coefficient[j]
        if coefficient[j] * (high - low) > room_to_fall:
            box.low[first + j] = high - room_to_fall / coefficient[j]
    return True


@in_place_kernel
def _narrow_row(program: LogProgram, row: int, box: Ranges) -> bool:
    """Narrow a row's variables and levels; say whether a point is left."""
    coefficient = program.rows.coefficient[row]
    first, size = program.rows.first[row], program.rows.size[row]
    subtracted = program.subtracted[row]
    added = program.added[row]
    noise = noise_of(program, box, subtracted) if subtracted != NO_LEVEL else 1.0
    most_subtracted = math.log1p(box.most_heard[subtracted] / noise) if subtracted != NO_LEVEL else 0.0
    least_added = math.log1p(box.least_heard[added]) if added != NO_LEVEL else 0.0
    least, magnitude = _least_of(coefficient, first, size, box)
    magnitude += abs(program.limit[row]) + most_subtracted + least_added
    room = program.limit[row] - (least - most_subtracted + least_added) + PAD * magnitude
    if room < 0:
        return False
    _hand_out(coefficient, first, size, room, box)
    if subtracted != NO_LEVEL:
        box.least_heard[subtracted] = max(
            box.least_heard[subtracted], noise * math.expm1(most_subtracted - room)
        )
    if added != NO_LEVEL:
        most = math.expm1(min(least_added + room, _LARGEST_EXPONENT))
        box.most_heard[added] = min(box.most_heard[added], most)
    return True


@in_place_kernel
def propagate(program: LogProgram, box: Ranges) -> bool:
    """Narrow `box` by every row and level; say whether a point is left."""
    rows = len(program.added)
    variables = len(box.low)
    for turn in range(_PASSES + 1):
        for level in range(len(box.least_heard)):
            if not _narrow_level(program, level, box):
                return False
        if turn == _PASSES:  # The levels come first and last.
            break
        for row in range(rows):
            if not _narrow_row(program, row, box):
                return False
        for row in range(len(program.border)):
            limit = program.limit[rows + row]
            least, magnitude = _least_of(program.border[row], 0, variables, box)
            room = limit - least + PAD * (magnitude + abs(limit))
            if room < 0:
                return False
            _hand_out(program.border[row], 0, variables, room, box)
    is_left = True
    for j in range(variables):
        is_left = is_left and box.low[j] <= box.high[j]
    return is_left
