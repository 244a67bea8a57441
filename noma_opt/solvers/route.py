"""The protocol of the methods. A method offers one `Route` for each way in which it can run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Ints
from noma_opt.model.base import dimensions_of, flat_arrays
from noma_opt.model.terms.structure import NOT_IN_CLUSTERS, Structure
from noma_opt.solvers.draft import INFEASIBLE, Draft
from noma_opt.solvers.options import Options


@dataclass(frozen=True)
class Task:
    """A problem or a batch, its terms as they were read, and what the caller asked for."""

    problem: Any
    structure: Structure
    options: Options

    def part(self, chosen: Ints | int) -> Task:
        """The `chosen` problems of the flat batch: a batch for an array, a single problem for a number."""
        if not self.problem.batch_shape:
            return self
        rows = np.atleast_1d(chosen)
        start = self.options.start
        return Task(
            self.problem[np.unravel_index(chosen, self.problem.batch_shape)],
            self.structure.of_problems(rows),
            replace(self.options, start=None if start is None else start[rows]),
        )

    def blank(self) -> Draft:
        """A draft in which every problem has failed."""
        return Draft.blank(flat_arrays(self.problem), limits=self.structure.limit_count)

    def is_open(self, draft: Draft) -> NDArray[np.bool_]:
        """(B,), whether each problem of `draft` is neither certified nor proved infeasible."""
        drafted = draft.arrays
        problems = 0 if len(drafted.code) == 1 else slice(None)  # A number is quicker than an array of one.
        value = drafted.value[problems]
        is_closed = (drafted.bound[problems] - value <= self.options.gap * abs(value)) & (abs(value) < np.inf)
        return np.array(~is_closed & (drafted.code[problems] != INFEASIBLE), ndmin=1)

    def open_gaps(self, draft: Draft) -> Ints:
        """The problems that are open."""
        (left,) = self.is_open(draft).nonzero()
        return left

    @property
    def beyond_the_paper(self) -> str:
        """How the system differs from the paper's downlink, as an objection; empty if it does not."""
        if not dimensions_of(self.problem).in_clusters:
            return NOT_IN_CLUSTERS
        if self.problem.sic_residual:
            return f"imperfect SIC (sic_residual={self.problem.sic_residual:g})"
        return f"distortion (evm={self.problem.evm:g})" if self.problem.evm else ""

    def starved(self, user: int) -> str:
        """Why a fair utility has no value, if the `user`, counted in row order, can have no rate."""
        dimensions = dimensions_of(self.problem)
        who = f"user {user}"
        if dimensions.in_clusters:
            cluster, place = divmod(user, dimensions.rate[1])
            who = f"user {place} of cluster {cluster}"
        return f"{who} can have no rate, and without one the utility has no value"


@dataclass(frozen=True)
class Route:
    """One way for a method to run.

    Attributes:
        method: The name that `solve` takes.
        solvers: The kinds of solver that it takes (see `names.kind_of`), the default first.
        objection: What the route cannot honour in a task, such as the name of a term; empty if it can run.
        run: Drafts an allocation for each problem of a task, given the solver.
        promise: Why the route is the right one, if it certifies what it takes.
        is_automatic: Whether the route may run on a task for which no method or solver was named.
        leftovers: The problems of a draft that the next route should improve on, and why.
        takes_over_unasked: Whether it takes another route's leftovers also where it is not automatic.
    """

    method: str
    solvers: tuple[str, ...]
    objection: Callable[[Task], str]
    run: Callable[[Task, Any], Draft]
    promise: str = ""
    is_automatic: Callable[[Task], bool] = lambda task: True
    leftovers: Callable[[Task, Draft], tuple[Ints, str]] | None = None
    takes_over_unasked: bool = True
