"""A sweep of Algorithm 1 on the paper's problem. See docs/subproblem.md, "The loops around it".

The caller solves the subproblems:

    state, stage = begin(...)
    while stage.is_running:
        (fill each cluster's row of state.rate with its optimum)
        stage = after_sweep(...)
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_least_power import fit_within_caps, least_power, within_caps
from noma_opt.model.cluster_rates import (
    fill_noise,
    fill_totals,
    reachable_users,
    referred_noise,
    sinr_for,
    user_rates,
)
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.block.algorithm1 import Stage, StoppingRule, SweepOutcome, first_stage, next_stage
from noma_opt.solvers.block.kkt import closed_form, has_room_to_iterate, power_needed, subgradient
from noma_opt.solvers.draft import CONVERGED, INFEASIBLE, STALLED, DraftArrays, log_iteration

STOPPING_RULE = StoppingRule(max_rounds=40, max_sweeps=1000, max_shortened=3, unsettled_tolerance=1e-4)
KKT_TOLERANCE = 1e-11
"""The change under which sweeps by the closed form or the sub-gradient method have settled."""
_SOLVER_NOISE = 100.0
"""A change within this many tolerances that no longer falls is the solver's own noise."""


class BlockBatch(NamedTuple):
    """A batch, and where its results go. `start` is (B, L, K) watts, or empty."""

    arrays: Arrays
    per_power: bool
    start: Floats
    drafted: DraftArrays
    history: Floats


class SweepState(NamedTuple):
    """One problem's arrays, which change in place.

    Attributes:
        noise: The referred noise while the beams carry `cluster_power`.
        best_rate: The rates of the stage's `best_value`.
        least_power: (L,), the cluster powers at the floors.
    """

    rate: Floats
    cluster_power: Floats
    noise: Floats
    best_rate: Floats
    least_power: Floats


@in_place_kernel
def _keep_as_best(state: SweepState) -> None:
    for l in range(state.rate.shape[0]):
        for k in range(state.rate.shape[1]):
            state.best_rate[l, k] = state.rate[l, k]


@in_place_kernel
def _return_to_least_power(gain: Floats, state: SweepState) -> None:
    for l in range(len(gain)):
        state.cluster_power[l] = state.least_power[l]
    fill_noise(gain, state.cluster_power, state.noise)


@in_place_kernel
def _empties_a_subproblem(gain: Floats, noise: Floats, floor: Floats, cap: Floats) -> bool:
    for l in range(len(cap)):
        users = reachable_users(gain, l)
        if power_needed(noise[l, :users], floor[l, :users]) > cap[l] * (1 + ROUNDING):
            return True
    return False


@kernel
def _draft_powers(batch: BlockBatch, b: int, rate: Floats) -> None:
    """Draft the feasible allocation that is nearest to `rate` on the way to the floors."""
    arrays = batch.arrays
    floor_sinr = sinr_for(arrays.min_rate[b])
    fit_within_caps(arrays.gain[b], floor_sinr, sinr_for(rate), 0.0, arrays.cap[b], batch.drafted.power[b])


@kernel
def _shorten(batch: BlockBatch, b: int, state: SweepState) -> None:
    """Move toward the least-power point, to the edge of the feasible set."""
    gain = batch.arrays.gain[b]
    _draft_powers(batch, b, state.rate)
    user_rates(gain, batch.drafted.power[b], 0.0, state.rate)
    fill_totals(batch.drafted.power[b], state.cluster_power)
    fill_noise(gain, state.cluster_power, state.noise)


@in_place_kernel
def _objective(batch: BlockBatch, b: int, state: SweepState) -> float:
    arrays = batch.arrays
    consumed = state.cluster_power.sum() / arrays.amplifier_efficiency[b] + arrays.circuit_power[b]
    return state.rate.sum() / consumed if batch.per_power else state.rate.sum()


@kernel
def begin(batch: BlockBatch, b: int) -> tuple[SweepState, Stage]:
    """Start at the least powers with λ = 0, or near the batch's start with its efficiency as λ."""
    gain = batch.arrays.gain[b]
    floor = batch.arrays.min_rate[b]
    least = least_power(gain, sinr_for(floor), 0.0)
    state = SweepState(
        rate=floor.copy(),
        cluster_power=least.cluster_power.copy(),
        noise=referred_noise(gain, least.cluster_power),
        best_rate=floor.copy(),
        least_power=least.cluster_power,
    )
    is_feasible = within_caps(least, batch.arrays.cap[b])
    dinkelbach_lambda = 0.0
    start_value = -np.inf
    if not is_feasible:
        batch.drafted.code[b] = INFEASIBLE
    elif len(batch.start):
        user_rates(gain, batch.start[b], 0.0, state.rate)
        _shorten(batch, b, state)
        _keep_as_best(state)
        start_value = _objective(batch, b, state)
        dinkelbach_lambda = start_value if batch.per_power else 0.0
    return state, first_stage(is_feasible, dinkelbach_lambda, start_value)


@kernel
def kkt_sweep(
    arrays: Arrays, b: int, state: SweepState, dinkelbach_lambda: float, by_subgradient: bool
) -> bool:
    """Fill `state.rate` from the KKT conditions, and say whether that worked."""
    price = dinkelbach_lambda / arrays.amplifier_efficiency[b]
    for l in range(len(state.rate)):
        users = reachable_users(arrays.gain[b], l)
        if not users:
            continue
        noise = state.noise[l, :users]
        floor = arrays.min_rate[b, l, :users]
        cap = arrays.cap[b, l]
        rate = state.rate[l, :users]
        if not by_subgradient or not has_room_to_iterate(noise, floor, cap):
            closed_form(noise, floor, cap, price, rate)
        elif not subgradient(noise, floor, cap, price, rate).steps:
            return False
    return True


@in_place_kernel
def _take_rates(gain: Floats, state: SweepState) -> float:
    """Give each cluster the power for its new rates, and return the largest change.

    That is relative to the power plus the head's noise, and so measures the change of the head's rate.
    """
    change = 0.0
    for l in range(len(gain)):
        users = reachable_users(gain, l)
        needed = power_needed(state.noise[l, :users], state.rate[l, :users])
        change = max(change, abs(needed - state.cluster_power[l]) / (needed + state.noise[l, 0]))
        state.cluster_power[l] = needed
    fill_noise(gain, state.cluster_power, state.noise)
    return change


@in_place_kernel
def after_sweep(batch: BlockBatch, b: int, state: SweepState, stage: Stage, tolerance: float) -> Stage:
    """Take the rates that the clusters have chosen. If that ends the algorithm, draft its answer."""
    gain = batch.arrays.gain[b]
    drafted = batch.drafted
    change = _take_rates(gain, state)
    value = _objective(batch, b, state)
    log_iteration(batch.history, drafted.iterations[b], value, stage.dinkelbach_lambda, change, stage.rounds)
    drafted.iterations[b] += 1

    has_settled = change <= tolerance or stage.change <= change <= _SOLVER_NOISE * tolerance
    must_shorten = _empties_a_subproblem(gain, state.noise, batch.arrays.min_rate[b], batch.arrays.cap[b])
    if must_shorten:
        _shorten(batch, b, state)
        value = _objective(batch, b, state)
        has_settled = False
        drafted.shortened[b] += 1
    sweep = SweepOutcome(
        value, change, tolerance, has_settled, is_lambda_stale=False, was_shortened=must_shorten
    )
    following = next_stage(stage, sweep, STOPPING_RULE, batch.per_power)

    if following.best_value > stage.best_value:
        _keep_as_best(state)
    if not following.is_running:
        drafted.code[b] = CONVERGED if following.has_converged else STALLED
        _draft_powers(batch, b, state.rate if following.has_converged else state.best_rate)
    elif following.rounds > stage.rounds and not has_settled:
        _return_to_least_power(gain, state)
    return following


@kernel
def stop_early(batch: BlockBatch, b: int, state: SweepState, stage: Stage) -> None:
    """Draft the best allocation so far."""
    _shorten(batch, b, state)
    if _objective(batch, b, state) < stage.best_value:
        _draft_powers(batch, b, state.best_rate)
    batch.drafted.code[b] = STALLED


@kernel
def solve_by_kkt(start: int, stop: int, batch: BlockBatch, by_subgradient: bool) -> None:
    """All of Algorithm 1, for each problem from `start` to `stop`."""
    for b in range(start, stop):
        state, stage = begin(batch, b)
        while stage.is_running and kkt_sweep(batch.arrays, b, state, stage.dinkelbach_lambda, by_subgradient):
            stage = after_sweep(batch, b, state, stage, KKT_TOLERANCE)
