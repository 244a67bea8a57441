"""The tree's step: bounding a box by its chords, and splitting the range of the level that errs most.

See docs/sums-of-streams.md#branch-and-bound. A box is closed once no point in it can beat the *target*.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.solvers.log_difference.iterate import LogIterate, chord_at
from noma_opt.solvers.log_difference.narrowing import propagate
from noma_opt.solvers.log_difference.newton_step import new_method
from noma_opt.solvers.log_difference.program import NO_LEVEL, LogProgram, Ranges
from noma_opt.solvers.log_difference.relaxation import chord_bound, ratio_bound
from noma_opt.solvers.tree.nodes import OpenNodes, close, note_cut_off, split, take

# The rows of a node in the store. Its columns are the variables, and then the levels.
_LOW, _HIGH, _START = range(3)

_MAX_TURNS = 4  # Of bounding and narrowing one box,
_TIGHTER = 0.6  # while each turn leaves less than this share of the excess.
_SHORT_RANGE = 1e-7  # In nats. The chord over such a range errs by less than rounding.
_LEAST_ERROR_SHARE = 0.05
_LEAST_PIECE = 0.25  # Of a range, in nats, on either side of a cut.


def root_of(box: Ranges, start: Floats) -> Floats:
    """The node of `box`, whose relaxation starts from the variables `start`."""
    unused = np.zeros(len(box.least_heard))
    return np.block([[box.low, box.least_heard], [box.high, box.most_heard], [start, unused]])


@kernel
def ranges_of(node: Floats, variables: int) -> Ranges:
    low, high = node[_LOW], node[_HIGH]
    return Ranges(low[:variables], high[:variables], low[variables:], high[variables:])


@in_place_kernel
def _worst_level(program: LogProgram, iterate: LogIterate, box: Ranges, price: Floats) -> int:
    """The level whose chord adds most to the bound, or -1 if none can be split. It fills `price`."""
    for level in range(len(price)):
        price[level] = 0.0
    for row in range(len(program.added)):
        if program.added[row] != NO_LEVEL:
            price[program.added[row]] += iterate.dual[row]
    worst = -1
    greatest = 0.0
    for level in range(len(price)):
        width = math.log1p((box.most_heard[level] - box.least_heard[level]) / (1 + box.least_heard[level]))
        if price[level] > 0 and width > _SHORT_RANGE:
            error_here = max(iterate.levels.logarithm[level] - chord_at(iterate.levels, level), 0.0)
            most_error = min(width * width / 8, width)
            # The optimum moves once a range is split, so a wide range counts even where its chord is exact.
            error = price[level] * (error_here + _LEAST_ERROR_SHARE * most_error)
            if error > greatest:
                worst = level
                greatest = error
    return worst


@in_place_kernel
def _cut_for(least: float, most: float, heard: float) -> float:
    """Where to cut the range of a level: at what is `heard` now, but not too near an end."""
    width = math.log1p((most - least) / (1 + least))
    place = math.log1p((min(max(heard, least), most) - least) / (1 + least))
    place = min(max(place, _LEAST_PIECE * width), (1 - _LEAST_PIECE) * width)
    return least + (1 + least) * math.expm1(place)


@kernel
def grow(
    program: LogProgram, nodes: OpenNodes, target: float, accuracy: float, budget: int, promising: Floats
) -> int:
    """Work on the tree until it is closed or `budget` Newton steps are taken; returns the steps.

    Args:
        accuracy: See `chord_bound`.
        promising: (n,), set to the relaxation's optimum in the last node that stayed open.
    """
    variables = len(promising)
    method = new_method(program, True)
    price = np.empty(len(program.levels.first))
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
        level = _worst_level(program, method.iterate, box, price)
        if level < 0:
            close(nodes, slot, nodes.bound[slot])  # Its chords are exact, so its bound stands.
        else:
            cut = _cut_for(box.least_heard[level], box.most_heard[level], method.iterate.levels.heard[level])
            split(nodes, slot, _LOW, _HIGH, variables + level, cut)
    return work
