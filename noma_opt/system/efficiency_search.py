"""Choosing clusters by the optimum that they give: greedily, and then by swaps."""

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints
from noma_opt.progress import progress
from noma_opt.radio.beams import DigitalBeams
from noma_opt.radio.precoding import ABSENT
from noma_opt.solvers.dispatch import solve
from noma_opt.system.best_set import CERTIFYING_GAPS, best_set
from noma_opt.system.bordering import Borderer
from noma_opt.system.cell import Cell
from noma_opt.system.efficiency_bound import EfficiencyBounds

_SHORTLIST = 2000
_MAX_PASSES = 10
_LEAST_GAIN = 1e-7  # Of a swap, relative.
_SOLVE_WORK = 2**21  # A step may solve this many sets over L³,
_FEWEST_SOLVES = 4  # and never fewer than these.
_TOO_FEW_TO_BOUND = 32
_CHEAP = 256  # So small a part of the budget is solved in one batch, which costs less than a round.
_ROUNDS, _FIRST_SOLVE = 16, 2  # Of refining the bounds.
_MOST_USERS_CERTIFIED = 16  # With more, branch and bound can take far longer than the search.


def _shortlist(cell: Cell, members: Ints, required: Ints) -> Ints:
    """At most `_SHORTLIST` candidates: those with required users, and each strong head's most correlated."""
    if len(members) <= _SHORTLIST:
        return members
    by_head = np.argsort(members[:, 0], kind="stable")
    heads = members[by_head, 0]
    rank = np.empty(len(members))
    rank[by_head] = np.arange(len(members)) - np.searchsorted(heads, heads)
    strength = np.argsort(np.argsort(-np.linalg.norm(cell.channel, axis=1)))
    priority = (1 + rank) * (1 + strength[members[:, 0]]) / (1 + 100 * np.isin(members, required).any(axis=1))
    return members[np.sort(np.argsort(priority, kind="stable")[:_SHORTLIST])]


class _PlaceSearch:
    """The search for the best cluster to put at `place` among `others`. Sets hold row numbers of `pool`."""

    def __init__(self, cell: Cell, pool: Ints, others: Ints, place: int, to_beat: float) -> None:
        self._cell, self._pool, self._others, self._place = cell, pool, others, place
        self.best, self.score = others, to_beat
        self.budget = max(_FEWEST_SOLVES, _SOLVE_WORK // (len(others) + 1) ** 3)

    def solve(self, options: Ints) -> None:
        sets = np.insert(np.tile(self._others, (len(options), 1)), self._place, options, axis=1)
        scores, self.budget = self._cell.scores(self._pool, sets, by_efficiency=True), self.budget - len(sets)
        if scores.max(initial=-np.inf) > self.score:
            self.best, self.score = sets[scores.argmax()], float(scores.max())

    def prune(self, options: Ints, bounds: EfficiencyBounds) -> tuple[Ints, Floats]:
        """The options that may still be the best, and their bounds."""
        for turn in range(_ROUNDS):
            with np.errstate(all="ignore"):
                bounds.refine()
            if turn == _FIRST_SOLVE:  # A good score lets the later rounds drop most options.
                likeliest = _by_falling(bounds.bound)[:1]
                self.solve(options[likeliest])
                bounds.bound[likeliest] = -np.inf
            bounds.keep(kept := np.flatnonzero(bounds.bound > self.score))
            if len(options := options[kept]) <= max(1, min(self.budget // _CHEAP, _TOO_FEW_TO_BOUND)):
                break
        return options, bounds.bound

    def solve_in_order(self, options: Ints, bound: Floats) -> None:
        """Until no bound is left above the best, or the budget is spent and some set is admitted."""
        width = max(2, min(self.budget // _CHEAP, _TOO_FEW_TO_BOUND))
        while (is_open := bound > self.score).any() and (self.budget > 0 or self.score == -np.inf):
            options, bound = options[is_open], bound[is_open]
            self.solve(options[:width])
            options, bound, width = options[width:], bound[width:], max(2, min(4 * width, self.budget))


def _by_falling(bound: Floats) -> Ints:
    """The order of the bounds. An infinite one is that of a singular set, which is unlikely to be good."""
    return np.argsort(-np.where(bound < np.inf, bound, 0.0), kind="stable")


class _ClusterSearch:
    """Sets are arrays of row numbers of `pool`."""

    def __init__(self, cell: Cell, pool: Ints, required: Ints) -> None:
        self._cell, self._pool, self._required = cell, pool, required
        self._sizes = (pool != ABSENT).sum(axis=1)
        has_spare_chains = cell.beam_count(cell.clusters) > cell.clusters
        # The bounds are those of zero-forcing on one beam a cluster. Elsewhere they only set the order.
        self._bounds_hold = cell.scenario.precoder == "zf" and not has_spare_chains
        self._borderer = Borderer(DigitalBeams(cell.channel) if has_spare_chains else cell.beams, pool)

    def score(self, chosen: Ints) -> float:
        return self._cell.scores(self._pool, chosen[None], by_efficiency=True)[0]

    def _bounds(self, others: Ints, options: Ints, rounds: int) -> EfficiencyBounds:
        sizes = np.column_stack([np.tile(self._sizes[others], (len(options), 1)), self._sizes[options]])
        with np.errstate(all="ignore"):
            bounds = EfficiencyBounds(self._cell, self._borderer.border(others, options), sizes)
            for _ in range(rounds):
                bounds.refine()
        return bounds

    def best_at(
        self, others: Ints, place: int, options: Ints, to_beat: float = -np.inf
    ) -> tuple[Ints, float]:
        """The best set that adds one of `options` at `place` and scores over `to_beat`, or `others`."""
        step = _PlaceSearch(self._cell, self._pool, others, place, to_beat)
        if len(options) <= (min(step.budget, _TOO_FEW_TO_BOUND) if self._bounds_hold else step.budget):
            step.solve(options)
        elif self._bounds_hold:
            options, bound = step.prune(options, self._bounds(others, options, 0))
            step.solve_in_order(options[order := _by_falling(bound)], bound[order])
        else:
            order = _by_falling(self._bounds(others, options, _FIRST_SOLVE + 1).bound)
            step.solve_in_order(options[order], np.full(len(order), np.inf))
        return step.best, step.score

    def _free(self, taken: Ints) -> NDArray[np.bool_]:
        users = self._pool[taken]
        return np.isin(self._pool, users[users != ABSENT]).sum(axis=1) == 0

    def grow(self, chosen: Ints) -> Ints:
        with progress("Adding the most efficient clusters", self._cell.clusters, done=len(chosen)) as advance:
            while len(chosen) < self._cell.clusters:
                larger, score = self.best_at(chosen, len(chosen), np.flatnonzero(self._free(chosen)))
                if score == -np.inf:
                    break
                chosen = larger
                advance()
        return chosen

    def swap(self, chosen: Ints) -> Ints:
        """Replace one cluster at a time by the best alternative, until none improves."""
        score, unimproved = self.score(chosen), 0
        with progress("Trying swaps") as advance:
            for turn in range(_MAX_PASSES * len(chosen)):
                place = turn % len(chosen)
                others, must_hold = (
                    np.delete(chosen, place),
                    np.intersect1d(self._pool[chosen[place]], self._required),
                )
                fits = self._free(others) & (np.isin(self._pool, must_hold).sum(axis=1) == len(must_hold))
                fits &= (self._pool != self._pool[chosen[place]]).any(axis=1)
                other, other_score = self.best_at(
                    others, place, np.flatnonzero(fits), score * (1 + _LEAST_GAIN)
                )
                if len(other) == len(chosen):
                    chosen, score, unimproved = other, other_score, 0
                unimproved += 1
                advance(note=f"EE {score:.5g}, {unimproved} of {len(chosen)} clusters settled")
                if unimproved == len(chosen):
                    break
        return chosen


def select_by_efficiency(cell: Cell, members: Ints, baseline: Ints, required: Ints) -> Ints:
    """Clusters at least as many and as efficient as `baseline`, which admission by correlation chose."""
    if not len(baseline):
        return baseline
    pool = np.vstack([baseline, _shortlist(cell, members, required)])
    search, start = _ClusterSearch(cell, pool, required), np.arange(len(baseline))
    greedy = search.grow(start[np.isin(baseline, required).any(axis=1)])
    chosen = max((start, greedy), key=lambda option: (len(option), search.score(option)))
    chosen = search.swap(chosen)
    while len(larger := search.grow(chosen)) > len(chosen):
        chosen = search.swap(larger)
    if len(chosen) > len(start):
        if _local_optimum(cell, pool, chosen) >= _local_optimum(cell, pool, start):
            return pool[chosen]
        chosen = search.swap(start)  # The further clusters cost more than they bring.
    return pool[_better(cell, pool, chosen, start)]


def _local_optimum(cell: Cell, pool: Ints, chosen: Ints) -> float:
    """The EE that `solve` finds for the system of the `chosen` clusters."""
    result = solve(cell.finished(len(chosen)).problems(pool, chosen[None])[0][0])
    return float(result.value) if result.feasible else -np.inf


def _better(cell: Cell, pool: Ints, chosen: Ints, start: Ints) -> Ints:
    """The search's scores overlook imperfect SIC, distortion, leaks to heads, and missing clusters' power."""
    if np.array_equal(chosen, start):
        return start
    sets, whole = np.array([chosen, start]), cell.finished(len(start))
    gaps = CERTIFYING_GAPS if pool[start].size <= _MOST_USERS_CERTIFIED else (None,)
    best = best_set(whole, pool, sets, whole.bounds(pool, sets), gaps)
    return start if best is None else sets[best]
