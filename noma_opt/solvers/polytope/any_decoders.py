"""Any convex problem, one at a time: the whole program by the interior-point method.

Where heads hear other beams, it is solved again over narrower ranges. See docs/global-optimum.md, "When heads
hear other beams".
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_least_power import least_power
from noma_opt.model.cluster_rates import fill_noise, sinr_for
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.cluster_judging import objective_value
from noma_opt.solvers.draft import CONVERGED, HISTORY_COLUMNS, INFEASIBLE, NEARLY_CLOSED, STALLED, DraftArrays
from noma_opt.solvers.limits import row_of
from noma_opt.solvers.polytope.feasible_set import is_feasible, is_switched_off
from noma_opt.solvers.polytope.interior_point import ProgramSolution, maximise
from noma_opt.solvers.polytope.leak import (
    UNPRICED_LEAK,
    HeadRanges,
    leak_share,
    narrow_ranges,
    relaxation_over,
    widest_ranges,
)
from noma_opt.solvers.polytope.prices import PriceArrays, fill_prices, refine_multipliers
from noma_opt.solvers.polytope.program import ConvexProgram, build_program, fill_cluster_powers, fill_powers
from noma_opt.solvers.polytope.ratio import Ratio, ratio_at

MAX_RELAXATIONS = 60
_CLOSED_GAP = 5e-10
"""Half of the least relative gap that a caller can ask for."""
_LEAST_PROGRESS = 0.95
"""Narrowing goes on while it leaves less than this share of the gap."""
_MAX_TANGENTS = 12
_SETTLED = 1e-6
"""Prices are taken from a tangent whose maximum changes no head's 1 + SINR by more than this share."""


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


class _PointInWatts(NamedTuple):
    """A point y in watts: `cluster_power` is (L,), and the others are (L, K)."""

    cluster_power: Floats
    noise: Floats
    power: Floats
    rate: Floats


@kernel
def _allocate(
    arrays: Arrays, b: int, native: NativeTerms, program: ConvexProgram, y: Floats, point: _PointInWatts
) -> float:
    """Fill `point` from `y`, with the heads under a limit of 0 switched off, and return its objective."""
    for l in range(len(program.gain)):
        if is_switched_off(native.limit_matrix, row_of(native.limit, b), l):
            y[l] = 0.0
    fill_cluster_powers(program.least_power, program.polytope.cluster_watts, y, point.cluster_power)
    fill_noise(program.gain, point.cluster_power, point.noise)
    fill_powers(program.sinr, point.noise, program.polytope.head_watts, y, point.power)
    return objective_value(arrays, b, native, point.power, point.rate)


@in_place_kernel
def _draft_powers(b: int, point: _PointInWatts, value: float, drafted: DraftArrays) -> None:
    drafted.value[b] = value
    for l in range(point.power.shape[0]):
        for k in range(point.power.shape[1]):
            drafted.power[b, l, k] = point.power[l, k]


@in_place_kernel
def _draft_prices(
    b: int,
    native: NativeTerms,
    program: ConvexProgram,
    ratio: Ratio,
    found: ProgramSolution,
    point: _PointInWatts,
    drafted: DraftArrays,
) -> None:
    """Those of `ratio`, whose maximum was `found` at `point`. This changes the multipliers of `found`."""
    optimum = ratio_at(ratio, found.y)
    refine_multipliers(ratio, program.polytope, found.y, optimum, found.multiplier)
    solved = ConvexProgram(program.gain, program.sinr, program.least_power, program.polytope, ratio)
    prices = PriceArrays(drafted.cap_price[b], drafted.limit_price[b], drafted.floor_price[b])
    fill_prices(solved, native.rate_weight, found.multiplier, optimum, point.power, point.noise, prices)


@kernel
def _price_by_tangents(
    arrays: Arrays,
    b: int,
    native: NativeTerms,
    program: ConvexProgram,
    leak: float,
    y: Floats,
    point: _PointInWatts,
    drafted: DraftArrays,
) -> None:
    """Draft the prices from the best point `y`, where the greatest `leak_share` is `leak`.

    A chord has the objective's value at the optimum, but not its slopes. Over ranges that are a single
    point, it is the tangent, which has both.
    """
    no_history = np.empty((0, HISTORY_COLUMNS))
    settled = max(_SETTLED, UNPRICED_LEAK / leak)  # A move changes the tangent by about `leak` times itself.
    head_noise = np.empty(len(program.gain))
    _allocate(arrays, b, native, program, y, point)
    for tangents in range(_MAX_TANGENTS):
        for l in range(len(head_noise)):
            head_noise[l] = point.noise[l, 0]
        tangent = relaxation_over(program, HeadRanges(y, y, head_noise, head_noise))
        solved = _without_switched_off(tangent, native.limit_matrix, row_of(native.limit, b))
        found = maximise(solved, program.polytope, no_history, drafted.iterations[b])
        value = _allocate(arrays, b, native, program, found.y, point)
        best = drafted.value[b]
        if value > best:
            _draft_powers(b, point, value, drafted)
        has_fallen = not value >= best - _CLOSED_GAP * abs(best)
        if not (tangents and has_fallen):
            _draft_prices(b, native, program, tangent, found, point, drafted)
        has_moved = False
        for l in range(len(head_noise)):
            snr = tangent.snr[l]
            has_moved |= snr * abs(found.y[l] - y[l]) > settled * (1 + snr * y[l])
        if has_fallen or not has_moved:
            break
        y = found.y


@kernel
def solve_with_any_decoders(
    arrays: Arrays, b: int, native: NativeTerms, priced_gap: float, drafted: DraftArrays, history: Floats
) -> None:
    """Draft problem `b`. Under a leak it gets prices only if its relative gap is within `priced_gap`."""
    gain = arrays.gain[b]
    sinr = sinr_for(arrays.min_rate[b])
    least = least_power(gain, sinr, 0.0)
    if not is_feasible(arrays, b, native, least):
        drafted.code[b] = INFEASIBLE
        return
    program = build_program(arrays, b, native, sinr, least)
    point = _PointInWatts(
        np.empty(len(gain)), np.empty(sinr.shape), np.empty(sinr.shape), np.empty(sinr.shape)
    )
    ranges = widest_ranges(gain, least.cluster_power, arrays.cap[b])
    leak = 0.0
    for l in range(len(gain)):
        share = leak_share(gain, l, ranges.most_noise[l])
        leak = share if share > leak else leak  # It is NaN for a head without gain.
    has_leak = leak > UNPRICED_LEAK

    relaxation = program.ratio
    best_y = ranges.least_y
    best = -np.inf
    bound = gap = np.inf
    for narrowings in range(MAX_RELAXATIONS):  # One is enough, unless the heads hear other beams.
        solved = _without_switched_off(relaxation, native.limit_matrix, row_of(native.limit, b))
        found = maximise(solved, program.polytope, history, drafted.iterations[b])
        drafted.iterations[b] += found.steps
        value = _allocate(arrays, b, native, program, found.y, point)
        is_best = value > best
        if is_best:
            best = value
            best_y = found.y
            _draft_powers(b, point, value, drafted)
        # What lies outside narrowed ranges is no better than the best point.
        bound = min(bound, max(found.bound, best) if narrowings else found.bound)
        previous_gap = gap
        gap = bound - best
        is_last = gap <= _CLOSED_GAP * abs(best) or not gap < _LEAST_PROGRESS * previous_gap
        if not is_last:
            narrow_ranges(program, solved, found.multiplier, best, ranges)
        if is_best and not has_leak:
            _draft_prices(b, native, program, relaxation, found, point, drafted)
        if is_last:
            break
        relaxation = relaxation_over(program, ranges)
    drafted.value[b] = best
    if has_leak and best > -np.inf and bound - best <= priced_gap * abs(best):
        _price_by_tangents(arrays, b, native, program, leak, best_y, point, drafted)
        best = drafted.value[b]
    drafted.bound[b] = bound
    drafted.code[b] = CONVERGED if bound - best <= NEARLY_CLOSED * abs(best) else STALLED
