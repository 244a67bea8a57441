"""Growing the trees of a task in slices of work, with their limits, progress and history."""

from collections.abc import Callable
from threading import Event
from typing import NamedTuple, Protocol

import numpy as np

from noma_opt.compiled import compiling, working_time
from noma_opt.model.result import relative_gap
from noma_opt.progress import Advance, progress
from noma_opt.solvers.all_cores import on_all_cores
from noma_opt.solvers.draft import CONVERGED, INFEASIBLE, NEARLY_CLOSED, STALLED, Draft
from noma_opt.solvers.route import Task
from noma_opt.solvers.tree.nodes import OpenNodes, highest_bound, is_open

# Work is counted, not timed, so that the same call gives the same numbers. Its unit is some 5 nanoseconds.
BUDGET = 2e9
"""The work for a problem with no time limit; some ten seconds."""
_SLICE = 4e6  # The most work between two looks at the clock.
_SLICE_GROWTH = 0.25  # Of the work so far. Slices start small, so that the history shows the start.
_GAP_SHARE = 0.999  # The rest of the gap is kept for rounding.
_SLICES_A_LINE = 10  # With `verbose`.


class Tree(Protocol):
    """Branch and bound on one problem, with some relaxation."""

    nodes: OpenNodes

    @property
    def value(self) -> float:
        """The best objective so far; −∞ if no feasible point is known."""

    def grow(self, gap: float, work: float) -> float:
        """Bound at least one node, and go on until about `work` is done. Returns the work done."""

    def report(self, bound: float) -> None:
        """Put the best point and `bound` into the draft."""


OpenTree = Callable[[Task, Draft, int], Tree]
"""Makes the tree of one problem of the flat batch, from the allocation and the bound that the draft holds."""


class Slice(NamedTuple):
    """Where a tree stands after a slice of work. It is a row of the result's `History`."""

    value: float
    dinkelbach_lambda: float
    gap: float
    nodes: int


class Allowance(NamedTuple):
    """How much a tree may grow."""

    work: float
    seconds: float


def _grow(task: Task, tree: Tree, allowance: Allowance, stopping: Event, advance: Advance) -> list[Slice]:
    """Narrow the gap of one problem, and report it."""
    deadline = working_time() + allowance.seconds

    def standing() -> Slice:
        value = tree.value
        gap = relative_gap(value, max(highest_bound(tree.nodes), value)) if value > -np.inf else np.inf
        dinkelbach_lambda = value if task.problem.objective.per_power else 0.0
        return Slice(value, dinkelbach_lambda, gap, int(tree.nodes.bounded[0]))

    history = [standing()]
    done = 0.0
    while is_open(tree.nodes) and done < allowance.work and working_time() < deadline:
        if stopping.is_set():
            break
        done += tree.grow(_GAP_SHARE * task.options.gap, min(_SLICE, _SLICE_GROWTH * done))
        now = standing()
        history.append(now)
        advance(0, f"{now.nodes:,} nodes, gap {now.gap:.2g}")
        if task.options.verbose and (len(history) % _SLICES_A_LINE == 0 or not is_open(tree.nodes)):
            print(f"{now.nodes:,} nodes: objective {now.value:.10g}, gap {now.gap:.3g}")
    tree.report(highest_bound(tree.nodes))
    return history


def narrow_briefly(task: Task, draft: Draft, waiting: list[int], open_tree: OpenTree, work: float) -> None:
    """Spend a little `work` on each of the `waiting` problems, whose gaps are likely to close at once."""
    if not waiting:
        return
    allowance = Allowance(work, task.options.time_limit or np.inf)

    def grow_one(b: int, stopping: Event) -> int:
        _grow(task, open_tree(task, draft, b), allowance, stopping, advance)
        return 1

    with progress("Certifying", len(waiting)) as advance:
        on_all_cores(grow_one, waiting, advance)


def branch_and_bound(
    task: Task, search: Callable[[Task], Draft], open_tree: OpenTree, *, in_threads: bool = True
) -> Draft:
    """`search` for good points. Then close each gap, or narrow it as far as the budget or the time allows."""
    limit = task.options.time_limit
    with compiling(limit is not None):  # The clock stops for compiling, but not for interpreting.
        began = working_time()
        draft = search(task)
        searching = (working_time() - began) / max(len(draft.arrays.code), 1)
        allowance = Allowance(BUDGET, np.inf) if limit is None else Allowance(np.inf, limit - searching)
        waiting = task.open_gaps(draft).tolist()

        def grow_one(b: int, stopping: Event) -> int:
            history = _grow(task, open_tree(task, draft, b), allowance, stopping, advance)
            _conclude(task, draft, b, history)
            return len(waiting) > 1

        with progress("Branch and bound", len(waiting) if len(waiting) > 1 else None) as advance:
            on_all_cores(grow_one, waiting, advance, in_threads=in_threads)
    return draft


def _conclude(task: Task, draft: Draft, b: int, history: list[Slice]) -> None:
    """Give problem `b` the status, the remark and the history of its tree."""
    drafted = draft.arrays
    nodes = history[-1].nodes
    drafted.iterations[b] = nodes
    draft.history = () if task.problem.batch_shape else history
    if drafted.code[b] >= INFEASIBLE:
        return
    gap = relative_gap(drafted.value[b], drafted.bound[b])
    drafted.code[b] = CONVERGED if gap <= NEARLY_CLOSED else STALLED
    advice = "allow a wider `gap` or a longer `time_limit`"
    is_closed = gap <= task.options.gap
    draft.remarks[b] = "" if is_closed else f"branch and bound stopped after {nodes:,} nodes; {advice}"
