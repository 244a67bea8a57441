"""The names of the methods and of the solvers that each can use."""

from functools import cache
from importlib.util import find_spec
from typing import Any

from noma_opt.errors import InputError, keywords, require_choice

CONIC = "conic"
OWN = "your own function"
"""Kinds of solver: any that cvxpy runs, and a user's function. A compiled solver is a kind of its own."""
CONIC_SOLVERS = ("CLARABEL", "ECOS", "SCS")
"""Those that we depend on. Any other of cvxpy's that has exponential cones is taken too."""
SOLVERS = {
    "global": ("native", *CONIC_SOLVERS),
    "block": ("closed-form", "subgradient", *CONIC_SOLVERS),
    "sca": ("native", *CONIC_SOLVERS),
}
_ALL_SOLVERS = tuple(dict.fromkeys(name for names in SOLVERS.values() for name in names))
_COMPILED = ("native", "closed-form", "subgradient")


def kind_of(solver: Any) -> str:
    """The kind of a checked solver."""
    return OWN if callable(solver) else solver if solver in _COMPILED else CONIC


def default_of(kind: str) -> str:
    return CONIC_SOLVERS[0] if kind == CONIC else kind


def name_of(solver: Any) -> str:
    """What a result calls a checked solver."""
    return solver if isinstance(solver, str) else getattr(solver, "__name__", type(solver).__name__)


def checked_solver(method: str | None, solver: Any) -> Any:
    """`solver` in its proper spelling, if `method` (or any method, for None) can use it."""
    if callable(solver):
        if method not in (None, "block"):
            raise InputError(
                f"A solver of your own solves eq. 17, and goes with method 'block', not {method!r}."
            )
        return solver
    spelled = str(solver).lower().replace("_", "-")
    solver = spelled if spelled in _COMPILED else _checked_conic(solver)
    if method is not None and solver in _COMPILED and solver not in SOLVERS[method]:
        owner = next(name for name in SOLVERS if solver in SOLVERS[name])
        raise InputError(
            f"{keywords(solver=solver)} belongs to {keywords(method=owner)}; "
            f"{keywords(method=method)} takes {', '.join(SOLVERS[method])}."
        )
    return solver


def _checked_conic(solver: Any) -> str:
    """The name of any solver that cvxpy has installed and that takes exponential cones."""
    name = solver.upper() if isinstance(solver, str) else solver
    if name == "ECOS" and find_spec("ecos") is None:
        raise InputError('ECOS is not installed. Get it with pip install "noma-opt[ecos]", or use CLARABEL.')
    if isinstance(name, str) and name not in CONIC_SOLVERS and (objection := _objection_to(name)) is not None:
        if objection:
            raise InputError(f"`solver` cannot be {name!r}, which {objection}. CLARABEL is always there.")
        return name
    require_choice("solver", name if name in CONIC_SOLVERS else solver, _ALL_SOLVERS)
    return str(name)


@cache
def _objection_to(name: str) -> str | None:
    """Why cvxpy's solver of this `name` will not do; empty if it will, and None if cvxpy has none such."""
    import cvxpy as cp

    if name not in cp.settings.SOLVERS:
        return None
    if name not in cp.installed_solvers():
        return "is not installed"
    x = cp.Variable()
    try:
        cp.Problem(cp.Minimize(cp.exp(x) - x)).get_problem_data(name)
    except cp.SolverError:
        return "has no exponential cones"
    return ""


def checked_choice(method: str | None, solver: Any) -> tuple[str | None, Any]:
    """The method and the solver that were asked for, with None for each that is left open."""
    if method is not None:
        method = method.lower() if isinstance(method, str) else method
        require_choice("method", method, ["auto", *SOLVERS])
    method = None if method == "auto" else method
    return method, None if solver is None else checked_solver(method, solver)
