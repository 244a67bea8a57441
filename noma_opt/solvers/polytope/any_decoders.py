"""Any convex problem, one at a time: the whole program by the interior-point method.

Where heads hear other beams, it is solved again over narrower ranges. See docs/global-optimum.md, "When heads
hear other beams".
"""

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.least_power import least_power, within_caps
from noma_opt.model.problem import Arrays
from noma_opt.model.rates import fill_noise, sinr_for
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.draft import (
    CONVERGED,
    INFEASIBLE,
    NEARLY_CLOSED,
    STALLED,
    DraftArrays,
    objective_value,
)
from noma_opt.solvers.limits import broken_limit, row_of
from noma_opt.solvers.polytope.feasible_set import is_switched_off
from noma_opt.solvers.polytope.interior_point import maximise
from noma_opt.solvers.polytope.leak import narrow_ranges, relaxation_over, widest_ranges
from noma_opt.solvers.polytope.prices import PriceArrays, fill_prices, refine_multipliers
from noma_opt.solvers.polytope.program import ConvexProgram, build_program, fill_cluster_powers, fill_powers
from noma_opt.solvers.polytope.ratio import Ratio, ratio_at

MAX_RELAXATIONS = 60
_CLOSED_GAP = 5e-10
"""Half of the least relative gap that a caller can ask for."""
_LEAST_PROGRESS = 0.95
"""Narrowing goes on while it leaves less than this share of the gap."""


@in_place_kernel
def _has_zero_limit(limit: Floats) -> bool:
    has_zero = False
    for row in range(len(limit)):
        has_zero |= limit[row] == 0
    return has_zero


@kernel
def _without_switched_off(ratio: Ratio, limit_matrix: Floats, limit: Floats) -> Ratio:
    """`ratio`, in which the heads under a limit of 0 neither earn nor cost anything."""
    if not _has_zero_limit(limit):
        return ratio
    weight = ratio.weight.copy()
    penalty = ratio.penalty.copy()
    cost = ratio.cost.copy()
    for l in range(limit_matrix.shape[1]):
        if is_switched_off(limit_matrix, limit, l):
            weight[l] = penalty[l] = cost[l] = 0.0
    return Ratio(ratio.base_utility, ratio.base_consumption, weight, ratio.snr, penalty, cost)


@kernel
def solve_with_any_decoders(
    arrays: Arrays, b: int, native: NativeTerms, drafted: DraftArrays, history: Floats
) -> None:
    """Draft problem `b`. The prices are those of the relaxation that gave the best point."""
    gain = arrays.gain[b]
    sinr = sinr_for(arrays.min_rate[b])
    least = least_power(gain, sinr, 0.0)
    if not within_caps(least, arrays.cap[b]) or broken_limit(native, b, least.cluster_power) >= 0:
        drafted.code[b] = INFEASIBLE
        return
    program = build_program(arrays, b, native, sinr, least)
    polytope = program.polytope
    limit = row_of(native.limit, b)
    prices = PriceArrays(drafted.cap_price[b], drafted.limit_price[b], drafted.floor_price[b])
    cluster_power = np.empty(len(gain))
    power: Floats = np.empty(sinr.shape)
    noise = np.empty(sinr.shape)
    rate = np.empty(sinr.shape)

    relaxation = program.ratio
    ranges = widest_ranges(gain, least.cluster_power, arrays.cap[b])
    best = -np.inf
    bound = gap = np.inf
    for narrowings in range(MAX_RELAXATIONS):  # One is enough, unless the heads hear other beams.
        solved = _without_switched_off(relaxation, native.limit_matrix, limit)
        found = maximise(solved, polytope, history, drafted.iterations[b])
        drafted.iterations[b] += found.steps
        for l in range(len(gain)):
            if is_switched_off(native.limit_matrix, limit, l):
                found.y[l] = 0.0
        fill_cluster_powers(least.cluster_power, polytope.cluster_watts, found.y, cluster_power)
        fill_noise(gain, cluster_power, noise)
        fill_powers(sinr, noise, polytope.head_watts, found.y, power)
        value = objective_value(arrays, b, native, power, rate)
        if value > best:
            best = value
            for l in range(power.shape[0]):
                for k in range(power.shape[1]):
                    drafted.power[b, l, k] = power[l, k]
            optimum = ratio_at(relaxation, found.y)
            multiplier = found.multiplier.copy()
            refine_multipliers(relaxation, polytope, found.y, optimum, multiplier)
            relaxed = ConvexProgram(gain, sinr, least.cluster_power, polytope, relaxation)
            fill_prices(relaxed, native.rate_weight, multiplier, optimum, power, noise, prices)
        # What lies outside narrowed ranges is no better than the best point.
        bound = min(bound, max(found.bound, best) if narrowings else found.bound)
        previous_gap = gap
        gap = bound - best
        if gap <= _CLOSED_GAP * abs(best) or not gap < _LEAST_PROGRESS * previous_gap:
            break
        narrow_ranges(program, solved, found.multiplier, best, ranges)
        relaxation = relaxation_over(program, ranges)
    drafted.value[b] = best
    drafted.bound[b] = bound
    drafted.code[b] = CONVERGED if gap <= NEARLY_CLOSED * abs(best) else STALLED
