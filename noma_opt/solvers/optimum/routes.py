"""The routes of `method="global"`. Those through cvxpy import it only when they run."""

from noma_opt.compiled import Ints
from noma_opt.model.base import flat_arrays
from noma_opt.solvers.draft import Draft
from noma_opt.solvers.log_sinr.batch import beyond_log_sinr, search_and_polish
from noma_opt.solvers.names import CONIC
from noma_opt.solvers.non_convex import beyond_compiled, close_gaps
from noma_opt.solvers.polytope.batch import solve_native
from noma_opt.solvers.polytope.leak import head_leak
from noma_opt.solvers.route import Route, Task

_CONVEX = "the problem is convex, so its optimum can be certified"
_BRANCHING = "a gap was asked for, which branch and bound can close"
_FAINT_LEAK = 1e-12  # Of the noise, at full power: what double-precision zero-forcing leaves.


def _non_convex(task: Task) -> str:
    return task.beyond_the_paper or task.structure.non_convex


def _leaky(task: Task, draft: Draft) -> tuple[Ints, str]:
    """The problems in which a leak into the heads kept the gap open."""
    left = task.open_gaps(draft)
    if len(left):
        arrays = flat_arrays(task.problem)
        heard = head_leak(arrays.gain[left]) * arrays.cap[left, None]
        left = left[heard.max(axis=(1, 2)) > _FAINT_LEAK]
    return left, "the heads hear other beams"


def _run_conic(task: Task, solver: str) -> Draft:
    from noma_opt.solvers.conic.batch import solve_each
    from noma_opt.solvers.optimum.convex_conic import solve_convex

    return solve_each(task, solver, solve_convex)


def _branch_conic(task: Task, solver: str) -> Draft:
    from noma_opt.solvers.conic.tree import close_gaps

    return close_gaps(task, solver)


def _asks_for_a_gap(task: Task) -> bool:
    return task.options.asked_gap is not None


def _unfair(task: Task) -> str:
    return beyond_log_sinr(task) or (
        "" if task.structure.native.alpha else "a utility that is linear in the rates"
    )


def _negative(task: Task, draft: Draft) -> tuple[Ints, str]:
    """The problems whose gap is open because a negative ratio gains from spending more."""
    left = task.open_gaps(draft)
    return left[(draft.arrays.value[left] < 0) & task.structure.native.per_power], "the utility is negative"


ROUTES: tuple[Route, ...] = (
    Route(
        "global",
        ("native",),
        lambda task: _non_convex(task) or task.structure.beyond_native,
        lambda task, _: solve_native(task.problem, task.structure.native, task.options.gap),
        _CONVEX,
        leftovers=_leaky,
    ),
    Route(
        "global",
        ("native",),
        _unfair,
        lambda task, _: search_and_polish(task),
        "a fair objective is convex in the logarithms, so its optimum can be certified",
        leftovers=_negative,
    ),
    Route("global", (CONIC,), _non_convex, _run_conic, _CONVEX, leftovers=_leaky),
    Route(
        "global",
        ("native",),
        beyond_compiled,
        lambda task, _: close_gaps(task),
        _BRANCHING,
        is_automatic=_asks_for_a_gap,
    ),
    Route(
        "global",
        (CONIC,),
        lambda task: "",
        _branch_conic,
        _BRANCHING,
        is_automatic=_asks_for_a_gap,
        takes_over_unasked=False,
    ),
)
