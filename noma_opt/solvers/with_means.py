"""Solving a problem whose utility is a mean of the rates, if the compiled solvers take its other terms."""

import numpy as np

from noma_opt.model.base import AnyProblem
from noma_opt.model.result import Result, stack_results
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.expressions import mean_in_objective
from noma_opt.model.terms.objectives import LeastPower, Objective
from noma_opt.solvers.fair_means import FairUtility, Solve, solve_mean
from noma_opt.solvers.mean_per_watt import can_search, solve_mean_per_watt
from noma_opt.solvers.options import Options
from noma_opt.solvers.singles import each_problem
from noma_opt.thread_warnings import warnings_hidden


def solve_if_mean(problem: AnyProblem, present: np.ndarray, options: Options, solve: Solve) -> Result | None:
    """None unless the utility is such a mean. `solve` takes any problem as it is written."""
    mean = mean_in_objective(problem, present)
    per_watt = problem.objective.per_power
    if mean is None or 0 in problem.batch_shape or (per_watt and not can_search(problem, mean)):
        return None
    if problem.constraints:
        with warnings_hidden():  # The solve gives them.
            structure = analyse(problem.replace(objective=Objective(FairUtility(mean))), present)
        if structure.beyond_linear:
            return None
    if not per_watt:
        result = solve_mean(problem, mean, options, solve)
    elif problem.batch_shape:
        singles = [
            solve_mean_per_watt(single, mean, own, solve) for single, own in each_problem(problem, options)
        ]
        result = stack_results(singles, problem.batch_shape)
    else:
        result = solve_mean_per_watt(problem, mean, options, solve)
    return _with_starved_users(problem, result, options, solve)


def _with_starved_users(problem: AnyProblem, result: Result, options: Options, solve: Solve) -> Result:
    """Where some user can have no rate, the fair utility has no value, but the mean is 0."""
    if np.all(result.feasible):
        return result
    is_unsolved = ~result.feasible
    unsolved = problem[is_unsolved] if problem.batch_shape else problem
    is_starved = np.array(is_unsolved)
    is_starved[is_unsolved] = solve(unsolved.replace(objective=LeastPower()), Options()).feasible
    if not is_starved.any():
        return result
    if not problem.batch_shape:
        return solve(problem, options)
    places = zip(np.ndindex(problem.batch_shape), each_problem(problem, options), strict=True)
    singles = [solve(*single) if is_starved[index] else result[index] for index, single in places]
    return stack_results(singles, problem.batch_shape)
