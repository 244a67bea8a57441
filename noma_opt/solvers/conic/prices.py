"""The prices at the end of a climb: the multipliers of a convex step from there.

See docs/extending.md#prices.
"""

import copy
from dataclasses import replace

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.model.terms.lifting import Form
from noma_opt.model.terms.ranges import balanced_sizes, gross
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.step import Step
from noma_opt.solvers.draft import Draft

_SHORT_RADIUS = 1e-3
_OPENING = 1e-4  # As an SNR: small enough for a slope at 0, and large enough for a solver to see.
_UNSEEN = 1e-8  # Of the objective's slope: a row that is worth less has a multiplier of mere noise.


def claim_prices(problem: ConicProblem, solver: str, climb: Climb, draft: Draft) -> None:
    """Give `draft` the prices at the best point of `climb`, which has converged or is proved optimal."""
    runner = Runner(solver, replace(problem.options, time_limit=None, verbose=False))
    best = climb.best
    assert best is not None
    step = climb.last_step if climb.converged else None
    step = step or Climb(problem, runner, best, _SHORT_RADIUS).first_step()
    if step is None:
        return
    row_price = step.row_price
    if (opening := _openings(problem, step)).any():
        wider = _widened(problem, opening)
        reopened = Climb(wider, runner, wider.measure(best.power, best.x)).run().best
        if reopened is not None and (there := Climb(wider, runner, reopened, _SHORT_RADIUS).first_step()):
            row_price = np.where(opening > 0, there.row_price, row_price)
    draft.row_prices[0] = row_price
    rows = problem.rows
    sinr = rows.row_sinrs(best.power)
    drafted = draft.flat(rows.wiring)
    drafted.cap_price[0] = step.cap_price
    drafted.floor_price[0] = step.floor_price
    drafted.division[0] = best.division
    drafted.sinr_price[0, : len(sinr)] = step.rate_price * rows.band[rows.stream] / LN2 * sinr / (1 + sinr)


def _openings(problem: ConicProblem, step: Step) -> Floats:
    """What to add to each row that is too narrow for `step` to have priced it; 0 for the other rows.

    The multiplier of a limit of 0 is any number above its slope. The slope is found with the limit just open.
    """
    rows = problem.table.rows
    if not np.isfinite(problem.narrow).any():
        return np.zeros(len(rows.term))
    sends = problem.rows.sends
    faint_power = _OPENING * np.minimum(problem.cap, problem.lowest_level)
    faint_rate = _OPENING * problem.rows.band
    faint = problem.columns_of_v(problem.rows.owns @ faint_rate, faint_power, faint_power @ sends, faint_rate)
    opening = np.abs(rows.weight) @ balanced_sizes(problem.table, faint)
    reached = np.nan_to_num(np.abs(step.reached.x), posinf=0.0)
    size = gross(Form(rows.weight, rows.constant), reached)
    holds_down = rows.is_equality | (rows.weight <= 0).all(axis=1)
    is_unseen = np.abs(step.row_price) * size <= _UNSEEN * step.scale
    return np.where(holds_down & is_unseen & (size < opening), opening, 0.0)


def _widened(problem: ConicProblem, opening: Floats) -> ConicProblem:
    """The same problem, with `opening` more room in each row."""
    table = copy.copy(problem.table)
    direction = np.where((table.rows.weight <= 0).all(axis=1), 1.0, -1.0)
    table.rows = table.rows._replace(constant=table.rows.constant + direction * opening)
    native = problem.structure.native
    native = native._replace(limit=np.full(native.limit.shape, np.inf))  # The rows hold those limits as well.
    return ConicProblem(
        problem.given, replace(problem.structure, table=table, native=native), problem.options
    )
