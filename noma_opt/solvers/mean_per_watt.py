"""Maximising a mean of the rates for each watt consumed, by a search over the price of power.

Write F for the fair utility of `fair_means`, U(F) for the user's utility, and P for the consumption. One
solve of F − μ P, with the bound G, shows that every allocation has F ≤ G + μ P. That is a *cut*. The lowest
cut at each P bounds U / P. Along one cut, ln U(F) − ln P is convex, so that this bound is highest at the
least P or where two cuts cross. The next price μ is the slope, at that P, of the curve on which U / P
equals the best ratio so far. Its solve either finds a better allocation, or brings the bound there down to
that ratio.

Nothing here needs the problem to be convex: the bound is as sound as those of the solves.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, working_time
from noma_opt.model.base import AnyProblem
from noma_opt.model.result import History, Result, Status, relative_gap
from noma_opt.model.terms.means import Mean
from noma_opt.solvers.fair_means import FairUtility, Solve, in_own_unit
from noma_opt.solvers.options import Options

_MOST_CUTS = 200
_SETTLED = 0.01  # The share of the gap by which the last solve may still raise the ratio.
_SAME_PRICE = 1e-6  # Relative. A further solve at such a price would tell nothing new.
_SAME_RATIO = 1e-11  # Relative. Of two such ratios the later is kept, as its price is nearer to its own.
_SHARE_OF_GAP = 0.25  # For each solve. The rest is left for the space between the cuts.


class _Solve(NamedTuple):
    """One solve.

    Attributes:
        price: μ, for each watt consumed.
        fair_bound: G.
        fair: F, at the allocation that was found.
        ratio: U / P there.
        own_gap: How far the cut lies above that ratio at the same P, relative to it.
    """

    price: float
    fair_bound: float
    fair: float
    ratio: float
    own_gap: float
    result: Result


def can_search(problem: AnyProblem, mean: Mean) -> bool:
    """Whether the bound holds for the objective of `problem`, whose utility is the `mean`."""
    is_homogeneous = mean.offset == 0 and mean.degree > 0
    return (
        is_homogeneous and problem.objective.consumption is None and bool(np.all(problem.circuit_power > 0))
    )


def solve_mean_per_watt(problem: AnyProblem, mean: Mean, options: Options, solve: Solve) -> Result:
    """That of a single `problem`."""
    utility = FairUtility.suited_to(mean, options)
    deadline = options.deadline()

    def solve_at(price: float) -> _Solve:
        priced = replace(utility, power_price=price / problem.amplifier_efficiency)
        seconds = None if options.time_limit is None else max(deadline - working_time(), 0.0)
        gap = _SHARE_OF_GAP * options.gap / (1 - mean.exponent)  # The price adds up to |p| F to the value.
        result = priced.solved(problem, replace(options, time_limit=seconds), gap, solve)
        fair = result.value + priced.power_price * result.cluster_power.sum()
        ratio = utility.own_utility(fair) / result.consumed_power
        fair_bound = result.upper_bound - price * problem.circuit_power
        own_bound = utility.own_utility(fair_bound + price * result.consumed_power) / result.consumed_power
        return _Solve(price, fair_bound, fair, ratio, relative_gap(ratio, own_bound), result)

    def slope_of_level_curve(ratio: float, consumed: float) -> float:
        log_mean = np.log(ratio * consumed / mean.scale) / mean.degree
        return float(np.exp(mean.exponent * log_mean) / (mean.degree * consumed))

    rounds = [best := solve_at(0.0)]
    if not best.result.feasible:
        return best.result
    rows = []
    has_settled = False
    while True:
        consumed, bound = _highest_bound(rounds, utility, problem.circuit_power)
        gap = relative_gap(best.ratio, bound)
        rows.append((best.ratio, best.ratio, gap, len(rounds) - 1))
        # Cuts are of no use once the gap is closed, or is mostly what the solves themselves have left open.
        needs_cuts = gap > max(options.gap, 2 * best.own_gap)
        # The last solves are at the best allocation's own price, so that its prices are those of the ratio.
        places = [consumed] * bool(needs_cuts) + [best.result.consumed_power] * (not has_settled)
        prices = (slope_of_level_curve(best.ratio, place) for place in places)
        price = next((price for price in prices if _is_new(price, rounds)), None)
        if price is None or len(rounds) == _MOST_CUTS or working_time() > deadline:
            break
        rounds.append(latest := solve_at(price))
        has_settled = not needs_cuts and not latest.ratio > best.ratio * (1 + _SETTLED * options.gap)
        if latest.ratio >= best.ratio * (1 - _SAME_RATIO):
            best = latest
    return in_own_unit(
        replace(
            best.result,
            status=best.result.status if price is None else Status.STALLED,
            iterations=np.sum([each.result.iterations for each in rounds]),
        ),
        value=best.ratio,
        bound=np.maximum(bound, best.ratio),
        slope=utility.slope(best.fair) / best.result.consumed_power,
        history=History.from_rows(rows),
        gap=options.gap,
    )


def _is_new(price: float, rounds: list[_Solve]) -> bool:
    return all(abs(each.price - price) > _SAME_PRICE * price for each in rounds)


def _highest_bound(rounds: list[_Solve], utility: FairUtility, least_consumed: float) -> tuple[float, float]:
    """The consumption at which the cuts allow the highest ratio, and that ratio; NaN if there is none."""
    cuts = [(each.price, each.fair_bound) for each in rounds if np.isfinite(each.fair_bound)]
    if not cuts or cuts[0][0] > 0:  # Only the cut of price 0 limits F for all P.
        return least_consumed, np.nan
    price, fair_bound = np.transpose(cuts)
    with np.errstate(divide="ignore", invalid="ignore"):
        crossing = (fair_bound[:, None] - fair_bound) / (price - price[:, None])
    consumed: Floats = np.append(
        crossing[np.isfinite(crossing) & (crossing > least_consumed)], least_consumed
    )
    ratio = utility.own_utility((fair_bound + price * consumed[:, None]).min(axis=1)) / consumed
    return float(consumed[ratio.argmax()]), float(ratio.max())
