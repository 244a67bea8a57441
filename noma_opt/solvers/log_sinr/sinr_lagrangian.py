"""The Lagrangian of the program in `iterate`, as a sum of functions of one variable each.

See "In logarithms" in docs/non-convex.md#two-bounds. Each ln D_c is replaced by its tangent plane in z, which
lies below it. What is left for each stream is

    utility(r) − rate_price · r − sinr_price · s      and      z_slope · z − watt_price · e^z.

The maxima of these are known, so any multipliers give a true bound, converged or not.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.log_sinr.box import BoundErrors, Box
from noma_opt.solvers.log_sinr.iterate import SinrIterate, rate_of_log_sinr
from noma_opt.solvers.log_sinr.program import SinrProgram, watt_cost

_LEAST_USE = 1e-3  # Of a power limit. Any multiplier is valid, and this keeps that of an idle limit small.
_EDGE_STEPS = 4  # Toward the end of a narrowed range. Any number is valid.
_PAD = 1e-13  # For rounding in a logarithm and back.
_WIDE = 8.0  # A range of s that is narrower than this is less worth splitting.
_LEAST_ERROR_SHARE = 1e-3  # So that a range still counts where its chord is exact at the iterate.
# These keep a share where its log-odds are finite.
_ABOVE_ZERO = 1e-300
_BELOW_ONE = 1 - 1e-16


class SeparableTerms(NamedTuple):
    """The factors and the maxima of the streams' terms, each (N,).

    Attributes:
        least_rate: The rate at the lower end of x, and `most_rate` that at the upper.
        x_maximum: That of the term in x, which is reached at `best_x`. Likewise for z.
    """

    least_rate: Floats
    most_rate: Floats
    rate_price: Floats
    sinr_price: Floats
    z_slope: Floats
    watt_price: Floats
    x_maximum: Floats
    best_x: Floats
    z_maximum: Floats
    best_z: Floats


@kernel
def new_separable_terms(streams: int) -> SeparableTerms:
    table = np.empty((10, streams))  # One allocation for all.
    return SeparableTerms(
        least_rate=table[0],
        most_rate=table[1],
        rate_price=table[2],
        sinr_price=table[3],
        z_slope=table[4],
        watt_price=table[5],
        x_maximum=table[6],
        best_x=table[7],
        z_maximum=table[8],
        best_z=table[9],
    )


@in_place_kernel
def limit_multiplier(dual: float, level: float) -> float:
    """That of a power limit written as D ≤ 1, from that of ln D ≤ 0. So written, it keeps its curvature."""
    return dual / max(level, _LEAST_USE)


@in_place_kernel
def fill_factors(
    program: SinrProgram, iterate: SinrIterate, dinkelbach_lambda: float, terms: SeparableTerms
) -> tuple[float, float]:
    """Fill in the factors. Returns the Lagrangian's constant, and the size of what was summed for it."""
    table = program.table
    rows, count = table.coupling.shape
    constant = program.offset - dinkelbach_lambda * program.circuit
    size = abs(program.offset) + abs(dinkelbach_lambda) * program.circuit
    for i in range(count):
        terms.rate_price[i] = terms.sinr_price[i] = terms.z_slope[i] = 0.0
        terms.watt_price[i] = watt_cost(program, dinkelbach_lambda, i)
    for row in range(rows):
        i = iterate.stream[row]
        dual = iterate.dual[row]
        if i < 0:
            dual = limit_multiplier(dual, iterate.level[row])
            constant += dual * (1 - table.noise[row])
            size += dual
            for j in range(count):
                terms.watt_price[j] += dual * table.coupling[row, j]
            continue
        log_level = iterate.left_side[row] - iterate.log_sinr.value[i] + iterate.point[i]
        for j in range(count):
            terms.z_slope[j] -= dual * iterate.level_share[row, j]
        terms.sinr_price[i] += dual
        constant -= dual * log_level
        size += dual * (1 + abs(log_level) + abs(iterate.point[i]))
    for i in range(count):
        constant -= terms.z_slope[i] * iterate.point[i]  # The tangent planes touch at this z.
        size += abs(terms.z_slope[i] * iterate.point[i])
        terms.z_slope[i] += terms.sinr_price[i]
    for limit in range(len(program.rate_limit)):
        dual = iterate.dual[rows + limit]
        constant += dual * program.rate_limit[limit]
        size += dual * program.rate_limit[limit]
        for i in range(count):
            terms.rate_price[i] += dual * program.rate_matrix[limit, i]
    return constant, size


@in_place_kernel
def _z_maximum(slope: float, price: float, low: float, high: float) -> tuple[float, float]:
    """The maximum of slope · z − price · e^z from `low` to `high`, and where it is."""
    if price > 0 and slope > 0:
        best = min(max(math.log(slope / price), low), high)
        return slope * best - price * math.exp(best), best
    at_low = slope * low - price * math.exp(low)
    at_high = slope * high - price * math.exp(high)
    return (at_low, low) if at_low > at_high else (at_high, high)


@in_place_kernel
def fill_maxima(program: SinrProgram, iterate: SinrIterate, terms: SeparableTerms) -> float:
    """Fill in the maxima of the terms, and return their sum."""
    count = len(iterate.power)
    total = 0.0
    for i in range(count):
        low, high = iterate.low[count + i], iterate.high[count + i]
        rate_price = terms.rate_price[i]
        sinr_price = terms.sinr_price[i]
        if program.alpha > 0:  # The term is concave, and so lies under its tangent.
            x = iterate.point[count + i]
            here = iterate.utility.value[i] - rate_price * iterate.rate.value[i]
            here -= sinr_price * iterate.log_sinr.value[i]
            slope = iterate.utility.slope[i] - rate_price * iterate.rate.slope[i]
            slope -= sinr_price * iterate.log_sinr.slope[i]
            at_low = here + slope * (low - x)
            at_high = here + slope * (high - x)
        else:  # It is convex; or, if the price outweighs the weight, it falls.
            net_weight = program.weight[i] - rate_price
            at_low = net_weight * terms.least_rate[i] - sinr_price * low
            at_high = net_weight * terms.most_rate[i] - sinr_price * high
        terms.x_maximum[i], terms.best_x[i] = (at_low, low) if at_low > at_high else (at_high, high)
        terms.z_maximum[i], terms.best_z[i] = _z_maximum(
            terms.z_slope[i], terms.watt_price[i], iterate.low[i], iterate.high[i]
        )
        total += terms.x_maximum[i] + terms.z_maximum[i]
    return total


@in_place_kernel
def _z_edge(slope: float, price: float, best: float, end: float, needed: float) -> float:
    """Bring `end` toward `best` while the concave term in z is under `needed`. Tangents stop short."""
    for _ in range(_EDGE_STEPS):
        spent = price * math.exp(end)
        shortfall = needed - (slope * end - spent)
        if shortfall <= 0 or (slope - spent) * (best - end) <= 0:
            break
        step = shortfall / (slope - spent)
        end = best if abs(step) > abs(best - end) else end + step
    return end


@in_place_kernel
def _s_edge(weight: float, price: float, best: float, end: float, needed: float) -> float:
    """Likewise for the convex weight · rate − price · s, best at the other end. Chords stop short."""
    top = weight * rate_of_log_sinr(best) - price * best
    for _ in range(_EDGE_STEPS):
        here = weight * rate_of_log_sinr(end) - price * end
        if here >= needed or top <= here:
            break
        end += (best - end) * min((needed - here) / (top - here), 1.0)
    return end


@in_place_kernel
def _chord_error(low: float, high: float, slope: float, error_here: float) -> tuple[float, float]:
    """How much a split would gain on the chord of `slope` over a range of s, and the s at which to cut."""
    # SINR / (1 + SINR), where the slopes agree.
    signal_share = min(max(slope * LN2, _ABOVE_ZERO), _BELOW_ONE)
    widest = min(max(math.log(signal_share / (1 - signal_share)), low), high)
    greatest = rate_of_log_sinr(low) + slope * (widest - low) - rate_of_log_sinr(widest)
    share_here = max(error_here, 0.0) / greatest if greatest > 0 else 0.0
    # The optimum moves once a range is split, so the error at the iterate counts only by its fourth root.
    relevance = math.sqrt(math.sqrt(share_here + _LEAST_ERROR_SHARE))
    return greatest * min((high - low) / _WIDE, 1.0) * relevance, widest


@in_place_kernel
def narrow_by_terms(
    program: SinrProgram,
    iterate: SinrIterate,
    terms: SeparableTerms,
    excess: float,
    stream: Ints,
    box: Box,
    errors: BoundErrors,
) -> None:
    """Cut off each range where its term alone has lost `excess`, and note the errors of what is left.

    `stream` says where the program's streams stand in `box` and `errors`.
    """
    count = len(stream)
    for j in range(count):
        i = stream[j]
        low, high = iterate.low[count + j], iterate.high[count + j]
        net_weight = program.weight[j] - terms.rate_price[j]
        if program.alpha == 0 and net_weight > 0 and high > low:
            best = terms.best_x[j]
            edge = _s_edge(
                net_weight, terms.sinr_price[j], best, low + high - best, terms.x_maximum[j] - excess
            )
            if best == low:
                box.most_sinr[i] = min(box.most_sinr[i], math.exp(edge + _PAD))
            else:
                box.least_sinr[i] = max(box.least_sinr[i], math.exp(edge - _PAD))
            error_here = iterate.rate.value[j] - rate_of_log_sinr(iterate.point[count + j])
            error, cut = _chord_error(low, high, iterate.x_scale[j], error_here)
            errors.sinr_error[i] = net_weight * error
            errors.sinr_cut[i] = math.exp(cut)

        slope = terms.z_slope[j]
        price = terms.watt_price[j]
        if price >= 0:
            needed = terms.z_maximum[j] - excess
            least = _z_edge(slope, price, terms.best_z[j], iterate.low[j], needed)
            most = _z_edge(slope, price, terms.best_z[j], iterate.high[j], needed)
            box.least_power[i] = max(box.least_power[i], math.exp(least - _PAD))
            box.most_power[i] = min(box.most_power[i], math.exp(most + _PAD))
        else:  # A negative λ pays for power, which makes the term convex.
            middle = 0.5 * (iterate.low[j] + iterate.high[j])
            errors.power_error[i] = terms.z_maximum[j] - (slope * iterate.point[j] - price * iterate.power[j])
            errors.power_cut[i] = math.exp(0.5 * (iterate.point[j] + middle))
