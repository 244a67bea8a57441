"""Measuring an answer to eq. 17, whoever gave it."""

import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.tolerances import RATE_TOLERANCE
from noma_opt.solvers.block.kkt import closed_form, power_needed

VALUE_TOLERANCE = 1e-6
"""The largest value error of an answer that is called optimal: what is asked of a conic solver too."""


class SubproblemData(NamedTuple):
    """The numbers of eq. 17: the referred noises, the floors, the cap and λξ."""

    noise: Floats
    floor: Floats
    cap: float
    price: float

    def value(self, rate: Floats) -> float:
        return float(rate.sum() - self.price * power_needed(self.noise, rate))

    def trim(self, rate: Floats) -> None:
        """Remove a solver's tolerance from `rate`. f is convex, so the chord to the floors meets the cap."""
        np.maximum(rate, self.floor, out=rate)
        least = power_needed(self.noise, self.floor)
        spent = power_needed(self.noise, rate)
        if spent > self.cap:
            share = max(self.cap - least, 0.0) / (spent - least) if spent > least else 0.0
            rate[:] = self.floor + (rate - self.floor) * share


class Answer(NamedTuple):
    """An answer as measured. What could not be measured is NaN.

    Attributes:
        fault: Why the answer is of no use, to follow the solver's name; empty if it is feasible.
        rate: The answer, with any violation that is within the tolerance removed.
        value_error: Its distance from the optimal value, over 1 + |optimal value|.
        power_error: The distance of its power from the optimum's, over that power plus the head's noise.
        floor_violation: In bit/s/Hz.
        cap_violation: Relative to the cap.
    """

    fault: str
    rate: Floats
    value_error: float = np.nan
    power_error: float = np.nan
    floor_violation: float = np.nan
    cap_violation: float = np.nan

    @property
    def is_optimal(self) -> bool:
        return not self.fault and self.value_error <= VALUE_TOLERANCE


def no_answer(data: SubproblemData, fault: str) -> Answer:
    return Answer(fault, np.full(len(data.noise), np.nan))


def measured(data: SubproblemData, rate: Floats) -> Answer:
    """Finite rates are feasible if they lie within `RATE_TOLERANCE` of rates that meet the floors and cap."""
    noise, floor, cap, _ = data
    spent = power_needed(noise, rate)
    floor_violation = max(float((floor - rate).max()), 0.0)
    fault = ""
    if floor_violation > RATE_TOLERANCE:
        fault = f"left user {(floor - rate).argmax()} below its floor by {floor_violation:.3g} bit/s/Hz"
    elif not power_needed(noise, np.maximum(rate - RATE_TOLERANCE, 0.0)) <= cap:
        fault = f"gave rates that take {spent:.7g} W, over the cap of {cap:.7g} W"
    else:
        data.trim(rate)
    best_rate = np.empty(len(rate))
    closed_form(*data, best_rate)
    best_value = data.value(best_rate)
    best_power = power_needed(noise, best_rate)
    return Answer(
        fault,
        rate,
        value_error=abs(data.value(rate) - best_value) / (1 + abs(best_value)),
        power_error=abs(spent - best_power) / (best_power + noise[0]),
        floor_violation=floor_violation,
        cap_violation=max(spent / cap - 1, 0.0),
    )


def ask(
    solver: Callable[..., Any], subproblem: object, data: SubproblemData, settings: Mapping[str, Any]
) -> Answer:
    """Call a user's `solver` on a `subproblem` that it may spoil, and measure its answer to `data`."""
    try:
        returned = solver(subproblem, **settings)
    except Exception as error:  # The user's code may raise anything, and one draw must not end a study.
        frames = traceback.extract_tb(error.__traceback__)[1:]
        place = f" ({Path(frames[0].filename).name}, line {frames[0].lineno})" if frames else ""
        return no_answer(data, f"raised {type(error).__name__}: {error}{place}")
    try:
        rate = np.array(returned)
    except Exception:  # So may its objects, such as a tensor that needs a gradient.
        rate = np.array(None)
    wanted = f"the rates, real numbers of shape {data.noise.shape}"
    if rate.dtype.kind not in "fiu":
        return no_answer(data, f"returned {returned!r:.60} in place of {wanted}")
    if rate.shape != data.noise.shape:
        return no_answer(data, f"returned shape {rate.shape} in place of {wanted}")
    if not np.isfinite(rate).all():
        return no_answer(data, f"returned rates that are NaN or infinite, {rate.tolist()}")
    return measured(data, rate.astype(float))
