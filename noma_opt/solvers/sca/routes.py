"""The routes of `method="sca"`. The one through cvxpy imports it only when it runs."""

from noma_opt.solvers.draft import Draft
from noma_opt.solvers.log_sinr.batch import beyond_log_sinr, search_and_polish
from noma_opt.solvers.names import CONIC
from noma_opt.solvers.route import Route, Task


def _run_conic(task: Task, solver: str) -> Draft:
    from noma_opt.solvers.conic.each import solve_each
    from noma_opt.solvers.sca.ascent import solve_sca

    return solve_each(task, solver, solve_sca)


ROUTES: tuple[Route, ...] = (
    Route("sca", ("native",), beyond_log_sinr, lambda task, _: search_and_polish(task)),
    Route("sca", (CONIC,), lambda task: "", _run_conic),
)
