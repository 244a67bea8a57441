"""Whether the floors can be met under the caps, and if not, why."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, kernel, over_batch
from noma_opt.model.base import AnyProblem, Arrays, as_network_arrays, flat_arrays
from noma_opt.model.cluster_least_power import least_power, split_power, within_caps
from noma_opt.model.cluster_rates import reachable_users, sinr_for
from noma_opt.model.division import sum_by
from noma_opt.model.explanations import CAN_BE_MET, culprits, explain_caps, explain_network, listed
from noma_opt.model.power_control import floor_sinrs, least_powers
from noma_opt.model.problem import arrays_from_numbers, numbers_in
from noma_opt.model.rate_table import NetworkArrays, rate_table
from noma_opt.model.remarks import texts
from noma_opt.model.tolerances import ROUNDING
from noma_opt.pickling.state import public_state, restore_fields


@dataclass(frozen=True, eq=False)
class Feasibility:
    """The verdict on a problem's floors and caps. It is exact where each user has one stream.

    Attributes:
        feasible: (...), whether an allocation is known that meets them all.
        least_power: The shape of an allocation: the least watts that meet the floors, caps aside; NaN if none
            do. Where rates are sums of streams, it is the least total that was found within the caps.
        decided: (...), false where neither an allocation nor a proof that there is none was found.
    """

    feasible: Any
    least_power: Floats = field(repr=False)
    _arrays: Arrays | NetworkArrays | None = field(repr=False)
    decided: Any = field(default=True, repr=False)
    _messages: Any = field(default=None, repr=False)

    @cached_property
    def message(self) -> Any:
        """(...), the verdict in words. Clusters and users count from 0."""
        if (arrays := self._arrays) is None:
            return self._messages
        return texts(np.shape(self.feasible), lambda b: explain(arrays, b))

    def __bool__(self) -> bool:
        return bool(self.feasible)

    def __getstate__(self) -> dict[str, Any]:
        state = public_state(self, without=("_arrays", "_messages", "message"))
        if isinstance(self._arrays, Arrays):
            return state | {"numbers": numbers_in(self._arrays)}
        return state | {"messages": self.message}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "messages" in state:
            state["_arrays"] = None
            state["_messages"] = state.pop("messages")
        elif "numbers" in state:  # 0.2.0 stored the arrays themselves.
            state["_arrays"] = arrays_from_numbers(state.pop("numbers"))
        restore_fields(self, state)


def exact_feasibility(problem: AnyProblem) -> Feasibility:
    """Decide whether the floors can be met under the caps, where each user has one stream."""
    arrays = flat_arrays(problem)
    size = len(arrays.gain)
    if isinstance(arrays, Arrays) and not arrays.evm:
        power = np.full(arrays.min_rate.shape, np.nan)
        feasible = np.empty(size, bool)
        over_batch(_check_batch, size, arrays, power, feasible)
    else:
        general = as_network_arrays(arrays)
        power = np.empty(general.min_rate.shape)
        over_batch(_fill_floor_powers, size, general, power)
        feasible = (sum_by(general.wiring.transmitter, power) <= arrays.cap * (1 + ROUNDING)).all(axis=1)
    if not problem.batch_shape:
        return Feasibility(bool(feasible[0]), power.reshape(problem.shape), arrays)
    decided = np.ones(problem.batch_shape, bool)
    return Feasibility(feasible.reshape(problem.batch_shape), power.reshape(problem.shape), arrays, decided)


@kernel
def _fill_floor_powers(start: int, stop: int, arrays: NetworkArrays, power: Floats) -> None:
    for b in range(start, stop):
        least = least_powers(rate_table(arrays, b), floor_sinrs(arrays, b))
        for stream in range(len(least)):
            power[b, stream] = least[stream]


@kernel
def _check_batch(start: int, stop: int, arrays: Arrays, power: Floats, feasible: NDArray[np.bool_]) -> None:
    for b in range(start, stop):
        sinr = sinr_for(arrays.min_rate[b])
        least = least_power(arrays.gain[b], sinr, arrays.sic_residual)
        feasible[b] = within_caps(least, arrays.cap[b])
        if least.exists:
            split_power(arrays.gain[b], sinr, arrays.sic_residual, least.cluster_power, power[b])


def explain(arrays: Arrays | NetworkArrays, b: int) -> str:
    """The verdict on problem `b`, with a cause that a person can act on."""
    if isinstance(arrays, NetworkArrays) or arrays.evm:
        return explain_network(as_network_arrays(arrays), b)
    gain = arrays.gain[b]
    sinr = sinr_for(arrays.min_rate[b])
    cap = arrays.cap[b]
    least = least_power(gain, sinr, arrays.sic_residual)
    if within_caps(least, cap):
        return CAN_BE_MET
    if least.exists:
        return explain_caps(least.cluster_power, cap)
    for l in range(len(gain)):
        deaf = reachable_users(gain, l)
        if sinr[l, deaf:].any():
            return f"no power is enough: user {deaf} of cluster {l} hears nothing of its own beam"
    cluster = np.arange(len(gain))[:, None]
    found = culprits(sinr, cluster, lambda wanted: least_power(gain, wanted, arrays.sic_residual).exists)
    if len(found) > 1:
        return f"no power is enough: clusters {listed(found)} interfere"
    cause = " for what imperfect SIC leaves behind" if arrays.sic_residual else ""
    return f"no power is enough: the floors of cluster {found[0]} are too high{cause}"
