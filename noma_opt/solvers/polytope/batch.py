"""The convex problem over a batch: by fixed decoders where that works, else by the interior-point method."""

import numpy as np

from noma_opt.compiled import Floats, Ints, kernel, over_batch
from noma_opt.compiled.lanes import WIDTH, in_every_lane
from noma_opt.model.base import Arrays, flat_arrays
from noma_opt.model.problem import Problem
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.tolerances import OPTIMALITY_GAP
from noma_opt.solvers.draft import FAILED, HISTORY_COLUMNS, NEARLY_CLOSED, Draft, DraftArrays, history_buffer
from noma_opt.solvers.polytope.any_decoders import MAX_RELAXATIONS, solve_with_any_decoders
from noma_opt.solvers.polytope.fixed_decoders import solve_with_fixed_decoders
from noma_opt.solvers.polytope.interior_point import MAX_STEPS

_MOST_CLUSTERS_IN_LANES = 48
"""Beyond this the lanes' matrices outgrow the processor's cache."""
_MOST_CLUSTERS_IN_EMPTY_LANES = 16
"""Lanes lose sooner if over half of them are empty."""
_FEW_CLUSTERS = 8
_SMALL_PROBLEMS_PER_THREAD = 512
"""So many problems of few clusters are about a millisecond's work, which repays a thread."""
_LARGE_PROBLEMS_PER_THREAD = 32
_LEFT_OVER_SLOWDOWN = 8
"""About how many times longer the interior-point method takes."""


@kernel
def _solve_in_lanes(
    start: int, stop: int, arrays: Arrays, native: NativeTerms, drafted: DraftArrays, history: Floats
) -> None:
    solve_with_fixed_decoders(in_every_lane(0.0), start, stop, arrays, native, drafted, history)


@kernel
def _solve_in_turn(
    start: int, stop: int, arrays: Arrays, native: NativeTerms, drafted: DraftArrays, history: Floats
) -> None:
    solve_with_fixed_decoders(0.0, start, stop, arrays, native, drafted, history)


@kernel
def _solve_left_over(
    start: int,
    stop: int,
    left_over: Ints,
    arrays: Arrays,
    native: NativeTerms,
    priced_gap: float,
    drafted: DraftArrays,
    history: Floats,
) -> None:
    """A kernel of its own, so that a job that leaves few problems over never waits for it to compile."""
    for place in range(start, stop):
        solve_with_any_decoders(arrays, left_over[place], native, priced_gap, drafted, history)


def _draft(arrays: Arrays, native: NativeTerms, history: Floats, priced_gap: float) -> Draft:
    size, clusters = arrays.cap.shape
    draft = Draft.blank(arrays, native)
    most_in_lanes = _MOST_CLUSTERS_IN_LANES if size >= WIDTH // 2 else _MOST_CLUSTERS_IN_EMPTY_LANES
    solve = _solve_in_lanes if clusters <= most_in_lanes else _solve_in_turn
    per_thread = _SMALL_PROBLEMS_PER_THREAD if clusters <= _FEW_CLUSTERS else _LARGE_PROBLEMS_PER_THREAD
    over_batch(solve, size, arrays, native, draft.arrays, history, smallest=per_thread)
    (left_over,) = (draft.arrays.code == FAILED).nonzero()
    if len(left_over):
        arguments = (left_over, arrays, native, priced_gap, draft.arrays, history)
        over_batch(_solve_left_over, len(left_over), *arguments, smallest=per_thread // _LEFT_OVER_SLOWDOWN)
    return draft


def solve_native(problem: Problem, native: NativeTerms, gap: float = OPTIMALITY_GAP) -> Draft:
    """Maximise a linear, head-first objective under floors, caps and linear limits.

    Where a leak keeps a problem well short of the `gap`, it is left without prices, for another solver.
    """
    history = history_buffer(problem, MAX_RELAXATIONS * MAX_STEPS)
    draft = _draft(flat_arrays(problem), native, history, max(gap, NEARLY_CLOSED))
    draft.keep_history(history)
    if not native.per_power:
        draft.clear_lambdas()
    return draft


def ideal_optimum(arrays: Arrays, native: NativeTerms) -> DraftArrays:
    """The powers, value and bound of the same with perfect SIC and no distortion.

    It may lack the prices, which take further solves where heads hear other beams.
    """
    ideal = arrays._replace(sic_residual=0.0, evm=0.0)
    return _draft(ideal, native, np.empty((0, HISTORY_COLUMNS)), priced_gap=-np.inf).arrays
