"""TDMA and SDMA whose zero-forcing leaks, because it was computed from an estimate of the channels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import flat_arrays
from noma_opt.model.checks import HIGHEST_RATE, in_range, spread
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result
from noma_opt.model.terms.constraints import LinearPowerLimit
from noma_opt.model.terms.objectives import EnergyEfficiency, Objective, SumRate
from noma_opt.model.tolerances import OPTIMALITY_GAP
from noma_opt.solvers.baselines.as_baseline import Places, draft_from
from noma_opt.solvers.baselines.oma import LEAST_SHARE
from noma_opt.solvers.dispatch import solve
from noma_opt.solvers.draft import WhatRan
from noma_opt.solvers.settling import to_result


def solve_with_leaks(
    problem: Problem, heard: Floats, length: Floats, access: str, options: Mapping[str, Any]
) -> Result:
    """Solve an `own_gain_problem` as an interference channel, in which each user is a cluster of its own.

    Time is counted in units of the longest slot there. A link's power is its energy, and the weight of its
    rate is its slot's duration.

    Args:
        problem: Its batch has one padding, and all clusters have the same cap.
        heard: (..., L, K, L, K), in 1/W: what each user hears of each user's beam.
        length: (K,), the share of the time for which each place in the clusters is served.
        access: `oma` or `sdma`.
        options: For `solve`. A `start` is in watts during the slots, as (..., L, K) or (..., users, 1).
    """
    arrays = flat_arrays(problem)
    cluster, place = users = Places.of_users(problem)
    longest = length.max()
    time = np.maximum(length[place], LEAST_SHARE)
    duration = time / longest
    gain = heard[..., cluster[:, None, None], place[:, None, None], cluster, place]
    is_member = cluster == np.arange(problem.shape[-2])[:, None]
    links = Problem(
        gain * (length[place] > 0) / duration,
        np.minimum(problem.min_rate[..., cluster, place] / time, HIGHEST_RATE)[..., None],
        problem.max_cluster_power[..., cluster] / longest,
        problem.circuit_power / longest,
        problem.amplifier_efficiency,
        objective=_weighted(problem.objective, duration),
        constraints=[LinearPowerLimit(is_member, arrays.cap[0, 0] / longest)],
        evm=problem.evm,
    )
    if (start := options.get("start")) is not None:
        options = {**options, "start": _start_of_links(problem, start) * duration[:, None]}
    solved = solve(links, **options)

    shape = arrays.min_rate.shape
    draft = draft_from(problem, solved, users.in_clusters(solved.power / duration[:, None], shape))
    drafted = draft.arrays
    scale = 1.0 if problem.objective.per_power else longest
    drafted.value[:] *= scale
    drafted.bound[:] *= scale
    drafted.floor_price[:] *= scale / np.maximum(length, LEAST_SHARE)
    # A cluster's cap is both its limit and each of its links' caps.
    cap_price = users.in_clusters(solved.cap_price, shape).sum(axis=2)
    cap_price += np.reshape(solved.constraint_price[0], cap_price.shape)
    drafted.cap_price[:] = scale * cap_price / longest
    rate = users.in_clusters(solved.rate, shape) * length
    ran = WhatRan(access, f"{solved.method}/{solved.solver}", "beams formed from an estimate interfere")
    gap = options.get("gap") or OPTIMALITY_GAP
    cluster_power = (drafted.power * length).sum(axis=2)

    def gain_price(by_stream: bool) -> Floats:
        """(..., L, K), in each user's own gain, with the leaks held."""
        own = np.einsum("...ii->...i", solved.gain_price[..., 0, :]) * (length[place] > 0) / duration
        return scale * users.in_clusters(own, shape).reshape(problem.shape)

    return to_result(problem, draft, rate, cluster_power, ran, _why_infeasible, gap, gain_price)


def _weighted(objective: Objective, duration: Floats) -> Objective:
    if (duration == 1).all():
        return objective
    return (EnergyEfficiency if objective.per_power else SumRate)(weights=duration[:, None])


def _start_of_links(problem: Problem, start: Any) -> Floats:
    """(..., users, 1)."""
    cluster, place = Places.of_users(problem)
    watts = in_range("start", start)
    if watts.shape[-2:] == (len(cluster), 1):
        return watts
    return spread("start", watts, problem.shape)[..., cluster, place, None]


def _why_infeasible(b: int) -> str:
    return "the floors cannot be met within the caps, given what the beams leak under `csi_error`"
