"""`sca` under any terms: local searches from several starts, under the bound of a convex relaxation."""

from collections.abc import Iterator

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.problem import flat_arrays
from noma_opt.model.result import OPTIMALITY_GAP, relative_gap
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.meter import Meter, Point
from noma_opt.solvers.conic.prices import claim_prices
from noma_opt.solvers.conic.relaxation import Relaxation, refuted
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.start import NO_START, Pool, given_starts, is_near, neighbours, scattered
from noma_opt.solvers.conic.step import Iterate
from noma_opt.solvers.draft import CONVERGED, STALLED, Draft

_ROUGH = 1e-3  # The relaxation's tolerance, unless its bound may close.
_FEWEST_CLIMBS, _MORE_FOR_EACH_OUTCOME, _MOST_CLIMBS = 3, 3, 14


class _Ascents:
    """Climbs from new starts for as long as they keep ending in new places."""

    def __init__(self, meter: Meter, runner: Runner, relaxation: Relaxation) -> None:
        self._meter, self._runner, self._relaxation = meter, runner, relaxation
        self.climbs: list[Climb] = []
        self.best: Climb | None = None
        self._visited: list[Floats] = []
        self._ends: list[Iterate] = []
        self._outcomes, self._is_refined = 0, False
        # Equations part the feasible set, and users without a floor can go off: both make more local optima.
        is_rugged = meter.table.rows.is_equality.any() or not meter.floor[meter.present].all()
        self._fewest = _FEWEST_CLIMBS * (2 if is_rugged else 1)

    def run(self) -> None:
        for start in self._starts():
            self._visited.append(start.rate.ravel())
            climb = Climb(self._meter, self._runner, start).run(self._is_pointless)
            self.climbs.append(climb)
            self._outcomes += not self._is_known(climb)
            self._ends.append(climb.here)
            self._visited.append(climb.here.x[self._meter.layout.rate])
            if climb.best is not None and self._lead(climb) > 0:
                self.best = climb
            if (self._runner.is_late and self.best is not None) or self.is_closed():
                break

    def is_closed(self) -> bool:
        if self.best is None or self.best.best is None:
            return False
        gap, value = self._meter.options.gap, self.best.best.value
        searches = self._relaxation.searches
        reached = sum(search.history[-1][0] if search.history else np.inf for search in searches)
        if relative_gap(value, reached) <= gap + _ROUGH and not self._is_refined:
            self._is_refined = relative_gap(value, self._relaxation.bound) > gap
            if self._is_refined:
                self._relaxation.run(gap / 10)
        return bool(relative_gap(value, self._relaxation.bound) <= gap)

    def _lead(self, climb: Climb) -> float:
        """Positive if `climb` is the new best. Between two that end alike, one that converged says more."""
        if self.best is None or self.best.best is None or climb.best is None:
            return np.inf
        lead = relative_gap(self.best.best.merit, climb.best.merit)
        return float(lead - OPTIMALITY_GAP * (self.best.converged - climb.converged + 0.1))

    def _starts(self) -> Iterator[Point]:
        meter, like = self._meter, self._relaxation.first.x
        yield from given_starts(meter, self._relaxation)
        anywhere, nearby, centre = Pool(meter, scattered(meter), like), None, None
        while len(self.climbs) < 2 * _MOST_CLIMBS:
            if self.best is not None and self.best.best is not centre and (centre := self.best.best):
                nearby = Pool(meter, neighbours(meter, centre), centre.x)
                if jump := nearby.better_than(centre.value) or anywhere.better_than(centre.value):
                    yield jump
                    continue
            wanted = min(self._fewest + _MORE_FOR_EACH_OUTCOME * (self._outcomes - 1), _MOST_CLIMBS)
            if len(self.climbs) >= (wanted if self.best is not None else _MOST_CLIMBS):
                return
            pools = [nearby, anywhere] if len(self.climbs) % 3 == 0 else [anywhere, nearby]
            found = (pool.next_away_from(self._visited) for pool in pools if pool is not None)
            if (start := next(filter(None, found), None)) is None:
                return
            yield start

    def _is_known(self, climb: Climb) -> bool:
        """Whether `climb` is where an earlier one ended, or has the value that one ended with."""
        rate, here = self._meter.layout.rate, climb.here
        return any(
            abs(here.value - end.value) <= 1e-5 * abs(end.value)
            or (here.value <= end.value and is_near(here.x[rate], end.x[rate], 0.03))
            for end in self._ends
        )

    def _is_pointless(self, climb: Climb, promise: float) -> bool:
        """Whether `climb` can only repeat an earlier one, or is settling well below the best."""
        if self.best is None or self.best.best is None or not self.best.converged:
            return False
        short = self.best.best.value - climb.here.value
        return short > 0 and (self._is_known(climb) or 100 * promise < short)


def solve_sca(meter: Meter, solver: str) -> Draft:
    """Climb from each start until the relaxation's bound closes, and keep the best."""
    draft, runner = Draft.blank(flat_arrays(meter.problem)), Runner(solver, meter.options)
    relaxation, drafted = Relaxation(meter, runner, tighten=True).run(_ROUGH), draft.arrays
    if relaxation.is_refuted:
        return refuted(draft, meter)
    ascents = _Ascents(meter, runner, relaxation)
    ascents.run()
    drafted.iterations[0] = sum(climb.steps for climb in ascents.climbs)
    if (best := ascents.best) is None or best.best is None:
        if relaxation.run(meter.options.gap).is_refuted:
            return refuted(draft, meter)
        draft.remarks[0] = f"{NO_START}: {relaxation.first.detail or ascents.climbs[0].remark}"
        return draft
    meter.report(best.best, draft)
    has_converged = best.converged or ascents.is_closed()
    draft.history, draft.remarks[0] = best.history, "" if has_converged else best.remark
    drafted.code[0] = CONVERGED if has_converged else STALLED
    drafted.bound[0] = relaxation.bound if np.isfinite(relaxation.bound) else np.nan
    if has_converged:
        claim_prices(meter, solver, best, draft)
    return draft
