"""The orthogonal baselines, in which no user hears another: time slots, or a zero-forced beam each."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, over_batch
from noma_opt.errors import InputError, spelled_choice
from noma_opt.model.base import (
    AMPLIFIER_EFFICIENCY,
    CIRCUIT_POWER,
    MAX_CLUSTER_POWER,
    MIN_RATE,
    Arrays,
    flat_arrays,
    require_bounded_power,
)
from noma_opt.model.checks import in_range, spread
from noma_opt.model.explanations import explain_caps
from noma_opt.model.problem import Problem
from noma_opt.model.rate_table import LN2
from noma_opt.model.remarks import Remark
from noma_opt.model.result import Result
from noma_opt.model.terms.objectives import Objective
from noma_opt.solvers.baselines.oma_slots import best_slots_batch
from noma_opt.solvers.baselines.oma_water_filling import (
    MAX_ROUNDS,
    orthogonal_problem,
    orthogonal_users,
    water_fill_batch,
)
from noma_opt.solvers.draft import Draft, DraftArrays, WhatRan, history_buffer
from noma_opt.solvers.settling import to_result

LEAST_SHARE = 1e-6
"""Of the time, for a slot whose length is given and is not 0. It is the least `band` of a network."""


def solve_oma(
    gain: ArrayLike,
    min_rate: ArrayLike = MIN_RATE,
    max_cluster_power: ArrayLike = MAX_CLUSTER_POWER,
    circuit_power: ArrayLike = CIRCUIT_POWER,
    amplifier_efficiency: ArrayLike = AMPLIFIER_EFFICIENCY,
    *,
    objective: Objective | None = None,
    cluster_size: ArrayLike | None = None,
    slots: str | ArrayLike = "equal",
    evm: float = 0.0,
) -> Result:
    r"""The certified optimum of time division, in which user k of each cluster gets $t_k \log_2(1 + g\, p)$.

    `Result.slot_length` holds the shares $t_k$ of the time, which all clusters have in common. `Result.power`
    is the power during a user's slot. The caps and the consumption apply to its time average,
    `Result.cluster_power`. A smaller cluster is silent in the slots that it has no user for.

    Args:
        gain: (..., L, K), in 1/W: each user's gain in its own slot, as in `System.oma_gain`.
        min_rate: (..., L, K), in bit/s/Hz.
        max_cluster_power: (..., L), in watts.
        circuit_power: (...), in watts.
        amplifier_efficiency: (...), 1/ξ.
        objective: `EnergyEfficiency()` or `SumRate()`.
        cluster_size: (..., L) users in each cluster, if they differ.
        slots: `equal`; `optimal`, to optimise the lengths with the powers; or their proportions (..., K).
        evm: The hardware's error vector magnitude, as for a `Problem`.

    Examples:
        >>> import noma_opt as no
        >>> no.solve_oma([[2e5, 8e3]]).rate.round(2)
        array([[7.31, 4.98]])
        >>> no.solve_oma([[2e5, 8e3]], slots="optimal").slot_length.round(2)
        array([0.9, 0.1])
    """
    own = in_range("gain", gain)
    if own.ndim < 2:
        raise InputError(f"`gain` has shape {own.shape}, but must be (..., L, K).")
    numbers = min_rate, max_cluster_power, circuit_power, amplifier_efficiency
    return time_division(
        own_gain_problem(own, objective, *numbers, cluster_size=cluster_size, evm=evm), slots
    )


def own_gain_problem(own: Floats, objective: Objective | None, *numbers: Any, **named: Any) -> Problem:
    """Each user's `own` gain (..., L, K) and the other arguments of `Problem`, checked and held as one."""
    problem = Problem(
        own[..., None] * np.eye(own.shape[-2])[:, None, :], *numbers, **named, objective=objective
    )
    require_bounded_power(problem)
    if not problem.objective.is_plain:
        raise InputError(
            f"OMA, SDMA and RSMA take EnergyEfficiency() or SumRate(), not {problem.objective!r}."
        )
    return problem


def checked_slots(slots: Any) -> str | Floats:
    """`equal`, `optimal`, or shares (..., K) that add up to 1."""
    if isinstance(slots, str):
        return spelled_choice("slots", slots, ("equal", "optimal"))
    proportions = in_range("slots", slots)
    if not proportions.ndim or not proportions.any(axis=-1).all():
        raise InputError(
            f"`slots` is {slots!r:.60}, but must be equal, optimal, or a share of the time for each place in "
            "a cluster, as in [0.7, 0.3]."
        )
    shares = proportions / proportions.sum(axis=-1, keepdims=True)
    if ((shares > 0) & (shares < LEAST_SHARE)).any():
        raise InputError(f"`slots` gives a slot under {LEAST_SHARE:g} of the time. Give it more, or 0.")
    return shares


def given_lengths(problem: Problem, slots: Any) -> Floats | None:
    """The lengths (B, K) that `slots` gives the flat batch; None if they are to be optimised."""
    size, _, places = flat_arrays(problem).min_rate.shape
    checked = checked_slots(slots)
    if isinstance(checked, str):
        return None if checked == "optimal" and places > 1 else np.full((size, places), 1 / places)
    if checked.shape[-1] != places:
        raise InputError(
            f"`slots` has {checked.shape[-1]} share(s), but needs one for each of a cluster's {places} "
            "users, head first."
        )
    return spread("slots", checked, (*problem.batch_shape, places)).reshape(size, places)


def with_lengths(result: Result, length: Floats) -> Result:
    """`result` with the `length` (B, K) of its slots, which is NaN where there is no allocation."""
    shaped = length.reshape(np.shape(result.value) + length.shape[1:])
    return replace(result, slot_length=np.where(result.feasible[..., None], shaped, np.nan))


def time_division(problem: Problem, slots: Any) -> Result:
    """The optimum of an `own_gain_problem`, with a slot for each place in the clusters."""
    arrays = flat_arrays(problem)
    size, _, places = arrays.min_rate.shape
    if (length := given_lengths(problem, slots)) is None:
        length = np.full((size, places), np.nan)
        solver = best_slots_batch
        why_infeasible = partial(_explain_any_lengths, arrays)
    elif isinstance(slots, str):
        solver = water_fill_batch
        why_infeasible = partial(_explain, arrays, places)
    else:
        solver = water_fill_batch
        why_infeasible = partial(_explain_given_lengths, arrays, length)
    return with_lengths(_solved_by(solver, problem, length, "oma", why_infeasible), length)


def space_division(problem: Problem) -> Result:
    """The optimum of an `own_gain_problem`, with all users served all the time."""
    arrays = flat_arrays(problem)
    size, _, places = arrays.min_rate.shape
    return _solved_by(
        water_fill_batch, problem, np.ones((size, places)), "sdma", partial(_explain, arrays, 1)
    )


def _solved_by(solver: Any, problem: Problem, length: Floats, access: str, why_infeasible: Remark) -> Result:
    arrays = flat_arrays(problem)
    draft = Draft.blank(arrays)
    history = history_buffer(problem, MAX_ROUNDS)
    rate = np.empty(arrays.min_rate.shape)
    over_batch(solver, len(rate), arrays, problem.objective.per_power, length, draft.arrays, rate, history)
    draft.keep_history(history)
    cluster_power = (draft.arrays.power * length[:, None]).sum(axis=2)
    ran = WhatRan(access, "water-filling", "orthogonal access is convex")
    gain_price = partial(_gain_price, problem, draft.arrays, length)
    return to_result(problem, draft, rate, cluster_power, ran, why_infeasible, gain_price=gain_price)


def _gain_price(problem: Problem, drafted: DraftArrays, length: Floats, by_stream: bool) -> Floats:
    """(..., L, K), in each user's own gain: what a bit of its rate is worth, times that rate's derivative."""
    arrays = flat_arrays(problem)
    average_power = drafted.power * length[:, None]
    consumed = average_power.sum(axis=(1, 2)) / arrays.amplifier_efficiency + arrays.circuit_power
    bit_worth = drafted.floor_price + (1 / consumed[:, None, None] if problem.objective.per_power else 1.0)
    received = np.einsum("blkl->blk", arrays.gain) * drafted.power
    noise = 1 + arrays.evm**2 * received
    return (bit_worth * average_power / (LN2 * noise * (noise + received))).reshape(problem.shape)


def _explain(arrays: Arrays, slots: int, b: int) -> str:
    """Why problem `b` is infeasible in that many equal `slots`. In one, all users are served at once."""
    return _explain_lengths(arrays, np.full(arrays.min_rate.shape[2], 1 / slots), b)


def _explain_given_lengths(arrays: Arrays, length: Floats, b: int) -> str:
    return _explain_lengths(arrays, length[b], b)


def _explain_any_lengths(arrays: Arrays, b: int) -> str:
    return f"no lengths of the slots are enough; with equal ones, {_explain(arrays, arrays.gain.shape[2], b)}"


def _explain_lengths(arrays: Arrays, length: Floats, b: int) -> str:
    least = orthogonal_users(orthogonal_problem(arrays, b, True), length).least_power
    if not np.isinf(least).any():
        return explain_caps(least @ length, arrays.cap[b])
    l, k = np.argwhere(np.isinf(least))[0]
    place = " in its slot" if length[k] < 1 else ""
    if not length[k]:
        cause = "has a floor, but `slots` gives it no time"
    elif not arrays.gain[b, l, k, l]:
        cause = f"cannot be zero-forced{place}"
    else:
        cause = f"cannot reach its floor{place}" + " under the distortion of `evm`" * bool(arrays.evm)
    return f"no power is enough: user {k} of cluster {l} {cause}"
