"""What the solvers need to know about a problem's terms, in plain numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.base import AnyProblem, dimensions_of

if TYPE_CHECKING:
    from noma_opt.model.terms.expressions import Terms
    from noma_opt.model.terms.table import Table

NOT_IN_CLUSTERS = "streams that are not decoded as in the paper's clusters"


class NativeTerms(NamedTuple):
    """The terms that compiled code can take. R is 1, or the size of the flat batch if its limits differ.

    The utility is offset + U(rate) + power_weight · q, with power_weight ≤ 0. With w = `rate_weight` ≥ 0,
    and over the users whose w is positive, U is

        Σ w rate  for alpha = 0,                  Σ w ln rate  for alpha = 1,
        Σ w rate^(1−α) / (1−α)  for alpha > 1,    min w rate   for alpha = ∞, where power_weight is 0.

    In a network, read the users (U,) for (L, K), and the streams' powers (S,) for q.

    Attributes:
        limit_matrix: (M, L), non-negative, for `limit_matrix` @ q ≤ `limit`.
        limit: (R, M), finite.
        rate_matrix: (S, L, K), non-negative, for Σ `rate_matrix`[row] · rate ≤ `rate_limit`[:, row].
        rate_limit: (R, S), finite.
    """

    rate_weight: Floats
    power_weight: Floats
    offset: float
    alpha: float
    per_power: bool
    limit_matrix: Floats
    limit: Floats
    rate_matrix: Floats
    rate_limit: Floats

    def of_problems(self, chosen: Ints) -> NativeTerms:
        """The terms of the `chosen` problems of the flat batch."""
        limit, rate_limit = (
            rows[chosen] if len(rows) > 1 else rows for rows in (self.limit, self.rate_limit)
        )
        return self._replace(limit=limit, rate_limit=rate_limit)


def flat_terms(native: NativeTerms) -> NativeTerms:
    """`native`, with the users on one axis."""
    users = native.rate_weight.size
    return native._replace(
        rate_weight=native.rate_weight.reshape(users), rate_matrix=native.rate_matrix.reshape(-1, users)
    )


class MixedLimits(NamedTuple):
    """A network's other linear constraints, in which no power is wanted to be high:

        `rate` @ users' rates + `stream_rate` @ streams' rates + `power` @ p ≤ `limit`.

    Attributes:
        rate: (X, U), and `stream_rate` (X, S), of any sign.
        power: (X, S), non-negative.
        limit: (R, X), with R as in `NativeTerms`. It may be infinite.
    """

    rate: Floats
    stream_rate: Floats
    power: Floats
    limit: Floats

    def of_problems(self, chosen: Ints) -> MixedLimits:
        """The limits of the `chosen` problems of the flat batch."""
        return self._replace(limit=self.limit[chosen]) if len(self.limit) > 1 else self


class Sources(NamedTuple):
    """Where the native limits and the floors come from: a row of the `Table`, which was divided by a scale.

    Attributes:
        limit_row: (M + S + X,), for the limits on the powers, those on the rates, and the mixed ones.
        floor_row: (F,), for each floor that a constraint sets.
        floor_user: (F,), counted in row order.
        floor_level: (R, F), in bit/s/Hz.
    """

    limit_row: Ints
    limit_scale: Floats
    floor_row: Ints
    floor_scale: Floats
    floor_user: Ints
    floor_level: Floats


@dataclass(frozen=True)
class Structure:
    """A problem's terms, classified.

    Attributes:
        native: As much of them as compiled code can take.
        limit_names: The term behind each row of `native.limit_matrix`, and then of `native.rate_matrix`.
        floors: (R, L, K) rate floors stated as constraints, if any.
        utility: `linear`, `fair` or `max-min` if all of it is in `native`; else `general`.
        beyond_native: The first term that `native` and `floors` do not hold; empty if there is none.
        mixed: The `MixedLimits` of a network, if it has any.
        beyond_linear: As `beyond_native`, with `mixed` held too.
        non_convex: The first term that is not head-first; empty if there is none.
        terms: The expressions; None for the paper's own problem, which needs no cvxpy.
        table: The same terms in numbers, and `sources` the way back to its rows.
    """

    native: NativeTerms
    limit_names: tuple[str, ...] = ()
    floors: Floats | None = None
    utility: str = "linear"
    beyond_native: str = ""
    mixed: MixedLimits | None = None
    beyond_linear: str = ""
    non_convex: str = ""
    terms: Terms | None = None
    table: Table | None = None
    sources: Sources | None = None

    @property
    def limit_count(self) -> int:
        """How many linear limits there are to price: M + S + X."""
        mixed = 0 if self.mixed is None else len(self.mixed.power)
        return len(self.native.limit_matrix) + len(self.native.rate_matrix) + mixed

    def of_problems(self, chosen: Ints) -> Structure:
        """The structure of the `chosen` problems of the flat batch."""
        mixed = None if self.mixed is None else self.mixed.of_problems(chosen)
        return replace(self, native=self.native.of_problems(chosen), mixed=mixed)


def is_plain(problem: AnyProblem) -> bool:
    """Whether `problem` has the paper's terms: sum rate or its efficiency, under floors and caps alone."""
    return problem.objective.is_plain and not problem.constraints


def plain_structure(problem: AnyProblem) -> Structure:
    """The structure of the unweighted sum rate under no further constraint."""
    dimensions = dimensions_of(problem)
    beams = dimensions.transmitters if dimensions.in_clusters else len(dimensions.transmitter)
    return _plain_structure(dimensions.rate, beams, problem.objective.per_power)


@lru_cache(maxsize=64)
def _plain_structure(users: tuple[int, ...], beams: int, per_power: bool) -> Structure:
    native = NativeTerms(
        rate_weight=np.ones(users),
        power_weight=np.zeros(beams),
        offset=0.0,
        alpha=0.0,
        per_power=per_power,
        limit_matrix=np.empty((0, beams)),
        limit=np.empty((1, 0)),
        rate_matrix=np.empty((0, *users)),
        rate_limit=np.empty((1, 0)),
    )
    return Structure(native, non_convex="" if len(users) == 2 else NOT_IN_CLUSTERS)
