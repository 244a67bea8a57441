"""Narrowing a box by the constraints alone, so that no feasible point is lost.

See docs/non-convex.md#narrowing.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.linear_algebra import solve_factored
from noma_opt.model.power_control import choose_rows, new_policy, solve_policy
from noma_opt.model.rate_table import LN2, RateTable, rate_of_sinr, row_level
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.log_sinr.program import SinrProgram, first_limit

_PAD = 1e-13  # The relative margin by which a box is left wider than computed, so that rounding cuts nothing.
_LARGEST_EXPONENT = 500.0  # Well short of an overflow.


@in_place_kernel
def _apply_rate_limits(program: SinrProgram, box: Box) -> None:
    """Cap each SINR by what the others' least rates leave of each limit on rates."""
    for limit in range(len(program.rate_limit)):
        left = program.rate_limit[limit] * (1 + 10 * ROUNDING)
        for i in range(len(box.least_sinr)):
            left -= program.rate_matrix[limit, i] * rate_of_sinr(box.least_sinr[i])
        for i in range(len(box.least_sinr)):
            if program.rate_matrix[limit, i] > 0:
                growth = math.expm1(min(LN2 * left / program.rate_matrix[limit, i], _LARGEST_EXPONENT))
                box.most_sinr[i] = min(box.most_sinr[i], box.least_sinr[i] * (1 + growth) + growth)


@in_place_kernel
def _limit_level(table: RateTable, row: int, allowed: float, box: Box) -> tuple[float, float]:
    """Lower the most powers so that each alone keeps the level of `row` under `allowed`.

    Returns the least and the most level that the box had.
    """
    least = most = table.noise[row]
    for j in range(len(box.least_power)):
        least += table.coupling[row, j] * box.least_power[j]
        most += table.coupling[row, j] * box.most_power[j]
    room = allowed * (1 + _PAD) - least
    if most > allowed and room >= 0:
        for j in range(len(box.least_power)):
            if table.coupling[row, j] * (box.most_power[j] - box.least_power[j]) > room:
                box.most_power[j] = box.least_power[j] + room / table.coupling[row, j]
    return least, most


@in_place_kernel
def _narrow_stream(table: RateTable, i: int, box: Box) -> bool:
    """Narrow by power = SINR · level for stream `i`; say whether a point is left."""
    allowed = box.most_power[i] / box.least_sinr[i] if box.least_sinr[i] > 0 else np.inf
    least_level = most_level = 0.0
    level_at_most_power = 0.0  # The least, if the stream itself has its most power and so distorts most.
    for row in range(table.first_row[i], table.first_row[i + 1]):
        least, most = _limit_level(table, row, allowed, box)
        if least > allowed * (1 + _PAD):
            return False
        distortion = table.coupling[row, i] * (box.most_power[i] - box.least_power[i])
        least_level = max(least_level, least)
        most_level = max(most_level, most)
        level_at_most_power = max(level_at_most_power, least + distortion)
    most_sinr = box.most_power[i] / level_at_most_power
    box.least_power[i] = max(box.least_power[i], box.least_sinr[i] * least_level * (1 - _PAD))
    box.most_power[i] = min(box.most_power[i], box.most_sinr[i] * most_level * (1 + _PAD))
    box.least_sinr[i] = max(box.least_sinr[i], box.least_power[i] / most_level * (1 - _PAD))
    box.most_sinr[i] = min(box.most_sinr[i], min(most_sinr, box.most_power[i] / least_level) * (1 + _PAD))
    return box.least_power[i] <= box.most_power[i] and box.least_sinr[i] <= box.most_sinr[i]


@in_place_kernel
def propagate(program: SinrProgram, box: Box) -> bool:
    """Narrow the SINRs by the powers and the powers by the SINRs, row by row; say whether a point is left."""
    table = program.table
    _apply_rate_limits(program, box)
    for i in range(len(box.least_sinr)):
        is_off = box.most_power[i] == 0 and box.least_sinr[i] == 0 <= box.most_sinr[i]
        if is_off:
            box.most_sinr[i] = 0.0
        elif not _narrow_stream(table, i, box):
            return False
    for row in range(first_limit(table), len(table.noise)):
        least_level, _ = _limit_level(table, row, 1 + ROUNDING, box)
        if least_level > (1 + ROUNDING) * (1 + _PAD):
            return False
    return True


@in_place_kernel
def _rise_of(table: RateTable, row: int, change: Floats) -> float:
    """How much the level of `row` rises with a `change` of the powers."""
    rise = 0.0
    for j in range(len(change)):
        rise += table.coupling[row, j] * change[j]
    return rise


@kernel
def narrow_by_least_powers(program: SinrProgram, box: Box) -> bool:
    """Narrow `box` by the least powers p* of its lowest SINRs; say whether a point is left.

    Every point of the box is p* + M e for some extra powers e ≥ 0, where M = (I − B)⁻¹ ≥ 0 is how all powers
    respond to them. So the limits bound each e, and with it each SINR.
    """
    table = program.table
    count = len(box.least_sinr)
    policy = new_policy(count)
    sinr = np.empty(count)
    for i in range(count):
        sinr[i] = box.least_sinr[i] * (1 - _PAD)
    least = np.empty(count)
    choose_rows(table, box.least_power, policy)
    if not solve_policy(table, sinr, policy, least):
        return False
    room = np.empty(len(table.noise))
    for row in range(first_limit(table), len(room)):
        room[row] = 1 + ROUNDING + _PAD - row_level(table, row, least)
        if not room[row] >= 0:
            return False

    response = np.empty(count)
    for i in range(count):
        box.least_power[i] = max(box.least_power[i], least[i])
        if box.most_sinr[i] <= box.least_sinr[i]:
            continue
        for j in range(count):
            response[j] = 1.0 if j == i else 0.0
        solve_factored(policy.factors, response)
        extra = np.inf
        for row in range(first_limit(table), len(room)):
            use = _rise_of(table, row, response)
            if use > 0:
                extra = min(extra, room[row] / use)
        for j in range(count):
            if response[j] > 0:
                extra = min(extra, max(box.most_power[j] * (1 + _PAD) - least[j], 0.0) / response[j])
        level = row_level(table, policy.row[i], least) + extra * _rise_of(table, policy.row[i], response)
        box.most_sinr[i] = min(box.most_sinr[i], (box.least_sinr[i] + extra / level) * (1 + _PAD))
    return propagate(program, box)
