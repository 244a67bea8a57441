"""Orthogonal access by Dinkelbach's method on water-filling, with a dual bound.

Derived in docs/global-optimum.md, "Orthogonal access". With S slots, each user of cluster l gets

    p = p_min + max(d[l] − h, 0).

The *depth* d[l] of the water and the user's *height* h are both counted from the cluster's *bottom*, the
least p_min + 1/g of its users. Counted from 0, a power far below 1/g would be lost to rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.least_power import ROUNDING
from noma_opt.model.problem import Arrays
from noma_opt.model.rates import LN2, user_rates
from noma_opt.solvers.draft import (
    CONVERGED,
    FAILED,
    INFEASIBLE,
    DraftArrays,
    log_iteration,
    meets_floors_and_caps,
)

MAX_ROUNDS = 100
"""Dinkelbach's method takes about five. With next to no circuit power, each one only halves the powers."""
_TARGET_GAP = 1e-12
"""The relative gap at which it stops, a thousandth of the least that a caller can ask for."""
_LAMBDA_MARGIN = 5e-11
"""By this share λ is raised, to bound the ratio where a tiny least consumption magnifies the rounding."""


class OrthogonalUsers(NamedTuple):
    """One problem. For the sum rate, ξ is 0 and the circuit power 1.

    Attributes:
        gain: (L, K, L), of which the own gains g count.
        least_power: (L, K), p_min.
        height: (L, K), h; infinite for a user who hears nothing.
        bottom: (L,), in watts; infinite if no user hears anything.
        cap_depth: (L,), the depth at which the cap is spent.
        inefficiency: ξ.
    """

    gain: Floats
    cap: Floats
    least_power: Floats
    height: Floats
    bottom: Floats
    cap_depth: Floats
    slots: int
    inefficiency: float
    circuit_power: float


class Filling(NamedTuple):
    """The ratio U / P of a water-filling, and the bound from its multipliers."""

    value: float
    bound: float


@kernel
def least_slot_powers(gain: Floats, floor: Floats, slots: int) -> Floats:
    """p_min (L, K): the watts that each floor takes during the user's slot."""
    least = np.zeros(floor.shape)
    for l in range(floor.shape[0]):
        for k in range(floor.shape[1]):
            if floor[l, k] > 0:
                least[l, k] = math.expm1(LN2 * slots * floor[l, k]) / gain[l, k, l]
    return least


@in_place_kernel
def _depth_that_holds(height: Floats, spare_power: float) -> float:
    """The depth d at which Σ max(d − `height`, 0) is `spare_power`."""
    depth = np.inf
    for _ in range(len(height) + 1):  # Each pass leaves out the users whom the last depth did not reach.
        volume = spare_power
        reached = 0
        for k in range(len(height)):
            if height[k] < depth:
                volume += height[k]
                reached += 1
        if reached:
            depth = volume / reached
    return depth


@kernel
def orthogonal_users(arrays: Arrays, b: int, slots: int, per_power: bool) -> OrthogonalUsers:
    """Problem `b` of the batch."""
    gain = arrays.gain[b]
    least = least_slot_powers(gain, arrays.min_rate[b], slots)
    clusters, users = least.shape
    height = np.empty((clusters, users))
    bottom = np.empty(clusters)
    cap_depth = np.empty(clusters)
    for l in range(clusters):
        bottom[l] = np.inf
        for k in range(users):
            height[l, k] = least[l, k] + 1 / gain[l, k, l]
            bottom[l] = min(bottom[l], height[l, k])
        for k in range(users):
            height[l, k] = height[l, k] - bottom[l] if height[l, k] < np.inf else np.inf
        spare_power = max(slots * arrays.cap[b, l] - least[l].sum(), 0.0)
        cap_depth[l] = _depth_that_holds(height[l], spare_power)
    inefficiency = 1 / arrays.amplifier_efficiency[b] if per_power else 0.0
    circuit_power = arrays.circuit_power[b] if per_power else 1.0
    return OrthogonalUsers(
        gain, arrays.cap[b], least, height, bottom, cap_depth, slots, inefficiency, circuit_power
    )


@in_place_kernel
def fill_at(users: OrthogonalUsers, dinkelbach_lambda: float, power: Floats, multiplier: Floats) -> Filling:
    """Fill `power` (L, K) with the maximiser of U − λ P, and `multiplier` (L,) with the caps' θ.

    The bound holds for any λ ≥ 0, and whatever `users.cap_depth` is: that only chooses θ.
    """
    watt_price = dinkelbach_lambda * users.inefficiency
    sum_rate = 0.0
    transmitted = 0.0
    slack_worth = 0.0  # Σ θ (cap − q)
    for l in range(len(power)):
        depth = 1 / (watt_price * LN2) - users.bottom[l]
        multiplier[l] = 0.0
        if users.cap_depth[l] < depth:
            depth = users.cap_depth[l]
            multiplier[l] = max(1 / ((users.bottom[l] + depth) * LN2) - watt_price, 0.0)
        cluster_power = 0.0
        for k in range(power.shape[1]):
            power[l, k] = users.least_power[l, k]
            if depth > users.height[l, k]:
                power[l, k] += depth - users.height[l, k]
            sum_rate += math.log1p(users.gain[l, k, l] * power[l, k]) / (LN2 * users.slots)
            cluster_power += power[l, k] / users.slots
        transmitted += cluster_power
        slack_worth += multiplier[l] * (users.cap[l] - cluster_power)
    consumption = users.inefficiency * transmitted + users.circuit_power
    least_consumption = users.inefficiency * users.least_power.sum() / users.slots + users.circuit_power
    dual_value = sum_rate - dinkelbach_lambda * consumption + slack_worth
    bound = dinkelbach_lambda + max(dual_value, 0.0) / least_consumption
    return Filling(sum_rate / consumption, bound)


@in_place_kernel
def _maximise(
    users: OrthogonalUsers, per_power: bool, drafted: DraftArrays, b: int, multiplier: Floats, history: Floats
) -> float:
    """Draft the powers and the bound, and fill `multiplier` with θ. Returns the λ that gives them."""
    power = drafted.power[b]
    dinkelbach_lambda = best_lambda = 0.0
    best_value = -np.inf
    bound = np.inf
    for step in range(MAX_ROUNDS):
        filling = fill_at(users, dinkelbach_lambda, power, multiplier)
        bound = min(bound, filling.bound)
        gap = (bound - filling.value) / filling.value
        log_iteration(history, step, filling.value, dinkelbach_lambda * per_power, gap, step)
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
    """Fill `rate` (L, K). Each place in the clusters is a system of one-user clusters to the rate model."""
    slot_rate = np.empty((len(power), 1))
    for k in range(power.shape[1]):
        user_rates(users.gain[:, k : k + 1].copy(), power[:, k : k + 1].copy(), 0.0, slot_rate)
        for l in range(len(power)):
            rate[l, k] = slot_rate[l, 0] / users.slots


@kernel
def _solve_one(
    arrays: Arrays, b: int, slots: int, per_power: bool, drafted: DraftArrays, rate: Floats, history: Floats
) -> None:
    users = orthogonal_users(arrays, b, slots, per_power)
    for l in range(len(rate)):
        if not users.least_power[l].sum() <= slots * users.cap[l] * (1 + ROUNDING):
            drafted.code[b] = INFEASIBLE
            return
    multiplier = np.empty(len(rate))
    dinkelbach_lambda = _maximise(users, per_power, drafted, b, multiplier, history)
    power = drafted.power[b]
    _measure_rates(users, power, rate)
    consumption = users.inefficiency * power.sum() / slots + users.circuit_power
    drafted.value[b] = rate.sum() / consumption

    average_power = np.empty(rate.shape)
    for l in range(rate.shape[0]):
        watt_price = dinkelbach_lambda * users.inefficiency + multiplier[l]
        drafted.cap_price[b, l] = multiplier[l] / consumption
        for k in range(rate.shape[1]):
            average_power[l, k] = power[l, k] / slots
            watts_per_bit = LN2 * (power[l, k] + 1 / users.gain[l, k, l])
            net_cost = max(watt_price * watts_per_bit - 1, 0.0) if watts_per_bit < np.inf else 0.0
            drafted.floor_price[b, l, k] = net_cost / consumption
    is_feasible = meets_floors_and_caps(arrays.min_rate[b], users.cap, rate, average_power)
    drafted.code[b] = CONVERGED if is_feasible else FAILED


@kernel
def water_fill_batch(
    start: int,
    stop: int,
    arrays: Arrays,
    slots: int,
    per_power: bool,
    drafted: DraftArrays,
    rate: Floats,
    history: Floats,
) -> None:
    """Draft the optimum of each problem from `start` to `stop`, and fill in its measured `rate`."""
    for b in range(start, stop):
        _solve_one(arrays, b, slots, per_power, drafted, rate[b], history)
