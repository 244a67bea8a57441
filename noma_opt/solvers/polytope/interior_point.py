"""A primal-dual interior-point method for the program, with Dinkelbach's λ updated at every step.

Derived in docs/global-optimum.md, "The interior-point method". The optimum solves, as μ → 0,

    ω + ζ = λ c + b + Gᵀ π,     G y + s = r,     ω (1 + a y) = w a,     ζ y = μ,     π s = μ.

Steps are Mehrotra's predictor and corrector, which share one factorisation.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.linear_algebra import add_outer_products, factor_ldl, solve_ldl
from noma_opt.solvers.draft import log_iteration
from noma_opt.solvers.polytope.certificate import (
    TARGET_GAP,
    maximise_over_box,
    own_price,
    slope_at,
    upper_bound,
)
from noma_opt.solvers.polytope.feasible_set import Polytope
from noma_opt.solvers.polytope.ratio import Ratio, ratio_at

MAX_STEPS = 100
_MEHROTRA_STEPS = 25
"""Mehrotra's rule can cycle. After this many steps come cautious ones, which do not."""
_CAUTIOUS_CENTRING = 0.2
"""The share of μ at which a cautious step aims."""
_TO_BOUNDARY = 0.995
"""The share of the way to the orthant's boundary that a step may go."""
_CAUTIOUS_TO_BOUNDARY = 0.9

_START_LEAST_Y = 0.3
"""No variable starts lower, unless its price is above every slope."""
_START_LOAD = 0.9
"""No cap or limit starts fuller."""
_START_MARGIN = 0.1
"""The first μ as a share of the greatest slope, and the least first slack as a share of its row's terms."""

_LAMBDA_ROUNDING = 1e-13
"""A relative change of λ that is all rounding."""
_ROW_ROUNDING = 1e-14
"""The excess of a row, relative to its terms, that is all rounding."""
_NEARLY_ACTIVE = 1e-9
"""A row with less relative slack at the optimum over the box needs its multiplier."""
_BOUND_FROM_GAP = 10 * TARGET_GAP
"""The bound costs as much as a step, so it is not tried before the relative complementarity is this small."""
_EXHAUSTED_GAP = 1e-24
"""At this relative complementarity, further steps change no digit."""
_TINY = 1e-300
"""Stands in for a scale of 0, to divide by."""


class ProgramSolution(NamedTuple):
    """A point of the polytope, and the multipliers that give `bound`."""

    y: Floats
    multiplier: Floats
    bound: float
    steps: int


class _PrimalDual(NamedTuple):
    """An iterate, or a direction.

    Attributes:
        y: (N,).
        sign_multiplier: (N,), ζ, of y ≥ 0.
        slope: (N,), ω. As a variable of its own, it keeps Newton's method quick at any SNR.
        slack: (M,), s.
        multiplier: (M,), π.
    """

    y: Floats
    sign_multiplier: Floats
    slope: Floats
    slack: Floats
    multiplier: Floats


class _NewtonSystem(NamedTuple):
    """Newton's equations.

    Attributes:
        factors: (N, N), those of the matrix.
        diagonal: (N,), working space for the factorisation.
        inverse_y: (N,), 1 / y.
        log_slope: (N,), a / (1 + a y).
        inverse_slack: (M,), 1 / s.
        row_weight: (M,), π / s.
        residual: (M,), G y + s − r.
    """

    factors: Floats
    diagonal: Floats
    inverse_y: Floats
    log_slope: Floats
    inverse_slack: Floats
    row_weight: Floats
    residual: Floats


@kernel
def _new_point(rows: int, variables: int) -> _PrimalDual:
    return _PrimalDual(
        y=np.zeros(variables),
        sign_multiplier=np.zeros(variables),
        slope=np.zeros(variables),
        slack=np.zeros(rows),
        multiplier=np.zeros(rows),
    )


@in_place_kernel
def _row_excess(polytope: Polytope, y: Floats, row: int) -> float:
    """(G y − r)[row]."""
    excess = -polytope.rhs[row]
    for i in range(len(y)):
        excess += polytope.matrix[row, i] * y[i]
    return excess


@in_place_kernel
def _row_size(polytope: Polytope, y: Floats, row: int) -> float:
    """(|G| y)[row]."""
    size = 0.0
    for i in range(len(y)):
        size += abs(polytope.matrix[row, i]) * y[i]
    return size


@in_place_kernel
def _dinkelbach_over_box(ratio: Ratio, y: Floats) -> float:
    """Fill `y` with the maximiser of the ratio over 0 ≤ y ≤ 1, and return the ratio there."""
    previous = max(ratio.base_utility / ratio.base_consumption, 0.0)
    maximise_over_box(ratio, previous, y)
    dinkelbach_lambda = ratio_at(ratio, y).value
    for _ in range(MAX_STEPS):
        maximise_over_box(ratio, dinkelbach_lambda, y)
        reached = ratio_at(ratio, y).value
        if reached < dinkelbach_lambda - _LAMBDA_ROUNDING * abs(dinkelbach_lambda):
            maximise_over_box(ratio, previous, y)  # Rounding has lifted λ over every head's slope.
            break
        previous = dinkelbach_lambda
        dinkelbach_lambda = reached
        if reached - previous <= _LAMBDA_ROUNDING * abs(reached):
            break
    return dinkelbach_lambda


@in_place_kernel
def _move_inside(ratio: Ratio, polytope: Polytope, dinkelbach_lambda: float, point: _PrimalDual) -> None:
    """Turn the optimum over the box, in `point.y`, into a well-centred interior point."""
    y = point.y
    greatest_slope = 0.0
    for i in range(len(y)):
        greatest_slope = max(greatest_slope, slope_at(ratio, i, 1.0), -own_price(ratio, dinkelbach_lambda, i))
    for i in range(len(y)):
        price = own_price(ratio, dinkelbach_lambda, i)
        y[i] = max(y[i], _START_LEAST_Y * greatest_slope / max(greatest_slope, price))
    highest_load = 0.0
    for row in range(len(polytope.rhs)):
        if polytope.rhs[row] == 1:
            highest_load = max(highest_load, _row_excess(polytope, y, row) + 1)
    mu = _START_MARGIN * greatest_slope
    for i in range(len(y)):
        y[i] *= min(1.0, _START_LOAD / highest_load)
        point.slope[i] = slope_at(ratio, i, y[i])
        point.sign_multiplier[i] = mu / y[i]
    for row in range(len(polytope.rhs)):
        point.slack[row] = max(-_row_excess(polytope, y, row), _START_MARGIN * _row_size(polytope, y, row))
        point.multiplier[row] = mu / point.slack[row]


@in_place_kernel
def _factor_newton_matrix(ratio: Ratio, matrix: Floats, point: _PrimalDual, system: _NewtonSystem) -> None:
    """Factor diag(ω a / (1 + a y) + ζ / y) + Gᵀ diag(π / s) G. A lost pivot holds its variable for a step."""
    newton = system.factors
    variables = len(newton)
    newton.fill(0.0)
    for i in range(variables):
        system.inverse_y[i] = 1 / point.y[i]
        system.log_slope[i] = ratio.snr[i] / (1 + ratio.snr[i] * point.y[i])
        newton[i, i] = point.slope[i] * system.log_slope[i] + point.sign_multiplier[i] * system.inverse_y[i]
    for row in range(len(matrix)):
        system.inverse_slack[row] = 1 / point.slack[row]
        system.row_weight[row] = point.multiplier[row] * system.inverse_slack[row]
    add_outer_products(newton, matrix, system.row_weight, len(matrix))
    factor_ldl(newton, variables, variables, system.diagonal)


@in_place_kernel
def _fill_direction(
    ratio: Ratio,
    matrix: Floats,
    dinkelbach_lambda: float,
    point: _PrimalDual,
    system: _NewtonSystem,
    mu: float,
    correction: float,
    step: _PrimalDual,
) -> None:
    """Fill `step` with Newton's direction toward `mu`.

    `correction` is the weight on the second-order terms of the direction that `step` holds on entry.
    """
    # The right side. The dual steps get the part that does not depend on Δy.
    for i in range(len(point.y)):
        predicted = correction * step.y[i]
        step.sign_multiplier[i] = (mu - predicted * step.sign_multiplier[i]) * system.inverse_y[i]
        corrected_weight = ratio.weight[i] - predicted * step.slope[i]
        step.slope[i] = corrected_weight * system.log_slope[i]
        step.y[i] = step.slope[i] + step.sign_multiplier[i] - own_price(ratio, dinkelbach_lambda, i)
    for row in range(len(matrix)):
        step.multiplier[row] = mu - correction * step.slack[row] * step.multiplier[row]
        step.multiplier[row] *= system.inverse_slack[row]
        row_price = step.multiplier[row] + system.row_weight[row] * system.residual[row]
        for i in range(len(point.y)):
            step.y[i] -= row_price * matrix[row, i]

    solve_ldl(system.factors, step.y)

    # The other steps follow from Δy.
    for i in range(len(point.y)):
        step.sign_multiplier[i] -= point.sign_multiplier[i] * (1 + step.y[i] * system.inverse_y[i])
        if point.slope[i] > 0:
            step.slope[i] -= point.slope[i] * (1 + step.y[i] * system.log_slope[i])
    for row in range(len(matrix)):
        slack_step = -system.residual[row]
        for i in range(len(point.y)):
            slack_step -= matrix[row, i] * step.y[i]
        step.slack[row] = slack_step
        reached = step.multiplier[row] - system.row_weight[row] * slack_step
        step.multiplier[row] = reached - point.multiplier[row]


@in_place_kernel
def _length_to_boundary(point: _PrimalDual, step: _PrimalDual, system: _NewtonSystem) -> float:
    """The length at which `step` leaves the positive orthant."""
    steepest_fall = _TINY
    for i in range(len(point.y)):
        fall = max(-step.y[i] * system.inverse_y[i], -step.sign_multiplier[i] / point.sign_multiplier[i])
        if point.slope[i] > 0:
            fall = max(fall, -step.slope[i] / point.slope[i])
        steepest_fall = max(steepest_fall, fall)
    for row in range(len(point.slack)):
        slack_fall = -step.slack[row] * system.inverse_slack[row]
        fall = max(slack_fall, -step.multiplier[row] / point.multiplier[row])
        steepest_fall = max(steepest_fall, fall)
    return 1 / steepest_fall


@in_place_kernel
def _complementarity(point: _PrimalDual, step: _PrimalDual, length: float) -> float:
    """ζ · y + π · s after a step of `length`."""
    total = 0.0
    for i in range(len(point.y)):
        sign_multiplier = point.sign_multiplier[i] + length * step.sign_multiplier[i]
        total += (point.y[i] + length * step.y[i]) * sign_multiplier
    for row in range(len(point.slack)):
        multiplier = point.multiplier[row] + length * step.multiplier[row]
        total += (point.slack[row] + length * step.slack[row]) * multiplier
    return total


@in_place_kernel
def _advance(point: _PrimalDual, step: _PrimalDual, length: float) -> None:
    for i in range(len(point.y)):
        point.y[i] += length * step.y[i]
        point.sign_multiplier[i] += length * step.sign_multiplier[i]
        point.slope[i] += length * step.slope[i]
    for row in range(len(point.slack)):
        point.slack[row] += length * step.slack[row]
        point.multiplier[row] += length * step.multiplier[row]


@in_place_kernel
def _fill_residual(polytope: Polytope, point: _PrimalDual, residual: Floats) -> bool:
    """Fill `residual` with G y + s − r, and say whether y is in the polytope but for rounding."""
    is_inside = True
    for row in range(len(residual)):
        excess = _row_excess(polytope, point.y, row)
        residual[row] = excess + point.slack[row]
        if is_inside and not excess <= 0:
            is_inside = excess <= _ROW_ROUNDING * (polytope.rhs[row] + _row_size(polytope, point.y, row))
    return is_inside


@kernel
def _follow_path(
    ratio: Ratio, polytope: Polytope, point: _PrimalDual, history: Floats, logged: int
) -> ProgramSolution:
    """Step from the interior `point` until the best point and the best bound meet."""
    matrix = polytope.matrix
    rows, variables = matrix.shape
    system = _NewtonSystem(
        factors=np.empty((variables, variables)),
        diagonal=np.empty(variables),
        inverse_y=np.empty(variables),
        log_slope=np.empty(variables),
        inverse_slack=np.empty(rows),
        row_weight=np.empty(rows),
        residual=np.empty(rows),
    )
    step = _new_point(rows, variables)
    best_y = np.zeros(variables)
    best_multiplier = np.zeros(rows)
    best_value = -np.inf
    bound = np.inf
    steps = 0
    while steps < MAX_STEPS:
        dinkelbach_lambda, consumption = ratio_at(ratio, point.y)
        if _fill_residual(polytope, point, system.residual) and dinkelbach_lambda > best_value:
            best_value = dinkelbach_lambda
            for i in range(variables):
                best_y[i] = point.y[i]
        complementarity = _complementarity(point, step, 0.0)
        scale = max(abs(dinkelbach_lambda), _TINY)
        gap = complementarity / (scale * consumption)
        is_cautious = steps >= _MEHROTRA_STEPS
        if gap <= _BOUND_FROM_GAP or is_cautious:
            new_bound = upper_bound(ratio, polytope, dinkelbach_lambda, point.multiplier)
            if new_bound < bound:
                bound = new_bound
                for row in range(rows):
                    best_multiplier[row] = point.multiplier[row]
        log_iteration(history, logged + steps, dinkelbach_lambda, dinkelbach_lambda, gap, logged + steps)
        steps += 1
        if bound - best_value <= TARGET_GAP * scale or not gap > _EXHAUSTED_GAP:
            break

        _factor_newton_matrix(ratio, matrix, point, system)
        centring = _CAUTIOUS_CENTRING
        correction = 0.0
        if not is_cautious:  # The predictor aims at μ = 0.
            _fill_direction(ratio, matrix, dinkelbach_lambda, point, system, 0.0, 0.0, step)
            length = min(1.0, _length_to_boundary(point, step, system))
            centring = (_complementarity(point, step, length) / complementarity) ** 3
            correction = length * length
        mu = centring * complementarity / (rows + variables)
        _fill_direction(ratio, matrix, dinkelbach_lambda, point, system, mu, correction, step)
        share = _CAUTIOUS_TO_BOUNDARY if is_cautious else _TO_BOUNDARY
        _advance(point, step, min(1.0, share * _length_to_boundary(point, step, system)))
    return ProgramSolution(best_y, best_multiplier, bound, steps)


@kernel
def maximise(ratio: Ratio, polytope: Polytope, history: Floats, logged: int) -> ProgramSolution:
    """Solve the program. Iterations are logged in `history` from row `logged` on."""
    rows, variables = polytope.matrix.shape
    point = _new_point(rows, variables)
    dinkelbach_lambda = _dinkelbach_over_box(ratio, point.y)
    for row in range(rows):
        if _row_excess(polytope, point.y, row) > -_NEARLY_ACTIVE * polytope.rhs[row]:
            _move_inside(ratio, polytope, dinkelbach_lambda, point)
            return _follow_path(ratio, polytope, point, history, logged)
    log_iteration(history, logged, dinkelbach_lambda, dinkelbach_lambda, 0.0, logged)
    bound = upper_bound(ratio, polytope, dinkelbach_lambda, point.multiplier)
    return ProgramSolution(point.y, point.multiplier, bound, 1)
