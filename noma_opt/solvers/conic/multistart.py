"""Local searches from several starts, under the bound of a convex relaxation: `sca` under any terms.

See docs/conic-solvers.md#local-optima.
"""

from collections.abc import Iterator

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.model.tolerances import OPTIMALITY_GAP
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.prices import claim_prices
from noma_opt.solvers.conic.problem import ConicProblem, Point
from noma_opt.solvers.conic.relaxation import Relaxation, refuted
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.samples import neighbours, scattered
from noma_opt.solvers.conic.starts import NO_START, Pool, given_starts, is_near
from noma_opt.solvers.conic.step import ClimbIterate
from noma_opt.solvers.draft import CONVERGED, STALLED, Draft

_ROUGH_GAP = 1e-3  # The relaxation's tolerance, unless its bound may close.
_FEWEST_CLIMBS = 3
_MORE_FOR_EACH_OUTCOME = 3
_MOST_CLIMBS = 14  # As many again may start from neighbours that are better outright.
_NEARBY_EVERY = 3  # One climb in so many starts near the best point.
_SAME_VALUE = 1e-5  # Relative.
_SAME_RATES = 0.03  # See `is_near`.
_HOPELESS = 100.0  # A climb that lies so many times its last promise under the best point is given up.
_LEAST_LEAD = 0.1  # Of the optimality gap: by so much a later climb must beat the best.


class _Ascents:
    """Climbs from new starts for as long as they keep ending in new places."""

    def __init__(self, problem: ConicProblem, runner: Runner, relaxation: Relaxation) -> None:
        self._problem = problem
        self._runner = runner
        self._relaxation = relaxation
        self.climbs: list[Climb] = []
        self.best: Climb | None = None
        self._visited: list[Floats] = []
        self._ends: list[ClimbIterate] = []
        self._outcomes = 0
        self._is_refined = False
        # Equations part the feasible set, and streams without a floor can go off: both add local optima.
        can_go_off = not problem.rows.stream_floor[problem.is_sent].all()
        is_rugged = problem.table.rows.is_equality.any() or can_go_off
        self._fewest = _FEWEST_CLIMBS * (2 if is_rugged else 1)

    def run(self) -> None:
        for start in self._starts():
            self._visited.append(start.stream_rate)
            climb = Climb(self._problem, self._runner, start).run(self._is_pointless)
            self.climbs.append(climb)
            self._outcomes += not self._is_known(climb)
            self._ends.append(climb.here)
            self._visited.append(climb.here.x[self._problem.stream_columns])
            if climb.best is not None and self._lead(climb) > 0:
                self.best = climb
            if (self._runner.is_late and self.best is not None) or self.is_closed():
                break

    def is_closed(self) -> bool:
        if self.best is None or self.best.best is None:
            return False
        gap = self._problem.options.gap
        value = self.best.best.value
        searches = self._relaxation.searches
        reached = sum(search.history[-1].value if search.history else np.inf for search in searches)
        if relative_gap(value, reached) <= gap + _ROUGH_GAP and not self._is_refined:
            self._is_refined = relative_gap(value, self._relaxation.bound) > gap
            if self._is_refined:
                self._relaxation.run(gap / 10)
        return bool(relative_gap(value, self._relaxation.bound) <= gap)

    def _lead(self, climb: Climb) -> float:
        """Positive if `climb` is the new best. Between two that end alike, one that converged says more."""
        if self.best is None or self.best.best is None or climb.best is None:
            return np.inf
        lead = relative_gap(self.best.best.merit, climb.best.merit)
        return float(lead - OPTIMALITY_GAP * (self.best.converged - climb.converged + _LEAST_LEAD))

    def _starts(self) -> Iterator[Point]:
        problem = self._problem
        yield from given_starts(problem, self._relaxation)
        anywhere = Pool(problem, scattered(problem), self._relaxation.first.x)
        nearby = centre = None
        while len(self.climbs) < 2 * _MOST_CLIMBS:
            if self.best is not None and self.best.best is not centre and (centre := self.best.best):
                nearby = Pool(problem, neighbours(problem, centre), centre.x)
                if jump := nearby.better_than(centre.value) or anywhere.better_than(centre.value):
                    yield jump
                    continue
            wanted = min(self._fewest + _MORE_FOR_EACH_OUTCOME * (self._outcomes - 1), _MOST_CLIMBS)
            if len(self.climbs) >= (wanted if self.best is not None else _MOST_CLIMBS):
                return
            pools = [nearby, anywhere] if len(self.climbs) % _NEARBY_EVERY == 0 else [anywhere, nearby]
            found = (pool.next_away_from(self._visited) for pool in pools if pool is not None)
            if (start := next(filter(None, found), None)) is None:
                return
            yield start

    def _is_known(self, climb: Climb) -> bool:
        """Whether `climb` is where an earlier one ended, or has the value that one ended with."""
        rate = self._problem.stream_columns
        here = climb.here
        return any(
            abs(here.value - end.value) <= _SAME_VALUE * abs(end.value)
            or (here.value <= end.value and is_near(here.x[rate], end.x[rate], _SAME_RATES))
            for end in self._ends
        )

    def _is_pointless(self, climb: Climb, promise: float) -> bool:
        """Whether `climb` can only repeat an earlier one, or is settling well below the best."""
        if self.best is None or self.best.best is None or not self.best.converged:
            return False
        best = self.best.best.value
        return (climb.here.value < best and self._is_known(climb)) or is_hopeless(climb, promise, best)


def is_hopeless(climb: Climb, promise: float, best: float) -> bool:
    """Whether `climb`, whose last step promised so much, is settling well below the `best` value."""
    return best - climb.here.value > _HOPELESS * max(promise, 0.0)


def solve_locally(problem: ConicProblem, solver: str) -> Draft:
    """Climb from each start until the relaxation's bound closes, and keep the best."""
    draft = problem.blank_draft()
    runner = Runner(solver, problem.options)
    relaxation = Relaxation(problem, runner, tighten=True).run(_ROUGH_GAP)
    if relaxation.is_refuted:
        return refuted(draft, problem)
    ascents = _Ascents(problem, runner, relaxation)
    ascents.run()
    draft.arrays.iterations[0] = sum(climb.steps for climb in ascents.climbs)
    if (best := ascents.best) is None or best.best is None:
        if relaxation.run(problem.options.gap).is_refuted:
            return refuted(draft, problem)
        draft.remarks[0] = f"{NO_START}: {relaxation.first.detail or ascents.climbs[0].remark}"
        return draft
    problem.report(best.best, draft)
    has_converged = best.converged or ascents.is_closed()
    draft.history = best.history
    draft.remarks[0] = "" if has_converged else best.remark
    draft.arrays.code[0] = CONVERGED if has_converged else STALLED
    draft.arrays.bound[0] = relaxation.bound if np.isfinite(relaxation.bound) else np.nan
    if has_converged:
        claim_prices(problem, solver, best, draft)
    return draft
