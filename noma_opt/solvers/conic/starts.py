"""Where to start a local search: the most promising of many allocations, which are judged all at once.

See docs/conic-solvers.md#local-optima.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.evaluation import outside_domain, row_violations
from noma_opt.model.terms.table import Table
from noma_opt.model.tolerances import TERM_TOLERANCE
from noma_opt.solvers.conic.clusters import Clusters
from noma_opt.solvers.conic.problem import ConicProblem, Point, best_of
from noma_opt.solvers.conic.relaxation import Relaxation
from noma_opt.solvers.conic.samples import scattered

NO_START = "found no allocation that meets the constraints, and no proof that there is none"
_ROUNDING = 1e-9  # Of a rate.
_HIGH_RATE = 3.0  # In bit/s/Hz. Above it, rates are compared by their difference and not by their ratio.
_UNLIKE = (0.4, 0.05)  # Shares by which starts differ. The second is for terms that leave little room.
_WORST_VIOLATION = 2.0  # That of a row with no value counts as this.
_VIOLATION_WEIGHT = 3.0  # Against the standing by value, which runs from 0 to 1.
_CLEAR_GAIN = 1e-6  # Relative.
_TINY = 1e-300  # To divide by, in place of 0.


def given_starts(problem: ConicProblem, relaxation: Relaxation) -> Iterator[Point]:
    """The caller's start, and the allocation nearest to the relaxation's solution."""
    x = relaxation.first.x
    if problem.options.start is not None:
        yield problem.measure(problem.options.start[0], x)
    if x is None:
        return
    points = problem.readings(x)
    if problem.in_the_paper:
        clusters = Clusters(problem)
        points.append(problem.measure(clusters.to_heads(clusters.within_caps(x)), x))
        if not problem.table.uses_power:  # Then the convex form has no users' powers of its own.
            del points[0]
    yield best_of(points) or points[0]


def some_starts(problem: ConicProblem, relaxation: Relaxation, count: int = 8) -> Iterator[Point]:
    """The given starts, and then up to `count` of the most promising others."""
    yield from given_starts(problem, relaxation)
    pool = Pool(problem, scattered(problem), relaxation.first.x)
    visited: list[Floats] = []
    while len(visited) < count and (start := pool.next_away_from(visited)) is not None:
        visited.append(start.stream_rate)
        yield start


def is_near(rate: Floats, other: Floats, share: float) -> Any:
    """Whether no entry of the rates (..., S) differs by more than `share` of itself plus a bit."""
    bit = min(1.0, max(float(other.max()), _TINY))
    size = np.minimum(np.minimum(rate, other), _HIGH_RATE) + bit
    return (np.abs(rate - other) <= share * size).all(axis=-1)


class Pool:
    """Allocations in order of promise. The users' own variables are as in the columns `like`."""

    def __init__(self, problem: ConicProblem, power: Floats, like: Floats | None) -> None:
        self._problem = problem
        self._like = like
        self._power = _repaired(problem, power)
        table = problem.table
        x, _ = problem.columns(self._power, like)
        self._rate = x[:, problem.stream_columns]
        self._value = np.nan_to_num(problem.ratios.value(x), nan=-np.inf)

        # What rests on a user's own variable cannot be judged without solving for it.
        is_unknown = _rests_on_own_variables(table)
        is_judged = ~table.rows.weight[:, is_unknown].any(axis=1)
        violation = row_violations(table, x, rough=True)[:, is_judged].clip(max=_WORST_VIOLATION).sum(axis=1)
        violation += outside_domain(table, x).sum(axis=1)
        violation += np.maximum(problem.shortfalls(x) - _ROUNDING, 0).sum(axis=1)
        self._violation = violation * (violation > TERM_TOLERANCE)
        standing = np.argsort(np.argsort(-self._value, kind="stable")) / len(x)
        if problem.ratios.utility.weight[:, is_unknown].any():
            standing = np.random.default_rng(0).random(len(x))
        self._order = np.argsort(standing + _VIOLATION_WEIGHT * self._violation, kind="stable")

    def better_than(self, value: float) -> Point | None:
        """The best allocation, if it is feasible and beats `value`."""
        best = int(np.where(self._violation > 0, -np.inf, self._value).argmax())
        point = self._problem.measure(self._power[best], self._like)
        return point if point.feasible and point.merit > value + _CLEAR_GAIN * abs(value) else None

    def next_away_from(self, visited: list[Floats]) -> Point | None:
        """The most promising allocation whose streams' rates are unlike all that were `visited`."""
        for share in _UNLIKE:
            is_new = np.ones(len(self._order), bool)
            for rate in visited:
                is_new &= ~is_near(self._rate, rate, share)
            if len(left := self._order[is_new[self._order]]):
                return self._problem.measure(self._power[left[0]], self._like)
        return None


def _rests_on_own_variables(table: Table) -> Any:
    """A mask of the columns."""
    is_unknown = np.zeros(table.columns, bool)
    for own in table.variables:
        is_unknown[own.columns] = True
    for node in table.nodes:
        weights = (form.flat().widened(table.columns).weight for form in node.arguments)
        is_unknown[node.columns] = any(weight[:, is_unknown].any() for weight in weights)
    return is_unknown


def _repaired(problem: ConicProblem, power: Floats) -> Floats:
    """`power`, brought within the linear limits on the powers and the ranges of the rates where it is not."""
    rows = problem.rows
    spare = np.minimum(power, problem.narrow[problem.layout.power]) - rows.least_power
    room = np.maximum(problem.limit - problem.limit_matrix @ rows.least_power, _TINY)
    with np.errstate(over="ignore"):
        fullest = (spare @ problem.limit_matrix.T / room).max(axis=1, initial=1.0)
    power = rows.least_power + spare / fullest[:, None]

    rate = rows.stream_rates(power)
    low = np.maximum(problem.low[problem.stream_columns], rows.stream_floor)
    high = np.maximum(problem.high[problem.stream_columns] * (1 - _ROUNDING), rows.stream_floor)
    wanted = np.clip(rate, low, high)
    wanted = problem.raised_to_floors(wanted, wanted @ (rows.owns / rows.owns.sum(axis=0)).T)
    is_off = (np.abs(wanted - rate) > _ROUNDING * np.minimum(wanted, 1.0)).any(axis=1)
    power[is_off] = problem.powers_for(wanted[is_off], problem.most_transmitted)
    return power
