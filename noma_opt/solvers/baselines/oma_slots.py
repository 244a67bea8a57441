"""Time division with the best lengths of the slots. Derived in docs/orthogonal-access.md."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.base import Arrays
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.baselines.oma_slot_barrier import Barrier, centre_of
from noma_opt.solvers.baselines.oma_slot_bound import bound_over_lengths, proves_infeasible, shortest_slot
from noma_opt.solvers.baselines.oma_water_filling import (
    MAX_ROUNDS,
    OrthogonalProblem,
    OrthogonalUsers,
    draft_optimum,
    fill_at,
    floors_fit,
    least_average_power,
    orthogonal_problem,
    orthogonal_users,
)
from noma_opt.solvers.draft import FAILED, INFEASIBLE, DraftArrays, log_iteration

_TARGET_GAP = 2e-10
"""λ is kept this share above the best value, so that it is the bound once U − λ P cannot be positive."""
_FIRST_GAP = 0.1
"""The share of the sum rate that the barrier may cost in the first round."""
_BARRIER_SHRINK = 0.03
"""That share falls by this factor in each round."""
_LAST_GAP = _TARGET_GAP / 10
_INFLATION_SHRINK = 0.2
"""The share of their room above the floors that inflated caps keep from one round to the next."""
_MAX_INFLATION_ROUNDS = 1000
_NEGLIGIBLE_LENGTH = 1e-6
"""A slot that is shorter may owe its length to the barrier alone."""


class BestLengths(NamedTuple):
    """The best lengths (K,) that were found, with the bound over all lengths and its multipliers (L,)."""

    length: Floats
    value: float
    bound: float
    fit_multiplier: Floats
    rounds: int


@in_place_kernel
def _fullness(users: OrthogonalUsers) -> float:
    """The greatest share of its cap that a cluster's floors take."""
    fullness = 0.0
    for l in range(len(users.problem.cap)):
        fullness = max(fullness, least_average_power(users, l) / users.problem.cap[l])
    return fullness


@kernel
def _equal_lengths(places: int) -> Floats:
    length = np.empty(places)
    length.fill(1 / places)
    return length


@kernel
def _lengths_that_fit(problem: OrthogonalProblem) -> tuple[OrthogonalUsers, bool]:
    """The users at lengths at which the floors fit, if any are found; and whether it is proved that none do.

    Each slot starts at least as long as its users need with a whole cap each, so K caps hold the floors.
    Such inflated caps then shrink after the lengths that leave most room under them: the method of centres.
    """
    places = problem.gain.shape[1]
    users = orthogonal_users(problem, _equal_lengths(places))
    if _fullness(users) < 1 - ROUNDING:
        return users, False
    length = np.empty(places)
    time_needed = 0.0
    for k in range(places):
        too_short, length[k] = shortest_slot(problem, k)
        time_needed += too_short
    if time_needed > 1 + ROUNDING:
        return users, True
    total = length.sum()
    for k in range(places):
        length[k] /= total
    users = orthogonal_users(problem, length)
    inflation = 2 * _fullness(users)
    cap = np.empty(len(problem.cap))
    for _ in range(_MAX_INFLATION_ROUNDS):
        fullness = _fullness(users)
        if fullness < 1 - ROUNDING or not inflation - fullness > ROUNDING:
            break
        inflation = fullness + _INFLATION_SHRINK * (inflation - fullness)
        for l in range(len(cap)):
            cap[l] = inflation * problem.cap[l]
        centre = centre_of(problem, Barrier(cap, 1.0, np.nan), users.length, 1.0)
        users = centre.point.users
        if proves_infeasible(users, centre.fit_multiplier):
            return users, True
    return users, False


@kernel
def _best_lengths(users: OrthogonalUsers, history: Floats) -> BestLengths:
    """Dinkelbach's method and the barrier's path at once, from `users` whose floors fit."""
    problem = users.problem
    clusters, places = problem.gain.shape
    best = fill_at(users, 0.0, np.empty((clusters, places)), np.empty(clusters))
    best_length = users.length
    fit_multiplier = np.zeros(clusters)
    bound = bound_over_lengths(users, best.value, fit_multiplier)
    barrier_gap = _FIRST_GAP
    last_weight = 0.0
    rounds = 0
    has_room = _fullness(users) < 1
    while has_room and rounds < MAX_ROUNDS and bound > best.value * (1 + 2 * _TARGET_GAP):
        dinkelbach_lambda = best.value * (1 + _TARGET_GAP)
        weight = barrier_gap * best.sum_rate / (clusters + places)
        barrier = Barrier(problem.cap, weight, dinkelbach_lambda)
        centre = centre_of(problem, barrier, users.length, max(last_weight, weight))
        users = centre.point.users
        found = bound_over_lengths(users, dinkelbach_lambda, centre.fit_multiplier)
        if found < bound:
            bound = found
            fit_multiplier = centre.fit_multiplier
        has_risen = centre.point.surplus.filling.value > best.value
        if has_risen:
            best = centre.point.surplus.filling
            best_length = users.length
        shown_lambda = dinkelbach_lambda if problem.inefficiency else 0.0
        log_iteration(history, rounds, best.value, shown_lambda, bound / best.value - 1, rounds)
        rounds += 1
        if barrier_gap == _LAST_GAP and not has_risen:
            break
        last_weight = weight
        barrier_gap = max(barrier_gap * _BARRIER_SHRINK, _LAST_GAP)
    return BestLengths(best_length, best.value, bound, fit_multiplier, rounds)


@kernel
def _without_negligible_slots(length: Floats) -> Floats:
    kept = length.copy()
    for k in range(len(kept)):
        if kept[k] < _NEGLIGIBLE_LENGTH:
            kept[k] = 0.0
    total = kept.sum()
    for k in range(len(kept)):
        kept[k] /= total
    return kept


@kernel
def _plainest(problem: OrthogonalProblem, best: BestLengths) -> OrthogonalUsers:
    """The users in equal slots, or else without the negligible ones, if that loses nothing."""
    clusters, places = problem.gain.shape
    power = np.empty((clusters, places))
    multiplier = np.empty(clusters)
    for length in (_equal_lengths(places), _without_negligible_slots(best.length)):
        users = orthogonal_users(problem, length)
        if floors_fit(users) and fill_at(users, best.value, power, multiplier).value >= best.value:
            return users
    return orthogonal_users(problem, best.length)


@kernel
def best_slots_batch(
    start: int,
    stop: int,
    arrays: Arrays,
    per_power: bool,
    length: Floats,
    drafted: DraftArrays,
    rate: Floats,
    history: Floats,
) -> None:
    """Draft the optimum of each problem from `start` to `stop`, and fill in its `length` (B, K)."""
    places = length.shape[1]
    for b in range(start, stop):
        problem = orthogonal_problem(arrays, b, per_power)
        users, is_infeasible = _lengths_that_fit(problem)
        if not floors_fit(users):  # They may fit in equal slots alone, with no room to spare.
            users = orthogonal_users(problem, _equal_lengths(places))
        if not floors_fit(users):
            drafted.code[b] = INFEASIBLE if is_infeasible else FAILED
            continue
        best = _best_lengths(users, history)
        users = _plainest(problem, best)
        draft_optimum(users, best.fit_multiplier, drafted, b, rate[b], history[:0])
        drafted.bound[b] = best.bound
        drafted.iterations[b] = best.rounds
        for k in range(places):
            length[b, k] = users.length[k]
