"""The global optimum of a convex problem with any terms, by a conic solver.

See docs/conic-solvers.md#the-convex-form-of-clusters.
"""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.clusters import Clusters
from noma_opt.solvers.conic.prices import claim_prices
from noma_opt.solvers.conic.problem import ConicProblem, Point, best_of
from noma_opt.solvers.conic.relaxation import Relaxation, refuted
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.starts import NO_START, some_starts
from noma_opt.solvers.draft import CONVERGED, NEARLY_CLOSED, STALLED, Draft

_POLISHING_RADIUS = 1e-3


def _polished(problem: ConicProblem, runner: Runner, form: Relaxation) -> Climb:
    """A climb from the last solution. If that leaves a gap, an earlier one may have been more accurate."""
    clusters = Clusters(problem)

    def measured(x: Floats) -> Point:
        return problem.measure(clusters.to_heads(clusters.within_caps(x)), x)

    *earlier, last = form.first.solutions
    climb = Climb(problem, runner, measured(last), _POLISHING_RADIUS).run()
    if climb.best is not None and relative_gap(climb.best.value, form.bound) <= problem.options.gap:
        return climb
    best = best_of([climb.best, *map(measured, earlier)])
    if best is None or best is climb.best:
        return climb
    return Climb(problem, runner, best, _POLISHING_RADIUS).run()


def solve_convex(problem: ConicProblem, solver: str) -> Draft:
    """Solve the convex form. A short climb then takes out the solver's tolerance, and gives the prices."""
    draft = problem.blank_draft()
    runner = Runner(solver, problem.options)
    form = Relaxation(problem, runner, tighten=False).run(problem.options.gap / 10)
    if form.is_refuted:
        return refuted(draft, problem)
    if not form.first.solutions:
        draft.remarks[0] = form.first.detail
        if runner.is_late and (point := best_of(some_starts(problem, form))) is not None:
            problem.report(point, draft)
            draft.arrays.code[0] = STALLED
        return draft
    climb = _polished(problem, runner, form)
    draft.history = form.first.history
    draft.arrays.iterations[0] = len(form.first.history)
    if climb.best is None:
        draft.remarks[0] = f"{NO_START}: {form.first.detail or climb.remark}"
        return draft
    problem.report(climb.best, draft)
    is_close = relative_gap(climb.best.value, form.bound) <= max(NEARLY_CLOSED, problem.options.gap)
    draft.arrays.code[0] = CONVERGED if is_close or climb.converged else STALLED
    draft.arrays.bound[0] = form.bound if form.bound < np.inf else np.nan
    if is_close or climb.converged:
        claim_prices(problem, solver, climb, draft)
    else:
        draft.remarks[0] = climb.remark
    return draft
