"""Eq. 17 from its KKT conditions. Derived in docs/subproblem.md, "The closed form" and the section after it.

For one cluster with referred noises n_0 ≤ n_1 ≤ …, increments A_k = n_k − n_{k−1} and T_k = Σ_{j≥k} R_j:

    maximise Σ R − c f(R)   subject to R ≥ floor, f(R) ≤ cap,   where f(R) = Σ_k A_k 2^{T_k} − n_last.

c = λξ is the `price` of a watt. The multipliers are μ_k for the floors and θ for the cap.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2
from noma_opt.model.tolerances import RATE_TOLERANCE

_MAX_DUAL_STEPS = 2000
_STEP_GROWTH = 1.2
"""Of the step on ln(c + θ), while its sub-gradient keeps its sign."""
_STEP_CUT = 0.5
"""Of that step, when the sign flips."""
_LEAST_STEP = 1e-14
"""A step on ln(c + θ) that is all rounding."""


class DualSolution(NamedTuple):
    """μ (K,) and θ, and the steps that they took: 0 if those ran out."""

    floor_multiplier: Floats
    cap_multiplier: float
    steps: int


@in_place_kernel
def power_needed(noise: Floats, rate: Floats) -> float:
    """f(R), summed user by user, which loses no digits."""
    total = 0.0
    for k in range(len(rate)):
        total += math.expm1(LN2 * rate[k]) * (total + noise[k])
    return total


@in_place_kernel
def _increment(noise: Floats, k: int) -> float:
    """A_k."""
    return noise[k] - noise[k - 1] if k else noise[k]


@kernel
def power_slopes(noise: Floats, rate: Floats) -> Floats:
    """∂f/∂R_k = ln 2 · Σ_{m≤k} A_m 2^{T_m}."""
    slope = np.empty(len(rate))
    total = 0.0
    for k in range(len(rate)):
        total += _increment(noise, k) * 2 ** rate[k:].sum()
        slope[k] = LN2 * total
    return slope


@in_place_kernel
def has_room_to_iterate(noise: Floats, floor: Floats, cap: float) -> bool:
    """Whether the cap would let any one of the rates rise by `RATE_TOLERANCE`.

    An iterative solver's error in the rates does not shrink with them, so with less room it is all error.
    """
    least_power = power_needed(noise, floor)
    watts_per_bit = LN2 * (least_power + noise[-1])  # For the last user, whose bits are the dearest.
    return cap - least_power > RATE_TOLERANCE * watts_per_bit


@in_place_kernel
def closed_form(noise: Floats, floor: Floats, cap: float, price: float, rate: Floats) -> None:
    """Fill `rate` with the optimum: all but the head at their floors, and the head water-filled."""
    # f = growth · head_power + others_power
    growth = 1.0
    others_power = 0.0
    for k in range(1, len(floor)):
        rate[k] = floor[k]
        sinr = math.expm1(LN2 * floor[k])
        growth *= 1 + sinr
        others_power += sinr * (others_power + noise[k])
    head_power = (cap - others_power) / growth
    if price > 0:
        head_power = min(head_power, 1 / (price * growth * LN2) - noise[0])
    rate[0] = max(math.log1p(max(head_power, 0.0) / noise[0]) / LN2, floor[0])


@in_place_kernel
def _lagrangian_rates(noise: Floats, floor: Floats, nu: Floats, full_price: float, rate: Floats) -> None:
    """Fill `rate` with the maximiser of the Lagrangian: 2^{T_k} = ν_k / ((c + θ) A_k ln 2).

    Where A_k = 0, user k and the one before it are interchangeable, and user k takes its floor.
    """
    later_rates = 0.0
    for k in range(len(rate) - 1, -1, -1):
        increment = _increment(noise, k)
        if increment > 0:
            rate[k] = math.log2(nu[k] / (full_price * increment * LN2)) - later_rates
        else:
            rate[k] = floor[k]
        later_rates += rate[k]


@kernel
def subgradient(noise: Floats, floor: Floats, cap: float, price: float, rate: Floats) -> DualSolution:
    """The paper's dual method, corrected. Fills `rate`.

    It works on ν_0 = 1 + μ_0, ν_k = μ_k − μ_{k−1} and the `full_price` c + θ, which the KKT expressions need
    positive. Each moves against its sub-gradient and is projected back onto its domain. The steps are
    multiplicative, since multipliers span twenty decades.
    """
    users = len(floor)
    floor_multiplier = np.empty(users)
    nu = np.empty(users)
    for k in range(users):
        nu[k] = 1.0 if _increment(noise, k) > 0 else 0.0
    full_price = price + 1 / (LN2 * (cap + noise[-1]))
    step = 1.0
    last_sign = 0.0
    for steps in range(1, _MAX_DUAL_STEPS + 1):
        _lagrangian_rates(noise, floor, nu, full_price, rate)
        surplus = 0.0  # T_k less its floors: the sub-gradient along ν_k.
        for k in range(users - 1, -1, -1):
            surplus += rate[k] - floor[k]
            nu[k] = max(nu[k] * 2**-surplus, 1.0 if k == 0 else 0.0)
        _lagrangian_rates(noise, floor, nu, full_price, rate)
        excess = power_needed(noise, rate) - cap  # Minus the sub-gradient along θ.
        is_cap_slack = full_price == price and excess <= 0
        do_floors_fill_cap = nu[0] > 1 and excess >= 0  # Then no θ can lower the power any further.
        if step < _LEAST_STEP or is_cap_slack or do_floors_fill_cap:
            mu = -1.0
            for k in range(users):
                mu += nu[k]
                floor_multiplier[k] = mu
                rate[k] = max(rate[k], floor[k])
            return DualSolution(floor_multiplier, full_price - price, steps)
        sign = 1.0 if excess > 0 else -1.0
        step *= _STEP_CUT if sign * last_sign < 0 else _STEP_GROWTH
        last_sign = sign
        full_price = max(full_price * math.exp(sign * step), price)
    return DualSolution(floor_multiplier, np.nan, 0)
