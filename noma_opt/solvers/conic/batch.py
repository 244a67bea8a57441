"""Running a method through a conic solver on each problem of a task in turn."""

from collections.abc import Callable

from noma_opt.model.base import dimensions_of, network_arrays
from noma_opt.model.feasibility import exact_feasibility
from noma_opt.model.terms.structure import flat_terms
from noma_opt.model.tolerances import ROUNDING
from noma_opt.progress import progress
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.rate_matrices import RateMatrices
from noma_opt.solvers.draft import INFEASIBLE, Draft
from noma_opt.solvers.route import Task

_OUT_OF_REACH = "no allocation meets the floors within the caps and the linear limits"


def solve_each(task: Task, solver: str, solve_one: Callable[[ConicProblem, str], Draft]) -> Draft:
    """Call `solve_one` on every problem whose least powers fit within the caps and the linear limits."""
    draft = task.blank()
    size = len(draft.arrays.code)
    with progress(f"Solving with {solver}", size if size > 1 else None) as advance:
        for b in range(size):
            single = task.part(b)
            if _least_powers_fit(single):
                problem = ConicProblem(single.problem, single.structure, single.options)
                adopt(task, draft, b, solve_one(problem, solver))
            else:
                draft.arrays.code[b] = INFEASIBLE
                if not dimensions_of(task.problem).user:  # Otherwise the exact verdict has better words.
                    draft.remarks[b] = _OUT_OF_REACH
            advance()
    return draft


def adopt(task: Task, draft: Draft, b: int, single: Draft) -> None:
    """Make the draft of a `single` problem that of problem `b` of the task."""
    # One problem of a batch may have fewer limits. Their prices are among those of the rows.
    single.arrays = single.arrays._replace(limit_price=draft.arrays.limit_price[b : b + 1])
    if single.reads_the_table:  # It may also have fewer rows than others.
        draft.flat(network_arrays(task.problem).wiring)
    draft.adopt(b, single)


def _least_powers_fit(single: Task) -> bool:
    """Where each user has one stream, this is exact for the floors, the caps and the linear limits."""
    arrays = network_arrays(single.problem)
    if dimensions_of(single.problem).user:
        verdict = exact_feasibility(single.problem)
        least = verdict.least_power.ravel()
        is_within_caps = verdict.feasible
    else:
        rows = RateMatrices(arrays)
        least = rows.least_power
        is_within_caps = (rows.sends @ least <= arrays.cap[0] * (1 + ROUNDING)).all()
    native = flat_terms(single.structure.native)
    return bool(
        is_within_caps
        and (native.limit_matrix[:, arrays.wiring.beam] @ least <= native.limit[0] * (1 + ROUNDING)).all()
        and (native.rate_matrix @ arrays.min_rate[0] <= native.rate_limit[0] * (1 + ROUNDING)).all()
    )
