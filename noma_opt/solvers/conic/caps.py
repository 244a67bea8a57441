"""Finite caps for clusters that have none of their own: caps that the constraints keep out of reach."""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.feasibility import check_feasibility
from noma_opt.model.problem import LEAST_POWER, MOST_POWER, Problem, flat_arrays, require_bounded_power
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.objectives import Objective
from noma_opt.solvers.conic.meter import Meter
from noma_opt.solvers.conic.relaxation import Relaxation
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.route import Task

_ROOM = 2.0  # So that such a cap never binds, and all of the price falls on the constraint.
_TRIALS = 10.0 ** np.arange(0, 10, 3)


def with_finite_caps(task: Task) -> Problem:
    """The problem of `task` with the same allocations and no infinite cap."""
    problem, native = task.problem, task.structure.native
    given = flat_arrays(problem).cap
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.where(native.limit_matrix > 0, native.limit[:, :, None] / native.limit_matrix, np.inf)
    implied = _ROOM * each.min(axis=1, initial=np.inf)
    cap = np.where(given == np.inf, np.where(implied > LEAST_POWER, implied, 1.0), given)
    for b in np.flatnonzero((cap > MOST_POWER).any(axis=1)).tolist():
        cap[b] = _by_search(task.part(b), np.where(cap[b] > MOST_POWER, np.inf, cap[b]))
    return problem.replace(max_cluster_power=cap.reshape(problem.shape[:-1]))


def _by_search(task: Task, cap: Floats) -> Floats:
    """Try ever higher caps. If the convex relaxation stays clear of them, it has no point beyond them."""
    is_open, problem = cap == np.inf, task.problem
    least = check_feasibility(problem.replace(max_cluster_power=cap))
    if not least:
        return np.where(is_open, 1.0, cap)
    spend = Objective(lambda v: v.cluster_power[is_open].sum())
    strongest = problem.gain.max() or 1.0
    first = max(1.0, 10 * least.least_power.sum(), 1 / strongest)  # Too high a trial does no harm.
    for trial in _TRIALS * first if task.structure.beyond_native else ():
        capped = problem.replace(
            max_cluster_power=np.where(is_open, min(trial, MOST_POWER), cap), objective=spend
        )
        form = Relaxation(
            Meter(capped, analyse(capped, capped.present)), Runner("CLARABEL"), tighten=True
        ).run(1e-2)
        if not form.is_refuted and _ROOM * form.bound < trial:
            most = _ROOM * max(form.bound, least.least_power.sum())
            return np.where(is_open, most if most > LEAST_POWER else trial, cap)
    require_bounded_power(problem.replace(max_cluster_power=cap))
    return cap
