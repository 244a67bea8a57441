"""The trade-off between energy efficiency and spectral efficiency."""

from functools import partial
from typing import Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.model.base import require_problem
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result, stack_results
from noma_opt.model.terms.objectives import EnergyEfficiency, LeastPower, SumRate
from noma_opt.model.terms.variables import Variables
from noma_opt.solvers.dispatch import solve

_SAME_RATE = 1e-8  # Relative: what a solver's tolerance leaves between two equal sum rates.
_CLEAR_GAIN = 1e-5  # Relative: more efficiency than giving up that much rate can buy.
_CONFLICT = 1e-4  # Relative: a rise of the sum rate past the efficiency's peak that is worth drawing.


def _reaches(sum_rate: float, v: Variables) -> Any:
    return v.rate.sum() >= sum_rate


def _cheapest_at(problem: Problem | Network, sum_rate: float) -> Result:
    constraints = [*problem.constraints, partial(_reaches, sum_rate)]
    return solve(problem.replace(objective=LeastPower(), constraints=constraints))


def _most_efficient_end(problem: Problem | Network, peak: Result, fastest: Result) -> Result:
    """Where limits on the rates or interference stop the sum rate, many allocations reach the highest."""
    target = fastest.sum_rate * (1 - _SAME_RATE)
    rival = peak if peak.sum_rate >= target else _cheapest_at(problem, target)
    is_better = rival.feasible and rival.energy_efficiency > fastest.energy_efficiency * (1 + _CLEAR_GAIN)
    return rival if is_better else fastest


def tradeoff_curve(problem: Problem | Network, points: int = 20) -> Result:
    """The best energy efficiency at each sum rate, from the least-power allocation to the MaxSE one.

    Returns a batch of `points` results in order of sum rate, one of which is the EE optimum: plot its
    `energy_efficiency` against its `sum_rate`. The problem's constraints hold throughout, and its objective
    is not used. Each point spends the least power that reaches its sum rate.

    Args:
        problem: A single `Problem` or `Network`.
        points: How many results.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], max_cluster_power=10)
        >>> no.tradeoff_curve(problem, points=3).sum_rate.round(1)
        array([ 2. , 13.3, 16.6])
    """
    require_problem(problem)
    if problem.batch_shape:
        raise InputError("tradeoff_curve takes a single problem; pick one from the batch with problem[i].")
    if not isinstance(points, int | np.integer) or points < 3:
        raise InputError(f"points is {points!r}, but must be a whole number of at least 3.")
    results = [
        solve(problem.replace(objective=goal)) for goal in (LeastPower(), EnergyEfficiency(), SumRate())
    ]
    for result in results:
        if not result.feasible:
            return stack_results([result] * points, (points,))
    results[2] = _most_efficient_end(problem, results[1], results[2])
    least, peak, most = (result.sum_rate for result in results)
    past_peak = (points - 3) // 2 if most - peak > _CONFLICT * most else 0
    below = np.linspace(least, peak, points - 1 - past_peak)
    above = np.linspace(peak, most, past_peak + 2)
    results += [_cheapest_at(problem, target) for target in (*below[1:-1], *above[1:-1])]
    order = np.argsort([result.sum_rate for result in results], kind="stable")
    return stack_results([results[index] for index in order], (points,))
