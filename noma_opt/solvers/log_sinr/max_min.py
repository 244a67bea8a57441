"""The max-min rate, per watt or not, as a search over one number t.

See docs/non-convex.md#fair-objectives-are-convex.
Every stream gets the rate t / weight, or its floor if that is higher, with the least power. Bisection on the
exact feasibility test finds the highest t. The least power is convex in t, so t over the consumption rises
and then falls, and golden sections find its peak.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, Ints, kernel
from noma_opt.linear_algebra import solve_factored
from noma_opt.model.power_control import fill_least_powers, floor_sinrs, least_powers, new_policy
from noma_opt.model.rate_table import (
    LN2,
    NetworkArrays,
    rate_of_sinr,
    rate_table,
    row_level,
    sinr_of_rate,
)
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.draft import INFEASIBLE, FlatDraft, log_iteration
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.log_sinr.instance import (
    Instance,
    floors_fit,
    open_instance,
    report_powers,
    report_prices,
    starved_user,
)
from noma_opt.solvers.log_sinr.program import SinrProgram, consumption_at, first_limit, reach

_MAX_STEPS = 200
_WIDTH = 1e-10  # The relative width of the last range of t.
_GOLDEN = (3 - math.sqrt(5)) / 2


@kernel
def _sinr_at(program: SinrProgram, box: Box, t: float) -> Floats:
    sinr = box.least_sinr.copy()
    for i in range(len(sinr)):
        if program.weight[i] > 0:
            sinr[i] = max(sinr[i], sinr_of_rate(t / program.weight[i]))
    return sinr


@kernel
def _serve(program: SinrProgram, box: Box, t: float, power: Floats) -> float:
    """Fill `power` for `t`, and return the objective's denominator; infinity if that is not feasible."""
    for i in range(len(power)):
        power[i] = box.least_power[i]
    return consumption_at(program, power) if reach(program, _sinr_at(program, box, t), power) else np.inf


@kernel
def _ceiling(program: SinrProgram, box: Box) -> float:
    """The t at which the first stream reaches its most SINR."""
    ceiling = np.inf
    for i in range(len(program.weight)):
        if program.weight[i] > 0:
            ceiling = min(ceiling, program.weight[i] * rate_of_sinr(box.most_sinr[i]))
    return ceiling


@kernel
def _highest(instance: Instance, ceiling: float, is_logged: bool, history: Floats) -> tuple[float, float]:
    """A t that is feasible, and one just above it that no allocation exceeds."""
    program = instance.program
    best = instance.best
    low, high = 0.0, ceiling
    while high - low > _WIDTH * high and best.steps[0] < _MAX_STEPS:
        middle = 0.5 * (low + high)
        if _serve(program, instance.box, middle, best.power) < np.inf:
            low = middle
        else:
            high = middle
        if is_logged:
            log_iteration(history, best.steps[0], program.offset + low, 0.0, (high - low) / high, 0)
        best.steps[0] += 1
    return low, high


@kernel
def _peak(instance: Instance, top: float, history: Floats) -> tuple[float, float]:
    """A narrow range of t, up to `top`, that holds the peak of the ratio."""
    program = instance.program
    best = instance.best
    low, high = 0.0, top
    inner = _GOLDEN * top
    inner_value = (program.offset + inner) / _serve(program, instance.box, inner, best.power)
    for step in range(_MAX_STEPS):
        if high - low <= _WIDTH * (program.offset + high):
            break
        farther_end = high if high - inner > inner - low else low
        trial = inner + _GOLDEN * (farther_end - inner)
        value = (program.offset + trial) / _serve(program, instance.box, trial, best.power)
        if value > inner_value:
            inner, trial = trial, inner
            inner_value = value
        low, high = (trial, high) if trial < inner else (low, trial)
        log_iteration(history, step, inner_value, inner_value, (high - low) / (program.offset + high), 0)
        best.steps[0] += 1
    return low, high


@kernel
def _use_per_bit(program: SinrProgram, sinr: Floats, power: Floats) -> tuple[Floats, Floats, Ints]:
    """What one more bit for each stream takes, at the least powers for `sinr`.

    Returns (N,) of the consumption; (C + M, N) of each power limit and rate limit, placed as their
    multipliers are; and (N,) the row that sets each SINR.
    """
    table = program.table
    count = len(sinr)
    rows = len(table.noise)
    policy = new_policy(count)
    fill_least_powers(table, sinr, policy, power.copy())
    consumed = np.zeros(count)
    used = np.zeros((rows + len(program.rate_limit), count))
    for i in range(count):
        watts = np.zeros(count)
        watts[i] = LN2 * (1 + sinr[i]) * row_level(table, policy.row[i], power)
        solve_factored(policy.factors, watts)  # Now with all that the others need to keep their SINRs.
        for j in range(count):
            consumed[i] += program.cost[j] * watts[j]
            for row in range(first_limit(table), rows):
                used[row, i] += table.coupling[row, j] * watts[j]
        for limit in range(len(program.rate_limit)):
            used[rows + limit, i] = program.rate_matrix[limit, i]
    return consumed, used, policy.row


@kernel
def _fullest_limit(program: SinrProgram, sinr: Floats, power: Floats, rise: Floats) -> tuple[int, float]:
    """Among the limits whose use has a `rise` with t, the fullest and its share that is used; or -1."""
    rows = len(program.table.noise)
    fullest = -1
    most = 0.0
    for place in range(first_limit(program.table), len(rise)):
        if place < rows:
            share = row_level(program.table, place, power)
        else:
            share = 0.0
            for i in range(len(sinr)):
                share += program.rate_matrix[place - rows, i] * rate_of_sinr(sinr[i])
            share /= program.rate_limit[place - rows]
        if rise[place] > 0 and share > most:
            fullest = place
            most = share
    return fullest, most


@kernel
def _fill_multipliers(instance: Instance, t: float, is_top: bool) -> Floats:
    """Fill in the incumbent's multipliers, and return (N,) the weights of the rates that they stand for.

    At the highest t one limit is full, and its multiplier takes what a higher t would gain.
    """
    program = instance.program
    box = instance.box
    best = instance.best
    sinr = _sinr_at(program, box, t)
    consumed, used, worst = _use_per_bit(program, sinr, best.power)
    count = len(sinr)
    bits_per_t = np.zeros(count)
    rise = np.zeros(len(used))
    gain = 1.0  # Of U − λ P, for a unit more of t.
    nearest_cap = -1
    cap_share = 0.0
    for i in range(count):
        if program.weight[i] > 0 and t >= program.weight[i] * rate_of_sinr(box.least_sinr[i]):
            bits_per_t[i] = 1 / program.weight[i]
            gain -= best.value[0] * consumed[i] * bits_per_t[i]
            for place in range(len(used)):
                rise[place] += used[place, i] * bits_per_t[i]
            share = rate_of_sinr(sinr[i]) / rate_of_sinr(box.most_sinr[i])
            if instance.parts.rate_cap[i] >= 0 and share > cap_share:
                nearest_cap = i
                cap_share = share
    gain = max(gain, 0.0) if is_top else 0.0

    weight = np.zeros(count)
    fullest, limit_share = _fullest_limit(program, sinr, best.power, rise)
    if cap_share > limit_share:
        weight[nearest_cap] = gain / bits_per_t[nearest_cap]
    elif fullest >= 0:
        best.dual[fullest] = gain / rise[fullest]
    is_power_limit = 0 <= fullest < len(program.table.noise)
    for i in range(count):
        for_limit = best.dual[fullest] * used[fullest, i] if fullest >= 0 else 0.0
        for_consumption = best.value[0] * consumed[i]
        if bits_per_t[i] > 0:
            weight[i] += for_consumption + for_limit
        bits_per_log_sinr = sinr[i] / ((1 + sinr[i]) * LN2)
        best.dual[worst[i]] = (for_consumption + (for_limit if is_power_limit else 0.0)) * bits_per_log_sinr
    return weight


@kernel
def max_min_batch(
    start: int, stop: int, arrays: NetworkArrays, native: NativeTerms, drafted: FlatDraft, history: Floats
) -> None:
    """Draft the problems from `start` to `stop`. A ratio needs an offset that is not negative."""
    for b in range(start, stop):
        table = rate_table(arrays, b)
        least = least_powers(table, floor_sinrs(arrays, b))
        if not floors_fit(arrays, b, native, least):
            drafted.code[b] = INFEASIBLE
            continue
        instance = open_instance(arrays, b, native, table, least)
        program = instance.program
        box = instance.box
        best = instance.best
        ceiling = _ceiling(program, box) if starved_user(arrays, native, instance.parts, box) < 0 else 0.0
        top, beyond = _highest(instance, ceiling, not native.per_power, history)
        low, high = _peak(instance, top, history) if native.per_power else (top, top)
        consumption = _serve(program, box, low, best.power)
        best.value[0] = (program.offset + low) / consumption
        best.is_stationary[0] = True
        bound = (program.offset + (beyond if high == top else high)) / consumption
        report_powers(instance.parts, best, bound, b, drafted)
        weight = _fill_multipliers(instance, low, high == top and ceiling > 0)
        report_prices(instance, weight, arrays, b, native, drafted)
