"""Orthogonal access in slots of given lengths, by Dinkelbach's method on water-filling, with a dual bound.

Derived in docs/orthogonal-access.md. A user's *level* is the watts that one more nat costs it. That is
p + 1/g, or more under distortion. Each user of a cluster rises from its floor to the cluster's water level.

Where the cap sets the water level, it is counted from the highest user that it reaches. Counted from 0, a
power far below 1/g would be lost to rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_rates import user_rates
from noma_opt.model.rate_table import LN2
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.cluster_judging import meets_floors_and_caps
from noma_opt.solvers.draft import CONVERGED, FAILED, INFEASIBLE, DraftArrays, log_iteration

MAX_ROUNDS = 100
"""Dinkelbach's method takes about five. With next to no circuit power, each one only halves the powers."""
_TARGET_GAP = 1e-12
"""The relative gap at which it stops, a thousandth of the least that a caller can ask for."""
_LAMBDA_MARGIN = 5e-11
"""By this share λ is raised, to bound the ratio where a tiny least consumption magnifies the rounding."""
_MAX_DEPTH_STEPS = 60
"""Newton's steps to the depth that spends a cap. Without distortion, the first is exact."""


class OrthogonalProblem(NamedTuple):
    """One problem. For the sum rate, ξ is 0 and the circuit power 1.

    Attributes:
        gain: (L, K), each user's own gain g.
        distortion: κ, the square of `evm`.
        inefficiency: ξ.
    """

    gain: Floats
    min_rate: Floats
    cap: Floats
    distortion: float
    inefficiency: float
    circuit_power: float


class OrthogonalUsers(NamedTuple):
    """The users of a problem, in slots of these lengths.

    Attributes:
        length: (K,), t: the share of the time for which each place in the clusters is served.
        least_power: (L, K), p_min.
        least_level: (L, K), the level at p_min; infinite for a user who hears nothing, or has no time.
        cap_base: (L,), the highest `least_level` that the water reaches when the cap is spent.
        cap_depth: (L,), how far the water then stands above that.
    """

    problem: OrthogonalProblem
    length: Floats
    least_power: Floats
    least_level: Floats
    cap_base: Floats
    cap_depth: Floats


class Filling(NamedTuple):
    """A water-filling at some λ.

    Attributes:
        value: Its ratio U / P.
        dual_value: What U − λ P cannot exceed in slots of these lengths.
        bound: What the ratio cannot exceed in them.
    """

    value: float
    sum_rate: float
    dual_value: float
    bound: float


@kernel
def orthogonal_problem(arrays: Arrays, b: int, per_power: bool) -> OrthogonalProblem:
    """Problem `b` of the batch."""
    gain = np.empty(arrays.min_rate[b].shape)
    for l in range(gain.shape[0]):
        for k in range(gain.shape[1]):
            gain[l, k] = arrays.gain[b, l, k, l]
    inefficiency = 1 / arrays.amplifier_efficiency[b] if per_power else 0.0
    circuit_power = arrays.circuit_power[b] if per_power else 1.0
    distortion = arrays.evm * arrays.evm
    return OrthogonalProblem(gain, arrays.min_rate[b], arrays.cap[b], distortion, inefficiency, circuit_power)


@in_place_kernel
def rate_in_slot(problem: OrthogonalProblem, l: int, k: int, power: float) -> float:
    """In bit/s/Hz, while the slot lasts."""
    received = problem.gain[l, k] * power
    return math.log1p(received / (1 + problem.distortion * received)) / LN2


@in_place_kernel
def level_at(problem: OrthogonalProblem, l: int, k: int, power: float) -> float:
    """(1 + (1 + κ) g p) (1 + κ g p) / g, the watts that one more nat costs."""
    gain = problem.gain[l, k]
    return (1 / gain + (1 + problem.distortion) * power) * (1 + problem.distortion * gain * power)


@in_place_kernel
def level_slope(problem: OrthogonalProblem, l: int, k: int, power: float) -> float:
    """The derivative of `level_at` in the power."""
    distortion = problem.distortion
    return 1 + 2 * distortion * (1 + (1 + distortion) * problem.gain[l, k] * power)


@in_place_kernel
def least_slot_power(problem: OrthogonalProblem, l: int, k: int, length: float) -> float:
    """p_min: the watts that the user's floor takes during a slot of that `length`; infinite if none do."""
    if problem.min_rate[l, k] == 0:
        return 0.0
    sinr = math.expm1(LN2 * problem.min_rate[l, k] / length)
    undistorted = 1 - problem.distortion * sinr
    return sinr / (problem.gain[l, k] * undistorted) if undistorted > 0 else np.inf


@in_place_kernel
def _extra_power(users: OrthogonalUsers, l: int, k: int, rise: float) -> float:
    """The watts above p_min that raise the user's level by `rise`: the root of a quadratic."""
    problem = users.problem
    if not problem.distortion:
        return rise
    linear = level_slope(problem, l, k, users.least_power[l, k])
    quadratic = problem.distortion * (1 + problem.distortion) * problem.gain[l, k]
    return 2 * rise / (linear + math.sqrt(linear * linear + 4 * quadratic * rise))


@in_place_kernel
def _volume(users: OrthogonalUsers, l: int, base: float, depth: float) -> tuple[float, float]:
    """The average watts above the floors with the water `depth` above `base`, and their derivative in it."""
    volume = 0.0
    area = 0.0
    for k in range(len(users.length)):
        if users.least_level[l, k] <= base:
            extra = _extra_power(users, l, k, base - users.least_level[l, k] + depth)
            volume += users.length[k] * extra
            area += users.length[k] / level_slope(users.problem, l, k, users.least_power[l, k] + extra)
    return volume, area


@in_place_kernel
def least_average_power(users: OrthogonalUsers, l: int) -> float:
    """The watts that the floors of cluster `l` take; infinite if none are enough."""
    total = 0.0
    for k in range(len(users.length)):
        if users.least_power[l, k] == np.inf:
            return np.inf
        total += users.length[k] * users.least_power[l, k]
    return total


@in_place_kernel
def _find_cap_level(users: OrthogonalUsers, l: int) -> None:
    """Fill in `cap_base` and `cap_depth`. They stay infinite if no user of the cluster hears anything."""
    spare_power = max(users.problem.cap[l] - least_average_power(users, l), 0.0)
    base = -np.inf
    for level in users.least_level[l]:
        if base < level < np.inf:
            volume, _ = _volume(users, l, level, 0.0)
            base = level if volume <= spare_power else base
    if base == -np.inf:
        return
    depth = 0.0
    for _ in range(_MAX_DEPTH_STEPS if users.problem.distortion else 1):
        volume, area = _volume(users, l, base, depth)
        deeper = depth + (spare_power - volume) / area
        if not deeper > depth:  # The volume is concave, so the steps rise to the root.
            break
        depth = deeper
    users.cap_base[l] = base
    users.cap_depth[l] = depth


@kernel
def orthogonal_users(problem: OrthogonalProblem, length: Floats) -> OrthogonalUsers:
    clusters, places = problem.gain.shape
    users = OrthogonalUsers(
        problem,
        length,
        np.empty((clusters, places)),
        np.empty((clusters, places)),
        np.empty(clusters),
        np.empty(clusters),
    )
    for l in range(clusters):
        for k in range(places):
            least = least_slot_power(problem, l, k, length[k])
            is_served = length[k] > 0 and problem.gain[l, k] > 0 and least < np.inf
            users.least_power[l, k] = least
            users.least_level[l, k] = level_at(problem, l, k, least) if is_served else np.inf
        users.cap_base[l] = np.inf
        users.cap_depth[l] = np.inf
        _find_cap_level(users, l)
    return users


@in_place_kernel
def floors_fit(users: OrthogonalUsers) -> bool:
    """Whether the floors can be met under the caps."""
    fit = True
    for l in range(len(users.problem.cap)):
        fit = fit and least_average_power(users, l) <= users.problem.cap[l] * (1 + ROUNDING)
    return fit


@in_place_kernel
def fill_at(users: OrthogonalUsers, dinkelbach_lambda: float, power: Floats, multiplier: Floats) -> Filling:
    """Fill `power` (L, K) with the maximiser of U − λ P, and `multiplier` (L,) with the caps' θ.

    The bound holds for any λ ≥ 0, and whatever `users.cap_depth` is: that only chooses θ.
    """
    problem = users.problem
    watt_price = dinkelbach_lambda * problem.inefficiency
    sum_rate = 0.0
    transmitted = 0.0
    least_transmitted = 0.0
    slack_worth = 0.0  # Σ θ (cap − q)
    for l in range(len(power)):
        base = 1 / (watt_price * LN2)
        depth = 0.0
        multiplier[l] = 0.0
        if users.cap_depth[l] < base - users.cap_base[l]:
            base = users.cap_base[l]
            depth = users.cap_depth[l]
            multiplier[l] = max(1 / ((base + depth) * LN2) - watt_price, 0.0)
        cluster_power = 0.0
        for k in range(power.shape[1]):
            power[l, k] = users.least_power[l, k]
            rise = base - users.least_level[l, k] + depth
            if rise > 0:
                power[l, k] += _extra_power(users, l, k, rise)
            sum_rate += users.length[k] * rate_in_slot(problem, l, k, power[l, k])
            cluster_power += users.length[k] * power[l, k]
        transmitted += cluster_power
        least_transmitted += least_average_power(users, l)
        slack_worth += multiplier[l] * (problem.cap[l] - cluster_power)
    consumption = problem.inefficiency * transmitted + problem.circuit_power
    least_consumption = problem.inefficiency * least_transmitted + problem.circuit_power
    dual_value = sum_rate - dinkelbach_lambda * consumption + slack_worth
    bound = dinkelbach_lambda + max(dual_value, 0.0) / least_consumption
    return Filling(sum_rate / consumption, sum_rate, dual_value, bound)


@in_place_kernel
def _maximise(
    users: OrthogonalUsers, drafted: DraftArrays, b: int, multiplier: Floats, history: Floats
) -> float:
    """Draft the powers and the bound, and fill `multiplier` with θ. Returns the λ that gives them."""
    power = drafted.power[b]
    is_ratio = users.problem.inefficiency > 0
    dinkelbach_lambda = best_lambda = 0.0
    best_value = -np.inf
    bound = np.inf
    for step in range(MAX_ROUNDS):
        filling = fill_at(users, dinkelbach_lambda, power, multiplier)
        bound = min(bound, filling.bound)
        gap = (bound - filling.value) / filling.value
        log_iteration(history, step, filling.value, dinkelbach_lambda * is_ratio, gap, step)
        drafted.iterations[b] = step + 1
        if bound - filling.value <= _TARGET_GAP * filling.value:
            drafted.bound[b] = bound
            return dinkelbach_lambda
        if not filling.value > best_value:
            break
        best_lambda = dinkelbach_lambda
        best_value = dinkelbach_lambda = filling.value
    beyond = fill_at(users, best_value * (1 + _LAMBDA_MARGIN), power, multiplier)
    drafted.bound[b] = min(bound, beyond.bound)
    fill_at(users, best_lambda, power, multiplier)
    return best_lambda


@kernel
def _measure_rates(users: OrthogonalUsers, power: Floats, rate: Floats) -> None:
    """Fill `rate` (L, K). To the rate model each user is a system of its own, with distortion as noise."""
    problem = users.problem
    link_gain = np.empty((1, 1, 1))
    link_power = np.empty((1, 1))
    link_rate = np.empty((1, 1))
    for l in range(power.shape[0]):
        for k in range(power.shape[1]):
            noise = 1 + problem.distortion * problem.gain[l, k] * power[l, k]
            link_gain[0, 0, 0] = problem.gain[l, k] / noise
            link_power[0, 0] = power[l, k]
            rate[l, k] = users.length[k] * user_rates(link_gain, link_power, 0.0, link_rate)


@kernel
def draft_optimum(
    users: OrthogonalUsers,
    fit_multiplier: Floats,
    drafted: DraftArrays,
    b: int,
    rate: Floats,
    history: Floats,
) -> None:
    """Draft the optimum as problem `b`, and fill in its measured `rate` (L, K).

    Args:
        fit_multiplier: (L,), of the condition that a cluster's floors fit under its cap. It is 0 unless that
            held the slots' lengths back, and adds to the prices.
    """
    if not floors_fit(users):
        drafted.code[b] = INFEASIBLE
        return
    problem = users.problem
    multiplier = np.empty(len(rate))
    dinkelbach_lambda = _maximise(users, drafted, b, multiplier, history)
    power = drafted.power[b]
    _measure_rates(users, power, rate)
    average_power = np.empty(rate.shape)
    for l in range(rate.shape[0]):
        for k in range(rate.shape[1]):
            average_power[l, k] = users.length[k] * power[l, k]
    consumption = problem.inefficiency * average_power.sum() + problem.circuit_power
    drafted.value[b] = rate.sum() / consumption

    for l in range(rate.shape[0]):
        watt_price = dinkelbach_lambda * problem.inefficiency + multiplier[l]
        drafted.cap_price[b, l] = (multiplier[l] + fit_multiplier[l]) / consumption
        for k in range(rate.shape[1]):
            watts_per_bit = LN2 * users.least_level[l, k]
            net_cost = max(watt_price * watts_per_bit - 1, 0.0) + fit_multiplier[l] * watts_per_bit
            drafted.floor_price[b, l, k] = net_cost / consumption if watts_per_bit < np.inf else 0.0
    is_feasible = meets_floors_and_caps(problem.min_rate, problem.cap, rate, average_power)
    drafted.code[b] = CONVERGED if is_feasible else FAILED


@kernel
def water_fill_batch(
    start: int,
    stop: int,
    arrays: Arrays,
    per_power: bool,
    length: Floats,
    drafted: DraftArrays,
    rate: Floats,
    history: Floats,
) -> None:
    """Draft the optimum of each problem from `start` to `stop` in slots of the given `length` (B, K)."""
    no_multiplier = np.zeros(rate.shape[1])
    for b in range(start, stop):
        users = orthogonal_users(orthogonal_problem(arrays, b, per_power), length[b])
        draft_optimum(users, no_multiplier, drafted, b, rate[b], history)
