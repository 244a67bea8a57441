"""Running the solver over the problems of a task: the search, and the tree."""

import math
from collections.abc import Callable
from threading import Event
from typing import Any

import numpy as np

from noma_opt.compiled import Floats, expect_work, kernel, thread_count
from noma_opt.model.base import dimensions_of, flat_arrays, network_arrays
from noma_opt.model.power_control import floor_sinrs, least_powers
from noma_opt.model.problem import Problem
from noma_opt.model.rate_table import NetworkArrays, rate_table
from noma_opt.model.result import relative_gap
from noma_opt.model.terms.structure import NativeTerms, flat_terms
from noma_opt.progress import progress
from noma_opt.solvers.all_cores import on_all_cores
from noma_opt.solvers.draft import Draft, DraftArrays, history_buffer
from noma_opt.solvers.log_sinr.branching import first_schedule, grow, root_of
from noma_opt.solvers.log_sinr.incumbent import offer
from noma_opt.solvers.log_sinr.instance import Instance, open_instance, report
from noma_opt.solvers.log_sinr.local_optimum import climb
from noma_opt.solvers.log_sinr.max_min import max_min_batch
from noma_opt.solvers.log_sinr.program import picked, value_at
from noma_opt.solvers.log_sinr.search import MAX_HISTORY, search_batch
from noma_opt.solvers.polytope.batch import ideal_optimum
from noma_opt.solvers.route import Task
from noma_opt.solvers.tree.growth import narrow_briefly
from noma_opt.solvers.tree.nodes import with_root

_SLICE_SECONDS = 0.05  # Between two reports of progress.
# The work for a brief tree. A leak leaves a narrow gap, and a negative ratio a wide one that closes quickly.
_WORK_FOR_A_LEAK = 2e6
_WORK_FOR_A_SIGN = 1e7
_WIDEST_GAP_OF_A_LEAK = 0.02


def beyond_log_sinr(task: Task) -> str:
    """What this solver cannot honour; empty if it takes the task."""
    native = task.structure.native
    if not dimensions_of(task.problem).user:
        return "rates that are sums or shares of streams"
    if native.alpha == np.inf and native.per_power and native.offset < 0:
        return "a max-min rate per watt with a negative constant"
    return task.structure.beyond_native


def _ideal_downlink(problem: Problem, native: NativeTerms) -> DraftArrays:
    """The optimum with ideal receivers, no limit on rates, and each head's weight the highest of its cluster.

    That is a convex problem, whose bound holds for `problem` too, and is exact if those changes did not
    matter.
    """
    weight = native.rate_weight.copy()
    weight[:, 0] = weight.max(axis=1)
    free = native._replace(
        rate_weight=weight, rate_matrix=np.empty((0, *weight.shape)), rate_limit=np.empty((1, 0))
    )
    return ideal_optimum(flat_arrays(problem), free)


def _seconds_for(streams: int, alpha: float) -> float:
    """A rough fit to the time that the compiled search takes."""
    return 1e-4 + (1e-5 * streams if alpha else 5e-7 * streams**3)


def search_all(task: Task) -> Draft:
    """A good local optimum of each problem, with a bound."""
    problem = task.problem
    options = task.options
    arrays = network_arrays(problem)
    native = flat_terms(task.structure.native)
    draft = task.blank()
    drafted = draft.flat(arrays.wiring)
    size, streams = drafted.power.shape
    history = history_buffer(problem, MAX_HISTORY)
    history.fill(np.nan)
    starved = np.full(size, -1)

    starts = [] if options.start is None else [options.start]
    if native.alpha == 0 and isinstance(problem, Problem):
        ideal = _ideal_downlink(problem, task.structure.native)
        starts.append(ideal.power)
        drafted.bound[:] = ideal.bound
    batch_kernel: Callable[..., None] = max_min_batch
    arguments: tuple[Any, ...] = (drafted, history)
    if native.alpha < np.inf:
        batch_kernel = search_batch
        arguments = (np.reshape(starts, (len(starts), size, streams)), options.gap, drafted, starved, history)

    seconds_each = _seconds_for(streams, native.alpha)
    expect_work(batch_kernel, size * seconds_each)
    each_thread = math.ceil(size / thread_count()) if size > 1 else 1
    step = max(1, min(int(_SLICE_SECONDS / seconds_each), each_thread))

    def work(start: int, _: Event) -> int:
        stop = min(start + step, size)
        batch_kernel(start, stop, arrays, native, *arguments)
        return stop - start

    with progress("Solving", size if size > 1 else None) as advance:
        on_all_cores(work, range(0, size, step), advance)
    draft.keep_logged_rows(history, options.verbose)
    if not native.per_power:
        draft.clear_lambdas()
    for b in np.flatnonzero(starved >= 0).tolist() if native.alpha else ():
        draft.remarks[b] = task.starved(starved[b])
    return draft


@kernel
def resume(arrays: NetworkArrays, b: int, native: NativeTerms, power: Floats, may_climb: bool) -> Instance:
    """Problem `b`, with the feasible `power` (S,) as the best so far. A climb finds its multipliers again."""
    table = rate_table(arrays, b)
    instance = open_instance(arrays, b, native, table, least_powers(table, floor_sinrs(arrays, b)))
    start = picked(power, instance.parts.stream)
    offer(instance.best, start, instance.best.dual, value_at(instance.program, start), False)
    if may_climb:
        climb(instance.program, instance.box, start, instance.best)
    return instance


class SinrTree:
    """The tree of boxes for problem `b`, from the allocation and the bound in `draft`.

    Args:
        may_climb: Whether to look for better points. Without, the tree only proves a bound.
    """

    def __init__(self, task: Task, draft: Draft, b: int, *, may_climb: bool = True) -> None:
        self._b = b
        self._may_climb = may_climb
        self._arrays = network_arrays(task.problem)
        self._native = flat_terms(task.structure.native)
        self._drafted = draft.flat(self._arrays.wiring)
        self.instance = resume(self._arrays, b, self._native, self._drafted.power[b], may_climb)
        self.nodes = with_root(root_of(self.instance), np.fmin(self._drafted.bound[b], np.inf))
        self._schedule = first_schedule()
        streams = len(self.instance.best.power)
        self._unit_work = 200 + streams**2 + streams**3 / 32  # A fit to the cost of `grow`'s unit.

    @property
    def value(self) -> float:
        return float(self.instance.best.value[0])

    def grow(self, gap: float, work: float) -> float:
        budget = int(work / self._unit_work) + 1
        return self._unit_work * grow(self.instance, self.nodes, self._schedule, gap, budget, self._may_climb)

    def report(self, bound: float) -> None:
        report(self.instance, bound, self._arrays, self._b, self._native, self._drafted)


def search_and_polish(task: Task) -> Draft:
    """The search, and a brief tree for the problems that only a leak or a sign keeps from being convex."""
    draft = search_all(task)
    if not len(left := task.open_gaps(draft)):
        return draft
    alpha = task.structure.native.alpha
    if 0 < alpha < np.inf:
        narrow_briefly(task, draft, left.tolist(), SinrTree, _WORK_FOR_A_SIGN)
    elif alpha == 0 and not (task.beyond_the_paper or task.structure.non_convex):
        is_near = relative_gap(draft.arrays.value[left], draft.arrays.bound[left]) <= _WIDEST_GAP_OF_A_LEAK
        narrow_briefly(task, draft, left[is_near].tolist(), SinrTree, _WORK_FOR_A_LEAK)
    return draft
