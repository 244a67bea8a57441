"""One primal-dual step on the program in `iterate`. See docs/non-convex.md#a-local-optimum-sca.

Where the program is not convex, only as much of its wrong curvature is used as leaves the step an ascent.
"""

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.solvers.log_sinr.iterate import SinrIterate, evaluate
from noma_opt.solvers.log_sinr.newton_system import (
    SinrNewtonSystem,
    factor_system,
    fill_gradient,
    solve_system,
)
from noma_opt.solvers.log_sinr.program import SinrProgram
from noma_opt.solvers.mehrotra import (
    BOLD,
    CAREFUL,
    Direction,
    Residuals,
    aim,
    follow_rises,
    guarded_centring,
    longest_step,
    move,
    predicted_centring,
    prepare,
)

_LONGEST_MOVE = 4.0  # In any logarithm.
_EXACTNESS = (1.0, 0.8, 0.5, 0.0)  # The shares of the wrong curvature that are tried in turn.


@in_place_kernel
def residuals_at(
    program: SinrProgram, iterate: SinrIterate, dinkelbach_lambda: float, gradient: Floats
) -> Residuals:
    fill_gradient(program, iterate, dinkelbach_lambda, iterate.dual, gradient)
    complementarity = error = 0.0
    for j in range(len(iterate.slack)):
        complementarity += iterate.dual[j] * iterate.slack[j]
        error += iterate.dual[j] * abs(iterate.left_side[j] + iterate.slack[j])
    for j in range(len(gradient)):
        error += abs(gradient[j])
    return Residuals(complementarity, error)


@in_place_kernel
def _fill_rises(iterate: SinrIterate, x_row: Floats, step: Floats, rise: Floats) -> None:
    """How much `step` raises the left side of each inequality, to first order."""
    rows, count = iterate.level_share.shape
    for row in range(rows):
        total = 0.0
        for j in range(count):
            total += iterate.level_share[row, j] * step[j]
        i = iterate.stream[row]
        rise[row] = total + (iterate.log_sinr.slope[i] * step[count + i] - step[i] if i >= 0 else 0.0)
    for limit in range(iterate.first_lower - rows):
        rise[rows + limit] = 0.0
        for i in range(count):
            rise[rows + limit] += x_row[i, count + limit] * step[count + i]
    at_lower_ends = rise[iterate.first_lower :]
    at_upper_ends = rise[iterate.first_upper :]
    for j in range(2 * count):
        at_lower_ends[j] = -step[j]
        at_upper_ends[j] = step[j]


@in_place_kernel
def _fill_direction(
    program: SinrProgram,
    iterate: SinrIterate,
    system: SinrNewtonSystem,
    direction: Direction,
    dinkelbach_lambda: float,
) -> None:
    """Newton's direction toward where `direction` has been aimed."""
    rows, count = iterate.level_share.shape
    slack = iterate.slack
    dual = iterate.dual
    for limit in range(len(program.rate_limit)):  # The steps in their multipliers are unknowns of the system.
        j = rows + limit
        system.unknowns[count + limit] = (dual[j] - direction.resting_dual[j]) * slack[j] / dual[j]
        direction.resting_dual[j] = dual[j]
    fill_gradient(program, iterate, dinkelbach_lambda, direction.resting_dual, system.gradient)
    solve_system(system, direction.point)
    _fill_rises(iterate, system.x_row, direction.point, direction.slack)
    follow_rises(iterate.left_side, slack, dual, system.barrier_weight, direction)
    for limit in range(len(program.rate_limit)):
        direction.dual[rows + limit] = system.unknowns[count + limit]


@in_place_kernel
def take_step(
    program: SinrProgram,
    iterate: SinrIterate,
    system: SinrNewtonSystem,
    direction: Direction,
    dinkelbach_lambda: float,
    error: float,
    is_bold: bool,
    retreats: int,
) -> int:
    """Take one step, and return how many `retreats` from the exact curvature it needed.

    Args:
        error: That of the iterate's `Residuals`.
        retreats: Those of the step before. This one tries one fewer first.
    """
    slack = iterate.slack
    dual = iterate.dual
    complementarity, in_use = prepare(slack, dual, direction, system.barrier_weight)
    retreats = max(retreats - 1, 0)
    while not factor_system(program, iterate, system, dinkelbach_lambda, _EXACTNESS[retreats]):
        if retreats == len(_EXACTNESS) - 1:
            break
        retreats += 1

    caution = BOLD if is_bold else CAREFUL
    centring = caution.centring
    second_order = 0.0
    if caution.has_predictor:
        aim(iterate.left_side, slack, dual, 0.0, 0.0, direction)
        _fill_direction(program, iterate, system, direction, dinkelbach_lambda)
        length = min(1.0, longest_step(direction))
        centring = predicted_centring(slack, dual, direction, length, complementarity)
        second_order = length * length
    centring = guarded_centring(caution, centring, error, complementarity)
    aim(iterate.left_side, slack, dual, centring * complementarity / in_use, second_order, direction)
    _fill_direction(program, iterate, system, direction, dinkelbach_lambda)

    length = min(1.0, caution.to_boundary * longest_step(direction))
    for change in direction.point:
        if length * abs(change) > _LONGEST_MOVE:
            length = _LONGEST_MOVE / abs(change)
    move(iterate.point, slack, dual, direction, length)
    evaluate(program, iterate, False)
    return retreats
