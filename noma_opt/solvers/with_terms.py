"""Solving a problem that has users' terms: reading them, and putting the result in the users' own words."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats
from noma_opt.model.base import AnyProblem, dimensions_of, flat_arrays, with_caps
from noma_opt.model.feasibility import exact_feasibility
from noma_opt.model.result import Result
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.structure import Structure, flat_terms
from noma_opt.model.tolerances import TERM_TOLERANCE
from noma_opt.solvers.conic.caps import with_finite_caps
from noma_opt.solvers.conic.term_checks import GivenPowers, judge_terms
from noma_opt.solvers.constraint_prices import constraint_prices
from noma_opt.solvers.draft import INFEASIBLE, Draft
from noma_opt.solvers.judging import measure
from noma_opt.solvers.limits import broken_limit, row_of
from noma_opt.solvers.methods import run_methods
from noma_opt.solvers.options import Options
from noma_opt.solvers.route import Task


def solve_with_terms(
    problem: Any, present: NDArray[np.bool_], method: str | None, solver: Any, options: Options
) -> Result:
    """`solve`, for a problem or a batch whose users are those of the mask `present`."""
    asked = problem
    structure = analyse(problem, present)
    if structure.floors is not None:
        floors = np.maximum(flat_arrays(problem).min_rate, structure.floors)
        problem = problem.replace(min_rate=floors.reshape(problem.min_rate.shape))
    if (has_no_cap := flat_arrays(problem).cap == np.inf).any():
        problem = with_finite_caps(Task(problem, structure, options))
    draft, ran = run_methods(Task(problem, structure, options), method, solver)
    _name_what_is_at_fault(asked, problem, structure, draft)
    result = measure(problem, structure, draft, ran, options.gap)
    draft.arrays.cap_price[has_no_cap] *= 0.0
    changes: dict[str, Any] = {}
    if asked.constraints:
        changes["constraint_price"] = constraint_prices(asked, structure, draft)
    if problem.objective.consumption is not None:
        changes["consumed_power"] = np.where(result.feasible, _own_consumption(problem, result), np.nan)[()]
    return replace(result, **changes) if changes else result


def _own_consumption(problem: AnyProblem, result: Result) -> Floats:
    """(...), in watts."""
    size = math.prod(problem.batch_shape)
    parts = (result.power, result.stream_rate, result.rate)
    given = GivenPowers._make(np.nan_to_num(part).reshape(size, part.size // (size or 1)) for part in parts)
    return judge_terms(problem, given, TERM_TOLERANCE, redivide=False).consumed.reshape(problem.batch_shape)


def _name_what_is_at_fault(
    asked: AnyProblem, problem: AnyProblem, structure: Structure, draft: Draft
) -> None:
    """Name the floor or limit at fault, wherever `min_rate` and the caps alone could be met."""
    dimensions = dimensions_of(problem)
    if not dimensions.user or not (infeasible := draft.arrays.code == INFEASIBLE).any():
        return
    native = structure.native
    table = structure.table
    sources = structure.sources
    assert table is not None
    assert sources is not None
    least = exact_feasibility(problem).least_power
    need = (least.sum(axis=-1) if dimensions.in_clusters else least).reshape(len(infeasible), -1)
    floors = flat_arrays(problem).min_rate.reshape(len(infeasible), -1)
    rate_use = floors @ flat_terms(native).rate_matrix.T
    uncapped = exact_feasibility(with_caps(problem, flat_arrays(asked).cap))
    for b in np.flatnonzero(infeasible & np.ravel(exact_feasibility(asked).feasible)).tolist():
        if not np.ravel(uncapped.feasible)[b]:
            names = ", ".join(map(table.name, np.unique(table.rows.term[sources.floor_row]).tolist()))
            draft.remarks[b] = f"with the floors of {names}, {np.ravel(uncapped.message)[b]}"
            continue
        if (row := broken_limit(native, b, need[b])) >= 0:
            used = native.limit_matrix[row] @ need[b]
            limit = row_of(native.limit, b)[row]
        elif (is_over := rate_use[b] > row_of(native.rate_limit, b)).any():
            row = int(is_over.argmax())
            used = rate_use[b, row]
            limit = row_of(native.rate_limit, b)[row]
            row += len(native.limit_matrix)
        else:
            continue
        scale = sources.limit_scale[row]
        name = structure.limit_names[row]
        draft.remarks[b] = (
            f"the floors alone take {scale * used:.6g} of {name}, whose limit is {scale * limit:.6g}"
        )
