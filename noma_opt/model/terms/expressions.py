"""Calling users' objectives and constraints, and checking the cvxpy expressions that they return."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from noma_opt.errors import InputError
from noma_opt.model.base import AnyProblem, dimensions_of
from noma_opt.model.terms.advice import ALLOWED, advice
from noma_opt.model.terms.constants import with_plain_constants
from noma_opt.model.terms.constraints import PerProblem
from noma_opt.model.terms.variables import Dimensions, NetworkVariables, Term, Variables
from noma_opt.thread_warnings import warnings_hidden


@dataclass(frozen=True)
class Terms:
    """A problem's terms, applied to one `v`.

    Attributes:
        utility: A scalar, or an entry for each cluster if `over_clusters` is `sum` or `min`.
        consumption: Likewise; None for the default.
        names: What messages call each of the problem's constraints.
        constraints: Each cvxpy constraint, after the name of the term that gave it.
        is_per_problem: Whether a limit differs along the batch, and so is left out of `constraints`.
    """

    v: Variables
    utility_name: str
    utility: cp.Expression
    consumption: cp.Expression | None
    over_clusters: str
    names: list[str]
    constraints: list[tuple[str, cp.Constraint]]
    is_per_problem: bool

    @classmethod
    def apply(cls, problem: AnyProblem, v: Variables) -> Terms:
        """Call every term of `problem` on `v`, and refuse any that is not convex."""
        objective, consumption = problem.objective, None
        name, size = f"the objective {objective!r}", v.cluster_power.size if objective.over_clusters else 1
        with warnings_hidden():
            utility = _checked_goal(name, _call(name, objective.utility, v), v, size, "concave")
            if objective.consumption is not None:
                whose = f"the consumption of {objective!r}"
                consumption = _checked_goal(whose, _call(whose, objective.consumption, v), v, size, "convex")
            names = [
                f"constraints[{index}] ({getattr(term, '__name__', None) or repr(term)})"
                for index, term in enumerate(problem.constraints)
            ]
            constraints = [
                (whose, item)
                for whose, term in zip(names, problem.constraints, strict=True)
                for item in _checked_constraints(whose, _call(whose, term, v), v)
            ]
        is_per_problem = any(isinstance(term, PerProblem) for term in problem.constraints)
        return cls(v, name, utility, consumption, objective.over_clusters, names, constraints, is_per_problem)

    @classmethod
    def standalone(cls, problem: AnyProblem, present: NDArray[np.bool_]) -> Terms:
        """The terms on plain variables, which is the form that a `Table` reads."""
        dimensions = dimensions_of(problem)
        rate, transmitter_power, power, stream_rate = _plain_variables(dimensions)
        if dimensions.in_clusters:
            return cls.apply(problem, Variables(rate, transmitter_power, present, power))
        v = NetworkVariables(rate, transmitter_power, present, power, stream_rate, dimensions)
        return cls.apply(problem, v)

    @property
    def extras(self) -> list[cp.Variable]:
        """The users' own variables, in order of appearance."""
        of_v = (self.v.rate, self.v.cluster_power, self.v.power, self.v.stream_rate)
        known = {item.id for part in of_v for item in part.variables()}
        parts = [self.utility, self.consumption, *(item for _, item in self.constraints)]
        found = {item.id: item for part in parts if part is not None for item in part.variables()}
        return [item for key, item in found.items() if key not in known]


@lru_cache(maxsize=8)
def _plain_variables(dimensions: Dimensions) -> list[cp.Variable]:
    """All problems share them, as a solve neither sets nor reads their values."""
    shapes = {
        "rate": dimensions.rate,
        "cluster_power" if dimensions.in_clusters else "transmitter_power": (dimensions.transmitters,),
        "power": dimensions.power,
        "stream_rate": dimensions.power,
    }
    return [cp.Variable(shape, name=f"v.{name}", nonneg=True) for name, shape in shapes.items()]


def _call(name: str, term: Term, v: Variables) -> Any:
    try:
        return with_plain_constants(term(v))
    except InputError as error:
        raise InputError(f"{name} does not fit this problem: {error}") from None
    except Exception as error:  # Anything can go wrong in a user's function.
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise InputError(f"{name} raised {type(error).__name__}: {cause}. {ALLOWED}") from None


def _checked_goal(name: str, goal: Any, v: Variables, size: int, curvature: str) -> cp.Expression:
    if curvature == "convex" and isinstance(goal, int | float | np.number | np.ndarray):
        goal = cp.Constant(goal)
    if not isinstance(goal, cp.Expression):
        raise InputError(f"{name} returned {type(goal).__name__}, not a cvxpy expression. {ALLOWED}")
    if goal.size != size:
        kind = "clusters" if v.dimensions.in_clusters else "transmitters"
        remedy = "sum it to a scalar" if size == 1 else f"it needs an entry for each of the {size} {kind}"
        raise InputError(f"{name} has shape {goal.shape}; {remedy}. {ALLOWED}")
    _check_leaves(name, goal)
    if goal.is_complex():
        raise InputError(f"{name} is complex; take cp.real of it.")
    if not (goal.is_concave() if curvature == "concave" else goal.is_convex()):
        raise InputError(f"{name} is not {curvature}: {goal!s:.120}. {advice(goal, v, is_goal=True)}")
    return goal


def _checked_constraints(name: str, returned: Any, v: Variables) -> list[cp.Constraint]:
    constraints = list(returned) if isinstance(returned, list | tuple) else [returned]
    # cvxpy takes the truth value that two plain numbers give, as in sum([]) <= 1.
    constraints = [
        cp.Constant(0) <= int(item) - 1 if isinstance(item, bool | np.bool_) else item for item in constraints
    ]
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            kind = type(constraint).__name__
            raise InputError(f"{name} returned {kind}, not a cvxpy constraint or a list of them. {ALLOWED}")
        _check_leaves(name, constraint)
        if not constraint.is_dcp():
            raise InputError(
                f"{name} is not convex: {constraint!s:.120}. {advice(constraint, v, is_goal=False)}"
            )
    return constraints


def _check_leaves(name: str, part: Any) -> None:
    for parameter in part.parameters():
        if parameter.value is None:
            raise InputError(f"{name} uses the Parameter {parameter.name()}, which has no value yet.")
    for variable in part.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise InputError(f"{name} is not convex: {variable.name()} is an integer variable. {ALLOWED}")
