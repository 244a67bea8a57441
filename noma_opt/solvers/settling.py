"""From a measured draft to a result. Only here does an allocation earn the status `optimal`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from noma_opt.compiled import Floats, Ints, kernel
from noma_opt.model.base import AnyProblem, flat_arrays
from noma_opt.model.result import GainPrices, History, Result, Status
from noma_opt.model.tolerances import OPTIMALITY_GAP
from noma_opt.solvers.draft import INFEASIBLE, OPTIMAL, Draft, DraftArrays, WhatRan

_STATUS_OF_CODE = np.array(list(Status), dtype=object)


@kernel
def _settle(
    efficiency: Floats,
    circuit: Floats,
    drafted: DraftArrays,
    rate: Floats,
    cluster_power: Floats,
    gap: float,
    consumed: Floats,
) -> None:
    """Blank what has no allocation, call optimal what meets its bound, and fill in the `consumed` power."""
    for b in range(len(rate)):
        if drafted.code[b] >= INFEASIBLE:
            drafted.power[b] = np.nan
            rate[b] = np.nan
            cluster_power[b] = np.nan
            drafted.value[b] = np.nan
            drafted.bound[b] = np.nan
            drafted.cap_price[b] = np.nan
            drafted.floor_price[b] = np.nan
            drafted.limit_price[b] = np.nan
        elif drafted.value[b] - drafted.bound[b] > OPTIMALITY_GAP * abs(drafted.value[b]):
            drafted.bound[b] = np.nan  # A feasible point has refuted it.
        elif drafted.bound[b] - drafted.value[b] <= gap * abs(drafted.value[b]) < np.inf:
            drafted.code[b] = OPTIMAL
            drafted.bound[b] = max(drafted.bound[b], drafted.value[b])
        consumed[b] = cluster_power[b].sum() / efficiency[b] + circuit[b]


def to_result(
    problem: AnyProblem,
    draft: Draft,
    rate: Floats,
    cluster_power: Floats,
    ran: WhatRan,
    why_infeasible: Callable[[int], str],
    gap: float = OPTIMALITY_GAP,
    gain_price: GainPrices | None = None,
) -> Result:
    """The result of a `draft` that has been measured, on the problem's batch axes."""
    drafted = draft.arrays
    batch_shape = problem.batch_shape
    consumed = np.empty(len(rate))
    arrays = flat_arrays(problem)
    _settle(arrays.amplifier_efficiency, arrays.circuit_power, drafted, rate, cluster_power, gap, consumed)

    def shaped(array: Any) -> Any:
        return array.reshape(batch_shape + array.shape[1:]) if batch_shape else array[0]

    return Result(
        status=shaped(_STATUS_OF_CODE[drafted.code]),
        power=shaped(drafted.power),
        rate=shaped(rate),
        cluster_power=shaped(cluster_power),
        consumed_power=shaped(consumed),
        value=shaped(drafted.value),
        upper_bound=shaped(drafted.bound),
        cap_price=shaped(drafted.cap_price),
        floor_price=shaped(drafted.floor_price),
        iterations=shaped(drafted.iterations),
        shortened_steps=shaped(drafted.shortened),
        method=ran.method,
        solver=ran.solver,
        reason=ran.reason,
        history=History.from_rows(draft.history),
        _remark=partial(_remark, drafted.code, draft.remarks, why_infeasible),
        _gain_price=gain_price,
    )


def _remark(code: Ints, remarks: dict[int, str], why_infeasible: Callable[[int], str], b: int) -> str:
    if remarks.get(b) or code[b] < INFEASIBLE:
        return remarks.get(b, "")
    if code[b] == INFEASIBLE:
        return why_infeasible(b)
    return "the solver gave no allocation that the rate model finds feasible"
