"""Measuring an allocation of the paper's downlink in closed form, for the fast paths."""

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_rates import fill_rates, fill_totals, user_rates
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.tolerances import POWER_TOLERANCE, RATE_TOLERANCE, TERM_TOLERANCE
from noma_opt.solvers.draft import FAILED, INFEASIBLE, DraftArrays
from noma_opt.solvers.limits import broken_limit, broken_rate_limit
from noma_opt.solvers.objective import native_objective


@in_place_kernel
def objective_at(arrays: Arrays, b: int, native: NativeTerms, power: Floats, rate: Floats) -> float:
    """The linear objective of problem `b` at `power`, whose measured rates are `rate`. For the fast paths."""
    utility = native.offset
    transmitted = 0.0
    for l in range(power.shape[0]):
        for k in range(power.shape[1]):
            utility += native.rate_weight[l, k] * rate[l, k] + native.power_weight[l] * power[l, k]
            transmitted += power[l, k]
    if native.per_power:
        return utility / (transmitted / arrays.amplifier_efficiency[b] + arrays.circuit_power[b])
    return utility


@kernel
def objective_value(arrays: Arrays, b: int, native: NativeTerms, power: Floats, rate: Floats) -> float:
    """The objective of problem `b` at `power`. Fills `rate`."""
    user_rates(arrays.gain[b], power, arrays.sic_residual, rate)
    return objective_at(arrays, b, native, power, rate)


@in_place_kernel
def meets_floors_and_caps(min_rate: Floats, cap: Floats, rate: Floats, power: Floats) -> bool:
    """Whether one allocation, whose measured rates are `rate`, is feasible within the tolerances."""
    met = True
    for l in range(power.shape[0]):
        total = 0.0
        for k in range(power.shape[1]):
            met = met and power[l, k] >= 0 and rate[l, k] >= min_rate[l, k] - RATE_TOLERANCE
            total += power[l, k]
        met = met and total <= cap[l] * (1 + POWER_TOLERANCE)
    return met


@in_place_kernel
def measure_clusters(
    start: int,
    stop: int,
    arrays: Arrays,
    native: NativeTerms,
    drafted: DraftArrays,
    rate: Floats,
    total: Floats,
) -> None:
    for b in range(start, stop):
        fill_totals(drafted.power[b], total[b])
        fill_rates(arrays.gain[b], drafted.power[b], total[b], arrays.sic_residual, rate[b])
        if np.isnan(drafted.value[b]):
            drafted.value[b] = native_objective(
                native, rate[b], total[b], arrays.amplifier_efficiency[b], arrays.circuit_power[b]
            )
        feasible = meets_floors_and_caps(arrays.min_rate[b], arrays.cap[b], rate[b], drafted.power[b])
        feasible = feasible and broken_limit(native, b, total[b], POWER_TOLERANCE) < 0
        feasible = feasible and broken_rate_limit(native, b, rate[b], TERM_TOLERANCE) < 0
        if drafted.code[b] < INFEASIBLE and not feasible:
            drafted.code[b] = FAILED
