"""The tree's step in log-SINR: bounding a box, and splitting it where its bound errs most.

See docs/non-convex.md#the-global-optimum-branch-and-bound. A box is closed once no point in it can beat the
*target*, which is the best value so far plus the gap.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.solvers.log_sinr.box import (
    BoundErrors,
    Box,
    clear_errors,
    is_range,
    new_errors,
    ratio_bound,
    width_of,
)
from noma_opt.solvers.log_sinr.dominance import apply_pairs
from noma_opt.solvers.log_sinr.instance import Instance
from noma_opt.solvers.log_sinr.local_optimum import climb
from noma_opt.solvers.log_sinr.narrowing import narrow_by_least_powers, propagate
from noma_opt.solvers.log_sinr.power_bound import StreamTerms, new_stream_terms, power_bound
from noma_opt.solvers.log_sinr.program import SinrProgram, value_at
from noma_opt.solvers.log_sinr.sinr_bound import sinr_bound
from noma_opt.solvers.tree.nodes import OpenNodes, close, note_cut_off, split, take, target_of

# The rows of a node in the store: its box, and where its two bounds start from.
_LEAST_SINR, _MOST_SINR, _LEAST_POWER, _MOST_POWER, _RELAXED_POWER, _CREDIT = range(6)

_STEP_WORK = 4  # A Newton step, in evaluations of the bound in powers.
_ACCURACY = 0.3  # See `sinr_bound`.
_MAX_TURNS = 3  # Of the two bounds on one box,
_NARROWER = 0.8  # while each turn leaves less than this share of its width.

# The bound in logarithms is costly. It *wins* a node if it leaves half the excess of the other, or less.
_WINNING_SHARE = 0.5
_MEMORY_OF_WINS = 0.1  # The weight of the last node in the running share of its wins.
_ENOUGH_WINS = 0.6  # With fewer,
_RESTING_NODES = 24  # it rests for so many nodes.

# When the tree climbs from a relaxation's optimum.
_FIRST_CLIMBS = 20  # After each of so many first runs of the bound in logarithms,
_RUNS_A_CLIMB = 32  # and then after one in so many.
_NODES_A_LOOK = 8  # The point of the bound in powers is looked at in one of so many nodes.


class Schedule(NamedTuple):
    """When the bound in logarithms runs. Each field is an array of length 1.

    Attributes:
        resting: The nodes until its next run.
        runs: How often it has run.
        wins: The share of its last runs that it has won.
    """

    resting: Ints
    runs: Ints
    wins: Floats


class Excess(NamedTuple):
    """The bounds on U − target · P in a box; infinite for one that did not run, and 0 for an empty box."""

    in_powers: float
    in_logarithms: float


class Workspace(NamedTuple):
    """What the bounds fill for each node. `power` is where the bound in powers is reached."""

    terms: StreamTerms
    power: Floats
    power_errors: BoundErrors
    logarithm_errors: BoundErrors


def root_of(instance: Instance) -> Floats:
    """The node of all that is allowed."""
    return np.array([*instance.box, instance.best.power, np.zeros(len(instance.best.power))])


def first_schedule() -> Schedule:
    return Schedule(resting=np.array([0]), runs=np.array([0]), wins=np.array([1.0]))


@kernel
def box_of(node: Floats) -> Box:
    return Box(node[_LEAST_SINR], node[_MOST_SINR], node[_LEAST_POWER], node[_MOST_POWER])


@kernel
def _bound_node(
    program: SinrProgram, node: Floats, target: float, in_logarithms: bool, space: Workspace
) -> tuple[Excess, int]:
    """Narrow a node by both bounds in turn. Returns their last results, and the work done."""
    box = box_of(node)
    by_powers = by_logarithms = np.inf
    work = 1
    clear_errors(space.power_errors)
    clear_errors(space.logarithm_errors)
    if not propagate(program, box):
        return Excess(0.0, np.inf), work
    for _ in range(_MAX_TURNS):
        width_before = width_of(box)
        if program.alpha == 0:
            by_powers = power_bound(
                program, box, target, space.terms, node[_CREDIT], space.power, space.power_errors
            )
            work += 1
            if by_powers <= 0 or not propagate(program, box):
                return Excess(0.0, np.inf), work
        if in_logarithms:
            if not narrow_by_least_powers(program, box):
                return Excess(by_powers, 0.0), work
            by_logarithms, steps = sinr_bound(
                program, box, target, _ACCURACY, node[_RELAXED_POWER], space.logarithm_errors
            )
            work += _STEP_WORK * (steps + 1)
            if by_logarithms <= 0 or not propagate(program, box):
                return Excess(by_powers, 0.0), work
        if not width_of(box) < _NARROWER * width_before:
            break
    return Excess(by_powers, by_logarithms), work


@in_place_kernel
def _update(schedule: Schedule, excess: Excess) -> None:
    schedule.resting[0] -= 1
    if excess.in_logarithms < np.inf:
        has_won = excess.in_logarithms < _WINNING_SHARE * excess.in_powers
        schedule.runs[0] += 1
        schedule.wins[0] += _MEMORY_OF_WINS * (has_won - schedule.wins[0])
        schedule.resting[0] = 0 if schedule.wins[0] > _ENOUGH_WINS else _RESTING_NODES


@in_place_kernel
def _split_worst(nodes: OpenNodes, slot: int, errors: BoundErrors) -> bool:
    """Split the range with the largest of the `errors`; say whether there is one."""
    node = nodes.content[slot]
    worst = cut = 0.0
    lower_row = upper_row = stream = -1
    for least, most in ((_LEAST_SINR, _MOST_SINR), (_LEAST_POWER, _MOST_POWER)):
        error = errors.sinr_error if least == _LEAST_SINR else errors.power_error
        cuts = errors.sinr_cut if least == _LEAST_SINR else errors.power_cut
        for i in range(len(error)):
            if error[i] > worst and is_range(node[least, i], node[most, i]):
                worst = error[i]
                lower_row = least
                upper_row = most
                stream = i
                cut = cuts[i]
    if stream < 0:
        return False
    low, high = node[lower_row, stream], node[upper_row, stream]
    if not low < cut < high:  # Narrowing has taken that place.
        cut = math.sqrt(low * high) if low > 0 else 0.5 * high
    split(nodes, slot, lower_row, upper_row, stream, cut)
    return True


@kernel
def grow(
    instance: Instance, nodes: OpenNodes, schedule: Schedule, gap: float, budget: int, may_climb: bool
) -> int:
    """Work on the tree until it is closed or `budget` is used up; returns the work done.

    Args:
        may_climb: Whether to look for better points. Without, the tree only proves a bound.
    """
    program = instance.program
    best = instance.best
    count = len(best.power)
    space = Workspace(new_stream_terms(count), np.empty(count), new_errors(count), new_errors(count))
    work = 0
    while work < budget:
        target = target_of(best.value[0], gap)
        slot = take(nodes, target)
        if slot < 0:
            break
        node = nodes.content[slot]
        box = box_of(node)
        apply_pairs(instance.pairs, instance.box, box)
        in_logarithms = schedule.resting[0] <= 0 or program.alpha > 0
        excess, spent = _bound_node(program, node, target, in_logarithms, space)
        work += spent
        nodes.bounded[0] += 1
        _update(schedule, excess)
        least_excess = min(excess.in_powers, excess.in_logarithms)
        if least_excess <= 0:
            close(nodes, slot, target)
            continue
        note_cut_off(nodes, target)  # The bounds have narrowed the box.
        nodes.bound[slot] = min(nodes.bound[slot], ratio_bound(program, box, target, least_excess))

        if excess.in_logarithms < excess.in_powers:
            better = space.logarithm_errors
            other = space.power_errors
            start = node[_RELAXED_POWER]
            is_promising = schedule.runs[0] < _FIRST_CLIMBS or schedule.runs[0] % _RUNS_A_CLIMB == 0
        else:
            better = space.power_errors
            other = space.logarithm_errors
            start = space.power
            is_promising = nodes.bounded[0] % _NODES_A_LOOK == 0 and value_at(program, start) > best.value[0]
        if may_climb and is_promising:
            steps_before = best.steps[0]
            climb(program, instance.box, start, best)
            work += _STEP_WORK * (best.steps[0] - steps_before)
        if not (_split_worst(nodes, slot, better) or _split_worst(nodes, slot, other)):
            # It is a point, as far as rounding tells. Its bound stands.
            close(nodes, slot, nodes.bound[slot])
    return work
