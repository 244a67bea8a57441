"""Maximising a ratio, or the least of several, over a convex set: the optimum, its bound, or a proof of none.

Dinkelbach's method maximises U − λ P, and moves λ to the ratio that it finds. Each round is built in the
units of the last one's solution, so that those of the first need only be a guess. See
docs/conic-solvers.md#bounds-and-proofs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.model.terms.atoms import span
from noma_opt.model.terms.evaluation import Ratios, fill_atoms, row_violations
from noma_opt.model.terms.table import Table
from noma_opt.model.tolerances import TERM_TOLERANCE
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.proof import refute, upper_bound
from noma_opt.solvers.conic.run import ConicReport, Runner
from noma_opt.solvers.conic.term_cones import Scaling, TermsInProgram, add_terms

RateModel = Callable[[Program, Scaling], Affine]
"""Adds to a program what ties the columns of `v` together, and returns them."""
_MAX_ROUNDS = 25
_MAX_FAILURES = 4
_MAX_FUTILE_ROUNDS = 2  # In which λ has settled, and the gap does not fall to `_PROGRESS` of itself.
_PROGRESS = 0.1
_LEAST_UNIT_RATIO = 1e-3  # The most by which a unit falls from one round to the next.
_IDLE = 2e-3  # A column whose unit has fallen to this share may well be 0.
_DOMAIN_LEEWAY = 1e-9  # By this share a solver's point may lie outside an atom's domain.
_ATOM_MARGIN = 1e-3  # Of a range's end: cvxpy's form of an atom may differ a little from the atom.
_TINY = 1e-300  # To divide by, in place of 0.


class Round(NamedTuple):
    """A row of the result's `History`."""

    value: float
    dinkelbach_lambda: float
    gap: float
    number: int


class Difference(NamedTuple):
    """The least of the differences U − λ P, each over its weight, which is about its P."""

    objective: Affine
    weights: Floats


def least_difference(
    program: Program, ratios: Ratios, terms: TermsInProgram, near: Floats, dinkelbach_lambda: float
) -> Difference:
    """`near` are columns near the solution."""
    weights = ratios.parts(near).consumption
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 1.0)
    differences = (terms.utility - terms.consumption * dinkelbach_lambda) / weights
    return Difference(least_of(program, differences), weights)


def ratio_bound(
    dinkelbach_lambda: float, difference: float, weights: Floats, least_consumption: Floats | float
) -> float:
    """No ratio exceeds this, if no `Difference` exceeds `difference`."""
    if difference <= 0:
        return dinkelbach_lambda
    with np.errstate(divide="ignore"):
        return dinkelbach_lambda + float(np.max(difference * weights / np.maximum(least_consumption, 0.0)))


def least_of(program: Program, entries: Affine) -> Affine:
    """What `program` keeps under all `entries`."""
    if len(entries) == 1:
        return entries
    least = program.variables(1) * (entries.slope.max() or 1.0)
    program.require(entries - least)
    return least


def assume_ranges(program: Program, columns: Affine, low: Floats, high: Floats) -> None:
    """Let proofs use that the `columns` lie between `low` and `high` at every point that matters."""
    slope = columns.slope
    for sign, end in ((1.0, low), (-1.0, high)):
        known = np.isfinite(end) & (slope > 0)
        room = (columns[known] - end[known]) * sign + _ATOM_MARGIN * np.abs(end[known])
        program.assumed.append(room / slope[known])


def true_columns(table: Table, x: Floats) -> Floats:
    """A solver's columns `x`, with the atoms at their true values."""
    known = table.layout.size
    x[:known] = np.maximum(x[:known], 0.0)
    return fill_atoms(table, x[None], _DOMAIN_LEEWAY)[0]


@dataclass
class RatioSearch:
    """A search, which can be taken further at a finer tolerance.

    Attributes:
        ranges: Bounds on the table's columns, at every point that matters. Without them nothing is proved.
        least_consumption: A lower bound for each of the consumptions.
        margin: How far inside their domains the atoms stay, relative to their size.
        solutions: The columns at each round's solution, with the atoms at their true values.
        detail: Why the last solve failed.
    """

    table: Table
    ratios: Ratios
    rate_model: RateModel
    scaling: Scaling
    runner: Runner
    ranges: tuple[Floats, Floats] | None = None
    least_consumption: Floats | float = 0.0
    dinkelbach_lambda: float = 0.0
    margin: float = 0.0
    solutions: list[Floats] = field(default_factory=list)
    bound: float = np.inf
    is_refuted: bool = False
    detail: str = ""
    history: list[Round] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._first_size = self.scaling.size
        self._is_ratio = bool(self.ratios.consumption.weight.any())
        if not self._is_ratio:
            self.dinkelbach_lambda = 0.0
            if self.ranges is not None:
                most_utility = span(*self.ratios.utility, *self.ranges).most
                self.bound = float((most_utility / self.ratios.consumption.constant).min())

    @property
    def x(self) -> Floats | None:
        """The last solution."""
        return self.solutions[-1] if self.solutions else None

    def run(self, tolerance: float) -> "RatioSearch":
        """Go on until the bound is within `tolerance` of the solution's value, or until nothing is gained."""
        failures = futile_rounds = 0
        gap = np.inf
        may_restore = self.ranges is not None
        for _ in range(_MAX_ROUNDS):
            program = Program()
            columns = self.rate_model(program, self.scaling)
            terms = add_terms(program, self.table, self.ratios, columns, self.scaling, self.margin)
            if self.ranges is not None:
                assume_ranges(program, terms.columns, *self.ranges)
            near = self.scaling.near
            difference = least_difference(program, self.ratios, terms, near, self.dinkelbach_lambda)
            report = self.runner.maximise(program, difference.objective)
            if not report.solved:
                self.detail = report.detail
                failures += 1
                self.is_refuted, nearest = refute(program, self.runner)
                if self.is_refuted or nearest is None or failures == _MAX_FAILURES:
                    break
                self._move_to(terms.columns.at(nearest))
                if failures > 1:
                    self._enlarge_units()
                continue

            x = self._move_to(terms.columns.at(report.x))
            self.solutions.append(x)
            with np.errstate(all="ignore"):
                claimed = float((terms.utility.at(report.x) / terms.consumption.at(report.x)).min())
            value = float(self.ratios.value(x))
            value = value if np.isfinite(value) else claimed
            wanted = tolerance * abs(value)
            is_settled = self._settle(program, report, difference, value, wanted)
            number = len(self.history)
            self.history.append(Round(value, self.dinkelbach_lambda, relative_gap(value, self.bound), number))
            self.runner.say(f"convex form: value {value:.9g}, bound {self.bound:.9g}")
            self.dinkelbach_lambda = self._next_lambda(value)

            futile_rounds += is_settled and not self.bound - value < _PROGRESS * gap
            gap = self.bound - value
            violation = row_violations(self.table, x[None]).max(initial=0.0)
            holds = violation <= max(tolerance, TERM_TOLERANCE / 10)
            is_closed = (self.bound if self.ranges else claimed) - value <= 2 * wanted
            if (is_settled and is_closed and holds) or futile_rounds == _MAX_FUTILE_ROUNDS:
                break
            if is_settled and may_restore:
                may_restore = False
                futile_rounds -= self._restore_idle_units()
        return self

    def _settle(
        self, program: Program, report: ConicReport, difference: Difference, value: float, wanted: float
    ) -> bool:
        """Whether a proof at this λ would be close enough, or λ will not move. If so, prove the bound."""
        reached = float(difference.objective.at(report.x)[0])
        promised = self._bound_from(reached, difference.weights) - value
        is_settled = min(promised, abs(self._next_lambda(value) - self.dinkelbach_lambda)) <= wanted
        if is_settled and self.ranges is not None:
            per_difference = max(self._bound_from(1.0, difference.weights) - self.dinkelbach_lambda, _TINY)
            doubt = upper_bound(program, report, self.runner, wanted / per_difference)
            self.bound = float(np.fmin(self.bound, self._bound_from(reached + doubt, difference.weights)))
        return bool(is_settled)

    def _next_lambda(self, value: float) -> float:
        if not self._is_ratio or not np.isfinite(value):
            return self.dinkelbach_lambda
        # Under a curved consumption, a negative λ would leave the difference not concave.
        return max(value, 0.0) if self.ratios.has_curved_consumption(self.table) else value

    def _move_to(self, x: Floats) -> Floats:
        x = true_columns(self.table, x)
        known = x[: self.table.layout.size]
        self.scaling = Scaling(np.maximum(known, _LEAST_UNIT_RATIO * self.scaling.size), x)
        return x

    def _enlarge_units(self) -> None:
        """After a failure at a feasible point's units, as the optimum may lie far beyond that point."""
        if self.ranges is not None:
            size = self.scaling.size
            larger = np.clip(self.ranges[1][: len(size)], size, size / _LEAST_UNIT_RATIO)
            self.scaling = Scaling(larger, self.scaling.near, is_guess=True)

    def _restore_idle_units(self) -> bool:
        """Give the columns that have gone to 0 their first units again, and say whether there are any.

        Such a column belongs to a link that is off. In ever smaller units its range grows so long that a
        solver's residual spoils the proof.
        """
        size = self.scaling.size
        usual = self._first_size.copy()
        powers = slice(self.table.layout.cluster_power.start, self.table.layout.power.stop)
        usual[powers] *= min(size[powers].max() / max(usual[powers].max(), _TINY), 1.0)
        is_idle = size < _IDLE * usual
        self.scaling = self.scaling._replace(size=np.where(is_idle, usual, size))
        return bool(is_idle.any())

    def _bound_from(self, difference: float, weights: Floats) -> float:
        if not self._is_ratio:  # The weights are the constant consumptions.
            return difference
        return ratio_bound(self.dinkelbach_lambda, difference, weights, self.least_consumption)
