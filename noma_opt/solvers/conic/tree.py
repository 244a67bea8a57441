"""Branch and bound under any convex term, with a conic solver at each node.

See docs/conic-solvers.md#branch-and-bound. A box is closed once no point in it can beat the *target*.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.result import relative_gap
from noma_opt.solvers.conic.batch import adopt, solve_each
from noma_opt.solvers.conic.branching import choose_cut
from noma_opt.solvers.conic.chord_relaxation import ChordRelaxation, network_scaling
from noma_opt.solvers.conic.climb import Climb
from noma_opt.solvers.conic.level_box import LevelBox
from noma_opt.solvers.conic.multistart import is_hopeless, solve_locally
from noma_opt.solvers.conic.node_bound import BoxBounder
from noma_opt.solvers.conic.prices import claim_prices
from noma_opt.solvers.conic.problem import ConicProblem, best_of
from noma_opt.solvers.conic.relaxation import Relaxation, likely_powers, refuted
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.starts import NO_START
from noma_opt.solvers.draft import CONVERGED, INFEASIBLE, Draft
from noma_opt.solvers.route import Task
from noma_opt.solvers.tree.growth import branch_and_bound
from noma_opt.solvers.tree.nodes import close, note_cut_off, split, take, target_of, with_root

# The rows of a node in the store. Its columns are the coordinates of the `LevelSpace`.
_LOW, _HIGH, _NEAR = range(3)

# The work of one conic program, in the unit of `growth.BUDGET`.
_WORK_OF_A_PROGRAM = 1e6
_WORK_OF_A_ROW = 6e3

_FIRST_CLIMB = 4  # The node from whose relaxation the first climb starts.
_CLIMB_SPACING = 1.6  # The factor by which the tree grows between two climbs.
_PATIENCE = 10  # The steps that a climb may stay under the best point.
_CLEAR_GAIN = 1e-9  # By this share a point must beat the best.
_MAX_FAILURES = 40  # Nodes in a row for which the solver gives neither a solution nor a proof.

_UNBOUNDED = "nothing bounds one of your own variables, so that no bound can be proved; give it `bounds`"
_NEGATIVE = "a negative utility gains from consuming more, which no bound follows for a curved `consumption`"
_NO_LEAST_CONSUMPTION = "no positive lower bound on the `consumption` was found"


def close_gaps(task: Task, solver: str) -> Draft:
    """The local search, and branch and bound where it leaves a gap."""
    obstacles: dict[int, str] = {}
    search = partial(solve_each, solver=solver, solve_one=solve_locally)
    draft = branch_and_bound(task, search, partial(ConicTree, solver, obstacles), in_threads=False)
    for b in task.open_gaps(draft).tolist():
        if b in obstacles and draft.arrays.code[b] < INFEASIBLE:
            draft.remarks[b] = f"`gap` was not honoured, as {obstacles[b]}"
    return draft


class ConicTree:
    """The `Tree` of problem `b`. If it cannot go on, it says why in `obstacles`."""

    def __init__(self, solver: str, obstacles: dict[int, str], task: Task, draft: Draft, b: int) -> None:
        self._solver = solver
        self._obstacles = obstacles
        self._task = task
        self._draft = draft
        self._b = b
        single = task.part(b)
        self._problem = problem = ConicProblem(single.problem, single.structure, single.options)
        self._runner = Runner(solver, replace(task.options, verbose=False))
        chords = ChordRelaxation(problem)
        self._space = space = chords.space
        scaling = network_scaling(problem, likely_powers(problem))
        self._bounder = BoxBounder(chords, self._runner, scaling.size)
        self._first_guess = scaling.near

        has_point = draft.arrays.code[b] < INFEASIBLE
        self.value = float(draft.arrays.value[b]) if has_point else -np.inf
        self._best: Climb | None = None
        """The climb that holds the best point, once that is no longer the draft's."""
        self._next_climb = float(_FIRST_CLIMB)
        self._failures = 0
        self._programs = 0  # Solved since the work was last counted.
        self._rows = 0

        root = space.root()
        least_consumption = Relaxation(problem, self._runner, tighten=False).least_consumption
        root.low[space.consumption] = np.fmax(root.low[space.consumption], least_consumption)
        if not (root.low[space.consumption] > 0).all():
            obstacles[b] = _NO_LEAST_CONSUMPTION
        near = np.append(scaling.near, np.zeros(space.size - len(scaling.near)))
        self.nodes = with_root(np.array([*root, near]), float(np.fmin(draft.arrays.bound[b], np.inf)))

    def grow(self, gap: float, work: float) -> float:
        done = 0.0
        while (slot := take(self.nodes, target_of(self.value, gap))) >= 0:
            if self._b in self._obstacles:
                close(self.nodes, slot, self.nodes.bound[slot])
                continue
            self._programs = 0
            self._work_on(slot, gap)
            done += max(self._programs, 1) * (_WORK_OF_A_PROGRAM + _WORK_OF_A_ROW * self._rows)
            if done >= work:
                break
        return done

    def _work_on(self, slot: int, gap: float) -> None:
        """Bound a node that has been taken, and close it or split it."""
        nodes = self.nodes
        problem = self._problem
        target = target_of(self.value, gap)
        node = nodes.content[slot]
        near = node[_NEAR, : problem.table.columns]
        nodes.bounded[0] += 1
        box = self._space.propagate(LevelBox(node[_LOW], node[_HIGH]))
        if box.is_empty:
            close(nodes, slot, -np.inf)
            return
        found = self._bounder.bound(box, near, target)
        self._programs += 1
        self._rows = found.rows
        if found.bound <= target or (box := self._space.propagate(found.box)).is_empty:
            self._failures = 0
            close(nodes, slot, target)
            return
        note_cut_off(nodes, target)  # The bound has narrowed the box.
        nodes.bound[slot] = np.fmin(nodes.bound[slot], found.bound)
        node[_LOW], node[_HIGH] = box
        if found.optimum is not None:
            near[:] = found.optimum.x
            self._try_for_a_better_point(found.optimum.x)
        self._failures = 0 if found.optimum is not None or self._runner.is_late else self._failures + 1
        if obstacle := self._obstacle(found.bound, found.detail):
            self._obstacles[self._b] = obstacle
        if (cut := choose_cut(self._space, box, found.optimum)) is not None:
            split(nodes, slot, _LOW, _HIGH, cut.coordinate, cut.value)
        elif self.value > target:  # The relaxation is exact, but Dinkelbach's λ is still rising.
            self._work_on(slot, gap)
        else:
            close(nodes, slot, nodes.bound[slot])

    def _obstacle(self, bound: float, detail: str) -> str:
        """Why branching cannot close the gap; empty if it may."""
        problem = self._problem
        if self._failures >= _MAX_FAILURES:
            return detail
        if self.nodes.bounded[0] == 1 and bound == np.inf and not detail and problem.table.variables:
            return _UNBOUNDED
        is_negative = -np.inf < self.value < 0 and bound <= 0
        return _NEGATIVE if is_negative and problem.ratios.has_curved_consumption(problem.table) else ""

    def _try_for_a_better_point(self, x: Floats) -> None:
        """Climb from the relaxation's optimum `x` if it beats the best point, and now and then anyway."""
        readings = self._problem.readings(x)
        start = best_of(readings)
        is_better = start is not None and self._beats_the_best(start.merit)
        if not is_better:
            if self.nodes.bounded[0] < self._next_climb:
                return
            self._next_climb = _CLIMB_SPACING * self.nodes.bounded[0]
        climb = Climb(self._problem, self._runner, start or readings[0])
        climb.run(self._is_pointless)
        self._programs += climb.steps
        if climb.best is not None and self._beats_the_best(climb.best.merit):
            self._best = climb
            self.value = climb.best.value

    def _is_pointless(self, climb: Climb, promise: float) -> bool:
        is_slow = climb.steps >= _PATIENCE and climb.here.value < self.value
        return is_slow or is_hopeless(climb, promise, self.value)

    def _beats_the_best(self, value: float) -> bool:
        return bool(value > target_of(self.value, _CLEAR_GAIN))

    def report(self, bound: float) -> None:
        problem = self._problem
        drafted = self._draft.arrays
        b = self._b
        if self.value == -np.inf:
            if bound == -np.inf:
                adopt(self._task, self._draft, b, refuted(problem.blank_draft(), problem))
            else:
                cause = self._obstacles.get(
                    b, f"branch and bound stopped after {self.nodes.bounded[0]:,} nodes"
                )
                self._draft.remarks[b] = f"{NO_START}: {cause}"
            return
        is_closed = relative_gap(self.value, bound) <= problem.options.gap
        climb = self._best
        if climb is None and is_closed and np.isnan(drafted.cap_price[b]).any():  # An optimum has prices.
            climb = Climb(problem, self._runner, problem.measure(drafted.power[b], self._first_guess)).run()
        if climb is not None and climb.best is not None and climb.best.value >= self.value:
            single = problem.blank_draft()
            single.arrays.code[0] = CONVERGED
            problem.report(climb.best, single)
            if climb.converged or is_closed:
                claim_prices(problem, self._solver, climb, single)
            adopt(self._task, self._draft, b, single)
        drafted.bound[b] = bound if bound < np.inf else np.nan
