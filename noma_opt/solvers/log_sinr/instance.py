"""A problem of a batch, as this solver works on it: opening it, and reporting its allocation and prices."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.rate_table import (
    LN2,
    NetworkArrays,
    RateTable,
    rate_of_sinr,
    sinr_of,
    worst_level,
)
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.draft import CONVERGED, STALLED, FlatDraft
from noma_opt.solvers.limits import limit_of
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.log_sinr.dominance import DominancePairs, find_pairs
from noma_opt.solvers.log_sinr.incumbent import Incumbent, bit_price, first_incumbent, watt_price
from noma_opt.solvers.log_sinr.program import SinrProgram, consumption_at, first_limit, row_levels
from noma_opt.solvers.log_sinr.translation import (
    Translation,
    allowed_box,
    build_program,
    power_allowed,
    power_used,
    rate_used,
    translate,
)

_AT_THE_CAP = 1 - 1e-6  # The share of its most SINR from which a stream's rate cap counts as reached.


class Instance(NamedTuple):
    """A feasible problem. `box` holds all that is allowed, and `best` is the best allocation so far."""

    program: SinrProgram
    parts: Translation
    box: Box
    pairs: DominancePairs
    best: Incumbent


@kernel
def floors_fit(arrays: NetworkArrays, b: int, native: NativeTerms, least: Floats) -> bool:
    """Whether the floors, and their powers `least`, are within all limits. If not, nothing is."""
    used = power_used(arrays, native, least)
    fit = True
    for limit in range(len(used)):
        fit = fit and used[limit] <= power_allowed(arrays, b, native, limit) * (1 + ROUNDING)
    for limit in range(len(native.rate_matrix)):
        allowed = limit_of(native.rate_limit, b, limit)
        fit = fit and rate_used(native, limit, arrays.min_rate[b]) <= allowed * (1 + ROUNDING)
    return fit


@kernel
def open_instance(
    arrays: NetworkArrays, b: int, native: NativeTerms, table: RateTable, least: Floats
) -> Instance:
    """Problem `b`, with the `least` powers for its floors as the best so far."""
    parts, first_row = translate(arrays, b, native, table, least)
    program = build_program(arrays, b, native, table, parts, first_row)
    box = allowed_box(arrays, b, native, table, parts, least)
    is_ideal = arrays.wiring.in_clusters and arrays.sic_residual == 0 and len(arrays.distortion) == 0
    pairs = find_pairs(program, is_ideal, parts.transmitter, parts.rate_cap, box)
    return Instance(program, parts, box, pairs, first_incumbent(program, box.least_power))


@kernel
def starved_user(arrays: NetworkArrays, native: NativeTerms, parts: Translation, box: Box) -> int:
    """The first user whom the utility counts and who can have no rate; or -1."""
    can_have_rate = np.zeros(len(native.rate_weight), np.bool_)
    for i in range(len(parts.stream)):
        can_have_rate[arrays.wiring.owner[parts.stream[i]]] = box.most_sinr[i] > 0
    for user in range(len(can_have_rate)):
        if native.rate_weight[user] > 0 and not can_have_rate[user]:
            return user
    return -1


@in_place_kernel
def _price_closed_limit(
    arrays: NetworkArrays, b: int, native: NativeTerms, stream: int, watt_profit: float, limit_price: Floats
) -> None:
    """A limit of 0 on power has no multiplier. Its price is what the first watt under it would earn."""
    closed = -1
    for limit in range(len(native.limit_matrix)):
        if (
            native.limit_matrix[limit, arrays.wiring.beam[stream]] > 0
            and limit_of(native.limit, b, limit) <= 0
        ):
            if closed >= 0:
                return  # Relaxing one of two gains nothing.
            closed = limit
    if closed >= 0:
        price = watt_profit / native.limit_matrix[closed, arrays.wiring.beam[stream]]
        limit_price[closed] = max(limit_price[closed], price)


@kernel
def report_prices(
    instance: Instance, slope: Floats, arrays: NetworkArrays, b: int, native: NativeTerms, drafted: FlatDraft
) -> None:
    """The derivatives of the local optimum, from its multipliers. See docs/non-convex.md#prices.

    One more bit for a stream takes ln 2 · (p + D) more watts. What they cost, less what the bit earns, is the
    price of its floor; or if that is negative, of the cap on its rate.

    Args:
        slope: (N,), that of the utility in each stream's rate.
    """
    program, parts, box, _, best = instance
    table = program.table
    consumption = consumption_at(program, best.power)
    transmitters = arrays.cap.shape[1]
    power_price = drafted.limit_price[b, : len(native.limit_matrix)]
    rate_price = drafted.limit_price[b, len(native.limit_matrix) :]
    drafted.floor_price[b].fill(0.0)
    drafted.limit_price[b].fill(0.0)
    drafted.sinr_price[b].fill(0.0)
    for row in range(len(parts.row)):
        drafted.sinr_price[b, parts.row[row]] = best.dual[row] / consumption
    for limit in range(len(parts.power_limit)):
        price = best.dual[first_limit(table) + limit] / (parts.power_limit[limit] * consumption)
        if limit < transmitters:
            drafted.cap_price[b, limit] = price
        else:
            power_price[limit - transmitters] = price
    for limit in range(len(parts.rate_limit)):
        rate_price[parts.rate_limit[limit]] = best.dual[len(table.noise) + limit] / consumption

    levels = row_levels(table, best.power)
    for i in range(len(parts.stream)):
        stream = parts.stream[i]
        user = arrays.wiring.owner[stream]
        level = worst_level(table, i, best.power)
        watts_per_bit = LN2 * (best.power[i] + level)
        spent = watts_per_bit * watt_price(program, levels, best.dual, best.value[0], i)
        profit = (slope[i] - bit_price(program, best.dual, i) - spent) / consumption
        profit_per_bit = profit / arrays.wiring.band[stream]
        drafted.floor_price[b, user] = max(-profit_per_bit, 0.0)
        limit = parts.rate_cap[i]
        if limit >= 0 and best.power[i] >= box.most_sinr[i] * level * _AT_THE_CAP:
            rate_price[limit] = max(rate_price[limit], profit_per_bit / native.rate_matrix[limit, user])
        if box.most_power[i] == 0:
            _price_closed_limit(arrays, b, native, stream, profit / watts_per_bit, power_price)


@in_place_kernel
def report_powers(parts: Translation, best: Incumbent, bound: float, b: int, drafted: FlatDraft) -> None:
    """Make `best` and `bound` the draft for problem `b`."""
    for stream in range(drafted.power.shape[1]):
        drafted.power[b, stream] = 0.0
    for i in range(len(parts.stream)):
        drafted.power[b, parts.stream[i]] = best.power[i]
    drafted.value[b] = best.value[0]
    drafted.bound[b] = bound
    drafted.iterations[b] += best.steps[0]
    drafted.code[b] = CONVERGED if best.is_stationary[0] else STALLED


@kernel
def report(
    instance: Instance, bound: float, arrays: NetworkArrays, b: int, native: NativeTerms, drafted: FlatDraft
) -> None:
    """`report_powers` and, at a KKT point, `report_prices`, for an α-fair utility."""
    program = instance.program
    best = instance.best
    report_powers(instance.parts, best, bound, b, drafted)
    if not best.is_stationary[0]:
        return
    slope = program.weight.copy()
    for i in range(len(slope)):
        if slope[i] > 0 and program.alpha > 0:
            slope[i] /= rate_of_sinr(sinr_of(program.table, i, best.power)) ** program.alpha
    report_prices(instance, slope, arrays, b, native, drafted)
