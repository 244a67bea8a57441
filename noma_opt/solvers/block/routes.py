"""The routes of `method="block"`. The one for users' terms imports cvxpy only when it runs."""

from noma_opt.solvers.block.sweepers import solve_block
from noma_opt.solvers.draft import Draft
from noma_opt.solvers.names import CONIC, OWN
from noma_opt.solvers.route import Route, Task


def _beyond_the_paper(task: Task) -> str:
    terms = task.structure.terms
    if task.beyond_the_paper or terms is None:
        return task.beyond_the_paper
    return next((name for name, _ in terms.constraints), terms.utility_name)


def _beyond_eq_17(task: Task) -> str:
    """Its variables are one cluster's rates and their total power, and its objective has one λ."""
    table = task.structure.table
    if task.beyond_the_paper or table is None:
        return task.beyond_the_paper
    if table.terms.over_clusters:
        return table.terms.utility_name
    return "a term that uses v.power" if table.uses_power else ""


def _run_with_terms(task: Task, solver: str) -> Draft:
    from noma_opt.solvers.block.with_terms import solve_block_with_terms
    from noma_opt.solvers.conic.batch import solve_each

    return solve_each(task, solver, solve_block_with_terms)


ROUTES: tuple[Route, ...] = (
    Route("block", ("closed-form", "subgradient", CONIC, OWN), _beyond_the_paper, solve_block),
    Route("block", (CONIC,), _beyond_eq_17, _run_with_terms),
)
