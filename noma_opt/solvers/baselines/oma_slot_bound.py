"""What no lengths of the time slots can exceed, from the tangents at any one set of lengths.

Derived in docs/orthogonal-access.md, "The bound over all lengths". The greatest U − λ P is concave in the
lengths t, and the average power m that a cluster's floors take is convex in them.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.baselines.oma_water_filling import (
    Filling,
    OrthogonalProblem,
    OrthogonalUsers,
    fill_at,
    least_average_power,
    least_slot_power,
    level_slope,
    rate_in_slot,
)


class FloorCosts(NamedTuple):
    """The average power m that each cluster's floors take, with its derivatives in the lengths.

    Attributes:
        power: (L,), m.
        saving: (L, K), −∂m/∂t: the watts that a longer slot saves.
        curvature: (L, K), ∂²m/∂t². The mixed derivatives are 0.
    """

    power: Floats
    saving: Floats
    curvature: Floats


class Surplus(NamedTuple):
    """The greatest U − λ P at some lengths, which is `filling.dual_value`, with its derivatives in them.

    Attributes:
        slope: (K,), Φ: what each slot earns in a unit of time.
        curvature: (K, K), minus the Hessian.
    """

    filling: Filling
    slope: Floats
    curvature: Floats


@kernel
def floor_costs(users: OrthogonalUsers) -> FloorCosts:
    """For slots that all have some length, and in which some power meets each floor."""
    problem = users.problem
    clusters, places = problem.gain.shape
    costs = FloorCosts(np.empty(clusters), np.zeros((clusters, places)), np.zeros((clusters, places)))
    for l in range(clusters):
        costs.power[l] = least_average_power(users, l)
        for k in range(places):
            if problem.min_rate[l, k] > 0:
                nats = LN2 * problem.min_rate[l, k] / users.length[k]
                level = users.least_level[l, k]
                bend = level * level_slope(problem, l, k, users.least_power[l, k])
                costs.saving[l, k] = level * nats - users.least_power[l, k]
                costs.curvature[l, k] = bend * nats * nats / users.length[k]
    return costs


@kernel
def surplus_at(users: OrthogonalUsers, costs: FloorCosts, dinkelbach_lambda: float) -> Surplus:
    problem = users.problem
    clusters, places = problem.gain.shape
    power = np.empty((clusters, places))
    multiplier = np.empty(clusters)
    filling = fill_at(users, dinkelbach_lambda, power, multiplier)
    surplus = Surplus(filling, np.zeros(places), np.zeros((places, places)))
    demand = np.empty(places)  # ∂q/∂t at a fixed water level.
    for l in range(clusters):
        watt_price = dinkelbach_lambda * problem.inefficiency + multiplier[l]
        area = 0.0  # ∂q/∂(water level)
        for k in range(places):
            if power[l, k] > users.least_power[l, k] or watt_price * LN2 * users.least_level[l, k] < 1:
                surplus.slope[k] += rate_in_slot(problem, l, k, power[l, k]) - watt_price * power[l, k]
                demand[k] = power[l, k]
                area += users.length[k] / level_slope(problem, l, k, power[l, k])
            else:  # The user stays at its floor, so more time only saves power.
                surplus.slope[k] += watt_price * costs.saving[l, k]
                surplus.curvature[k, k] += watt_price * costs.curvature[l, k]
                demand[k] = -costs.saving[l, k]
        if multiplier[l] > 0 and area > 0:  # The cap is spent, so more demand raises the price.
            add_outer_product(surplus.curvature, LN2 * watt_price * watt_price / area, demand)
    return surplus


@in_place_kernel
def add_outer_product(matrix: Floats, weight: float, vector: Floats) -> None:
    for row in range(len(vector)):
        for column in range(len(vector)):
            matrix[row, column] += weight * vector[row] * vector[column]


@in_place_kernel
def greatest_rise(users: OrthogonalUsers, costs: FloorCosts, slope: Floats, fit_multiplier: Floats) -> float:
    """How far a plane of this `slope` (K,) can rise from the users' lengths to any at which the floors fit.

    It holds for any `fit_multiplier` (L,) ≥ 0, those of m ≤ cap.
    """
    slack_worth = 0.0
    for l in range(len(fit_multiplier)):
        slack_worth += fit_multiplier[l] * (users.problem.cap[l] - costs.power[l])
    best_earning = -np.inf
    present_earning = 0.0
    for k in range(len(slope)):
        earning = slope[k]
        for l in range(len(fit_multiplier)):
            earning += fit_multiplier[l] * costs.saving[l, k]
        best_earning = max(best_earning, earning)
        present_earning += users.length[k] * earning
    return slack_worth + (best_earning - present_earning)


@in_place_kernel
def _least_consumption(problem: OrthogonalProblem) -> float:
    """No user's floor takes less than if it had all the time."""
    transmitted = 0.0
    for l in range(problem.gain.shape[0]):
        for k in range(problem.gain.shape[1]):
            transmitted += least_slot_power(problem, l, k, 1.0)
    return problem.inefficiency * transmitted + problem.circuit_power


@kernel
def bound_over_lengths(users: OrthogonalUsers, dinkelbach_lambda: float, fit_multiplier: Floats) -> float:
    """A value that no lengths and powers exceed. It holds for any λ ≥ 0 and `fit_multiplier` ≥ 0."""
    costs = floor_costs(users)
    surplus = surplus_at(users, costs, dinkelbach_lambda)
    excess = surplus.filling.dual_value + greatest_rise(users, costs, surplus.slope, fit_multiplier)
    if excess <= 0:
        return dinkelbach_lambda
    return dinkelbach_lambda + excess / _least_consumption(users.problem)


@kernel
def proves_infeasible(users: OrthogonalUsers, fit_multiplier: Floats) -> bool:
    """Whether these multipliers show that the floors fit at no lengths: even a flat plane would fall."""
    caps_worth = 0.0
    for l in range(len(fit_multiplier)):
        caps_worth += fit_multiplier[l] * users.problem.cap[l]
    flat = np.zeros(len(users.length))
    return greatest_rise(users, floor_costs(users), flat, fit_multiplier) < -ROUNDING * caps_worth


@in_place_kernel
def shortest_slot(problem: OrthogonalProblem, k: int) -> tuple[float, float]:
    """A length at which a user of slot `k` would need more than its cluster's cap, and one just above it.

    The first is 0 if no such length is found.
    """
    too_short = 0.0
    enough = 2.0  # Longer than any slot, so that a floor which all the time cannot meet is found out.
    while enough - too_short > ROUNDING:
        length = (too_short + enough) / 2
        fits = True
        for l in range(len(problem.cap)):
            fits = fits and length * least_slot_power(problem, l, k, length) <= problem.cap[l]
        if fits:
            enough = length
        else:
            too_short = length
    return too_short, enough
