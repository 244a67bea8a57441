"""From a solver's draft to a result: the rate model measures the powers, and has the last word."""

from dataclasses import replace
from functools import partial

import numpy as np

from noma_opt.compiled import Floats, kernel, over_batch
from noma_opt.model.base import AnyProblem, dimensions_of, flat_arrays, network_arrays
from noma_opt.model.division import sum_by, user_rates
from noma_opt.model.explanations import explain_network
from noma_opt.model.feasibility import explain
from noma_opt.model.rate_table import NetworkArrays, stream_rates
from noma_opt.model.result import Result
from noma_opt.model.terms.structure import MixedLimits, NativeTerms, Structure
from noma_opt.model.tolerances import POWER_TOLERANCE, RATE_TOLERANCE, TERM_TOLERANCE
from noma_opt.model.wiring import has_shared_streams
from noma_opt.solvers.cluster_judging import measure_clusters
from noma_opt.solvers.draft import FAILED, INFEASIBLE, Draft, FlatDraft, WhatRan
from noma_opt.solvers.gain_price import GainPricing
from noma_opt.solvers.limits import broken_limit, broken_rate_limit
from noma_opt.solvers.objective import native_objective
from noma_opt.solvers.settling import to_result

_SMALLEST_SLICE = 2048  # Problems that repay a thread.


def measure(problem: AnyProblem, structure: Structure, draft: Draft, ran: WhatRan, gap: float) -> Result:
    """Measure `draft`.

    What the paper's fast paths have drafted is measured in closed form, so that no table is built for it.
    """
    arrays = flat_arrays(problem)
    # The prices of floors that constraints set are later moved out of the draft.
    floor_price = draft.arrays.floor_price if structure.floors is None else draft.arrays.floor_price.copy()
    pricing = GainPricing(problem, structure.native, draft.arrays, floor_price, draft.sinr_price)
    if isinstance(arrays, NetworkArrays) or arrays.evm or draft.reads_the_table:
        return _measure_by_table(problem, structure, draft, ran, gap, pricing)
    rate = np.empty(arrays.min_rate.shape)
    cluster_power = np.empty(arrays.cap.shape)
    arguments = (arrays, structure.native, draft.arrays, rate, cluster_power)
    over_batch(measure_clusters, len(rate), *arguments, smallest=_SMALLEST_SLICE)
    return to_result(problem, draft, rate, cluster_power, ran, partial(explain, arrays), gap, pricing)


def _measure_by_table(
    problem: AnyProblem, structure: Structure, draft: Draft, ran: WhatRan, gap: float, pricing: GainPricing
) -> Result:
    arrays = network_arrays(problem)
    wiring = arrays.wiring
    drafted = draft.flat(wiring)
    stream_rate = stream_rates(arrays, drafted.power)
    if wiring.in_clusters:
        rate = stream_rate
        transmitter_power = beam_power = draft.arrays.power.sum(axis=-1)
    else:
        division = drafted.division if has_shared_streams(wiring) else np.ones(stream_rate.shape)
        rate = user_rates(wiring, stream_rate, division)
        transmitter_power = sum_by(wiring.transmitter, drafted.power)
        beam_power = drafted.power

    users = rate.shape[1]
    native = structure.native._replace(
        rate_weight=structure.native.rate_weight.reshape(1, users),
        rate_matrix=structure.native.rate_matrix.reshape(-1, 1, users),
    )
    is_native = structure.utility != "general"
    measured = (rate.reshape(-1, 1, users), transmitter_power, beam_power)
    over_batch(_judge, len(rate), arrays, native, is_native, *measured, drafted, smallest=_SMALLEST_SLICE)
    if structure.mixed is not None:
        is_broken = ~_meets(structure.mixed, rate, stream_rate, drafted.power)
        drafted.code[is_broken & (drafted.code < INFEASIBLE)] = FAILED

    rate = rate.reshape(-1, *dimensions_of(problem).rate)
    if wiring.in_clusters:
        why_infeasible = partial(explain, flat_arrays(problem))
        return to_result(problem, draft, rate, transmitter_power, ran, why_infeasible, gap, pricing)
    why_infeasible = partial(explain_network, arrays)
    result = to_result(problem, draft, rate, transmitter_power, ran, why_infeasible, gap, pricing)
    stream_rate[drafted.code >= INFEASIBLE] = np.nan
    return replace(result, _stream_rate=stream_rate.reshape(problem.shape))


@kernel
def _judge(
    start: int,
    stop: int,
    arrays: NetworkArrays,
    native: NativeTerms,
    is_native: bool,
    rate: Floats,
    transmitter_power: Floats,
    beam_power: Floats,
    drafted: FlatDraft,
) -> None:
    """Fail what is infeasible, and measure the objective if it `is_native`. `rate` is (B, 1, U)."""
    for b in range(start, stop):
        if drafted.code[b] >= INFEASIBLE:
            continue
        if is_native:
            drafted.value[b] = native_objective(
                native, rate[b], beam_power[b], arrays.amplifier_efficiency[b], arrays.circuit_power[b]
            )
        feasible = drafted.value[b] > -np.inf
        for power in drafted.power[b]:
            feasible = feasible and power >= 0
        for user in range(rate.shape[2]):
            feasible = feasible and rate[b, 0, user] >= arrays.min_rate[b, user] - RATE_TOLERANCE
        for t in range(transmitter_power.shape[1]):
            feasible = feasible and transmitter_power[b, t] <= arrays.cap[b, t] * (1 + POWER_TOLERANCE)
        feasible = feasible and broken_limit(native, b, beam_power[b], POWER_TOLERANCE) < 0
        feasible = feasible and broken_rate_limit(native, b, rate[b], TERM_TOLERANCE) < 0
        if not feasible:
            drafted.code[b] = FAILED


def _meets(mixed: MixedLimits, rate: Floats, stream_rate: Floats, power: Floats) -> np.ndarray:
    """(B,), whether all `mixed` limits hold, relative to the size of their sides."""
    parts = ((rate, mixed.rate), (stream_rate, mixed.stream_rate), (power, mixed.power))
    used = sum(values @ matrix.T for values, matrix in parts)
    size = sum(values @ np.abs(matrix).T for values, matrix in parts) + np.abs(mixed.limit)
    with np.errstate(invalid="ignore"):
        return np.all(used <= mixed.limit + TERM_TOLERANCE * size, axis=1)
