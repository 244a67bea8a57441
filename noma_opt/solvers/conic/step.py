"""One convex step of the local search (docs/conic-solvers.md#local-optima).

The users' terms stay as they are, on rates that are free variables. What is not convex is the equation that
ties the streams' rates to the powers. It is linearised within a trust region, may be missed at a penalty, and
its curvature enters the objective, as in sequential quadratic programming.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.model.terms.evaluation import fill_atoms
from noma_opt.solvers.conic.dinkelbach import least_of
from noma_opt.solvers.conic.graphs import squares
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.program import SOC, Affine, Program
from noma_opt.solvers.conic.rate_cones import divided, stacked_columns
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.term_cones import Scaling, TermsInProgram, add_terms

_DOMAIN_MARGIN = 1e-9  # Inside the atoms' domains, so that rounding cannot leave them.
_SNAP = 1e-10  # A power below this share of its unit is 0.
_TIE = 1e-6  # Rows whose rates differ by less, in the unit of a rate, are equally weak.
_MOST_UNIT = 100.0  # A power's unit is at most this many times the strongest power.
_LEAST_SIZE = 0.03  # Of its unit: the size of a rate or a power that is 0.
_INDEFINITE = 1e-6  # Of the largest eigenvalue: a negative one that is more than rounding.
_NEGLIGIBLE_CURVATURE = 1e-9  # Likewise, a positive one that is left out.
_HELD = 1e-4  # A column that moved by this share of the largest move is taken to be at a constraint.
_AUGMENTATION = 10.0  # Times the negative eigenvalue: what is added across such constraints.
_ENTRY_WEIGHT = 0.01  # Of the rates and of the objective, beside the powers, in the way to a feasible point.
_DEEPEST_FALL = 0.999  # A power that falls by more counts as falling by this share, which has a logarithm.
_DIFFERENCE_STEP = 1e-6  # Of a column's unit, for a derivative.
_TINY = 1e-300  # To divide by, in place of 0.


class ClimbIterate(NamedTuple):
    """Columns `x` that meet the terms. The streams' rates lie `mismatch` (S,) above what the powers give."""

    x: Floats
    value: float
    mismatch: Floats


class Step(NamedTuple):
    """The solution of a step. Prices are in the objective's unit.

    Attributes:
        gain: What the model promises for the objective.
        missed: (S,), by how much the linearised equation is missed.
        rate_price: For each row of the rate table, the objective gained for each bit/s/Hz more.
        length: The largest change of a power, in the measure of the trust region.
        scale: The largest slope of the objective.
        row_price: For each row of the terms' table.
    """

    reached: ClimbIterate
    gain: float
    missed: Floats
    rate_price: Floats
    length: float
    scale: float
    cap_price: Floats
    floor_price: Floats
    row_price: Floats


class LocalModel:
    """The problem around one iterate. `last` is the step before, whose multipliers give the curvature.

    Attributes:
        rate_unit: (S,), in bit/s/Hz.
    """

    def __init__(
        self, problem: ConicProblem, here: ClimbIterate, last: Step | None, came_from: Floats | None
    ) -> None:
        self._problem = problem
        self._here = here
        rows = problem.rows
        self._rate = here.x[problem.stream_columns]
        self._power = here.x[problem.layout.power]
        of_rate, of_level = rows.log_slopes(self._power)
        self._unit = self._power_units(np.maximum(of_rate + of_level, of_level).max(axis=0))
        of_rate *= self._unit
        of_level *= self._unit
        bits_per_nat = rows.band[rows.stream] / LN2
        self._slopes = bits_per_nat[:, None] * of_rate
        self._row_rates = rows.row_rates(self._power)

        usual = rows.band * (min(1.0, max((self._rate / rows.band).max(), of_rate.max() / LN2)) or 1.0)
        narrow = np.maximum(problem.narrow[problem.stream_columns], self._rate)
        self.rate_unit = np.where(narrow > 0, np.minimum(usual, narrow), usual)
        self._rate_size = np.maximum(self._rate, _LEAST_SIZE * self.rate_unit) * (narrow > 0)
        self._scaling = Scaling(self._column_sizes(), here.x, is_guess=not np.isfinite(here.value))

        price = np.zeros(len(rows.stream)) if last is None else last.rate_price
        tie_break = _TIE * self.rate_unit[rows.stream] * (price > 0)
        self._worst = np.lexsort((self._row_rates - tie_break, rows.stream))[rows.table.first_row[:-1]]
        """For each stream, the row that sets its rate; in a tie, one that holds it back."""
        self._root = np.zeros((0, len(self._unit)))
        if price.any():
            weight = price * bits_per_nat
            curvature = of_rate.T * weight @ (of_rate + of_level) + of_level.T * weight @ of_rate
            if problem.ratios.is_sum:
                curvature += self._curvature_of_ratios()
            self._root = self._convex_root(curvature, came_from)

    def _most_power(self) -> Floats:
        problem = self._problem
        return np.minimum(problem.most_transmitted @ problem.rows.sends, problem.narrow[problem.layout.power])

    def _power_units(self, steepest: Floats) -> Floats:
        """A power's unit is what doubles something that a receiver hears."""
        problem = self._problem
        with np.errstate(divide="ignore"):
            unit = np.minimum(1 / steepest, self._most_power())
        strongest = self._power[np.isinf(problem.narrow[problem.layout.power])].max(initial=0.0) or np.inf
        return np.maximum(np.minimum(unit, _MOST_UNIT * strongest), self._power) * problem.is_sent

    def _column_sizes(self) -> Floats:
        problem = self._problem
        rates = problem.layout.rate
        power = np.maximum(self._power, _LEAST_SIZE * self._unit)
        most_rate = np.maximum(problem.narrow[rates], self._here.x[rates])
        return problem.columns_of_v(
            np.minimum(problem.rows.owns @ self._rate_size, most_rate),
            problem.rows.sends @ power,
            np.where(power > 0, power, self._most_power()),
            self._rate_size,
        )

    def _column_slopes(self) -> Floats:
        """The gradients of the columns of `v` in the powers, with shared streams divided evenly."""
        rows = self._problem.rows
        of_streams = self._slopes[self._worst]
        of_users = rows.owns / rows.owns.sum(axis=0) @ of_streams
        return self._problem.columns_of_v(of_users, rows.sends * self._unit, np.diag(self._unit), of_streams)

    def _curvature_of_ratios(self) -> Floats:
        """What the differences of `_objective` leave out of a sum of ratios f = U / P: 2 ∇f ∇Pᵀ / P for each.

        For a single ratio that vanishes at the optimum. In a sum, only the sum of the ∇f does.
        """
        problem = self._problem
        moved = np.tile(self._here.x, (len(self._unit), 1))
        moved[:, : problem.layout.size] += _DIFFERENCE_STEP * self._column_slopes().T
        utility, consumption = problem.ratios.parts(self._here.x)
        moved_utility, moved_consumption = problem.ratios.parts(fill_atoms(problem.table, moved))
        of_ratio = (moved_utility / moved_consumption - utility / consumption) / _DIFFERENCE_STEP
        of_log_consumption = (moved_consumption / consumption - 1) / _DIFFERENCE_STEP
        product = np.nan_to_num(of_ratio @ of_log_consumption.T, posinf=0.0, neginf=0.0)
        return product + product.T

    def _convex_root(self, curvature: Floats, came_from: Floats | None) -> Floats:
        """A root of `curvature`, made definite with little change along the active constraints."""
        values, vectors = np.linalg.eigh(curvature)
        if values[0] < -_INDEFINITE * values[-1] and came_from is not None:
            held = self._held_directions(came_from)
            values, vectors = np.linalg.eigh(curvature - _AUGMENTATION * values[0] * held.T @ held)
        kept = values > _NEGLIGIBLE_CURVATURE * np.abs(values).max()
        return np.sqrt(values[kept] / 2)[:, None] * vectors.T[kept]

    def _held_directions(self, came_from: Floats) -> Floats:
        """The unit gradients of the columns of `v` that the last step did not move."""
        known = self._problem.layout.size
        change = np.abs(self._here.x[:known] - came_from[:known]) / np.maximum(self._scaling.size, _TINY)
        held = self._column_slopes()[change <= _HELD * change.max()]
        return held / np.maximum(np.linalg.norm(held, axis=1, keepdims=True), _TINY)

    def solve(self, runner: Runner, radius: float, penalty: float, after: Step | None = None) -> Step | str:
        """The step, or why there is none.

        Args:
            radius: The logarithm of the factor by which a power may change. If it is infinite, the step goes
                to the nearest point that meets the terms.
            penalty: The price of missing the equation, over the objective's slope.
            after: A step from this model, whose error in the equation is to be made up for.
        """
        problem = self._problem
        rows = problem.rows
        streams = len(self._unit)
        program = Program()
        change, rise, miss = (program.variables(streams) for _ in range(3))
        power = change * self._unit + self._power
        transmitted = rows.sends @ power
        stream_rate = rise * (self._rate_size * problem.reachable) + self._rate
        rate = divided(program, rows.owns, stream_rate, problem.narrow[problem.layout.rate])
        columns = stacked_columns(problem.layout, rate, transmitted, power, stream_rate)
        terms = add_terms(program, problem.table, problem.ratios, columns, self._scaling, _DOMAIN_MARGIN)

        linearised = self._slopes @ change + (self._row_rates if after is None else self._corrected(after))
        excess = stream_rate[rows.stream] - linearised
        missed = miss * self.rate_unit
        leeway = missed[rows.stream]
        equation = program.require(Affine.stack([leeway - excess, (leeway + excess)[self._worst]]))
        floors = program.require(rate - np.where(problem.has_own_floor, problem.floor, -np.inf))
        caps = program.require(problem.cap - transmitted)
        program.require(stream_rate[(rows.owns.sum(axis=1) > 1) @ rows.owns > 0])  # No floor holds these up.
        most_fall = np.minimum(self._power / np.maximum(self._unit, _TINY), -np.expm1(-radius))
        program.require(Affine.stack([change + most_fall, np.expm1(radius) - change, miss]))

        model = self._objective(program, terms)
        scale = float(model.slope[0]) or 1.0
        if radius == np.inf:
            distance = program.variables(1)
            program.confine(SOC, Affine.stack([distance, change, rise * _ENTRY_WEIGHT]), [2 * streams + 1])
            objective = model * (_ENTRY_WEIGHT / streams) - (distance + miss.sum()) * scale
        else:
            if len(self._root):
                model -= squares(program, self._root / np.sqrt(scale) @ change) * scale
            objective = model - miss.sum() * (penalty * scale)
        report = runner.maximise(program, objective, scale)
        if not report.solved:
            return report.detail

        rate_price, from_below = np.split(report.price(equation), [len(rows.stream)])
        rate_price[self._worst] -= from_below
        reached = self._iterate_at(terms.columns.at(report.x))
        moved = self._change_to(reached.x[problem.layout.power])
        return Step(
            reached=reached,
            gain=float(model.at(report.x)[0]),
            missed=np.maximum(missed.at(report.x), 0.0),
            rate_price=rate_price,
            length=float(np.abs(np.log1p(np.maximum(moved, -_DEEPEST_FALL))).max()),
            scale=scale,
            cap_price=report.price(caps),
            floor_price=report.price(floors),
            row_price=terms.row_prices(report),
        )

    def _iterate_at(self, x: Floats) -> ClimbIterate:
        problem = self._problem
        power = x[problem.layout.power]
        power = np.where(power > _SNAP * self._unit, power, 0.0)
        stream_rate = np.maximum(x[problem.stream_columns], 0.0)
        x = problem.columns_with(np.maximum(x[problem.layout.rate], 0.0), power, x, stream_rate)
        return ClimbIterate(x, float(problem.ratios.value(x)), stream_rate - problem.rows.stream_rates(power))

    def _corrected(self, step: Step) -> Floats:
        """The rows' rates here, shifted so that the linear model is right at the end of `step`."""
        power = step.reached.x[self._problem.layout.power]
        return self._problem.rows.row_rates(power) - self._slopes @ self._change_to(power)

    def _change_to(self, power: Floats) -> Floats:
        return (power - self._power) / np.maximum(self._unit, _TINY)

    def _objective(self, program: Program, terms: TermsInProgram) -> Affine:
        """The objective's rise, with each ratio replaced by a difference that has its slope here."""
        ratios = self._problem.ratios
        if not np.isfinite(self._here.value):
            return (terms.utility / np.maximum(terms.utility.slope, _TINY)).sum()
        utility, consumption = ratios.parts(self._here.x)
        ratio = np.full(len(utility), self._here.value) if ratios.is_least else utility / consumption
        consumed = terms.consumption
        if (ratio < 0).any() and ratios.has_curved_consumption(self._problem.table):
            consumed = self._tangent_consumption(terms.columns)  # More of it is now better.
        rises = (terms.utility - consumed * ratio) / consumption
        return least_of(program, rises) if ratios.is_least else rises.sum()

    def _tangent_consumption(self, columns: Affine) -> Affine:
        problem = self._problem
        x = self._here.x
        free = np.r_[(slice(problem.layout.size), *(own.columns for own in problem.table.variables))]
        steps = _DIFFERENCE_STEP * np.maximum(columns.slope[free], _TINY)
        moved = fill_atoms(problem.table, x + steps[:, None] * np.eye(len(x))[free])
        here = problem.ratios.parts(x).consumption
        slopes = np.nan_to_num((problem.ratios.parts(moved).consumption - here).T / steps)
        return slopes @ (columns[free] - x[free]) + here
