"""From any powers to a local optimum, and from there to an allocation that is exactly feasible.

See docs/non-convex.md#a-local-optimum-sca. A power of 0 has no logarithm. So a climb moves only the streams
that are on, and switches a stream off or on by the sign of what its first watt would earn.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2, rate_of_sinr, row_level, sinr_of, worst_level
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.log_sinr.incumbent import ALIKE, PROGRESS, Incumbent, bit_price, offer, watt_price
from noma_opt.solvers.log_sinr.iterate import SinrIterate, begin, is_fixed, new_iterate, totals_at, x_of
from noma_opt.solvers.log_sinr.newton_step import residuals_at, take_step
from noma_opt.solvers.log_sinr.newton_system import new_system
from noma_opt.solvers.log_sinr.program import (
    SinrProgram,
    first_limit,
    picked,
    reach,
    restrict,
    row_levels,
    value_at,
)
from noma_opt.solvers.mehrotra import new_direction

# A *distance* is the KKT residual over the size of the utility.
_CONVERGED = 1e-11
_ROUNDING_FLOOR = 0.01 * _CONVERGED  # An error that outlasts a complementarity this small is rounding.
_ACCEPTABLE = 1e-6  # For a climb that is past its bold steps, or down to rounding.
_SETTLED = 0.03  # From here on, the value cannot rise by more than twice the residual.
_FIRST_TRUST = 0.1  # From here on, the multipliers may switch a stream off,
_LATER_TRUST = 1e-4  # or from here, once a stream has been switched on.
_BOLD_STEPS = 40  # After these come `CAREFUL` ones.
_MAX_STEPS = 150

_MARGIN = 0.1  # By which a start lies inside the inequalities.
_RESUMING_MARGIN = 0.01  # The same, for a start that is near its end.
_NEAR = 1.15  # The factor within which powers would end at the same optimum.
_DEPTH = 14.0  # How far below its start the log-SINR of a stream without a floor may sink in one climb.
_FAINT_SINR = 0.03  # In the stream's unit of rate. Up to here, the rate is nearly linear in the power.
_CLEAR_PROFIT = 1e-6  # The share by which a first watt must earn more than it costs.
_MAX_SWITCHES_ON = 4  # Streams that one climb may switch on.
_SAME_CEILING = 1e-9  # The relative distance within which a box's most SINR is just that of the most power.
_ON_THE_EDGE = 1e-11  # By how much converged powers may break a constraint, relative to it.
_NO_LOSS = 1e-10  # What the least powers for the same SINRs may lose by rounding, relative to the value.
_ABOVE_ZERO = 1e-300  # To divide by, in place of 0.
# The shares of the SINRs above the floors that are given up, in turn, until the rest is feasible.
_BACK_OFFS = (0.0, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-4, 1e-2, 0.1, 0.5, 0.9)
# How a run of Newton steps ends.
_ARRIVED, _GAVE_UP, _SWITCHED_OFF, _BEATEN = range(4)


class Rival(NamedTuple):
    """A local optimum that is known. A climb that can only repeat it, or end below it, is stopped early.

    Attributes:
        power: Those of the streams that are on; 0 if the optimum has other streams on.
    """

    power: Floats
    value: float


@kernel
def _rate_units(program: SinrProgram, box: Box) -> Floats:
    """(N,): 1 bit/s/Hz. Under rate limits, less for a stream that cannot reach it with an even share."""
    count = len(box.least_sinr)
    unit = np.ones(count)
    for limit in range(len(program.rate_limit)):
        left = program.rate_limit[limit]
        for i in range(count):
            left -= program.rate_matrix[limit, i] * rate_of_sinr(box.least_sinr[i])
        for i in range(count):
            if program.rate_matrix[limit, i] > 0:
                share = max(left, 0.0) / (count * program.rate_matrix[limit, i])
                unit[i] = min(unit[i], rate_of_sinr(box.least_sinr[i]) + share)
            unit[i] = min(unit[i], rate_of_sinr(box.most_sinr[i]))
    return unit


@in_place_kernel
def _switch_off(
    program: SinrProgram, iterate: SinrIterate, dinkelbach_lambda: float, floor: Floats, power: Floats
) -> bool:
    """Set `power` to 0 for the faint streams without a floor whose first watt costs more than it earns."""
    found = False
    for i in range(len(power)):
        if floor[i] == 0 and iterate.log_sinr.value[i] < math.log(_FAINT_SINR * iterate.x_scale[i]):
            earned = program.weight[i] - bit_price(program, iterate.dual, i)
            watts_per_bit = LN2 * worst_level(program.table, i, iterate.power)
            if earned < watts_per_bit * watt_price(
                program, iterate.level, iterate.dual, dinkelbach_lambda, i
            ):
                power[i] = 0.0
                found = True
    return found


@kernel
def _switch_on(program: SinrProgram, box: Box, dual: Floats, dinkelbach_lambda: float, power: Floats) -> bool:
    """Give a little power to the stream that is off and whose first watt earns most for its cost, if any."""
    levels = row_levels(program.table, power)
    chosen = -1
    best_return = 1 + _CLEAR_PROFIT
    for i in range(len(power)):
        if power[i] == 0 and box.most_sinr[i] > 0:
            earned = program.weight[i] - bit_price(program, dual, i)
            watts_per_bit = LN2 * worst_level(program.table, i, power)
            spent = max(watts_per_bit * watt_price(program, levels, dual, dinkelbach_lambda, i), _ABOVE_ZERO)
            if earned > _CLEAR_PROFIT * program.weight[i] and earned / spent > best_return:
                chosen = i
                best_return = earned / spent
    if chosen < 0:
        return False
    sinr = min(best_return - 1, _FAINT_SINR * _rate_units(program, box)[chosen])
    power[chosen] = sinr * worst_level(program.table, chosen, power)
    return True


@in_place_kernel
def _is_near(power: Floats, other: Floats) -> bool:
    is_near = True
    for i in range(len(power)):
        is_near = is_near and other[i] < _NEAR * power[i] and power[i] < _NEAR * other[i]
    return is_near


@kernel
def _follow_central_path(
    program: SinrProgram, iterate: SinrIterate, floor: Floats, rival: Rival, trust: float, power: Floats
) -> tuple[int, int]:
    """Step until the path ends, a stream goes off, or `rival` is out of reach. Returns why, and the steps.

    Dinkelbach's λ is the iterate's own value at each step. `power` follows the iterate.
    """
    system = new_system(program, len(iterate.slack))
    direction = new_direction(len(iterate.point), len(iterate.slack))
    retreats = 0
    for steps in range(_MAX_STEPS):
        totals = totals_at(program, iterate.utility, iterate.power)
        value = totals.utility / totals.consumption
        residuals = residuals_at(program, iterate, value, system.gradient)
        distance = (residuals.complementarity + residuals.error) / totals.size
        for i in range(len(power)):
            power[i] = iterate.power[i]
        is_bold = steps < _BOLD_STEPS
        can_be_exact = is_bold and not residuals.complementarity < _ROUNDING_FLOOR * totals.size
        if not distance > (_CONVERGED if can_be_exact else _ACCEPTABLE):
            return (_GAVE_UP if math.isnan(distance) else _ARRIVED), steps
        if distance < _SETTLED and retreats == 0:
            within_reach = value + 2 * distance * totals.size / totals.consumption
            if within_reach < rival.value or _is_near(power, rival.power):
                return _BEATEN, steps
        if program.alpha == 0 and distance < trust and _switch_off(program, iterate, value, floor, power):
            return _SWITCHED_OFF, steps
        retreats = take_step(program, iterate, system, direction, value, residuals.error, is_bold, retreats)
    return _GAVE_UP, _MAX_STEPS


@kernel
def _first_iterate(
    part: SinrProgram, stream: Ints, box: Box, rate_unit: Floats, power: Floats, margin: float
) -> SinrIterate:
    """An iterate whose ends are only the floors and the caps on rates, so that its multipliers are prices."""
    iterate = new_iterate(part, False)
    count = len(stream)
    silence = np.zeros(count)
    for j in range(count):
        i = stream[j]
        noise = worst_level(part.table, j, silence)
        least, most = box.least_sinr[i], box.most_sinr[i]
        if least == 0:
            least = min(sinr_of(part.table, j, power), most, rate_unit[i]) * math.exp(-_DEPTH)
        if most > least and most * noise >= box.most_power[i] * (1 - _SAME_CEILING):
            most *= 2  # The cap on power comes first, and is to carry the price.
        # The ends of z lie a factor of e outside what is feasible, and so never bind.
        iterate.low[j] = math.log(least * noise) - 1
        iterate.high[j] = math.log(box.most_power[i]) + 1
        iterate.x_scale[j] = rate_unit[i]
        iterate.low[count + j] = x_of(least, iterate.x_kind, rate_unit[i])
        iterate.high[count + j] = x_of(most, iterate.x_kind, rate_unit[i])
    begin(part, iterate, power, margin)
    return iterate


@in_place_kernel
def _is_feasible(program: SinrProgram, box: Box, power: Floats) -> bool:
    """Whether `power` itself is feasible. Under rate limits, it is taken not to be."""
    table = program.table
    feasible = len(program.rate_limit) == 0
    for i in range(len(power)):
        least, most = box.least_sinr[i] * (1 - _ON_THE_EDGE), box.most_sinr[i] * (1 + _ON_THE_EDGE)
        feasible = feasible and least <= sinr_of(table, i, power) <= most
    for row in range(first_limit(table), len(table.noise)):
        feasible = feasible and row_level(table, row, power) <= 1 + _ON_THE_EDGE
    return feasible


@kernel
def make_feasible(program: SinrProgram, box: Box, sinr: Floats, power: Floats) -> float:
    """Make `power` feasible, with SINRs as near to `sinr` as can be; return its value, or −∞."""
    count = len(power)
    own_value = value_at(program, power) if _is_feasible(program, box, power) else -np.inf
    eased = np.empty(count)
    for back_off in _BACK_OFFS:
        for i in range(count):
            above_floor = max(min(sinr[i], box.most_sinr[i]) - box.least_sinr[i], 0.0)
            eased[i] = box.least_sinr[i] + (1 - back_off) * above_floor
        trial = power.copy()
        if reach(program, eased, trial):
            value = value_at(program, trial)
            if value < own_value - _NO_LOSS * abs(own_value):  # A negative ratio gains from spending more.
                break
            for i in range(count):
                power[i] = trial[i]
            return value
    return own_value


@kernel
def _streams_that_are_on(box: Box, power: Floats) -> NDArray[np.bool_]:
    """Raise `power` to the least that `box` allows, and say where it is positive."""
    is_on = np.empty(len(power), np.bool_)
    for i in range(len(power)):
        power[i] = max(power[i], box.least_power[i]) if box.most_sinr[i] > 0 else 0.0
        is_on[i] = power[i] > 0
    return is_on


@kernel
def _rival_of(best: Incumbent, stream: Ints, power: Floats) -> Rival:
    """The incumbent as the rival of a climb at `power`, in which only `stream` are on."""
    if not best.is_stationary[0]:
        return Rival(np.zeros(len(stream)), -np.inf)
    has_same_streams = True
    for i in range(len(power)):
        has_same_streams = has_same_streams and (power[i] > 0) == (best.power[i] > 0)
    known = picked(best.power, stream) if has_same_streams else np.zeros(len(stream))
    return Rival(known, best.value[0] + PROGRESS * abs(best.value[0]))


@kernel
def _ascend(
    program: SinrProgram, box: Box, best: Incumbent, trust: float, power: Floats, dual: Floats
) -> tuple[bool, float]:
    """Climb with the streams that have `power`, and fill that and `dual`.

    Returns whether it reached a KKT point, and the value, which is −∞ if the climb was not worth ending.
    """
    margin = _MARGIN if trust == _FIRST_TRUST else _RESUMING_MARGIN
    rate_unit = _rate_units(program, box)
    dual.fill(0.0)
    while True:
        part, stream, source = restrict(program, _streams_that_are_on(box, power), power)
        if len(stream) == 0:
            return True, value_at(program, power)
        own_power = picked(power, stream)
        iterate = _first_iterate(part, stream, box, rate_unit, own_power, margin)
        floor = picked(box.least_sinr, stream)
        end, steps = _follow_central_path(
            part, iterate, floor, _rival_of(best, stream, power), trust, own_power
        )
        best.steps[0] += steps
        for j in range(len(stream)):
            power[stream[j]] = own_power[j]
        if end != _SWITCHED_OFF:
            break
        margin = _RESUMING_MARGIN
    if end == _BEATEN:
        return False, -np.inf

    sinr = np.zeros(len(power))
    for j in range(len(stream)):
        if not is_fixed(iterate.low, iterate.high, len(stream) + j):
            sinr[stream[j]] = math.exp(iterate.log_sinr.value[j])
    for row in range(len(source)):
        dual[source[row]] = iterate.dual[row]
    for limit in range(len(program.rate_limit)):
        dual[len(program.table.noise) + limit] = iterate.dual[len(source) + limit]
    value = make_feasible(program, box, sinr, power)
    totals = totals_at(part, iterate.utility, iterate.power)
    promised = (totals.utility - ALIKE * (totals.size + abs(totals.utility))) / totals.consumption
    return end == _ARRIVED and value >= promised, value


@kernel
def climb(program: SinrProgram, box: Box, start: Floats, best: Incumbent) -> bool:
    """Climb from `start`; say whether that improved on `best`."""
    power = start.copy()
    dual = np.empty(len(best.dual))
    before = best.value[0]
    trust = _FIRST_TRUST
    for _ in range(1 + _MAX_SWITCHES_ON):
        is_stationary, value = _ascend(program, box, best, trust, power, dual)
        if not offer(best, power, dual, value, is_stationary):
            break
        if program.alpha > 0 or not _switch_on(program, box, dual, value, power):
            break
        trust = _LATER_TRUST
    return best.value[0] > before + PROGRESS * abs(best.value[0])
