"""The bound in the powers themselves, which is tight where streams are off or their SINRs low.

See "In powers" in docs/non-convex.md#two-bounds. A rate ln(1 + p / D) is concave in the stream's own power
and convex in the level D that it hears. Give each D a price μ, and charge it to the powers that make it up.
With D⁻ and p⁻ for the lower ends of their ranges, each stream's term

    w ln(1 + p / D) + μ (D − D⁻) − π (p − p⁻),     π = its own cost + Σ μ · coupling,

then stands alone. Its maximum has D at an end of its range and p from water-filling, and the sum of these is
a bound for any μ. It is least when each μ makes the two ends equal.

In place of μ the code keeps the *credit* μ (D⁺ − D⁻), which stays about right as the range of D narrows.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2, row_level, worst_row
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.log_sinr.box import SUM_ROUNDING, BoundErrors, Box, clear_errors
from noma_opt.solvers.log_sinr.program import SinrProgram, watt_cost
from noma_opt.solvers.log_sinr.water_filling import PowerTerm, best_power, powers_that_reach, term_at

_ROUNDS = 3  # Of moving the credits toward their balance,
_DAMPING = 0.7  # each time by this share of the way.
_HALVINGS = 36  # Of the range of a rate limit's price.
_OWN_SHARE = 0.05  # A range is split for the interference that it may cause, and hardly for its own rate.


class StreamTerms(NamedTuple):
    """The parts of the streams' terms, each (N,). They are made once, and filled anew for each box.

    Attributes:
        row: The row that stands for the stream. Any one of its rows gives a bound.
        least_level: D⁻, and `level_range` D⁺ − D⁻.
        weight: w for each nat, less the prices of the rate limits.
        interference_price: Σ μ · coupling.
        credit: That for which the maxima were worked out.
        at_least_level: The maximum over p at D⁻, and `at_most_level` that at D⁺, without the credit.
    """

    row: Ints
    least_level: Floats
    level_range: Floats
    weight: Floats
    interference_price: Floats
    credit: Floats
    at_least_level: Floats
    at_most_level: Floats


@kernel
def new_stream_terms(streams: int) -> StreamTerms:
    return StreamTerms(
        row=np.empty(streams, np.int64),
        least_level=np.empty(streams),
        level_range=np.empty(streams),
        weight=np.empty(streams),
        interference_price=np.empty(streams),
        credit=np.empty(streams),
        at_least_level=np.empty(streams),
        at_most_level=np.empty(streams),
    )


@in_place_kernel
def _fill_levels(program: SinrProgram, box: Box, terms: StreamTerms) -> None:
    """For each stream that can be on, choose the row that stands for it, and note the range of its level."""
    for i in range(len(box.most_power)):
        if box.most_power[i] > 0:
            row, least = worst_row(program.table, i, box.least_power)
            most = row_level(program.table, row, box.most_power)
            if box.least_sinr[i] > 0:
                most = min(most, box.most_power[i] / box.least_sinr[i])
            terms.row[i] = row
            terms.least_level[i] = least
            terms.level_range[i] = max(most - least, 0.0) + SUM_ROUNDING * most


@in_place_kernel
def _carried(
    program: SinrProgram, box: Box, dinkelbach_lambda: float, terms: StreamTerms, limit: int, price: float
) -> float:
    """The nats that a rate limit would carry at this `price`, if all streams heard the least they can."""
    carried = 0.0
    for i in range(len(box.most_power)):
        load = program.rate_matrix[limit, i]
        weight = terms.weight[i] - price * load
        if load > 0 and weight > 0 and box.most_power[i] > 0:
            cost = watt_cost(program, dinkelbach_lambda, i)
            term = PowerTerm(weight, terms.least_level[i], cost, box.least_power[i], box.most_power[i])
            carried += load * math.log1p(best_power(term) / term.level)
    return carried


@in_place_kernel
def _price_rate_limits(program: SinrProgram, box: Box, dinkelbach_lambda: float, terms: StreamTerms) -> float:
    """Fill in the weights, less a price on each rate limit. Returns what those limits are worth in all.

    Any prices give a bound. These are found by bisection, so that each limit just holds for `_carried`.
    """
    count = len(box.most_power)
    worth = 0.0
    for i in range(count):
        terms.weight[i] = program.weight[i] / LN2
    for limit in range(len(program.rate_limit)):
        nats = LN2 * program.rate_limit[limit]
        if not _carried(program, box, dinkelbach_lambda, terms, limit, 0.0) > nats:
            continue
        low = high = 0.0
        for i in range(count):
            if program.rate_matrix[limit, i] > 0:
                high = max(high, terms.weight[i] / program.rate_matrix[limit, i])
        for _ in range(_HALVINGS - 1):
            price = 0.5 * (low + high)
            if _carried(program, box, dinkelbach_lambda, terms, limit, price) > nats:
                low = price
            else:
                high = price
        worth += high * nats * (1 + ROUNDING)
        for i in range(count):
            terms.weight[i] = max(terms.weight[i] - high * program.rate_matrix[limit, i], 0.0)
    return worth


@in_place_kernel
def _terms_at_both_levels(
    program: SinrProgram, box: Box, dinkelbach_lambda: float, terms: StreamTerms, i: int
) -> tuple[PowerTerm, PowerTerm]:
    """The term of stream `i` at D⁻, and at D⁺ without its credit."""
    price = watt_cost(program, dinkelbach_lambda, i) + terms.interference_price[i]
    low, high = box.least_power[i], box.most_power[i]
    most_level = terms.least_level[i] + terms.level_range[i]
    return (
        PowerTerm(terms.weight[i], terms.least_level[i], price, low, high),
        PowerTerm(terms.weight[i], most_level, price, low, high),
    )


@in_place_kernel
def _sum_of_maxima(
    program: SinrProgram,
    box: Box,
    dinkelbach_lambda: float,
    terms: StreamTerms,
    credit: Floats,
    power: Floats,
) -> float:
    """The sum of the streams' maxima, less the cost of p⁻. Moves each `credit` toward its balance."""
    count = len(power)
    for j in range(count):
        terms.interference_price[j] = power[j] = 0.0
    for i in range(count):
        if box.most_power[i] > 0 and credit[i] > 0:
            level_price = credit[i] / terms.level_range[i]
            row = terms.row[i]
            for j in range(count):
                terms.interference_price[j] += level_price * program.table.coupling[row, j]
    total = size = 0.0
    for i in range(count):
        if box.most_power[i] > 0:
            in_quiet, in_noise = _terms_at_both_levels(program, box, dinkelbach_lambda, terms, i)
            power[i] = best_power(in_quiet)
            terms.at_least_level[i] = term_at(in_quiet, power[i])
            terms.at_most_level[i] = term_at(in_noise, best_power(in_noise))
            terms.credit[i] = credit[i]
            maximum = max(terms.at_least_level[i], terms.at_most_level[i] + credit[i])
            total = total + maximum - watt_cost(program, dinkelbach_lambda, i) * box.least_power[i]
            size = size + abs(maximum) + abs(in_quiet.price) * power[i]
            balance = max(terms.at_least_level[i] - terms.at_most_level[i], 0.0)
            credit[i] += _DAMPING * (balance - credit[i])
    return total + SUM_ROUNDING * size


@in_place_kernel
def _narrow(
    program: SinrProgram,
    box: Box,
    dinkelbach_lambda: float,
    excess: float,
    terms: StreamTerms,
    errors: BoundErrors,
) -> None:
    """Cut off each power where its term alone has lost `excess`, and note the errors of what is left."""
    for i in range(len(box.most_power)):
        if box.most_power[i] == 0:
            continue
        in_quiet, in_noise = _terms_at_both_levels(program, box, dinkelbach_lambda, terms, i)
        with_credit = terms.at_most_level[i] + terms.credit[i]
        needed = max(terms.at_least_level[i], with_credit) - excess
        least, most = box.most_power[i], box.least_power[i]  # Empty, until a level lets some power in.
        if terms.at_least_level[i] >= needed:
            least, most = powers_that_reach(in_quiet, needed)
        if with_credit >= needed:
            lower, upper = powers_that_reach(in_noise, needed - terms.credit[i])
            least = min(least, lower)
            most = max(most, upper)
        box.least_power[i] = least
        box.most_power[i] = most

        growth = (in_quiet.level + most) / (in_quiet.level + least)
        own_range = terms.weight[i] * math.log(growth)
        errors.power_error[i] = terms.interference_price[i] * (most - least) + _OWN_SHARE * own_range
        errors.power_cut[i] = least + (most - least) / (1 + math.sqrt(growth))  # It halves the rate's range.


@in_place_kernel
def power_bound(
    program: SinrProgram,
    box: Box,
    dinkelbach_lambda: float,
    terms: StreamTerms,
    credit: Floats,
    power: Floats,
    errors: BoundErrors,
) -> float:
    """A bound on U − λ P over `box`, for a sum of rates.

    If the bound is positive, `box` is narrowed to where the difference can be, and `errors` is filled.

    Args:
        credit: (N,), not negative. It is improved in place, and may start at 0.
        power: (N,), filled with the point at which the bound is reached.
    """
    _fill_levels(program, box, terms)
    fixed_cost = dinkelbach_lambda * program.circuit
    constant = program.offset - fixed_cost + SUM_ROUNDING * (abs(program.offset) + abs(fixed_cost))
    constant += _price_rate_limits(program, box, dinkelbach_lambda, terms)
    bound = excess = np.inf
    for _ in range(_ROUNDS):
        excess = constant + _sum_of_maxima(program, box, dinkelbach_lambda, terms, credit, power)
        if excess < bound:
            bound = excess
        if bound <= 0:
            return bound
    clear_errors(errors)
    if excess < np.inf:
        _narrow(program, box, dinkelbach_lambda, excess, terms, errors)
    return bound
