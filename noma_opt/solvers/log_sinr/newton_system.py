"""The Newton system of the program in `iterate`: its matrix, and its solution for one right side.

With slacks t and multipliers u, each inequality g ≤ 0 becomes g + t = 0 and u t = μ. The slacks, and all
multipliers but the rate limits', are eliminated as in any primal-dual method, which gives each inequality the
*barrier weight* u / t. Each x meets only its own stream's rows, so the x are eliminated too. That leaves a
dense system in the N values of z and the M multipliers of the rate limits.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.linear_algebra import add_outer_products, factor_ldl, solve_ldl
from noma_opt.solvers.log_sinr.iterate import SinrIterate, is_fixed
from noma_opt.solvers.log_sinr.program import SinrProgram, watt_cost


class OuterProducts(NamedTuple):
    """Σ `factor`[k] `vector`[k] `vector`[k]ᵀ, which is most of the matrix.

    The first N vectors are, for each stream, the mean of its rows' gradients under their barrier weights.

    Attributes:
        summed_weight: (N,), the barrier weights of each stream's rows. `summed_dual` sums their multipliers.
    """

    vector: Floats
    factor: Floats
    summed_weight: Floats
    summed_dual: Floats


class SinrNewtonSystem(NamedTuple):
    """The reduced system.

    Attributes:
        matrix: (N + M, N + M), in its upper triangle; then its LDLᵀ factors.
        unknowns: (N + M,), the right side and then the solution.
        x_row: (N, N + M), each x's row of the system before it was eliminated.
        x_inverse: (N,), the inverse of each x's pivot; 0 for a fixed x.
        barrier_weight: u / t, for each inequality.
        gradient: (2N,), of the Lagrangian that is maximised.
    """

    matrix: Floats
    unknowns: Floats
    x_row: Floats
    x_inverse: Floats
    barrier_weight: Floats
    gradient: Floats
    outer: OuterProducts


@kernel
def new_system(program: SinrProgram, inequalities: int) -> SinrNewtonSystem:
    rows, count = program.table.coupling.shape
    size = count + len(program.rate_limit)
    products = count + 2 * rows
    outer = OuterProducts(
        vector=np.empty((products, count)),
        factor=np.empty(products),
        summed_weight=np.empty(count),
        summed_dual=np.empty(count),
    )
    return SinrNewtonSystem(
        matrix=np.empty((size, size)),
        unknowns=np.empty(size),
        x_row=np.empty((count, size)),
        x_inverse=np.empty(count),
        barrier_weight=np.empty(inequalities),
        gradient=np.empty(2 * count),
        outer=outer,
    )


@in_place_kernel
def fill_gradient(
    program: SinrProgram, iterate: SinrIterate, dinkelbach_lambda: float, dual: Floats, gradient: Floats
) -> None:
    """The gradient of the objective less `dual` times the inequalities."""
    share = iterate.level_share
    rows, count = share.shape
    for i in range(count):
        gradient[i] = -watt_cost(program, dinkelbach_lambda, i) * iterate.power[i]
        gradient[count + i] = iterate.utility.slope[i]
        for limit in range(len(program.rate_limit)):
            gradient[count + i] -= dual[rows + limit] * program.rate_matrix[limit, i] * iterate.rate.slope[i]
    for row in range(rows):
        multiplier = dual[row]
        for j in range(count):
            gradient[j] -= multiplier * share[row, j]
        i = iterate.stream[row]
        if i >= 0:
            gradient[i] += multiplier
            gradient[count + i] -= multiplier * iterate.log_sinr.slope[i]
    at_lower_ends = dual[iterate.first_lower :]
    at_upper_ends = dual[iterate.first_upper :]
    for j in range(2 * count):
        with_ends = gradient[j] + at_lower_ends[j] - at_upper_ends[j]
        gradient[j] = 0.0 if is_fixed(iterate.low, iterate.high, j) else with_ends


@in_place_kernel
def _list_products(first_row: Ints, share: Floats, dual: Floats, weight: Floats, outer: OuterProducts) -> int:
    """List the rows' outer products, and return how many there are.

    A row adds its barrier weight times θ θᵀ, for its gradient θ, and its own curvature adds −u θ θᵀ. The
    weights grow without limit, so a stream's rows are taken about the mean of their gradients, where nothing
    large has to cancel. `_eliminate_x` adds what is left along that mean.
    """
    vector = outer.vector
    factor = outer.factor
    count = share.shape[1]
    place = count
    for i in range(count):
        first, end = first_row[i], first_row[i + 1]
        summed_weight = summed_dual = 0.0
        for row in range(first, end):
            summed_weight += weight[row]
            summed_dual += dual[row]
        outer.summed_weight[i] = summed_weight
        outer.summed_dual[i] = summed_dual
        if end == first + 1:  # The only row is the mean, so its curvature shares the mean's product.
            factor[i] = -summed_dual
            for j in range(count):
                vector[i, j] = share[first, j]
            continue
        factor[i] = 0.0
        for row in range(first, end):
            part = weight[row] / summed_weight
            for j in range(count):
                vector[i, j] = part * share[row, j] + (vector[i, j] if row > first else 0.0)
        for row in range(first, end):
            factor[place] = weight[row]
            factor[place + 1] = -dual[row]
            for j in range(count):
                vector[place, j] = share[row, j] - vector[i, j]
                vector[place + 1, j] = share[row, j]
            place += 2
    for row in range(first_row[count], len(share)):
        for j in range(count):
            vector[place, j] = share[row, j]
        factor[place] = weight[row] - dual[row]
        place += 1
    return place


@in_place_kernel
def _eliminate_x(
    rate_matrix: Floats, iterate: SinrIterate, system: SinrNewtonSystem, exactness: float
) -> bool:
    """Add what each x leaves of its rows' barrier weights; say whether all their pivots are positive."""
    rows, count = iterate.level_share.shape
    matrix = system.matrix
    x_row = system.x_row
    mean = system.outer.vector
    are_positive = True
    for i in range(count):
        x = count + i
        curvature = system.outer.summed_dual[i] * iterate.log_sinr.curvature[i] - iterate.utility.curvature[i]
        for limit in range(len(rate_matrix)):
            curvature += iterate.dual[rows + limit] * rate_matrix[limit, i] * iterate.rate.curvature[i]
        own = curvature if curvature > 0 else exactness * curvature
        own += system.barrier_weight[iterate.first_lower + x] + system.barrier_weight[iterate.first_upper + x]
        weight = system.outer.summed_weight[i]
        slope = iterate.log_sinr.slope[i]
        if is_fixed(iterate.low, iterate.high, x):
            inverse = 0.0
            weight_left = weight
        else:
            pivot = own + weight * slope * slope
            are_positive = are_positive and pivot > 0
            inverse = 1 / pivot
            weight_left = weight * own * inverse
        system.x_inverse[i] = inverse

        # The rows' gradient in z is their mean share less the unit vector i. Multiply its square out.
        system.outer.factor[i] += weight_left
        for j in range(count):
            matrix[min(i, j), max(i, j)] -= weight_left * mean[i, j]
            x_row[i, j] = weight * slope * mean[i, j]
        matrix[i, i] += weight_left * (1 - mean[i, i])
        x_row[i, i] -= weight * slope
        for limit in range(len(rate_matrix)):
            column = count + limit
            x_row[i, column] = rate_matrix[limit, i] * iterate.rate.slope[i]
            for j in range(column + 1):
                matrix[j, column] -= inverse * x_row[i, j] * x_row[i, column]
    return are_positive


@in_place_kernel
def factor_system(
    program: SinrProgram,
    iterate: SinrIterate,
    system: SinrNewtonSystem,
    dinkelbach_lambda: float,
    exactness: float,
) -> bool:
    """Assemble and factor the matrix; say whether it has the inertia that makes the step an ascent.

    Args:
        exactness: The share that is kept of any curvature of the wrong sign. With 0 the program is convex.
    """
    share = iterate.level_share
    rows, count = share.shape
    limits = len(program.rate_limit)
    matrix = system.matrix
    weight = system.barrier_weight
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            matrix[i, j] = 0.0
    products = _list_products(program.table.first_row, share, iterate.dual, weight, system.outer)
    if not _eliminate_x(program.rate_matrix, iterate, system, exactness):
        return False
    add_outer_products(matrix, system.outer.vector, system.outer.factor, products)

    diagonal = system.unknowns  # It is not needed yet.
    for i in range(count):
        cost = watt_cost(program, dinkelbach_lambda, i)
        diagonal[i] = (cost if cost > 0 else exactness * cost) * iterate.power[i]
        diagonal[i] += weight[iterate.first_lower + i] + weight[iterate.first_upper + i]
    for row in range(rows):
        multiplier = iterate.dual[row]
        for j in range(count):
            diagonal[j] += multiplier * share[row, j]
    for j in range(count):
        matrix[j, j] += diagonal[j]
        if is_fixed(iterate.low, iterate.high, j):
            matrix[j, j] = np.inf  # Its inverse pivot is 0, so it does not move.
    for limit in range(limits):
        matrix[count + limit, count + limit] -= 1 / weight[rows + limit]

    negative = factor_ldl(matrix, len(matrix), 0 if exactness > 0 else count, diagonal)
    for limit in range(count, count + limits):
        negative += matrix[limit, limit] == 0  # A limit's pivot that rounding has taken was negative.
    return negative == limits


@in_place_kernel
def solve_system(system: SinrNewtonSystem, step: Floats) -> None:
    """Fill `step` (2N,) for the right side `system.gradient`, and that of the limits in `system.unknowns`."""
    unknowns = system.unknowns
    x_row = system.x_row
    count = len(x_row)
    for j in range(count):
        unknowns[j] = system.gradient[j]
    for i in range(count):
        scaled = system.x_inverse[i] * system.gradient[count + i]
        for j in range(len(unknowns)):
            unknowns[j] -= scaled * x_row[i, j]
    solve_ldl(system.matrix, unknowns)
    for i in range(count):
        rest = system.gradient[count + i]
        for j in range(len(unknowns)):
            rest -= x_row[i, j] * unknowns[j]
        step[i] = unknowns[i]
        step[count + i] = rest * system.x_inverse[i]
