"""Starts for the climb that lie in other basins. No small step switches a stream on or off, so these do.

They are the steps 2 to 4 of docs/non-convex.md#a-local-optimum-sca, and need not be feasible.
"""

import math

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.rate_table import rate_of_sinr, sinr_of, worst_level
from noma_opt.solvers.log_sinr.box import Box, can_rise
from noma_opt.solvers.log_sinr.program import SinrProgram, first_limit, row_levels

TOGGLE, ALONE, ALL_DOWN = MOVES = range(3)
"""What `rearrange` can do for a stream:

- TOGGLE sends it to its floor, or lifts it if it is there.
- ALONE sends the other streams of its transmitter to their floors.
- ALL_DOWN sends all of them to their floors.
"""
MOVE_COUNT = len(MOVES)

_MODEST_POWER = 0.25  # Of a stream's most power.
_EVENING_ROUNDS = 4  # Of power control toward equal SINRs,
_REBALANCING_ROUNDS = 8  # and after a move.
_TRIAL_SHARES = (0.0, 1.0, 0.3, 0.06)  # Of the power that a stream could have, in a greedy change.
_LOW_TRIAL_SHARE = 0.01  # A last trial has half the decibels, but no more than this share.
_WORTHWHILE = 1e-3  # The relative gain for which a greedy change is made.
_RISEN = 1e-3  # The share by which a rate must exceed its floor to count as above it.
_LIFT = 10.0  # The factor on 1 + SINR by which TOGGLE lifts a stream.


@kernel
def equal_powers(box: Box) -> Floats:
    """The same share of its most power for each stream that may rise."""
    power = np.zeros(len(box.most_power))
    for i in range(len(power)):
        if can_rise(box, i):
            power[i] = _MODEST_POWER * box.most_power[i]
    return power


@kernel
def equal_sinrs(program: SinrProgram, box: Box) -> Floats:
    """Powers at which all streams that may rise come out about alike, however far apart their caps are."""
    power = box.least_power.copy()
    for _ in range(_EVENING_ROUNDS):
        for i in range(len(power)):
            sinr = min(box.least_sinr[i] + 1, box.most_sinr[i])
            power[i] = min(sinr * worst_level(program.table, i, power), _MODEST_POWER * box.most_power[i])
    return power


@in_place_kernel
def _value_with(program: SinrProgram, box: Box, power: Floats, level: Floats, j: int, watts: float) -> float:
    """The objective, floors aside, if stream `j` had `watts`. `level` is that of `power`."""
    table = program.table
    utility = program.offset
    consumption = program.circuit
    change = watts - power[j]
    for i in range(len(power)):
        own = watts if i == j else power[i]
        if own > 0:
            highest = table.noise[table.first_row[i]]
            for row in range(table.first_row[i], table.first_row[i + 1]):
                highest = max(highest, level[row] + change * table.coupling[row, j])
            utility += program.weight[i] * rate_of_sinr(min(own / highest, box.most_sinr[i]))
            utility -= program.penalty[i] * own
            consumption += program.cost[i] * own
    return utility / consumption


@in_place_kernel
def _most_watts(program: SinrProgram, box: Box, power: Floats, level: Floats, j: int) -> float:
    """What the power limits leave to stream `j`, while the others keep `power`."""
    table = program.table
    most = box.most_power[j]
    for row in range(first_limit(table), len(level)):
        if table.coupling[row, j] > 0:
            most = min(most, power[j] + max(1 - level[row], 0.0) / table.coupling[row, j])
    return most


@kernel
def build_greedily(program: SinrProgram, box: Box, leader: int, power: Floats) -> float:
    """Fill `power`, starting with `leader` alone, by making the best change to one power while that helps.

    The floors play no part. Returns the value reached.
    """
    value = -np.inf
    power.fill(0.0)
    for turn in range(2 * len(power)):
        level = row_levels(program.table, power)
        chosen = -1
        chosen_watts = 0.0
        for j in range(len(power)):
            is_its_turn = turn > 1 or (turn == 0) == (j == leader)  # The leader first, and then another.
            if not (is_its_turn and can_rise(box, j)):
                continue
            most = _most_watts(program, box, power, level, j)
            half_the_decibels = math.sqrt(most * level[program.table.first_row[j]])
            for trial in range(len(_TRIAL_SHARES) + 1):
                if trial < len(_TRIAL_SHARES):
                    watts = _TRIAL_SHARES[trial] * most
                else:
                    watts = min(half_the_decibels, _LOW_TRIAL_SHARE * most)
                if watts != power[j]:
                    trial_value = _value_with(program, box, power, level, j, watts)
                    if trial_value > value + _WORTHWHILE * abs(trial_value):
                        value = trial_value
                        chosen = j
                        chosen_watts = watts
        if chosen >= 0:
            power[chosen] = chosen_watts
        elif turn != 1:
            break
    return value


@in_place_kernel
def _rebalance(
    program: SinrProgram, box: Box, group: Ints, held_sinr: Floats, total: float, power: Floats
) -> None:
    """Give the `group`'s streams their `held_sinr`. Those for which it is NaN share the rest of `total`."""
    for _ in range(_REBALANCING_ROUNDS):
        spent = flexible = 0.0
        for j in group:
            if math.isnan(held_sinr[j]):
                flexible += power[j]
            else:
                power[j] = min(held_sinr[j] * worst_level(program.table, j, power), box.most_power[j])
            spent += power[j]
        if flexible > 0:
            for j in group:
                power[j] = max(power[j] * total / spent, box.least_power[j])


@kernel
def rearrange(program: SinrProgram, box: Box, transmitter: Ints, i: int, move: int, power: Floats) -> bool:
    """Make a `move` for stream `i`, within the power of its transmitter; say whether the move applies."""
    group = np.empty(len(power), np.int64)
    held_sinr = np.full(len(power), np.nan)
    members = risen = 0
    first_risen = -1
    total = 0.0
    for j in range(len(power)):
        if transmitter[j] == transmitter[i]:
            group[members] = j
            members += 1
            total += power[j]
            if math.log1p(sinr_of(program.table, j, power)) > math.log1p(box.least_sinr[j]) * (1 + _RISEN):
                first_risen = first_risen if risen else j
                risen += 1
            else:
                held_sinr[j] = box.least_sinr[j]
    group = group[:members]
    has_risen = math.isnan(held_sinr[i])

    # A move that would repeat another one, or change nothing, does not apply.
    if move == TOGGLE:
        if risen == 0:
            return False
        lifted = min(_LIFT * (1 + box.least_sinr[i]), box.most_sinr[i])
        held_sinr[i] = box.least_sinr[i] if has_risen else lifted
    else:
        if (move == ALONE and has_risen and risen < 3) or (
            move == ALL_DOWN and (risen < 2 or i != first_risen)
        ):
            return False
        for member in group:
            held_sinr[member] = box.least_sinr[member]
        if move == ALONE:
            total = total if risen else box.most_power[i]
            held_sinr[i] = np.nan
            power[i] = total
    _rebalance(program, box, group, held_sinr, total, power)
    return True
