"""The program in logarithms, and an iterate of the interior-point method on it.

See docs/non-convex.md#a-local-optimum-sca. The variables are z = ln p, and for each stream an x that gives
its log-SINR s(x) and its rate r(x):

    maximise    Σ utility(r(x)) − Σ (penalty + λ cost) e^z
    subject to  s(x_i) − z_i + ln D_c(e^z) ≤ 0  for each row c of stream i,
                ln D_c(e^z) ≤ 0  for each power limit,
                rate_matrix @ r(x) ≤ rate_limit,
                and a lower and an upper end for each z and x.

For a fair utility x = ln r, and the program is convex. For a sum of rates x = s, and only r = log2(1 + e^s)
is not: it is either kept, for a local optimum, or replaced by its chord over the box, for a bound. A local
optimum under rate limits is sought in x = r instead: a limit that is reached leaves the objective nearly
flat, and steps along it must not leave it.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import LN2, rate_of_sinr, row_level, sinr_of
from noma_opt.solvers.log_sinr.program import SinrProgram
from noma_opt.solvers.objective import rate_utility

# What x stands for.
_LOG_SINR, _LOG_RATE, _RATE, _LOG_SINR_WITH_CHORD = range(4)
_FIXED = 1e-10  # A variable whose range is narrower than this is fixed. All are logarithms, or of order 1.
_ABOVE_ZERO = 1e-300  # Stands for a 0 that is divided by, or whose logarithm is taken.
_WIDEST_MARGIN = 0.25  # Of a variable's range.


class Derivatives(NamedTuple):
    """A function of each stream's x, and its first two derivatives. Each is (N,)."""

    value: Floats
    slope: Floats
    curvature: Floats


class SinrIterate(NamedTuple):
    """A primal-dual point for N streams.

    Its inequalities g ≤ 0 come in this order: the C rows, the rate limits, the lower ends of the 2N
    variables, and their upper ends.

    Attributes:
        point: (2N,), z and then x. `low` and `high` are its ends.
        left_side: g, for each inequality. `slack` is to cancel it, and `dual` is its multiplier.
        first_lower: The place of the first lower end among the inequalities, and `first_upper` likewise.
        stream: (C,), that of each row; -1 for a power limit.
        level: (C,), D_c.
        level_share: (C, N), the share of each stream in D_c, which is the gradient of ln D_c in z.
        x_kind: What x stands for.
        x_scale: (N,). With a chord, its slope. Where x is the rate, the rate's unit.
    """

    point: Floats
    low: Floats
    high: Floats
    left_side: Floats
    slack: Floats
    dual: Floats
    first_lower: int
    first_upper: int
    stream: Ints
    power: Floats
    level: Floats
    level_share: Floats
    log_sinr: Derivatives
    rate: Derivatives
    utility: Derivatives
    x_kind: int
    x_scale: Floats


class Totals(NamedTuple):
    """U and P at an iterate, and the `size` of U's slopes, against which errors are measured."""

    utility: float
    consumption: float
    size: float


@kernel
def _new_curve(streams: int) -> Derivatives:
    table = np.zeros((3, streams))
    return Derivatives(value=table[0], slope=table[1], curvature=table[2])


@kernel
def new_iterate(program: SinrProgram, with_chords: bool) -> SinrIterate:
    """An iterate whose `low`, `high` and `x_scale` are yet to be filled."""
    rows, count = program.table.coupling.shape
    stream = np.full(rows, -1)
    for i in range(count):
        for row in range(program.table.first_row[i], program.table.first_row[i + 1]):
            stream[row] = i
    if program.alpha > 0:
        x_kind = _LOG_RATE
    elif with_chords:
        x_kind = _LOG_SINR_WITH_CHORD
    else:
        x_kind = _RATE if len(program.rate_limit) else _LOG_SINR
    first_lower = rows + len(program.rate_limit)
    inequalities = first_lower + 4 * count
    return SinrIterate(
        point=np.empty(2 * count),
        low=np.empty(2 * count),
        high=np.empty(2 * count),
        left_side=np.empty(inequalities),
        slack=np.ones(inequalities),
        dual=np.zeros(inequalities),
        first_lower=first_lower,
        first_upper=first_lower + 2 * count,
        stream=stream,
        power=np.empty(count),
        level=np.empty(rows),
        level_share=np.empty((rows, count)),
        log_sinr=_new_curve(count),
        rate=_new_curve(count),
        utility=_new_curve(count),
        x_kind=x_kind,
        x_scale=np.empty(count),
    )


@in_place_kernel
def rate_of_log_sinr(log_sinr: float) -> float:
    """log2(1 + e^s), without an overflow."""
    return (max(log_sinr, 0.0) + math.log1p(math.exp(-abs(log_sinr)))) / LN2


@in_place_kernel
def x_of(sinr: float, x_kind: int, rate_unit: float) -> float:
    """The x that stands for a positive `sinr`."""
    if x_kind == _RATE:
        return rate_of_sinr(sinr) / rate_unit
    return math.log(rate_of_sinr(sinr) if x_kind == _LOG_RATE else sinr)


@in_place_kernel
def is_fixed(low: Floats, high: Floats, variable: int) -> bool:
    return high[variable] - low[variable] < _FIXED


@in_place_kernel
def _set(curve: Derivatives, i: int, value: float, slope: float, curvature: float) -> None:
    curve.value[i] = value
    curve.slope[i] = slope
    curve.curvature[i] = curvature


@in_place_kernel
def _log_sinr_from_rate(rate: Derivatives, i: int, log_sinr: Derivatives) -> None:
    """s = ln(2^r − 1), by the chain rule."""
    signal_share = -math.expm1(-LN2 * rate.value[i])  # SINR / (1 + SINR)
    per_bit = LN2 / signal_share
    value = LN2 * rate.value[i] + math.log(signal_share)
    curvature = per_bit * (rate.curvature[i] - per_bit * rate.slope[i] * rate.slope[i] * (1 - signal_share))
    _set(log_sinr, i, value, per_bit * rate.slope[i], curvature)


@in_place_kernel
def _utility_from_rate(weight: float, alpha: float, rate: Derivatives, i: int, utility: Derivatives) -> None:
    if alpha == 0:
        _set(utility, i, weight * rate.value[i], weight * rate.slope[i], weight * rate.curvature[i])
        return
    value = rate_utility(weight, rate.value[i], alpha) if weight > 0 else 0.0
    slope = weight if alpha == 1 else (1 - alpha) * value  # x is ln r here.
    _set(utility, i, value, slope, (1 - alpha) * slope)


@in_place_kernel
def _evaluate_curves(program: SinrProgram, iterate: SinrIterate, is_first: bool) -> None:
    count = len(iterate.power)
    rate = iterate.rate
    for i in range(count):
        x = iterate.point[count + i]
        scale = iterate.x_scale[i]
        if iterate.x_kind == _LOG_SINR:
            sinr = math.exp(x)
            slope = sinr / ((1 + sinr) * LN2)
            _set(rate, i, rate_of_sinr(sinr), slope, slope / (1 + sinr))
        elif iterate.x_kind == _LOG_SINR_WITH_CHORD and is_first:
            low = iterate.low[count + i]
            _set(rate, i, rate_of_log_sinr(low) + scale * (x - low), scale, 0.0)
        elif iterate.x_kind == _LOG_SINR_WITH_CHORD:  # Along the chord, with no logarithm to work out.
            rate.value[i] += scale * (x - iterate.log_sinr.value[i])
        elif iterate.x_kind == _RATE:
            _set(rate, i, scale * x, scale, 0.0)
        else:
            bits = math.exp(x)
            _set(rate, i, bits, bits, bits)
        if iterate.x_kind == _RATE or iterate.x_kind == _LOG_RATE:
            _log_sinr_from_rate(rate, i, iterate.log_sinr)
        else:
            _set(iterate.log_sinr, i, x, 1.0, 0.0)
        _utility_from_rate(program.weight[i], program.alpha, rate, i, iterate.utility)


@in_place_kernel
def evaluate(program: SinrProgram, iterate: SinrIterate, is_first: bool) -> None:
    """Bring all that depends on `iterate.point` up to date."""
    coupling = program.table.coupling
    rows, count = coupling.shape
    _evaluate_curves(program, iterate, is_first)
    for j in range(count):
        iterate.power[j] = math.exp(iterate.point[j])
    for row in range(rows):
        level = row_level(program.table, row, iterate.power)
        inverse = 1 / level
        for j in range(count):
            iterate.level_share[row, j] = coupling[row, j] * iterate.power[j] * inverse
        iterate.level[row] = level
        iterate.left_side[row] = math.log(level)
        i = iterate.stream[row]
        if i >= 0:
            iterate.left_side[row] += iterate.log_sinr.value[i] - iterate.point[i]
    for limit in range(len(program.rate_limit)):
        carried = 0.0
        for i in range(count):
            carried += program.rate_matrix[limit, i] * iterate.rate.value[i]
        iterate.left_side[rows + limit] = carried - program.rate_limit[limit]
    at_lower_ends = iterate.left_side[iterate.first_lower :]
    at_upper_ends = iterate.left_side[iterate.first_upper :]
    for j in range(2 * count):
        at_lower_ends[j] = iterate.low[j] - iterate.point[j]
        at_upper_ends[j] = iterate.point[j] - iterate.high[j]


@in_place_kernel
def totals_at(program: SinrProgram, utility: Derivatives, power: Floats) -> Totals:
    total = program.offset
    consumption = program.circuit
    size = _ABOVE_ZERO
    for i in range(len(power)):
        total += utility.value[i] - program.penalty[i] * power[i]
        consumption += program.cost[i] * power[i]
        size += utility.slope[i] + program.penalty[i] * power[i]
    return Totals(total, consumption, size)


@in_place_kernel
def _inside(value: float, low: float, high: float, margin: float) -> float:
    margin = min(margin, _WIDEST_MARGIN * (high - low))
    return min(max(value, low + margin), high - margin)


@in_place_kernel
def begin(program: SinrProgram, iterate: SinrIterate, power: Floats, margin: float) -> None:
    """Start at `power`, about `margin` inside every inequality. The rows need not hold there."""
    count = len(power)
    rows = len(iterate.level)
    low, high = iterate.low, iterate.high
    for j in range(count):
        iterate.point[j] = _inside(math.log(max(power[j], _ABOVE_ZERO)), low[j], high[j], margin)
        iterate.power[j] = math.exp(iterate.point[j])
    for i in range(count):
        j = count + i
        sinr = sinr_of(program.table, i, iterate.power) * math.exp(-margin)
        x = x_of(sinr, iterate.x_kind, iterate.x_scale[i])
        iterate.point[j] = low[j] if is_fixed(low, high, j) else _inside(x, low[j], high[j], margin)
    evaluate(program, iterate, True)

    barrier = margin * totals_at(program, iterate.utility, iterate.power).size / count
    for j in range(len(iterate.slack)):
        if j < iterate.first_lower:
            unit = 1.0 if j < rows else program.rate_limit[j - rows] / count
            iterate.slack[j] = max(-iterate.left_side[j], margin * unit)
        elif is_fixed(low, high, (j - iterate.first_lower) % (2 * count)):
            continue  # It keeps a slack of 1 and a multiplier of 0.
        else:
            iterate.slack[j] = -iterate.left_side[j]
        iterate.dual[j] = barrier / iterate.slack[j]
