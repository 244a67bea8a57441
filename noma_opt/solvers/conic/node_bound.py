"""Bounding the objective over one box, and narrowing the box to where it can beat a target.

See docs/conic-solvers.md#branch-and-bound. Nothing here rests on a solver's verdict: `proof` checks it all.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import span
from noma_opt.solvers.conic.chord_relaxation import ChordRelaxation, WeakestRows
from noma_opt.solvers.conic.dinkelbach import assume_ranges, least_difference, ratio_bound, true_columns
from noma_opt.solvers.conic.directions import needs_lower_side
from noma_opt.solvers.conic.level_box import LevelBox
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.proof import enclose_above, refute, upper_bound
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.term_cones import Scaling, TermsInProgram, add_terms

_LEAST_SIZE = 0.03  # Of the most that a column can be: its unit, where it is near 0.
_ACCURACY = 0.01  # Of the relaxation's excess over the target: a proof that is off by less is close enough.
_PAD = 1e-11  # By this share a range is left wider than computed, so that rounding cuts nothing off.


class RelaxedOptimum(NamedTuple):
    """The solution of a box's relaxation. Prices are in the unit of its program's objective.

    Attributes:
        x: The table's columns.
        rate_price: (S,), for a bit/s/Hz more of each stream.
        chord_price: For a nat less of each level's chord.
        scale: The largest slope of the objective.
        ratio_errors: In a sum of ratios, by how much each is overstated; else empty.
    """

    x: Floats
    rate_price: Floats
    chord_price: Floats
    scale: float
    weakest: WeakestRows | None
    ratio_errors: Floats


class BoxBound(NamedTuple):
    """No feasible point of the box that beats the target exceeds `bound`, or lies outside `box`.

    Attributes:
        optimum: None if the solver found none; then `detail` has its words.
        rows: The size of the program, as a measure of the work.
    """

    bound: float
    box: LevelBox
    optimum: RelaxedOptimum | None
    rows: int
    detail: str = ""


class BoxBounder:
    """Bounds the boxes of one problem.

    Args:
        usual_size: The units of the columns of `v` in the whole problem.
    """

    def __init__(self, chords: ChordRelaxation, runner: Runner, usual_size: Floats) -> None:
        self._chords = chords
        self._runner = runner
        self._usual_size = usual_size
        problem = chords.problem
        self._needs_lower_side = [
            needs_lower_side(problem.table, problem.ratios, is_negative=is_negative)
            for is_negative in (False, True)
        ]

    def bound(self, box: LevelBox, near: Floats, target: float) -> BoxBound:
        """`near` are columns near the solution. `target` is −∞ while no feasible point is known."""
        problem = self._chords.problem
        space = self._chords.space
        ratios = problem.ratios
        scaling = self._scaling(box, near)
        program = Program()
        rows = self._chords.add(box, program, scaling, from_below=self._needs_lower_side[int(target < 0)])
        terms = add_terms(program, problem.table, ratios, rows.columns, scaling)
        assume_ranges(program, terms.columns, *(end[: problem.table.columns] for end in box))

        # The program maximises an excess over `level`: the sum less it, or the least U − λ P with λ at it.
        level = target if target > -np.inf else 0.0
        if ratios.has_curved_consumption(problem.table):
            level = max(level, 0.0)
        if ratios.is_sum:
            each = self._add_ratios(program, terms, box)
            excess = each.sum() - level
        else:
            excess, weights = least_difference(program, ratios, terms, scaling.near, level)
        report = self._runner.maximise(program, excess)

        reached = float(excess.at(report.x)[0])
        wanted = _ACCURACY * abs(reached)
        if level == target:
            most_excess, variables = enclose_above(program, excess, report, self._runner, wanted)
            if most_excess > 0:
                box = self._narrowed(
                    box, Affine.stack([rows.columns, rows.heard, terms.consumption]), variables
                )
        elif report.solved:
            most_excess = reached + upper_bound(program, report, self._runner, wanted)
        else:
            most_excess = -np.inf if refute(program, self._runner).is_proved else np.inf

        if most_excess == -np.inf:
            bound = target
        elif ratios.is_sum:
            bound = level + most_excess
        else:
            bound = ratio_bound(level, most_excess, weights, box.low[space.consumption])
        bound = min(bound, self._interval_bound(box))
        size = len(report.program.offset)
        if not report.solved:
            return BoxBound(bound, box, None, size, report.detail)
        x = true_columns(problem.table, terms.columns.at(report.x))
        optimum = RelaxedOptimum(
            x=x,
            rate_price=np.abs(report.price(rows.rates)),
            chord_price=report.price(rows.chords),
            scale=report.scale,
            weakest=rows.weakest,
            ratio_errors=each.at(report.x) - np.divide(*ratios.parts(x)) if ratios.is_sum else np.empty(0),
        )
        return BoxBound(bound, box, optimum, size)

    def _interval_bound(self, box: LevelBox) -> float:
        """From the ranges alone. It is exact where a limit leaves the utility next to nothing."""
        ratios = self._chords.problem.ratios
        most_utility = span(*ratios.utility, *box).most
        least_consumed, most_consumed = (end[self._chords.space.consumption] for end in box)
        with np.errstate(invalid="ignore"):
            each = most_utility / np.where(most_utility > 0, least_consumed, most_consumed)
        return float(np.nan_to_num(each.min() if ratios.is_least else each.sum(), nan=np.inf, posinf=np.inf))

    def _scaling(self, box: LevelBox, near: Floats) -> Scaling:
        table = self._chords.problem.table
        known = table.layout.size
        near = near.copy()
        near[:known] = np.clip(near[:known], box.low[:known], box.high[:known])
        size = np.maximum(near[:known], _LEAST_SIZE * np.minimum(box.high[:known], self._usual_size))
        return Scaling(size, true_columns(table, near), is_guess=True)

    def _add_ratios(self, program: Program, terms: TermsInProgram, box: LevelBox) -> Affine:
        """Variables t with t P ≤ U, where McCormick's two planes stand for the product."""
        problem = self._chords.problem
        least_consumed, most_consumed = (end[self._chords.space.consumption] for end in box)
        least_utility, most_utility = span(*problem.ratios.utility, *box)  # They are weighted sums of rates.
        least = least_utility.clip(min=0) / most_consumed * (1 - _PAD)
        most = most_utility / least_consumed * (1 + _PAD)
        ratio = program.variables(len(most)) * most
        consumed = terms.consumption
        program.require(Affine.stack([ratio - least, most - ratio]))
        program.require(Affine.stack([consumed - least_consumed, most_consumed - consumed]))
        program.require(terms.utility - (consumed * least + (ratio - least) * least_consumed))
        has_most = most_consumed < np.inf
        upper_plane = consumed[has_most] * most[has_most] + (ratio - most)[has_most] * most_consumed[has_most]
        program.require(terms.utility[has_most] - upper_plane)
        return ratio

    def _narrowed(self, box: LevelBox, tracked: Affine, variables: tuple[Floats, Floats]) -> LevelBox:
        """`tracked` are the columns of `v`, the levels and the consumptions, in the program's `variables`."""
        space = self._chords.space
        where = np.r_[: space.problem.layout.size, space.heard, space.consumption]
        least, most = span(tracked.data[:, 1:], tracked.constant, *variables)
        low, high = (end.copy() for end in box)
        low[where] = np.fmax(low[where], least - _PAD * np.abs(least))
        high[where] = np.fmin(high[where], most + _PAD * np.abs(most))
        return LevelBox(low, high)
