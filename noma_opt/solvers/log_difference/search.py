"""The search for a good allocation and a first bound. See docs/sums-of-streams.md#a-local-optimum."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.solvers.log_difference.block_bound import bound_block, priced_gain
from noma_opt.solvers.log_difference.branching import grow, root_of
from noma_opt.solvers.log_difference.capacity_bound import capacity_bound, is_degraded, margins_at
from noma_opt.solvers.log_difference.formulation import Formulation, Goal
from noma_opt.solvers.log_difference.levels import rate_levels
from noma_opt.solvers.log_difference.local_optimum import Summit, climb
from noma_opt.solvers.log_difference.streams import Allocation, StreamProblem
from noma_opt.solvers.tree.nodes import OpenNodes, highest_bound, target_of, with_root

FULFILLED = 1 - 1e-9
"""A bound on `Goal.FULFILMENT` that is no higher proves that there is no feasible point."""
PROGRESS = 1e-9
"""The least relative gain that is more than the same optimum, found again."""
_ALIKE = 1e-7  # The relative distance within which an allocation has the multipliers of another.
_WIDE_MARGIN = 0.1  # By which a start from afar lies inside the inequalities,
NARROW_MARGIN = 0.01  # and one that is near its basin.
_ROOT_ACCURACY = 0.05  # See `chord_bound`.
_MOVE_BUDGET = 2e5  # Climbs after moves, times the work of one of their steps.
_SILENT = 1e-30  # The share of their ranges under which the variables have sunk to 0.
_SOLOISTS = 2  # How many streams of each block are tried alone.
_BLOCK_ROUNDS = 5  # Of bounding the blocks one by one.
_SPARE_SHARE = 0.5  # The blocks may use this much of the gap, and the rest is for those that need more.
_IS_ON = 1e-3  # The share of its highest rate from which a stream counts as on.


class StreamSearch:
    """The best allocation of one problem so far, and the ways to improve and to bound it.

    Attributes:
        summit: That of the climb which gives the multipliers of `best`; None if none does.
        bound: On the objective.
        is_refuted: Whether it is proved that nothing is feasible.
        steps: The Newton steps so far. One on a single block counts as its share.
        history: A row of `History` for each improvement.
    """

    def __init__(self, problem: StreamProblem) -> None:
        self.problem = problem
        self.levels = rate_levels(problem)
        self._even = np.ones(len(problem.stream_of_share))
        self.best = problem.measure(np.zeros(len(problem.noise)), self._even)
        self.summit: Summit | None = None
        self.bound = np.inf
        self.is_refuted = False
        self.steps = 0.0
        self.history: list[tuple[float, float, float, int]] = []
        self._formulations: dict[tuple[Goal, bool], Formulation] = {}

    def formulation(self, goal: Goal = Goal.OBJECTIVE, *, is_relaxed: bool = False) -> Formulation:
        if (goal, is_relaxed) not in self._formulations:
            self._formulations[goal, is_relaxed] = Formulation(
                self.problem, self.levels, goal, is_relaxed=is_relaxed
            )
        return self._formulations[goal, is_relaxed]

    @property
    def is_feasible(self) -> bool:
        return self.best.value > -np.inf

    @cached_property
    def step_work(self) -> float:
        """A fit to the cost of a Newton step, in the unit of a tree's work."""
        program = self.formulation().program
        sizes = np.diff(program.block_start).astype(float)
        borders = len(program.border)
        of_blocks = (2 * sizes**2 + sizes**3 / 12).sum()
        return float(500 + 40 * len(program.limit) + of_blocks + 2 * borders * sizes.sum())

    @cached_property
    def _is_degraded(self) -> bool:
        return is_degraded(self.problem, self.levels)

    def run(self, start: Floats | None, gap: float) -> None:
        """Climb from one start after another, until the bound is within `gap` or none is left."""
        if self.is_feasible and self._nothing_earns():
            self.bound = self.best.value
            self.summit = self._silent_summit()
            return
        if start is not None:
            self.offer(self.problem.measure(start, self._even), None)
            self.climb_from(start, self._even, NARROW_MARGIN)
        for power in self._plain_starts():
            self.climb_from(power, self._even, _WIDE_MARGIN)
            if self.is_feasible:
                break
        else:
            self._seek_a_feasible_point()
        if not self.is_feasible or self.is_closed(gap):
            return
        relaxed = self.bound_at_the_root()
        bounded_at = self.best.value
        for power, claim, margin in self._further_starts(relaxed):
            if self.is_closed(gap):
                break
            self.climb_from(power, claim, margin)
        if self.best.value > target_of(bounded_at, _ALIKE):  # A better point narrows the box further.
            self.bound_at_the_root()

    def _nothing_earns(self) -> bool:
        """Whether no allocation can beat silence, as no rate counts and spending cannot help a ratio."""
        local = self.formulation()
        program = local.program
        counts = ((program.gain > 0) | (program.weight > 0)) & (local.box.high > 0)
        is_negative_ratio = self.problem.native.per_power and program.offset < 0
        return not (counts.any() or is_negative_ratio)

    def _silent_summit(self) -> Summit:
        """Where all streams are off, no constraint has a price."""
        program = self.formulation().program
        return Summit(np.zeros(len(program.gain)), np.zeros(len(program.limit)), True, False, 0)

    def is_closed(self, gap: float) -> bool:
        return self.summit is not None and relative_gap(self.best.value, self.bound) <= gap

    def _plain_starts(self) -> Iterator[Floats]:
        """An even split of half of each transmitter's power; and half of that in decibels of SNR."""
        problem = self.problem
        transmitter = problem.wiring.transmitter
        even = problem.most_power / (2 * np.bincount(transmitter)[transmitter])
        yield even
        yield np.sqrt(even * np.minimum(problem.noise, even))

    def _soloists(self) -> Iterator[Floats]:
        """In each block only the stream that could earn most alone; then the next best in its place."""
        problem = self.problem
        block = self.levels.block
        weight = np.maximum.reduceat(
            problem.native.rate_weight[problem.wiring.owner], problem.wiring.first_share[:-1]
        )
        order = np.lexsort((-weight * problem.most_rate, block))
        rank = np.empty(len(order), int)
        rank[order] = np.arange(len(order)) - np.searchsorted(block[order], block[order])
        for place in range(min(_SOLOISTS, rank.max() + 1)):
            is_on = rank == place
            yield is_on * problem.most_power / is_on.sum()

    def _further_starts(self, relaxed: Floats) -> Iterator[tuple[Floats, Floats, float]]:
        """The powers, the claims on shared streams, and the margin of each start in another basin."""
        problem = self.problem
        yield *self.formulation(is_relaxed=True).allocation_at(relaxed), NARROW_MARGIN
        _, modest = self._plain_starts()
        yield modest, self._even, _WIDE_MARGIN
        for power in self._soloists():
            yield power, self._even, NARROW_MARGIN
        live = np.flatnonzero(problem.most_power > 0)
        # Switch each stream off, or on, until a whole round has brought nothing.
        turn = last_gain = 0
        while turn < min(last_gain + len(live), _MOVE_BUDGET / self.step_work):
            stream = live[turn % len(live)]
            turn += 1
            before = self.best.value
            power = self.best.power.copy()
            rate = np.bincount(problem.stream_of_share, self.best.share)[stream]
            mates = power[self.levels.block == self.levels.block[stream]]
            power[stream] = (
                0.0 if rate > _IS_ON * problem.most_rate[stream] else max(mates.max(), modest[stream])
            )
            yield np.minimum(power, problem.most_power), self._even, NARROW_MARGIN
            if self.best.value > target_of(before, _ALIKE):
                last_gain = turn

    def climb_from(self, power: Floats, claim: Floats, margin: float) -> None:
        local = self.formulation()
        to_beat = -np.inf if self.summit is None else target_of(self.best.value, PROGRESS)
        summit = climb(local.program, local.box, local.variables_at(power, claim), margin, to_beat)
        self.steps += summit.steps
        if summit.is_beaten:
            return
        if self.is_feasible and not self.best.power.any() and (summit.x <= _SILENT * local.box.high).all():
            self.summit = self._silent_summit()  # No residual is small beside a utility of 0.
            return
        self.offer(self.problem.realise(*local.allocation_at(summit.x)), summit)
        if self._is_degraded and self.is_feasible and self.best.value >= to_beat:
            target = target_of(self.best.value, PROGRESS)
            self._note_excess(target, capacity_bound(local, summit.x, summit.dual, target))

    def offer(self, allocation: Allocation, summit: Summit | None) -> None:
        """Keep `allocation` if it is better. It has the multipliers of `summit`, if that is stationary."""
        value = allocation.value
        before = self.best.value
        if not value > -np.inf:
            return
        is_alike = abs(value - before) <= _ALIKE * abs(value)
        if summit is not None and summit.is_stationary and (value > before or is_alike):
            self.summit = summit
        elif value > before and not is_alike:
            self.summit = None
        if value > before:
            self.best = allocation
        if value > target_of(before, PROGRESS):
            dinkelbach_lambda = before if self.problem.native.per_power and before > -np.inf else 0.0
            self.history.append((value, dinkelbach_lambda, relative_gap(before, value), len(self.history)))

    def root(self, goal: Goal, bound: float) -> OpenNodes:
        """The tree of `goal`, before any work on it."""
        relaxed = self.formulation(goal, is_relaxed=True)
        power = self.best.power if self.is_feasible else next(self._plain_starts())
        return with_root(root_of(relaxed.box, relaxed.variables_at(power, self._even)), bound)

    def bound_at_the_root(self) -> Floats:
        """Tighten `bound` without branching, and return the variables at the relaxation's optimum."""
        relaxed = self.formulation(is_relaxed=True)
        nodes = self.root(Goal.OBJECTIVE, self.bound)
        optimum = relaxed.variables_at(self.best.power, self._even)
        target = target_of(self.best.value, PROGRESS)
        self.steps += grow(relaxed.program, relaxed.rates, nodes, target, _ROOT_ACCURACY, 1, optimum)
        self.bound = highest_bound(nodes)
        return optimum

    def bound_block_by_block(self, gap: float) -> Iterator[None]:
        """Tighten `bound` by the blocks' own trees, and climb from where they point. It pauses after each."""
        if self.summit is None or len(np.unique(self.levels.block[self.problem.most_power > 0])) < 2:
            return
        relaxed = self.formulation(is_relaxed=True)
        blocks = np.unique(np.searchsorted(relaxed.program.block_start, relaxed.power, "right") - 1)
        for _ in range(_BLOCK_ROUNDS):
            best = self.best
            target = target_of(best.value, gap)
            margins = margins_at(self.formulation(), self.summit.x, self.summit.dual, target)
            gain = priced_gain(relaxed, margins)
            x = relaxed.variables_of(best.power, best.share)
            # By how much U − target · P is below 0 at `x`.
            spare = max(-float(margins.constant + gain @ x), 0.0)
            excess = margins.constant
            for block in blocks.tolist():
                found = bound_block(relaxed, block, gain, _SPARE_SHARE * spare / len(blocks), x)
                excess += found.bound
                self.steps += found.steps / len(blocks)
                yield
            self._note_excess(target, excess)
            if excess > 0:
                self.climb_from(*relaxed.allocation_at(x), NARROW_MARGIN)
            if self.summit is None or not self.best.value > target_of(best.value, _ALIKE):
                return

    def _note_excess(self, target: float, excess: float) -> None:
        """Tighten `bound`, as U − `target` · P is nowhere above `excess`."""
        if excess <= 0:
            self.bound = min(self.bound, target)
        elif self.problem.circuit > 0:
            self.bound = np.fmin(self.bound, target + excess / self.problem.circuit)

    def _seek_a_feasible_point(self) -> None:
        for power in self._plain_starts():
            if not (self.is_feasible or self.is_refuted):
                self.fulfil_from(power, self._even, _WIDE_MARGIN)

    def fulfil_from(self, power: Floats, claim: Floats, margin: float) -> None:
        """Raise the share of the floors that is met. If all are, climb on from there."""
        local = self.formulation(Goal.FULFILMENT)
        summit = climb(local.program, local.box, local.variables_at(power, claim), margin, FULFILLED)
        self.steps += summit.steps
        self.offer(self.problem.realise(*local.allocation_at(summit.x)), None)
        if self.is_feasible:
            self.climb_from(self.best.power, self.best.share, NARROW_MARGIN)
        elif self._is_degraded:
            self.is_refuted = capacity_bound(local, summit.x, summit.dual, FULFILLED) <= 0
