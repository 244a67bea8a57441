"""The bound of a problem under any terms, and its proof of infeasibility, from a convex relaxation.

The paper's downlink has a convex form of its own, and any other network the chords. See
docs/conic-solvers.md#bounds-and-proofs.
"""

from functools import partial

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import span
from noma_opt.model.terms.evaluation import Ratios
from noma_opt.solvers.conic.chord_relaxation import ChordRelaxation, network_scaling, relax_interference
from noma_opt.solvers.conic.cluster_relaxation import cluster_scaling, relax_clusters
from noma_opt.solvers.conic.clusters import Clusters
from noma_opt.solvers.conic.dinkelbach import RateModel, RatioSearch
from noma_opt.solvers.conic.problem import ConicProblem
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.term_cones import Scaling
from noma_opt.solvers.draft import INFEASIBLE, Draft

_EFFICIENT_SHARE = 0.1  # Of the circuits' power: what the amplifiers draw where efficiency tends to peak.
_CONSUMPTION_GAP = 1e-2  # The least consumption only scales what is left of a gap.


class Relaxation:
    """The searches that bound a problem: one, or one for each ratio of a sum.

    Args:
        tighten: Add what only terms that are not head-first need, or in a network the chords.

    Attributes:
        least_consumption: A lower bound for each of the objective's divisors.
    """

    def __init__(self, problem: ConicProblem, runner: Runner, *, tighten: bool) -> None:
        ratios = problem.ratios
        rate_model = rate_model_of(problem, tighten)
        scaling = first_scaling(problem)

        def search(ratios: Ratios, least_consumption: Floats | float = 0.0) -> RatioSearch:
            guess = float(ratios.value(scaling.near))
            return RatioSearch(
                problem.table,
                ratios,
                rate_model,
                scaling,
                runner,
                ranges=(problem.low, problem.high),
                least_consumption=least_consumption,
                dinkelbach_lambda=guess if 0 < guess < np.inf else 0.0,
            )

        least = span(*ratios.consumption, problem.low, problem.high).least
        for index in np.flatnonzero(~(least > 0)).tolist():
            least[index] = -search(ratios.part(index).thrift()).run(_CONSUMPTION_GAP).bound
        self.least_consumption = least
        if ratios.is_least:
            self.searches = [search(ratios, least)]
        else:
            self.searches = [search(ratios.part(index), lowest) for index, lowest in enumerate(least)]
        self.first = self.searches[0]

    def run(self, tolerance: float) -> "Relaxation":
        for search in self.searches:
            if search.run(tolerance).is_refuted:
                break
        return self

    @property
    def is_refuted(self) -> bool:
        return any(search.is_refuted for search in self.searches)

    @property
    def bound(self) -> float:
        return sum(search.bound for search in self.searches)


def rate_model_of(problem: ConicProblem, tighten: bool) -> RateModel:
    if problem.in_the_paper:
        return partial(relax_clusters, Clusters(problem), tighten)
    if not tighten:
        return partial(relax_interference, problem)
    chords = ChordRelaxation(problem)
    box = chords.space.root()
    if box.is_empty:
        return lambda program, scaling: _with_no_point(program, relax_interference(problem, program, scaling))
    return lambda program, scaling: chords.add(box, program, scaling).columns


def _with_no_point(program: Program, columns: Affine) -> Affine:
    program.require(Affine.fixed(-1.0))
    return columns


def likely_powers(problem: ConicProblem) -> Floats:
    """(T,), the most watts that the terms allow or, if less, about those at which efficiency peaks."""
    given = problem.given
    most = problem.most_transmitted
    if not given.objective.per_power:
        return most
    least = np.maximum(problem.least_transmitted, problem.low[problem.layout.cluster_power])
    circuit = given.circuit_power * given.amplifier_efficiency / len(most)
    at_high_snr = _EFFICIENT_SHARE * (circuit + problem.least_transmitted)
    at_low_snr = np.sqrt(circuit * np.nan_to_num(problem.lowest_level, posinf=0.0))
    return np.minimum(most, least + np.maximum(at_high_snr, at_low_snr))


def first_scaling(problem: ConicProblem) -> Scaling:
    transmitted = likely_powers(problem)
    if problem.in_the_paper:
        return cluster_scaling(Clusters(problem), transmitted)
    return network_scaling(problem, transmitted)


def refuted(draft: Draft, problem: ConicProblem) -> Draft:
    """Mark `draft` as proved infeasible by a relaxation."""
    table = problem.table
    names = ", ".join(map(table.name, sorted({*table.rows.term.tolist(), *table.domain.term.tolist()})))
    draft.arrays.code[0] = INFEASIBLE
    if table.dimensions.user:  # Then the floors and caps alone have been decided exactly.
        culprits = names or table.terms.utility_name
        draft.remarks[0] = f"the floors and caps can be met, but not together with {culprits}"
    else:
        draft.remarks[0] = "no allocation meets the floors and caps" + f" together with {names}" * bool(names)
    return draft
