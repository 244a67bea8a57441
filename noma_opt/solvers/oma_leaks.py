"""TDMA and SDMA whose zero-forcing leaks, because it was computed from an estimate of the channels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.problem import Problem, flat_arrays
from noma_opt.model.result import OPTIMALITY_GAP, Result, Status
from noma_opt.model.terms.constraints import LinearPowerLimit
from noma_opt.solvers.dispatch import solve
from noma_opt.solvers.draft import CONVERGED, INFEASIBLE, Draft, to_result
from noma_opt.solvers.oma import time_slots


def solve_with_leaks(problem: Problem, heard: Floats, access: str, options: Mapping[str, Any]) -> Result:
    """Solve an `own_gain_problem` as an interference channel, in which each user is a cluster of its own.

    Args:
        problem: Its batch has one padding, and all clusters have the same cap.
        heard: (..., L, K, L, K), in 1/W: what each user hears of each user's beam.
        access: `oma` or `sdma`.
        options: For `solve`.
    """
    arrays = flat_arrays(problem)
    slots = time_slots(problem, access)
    cluster, place = np.nonzero(problem.present.reshape(arrays.min_rate.shape)[0])
    served = np.unique(cluster)
    is_member = cluster == served[:, None]
    # Adding up the slots, and not averaging them, leaves the energy efficiency as it is.
    links = Problem(
        heard[..., cluster[:, None, None], place[:, None, None], cluster, place],
        slots * problem.min_rate[..., cluster, place, None],
        slots * problem.max_cluster_power[..., cluster],
        slots * problem.circuit_power,
        problem.amplifier_efficiency,
        objective=problem.objective,
        constraints=[LinearPowerLimit(is_member, slots * arrays.cap[0, 0])],
    )
    solved = solve(links, **options)

    def per_user(of_links: Floats) -> Floats:
        spread = np.zeros(arrays.min_rate.shape)
        spread[:, cluster, place] = of_links.reshape(len(spread), -1)
        return spread

    draft = Draft.blank(arrays)
    drafted = draft.arrays
    drafted.power[:] = per_user(solved.power)
    rate = per_user(solved.rate) / slots
    scale = 1.0 if problem.objective.per_power else 1 / slots
    drafted.value[:] = scale * np.ravel(solved.value)
    drafted.bound[:] = scale * np.ravel(solved.upper_bound)
    drafted.floor_price[:] = scale * slots * per_user(solved.floor_price)
    # A cluster's cap is both its limit and each of its links' caps.
    cap_price = per_user(solved.cap_price).sum(axis=2)
    cap_price[:, served] += np.reshape(solved.constraint_price[0], (len(rate), -1))
    drafted.cap_price[:] = scale * slots * cap_price
    drafted.code[:] = [max(list(Status).index(status), CONVERGED) for status in np.ravel(solved.status)]
    drafted.iterations[:] = np.ravel(solved.iterations)
    for b in np.flatnonzero(drafted.code > INFEASIBLE).tolist():
        draft.remarks[b] = np.ravel(solved.message)[b]
    how = access, f"{solved.method}/{solved.solver}", "beams formed from an estimate interfere"
    gap = options.get("gap") or OPTIMALITY_GAP
    return to_result(problem, draft, rate, drafted.power.sum(axis=2) / slots, how, _why_infeasible, gap)


def _why_infeasible(b: int) -> str:
    return "the floors cannot be met within the caps, given what the beams leak under `csi_error`"
