"""The usual case of the convex problem, solved for several problems at once with no allocation of memory.

Derived in docs/global-optimum.md, "Fixed decoders". n[l,k] is a max over decoders. Fixing one decoder for
each can only lower it, so it relaxes the problem, to a program with one variable for each head. If those
decoders do attain the max at the relaxed optimum, that point is the true optimum, and the relaxation's bound
certifies it. Every such program has the same shape, so each problem of a group can take one lane (see
`compiled.lanes`).
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.compiled.lanes import any_lane, lane, select, width, with_lane, zeros_of
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_least_power import choose_decoders, least_power, solve_for_decoders
from noma_opt.model.cluster_rates import fill_rates, fill_sinr, fill_totals, sinr_for
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.cluster_judging import objective_at
from noma_opt.solvers.draft import CONVERGED, FAILED, INFEASIBLE, DraftArrays
from noma_opt.solvers.polytope.active_set import ActiveSet, new_active_set, solve_by_active_set
from noma_opt.solvers.polytope.certificate import TARGET_GAP, upper_bound
from noma_opt.solvers.polytope.feasible_set import (
    Polytope,
    fill_cap_and_limit_rows,
    fill_slacks,
    is_feasible,
    new_polytope,
)
from noma_opt.solvers.polytope.leak import UNPRICED_LEAK, leak_share
from noma_opt.solvers.polytope.prices import NEGLIGIBLE_STAKE, PriceArrays, fill_prices, stake
from noma_opt.solvers.polytope.program import ConvexProgram, fill_cluster_powers, fill_powers
from noma_opt.solvers.polytope.ratio import Ratio, fill_ratio, new_ratio, ratio_at

_MAX_GUESSES = 3
"""Choices of decoders. Where they keep changing, the optimum lies on a tie between two."""


class _LaneGroup(NamedTuple):
    """The arrays of one problem, with another problem in each lane.

    Attributes:
        arrays: A batch of one.
        least_power: q₀ for the fixed decoders.
        factors: Those of I − B for the fixed decoders.
        rate_of_lane: (L, K) plain numbers, for one lane of `rate`.
    """

    arrays: Arrays
    limit: Floats
    sinr: Floats
    decoder: Ints
    least_power: Floats
    factors: Floats
    polytope: Polytope
    ratio: Ratio
    active_set: ActiveSet
    cluster_power: Floats
    noise: Floats
    power: Floats
    rate: Floats
    prices: PriceArrays
    rate_of_lane: Floats


class _Guess(NamedTuple):
    """What came of one choice of decoders.

    Attributes:
        bound: Infinite where the allocation is of no use.
        has_slack: Whether the least powers for these decoders leave room under every cap and limit.
        is_worth_repeating: Whether it is of no use because other decoders attain the max there.
    """

    steps: float
    bound: float
    has_slack: bool
    is_worth_repeating: bool


@kernel
def _new_group(sample: float, clusters: int, users: int, limits: int) -> _LaneGroup:
    # One allocation for each shape, since a single problem would notice more.
    per_problem = zeros_of(sample, (2, 1))
    per_limit = zeros_of(sample, (3, limits))
    per_cluster = zeros_of(sample, (5, clusters))
    per_user = zeros_of(sample, (7, clusters, users))
    rows = clusters + limits
    return _LaneGroup(
        arrays=Arrays(
            gain=zeros_of(sample, (1, clusters, users, clusters)),
            min_rate=per_user[:1],
            cap=per_cluster[:1],
            circuit_power=per_problem[0],
            amplifier_efficiency=per_problem[1],
            sic_residual=0.0,
        ),
        limit=per_limit[0],
        sinr=per_user[1],
        decoder=per_user[2],
        least_power=per_cluster[1],
        factors=zeros_of(sample, (clusters, clusters)),
        polytope=new_polytope(sample, per_cluster[2], per_limit[1], rows, clusters),
        ratio=new_ratio(sample, clusters),
        active_set=new_active_set(sample, rows, clusters),
        cluster_power=per_cluster[3],
        noise=per_user[3],
        power=per_user[4],
        rate=per_user[5],
        prices=PriceArrays(cap=per_cluster[4], limit=per_limit[2], floor=per_user[6]),
        rate_of_lane=np.empty((clusters, users)),
    )


@in_place_kernel
def _gather(batch: Floats, first: int, last: int, lanes: Floats) -> None:
    """Fill `lanes` with the entries of `batch` from `first` on. Lanes past `last` repeat that one."""
    last = min(last, len(batch) - 1)  # One row of limits may serve the whole batch.
    size = lanes.size
    source = batch.flat
    target = lanes.flat
    for i in range(size):
        entry = target[i]
        for index in range(width(entry)):
            entry = with_lane(entry, index, source[min(first + index, last) * size + i])
        target[i] = entry


@in_place_kernel
def _take_lane(lanes: Floats, index: int, numbers: Floats) -> None:
    source = lanes.flat
    target = numbers.flat
    for i in range(lanes.size):
        target[i] = lane(source[i], index)


@in_place_kernel
def _try_decoders(
    native: NativeTerms, group: _LaneGroup, has_leak: bool, history: Floats, logged: int
) -> _Guess:
    """Fill the group's allocation, rates and prices for its decoders, and choose those of that allocation."""
    gain = group.arrays.gain[0]
    sinr = group.sinr
    polytope = group.polytope
    y = group.active_set.y
    multiplier = group.active_set.multiplier

    has_slack = solve_for_decoders(gain, sinr, 0.0, group.decoder, group.factors, group.least_power)
    cap = group.arrays.cap[0]
    has_slack &= fill_slacks(
        cap, native.limit_matrix, group.limit, group.least_power, polytope.cap_slack, polytope.limit_slack
    )
    fill_cap_and_limit_rows(sinr, native.limit_matrix, group.factors, polytope)
    ratio = group.ratio
    utility, consumption = fill_ratio(group.arrays, 0, native, sinr, group.least_power, polytope, ratio)
    filled = Ratio(utility, consumption, ratio.weight, ratio.snr, ratio.penalty, ratio.cost)
    steps = solve_by_active_set(filled, polytope.matrix, has_slack, group.active_set, history, logged)

    fill_cluster_powers(group.least_power, polytope.cluster_watts, y, group.cluster_power)
    have_changed = choose_decoders(gain, group.cluster_power, group.decoder, group.noise)
    fill_powers(sinr, group.noise, polytope.head_watts, y, group.power)
    fill_totals(group.power, group.cluster_power)
    fill_rates(gain, group.power, group.cluster_power, 0.0, group.rate)

    optimum = ratio_at(filled, y)
    program = ConvexProgram(gain, sinr, group.least_power, polytope, filled)
    fill_prices(program, native.rate_weight, multiplier, optimum, group.power, group.noise, group.prices)
    bound = upper_bound(filled, polytope, optimum.value, multiplier)
    negligible = NEGLIGIBLE_STAKE * abs(optimum.value * optimum.consumption)
    for l in range(len(y)):  # In both cases the bound may hold although prices are wrong.
        at_stake = stake(filled, optimum.value, l)
        bound = select((at_stake > 0) & (at_stake <= negligible), np.inf, bound)
        bound = select(has_leak & (y[l] > 0), np.inf, bound)
    bound = select(has_slack, select(have_changed, np.inf, bound), np.inf)
    return _Guess(steps, bound, has_slack, has_slack & have_changed)


@in_place_kernel
def _draft_if_confirmed(
    arrays: Arrays,
    b: int,
    native: NativeTerms,
    group: _LaneGroup,
    index: int,
    bound: float,
    drafted: DraftArrays,
) -> bool:
    """Draft lane `index` for problem `b`, if its measured value meets its bound."""
    power = drafted.power[b]
    _take_lane(group.power, index, power)
    _take_lane(group.rate, index, group.rate_of_lane)
    value = objective_at(arrays, b, native, power, group.rate_of_lane)
    if not abs(bound - value) <= TARGET_GAP * abs(value) < np.inf:
        power.fill(np.nan)
        return False
    drafted.code[b] = CONVERGED
    drafted.value[b] = value
    drafted.bound[b] = bound
    _take_lane(group.prices.cap, index, drafted.cap_price[b])
    _take_lane(group.prices.limit, index, drafted.limit_price[b])
    _take_lane(group.prices.floor, index, drafted.floor_price[b])
    return True


@in_place_kernel
def _solve_group(
    arrays: Arrays,
    first: int,
    last: int,
    native: NativeTerms,
    group: _LaneGroup,
    drafted: DraftArrays,
    history: Floats,
) -> None:
    """Try the decoders of full caps, and then those of the point that they give.

    A problem that leaves no slack is marked infeasible, for the caller to confirm.
    """
    _gather(arrays.gain, first, last, group.arrays.gain)
    _gather(arrays.min_rate, first, last, group.arrays.min_rate)
    _gather(arrays.cap, first, last, group.arrays.cap)
    _gather(arrays.circuit_power, first, last, group.arrays.circuit_power)
    _gather(arrays.amplifier_efficiency, first, last, group.arrays.amplifier_efficiency)
    _gather(native.limit, first, last, group.limit)
    fill_sinr(group.arrays.min_rate[0], group.sinr)
    choose_decoders(group.arrays.gain[0], group.arrays.cap[0], group.decoder, group.noise)
    has_leak = False
    for l in range(len(group.noise)):
        has_leak |= leak_share(group.arrays.gain[0], l, group.noise[l, 0]) > UNPRICED_LEAK
    is_open = True
    iterations = 0.0
    for _ in range(_MAX_GUESSES):
        guess = _try_decoders(native, group, has_leak, history, int(lane(iterations, 0)))
        iterations += guess.steps
        open_bounds = select(is_open, guess.bound, np.inf)
        lacks_slack = select(is_open, select(guess.has_slack, 0.0, 1.0), 0.0)
        for b in range(first, last + 1):
            index = b - first
            if lane(lacks_slack, index):
                drafted.code[b] = INFEASIBLE
            bound = lane(open_bounds, index)
            if bound < np.inf and _draft_if_confirmed(arrays, b, native, group, index, bound, drafted):
                drafted.iterations[b] = int(lane(iterations, index))
        is_open &= guess.is_worth_repeating
        if not any_lane(is_open):
            break


@kernel
def solve_with_fixed_decoders(
    sample: float,
    start: int,
    stop: int,
    arrays: Arrays,
    native: NativeTerms,
    drafted: DraftArrays,
    history: Floats,
) -> None:
    """Draft the problems, in groups of as many as `sample` has lanes. Those left over stay `FAILED`."""
    _, clusters, users = arrays.min_rate.shape
    group = _new_group(sample, clusters, users, len(native.limit_matrix))
    for first in range(start, stop, width(sample)):
        last = min(first + width(sample), stop) - 1
        _solve_group(arrays, first, last, native, group, drafted, history)
    for b in range(start, stop):
        if drafted.code[b] == INFEASIBLE:
            least = least_power(arrays.gain[b], sinr_for(arrays.min_rate[b]), 0.0)
            if is_feasible(arrays, b, native, least):
                drafted.code[b] = FAILED
