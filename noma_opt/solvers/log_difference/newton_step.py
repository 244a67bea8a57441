"""One primal-dual step on a `LogProgram`, and the residuals that say when to stop."""

from typing import NamedTuple

from noma_opt.compiled import in_place_kernel, kernel
from noma_opt.solvers.log_difference.iterate import LogIterate, evaluate, fill_gradient, is_fixed, new_iterate
from noma_opt.solvers.log_difference.newton_system import (
    BorderedSystem,
    factor_system,
    new_system,
    solve_system,
)
from noma_opt.solvers.log_difference.program import LogProgram, dot, row_times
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
    new_direction,
    predicted_centring,
    prepare,
)

_LONGEST_MOVE = 2.0  # In a power's logarithmic coordinate.
_STEEPEST_FALL = 0.9  # The share of a fair utility's variable, or of a level, that one step may take away.


class InteriorPoint(NamedTuple):
    """All that the method keeps between its steps."""

    iterate: LogIterate
    system: BorderedSystem
    direction: Direction


@kernel
def new_method(program: LogProgram, with_chords: bool) -> InteriorPoint:
    iterate = new_iterate(program, with_chords)
    return InteriorPoint(iterate, new_system(program), new_direction(len(iterate.point), len(iterate.slack)))


@in_place_kernel
def residuals_at(program: LogProgram, iterate: LogIterate, dinkelbach_lambda: float) -> Residuals:
    """The residuals. It leaves `iterate.gradient` at the iterate's own multipliers."""
    fill_gradient(program, iterate, dinkelbach_lambda, iterate.dual)
    complementarity = error = 0.0
    for i in range(len(iterate.slack)):
        complementarity += iterate.dual[i] * iterate.slack[i]
        error += iterate.dual[i] * abs(iterate.left_side[i] + iterate.slack[i])
    variables = len(iterate.point)
    for j in range(variables):
        lower = len(program.limit) + j
        upper = lower + variables
        if not is_fixed(iterate.low, iterate.high, j):  # Times the distance to an end, it has the unit of U.
            stationarity = iterate.gradient[j] + iterate.dual[lower] - iterate.dual[upper]
            error += abs(stationarity) * min(iterate.slack[lower], iterate.slack[upper])
    return Residuals(complementarity, error)


@in_place_kernel
def _fill_direction(program: LogProgram, method: InteriorPoint, dinkelbach_lambda: float) -> None:
    """Newton's direction toward where `method.direction` has been aimed."""
    iterate, system, direction = method
    rows = len(program.added)
    variables = len(iterate.point)
    first_lower = len(program.limit)
    first_upper = first_lower + variables
    resting = direction.resting_dual
    for row in range(rows):  # A soft row's multiplier goes only part of the way.
        resting[row] -= (resting[row] - iterate.dual[row]) * system.softness[row] * system.barrier_weight[row]
    for row in range(len(program.border)):  # The steps in their multipliers are unknowns of the system.
        i = rows + row
        system.border_dual[row] = (
            (resting[i] - iterate.dual[i]) / system.barrier_weight[i] if iterate.dual[i] > 0 else 0.0
        )
        resting[i] = iterate.dual[i]
    fill_gradient(program, iterate, dinkelbach_lambda, resting)
    step = direction.point
    for j in range(variables):
        step[j] = iterate.gradient[j] + resting[first_lower + j] - resting[first_upper + j]
    solve_system(program.block_start, system, step)

    rise = direction.slack
    for row in range(rows):
        rise[row] = row_times(iterate.jacobian, row, step)
    for row in range(len(program.border)):
        rise[rows + row] = dot(system.border[row], step)
    for j in range(variables):
        rise[first_lower + j] = -step[j]
        rise[first_upper + j] = step[j]
    follow_rises(iterate.left_side, iterate.slack, iterate.dual, system.barrier_weight, direction)
    for row in range(len(program.border)):
        direction.dual[rows + row] = system.border_dual[row]
    for row in range(rows):
        direction.slack[row] += system.softness[row] * direction.dual[row]


@in_place_kernel
def _trusted_length(program: LogProgram, iterate: LogIterate, direction: Direction, length: float) -> float:
    """`length`, or less where a logarithm would stray too far from its quadratic model."""
    step = direction.point
    for j in range(len(step)):
        if program.is_power[j] and not iterate.with_chords and length * abs(step[j]) > _LONGEST_MOVE:
            length = _LONGEST_MOVE / abs(step[j])
        if program.weight[j] > 0 and -length * step[j] * program.alpha > _STEEPEST_FALL * iterate.x[j]:
            length = -_STEEPEST_FALL * iterate.x[j] / (step[j] * program.alpha)
    for level in range(len(iterate.levels.heard) if iterate.with_chords else 0):
        fall = -row_times(program.levels, level, step) / (
            iterate.levels.noise[level] + iterate.levels.heard[level]
        )
        if length * fall > _STEEPEST_FALL:
            length = _STEEPEST_FALL / fall
    return length


@in_place_kernel
def take_step(
    program: LogProgram, method: InteriorPoint, dinkelbach_lambda: float, error: float, is_bold: bool
) -> float:
    """Take one step, straight after `residuals_at`, which has found this `error`. Returns its length."""
    iterate, system, direction = method
    slack = iterate.slack
    dual = iterate.dual
    complementarity, in_use = prepare(slack, dual, direction, system.barrier_weight)
    factor_system(program, iterate, system)

    caution = BOLD if is_bold else CAREFUL
    centring = caution.centring
    second_order = 0.0
    if caution.has_predictor:
        aim(iterate.left_side, slack, dual, 0.0, 0.0, direction)
        _fill_direction(program, method, dinkelbach_lambda)
        length = min(1.0, longest_step(direction))
        centring = predicted_centring(slack, dual, direction, length, complementarity)
        second_order = length * length
    centring = guarded_centring(caution, centring, error, complementarity)
    aim(iterate.left_side, slack, dual, centring * complementarity / in_use, second_order, direction)
    _fill_direction(program, method, dinkelbach_lambda)

    length = _trusted_length(
        program, iterate, direction, min(1.0, caution.to_boundary * longest_step(direction))
    )
    move(iterate.point, slack, dual, direction, length)
    evaluate(program, iterate)
    return length
