"""The search for a good local optimum and a first bound, for one problem and over a batch.

The starts come in the order of docs/non-convex.md#a-local-optimum-sca.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.power_control import floor_sinrs, least_powers
from noma_opt.model.rate_table import NetworkArrays, rate_table
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.draft import INFEASIBLE, FlatDraft, log_iteration
from noma_opt.solvers.log_sinr.box import Box, can_rise, copy_of, new_errors, ratio_bound, width_of
from noma_opt.solvers.log_sinr.dominance import apply_pairs
from noma_opt.solvers.log_sinr.incumbent import PROGRESS, Incumbent
from noma_opt.solvers.log_sinr.instance import (
    Instance,
    floors_fit,
    open_instance,
    report,
    starved_user,
)
from noma_opt.solvers.log_sinr.local_optimum import climb
from noma_opt.solvers.log_sinr.narrowing import narrow_by_least_powers, propagate
from noma_opt.solvers.log_sinr.power_bound import new_stream_terms, power_bound
from noma_opt.solvers.log_sinr.program import picked
from noma_opt.solvers.log_sinr.sinr_bound import sinr_bound
from noma_opt.solvers.log_sinr.starts import MOVE_COUNT, build_greedily, equal_powers, equal_sinrs, rearrange

MAX_HISTORY = 1000
_BOUND_ACCURACY = 0.05  # See `sinr_bound`.
_MAX_BOUND_ROUNDS = 30
# Bounding goes on while a round leaves less than these shares of the box's width, or of the gap.
_NARROWER = 0.9
_TIGHTER = 0.7
_LOW_FLOOR = 0.3  # A stream whose floor takes less SINR than this may as well be switched off.
_LEADERS_CLIMBED = 3  # Of the greedy allocations, the best so many are climbed from.
_MOVE_BUDGET = 3e7  # Climbs after moves, times the cube of the number of streams.


class Log(NamedTuple):
    """The improvements so far: `length[0]` of them, of which `history` keeps as many as it has rows."""

    history: Floats
    length: Ints


@kernel
def first_bound(instance: Instance, box: Box, relaxed: Floats) -> float:
    """A bound without branching. Narrows `box` to what could beat the best point, while that helps.

    `relaxed` (N,) is where the relaxation starts, and becomes its optimum.
    """
    program = instance.program
    best = instance.best
    count = len(relaxed)
    target = best.value[0] + PROGRESS * abs(best.value[0])
    terms = new_stream_terms(count)
    errors = new_errors(count)
    credit = np.zeros(count)
    bound = np.inf
    for _ in range(_MAX_BOUND_ROUNDS if target > -np.inf else 0):
        apply_pairs(instance.pairs, instance.box, box)
        if not (propagate(program, box) and narrow_by_least_powers(program, box)):
            return target
        gap_before = bound - target
        width_before = width_of(box)
        excess, steps = sinr_bound(program, box, target, _BOUND_ACCURACY, relaxed, errors)
        best.steps[0] += steps
        if excess > 0 and program.alpha == 0 and propagate(program, box):
            excess = min(excess, power_bound(program, box, target, terms, credit, np.empty(count), errors))
        bound = min(bound, ratio_bound(program, box, target, excess))
        has_helped = width_of(box) < _NARROWER * width_before or bound - target < _TIGHTER * gap_before
        if excess <= 0 or not has_helped:
            break
    return bound


@kernel
def _try_start(instance: Instance, start: Floats, log: Log) -> bool:
    """Climb from `start`. If the result is better, log it, and say so."""
    before = instance.best.value[0]
    if not climb(instance.program, instance.box, start, instance.best):
        return False
    value = instance.best.value[0]
    log_iteration(log.history, log.length[0], value, before, (value - before) / abs(before), log.length[0])
    log.length[0] += 1
    return True


@kernel
def _try_leaders(instance: Instance, log: Log) -> None:
    """Where streams can be off, build an allocation around each in turn, and climb from the best few."""
    box = instance.box
    count = len(box.least_sinr)
    switchable = 0
    for i in range(count):
        switchable += can_rise(box, i) and box.least_sinr[i] < _LOW_FLOOR
    leaders = min(count, int(_MOVE_BUDGET / count**4) + 1) if switchable > 1 else 0
    starts = np.empty((leaders, count))
    values = np.full(leaders, -np.inf)
    for place in range(leaders):
        leader = place * count // leaders
        if can_rise(box, leader):
            values[place] = build_greedily(instance.program, box, leader, starts[place])
    ceiling = np.inf  # Under the values that were climbed from: the same value is likely the same start.
    for _ in range(_LEADERS_CLIMBED):
        chosen = -1
        for place in range(leaders):
            if -np.inf < values[place] < ceiling and (chosen < 0 or values[place] > values[chosen]):
                chosen = place
        if chosen >= 0:
            ceiling = values[chosen] - PROGRESS * abs(values[chosen])
            _try_start(instance, starts[chosen], log)


@kernel
def _try_moves(instance: Instance, log: Log) -> None:
    """Go round the streams and their moves until a whole round has brought nothing."""
    box = instance.box
    count = len(box.least_sinr)
    climbs_left = int(_MOVE_BUDGET / count**3)
    turn = last_gain = 0
    while turn < last_gain + MOVE_COUNT * count and climbs_left > 0:
        i = turn // MOVE_COUNT % count
        move = turn % MOVE_COUNT
        turn += 1
        start = instance.best.power.copy()
        if can_rise(box, i) and rearrange(instance.program, box, instance.parts.transmitter, i, move, start):
            climbs_left -= 1
            if _try_start(instance, start, log):
                last_gain = turn


@in_place_kernel
def _is_open(best: Incumbent, bound: float, gap: float) -> bool:
    return not bound - best.value[0] <= gap * abs(best.value[0]) < np.inf


@kernel
def _search(instance: Instance, starts: Floats, b: int, bound: float, gap: float, history: Floats) -> float:
    """Improve `instance.best`, from the `starts` for problem `b` and from others. Returns a bound."""
    program = instance.program
    best = instance.best
    log = Log(history, np.ones(1, np.int64))
    log_iteration(history, 0, best.value[0], 0.0, np.nan, 0)
    for place in range(len(starts)):
        if not math.isnan(starts[place, b, 0]):
            _try_start(instance, picked(starts[place, b], instance.parts.stream), log)
    if not _is_open(best, bound, gap) and best.is_stationary[0]:
        return bound
    _try_start(instance, equal_powers(instance.box), log)

    box = copy_of(instance.box)
    relaxed = best.power.copy()
    bound = min(bound, first_bound(instance, box, relaxed))
    gains_before = log.length[0]
    if _is_open(best, bound, gap) or not best.is_stationary[0]:
        _try_start(instance, relaxed, log)
    if _is_open(best, bound, gap) and (program.alpha == 0 or not best.is_stationary[0]):
        _try_start(instance, equal_sinrs(program, instance.box), log)
    if _is_open(best, bound, gap) and program.alpha == 0:
        _try_leaders(instance, log)
        _try_moves(instance, log)
    if log.length[0] > gains_before:  # A better point narrows the box further.
        bound = min(bound, first_bound(instance, box, relaxed))
    return bound


@kernel
def search_batch(
    start: int,
    stop: int,
    arrays: NetworkArrays,
    native: NativeTerms,
    starts: Floats,
    gap: float,
    drafted: FlatDraft,
    starved: Ints,
    history: Floats,
) -> None:
    """Draft the problems from `start` to `stop`, keeping any better bound that `drafted` holds.

    Args:
        starts: (any number, B, S), powers to climb from, or NaN.
        starved: (B,), where a fair utility can have no value, set to the user at fault.
    """
    for b in range(start, stop):
        drafted.code[b] = INFEASIBLE
        table = rate_table(arrays, b)
        least = least_powers(table, floor_sinrs(arrays, b))
        if not floors_fit(arrays, b, native, least):
            continue
        instance = open_instance(arrays, b, native, table, least)
        if native.alpha > 0:
            starved[b] = starved_user(arrays, native, instance.parts, instance.box)
        if starved[b] < 0:
            known = drafted.bound[b] if drafted.bound[b] < np.inf else np.inf
            report(instance, _search(instance, starts, b, known, gap, history), arrays, b, native, drafted)
