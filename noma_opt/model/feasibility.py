"""Whether the floors can be met under the caps, and if not, why."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, kernel, over_batch
from noma_opt.model.least_power import ROUNDING, least_power, split_power, within_caps
from noma_opt.model.problem import (
    Arrays,
    Problem,
    arrays_from_numbers,
    flat_arrays,
    numbers_in,
    require_problem,
)
from noma_opt.model.rates import reachable_users, sinr_for
from noma_opt.model.remarks import texts
from noma_opt.pickling.state import public_state, restore_fields
from noma_opt.units import watts_to_dbm


@dataclass(frozen=True, eq=False)
class Feasibility:
    """The exact verdict on a problem's floors and caps.

    Attributes:
        feasible: (...), whether some allocation meets them all.
        least_power: (..., L, K), the least watts that meet the floors, caps aside; NaN if none do.
    """

    feasible: Any
    least_power: Floats = field(repr=False)
    _arrays: Arrays = field(repr=False)

    @cached_property
    def message(self) -> Any:
        """(...), the verdict in words. Clusters and users count from 0."""
        return texts(np.shape(self.feasible), lambda b: explain(self._arrays, b))

    def __bool__(self) -> bool:
        return bool(self.feasible)

    def __getstate__(self) -> dict[str, Any]:
        return public_state(self, without=("_arrays", "message")) | {"numbers": numbers_in(self._arrays)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        numbers = (
            numbers_in(state["_arrays"]) if "_arrays" in state else state.pop("numbers")
        )  # 0.2.0, or later.
        restore_fields(self, state | {"_arrays": arrays_from_numbers(numbers)})


def check_feasibility(problem: Problem) -> Feasibility:
    """Decide exactly whether the floors can be met under the caps. Further constraints play no part.

    Args:
        problem: One, or a batch.

    Examples:
        >>> import noma_opt as no
        >>> print(no.check_feasibility(no.Problem([[[1e4], [1e3]]], min_rate=6)).message)
        cluster 0 needs 26.7 dBm, the cap is 21.0 dBm
    """
    require_problem(problem)
    arrays = flat_arrays(problem)
    power = np.full(arrays.min_rate.shape, np.nan)
    feasible = np.empty(len(power), bool)
    over_batch(_check_batch, len(power), arrays, power, feasible)
    verdict = feasible.reshape(problem.batch_shape) if problem.batch_shape else bool(feasible[0])
    return Feasibility(verdict, power.reshape(problem.shape), arrays)


@kernel
def _check_batch(start: int, stop: int, arrays: Arrays, power: Floats, feasible: NDArray[np.bool_]) -> None:
    for b in range(start, stop):
        sinr = sinr_for(arrays.min_rate[b])
        least = least_power(arrays.gain[b], sinr, arrays.sic_residual)
        feasible[b] = within_caps(least, arrays.cap[b])
        if least.exists:
            split_power(arrays.gain[b], sinr, arrays.sic_residual, least.cluster_power, power[b])


def explain(arrays: Arrays, b: int) -> str:
    """The verdict on problem `b`, with a cause that a person can act on."""
    gain, sinr, cap = arrays.gain[b], sinr_for(arrays.min_rate[b]), arrays.cap[b]
    least = least_power(gain, sinr, arrays.sic_residual)
    if within_caps(least, cap):
        return "every floor can be met within the caps"
    if least.exists:
        return explain_caps(least.cluster_power, cap)
    for l in range(len(gain)):
        deaf = reachable_users(gain, l)
        if sinr[l, deaf:].any():
            return f"no power is enough: user {deaf} of cluster {l} hears nothing of its own beam"
    culprits = _interfering_clusters(gain, sinr, arrays.sic_residual)
    if len(culprits) > 1:
        return f"no power is enough: clusters {_listed(culprits)} interfere"
    cause = " for what imperfect SIC leaves behind" if arrays.sic_residual else ""
    return f"no power is enough: the floors of cluster {culprits[0]} are too high{cause}"


def explain_caps(need: Floats, cap: Floats) -> str:
    """Name the clusters whose `need` (L,) is over their `cap` (L,), in enough digits to tell them apart."""
    over = np.flatnonzero(need > cap * (1 + ROUNDING))
    closest = 10 * np.log10(need[over] / cap[over]).min()
    digits = int(np.clip(np.ceil(-np.log10(closest)), 1, 12))

    def dbm(watts: Floats) -> str:
        return _listed([f"{watts_to_dbm(value):.{digits}f}" for value in watts]) + " dBm"

    who = f"cluster {over[0]} needs" if len(over) == 1 else f"clusters {_listed(over.tolist())} need"
    caps = f"the cap is {dbm(cap[over[:1]])}" if np.ptp(cap[over]) == 0 else f"the caps are {dbm(cap[over])}"
    return f"{who} {dbm(need[over])}, {caps}"


def _interfering_clusters(gain: Floats, sinr: Floats, sic_residual: float) -> list[int]:
    """A set of clusters that no power can serve together, though it could without any one of them."""
    culprits = []
    for l in range(len(gain)):
        without = sinr.copy()
        without[l] = 0.0
        if least_power(gain, without, sic_residual).exists:
            culprits.append(l)
        else:
            sinr = without
    return culprits


def _listed(items: Sequence[object]) -> str:
    words = [str(item) for item in items]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
