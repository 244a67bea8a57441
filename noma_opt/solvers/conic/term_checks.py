"""Judging users' terms at powers that are given.

That leaves the users' own variables to be chosen, and the division of shared streams. They are chosen to meet
the terms and to make the objective greatest.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import AnyProblem, differs_in_form, network_arrays, present_masks
from noma_opt.model.division import user_rates
from noma_opt.model.terms.analysis import constants_by_problem
from noma_opt.model.terms.evaluation import Ratios, columns_of, fill_atoms, outside_domain, row_violations
from noma_opt.model.terms.expressions import Terms
from noma_opt.model.terms.lifting import Form
from noma_opt.model.terms.table import OBJECTIVE, Table
from noma_opt.model.tolerances import TERM_TOLERANCE
from noma_opt.model.wiring import has_shared_streams, stream_of_shares
from noma_opt.solvers.conic.dinkelbach import RatioSearch
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.rate_cones import divided
from noma_opt.solvers.conic.rate_matrices import division_near
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.term_cones import Scaling

_SLIP = 0.25  # Of the tolerance: by so much the rates and powers may give way while the rest is sought.
_SIZE_OF_ZERO = 1e-3  # Of the largest column.
_DOMAIN_MARGIN = 1e-9
_SEARCH_GAP = 1e-8


class GivenPowers(NamedTuple):
    """Allocations of a flat batch: `power` and `stream_rate` (B, S), and the users' `rate` (B, U)."""

    power: Floats
    stream_rate: Floats
    rate: Floats


class Judged(NamedTuple):
    """For each problem: the objective, the consumed watts, the users' rates, and a sentence a failure."""

    value: Floats
    consumed: Floats
    rate: Floats
    failures: list[list[str]]


def judge_terms(problem: AnyProblem, given: GivenPowers, tolerance: float, *, redivide: bool) -> Judged:
    """Judge the allocations. The objective is NaN where it has no value.

    Args:
        redivide: Seek the best division of shared streams, among those that are no further under any floor.
    """
    if not len(given.rate):
        return Judged(np.empty(0), np.empty(0), given.rate, [])
    redivide = redivide and has_shared_streams(network_arrays(problem).wiring)
    table = None if differs_in_form(problem) else Table(Terms.standalone(problem, present_masks(problem)[0]))
    if table is None or ((table.variables or redivide) and problem.batch_shape):
        each = [
            judge_terms(
                problem[index], GivenPowers._make(part[[b]] for part in given), tolerance, redivide=redivide
            )
            for b, index in enumerate(np.ndindex(problem.batch_shape))
        ]
        return Judged(
            value=np.concatenate([single.value for single in each]),
            consumed=np.concatenate([single.consumed for single in each]),
            rate=np.concatenate([single.rate for single in each]),
            failures=[single.failures[0] for single in each],
        )

    leeway = tolerance * (tolerance > TERM_TOLERANCE)

    def columns_with(rate: Floats) -> Floats:
        return fill_atoms(table, columns_of(table, rate, given.power, None, given.stream_rate), leeway)

    rate = given.rate
    x = columns_with(rate)
    chosen = _best_choice(problem, table, x[0], tolerance, redivide) if table.variables or redivide else None
    if chosen is not None and redivide:
        arrays = network_arrays(problem)
        division = division_near(
            arrays.wiring, given.stream_rate, chosen[table.layout.rate], arrays.min_rate[0]
        )
        rate = user_rates(arrays.wiring, given.stream_rate, division)
        x = columns_with(rate)
    if table.variables:
        if chosen is None:
            names = ", ".join(table.terms.names) or table.terms.utility_name
            nothing = np.full(1, np.nan)
            failure = f"no values of the extra variables were found that meet {names}"
            return Judged(nothing, nothing, rate, [[failure]])
        x = chosen[None]
        leeway = tolerance

    objectives = [Ratios.of(table, problem, b) for b in range(len(x))]
    values = np.array([ratios.value(point) for ratios, point in zip(objectives, x, strict=True)])
    watts = np.array(
        [ratios.parts(point).consumption.sum() for ratios, point in zip(objectives, x, strict=True)]
    )
    return Judged(values, watts, rate, _failures(problem, table, x, values, tolerance, leeway))


def _failures(
    problem: AnyProblem, table: Table, x: Floats, value: Floats, tolerance: float, leeway: float
) -> list[list[str]]:
    """A sentence for each term that fails at the columns `x`. If the objective does, `value` is NaN."""
    violation = row_violations(table, x, constants_by_problem(problem, table))
    is_outside = outside_domain(table, x, leeway)
    failures: list[list[str]] = [[] for _ in x]
    for term in range(OBJECTIVE, len(problem.constraints)):
        worst = violation[:, table.rows.term == term].max(axis=1, initial=0.0)
        worst[is_outside[:, table.domain.term == term].any(axis=1)] = np.inf
        if term == OBJECTIVE:
            value[(worst > tolerance) | np.isinf(value)] = np.nan
            worst[np.isnan(value)] = np.inf
        for b in np.flatnonzero(worst > tolerance).tolist():
            if worst[b] < np.inf:
                failures[b].append(f"{table.name(term)} is violated by {worst[b]:.2g} (relative)")
            else:
                failures[b].append(f"{table.name(term)} has no value here, outside its domain")
    return failures


def _best_choice(
    problem: AnyProblem, table: Table, x: Floats, tolerance: float, redivide: bool
) -> Floats | None:
    """The columns `x`, with the best own variables and division that meet the terms, if any."""
    layout = table.layout
    known = x[: layout.size]
    arrays = network_arrays(problem)
    owns = np.zeros((layout.rate.stop, len(arrays.wiring.band)))
    owns[arrays.wiring.owner, stream_of_shares(arrays.wiring)] = 1.0
    size = np.where(known > 0, known, _SIZE_OF_ZERO * known.max() or 1.0)

    def held(program: Program, scaling: Scaling) -> Affine:
        slip = program.variables(len(known))
        program.require(Affine.stack([slip + 1.0, 1.0 - slip]))
        columns = slip * (known * tolerance * _SLIP) + known
        if not redivide:
            return columns
        rate = divided(program, owns, columns[layout.stream_rate], np.full(len(owns), np.inf))
        program.require(rate - np.minimum(arrays.min_rate[0], known[layout.rate]))
        return Affine.stack([rate, columns[layout.rate.stop :]])

    ratios = Ratios.of(table, problem)
    if ratios.is_sum:  # Each is taken over its consumption here.
        weights = 1 / np.nan_to_num(ratios.parts(x).consumption, nan=1.0)[None]
        utility = Form(*(weights @ part for part in ratios.utility))
        ratios = Ratios(utility, Form(np.zeros((1, len(x))), np.ones(1)), is_least=False)
    scaling = Scaling(size, x, is_guess=True)
    search = RatioSearch(table, ratios, held, scaling, Runner("CLARABEL"), margin=_DOMAIN_MARGIN)
    return search.run(_SEARCH_GAP).x
