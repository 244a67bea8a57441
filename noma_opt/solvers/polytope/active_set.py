"""Newton's method on the multipliers of the active rows: the quick way through a program without rivals.

Derived in docs/global-optimum.md, "Newton's method on the multipliers". Given λ and π, each variable is
water-filled at its price. What remains is to bring the load G y of the active rows to 1, and λ to the ratio.
The method is not sure to converge, so its answer counts only if the bound confirms it. It takes lanes, and
one that has converged stays as it is.
"""

from typing import NamedTuple

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.compiled.lanes import any_lane, lane, select, zeros_of
from noma_opt.linear_algebra import factor_ldl, solve_ldl
from noma_opt.solvers.draft import log_iteration
from noma_opt.solvers.polytope.certificate import maximise_over_box, own_price, variable_price
from noma_opt.solvers.polytope.feasible_set import FILLS_ROW
from noma_opt.solvers.polytope.ratio import Ratio, ratio_at

_MAX_STEPS = 12
"""It usually takes five. After this many, the interior-point method is the quicker way."""
_MAX_RELEASES = 4
"""How often one step may drop rows from the active set, and solve again."""
_TOLERANCE = 1e-11
"""Of λ (relative) and of the active loads: a tenth of the gap that the bound must confirm."""
_RIDGE = 1e-9
"""Relative. With more active rows than positive variables, Newton's matrix is singular without it."""
_LEAST_LOAD_SCALE = 0.5
"""Steps are scaled by the load, but by no less than this, or an empty row's multiplier would never fall."""


class ActiveSet(NamedTuple):
    """The iterate, and the system for its next step.

    Attributes:
        y: (N,).
        multiplier: (M,), π.
        sensitivity: (N,), d = −dy/dprice.
        load: (M,), G y.
        is_active: (M,), 1 for the rows that the step is to fill, and 0 for those whose π goes to 0.
        hessian: (M, M), H = G diag(d) Gᵀ: how each load falls with each multiplier.
        excess: (M,), e: the fall of each load that would bring it to 1.
        factors: (M, M), those of H over the active rows.
        diagonal: (M,), working space for the factorisation.
        next_multiplier: (M,).
    """

    y: Floats
    multiplier: Floats
    sensitivity: Floats
    load: Floats
    is_active: Floats
    hessian: Floats
    excess: Floats
    factors: Floats
    diagonal: Floats
    next_multiplier: Floats


@kernel
def new_active_set(sample: float, rows: int, variables: int) -> ActiveSet:
    """Its numbers have as many lanes as `sample`."""
    # One allocation for each shape, since a single problem would notice more.
    per_variable = zeros_of(sample, (2, variables))
    per_row = zeros_of(sample, (6, rows))
    square = zeros_of(sample, (2, rows, rows))
    return ActiveSet(
        y=per_variable[0],
        multiplier=per_row[0],
        sensitivity=per_variable[1],
        load=per_row[1],
        is_active=per_row[2],
        hessian=square[0],
        excess=per_row[3],
        factors=square[1],
        diagonal=per_row[4],
        next_multiplier=per_row[5],
    )


@in_place_kernel
def _start(ratio: Ratio, matrix: Floats, y: Floats, multiplier: Floats) -> float:
    """Return λ after one step over the box, and price each row as if one head alone had to fill it."""
    maximise_over_box(ratio, max(ratio.base_utility / ratio.base_consumption, 0.0), y)
    dinkelbach_lambda = ratio_at(ratio, y).value
    for row in range(len(multiplier)):
        multiplier[row] = 0.0
    for i in range(len(y)):
        slope_at_one = ratio.weight[i] * ratio.snr[i] / (1 + ratio.snr[i])
        surplus = max(slope_at_one - own_price(ratio, dinkelbach_lambda, i), 0.0)
        for row in range(len(multiplier)):
            multiplier[row] += select(matrix[row, i] > FILLS_ROW, surplus, 0.0)
    return dinkelbach_lambda


@in_place_kernel
def _maximise_lagrangian(ratio: Ratio, matrix: Floats, dinkelbach_lambda: float, state: ActiveSet) -> float:
    """Water-fill y at the present prices, and find the loads and the active rows. Returns π · (1 − G y)."""
    for i in range(len(state.y)):
        level = 1 / variable_price(ratio, matrix, dinkelbach_lambda, state.multiplier, i)
        y = ratio.weight[i] * level - 1 / ratio.snr[i]
        state.y[i] = select(y > 0, y, 0.0)
        state.sensitivity[i] = select(y > 0, ratio.weight[i] * level * level, 0.0)
    slack_worth = 0.0
    for row in range(len(matrix)):
        load = 0.0
        for i in range(len(state.y)):
            load += matrix[row, i] * state.y[i]
        state.load[row] = load
        state.is_active[row] = select((state.multiplier[row] > 0) | (load > 1), 1.0, 0.0)
        slack_worth += state.multiplier[row] * (1 - load)
    return slack_worth


@in_place_kernel
def _linearise(cost: Floats, matrix: Floats, lambda_step: float, state: ActiveSet) -> None:
    """Fill H for the active rows, and e as it is once λ has made its step.

    Loads fall like 1 / π. Scaling e by the load makes this Newton's method on their reciprocals, which for a
    row that stands alone at high SNR ends in one step.
    """
    for row in range(len(matrix)):
        fall_per_lambda = 0.0
        for i in range(len(cost)):
            fall_per_lambda += matrix[row, i] * state.sensitivity[i] * cost[i]
        load = state.load[row]
        state.excess[row] = (load - 1) * max(load, _LEAST_LOAD_SCALE) - lambda_step * fall_per_lambda
        for other in range(row + 1):
            entry = 0.0
            if any_lane(state.is_active[row] * state.is_active[other] > 0):
                for i in range(len(cost)):
                    entry += matrix[row, i] * state.sensitivity[i] * matrix[other, i]
            state.hessian[row, other] = state.hessian[other, row] = entry


@in_place_kernel
def _solve_for_multipliers(state: ActiveSet) -> None:
    """Fill `next_multiplier` with the π⁺ of H π⁺ = H π + e on the active rows, and 0 on the others."""
    rows = len(state.multiplier)
    for row in range(rows):
        diagonal = state.hessian[row, row]
        total = state.excess[row] + _RIDGE * diagonal * state.multiplier[row]
        for other in range(rows):
            total += state.hessian[row, other] * state.multiplier[other]
            state.factors[row, other] = state.hessian[row, other]
        state.next_multiplier[row] = total
        # The factorisation holds an unknown at 0 if its pivot is not positive.
        state.factors[row, row] = select(state.is_active[row] > 0, diagonal * (1 + _RIDGE), 0.0)
    factor_ldl(state.factors, rows, rows, state.diagonal)
    solve_ldl(state.factors, state.next_multiplier)


@in_place_kernel
def _step(state: ActiveSet, is_running: bool) -> None:
    """Move to the next multipliers. While some would be negative, release their rows and solve again."""
    for _ in range(_MAX_RELEASES):
        _solve_for_multipliers(state)
        has_released = False
        for row in range(len(state.multiplier)):
            is_negative = state.next_multiplier[row] < 0
            state.is_active[row] = select(is_negative, 0.0, state.is_active[row])
            has_released |= is_negative
        if not any_lane(has_released & is_running):
            break
    for row in range(len(state.multiplier)):
        moved = max(state.next_multiplier[row], 0.0)
        state.multiplier[row] = select(is_running, moved, state.multiplier[row])


@in_place_kernel
def solve_by_active_set(
    ratio: Ratio, matrix: Floats, is_wanted: bool, state: ActiveSet, history: Floats, logged: int
) -> float:
    """Fill `state` with a point of `matrix` @ y ≤ 1 and its multipliers, and return the number of steps.

    Iterations are logged in `history` from row `logged` on.
    """
    dinkelbach_lambda = _start(ratio, matrix, state.y, state.multiplier)
    is_running = is_wanted
    steps = 0.0
    for step in range(_MAX_STEPS):
        steps += select(is_running, 1.0, 0.0)
        slack_worth = _maximise_lagrangian(ratio, matrix, dinkelbach_lambda, state)
        value, consumption = ratio_at(ratio, state.y)
        lambda_step = value + slack_worth / consumption - dinkelbach_lambda
        error = abs(lambda_step / value)
        for row in range(len(matrix)):
            error = max(error, state.is_active[row] * abs(state.load[row] - 1))
        entry = logged + step
        log_iteration(history, entry, lane(value, 0), lane(dinkelbach_lambda, 0), lane(error, 0), entry)
        is_running &= error > _TOLERANCE
        if not any_lane(is_running) or step == _MAX_STEPS - 1:
            break
        _linearise(ratio.cost, matrix, lambda_step, state)
        _step(state, is_running)
        dinkelbach_lambda += select(is_running, lambda_step, 0.0)
    highest_load = 1.0
    for row in range(len(matrix)):
        highest_load = max(highest_load, state.load[row])
    for i in range(len(state.y)):
        state.y[i] /= highest_load
    return steps
