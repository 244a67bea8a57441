"""Finite caps for transmitters that have none of their own: caps that the constraints keep out of reach."""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import AnyProblem, network_arrays, require_bounded_power, with_caps
from noma_opt.model.checks import LEAST_POWER, MOST_POWER
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.rate_matrices import RateMatrices
from noma_opt.solvers.conic.relaxation import Relaxation
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.route import Task

_ROOM = 2.0  # So that such a cap never binds, and all of the price falls on the constraint.
_TRIALS = 10.0 ** np.arange(0, 10, 3)  # Caps to try, over the first.
_OVER_LEAST = 10.0  # The first is at least this many times the least powers.
_ROUGH_GAP = 1e-2


def with_finite_caps(task: Task) -> AnyProblem:
    """The problem of `task` with the same allocations and no infinite cap."""
    given = network_arrays(task.problem).cap
    implied = _ROOM * _by_linear_limits(task)
    cap = np.where(given == np.inf, np.where(implied > LEAST_POWER, implied, 1.0), given)
    for b in np.flatnonzero((cap > MOST_POWER).any(axis=1)).tolist():
        cap[b] = _by_search(task.part(b), np.where(cap[b] > MOST_POWER, np.inf, cap[b]))
    return with_caps(task.problem, cap)


def _most_by(matrix: Floats, limit: Floats) -> Floats:
    """(R, n): the most that each x can be, if `matrix` @ x ≤ `limit` (R, M) and none is negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(matrix > 0, limit[:, :, None] / matrix, np.inf).min(axis=1, initial=np.inf)


def _by_linear_limits(task: Task) -> Floats:
    """(R, T): what one limit leaves to all of a transmitter's streams, or the limits to each of them."""
    wiring = network_arrays(task.problem).wiring
    native = task.structure.native
    matrix = native.limit_matrix[:, wiring.beam]
    most_power = _most_by(matrix, native.limit)
    most = []
    for transmitter in range(wiring.transmitter.max() + 1):
        is_own = wiring.transmitter == transmitter
        together = _most_by(matrix[:, is_own].min(axis=1, keepdims=True), native.limit)[:, 0]
        most.append(np.minimum(together, most_power[:, is_own].sum(axis=1)))
    return np.column_stack(most)


def _by_search(task: Task, cap: Floats) -> Floats:
    """Try ever higher caps. If a convex relaxation stays clear of them, it has no point beyond them."""
    problem = task.problem
    is_open = cap == np.inf
    arrays = network_arrays(problem)
    rows = RateMatrices(arrays)
    if not (rows.sends @ rows.least_power <= cap * (1 + ROUNDING)).all():
        return np.where(is_open, 1.0, cap)
    least = rows.least_power.sum()
    spend = Objective(lambda v: v.cluster_power[is_open].sum())
    first = max(1.0, _OVER_LEAST * least, 1 / (arrays.gain.max() or 1.0))  # Too high a trial does no harm.
    for trial in _TRIALS * first if task.structure.beyond_native else ():
        capped = with_caps(problem, np.where(is_open, min(trial, MOST_POWER), cap)).replace(objective=spend)
        spending = ConicProblem(capped, analyse(capped, capped.present))
        relaxation = Relaxation(spending, Runner("CLARABEL"), tighten=spending.in_the_paper).run(_ROUGH_GAP)
        if not relaxation.is_refuted and _ROOM * relaxation.bound < trial:
            most = _ROOM * max(relaxation.bound, least)
            return np.where(is_open, most if most > LEAST_POWER else trial, cap)
    require_bounded_power(with_caps(problem, cap))
    return cap
