"""Terms that were written for a `Problem`, as terms of its network, and the other way round."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Ints
from noma_opt.model.terms.constraints import PerProblem
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.terms.variables import Dimensions, NetworkVariables, Term, Variables


@dataclass(frozen=True, eq=False)
class AsClusters:
    """Shows a network's `v` as that of a `Problem`, whose users are those of the mask `present` (L, K)."""

    present: NDArray[np.bool_]

    def __call__(self, v: Variables) -> Variables:
        import cvxpy as cp

        placed = np.eye(self.present.size)[:, self.present.ravel()]
        rate, power = (cp.reshape(placed @ part, self.present.shape, order="C") for part in (v.rate, v.power))
        return Variables(rate, v.transmitter_power, self.present, power)


@dataclass(frozen=True, eq=False)
class AsStreams:
    """Shows a `Problem`'s `v` as that of a network.

    Attributes:
        place: (S,), where each stream stands among the problem's users, counted in row order.
    """

    place: Ints
    dimensions: Dimensions

    def __call__(self, v: Variables) -> Variables:
        stream_rate, power = (part.flatten(order="C")[self.place] for part in (v.rate, v.power))
        rate = stream_rate[np.argsort(self.dimensions.user)]
        present = np.ones(self.dimensions.rate, bool)
        return NetworkVariables(rate, v.cluster_power, present, power, stream_rate, self.dimensions)


View = AsClusters | AsStreams


@dataclass(frozen=True, eq=False, repr=False)
class AdaptedTerm:
    """A `term` that sees `v` through a `view`. Messages call it by the term's own name."""

    term: Term
    view: View

    def __call__(self, v: Variables) -> Any:
        return self.term(self.view(v))

    @property
    def __wrapped__(self) -> Term:
        """For `inspect.unwrap`."""
        return self.term

    def __repr__(self) -> str:
        return getattr(self.term, "__name__", None) or repr(self.term)


class AdaptedPerProblem(PerProblem):
    """The same for a limit that differs along the batch."""

    def __init__(self, limit: PerProblem, view: View) -> None:
        super().__init__(limit.term, limit.batch_shape)
        self.limit = limit
        self.view = view

    def pick(self, index: Any) -> Term:
        return adapted(self.limit.pick(index), self.view)

    def __call__(self, v: Variables) -> Any:
        return self.limit(self.view(v))


def adapted(term: Term, view: View) -> Term:
    return AdaptedPerProblem(term, view) if isinstance(term, PerProblem) else AdaptedTerm(term, view)


def adapted_objective(objective: Objective, view: View) -> Objective:
    """`objective`, with its functions seeing `v` through `view`. The plain sum rate needs none."""
    if objective.is_plain:
        return objective
    twin = copy.copy(objective)
    twin.utility = AdaptedTerm(objective.utility, view)
    if objective.consumption is not None:
        twin.consumption = AdaptedTerm(objective.consumption, view)
    return twin
