"""The bound in logarithms, which is tight where SINRs are high or their ranges narrow.

See docs/non-convex.md#two-bounds. Newton's method improves the multipliers of the relaxation in which each
rate is replaced by its chord, and `sinr_lagrangian` turns each iterate into a bound.

A stream whose SINR may be 0 has no chord in s. Such an *optional* stream is left out of the relaxation, and
its term is written in its power: what it earns at its least level, less what it costs the others.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2, RateTable, rate_of_sinr, worst_level
from noma_opt.solvers.log_sinr.box import SUM_ROUNDING, BoundErrors, Box, clear_errors
from noma_opt.solvers.log_sinr.iterate import SinrIterate, begin, new_iterate, totals_at, x_of
from noma_opt.solvers.log_sinr.newton_step import residuals_at, take_step
from noma_opt.solvers.log_sinr.newton_system import new_system
from noma_opt.solvers.log_sinr.program import SinrProgram, picked, restrict, watt_cost
from noma_opt.solvers.log_sinr.sinr_lagrangian import (
    SeparableTerms,
    fill_factors,
    fill_maxima,
    limit_multiplier,
    narrow_by_terms,
    new_separable_terms,
)
from noma_opt.solvers.log_sinr.water_filling import PowerTerm, best_power, powers_that_reach, term_at
from noma_opt.solvers.mehrotra import new_direction

_BOLD_STEPS = 25  # After these come `CAREFUL` ones.
_MAX_STEPS = 80
_MARGIN = 0.2  # By which the start lies inside the inequalities.
_SHORT_RANGE = 1e-6  # In s. Over less, a difference quotient is mostly rounding, so the tangent stands in.
_LARGEST_EXPONENT = 600.0  # Short of an overflow.
_MAGNIFICATION = 1e4  # The most by which the far ends of the ranges magnify the KKT residual in the bound.
_EXHAUSTED = 1e-14  # A residual of this share of the utility's size is rounding.
_OPTIONAL_CUT = 0.4  # The share of its rate in the relaxation at which an optional stream's range is cut.


class OptionalStreams(NamedTuple):
    """The streams that may be off.

    Attributes:
        stream: Their places in the whole program.
        least_level: The least that each hears.
        level_slope: For each row of the relaxation, the least rise of ln D for each unit that they add to D.
        weight: What each earns for a nat, and `price` what it pays for a watt, at the last multipliers.
        best_power: Where each term is greatest, and `maximum` its value there.
    """

    stream: Ints
    least_level: Floats
    level_slope: Floats
    weight: Floats
    price: Floats
    best_power: Floats
    maximum: Floats


@in_place_kernel
def _level_slope(table: RateTable, row: int, is_on: NDArray[np.bool_], box: Box, highest: float) -> float:
    """The least rise of ln D for each unit that the optional streams add to a D of at most `highest`."""
    without = table.noise[row]
    added = 0.0
    for j in range(len(is_on)):
        if is_on[j]:
            without += table.coupling[row, j] * box.most_power[j]
        else:
            without += table.coupling[row, j] * box.least_power[j]
            added += table.coupling[row, j] * (box.most_power[j] - box.least_power[j])
    return max(math.log1p(added / without) / added, 1 / highest) if added > 0 else 0.0


@kernel
def _optional_streams(
    program: SinrProgram, is_on: NDArray[np.bool_], box: Box, source: Ints, iterate: SinrIterate
) -> OptionalStreams:
    stream = np.empty(len(is_on), np.int64)
    count = 0
    for i in range(len(is_on)):
        if not is_on[i] and box.most_power[i] > 0:
            stream[count] = i
            count += 1
    table = np.empty((5, count))  # One allocation for all.
    optional = OptionalStreams(
        stream=stream[:count],
        least_level=table[0],
        level_slope=np.zeros(len(source)),
        weight=table[1],
        price=table[2],
        best_power=table[3],
        maximum=table[4],
    )
    for place in range(count):
        optional.least_level[place] = worst_level(program.table, stream[place], box.least_power)
    for row in range(len(source) if count else 0):
        i = iterate.stream[row]
        if i >= 0:  # The row's own stream keeps its least SINR, which limits the level.
            least_log_sinr = iterate.low[len(iterate.power) + i] if program.alpha == 0 else -np.inf
            highest = math.exp(min(iterate.high[i] - least_log_sinr, _LARGEST_EXPONENT))
            optional.level_slope[row] = _level_slope(program.table, source[row], is_on, box, highest)
    return optional


@in_place_kernel
def _sum_optional_terms(
    program: SinrProgram,
    box: Box,
    source: Ints,
    iterate: SinrIterate,
    dinkelbach_lambda: float,
    optional: OptionalStreams,
) -> float:
    """Fill in the optional streams' terms at the iterate's multipliers, and return the sum of the maxima."""
    rows = len(source)
    total = 0.0
    for place in range(len(optional.stream)):
        j = optional.stream[place]
        own_cost = watt_cost(program, dinkelbach_lambda, j)
        price = own_cost
        for row in range(rows):
            if iterate.stream[row] >= 0:
                multiplier = iterate.dual[row] * optional.level_slope[row]
            else:
                multiplier = limit_multiplier(iterate.dual[row], iterate.level[row])
            price += multiplier * program.table.coupling[source[row], j]
        weight = program.weight[j]
        for limit in range(len(program.rate_limit)):
            weight -= iterate.dual[rows + limit] * program.rate_matrix[limit, j]
        level = optional.least_level[place]
        low, high = box.least_power[j], box.most_power[j]
        if price > 0:  # More than its highest SINR takes would earn nothing.
            high = min(high, max(box.most_sinr[j] * level, low))
        term = PowerTerm(max(weight, 0.0) / LN2, level, price, low, high)
        optional.weight[place] = term.weight
        optional.price[place] = price
        optional.best_power[place] = best_power(term)
        optional.maximum[place] = term_at(term, optional.best_power[place])
        total += optional.maximum[place] - own_cost * low
    return total


@in_place_kernel
def _narrow_optional(optional: OptionalStreams, excess: float, box: Box, errors: BoundErrors) -> None:
    """Cut off each power where its term alone has lost `excess`. All that a stream earns may be error."""
    for place in range(len(optional.stream)):
        i = optional.stream[place]
        level = optional.least_level[place]
        term = PowerTerm(
            optional.weight[place], level, optional.price[place], box.least_power[i], box.most_power[i]
        )
        box.least_power[i], box.most_power[i] = powers_that_reach(term, optional.maximum[place] - excess)
        errors.sinr_error[i] = optional.maximum[place] - term_at(term, term.low)
        errors.sinr_cut[i] = math.expm1(_OPTIONAL_CUT * math.log1p(optional.best_power[place] / level))


@kernel
def _first_iterate(
    part: SinrProgram, stream: Ints, box: Box, start: Floats, terms: SeparableTerms
) -> SinrIterate:
    """That of the relaxation over `box`. Fills in the rates at the ends of each range."""
    iterate = new_iterate(part, True)
    count = len(stream)
    for j in range(count):
        i = stream[j]
        least, most = box.least_sinr[i], box.most_sinr[i]
        low, high = x_of(least, iterate.x_kind, 1.0), x_of(most, iterate.x_kind, 1.0)
        iterate.low[j] = math.log(box.least_power[i])
        iterate.high[j] = math.log(box.most_power[i])
        iterate.low[count + j] = low
        iterate.high[count + j] = high
        terms.least_rate[j] = rate_of_sinr(least)
        terms.most_rate[j] = rate_of_sinr(most)
        if high - low > _SHORT_RANGE:
            iterate.x_scale[j] = (terms.most_rate[j] - terms.least_rate[j]) / (high - low)
        else:
            iterate.x_scale[j] = least / ((1 + least) * LN2)
    if count:
        begin(part, iterate, picked(start, stream), _MARGIN)
    return iterate


@kernel
def sinr_bound(
    program: SinrProgram,
    box: Box,
    dinkelbach_lambda: float,
    accuracy: float,
    power: Floats,
    errors: BoundErrors,
) -> tuple[float, int]:
    """A bound on U − λ P over `box`, and the Newton steps that it took.

    If the bound is positive, `box` is narrowed to where the difference can be, and `errors` is filled.

    Args:
        accuracy: It stops once the bound is within this share of the relaxation's optimum, or below 0.
        power: (N,), the start. It becomes that optimum.
    """
    is_on = np.empty(len(power), np.bool_)
    for i in range(len(power)):
        is_on[i] = box.least_sinr[i] > 0 and box.least_power[i] > 0
    part, stream, source = restrict(program, is_on, box.least_power)
    terms = new_separable_terms(len(stream))
    iterate = _first_iterate(part, stream, box, power, terms)
    optional = _optional_streams(program, is_on, box, source, iterate)
    system = new_system(part, len(iterate.slack))
    direction = new_direction(len(iterate.point), len(iterate.slack))

    bound = excess = np.inf
    retreats = 0
    for steps in range(_MAX_STEPS):
        constant, size = fill_factors(part, iterate, dinkelbach_lambda, terms)
        of_streams_on = fill_maxima(part, iterate, terms)
        of_optional = _sum_optional_terms(program, box, source, iterate, dinkelbach_lambda, optional)
        excess = constant + of_streams_on + of_optional + SUM_ROUNDING * (size + abs(of_streams_on))
        if excess < bound:
            bound = excess
        if bound <= 0 or len(stream) == 0 or steps == _MAX_STEPS - 1:
            break
        residuals = residuals_at(part, iterate, dinkelbach_lambda, system.gradient)
        residual = residuals.complementarity + residuals.error
        totals = totals_at(part, iterate.utility, iterate.power)
        duality_gap = excess - of_optional - (totals.utility - dinkelbach_lambda * totals.consumption)
        # A convex term leaves a duality gap that no step closes.
        still_to_gain = max(residual, min(duality_gap, _MAGNIFICATION * residual))
        if not still_to_gain > accuracy * excess or not residual > _EXHAUSTED * totals.size:
            break
        is_bold = steps < _BOLD_STEPS
        retreats = take_step(
            part, iterate, system, direction, dinkelbach_lambda, residuals.error, is_bold, retreats
        )

    clear_errors(errors)
    if bound > 0 and 0 < excess < np.inf:
        for j in range(len(stream)):
            power[stream[j]] = iterate.power[j]
        for place in range(len(optional.stream)):
            power[optional.stream[place]] = optional.best_power[place]
        narrow_by_terms(part, iterate, terms, excess, stream, box, errors)
        _narrow_optional(optional, excess, box, errors)
    return bound, steps
