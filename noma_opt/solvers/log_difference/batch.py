"""Running the solver over the problems of a task: the search, and branch and bound."""

from collections.abc import Iterator
from threading import Event

import numpy as np

from noma_opt.model.base import network_arrays
from noma_opt.progress import progress
from noma_opt.solvers.all_cores import on_all_cores
from noma_opt.solvers.draft import CONVERGED, FAILED, INFEASIBLE, STALLED, Draft
from noma_opt.solvers.log_difference.branching import grow
from noma_opt.solvers.log_difference.formulation import Goal
from noma_opt.solvers.log_difference.prices import report_prices
from noma_opt.solvers.log_difference.search import FULFILLED, NARROW_MARGIN, PROGRESS, StreamSearch
from noma_opt.solvers.log_difference.streams import StreamProblem
from noma_opt.solvers.route import Task
from noma_opt.solvers.tree.growth import narrow_briefly
from noma_opt.solvers.tree.nodes import highest_bound, is_open, target_of

_NODE_ACCURACY = 0.3  # See `chord_bound`.
_WORK_FOR_A_VERDICT = 2e8  # Where the search finds no feasible point, and no proof that there is none.
_UNDECIDED = (
    "found no allocation that meets the floors, and no proof that there is none; "
    "ask for a `gap`, with a longer `time_limit`, to search further"
)


def _refutation(problem: StreamProblem) -> str:
    names = ", ".join(dict.fromkeys(problem.limit_names))
    return "no allocation meets the floors within the caps" + (f", together with {names}" if names else "")


def _report(search: StreamSearch, draft: Draft) -> None:
    problem = search.problem
    b = problem.b
    drafted = draft.flat(problem.wiring)
    drafted.iterations[b] += round(search.steps)
    if not search.is_feasible:
        drafted.code[b] = INFEASIBLE if search.is_refuted else FAILED
        draft.remarks[b] = _refutation(problem) if search.is_refuted else _UNDECIDED
        return
    draft.remarks.pop(b, None)
    drafted.power[b], drafted.division[b], drafted.value[b] = search.best
    drafted.bound[b] = search.bound if search.bound < np.inf else np.nan
    drafted.code[b] = STALLED if search.summit is None else CONVERGED
    if search.summit is not None:
        report_prices(search.formulation(), search.best, search.summit, drafted)


def search_all(task: Task) -> Draft:
    """A good local optimum of each problem, with a bound."""
    options = task.options
    draft = task.blank()
    size = len(draft.flat(network_arrays(task.problem).wiring).code)

    def search_one(b: int, _: Event) -> int:
        problem = StreamProblem(task, b)
        if problem.native.alpha > 0 and (starved := problem.starved_user()) is not None:
            draft.arrays.code[b] = INFEASIBLE
            draft.remarks[b] = task.starved(starved)
            return 1
        search = StreamSearch(problem)
        search.run(None if options.start is None else options.start[b].ravel(), options.gap)
        _report(search, draft)
        if not task.problem.batch_shape:
            draft.history = search.history
            for row, (value, *_others) in enumerate(search.history if options.verbose else ()):
                print(f"{row}: objective {value:.10g}")
        return 1

    with progress("Solving", size if size > 1 else None) as advance:
        on_all_cores(search_one, range(size), advance)
    return draft


def _resumed(task: Task, draft: Draft, b: int, *, may_climb: bool) -> StreamSearch:
    """The search for problem `b`, at what `draft` holds. A climb finds its multipliers again."""
    search = StreamSearch(StreamProblem(task, b))
    drafted = draft.flat(search.problem.wiring)
    if drafted.code[b] < INFEASIBLE:
        claim = np.nan_to_num(drafted.division[b], nan=1.0)
        search.bound = np.fmin(drafted.bound[b], np.inf)
        search.offer(search.problem.measure(drafted.power[b].copy(), claim), None)
        if may_climb:
            search.climb_from(drafted.power[b], claim, NARROW_MARGIN)
    return search


class LevelTree:
    """The tree for problem `b`, from what `draft` holds. With no allocation there, it first seeks one.

    Args:
        may_climb: Whether to look for better points. Without, the tree only proves a bound.
    """

    def __init__(self, task: Task, draft: Draft, b: int, *, may_climb: bool = True) -> None:
        self._draft = draft
        self._may_climb = may_climb
        self.search = search = _resumed(task, draft, b, may_climb=may_climb)
        self.goal = Goal.OBJECTIVE if search.is_feasible else Goal.FULFILMENT
        self.nodes = search.root(self.goal, search.bound)
        self._by_blocks: Iterator[None] | None = None

    @property
    def value(self) -> float:
        return self.search.best.value

    def grow(self, gap: float, work: float) -> float:
        search = self.search
        before = search.steps
        if self._by_blocks is None:
            self._by_blocks = search.bound_block_by_block(gap)
        for _ in self._by_blocks:
            if (search.steps - before) * search.step_work > work:
                break
        else:
            if self.goal is Goal.OBJECTIVE and not self.nodes.bounded[0]:
                self.nodes.bound[0] = search.bound  # That of the root.
            self._branch(gap, work)
        return (search.steps - before) * search.step_work

    def _branch(self, gap: float, work: float) -> None:
        search = self.search
        relaxed = search.formulation(self.goal, is_relaxed=True)
        target = target_of(self.value, gap) if self.goal is Goal.OBJECTIVE else FULFILLED
        promising = np.full(len(relaxed.box.low), np.nan)
        budget = int(work / search.step_work) + 1
        search.steps += grow(
            relaxed.program, relaxed.rates, self.nodes, target, _NODE_ACCURACY, budget, promising
        )
        if self._may_climb and not np.isnan(promising).any():
            climb_from = search.climb_from if self.goal is Goal.OBJECTIVE else search.fulfil_from
            climb_from(*relaxed.allocation_at(promising), NARROW_MARGIN)
        if self.goal is Goal.FULFILMENT and search.is_feasible:
            bounded = self.nodes.bounded[0]
            self.goal = Goal.OBJECTIVE
            self.nodes = search.root(self.goal, search.bound)
            self.nodes.bounded[0] = bounded

    def report(self, bound: float) -> None:
        search = self.search
        if self.goal is Goal.OBJECTIVE:
            search.bound = min(search.bound, bound)
        elif not is_open(self.nodes):
            search.is_refuted |= highest_bound(self.nodes) <= FULFILLED
        _report(search, self._draft)


def search_and_decide(task: Task) -> Draft:
    """The search, and a brief tree for the problems in which it finds nothing feasible."""
    draft = search_all(task)
    undecided = np.flatnonzero(draft.arrays.code == FAILED).tolist()
    narrow_briefly(task, draft, undecided, LevelTree, _WORK_FOR_A_VERDICT)
    return draft


def tighten_bounds(task: Task, draft: Draft) -> None:
    """Bound the problems whose gap another solver has left open, without branching."""

    def tighten(b: int, _: Event) -> int:
        search = _resumed(task, draft, b, may_climb=True)
        if not search.is_closed(task.options.gap):
            search.bound_at_the_root()
        draft.arrays.bound[b] = search.bound
        if search.best.value > target_of(draft.arrays.value[b], PROGRESS):
            _report(search, draft)
        return 1

    waiting = task.open_gaps(draft).tolist()
    with progress("Certifying", len(waiting)) as advance:
        on_all_cores(tighten, waiting, advance)
