"""The orthogonal baselines, in which no user hears another: equal time slots, or a zero-forced beam each."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, over_batch
from noma_opt.errors import InputError
from noma_opt.model.checks import in_range
from noma_opt.model.feasibility import explain_caps
from noma_opt.model.problem import (
    AMPLIFIER_EFFICIENCY,
    CIRCUIT_POWER,
    MAX_CLUSTER_POWER,
    MIN_RATE,
    Arrays,
    Problem,
    flat_arrays,
    require_bounded_power,
)
from noma_opt.model.result import Result
from noma_opt.model.terms.objectives import Objective
from noma_opt.solvers.draft import Draft, history_buffer, to_result
from noma_opt.solvers.oma_water_filling import MAX_ROUNDS, least_slot_powers, water_fill_batch


def solve_oma(
    gain: ArrayLike,
    min_rate: ArrayLike = MIN_RATE,
    max_cluster_power: ArrayLike = MAX_CLUSTER_POWER,
    circuit_power: ArrayLike = CIRCUIT_POWER,
    amplifier_efficiency: ArrayLike = AMPLIFIER_EFFICIENCY,
    *,
    objective: Objective | None = None,
    cluster_size: ArrayLike | None = None,
) -> Result:
    r"""The certified optimum of TDMA with K equal slots, where $R = \log_2(1 + g\, p) / K$.

    `Result.power` is the power during a user's slot. The caps and the consumption apply to its time average,
    `Result.cluster_power`. A smaller cluster is silent in the slots that it has no user for.

    Args:
        gain: (..., L, K), in 1/W: each user's gain in its own slot, as in `System.oma_gain`.
        min_rate: (..., L, K), in bit/s/Hz.
        max_cluster_power: (..., L), in watts.
        circuit_power: (...), in watts.
        amplifier_efficiency: (...), 1/ξ.
        objective: `EnergyEfficiency()` or `SumRate()`.
        cluster_size: (..., L) users in each cluster, if they differ.

    Examples:
        >>> import noma_opt as no
        >>> no.solve_oma([[2e5, 8e3]]).rate.round(2)
        array([[7.31, 4.98]])
    """
    own = in_range("gain", gain)
    if own.ndim < 2:
        raise InputError(f"`gain` has shape {own.shape}, but must be (..., L, K).")
    numbers = min_rate, max_cluster_power, circuit_power, amplifier_efficiency
    return water_fill(own_gain_problem(own, objective, *numbers, cluster_size=cluster_size), "oma")


def own_gain_problem(own: Floats, objective: Objective | None, *numbers: Any, **named: Any) -> Problem:
    """Each user's `own` gain (..., L, K) and the other arguments of `Problem`, checked and held as one."""
    problem = Problem(
        own[..., None] * np.eye(own.shape[-2])[:, None, :], *numbers, **named, objective=objective
    )
    require_bounded_power(problem)
    if not problem.objective.is_plain:
        raise InputError(f"OMA and SDMA take EnergyEfficiency() or SumRate(), not {problem.objective!r}.")
    return problem


def time_slots(problem: Problem, access: str) -> int:
    """Under `oma` each place in a cluster has a slot. Under `sdma` all users are served at once."""
    return problem.shape[-1] if access == "oma" else 1


def water_fill(problem: Problem, access: str) -> Result:
    """The optimum of an `own_gain_problem`, under `oma` or `sdma`."""
    arrays = flat_arrays(problem)
    slots = time_slots(problem, access)
    draft = Draft.blank(arrays)
    history = history_buffer(problem, MAX_ROUNDS)
    rate = np.empty(arrays.min_rate.shape)
    per_power = problem.objective.per_power
    over_batch(water_fill_batch, len(rate), arrays, slots, per_power, draft.arrays, rate, history)
    draft.keep_history(history)
    cluster_power = draft.arrays.power.sum(axis=2) / slots
    how = access, "water-filling", "orthogonal access is convex"
    return to_result(problem, draft, rate, cluster_power, how, partial(_explain, arrays, slots))


def _explain(arrays: Arrays, slots: int, b: int) -> str:
    least = least_slot_powers(arrays.gain[b], arrays.min_rate[b], slots)
    if np.isinf(least).any():
        l, k = np.argwhere(np.isinf(least))[0]
        place = " in its slot" if slots > 1 else ""
        return f"no power is enough: user {k} of cluster {l} cannot be zero-forced{place}"
    return explain_caps(least.sum(axis=1) / slots, arrays.cap[b])
