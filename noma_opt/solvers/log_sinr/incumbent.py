"""The best feasible allocation so far, and the marginal costs that its multipliers give."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.solvers.log_sinr.program import SinrProgram, value_at, watt_cost

ALIKE = 1e-6
"""The relative distance within which two values count as those of one local optimum."""
PROGRESS = 1e-9
"""The least relative gain that is more than the same optimum, found again."""


class Incumbent(NamedTuple):
    """The allocation. Its single numbers are arrays of length 1, as a kernel can change only arrays.

    Attributes:
        power: (N,).
        dual: (C + M,), the multipliers of the rows and then of the rate limits, if it `is_stationary`.
        steps: The Newton steps that were taken on the problem so far.
    """

    power: Floats
    dual: Floats
    value: Floats
    is_stationary: NDArray[np.bool_]
    steps: Ints


@kernel
def first_incumbent(program: SinrProgram, power: Floats) -> Incumbent:
    """That of a feasible `power`."""
    best = Incumbent(
        power=power.copy(),
        dual=np.zeros(len(program.table.noise) + len(program.rate_limit)),
        value=np.zeros(1),
        is_stationary=np.zeros(1, np.bool_),
        steps=np.zeros(1, np.int64),
    )
    best.value[0] = value_at(program, power)
    return best


@in_place_kernel
def offer(best: Incumbent, power: Floats, dual: Floats, value: float, is_stationary: bool) -> bool:
    """Keep `power` if it is better, and say so. A point is stationary if one that is all but as good is."""
    is_alike = abs(value - best.value[0]) <= ALIKE * abs(value) < np.inf
    is_better = value > best.value[0]
    if is_stationary and (is_better or (is_alike and not best.is_stationary[0])):
        best.is_stationary[0] = True
        for row in range(len(dual)):
            best.dual[row] = dual[row]
    elif is_better and not is_alike:
        best.is_stationary[0] = False
    if is_better:
        best.value[0] = value
        for i in range(len(power)):
            best.power[i] = power[i]
    return is_better


@in_place_kernel
def watt_price(program: SinrProgram, level: Floats, dual: Floats, dinkelbach_lambda: float, i: int) -> float:
    """What one more watt for stream `i` costs, with all the levels that it raises."""
    price = watt_cost(program, dinkelbach_lambda, i)
    for row in range(len(level)):
        if dual[row] > 0:
            price += dual[row] * program.table.coupling[row, i] / level[row]
    return price


@in_place_kernel
def bit_price(program: SinrProgram, dual: Floats, i: int) -> float:
    """What one more bit/s/Hz for stream `i` costs in the rate limits."""
    rows = len(program.table.noise)
    price = 0.0
    for limit in range(len(program.rate_limit)):
        price += dual[rows + limit] * program.rate_matrix[limit, i]
    return price
