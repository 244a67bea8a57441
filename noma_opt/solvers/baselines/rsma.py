"""Rate splitting within each cluster, on top of SDMA's private streams."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import flat_arrays
from noma_opt.model.checks import in_range, spread
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result
from noma_opt.model.tolerances import OPTIMALITY_GAP
from noma_opt.solvers.baselines.as_baseline import Places, draft_from
from noma_opt.solvers.dispatch import solve
from noma_opt.solvers.draft import CONVERGED, INFEASIBLE, WhatRan
from noma_opt.solvers.settling import to_result


def _streams(problem: Problem) -> Places:
    """The users' private streams, and then a common one, at place K, for each cluster of two or more."""
    cluster, place = Places.of_users(problem)
    sharing = np.flatnonzero(np.bincount(cluster) > 1)
    return Places(np.r_[cluster, sharing], np.r_[place, np.full(len(sharing), problem.shape[-1])])


def _network(problem: Problem, heard: Floats) -> Network:
    users = Places.of_users(problem)
    streams = _streams(problem)
    common = {int(streams.cluster[stream]): stream for stream in range(len(users.place), len(streams.place))}
    gain = heard[..., users.cluster[:, None], users.place[:, None], streams.cluster, streams.place]
    return Network(
        gain,
        decodes=[[common[l], own] if l in common else [own] for own, l in enumerate(users.cluster)],
        owner=[*range(len(users.place)), *(np.flatnonzero(users.cluster == l).tolist() for l in common)],
        transmitter=streams.cluster,
        min_rate=problem.min_rate[..., users.cluster, users.place],
        max_power=problem.max_cluster_power,
        distortion=problem.evm**2 * gain,
        sic_residual=problem.sic_residual,
        circuit_power=problem.circuit_power,
        amplifier_efficiency=problem.amplifier_efficiency,
        objective=problem.objective,
    )


def split_rates(problem: Problem, heard: Floats, sdma: Result, options: Mapping[str, Any]) -> Result:
    """The best allocation that is found, which is `sdma`'s if no common stream helps.

    Args:
        problem: An `own_gain_problem`, whose batch has one padding.
        heard: (..., L, K, L, K + 1), in 1/W: what each user hears of each private beam and each common one.
        options: For `solve`. A `start` has the shape of the result's `power`.
    """
    size, clusters, places = flat_arrays(problem).min_rate.shape
    flat_shape = size, clusters, places + 1
    shape = (*problem.batch_shape, clusters, places + 1)

    def with_common_stream_off(private: Floats) -> Floats:
        return np.pad(private.reshape(size, clusters, places), [(0, 0), (0, 0), (0, 1)])

    streams = _streams(problem)
    sdma_power = with_common_stream_off(sdma.power)
    start = options.get("start")
    start = np.nan_to_num(sdma_power).reshape(shape) if start is None else in_range("start", start)
    start = spread("start", start, shape)[..., streams.cluster, streams.place]
    solved = solve(_network(problem, heard), **{**options, "start": start})
    draft = draft_from(problem, solved, streams.in_clusters(solved.power, flat_shape))
    rate = Places.of_users(problem).in_clusters(solved.rate, (size, clusters, places))
    stream_rate = streams.in_clusters(solved.stream_rate, flat_shape)

    drafted = draft.arrays
    drafted.cap_price[:] = solved.cap_price.reshape(size, clusters)
    sdma_value = np.ravel(sdma.value)
    for b in np.flatnonzero(np.ravel(sdma.feasible) & ~(drafted.value >= sdma_value)).tolist():
        drafted.code[b] = CONVERGED
        drafted.value[b] = sdma_value[b]
        drafted.power[b] = sdma_power[b]
        rate[b] = sdma.rate.reshape(rate.shape)[b]
        stream_rate[b] = np.pad(rate[b], [(0, 0), (0, 1)])
        draft.remarks.pop(b, None)

    ran = WhatRan("rsma", f"{solved.method}/{solved.solver}", "rate splitting is solved as a network")
    gap = options.get("gap") or OPTIMALITY_GAP
    result = to_result(problem, draft, rate, drafted.power.sum(axis=2), ran, _why_infeasible, gap)
    stream_rate[drafted.code >= INFEASIBLE] = np.nan
    return replace(result, _stream_rate=stream_rate.reshape(shape))


def _why_infeasible(b: int) -> str:
    return "the floors cannot be met within the caps on the zero-forced beams, even with the common streams"
