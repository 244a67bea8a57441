"""An iterate of the interior-point method on a `LogProgram`, and the Lagrangian there.

The method runs in one of two ways. For a bound, each added logarithm is replaced by its chord, and the
coordinates are x itself, in which that relaxation is convex. For a local optimum the logarithms stay, and a
power's coordinate is ln(1 + x): linear near 0, so that a stream can go off, and logarithmic at a high SNR,
where rates are nearly linear in it.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.solvers.log_difference.program import (
    NO_LEVEL,
    BlockRows,
    LogProgram,
    Ranges,
    dot,
    noise_of,
    row_times,
)
from noma_opt.solvers.objective import rate_utility

_FIXED = 1e-12  # A variable whose range is narrower than this, relative to its ends, is fixed.
_WIDEST_MARGIN = 0.25  # Of a variable's range.
_CHORD_ROUNDING = 1e-15  # By which a chord is lowered, relative to its logarithms.


class Levels(NamedTuple):
    """The levels at an iterate.

    Attributes:
        noise: 1, unless the level has a background.
        heard: a · x, and `logarithm` is ln(1 + a · x / noise).
        chord_slope: With `chord_offset`, the chord of that logarithm, as a function of a · x.
    """

    noise: Floats
    heard: Floats
    logarithm: Floats
    chord_slope: Floats
    chord_offset: Floats


class LogIterate(NamedTuple):
    """A primal-dual point.

    Its inequalities g ≤ 0 come in this order: the rows, the border rows, the lower ends of the coordinates,
    and their upper ends.

    Attributes:
        point: (n,), the coordinates. `low` and `high` are their ends.
        x: (n,), the variables, and `x_slope` their derivatives in the coordinates.
        left_side: g, for each inequality. `slack` is to cancel it, and `dual` is its multiplier.
        jacobian: The gradients of the rows, in the coordinates.
        gradient: (n,), that of the Lagrangian, in the coordinates.
    """

    with_chords: bool
    point: Floats
    low: Floats
    high: Floats
    x: Floats
    x_slope: Floats
    levels: Levels
    left_side: Floats
    slack: Floats
    dual: Floats
    jacobian: BlockRows
    gradient: Floats


class ObjectiveParts(NamedTuple):
    """U and P at an iterate, and the `size` of U's terms, against which errors are measured."""

    utility: float
    consumption: float
    size: float


@kernel
def new_iterate(program: LogProgram, with_chords: bool) -> LogIterate:
    variables = len(program.gain)
    inequalities = len(program.limit) + 2 * variables
    levels = len(program.levels.first)
    rows = program.rows
    return LogIterate(
        with_chords=with_chords,
        point=np.empty(variables),
        low=np.empty(variables),
        high=np.empty(variables),
        x=np.empty(variables),
        x_slope=np.ones(variables),
        levels=Levels(
            noise=np.ones(levels),
            heard=np.empty(levels),
            logarithm=np.empty(levels),
            chord_slope=np.zeros(levels),
            chord_offset=np.zeros(levels),
        ),
        left_side=np.empty(inequalities),
        slack=np.empty(inequalities),
        dual=np.empty(inequalities),
        jacobian=BlockRows(rows.first, rows.size, np.empty(rows.coefficient.shape)),
        gradient=np.empty(variables),
    )


@in_place_kernel
def is_fixed(low: Floats, high: Floats, j: int) -> bool:
    return not high[j] - low[j] > _FIXED * abs(high[j])


@in_place_kernel
def chord_at(levels: Levels, level: int) -> float:
    return levels.chord_offset[level] + levels.chord_slope[level] * levels.heard[level]


@in_place_kernel
def _add_scaled(levels: BlockRows, level: int, factor: float, target: Floats, row: int) -> None:
    for j in range(levels.size[level]):
        target[row, j] += factor * levels.coefficient[level, j]


@in_place_kernel
def _evaluate_row(program: LogProgram, iterate: LogIterate, row: int) -> None:
    levels = iterate.levels
    jacobian = iterate.jacobian.coefficient
    size = program.rows.size[row]
    left_side = row_times(program.rows, row, iterate.x) - program.limit[row]
    for j in range(size):
        jacobian[row, j] = program.rows.coefficient[row, j]
    level = program.subtracted[row]
    if level != NO_LEVEL:
        left_side -= levels.logarithm[level]
        _add_scaled(program.levels, level, -1 / (levels.noise[level] + levels.heard[level]), jacobian, row)
    level = program.added[row]
    if level != NO_LEVEL and iterate.with_chords:
        left_side += chord_at(levels, level)
        _add_scaled(program.levels, level, levels.chord_slope[level], jacobian, row)
    elif level != NO_LEVEL:
        left_side += levels.logarithm[level]
        _add_scaled(program.levels, level, 1 / (1 + levels.heard[level]), jacobian, row)
    iterate.left_side[row] = left_side
    if not iterate.with_chords:
        first = program.rows.first[row]
        for j in range(size):
            jacobian[row, j] *= iterate.x_slope[first + j]


@in_place_kernel
def evaluate(program: LogProgram, iterate: LogIterate) -> None:
    """Bring all that depends on `iterate.point` up to date."""
    variables = len(iterate.point)
    for j in range(variables):
        iterate.x[j] = iterate.point[j]
        if program.is_power[j] and not iterate.with_chords:
            iterate.x[j] = math.expm1(iterate.point[j])
            iterate.x_slope[j] = 1 + iterate.x[j]
    for level in range(len(iterate.levels.heard)):
        iterate.levels.heard[level] = row_times(program.levels, level, iterate.x)
        iterate.levels.logarithm[level] = math.log1p(
            iterate.levels.heard[level] / iterate.levels.noise[level]
        )
    rows = len(program.added)
    for row in range(rows):
        _evaluate_row(program, iterate, row)
    for row in range(len(program.border)):
        iterate.left_side[rows + row] = dot(program.border[row], iterate.x) - program.limit[rows + row]
    first_lower = len(program.limit)
    for j in range(variables):
        iterate.left_side[first_lower + j] = iterate.low[j] - iterate.point[j]
        iterate.left_side[first_lower + variables + j] = iterate.point[j] - iterate.high[j]


@in_place_kernel
def utility_slope(program: LogProgram, x: Floats, j: int) -> float:
    """That of variable `j`'s fair utility."""
    return program.weight[j] / x[j] ** program.alpha if program.weight[j] > 0 else 0.0


@in_place_kernel
def objective_at(program: LogProgram, x: Floats) -> ObjectiveParts:
    utility = program.offset
    spent = dot(program.cost, x)
    size = abs(program.offset) * spent / (program.circuit + spent)  # A constant matters only in a ratio.
    for j in range(len(x)):
        utility += program.gain[j] * x[j]
        size += abs(program.gain[j] * x[j])
        if program.weight[j] > 0:
            utility += rate_utility(program.weight[j], x[j], program.alpha)
            size += utility_slope(program, x, j) * x[j]
    return ObjectiveParts(utility, program.circuit + spent, size if size > 0 else 1.0)


@in_place_kernel
def fill_gradient(program: LogProgram, iterate: LogIterate, dinkelbach_lambda: float, dual: Floats) -> None:
    """That of U − λ P less `dual` times the rows and the border rows. The ends are left out."""
    gradient = iterate.gradient
    jacobian = iterate.jacobian
    rows = len(program.added)
    for j in range(len(gradient)):
        gradient[j] = (
            program.gain[j] + utility_slope(program, iterate.x, j) - dinkelbach_lambda * program.cost[j]
        )
    for row in range(len(program.border)):
        for j in range(len(gradient)):
            gradient[j] -= dual[rows + row] * program.border[row, j]
    for j in range(len(gradient)):
        gradient[j] *= iterate.x_slope[j]
    for row in range(rows):
        first = jacobian.first[row]
        for j in range(jacobian.size[row]):
            gradient[first + j] -= dual[row] * jacobian.coefficient[row, j]


@in_place_kernel
def _set_chords(program: LogProgram, box: Ranges, levels: Levels) -> None:
    for level in range(len(levels.heard)):
        levels.noise[level] = noise_of(program, box, level)
        least, most = box.least_heard[level], box.most_heard[level]
        slope = math.log1p((most - least) / (1 + least)) / (most - least) if most > least else 0.0
        levels.chord_slope[level] = slope
        levels.chord_offset[level] = math.log1p(least) - slope * least - _CHORD_ROUNDING * math.log1p(most)


@in_place_kernel
def _reach_of_row(program: LogProgram, iterate: LogIterate, row: int) -> float:
    """How much a row's left side changes if each free coordinate goes to its lower end, to first order."""
    rows = len(program.added)
    first = program.rows.first[row] if row < rows else 0
    reach = 0.0
    for j in range(first, first + program.rows.size[row] if row < rows else len(iterate.point)):
        if row < rows:
            slope = iterate.jacobian.coefficient[row, j - first]
        else:
            slope = program.border[row - rows, j] * iterate.x_slope[j]
        if not is_fixed(iterate.low, iterate.high, j):
            reach += abs(slope) * min(iterate.point[j] - iterate.low[j], iterate.high[j] - iterate.point[j])
    return reach


@in_place_kernel
def begin(program: LogProgram, box: Ranges, start: Floats, margin: float, iterate: LogIterate) -> None:
    """Start near the variables `start`, about `margin` inside every inequality. The rows need not hold."""
    low, high = iterate.low, iterate.high
    variables = len(start)
    for j in range(variables):
        is_logarithmic = program.is_power[j] and not iterate.with_chords
        low[j] = math.log1p(box.low[j]) if is_logarithmic else box.low[j]
        high[j] = math.log1p(box.high[j]) if is_logarithmic else box.high[j]
        wanted = math.log1p(start[j]) if is_logarithmic else start[j]
        unit = 1 + low[j] if program.is_power[j] and iterate.with_chords else 1.0  # A nat, or a bit.
        room = min(margin * unit, min(margin, _WIDEST_MARGIN) * (high[j] - low[j]))
        room_above = min(margin, _WIDEST_MARGIN) * (high[j] - low[j]) if iterate.with_chords else room
        iterate.point[j] = min(max(wanted, low[j] + room), high[j] - room_above)
    if iterate.with_chords:
        _set_chords(program, box, iterate.levels)
    evaluate(program, iterate)

    first_lower = len(program.limit)
    barrier = margin * objective_at(program, iterate.x).size / variables
    for i in range(len(iterate.slack)):
        if i < first_lower:
            reach = _reach_of_row(program, iterate, i)
            is_in_use = reach > 0
            iterate.slack[i] = max(-iterate.left_side[i], margin * reach)
        else:
            is_in_use = not is_fixed(low, high, (i - first_lower) % variables)
            iterate.slack[i] = -iterate.left_side[i]
        if is_in_use:
            iterate.dual[i] = barrier / iterate.slack[i]
        else:
            iterate.slack[i] = 1.0
            iterate.dual[i] = 0.0
