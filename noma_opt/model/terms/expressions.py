"""Calling users' objectives and constraints, and checking the cvxpy expressions that they return."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from inspect import unwrap
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from noma_opt.errors import InputError
from noma_opt.model.base import AnyProblem, dimensions_of
from noma_opt.model.terms.adapters import AdaptedTerm
from noma_opt.model.terms.advice import advice, explain_exception, rules
from noma_opt.model.terms.constants import with_plain_constants
from noma_opt.model.terms.constraints import PerProblem
from noma_opt.model.terms.faults import (
    CONCAVE,
    CONVEX,
    fault_in_constraint,
    fault_in_expression,
    has_curvature,
)
from noma_opt.model.terms.means import Mean, fair_mean, has_mean_atom, with_means_as_atoms
from noma_opt.model.terms.objectives import Objective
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
        objective = problem.objective
        consumption = None
        name = _utility_name(objective)
        with warnings_hidden():
            utility = _checked_utility(objective, v)
            if objective.consumption is not None:
                whose = f"the consumption of {objective!r}"
                consumption = _checked_goal(whose, objective.consumption, objective, v, CONVEX)
            names = [
                f"constraints[{index}] ({getattr(term, '__name__', None) or repr(term)})"
                for index, term in enumerate(problem.constraints)
            ]
            constraints = [
                (whose, item)
                for whose, term in zip(names, problem.constraints, strict=True)
                for item in _checked_constraints(whose, term, v)
            ]
        is_per_problem = any(isinstance(term, PerProblem) for term in problem.constraints)
        return cls(v, name, utility, consumption, objective.over_clusters, names, constraints, is_per_problem)

    @classmethod
    def standalone(cls, problem: AnyProblem, present: NDArray[np.bool_]) -> Terms:
        """The terms on plain variables, which is the form that a `Table` reads."""
        return cls.apply(problem, _standalone_variables(problem, present))

    @property
    def extras(self) -> list[cp.Variable]:
        """The users' own variables, in order of appearance."""
        of_v = (self.v.rate, self.v.cluster_power, self.v.power, self.v.stream_rate)
        known = {item.id for part in of_v for item in part.variables()}
        parts = [self.utility, self.consumption, *(item for _, item in self.constraints)]
        found = {item.id: item for part in parts if part is not None for item in part.variables()}
        return [item for key, item in found.items() if key not in known]


def _standalone_variables(problem: AnyProblem, present: NDArray[np.bool_]) -> Variables:
    dimensions = dimensions_of(problem)
    rate, transmitter_power, power, stream_rate = _plain_variables(dimensions)
    if dimensions.in_clusters:
        return Variables(rate, transmitter_power, present, power)
    return NetworkVariables(rate, transmitter_power, present, power, stream_rate, dimensions)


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


def mean_in_objective(problem: AnyProblem, present: NDArray[np.bool_]) -> Mean | None:
    """The utility of `problem`, if it is a user's own, and rises with a mean of the rates."""
    objective = problem.objective
    if (
        getattr(unwrap(objective.utility), "__module__", None) == Objective.__module__
        or objective.over_clusters
    ):
        return None
    v = _standalone_variables(problem, present)
    with warnings_hidden():
        utility = _checked_utility(objective, v)
        return fair_mean(utility, v) if has_mean_atom(utility) else None


def _call(name: str, term: Term, v: Variables) -> tuple[Any, Variables]:
    """What `term` returns, and the `v` that its author's function was given, in which messages must speak."""
    while isinstance(term, AdaptedTerm):
        v = term.view(v)
        term = term.term
    try:
        return with_plain_constants(term(v)), v
    except InputError as error:
        raise InputError(f"{name} does not fit this problem: {error}") from None
    except Exception as error:  # Anything can go wrong in a user's function.
        raise InputError(f"{name} {explain_exception(error)} {rules(v)}") from None


def _utility_name(objective: Objective) -> str:
    return f"the objective {objective!r}"


def _checked_utility(objective: Objective, v: Variables) -> cp.Expression:
    return _checked_goal(_utility_name(objective), objective.utility, objective, v, CONCAVE)


def _checked_goal(name: str, term: Term, objective: Objective, v: Variables, curvature: str) -> cp.Expression:
    """The utility or the consumption of `objective`."""
    goal, v = _call(name, term, v)
    if curvature == CONVEX and isinstance(goal, int | float | np.number | np.ndarray):
        goal = cp.Constant(goal)
    if not isinstance(goal, cp.Expression):
        raise InputError(f"{name} returned {type(goal).__name__}, not a cvxpy expression. {rules(v)}")
    size = v.cluster_power.size if objective.over_clusters else 1
    if goal.size != size:
        kind = "clusters" if v.dimensions.in_clusters else "transmitters"
        remedy = "sum it to a scalar" if size == 1 else f"it needs an entry for each of the {size} {kind}"
        raise InputError(f"{name} has shape {goal.shape}; {remedy}. {rules(v)}")
    _check_leaves(name, goal, v)
    if goal.is_complex():
        raise InputError(f"{name} is complex; take cp.real of it.")
    if has_curvature(goal, curvature):
        return goal
    goal = with_means_as_atoms(goal, v)
    if not has_curvature(goal, curvature):
        why = advice(fault_in_expression(goal, curvature), v, is_whole_objective=not objective.per_power)
        raise InputError(f"{name} is not {curvature}: {why}")
    return goal


def _checked_constraints(name: str, term: Term, v: Variables) -> list[cp.Constraint]:
    returned, v = _call(name, term, v)
    constraints = []
    for constraint in returned if isinstance(returned, list | tuple) else [returned]:
        # cvxpy takes the truth value that two plain numbers give, as in sum([]) <= 1.
        if isinstance(constraint, bool | np.bool_):
            constraint = cp.Constant(0) <= int(constraint) - 1
        if not isinstance(constraint, cp.Constraint):
            kind = type(constraint).__name__
            raise InputError(f"{name} returned {kind}, not a cvxpy constraint or a list of them. {rules(v)}")
        _check_leaves(name, constraint, v)
        constraint = with_means_as_atoms(constraint, v)
        if not constraint.is_dcp():
            raise InputError(f"{name} is not convex: {advice(fault_in_constraint(constraint), v)}")
        constraints.append(constraint)
    return constraints


def _check_leaves(name: str, part: Any, v: Variables) -> None:
    for parameter in part.parameters():
        if parameter.value is None:
            raise InputError(f"{name} uses the Parameter {parameter.name()}, which has no value yet.")
    for variable in part.variables():
        if variable.attributes["boolean"] or variable.attributes["integer"]:
            raise InputError(f"{name} is not convex: {variable.name()} is an integer variable. {rules(v)}")
