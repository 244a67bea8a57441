"""The bound from the relaxation in which each added logarithm is replaced by its chord.

See docs/sums-of-streams.md#the-chord-bound. For any multipliers, that relaxation's Lagrangian is concave. So
it lies under its tangent plane at any iterate, and the plane's maximum over the box is a true bound, whether
or not the iterate has converged.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.solvers.log_difference.iterate import LogIterate, begin, objective_at
from noma_opt.solvers.log_difference.narrowing import PAD
from noma_opt.solvers.log_difference.newton_step import InteriorPoint, residuals_at, take_step
from noma_opt.solvers.log_difference.newton_system import fill_level_duals
from noma_opt.solvers.log_difference.program import NO_LEVEL, LogProgram, Ranges, dot

SUM_ROUNDING = 1e-14
"""What rounding may have taken from the Lagrangian, relative to the size of its terms. It is added back."""
_BOLD_STEPS = 40  # After these come `CAREFUL` ones.
_MAX_STEPS = 100
_MARGIN = 0.1  # By which the start lies inside the inequalities.
_NEARLY_FEASIBLE = 0.01  # The share of the first infeasibility that may be left when it stops.
_EXHAUSTED = 1e-14  # A complementarity of this share of the utility's size is rounding.


@in_place_kernel
def lagrangian_at(program: LogProgram, iterate: LogIterate, dinkelbach_lambda: float, dual: Floats) -> float:
    """U − λ P less `dual` times the rows and the border rows, with an allowance for rounding."""
    objective = objective_at(program, iterate.x)
    spent = dinkelbach_lambda * objective.consumption
    lagrangian = objective.utility - spent
    size = objective.size + abs(objective.utility) + abs(spent)
    for row in range(len(program.limit)):
        lagrangian -= dual[row] * iterate.left_side[row]
        size += dual[row] * (abs(iterate.left_side[row]) + abs(program.limit[row]))
        if row < len(program.added) and program.subtracted[row] != NO_LEVEL:
            size += 2 * dual[row] * iterate.levels.logarithm[program.subtracted[row]]
    return lagrangian + SUM_ROUNDING * size


@in_place_kernel
def rise_over_range(slope: float, x: float, low: float, high: float) -> float:
    """The most that a plane of this `slope` rises from `x`, within a range."""
    return slope * ((high if slope > 0 else low) - x)


@in_place_kernel
def _narrow(program: LogProgram, method: InteriorPoint, excess: float, box: Ranges) -> None:
    """Cut off each range where the Lagrangian has lost `excess` on its account alone."""
    iterate = method.iterate
    for j in range(len(box.low)):
        slope = iterate.gradient[j]
        low, high = box.low[j], box.high[j]
        if abs(slope) * (high - low) > excess:
            room = excess / abs(slope) + PAD * high
            if slope > 0:
                box.low[j] = max(low, high - room)
            else:
                box.high[j] = min(high, low + room)

    # A logarithm lies r − 1 − ln r under its tangent, where its level is r times that at the iterate.
    fill_level_duals(program, iterate, method.system)
    for level in range(len(box.least_heard)):
        if method.system.level_dual[level] > 0:
            allowed = excess / method.system.level_dual[level]
            heard = iterate.levels.heard[level]
            whole = iterate.levels.noise[level] + heard
            # r − 1 − ln r is at least (r − 1)² / 2r above 1, and (1 − r)² / 2 below.
            most_rise = allowed + math.sqrt(allowed * (allowed + 2))
            most_fall = math.sqrt(2 * allowed)
            box.most_heard[level] = min(box.most_heard[level], heard + whole * (most_rise + PAD))
            box.least_heard[level] = max(box.least_heard[level], heard - whole * (most_fall + PAD))


@in_place_kernel
def chord_bound(
    program: LogProgram,
    box: Ranges,
    dinkelbach_lambda: float,
    accuracy: float,
    start: Floats,
    method: InteriorPoint,
) -> tuple[float, int]:
    """A bound on U − λ P over `box`, and the Newton steps that it took.

    If the bound is positive, `box` is narrowed to where the difference can be.

    Args:
        accuracy: It stops once the bound is within this share of the relaxation's optimum, or below 0.
        start: (n,). `method.iterate` ends near the relaxation's optimum.
    """
    iterate = method.iterate
    begin(program, box, start, _MARGIN, iterate)
    bound = excess = np.inf
    infeasibility_left = 1.0  # Of that at the start. Small multipliers hide it from the residuals.
    for steps in range(_MAX_STEPS):
        residuals = residuals_at(program, iterate, dinkelbach_lambda)
        excess = lagrangian_at(program, iterate, dinkelbach_lambda, iterate.dual)
        for j in range(len(start)):
            excess += rise_over_range(iterate.gradient[j], iterate.x[j], box.low[j], box.high[j])
        if excess < bound:
            bound = excess
        if bound <= 0 or steps == _MAX_STEPS - 1:
            break
        objective = objective_at(program, iterate.x)
        duality_gap = excess - (objective.utility - dinkelbach_lambda * objective.consumption)
        still_to_gain = max(residuals.complementarity + residuals.error, duality_gap)
        is_accurate = infeasibility_left < _NEARLY_FEASIBLE and not still_to_gain > accuracy * excess
        if is_accurate or not residuals.complementarity > _EXHAUSTED * objective.size:
            break
        infeasibility_left *= 1 - take_step(
            program, method, dinkelbach_lambda, residuals.error, steps < _BOLD_STEPS
        )
    if bound > 0 and 0 < excess < np.inf:
        _narrow(program, method, excess, box)
    return bound, steps


@in_place_kernel
def ratio_bound(program: LogProgram, box: Ranges, target: float, excess: float) -> float:
    """A bound on U / P over `box`, if U − `target` · P is at most `excess` there."""
    return target + excess / (program.circuit + dot(program.cost, box.low)) if excess > 0 else target
