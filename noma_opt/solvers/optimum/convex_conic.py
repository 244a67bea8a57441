"""The global optimum of a convex problem with any terms, by a conic solver."""

from noma_opt.model.problem import flat_arrays
from noma_opt.model.result import relative_gap
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.meter import Meter, best_of
from noma_opt.solvers.conic.prices import claim_prices
from noma_opt.solvers.conic.relaxation import Relaxation, refuted
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.start import NO_START, some_starts
from noma_opt.solvers.draft import CONVERGED, NEARLY_CLOSED, STALLED, Draft


def solve_convex(meter: Meter, solver: str) -> Draft:
    """Solve the convex form. A short climb then takes out the solver's tolerance, and gives the prices."""
    draft, runner = Draft.blank(flat_arrays(meter.problem)), Runner(solver, meter.options)
    form, drafted = Relaxation(meter, runner, tighten=False).run(meter.options.gap / 10), draft.arrays
    if form.is_refuted:
        return refuted(draft, meter)
    if (solution := form.solution()) is None:
        draft.remarks[0] = form.first.detail
        if runner.is_late and (point := best_of(some_starts(meter, form))) is not None:
            meter.report(point, draft)
            drafted.code[0] = STALLED
        return draft
    _, power, x = solution
    start = meter.measure(meter.to_heads(power.sum(axis=1).clip(meter.least_power, meter.cap)), x)
    climb = Climb(meter, runner, start, radius=1e-3).run()
    draft.history, drafted.iterations[0] = form.first.history, len(form.first.history)
    if climb.best is None:
        draft.remarks[0] = f"{NO_START}: {form.first.detail or climb.remark}"
        return draft
    meter.report(climb.best, draft)
    is_close = relative_gap(climb.best.value, form.bound) <= max(NEARLY_CLOSED, meter.options.gap)
    drafted.code[0] = CONVERGED if is_close or climb.converged else STALLED
    drafted.bound[0] = form.bound if form.bound < float("inf") else float("nan")
    if is_close or climb.converged:
        claim_prices(meter, solver, climb, draft)
    else:
        draft.remarks[0] = climb.remark
    return draft
