"""The problem as this solver states it: N streams, and rows whose levels are affine in their powers.

It is that of docs/non-convex.md#everything-is-convex-but-one-function. A stream's SINR is its power over the
highest level D_c(p) among its rows. The rows after the streams' are the *power limits*: the caps and the
linear limits, scaled to read D_c(p) ≤ 1. Rates are log2(1 + SINR) here; the bands are in their weights.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.power_control import fill_least_powers, new_policy
from noma_opt.model.rate_table import RateTable, rate_of_sinr, row_level, sinr_of
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.objective import rate_utility


class SinrProgram(NamedTuple):
    """Maximise U / P, with U = `offset` + Σ utility(rate) − `penalty` · p and P = `circuit` + `cost` · p.

    Attributes:
        table: The streams' rows, and after them the power limits.
        weight: (N,), with `alpha`, each stream's α-fair utility.
        rate_matrix: (M, N), for the *rate limits*: `rate_matrix` @ rate ≤ `rate_limit`.
        circuit: 1, with a `cost` of 0, if the objective is no ratio.
    """

    table: RateTable
    weight: Floats
    penalty: Floats
    cost: Floats
    rate_matrix: Floats
    rate_limit: Floats
    offset: float
    circuit: float
    alpha: float


class Restriction(NamedTuple):
    """The program of some streams alone.

    Attributes:
        stream: Which streams of the whole program it has, and `row` which rows.
    """

    program: SinrProgram
    stream: Ints
    row: Ints


@in_place_kernel
def first_limit(table: RateTable) -> int:
    """The row of the first power limit."""
    return table.first_row[len(table.first_row) - 1]


@in_place_kernel
def watt_cost(program: SinrProgram, dinkelbach_lambda: float, stream: int) -> float:
    """What a watt for `stream` takes from U − λ P."""
    return program.penalty[stream] + dinkelbach_lambda * program.cost[stream]


@kernel
def row_levels(table: RateTable, power: Floats) -> Floats:
    """D(p) for all rows."""
    levels = np.empty(len(table.noise))
    for row in range(len(levels)):
        levels[row] = row_level(table, row, power)
    return levels


@in_place_kernel
def consumption_at(program: SinrProgram, power: Floats) -> float:
    consumption = program.circuit
    for i in range(len(power)):
        consumption += program.cost[i] * power[i]
    return consumption


@in_place_kernel
def value_at(program: SinrProgram, power: Floats) -> float:
    """The objective at `power`, feasible or not; −∞ where it has no value."""
    utility = program.offset
    for i in range(len(power)):
        if program.weight[i] > 0 and (power[i] > 0 or program.alpha > 0):
            rate = rate_of_sinr(sinr_of(program.table, i, power))
            utility += rate_utility(program.weight[i], rate, program.alpha)
        utility -= program.penalty[i] * power[i]
    value = utility / consumption_at(program, power)
    return -np.inf if math.isnan(value) else value


@kernel
def reach(program: SinrProgram, sinr: Floats, power: Floats) -> bool:
    """Replace `power`, a guess, by the least that gives `sinr`; say whether that is within all limits."""
    table = program.table
    if not fill_least_powers(table, sinr, new_policy(len(sinr)), power):
        return False
    fits = True
    for row in range(first_limit(table), len(table.noise)):
        fits = fits and row_level(table, row, power) <= 1 + ROUNDING
    for limit in range(len(program.rate_limit)):
        carried = 0.0
        for i in range(len(sinr)):
            carried += program.rate_matrix[limit, i] * rate_of_sinr(sinr[i])
        fits = fits and carried <= program.rate_limit[limit] * (1 + ROUNDING)
    return fits


@kernel
def picked(values: Floats, chosen: Ints) -> Floats:
    """`values[chosen]`, which takes numba far longer to compile."""
    result = np.empty(len(chosen))
    for j in range(len(chosen)):
        result[j] = values[chosen[j]]
    return result


@kernel
def restrict(program: SinrProgram, is_kept: NDArray[np.bool_], held_power: Floats) -> Restriction:
    """The program of the streams that are kept, while the others stay at their `held_power`."""
    table = program.table
    count = len(is_kept)
    stream = np.empty(count, np.int64)
    source = np.empty(len(table.noise), np.int64)
    first_row = np.zeros(count + 1, np.int64)
    streams = rows = 0
    for i in range(count):
        if is_kept[i]:
            for row in range(table.first_row[i], table.first_row[i + 1]):
                source[rows] = row
                rows += 1
            stream[streams] = i
            streams += 1
            first_row[streams] = rows
    stream = stream[:streams]
    for row in range(first_limit(table), len(table.noise)):
        for j in range(streams):
            if table.coupling[row, stream[j]] > 0:
                source[rows] = row
                rows += 1
                break
    source = source[:rows]

    noise = picked(table.noise, source)
    coupling = np.empty((rows, streams))
    for row in range(rows):
        for j in range(streams):
            coupling[row, j] = table.coupling[source[row], stream[j]]
        for i in range(count if streams < count else 0):
            noise[row] += 0.0 if is_kept[i] else table.coupling[source[row], i] * held_power[i]
    rate_matrix = np.empty((len(program.rate_limit), streams))
    for limit in range(len(rate_matrix)):
        for j in range(streams):
            rate_matrix[limit, j] = program.rate_matrix[limit, stream[j]]
    part = SinrProgram(
        table=RateTable(first_row[: streams + 1], noise, coupling),
        weight=picked(program.weight, stream),
        penalty=picked(program.penalty, stream),
        cost=picked(program.cost, stream),
        rate_matrix=rate_matrix,
        rate_limit=program.rate_limit,
        offset=program.offset,
        circuit=program.circuit,
        alpha=program.alpha,
    )
    return Restriction(part, stream, source)
