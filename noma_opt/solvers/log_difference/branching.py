"""The tree's step: bounding a box by its chords, and splitting the range of the level that errs most.

See docs/sums-of-streams.md#branch-and-bound. A box is closed once no point in it can beat the *target*.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.solvers.log_difference.iterate import LogIterate, chord_at
from noma_opt.solvers.log_difference.narrowing import propagate
from noma_opt.solvers.log_difference.newton_step import new_method
from noma_opt.solvers.log_difference.program import NO_LEVEL, DecodingRows, LogProgram, Ranges, row_times
from noma_opt.solvers.log_difference.relaxation import chord_bound, ratio_bound
from noma_opt.solvers.tree.nodes import OpenNodes, close, note_cut_off, split, take

# The rows of a node in the store. Its columns are the variables, and then the levels.
_LOW, _HIGH, _START = range(3)

_MAX_TURNS = 4  # Of bounding and narrowing one box,
_TIGHTER = 0.3  # while each turn leaves less than this share of the excess.
_SHORT_RANGE = 1e-7  # In nats. The chord over such a range errs by less than rounding.
_LEAST_ERROR_SHARE = 0.05  # Of a chord's greatest error, which counts wherever the optimum lies.
_OVERSTATED_SHARE = 0.3  # The weight of an overstated rate, as a share of the rates' mean multiplier.


def root_of(box: Ranges, start: Floats) -> Floats:
    """The node of `box`, whose relaxation starts from the variables `start`."""
    unused = np.zeros(len(box.least_heard))
    return np.block([[box.low, box.least_heard], [box.high, box.most_heard], [start, unused]])


@kernel
def ranges_of(node: Floats, variables: int) -> Ranges:
    low, high = node[_LOW], node[_HIGH]
    return Ranges(low[:variables], high[:variables], low[variables:], high[variables:])


@in_place_kernel
def _width_of(box: Ranges, level: int) -> float:
    """That of a level's range, in nats."""
    return math.log1p((box.most_heard[level] - box.least_heard[level]) / (1 + box.least_heard[level]))


@in_place_kernel
def _add_priced_errors(program: LogProgram, iterate: LogIterate, box: Ranges, error: Floats) -> None:
    """Add to each level's `error` what its range lets the rows overstate, times their multipliers."""
    levels = iterate.levels
    for row in range(len(program.added)):
        added = program.added[row]
        subtracted = program.subtracted[row]
        if added != NO_LEVEL and added != subtracted:
            width = _width_of(box, added)
            greatest = min(width * width / 8, width)
            here = max(levels.logarithm[added] - chord_at(levels, added), 0.0)
            error[added] += iterate.dual[row] * (here + _LEAST_ERROR_SHARE * greatest)
        if subtracted != NO_LEVEL and program.background[subtracted] != NO_LEVEL:
            background = program.background[subtracted]
            true_rate = math.log1p(levels.heard[subtracted] / (1 + levels.heard[background]))
            error[background] += iterate.dual[row] * max(levels.logarithm[subtracted] - true_rate, 0.0)


@in_place_kernel
def _add_overstated_rates(rates: DecodingRows, iterate: LogIterate, error: Floats) -> None:
    """A row can be slack, and have no multiplier, only because its chord is loose. So these count too."""
    logarithm = iterate.levels.logarithm
    mean_dual = 0.0
    for place in rates.place:
        mean_dual += iterate.dual[place] / len(rates.place)
    for i in range(len(rates.place)):
        level = rates.without_signal[i]
        if level != NO_LEVEL:
            true_rate = logarithm[rates.with_signal[i]] - logarithm[level]
            overstated = max(row_times(rates.carried, i, iterate.x) - true_rate, 0.0)
            error[level] += _OVERSTATED_SHARE * mean_dual * overstated


@in_place_kernel
def _worst_level(box: Ranges, error: Floats) -> int:
    """The level with the greatest `error`, or -1 if none can be split."""
    worst = -1
    for level in range(len(error)):
        if error[level] > (error[worst] if worst >= 0 else 0.0) and _width_of(box, level) > _SHORT_RANGE:
            worst = level
    return worst


@kernel
def grow(
    program: LogProgram,
    rates: DecodingRows,
    nodes: OpenNodes,
    target: float,
    accuracy: float,
    budget: int,
    promising: Floats,
) -> int:
    """Work on the tree until it is closed or `budget` Newton steps are taken; returns the steps.

    Args:
        accuracy: See `chord_bound`.
        promising: (n,), set to the relaxation's optimum in the last node that stayed open.
    """
    variables = len(promising)
    method = new_method(program, True)
    error = np.empty(len(program.levels.first))
    work = 0
    while work < budget:
        slot = take(nodes, target)
        if slot < 0:
            break
        nodes.bounded[0] += 1
        node = nodes.content[slot]
        box = ranges_of(node, variables)
        start = node[_START, :variables]
        excess = np.inf if propagate(program, box) else 0.0
        work += 1
        for _ in range(_MAX_TURNS):
            if excess <= 0:
                break
            before = excess if excess < np.inf else (nodes.bound[slot] - target) * program.circuit
            excess, steps = chord_bound(program, box, target, accuracy, start, method)
            work += steps + 1
            if excess > 0 and not propagate(program, box):
                excess = 0.0
            nodes.bound[slot] = min(nodes.bound[slot], ratio_bound(program, box, target, excess))
            for j in range(variables):
                start[j] = method.iterate.x[j] if method.iterate.x[j] < np.inf else start[j]
            if not excess < _TIGHTER * before:
                break
        if excess <= 0:
            close(nodes, slot, target)
            continue
        note_cut_off(nodes, target)  # The bound has narrowed the box.
        for j in range(variables):
            promising[j] = start[j]
        error.fill(0.0)
        _add_priced_errors(program, method.iterate, box, error)
        _add_overstated_rates(rates, method.iterate, error)
        level = _worst_level(box, error)
        if level < 0:
            close(nodes, slot, nodes.bound[slot])  # Its chords are exact, so its bound stands.
        else:
            least = box.least_heard[level]
            cut = least + (1 + least) * math.expm1(0.5 * _width_of(box, level))
            split(nodes, slot, _LOW, _HIGH, variables + level, cut)
    return work
