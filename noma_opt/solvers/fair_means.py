"""Maximising a mean of the rates with the compiled solvers, through the fair utility that rises with it.

The geometric mean M rises with F = Σ w ln rate, and a power mean of exponent p < 0 with F = Σ w rate^p / p.
So both have the optimum of F, and a bound on F is one on M. Prices follow by the chain rule.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import AnyProblem
from noma_opt.model.result import GainPrices, History, Result, Status, relative_gap
from noma_opt.model.terms.means import Mean
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.terms.variables import Variables
from noma_opt.solvers.options import Options

Solve = Callable[[AnyProblem, Options], Result]

# Branch and bound closes a gap relative to its value, and ln M may be 0. So it is given ln M less this,
# which is of about this size for any M from 1e-13 bit/s/Hz up. That costs a digit or two of the bound.
_LOG_SHIFT = 30.0
_LEAST_GAP_WITH_SHIFT = 1e-6


@dataclass(frozen=True)
class FairUtility:
    """F, less `shift`, and less `power_price` for each watt that is sent. It is a term."""

    mean: Mean
    shift: float = 0.0
    power_price: float = 0.0

    @classmethod
    def suited_to(cls, mean: Mean, options: Options) -> "FairUtility":
        return cls(mean, _LOG_SHIFT if mean.exponent == 0 and options.gap >= _LEAST_GAP_WITH_SHIFT else 0.0)

    def __call__(self, v: Variables) -> cp.Expression:
        counts = self.mean.share > 0
        p = self.mean.exponent
        rate = v.rate[counts.reshape(v.present.shape)]
        share = self.mean.share[counts]
        fair = share / p @ cp.power(rate, p) if p else share @ cp.log(rate) - self.shift
        return fair - self.power_price * v.cluster_power.sum() if self.power_price else fair

    def solved(self, problem: AnyProblem, options: Options, gap: float, solve: Solve) -> Result:
        """The result under this utility, close enough for the relative `gap` in the user's own."""
        if options.asked_gap is not None:
            log_mean_gap = np.log1p(gap) / max(abs(self.mean.degree), 1.0)
            p = self.mean.exponent
            options = replace(
                options, asked_gap=-np.expm1(p * log_mean_gap) if p else log_mean_gap / (2 * _LOG_SHIFT)
            )
        return solve(problem.replace(objective=Objective(self)), options)

    def log_mean(self, fair: Any) -> Any:
        """ln M, from F. It is infinite for a bound on F that no rates can reach."""
        p = self.mean.exponent
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(p * fair, 0.0)) / p if p else fair + self.shift

    def own_utility(self, fair: Any) -> Any:
        """The user's own utility, from F."""
        mean = self.mean
        log_mean = self.log_mean(fair)
        with np.errstate(over="ignore"):
            return mean.offset + mean.scale * (np.exp(mean.degree * log_mean) if mean.degree else log_mean)

    def slope(self, fair: Any) -> Any:
        """That of `own_utility`."""
        mean = self.mean
        with np.errstate(over="ignore"):
            return (
                mean.scale
                * (mean.degree or 1.0)
                * np.exp((mean.degree - mean.exponent) * self.log_mean(fair))
            )


def solve_mean(problem: AnyProblem, mean: Mean, options: Options, solve: Solve) -> Result:
    """That of `problem`, or of a batch, whose objective is the `mean`."""
    utility = FairUtility.suited_to(mean, options)
    result = utility.solved(problem, options, options.gap, solve)
    fair = result.history.value
    value = utility.own_utility(fair)
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = result.history.residual * np.abs(fair * utility.slope(fair) / value)
    return in_own_unit(
        result,
        value=utility.own_utility(result.value),
        bound=utility.own_utility(result.upper_bound),
        slope=utility.slope(result.value),
        history=replace(result.history, value=value, residual=residual),
        gap=options.gap,
    )


def in_own_unit(
    result: Result, *, value: Any, bound: Any, slope: Any, history: History, gap: float
) -> Result:
    """`result`, for the user's objective, which gains `slope` for each unit of the one that was solved.

    It is `optimal` if its own `gap` is closed, whatever the status was.
    """
    status = np.array(result.status, object)
    status[status == Status.OPTIMAL] = Status.CONVERGED
    status[np.isfinite(value) & (relative_gap(value, bound) <= gap)] = Status.OPTIMAL
    return replace(
        result,
        status=status[()],
        value=value,
        upper_bound=bound,
        cap_price=_times(slope, result.cap_price),
        floor_price=_times(slope, result.floor_price),
        constraint_price=tuple(_times(slope, price) for price in result.constraint_price),
        history=history,
        reason=f"the mean of the rates rises with a fair objective; {result.reason}",
        _gain_price=result._gain_price and partial(_gain_price, slope, result._gain_price),
    )


def _times(slope: Any, price: Any) -> Any:
    """`slope` has the batch's axes, and `price` its own after those."""
    return price * np.reshape(slope, np.shape(slope) + (1,) * (np.ndim(price) - np.ndim(slope)))


def _gain_price(slope: Any, fair_price: GainPrices, by_stream: bool) -> Floats:
    return _times(slope, fair_price(by_stream))
