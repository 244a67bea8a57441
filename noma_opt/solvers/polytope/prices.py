"""The optimum's derivatives by the caps, limits and floors. Derived in docs/global-optimum.md, "Prices"."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.compiled.lanes import select
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.polytope.certificate import own_price, slope_at, variable_price
from noma_opt.solvers.polytope.feasible_set import FILLS_ROW, Polytope, growth_after
from noma_opt.solvers.polytope.program import ConvexProgram
from noma_opt.solvers.polytope.ratio import Ratio, RatioAtPoint

NEGLIGIBLE_STAKE = 1e-8
"""A variable that can change the utility by less than this share is lost in the solvers' own error, and so
is the multiplier of a row that only such variables fill."""
_CLEAR_SLACK = 0.5
"""A row with this much slack is not active. Rows are scaled to a size of 1."""


class PriceArrays(NamedTuple):
    """One problem's prices, of the shapes (L,), (limits,) and (L, K)."""

    cap: Floats
    limit: Floats
    floor: Floats


@in_place_kernel
def stake(ratio: Ratio, dinkelbach_lambda: float, i: int) -> float:
    """A bound on how much y[i] can change U − λ P."""
    return ratio.weight[i] * ratio.snr[i] + abs(own_price(ratio, dinkelbach_lambda, i))


@in_place_kernel
def refine_multipliers(
    ratio: Ratio, polytope: Polytope, y: Floats, optimum: RatioAtPoint, multiplier: Floats
) -> None:
    """Replace the multipliers that are all solver's error, as those of a tiny limit or one of 0 are.

    Each becomes the least at which no head of negligible stake would rise any further.
    """
    negligible = NEGLIGIBLE_STAKE * abs(optimum.value * optimum.consumption)
    for row in range(len(multiplier)):
        slack = polytope.rhs[row]
        for i in range(len(y)):
            if stake(ratio, optimum.value, i) > negligible:
                slack -= polytope.matrix[row, i] * y[i]
        if slack > _CLEAR_SLACK:
            multiplier[row] = 0.0
    heads = len(polytope.head_watts)
    for row in range(heads + len(polytope.limit_slack)):
        for i in range(heads):
            fills_row = polytope.matrix[row, i] > FILLS_ROW
            if fills_row and (y[i] == 0 or stake(ratio, optimum.value, i) <= negligible):
                price = variable_price(ratio, polytope.matrix, optimum.value, multiplier, i)
                multiplier[row] += max(slope_at(ratio, i, y[i]) - price, 0.0)


@in_place_kernel
def fill_prices(
    program: ConvexProgram,
    rate_weight: Floats,
    multiplier: Floats,
    optimum: RatioAtPoint,
    power: Floats,
    noise: Floats,
    prices: PriceArrays,
) -> None:
    """Fill `prices` by the envelope theorem, at the optimal `power` and its referred `noise`.

    One more bit for user k takes ln 2 · Π_{j>k} γ_j · (Σ_{m≤k} p_m + n_k) more watts in its cluster, and
    earns the user's weight.
    """
    polytope = program.polytope
    clusters, users = power.shape
    for row in range(len(polytope.limit_slack)):
        prices.limit[row] = multiplier[clusters + row] / (polytope.limit_slack[row] * optimum.consumption)
    for l in range(clusters):
        prices.cap[l] = multiplier[l] / (polytope.cap_slack[l] * optimum.consumption)
        head_price = variable_price(program.ratio, polytope.matrix, optimum.value, multiplier, l)
        watt_price = head_price / (polytope.head_watts[l] * growth_after(program.sinr, l, 0))
        power_so_far = 0.0
        for k in range(users):
            power_so_far += power[l, k]
            watts_per_bit = LN2 * growth_after(program.sinr, l, k) * (power_so_far + noise[l, k])
            net_cost = max(watt_price * watts_per_bit - rate_weight[l, k], 0.0)
            prices.floor[l, k] = select(watts_per_bit < np.inf, net_cost, 0.0) / optimum.consumption
