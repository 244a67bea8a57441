"""The routes of `method="sca"`. The one through cvxpy imports it only when it runs."""

from noma_opt.solvers.draft import Draft
from noma_opt.solvers.names import CONIC
from noma_opt.solvers.non_convex import beyond_compiled, search
from noma_opt.solvers.route import Route, Task


def _run_conic(task: Task, solver: str) -> Draft:
    from noma_opt.solvers.conic.batch import solve_each
    from noma_opt.solvers.conic.multistart import solve_locally

    return solve_each(task, solver, solve_locally)


ROUTES: tuple[Route, ...] = (
    Route("sca", ("native",), beyond_compiled, lambda task, _: search(task)),
    Route("sca", (CONIC,), lambda task: "", _run_conic),
)
