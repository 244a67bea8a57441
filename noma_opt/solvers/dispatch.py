"""`solve`: reading a problem's terms, running a method that can honour them, and measuring its draft."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.model.base import (
    AnyProblem,
    differs_in_form,
    present_masks,
    require_bounded_power,
    require_problem,
)
from noma_opt.model.cluster_form import cluster_form
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result, stack_results
from noma_opt.model.terms.structure import is_plain, plain_structure
from noma_opt.solvers.in_clusters import result_in_streams, start_in_clusters
from noma_opt.solvers.judging import measure
from noma_opt.solvers.methods import run_methods
from noma_opt.solvers.names import CONIC, checked_choice, kind_of
from noma_opt.solvers.options import Options, checked_options
from noma_opt.solvers.route import Task
from noma_opt.solvers.singles import each_problem


def solve(
    problem: Problem | Network,
    method: str | None = None,
    solver: str | Callable[..., ArrayLike] | None = None,
    *,
    gap: float | None = None,
    time_limit: float | None = None,
    start: ArrayLike | None = None,
    verbose: bool = False,
    solver_options: Mapping[str, Any] | None = None,
) -> Result:
    """Allocate the powers of `problem`, or of a batch.

    Args:
        problem: A `Problem` or a `Network`; one, or a batch.
        method: `global` (the certified optimum), `block` (Algorithm 1 of Hao et al.) or `sca` (a local
            optimum under any terms). None or `auto` takes `global` where the problem is convex or a `gap` is
            asked for, and else `sca`.
        solver: `native` for `global` and `sca`; `closed-form`, `subgradient` or a function for `block`; or
            any of cvxpy's solvers with exponential cones, for any method. None takes the fastest that
            can honour the terms.
        gap: The relative distance from the upper bound within which a result is `optimal`; 1e-7 if None.
        time_limit: Seconds for each problem, after which the best allocation so far is returned. With None,
            the work is limited by counts alone, and the same call gives the same numbers.
        start: Watts, in the shape of an allocation, from which a local method also climbs.
        verbose: Whether to print the solver's progress.
        solver_options: Settings for a conic solver, by its own names.

    Raises:
        InputError: A term is not convex, or the method or solver asked for cannot honour it. An infeasible
            problem is no error: see `Result.status`.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> print(no.solve(no.Problem(gain)).status, no.solve(no.Problem(gain), method="block").status)
        optimal converged
    """
    require_problem(problem)
    method, solver = checked_choice(method, solver)
    options = checked_options(problem, gap, time_limit, start, verbose, solver_options)
    result = _solve(problem, method, solver, options)
    if solver_options and not callable(solver) and kind_of(result.solver) != CONIC:
        warnings.warn(
            f"`solver_options` were not used, as the solver {result.solver!r} has no settings. "
            'For those of a conic solver, name it, as in `solver="CLARABEL"`.',
            stacklevel=2,
        )
    return result


def _solve(problem: AnyProblem, method: str | None, solver: Any, options: Options) -> Result:
    if isinstance(problem, Network) and (form := cluster_form(problem)) is not None:
        if not problem.constraints:
            require_bounded_power(problem)
        options = replace(options, start=start_in_clusters(form, options.start))
        return result_in_streams(problem, form, _solve(form.problem, method, solver, options))
    if is_plain(problem):
        require_bounded_power(problem)
        task = Task(problem, plain_structure(problem), options)
        draft, ran = run_methods(task, method, solver)
        return measure(problem, task.structure, draft, ran, options.gap)

    masks = present_masks(problem)
    if len(masks) and differs_in_form(problem):
        singles = [_solve(single, method, solver, own) for single, own in each_problem(problem, options)]
        return stack_results(singles, problem.batch_shape)

    from noma_opt.solvers.with_means import solve_if_mean
    from noma_opt.solvers.with_terms import solve_with_terms

    present = masks[0] if len(masks) else np.ones(masks.shape[1:], bool)

    def as_written(problem: AnyProblem, options: Options) -> Result:
        return solve_with_terms(problem, present, method, solver, options)

    may_be_compiled = method != "block" and solver in (None, "native")
    result = solve_if_mean(problem, present, options, as_written) if may_be_compiled else None
    return as_written(problem, options) if result is None else result
