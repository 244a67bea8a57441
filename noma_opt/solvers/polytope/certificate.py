"""An upper bound from any λ and any multipliers π ≥ 0. Derived in docs/global-optimum.md, "The bound"."""

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.compiled.lanes import any_lane, select
from noma_opt.model.cluster_rates import log_one_plus
from noma_opt.solvers.polytope.feasible_set import Polytope
from noma_opt.solvers.polytope.ratio import Ratio

TARGET_GAP = 1e-10
"""The relative gap to which the program is solved: a tenth of the least that a caller can ask for."""


@in_place_kernel
def slope_at(ratio: Ratio, i: int, y: float) -> float:
    """The derivative of w ln(1 + a y) for variable `i`."""
    return ratio.weight[i] * ratio.snr[i] / (1 + ratio.snr[i] * y)


@in_place_kernel
def own_price(ratio: Ratio, dinkelbach_lambda: float, i: int) -> float:
    """(λ c + b)[i]: what U − λ P charges for a unit of y[i]."""
    return dinkelbach_lambda * ratio.cost[i] + ratio.penalty[i]


@in_place_kernel
def variable_price(
    ratio: Ratio, matrix: Floats, dinkelbach_lambda: float, multiplier: Floats, i: int
) -> float:
    """(λ c + b + Gᵀ π)[i]: what the Lagrangian charges for it. `matrix` is G."""
    price = own_price(ratio, dinkelbach_lambda, i)
    for row in range(len(multiplier)):
        price += multiplier[row] * matrix[row, i]
    return price


@in_place_kernel
def water_fill(weight: float, snr: float, price: float) -> float:
    """The y in [0, 1] that maximises weight · ln(1 + snr · y) − price · y."""
    stationary = (weight - price / snr) / price
    at_most_one = select(price * (1 + snr) <= weight * snr, 1.0, stationary)
    return select(weight * snr <= price, 0.0, at_most_one)


@in_place_kernel
def maximise_over_box(ratio: Ratio, dinkelbach_lambda: float, y: Floats) -> None:
    """Fill `y` with the maximiser of U − λ P over 0 ≤ y ≤ 1, as if there were no rows."""
    for i in range(len(y)):
        y[i] = water_fill(ratio.weight[i], ratio.snr[i], own_price(ratio, dinkelbach_lambda, i))


@in_place_kernel
def dual_value(ratio: Ratio, polytope: Polytope, dinkelbach_lambda: float, multiplier: Floats) -> float:
    """δ, a bound on U − λ P over the polytope."""
    value = ratio.base_utility - dinkelbach_lambda * ratio.base_consumption
    for row in range(len(multiplier)):
        value += multiplier[row] * polytope.rhs[row]
    for i in range(len(ratio.snr)):
        price = variable_price(ratio, polytope.matrix, dinkelbach_lambda, multiplier, i)
        y = water_fill(ratio.weight[i], ratio.snr[i], price)
        value += select(y == 0, 0.0, ratio.weight[i] * log_one_plus(ratio.snr[i] * y) - price * y)
    return value


@in_place_kernel
def upper_bound(ratio: Ratio, polytope: Polytope, dinkelbach_lambda: float, multiplier: Floats) -> float:
    """λ + max(δ, 0) / P₀, a bound on U / P.

    A tiny P₀ magnifies the rounding in δ. Then a slightly higher λ is tried, which is a bound itself if its
    δ is not positive.
    """
    excess = dual_value(ratio, polytope, dinkelbach_lambda, multiplier)
    rise = select(excess < np.inf, max(excess, 0.0) / ratio.base_consumption, np.inf)
    margin = TARGET_GAP / 2 * abs(dinkelbach_lambda)
    if any_lane(rise > margin):
        is_bound = dual_value(ratio, polytope, dinkelbach_lambda + margin, multiplier) <= 0
        rise = select(is_bound, min(rise, margin), rise)
    return dinkelbach_lambda + rise
