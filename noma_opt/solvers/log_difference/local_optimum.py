"""From any point to a KKT point of a `LogProgram`. See docs/sums-of-streams.md#a-local-optimum."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, kernel
from noma_opt.solvers.log_difference.iterate import begin, objective_at
from noma_opt.solvers.log_difference.newton_step import new_method, residuals_at, take_step
from noma_opt.solvers.log_difference.program import LogProgram, Ranges

# A *distance* is the KKT residual over the size of the utility.
_CONVERGED = 1e-11
_ROUNDING_FLOOR = 0.01 * _CONVERGED  # An error that outlasts a complementarity this small is rounding.
_ACCEPTABLE = 1e-8  # For a climb that is down to rounding, or has run out of steps.
_SETTLED = 1e-3  # From here on, the value cannot rise by more than
_RESIDUALS_TO_GAIN = 3.0  # so many times the residual.
_BOLD_STEPS = 40  # After these come `CAREFUL` ones.
_MAX_STEPS = 150


class Summit(NamedTuple):
    """Where a climb came nearest to a KKT point.

    Attributes:
        x: (n,), the variables.
        dual: The multipliers of the rows and the border rows.
        is_beaten: Whether the climb was stopped, as it could not reach the value to beat.
    """

    x: Floats
    dual: Floats
    is_stationary: bool
    is_beaten: bool
    steps: int


@kernel
def climb(program: LogProgram, box: Ranges, start: Floats, margin: float, to_beat: float) -> Summit:
    """Follow the central path from about `margin` inside the inequalities, with λ the iterate's own value."""
    method = new_method(program, False)
    iterate = method.iterate
    begin(program, box, start, margin, iterate)
    x = iterate.x.copy()
    dual = np.zeros(len(program.limit))
    nearest = np.inf
    for steps in range(_MAX_STEPS):
        objective = objective_at(program, iterate.x)
        value = objective.utility / objective.consumption
        residuals = residuals_at(program, iterate, value)
        residual = residuals.complementarity + residuals.error
        distance = residual / objective.size
        if distance < nearest:
            nearest = distance
            for j in range(len(x)):
                x[j] = iterate.x[j]
            for row in range(len(dual)):
                dual[row] = iterate.dual[row]
        if not distance > _CONVERGED or not residuals.complementarity > _ROUNDING_FLOOR * objective.size:
            break
        is_settled = distance < _SETTLED and method.system.retreats.max() == 0
        if is_settled and value + _RESIDUALS_TO_GAIN * residual / objective.consumption < to_beat:
            return Summit(x, dual, False, True, steps)
        take_step(program, method, value, residuals.error, steps < _BOLD_STEPS)
    return Summit(x, dual, nearest <= _ACCEPTABLE, False, steps)
