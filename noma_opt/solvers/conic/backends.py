"""Handing a conic program to a solver: straight to the usual three, and through cvxpy to any other."""

from collections.abc import Callable
from copy import copy
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from noma_opt.compiled import Floats
from noma_opt.solvers.conic.interrupts import ecos_was_interrupted, interruptibly, scs_was_interrupted
from noma_opt.solvers.conic.program import PSD, SOC, Standard


class Raw(NamedTuple):
    """What a solver returns: x, the point s in the cones, the multipliers y, and its own verdict."""

    x: Floats
    slack: Floats
    dual: Floats
    words: str
    iterations: int = 0


class Triangle(NamedTuple):
    """The row, the column and the factor of each entry in the vector that stands for a symmetric matrix."""

    row: Any
    column: Any
    factor: Floats


def triangle(side: int) -> Triangle:
    column, row = np.triu_indices(side)
    return Triangle(row, column, np.where(row == column, 1.0, np.sqrt(2)))


@lru_cache(maxsize=64)
def _zeros(shape: tuple[int, ...]) -> Any:
    return sparse.csc_matrix(shape)


def _compressed(matrix: Floats) -> Any:
    """Several times quicker than SciPy's own conversion and its checks, at these sizes."""
    column, row = np.nonzero(matrix.T != 0)
    compressed = copy(_zeros(matrix.shape))
    compressed.data = matrix[row, column]
    compressed.indices = row.astype(np.int32)
    compressed.indptr = column.searchsorted(np.arange(matrix.shape[1] + 1)).astype(np.int32)
    return compressed


def _clarabel(program: Standard, settings: dict[str, Any]) -> Raw:
    import clarabel

    chosen = clarabel.DefaultSettings()
    cones = program.cones
    order = np.arange(len(program.offset))
    for name, value in settings.items():
        setattr(chosen, name, value)
    for side, rows in zip(cones.psd, cones.parts().matrices, strict=True):
        row, column, _ = triangle(side)
        order[rows] = rows.start + np.lexsort((column, row))  # Clarabel takes the other triangle.
    kinds = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonneg)]
    kinds += [*map(clarabel.SecondOrderConeT, cones.soc), *map(clarabel.PSDTriangleConeT, cones.psd)]
    kinds += [clarabel.ExponentialConeT()] * cones.exp
    flat = _zeros((len(program.gain), len(program.gain)))
    matrix = _compressed(-program.matrix[order])
    cost = (-program.gain).tolist()  # Clarabel reads a list quicker than an array.
    found = clarabel.DefaultSolver(flat, cost, matrix, program.offset[order].tolist(), kinds, chosen).solve()
    back = np.argsort(order)
    return Raw(
        np.array(found.x),
        np.array(found.s)[back],
        np.array(found.z)[back],
        str(found.status),
        found.iterations,
    )


def _scs(program: Standard, settings: dict[str, Any]) -> Raw:
    import scs

    data = {"A": _compressed(-program.matrix), "b": program.offset.copy(), "c": -program.gain}
    cones = dict(zip(("z", "l", "q", "s", "ep"), program.cones, strict=True))
    found = interruptibly(partial(scs.solve, data, cones, **settings), scs_was_interrupted)
    return Raw(found["x"], found["s"], found["y"], found["info"]["status"], found["info"]["iter"])


def _ecos(program: Standard, settings: dict[str, Any]) -> Raw:
    import ecos

    cones = program.cones
    order = np.arange(len(program.offset))
    exponential = cones.parts().exponential
    order[exponential] = order[exponential].reshape(-1, 3)[:, [0, 2, 1]].ravel()  # Its own inverse.
    matrix = -program.matrix[order]
    offset = program.offset[order]
    zero = cones.zero
    equal = (_compressed(matrix[:zero]), offset[:zero]) if zero else ()
    sizes = {"l": cones.nonneg, "q": cones.soc, "e": cones.exp}
    data = -program.gain, _compressed(matrix[zero:]), offset[zero:], sizes, *equal
    found = interruptibly(partial(ecos.solve, *data, **settings), ecos_was_interrupted)
    slack = np.append(np.zeros(zero), found["s"])[order]
    dual = np.append(found["y"], found["z"])[order]
    return Raw(found["x"], slack, dual, found["info"]["infostring"], found["info"]["iter"])


def _through_cvxpy(solver: str, program: Standard, settings: dict[str, Any]) -> Raw:
    """The cones hold a variable of their own, so that only the multipliers of equations are needed."""
    cones = program.cones
    x = cp.Variable(len(program.gain))
    slack = cp.Variable(len(program.offset))
    second_order, matrices, exponential = cones.parts()
    constraints = [slack == _compressed(program.matrix) @ x + program.offset]
    constraints += [slack[: cones.zero] == 0] if cones.zero else []
    constraints += [slack[cones.zero : cones.zero + cones.nonneg] >= 0] if cones.nonneg else []
    constraints += [cp.SOC(slack[rows.start], slack[rows.start + 1 : rows.stop]) for rows in second_order]
    for side, rows in zip(cones.psd, matrices, strict=True):
        row, column, factor = triangle(side)
        constraints.append(
            cp.multiply(factor, cp.Variable((side, side), PSD=True)[row, column]) == slack[rows]
        )
    if cones.exp:
        constraints.append(cp.ExpCone(*(slack[exponential.start + i :: 3] for i in range(3))))
    problem = cp.Problem(cp.Minimize(-program.gain @ x), constraints)
    problem.solve(solver=solver, **settings)
    if x.value is None or constraints[0].dual_value is None:
        raise cp.SolverError(problem.status if x.value is None else "it gave no multipliers")
    return Raw(
        x.value, slack.value, constraints[0].dual_value, problem.status, problem.solver_stats.num_iters or 0
    )


_DIRECT: dict[str, Callable[[Standard, dict[str, Any]], Raw]] = {
    "CLARABEL": _clarabel,
    "SCS": _scs,
    "ECOS": _ecos,
}


@cache
def missing_cones(solver: str) -> dict[int, str]:
    """The kinds of cone that `solver` lacks, with their names. All of our solvers have exponential ones."""
    if solver in _DIRECT:
        return {PSD: "semidefinite"} if solver == "ECOS" else {}
    x = cp.Variable((3, 3), symmetric=True)
    trials = {(SOC, "second-order"): cp.norm(x[0]) <= 1, (PSD, "semidefinite"): x >> 0}
    missing = {}
    for (kind, name), constraint in trials.items():
        try:
            cp.Problem(cp.Minimize(cp.exp(x[0, 0])), [constraint]).get_problem_data(solver)
        except cp.SolverError:
            missing[kind] = name
    return missing


def call(solver: str, program: Standard, settings: dict[str, Any]) -> Raw:
    return (
        _DIRECT[solver](program, settings) if solver in _DIRECT else _through_cvxpy(solver, program, settings)
    )
