"""What a caller asks of a solve, beyond the method and the solver."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, working_time
from noma_opt.errors import InputError
from noma_opt.model.base import AnyProblem, dimensions_of
from noma_opt.model.checks import in_range, number_in_range, spread
from noma_opt.model.tolerances import OPTIMALITY_GAP

_LEAST_GAP = 1e-9  # Below this, rounding in the bounds would decide.


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `solve`, checked.

    Attributes:
        asked_gap: None if the caller left the gap open.
        time_limit: Seconds for each problem, or None.
        start: (B, L, K) or (B, S) watts for the flat batch, or None.
    """

    asked_gap: float | None = None
    time_limit: float | None = None
    start: Floats | None = None
    verbose: bool = False
    solver_options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        """The relative gap within which a result is optimal."""
        return OPTIMALITY_GAP if self.asked_gap is None else self.asked_gap

    def deadline(self) -> float:
        """The `working_time()` at which a problem that is begun now must stop."""
        return np.inf if self.time_limit is None else working_time() + self.time_limit


DEFAULT_OPTIONS = Options()


def checked_gap(gap: float | None) -> float | None:
    if gap is None:
        return None
    return number_in_range("gap", gap, low=_LEAST_GAP, high=1)


def checked_time_limit(time_limit: float | None) -> float | None:
    """The seconds, which may be infinite."""
    if time_limit is None or (isinstance(time_limit, float) and time_limit == np.inf):
        return time_limit
    return number_in_range("time_limit", time_limit, above_low=True)


def checked_options(
    problem: AnyProblem,
    gap: float | None,
    time_limit: float | None,
    start: ArrayLike | None,
    verbose: bool,
    solver_options: Mapping[str, Any] | None,
) -> Options:
    if solver_options is not None and not isinstance(solver_options, Mapping):
        raise InputError(
            f"solver_options must be a dict of the solver's settings, not {solver_options!r:.60}."
        )
    if start is not None:
        start = spread("start", in_range("start", start), problem.shape)
        dimensions = dimensions_of(problem)
        start = (start * problem.present if dimensions.in_clusters else start).reshape(-1, *dimensions.power)
    return Options(
        checked_gap(gap), checked_time_limit(time_limit), start, bool(verbose), solver_options or {}
    )
