"""The convex form of a problem as a plain cvxpy problem, for users to inspect and extend.

cvxpy takes the terms in the units in which they were written, and can then be wrong without knowing it. So a
form is handed out only after its solution has been measured by the rate model.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.base import Arrays, BaseProblem, flat_arrays, network_arrays
from noma_opt.model.checks import real_array
from noma_opt.model.cluster_least_power import least_power, within_caps
from noma_opt.model.cluster_rates import referred_noise, sinr_for
from noma_opt.model.rate_table import LN2, stream_rates
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.evaluation import columns_of, combined, fill_atoms, row_violations
from noma_opt.model.terms.expressions import Terms
from noma_opt.model.terms.lifting import Form
from noma_opt.model.terms.ranges import balanced_sizes, gross
from noma_opt.model.terms.table import Table
from noma_opt.model.terms.variables import Variables
from noma_opt.thread_warnings import warnings_hidden

_ACCURACY = 1e-5  # Relative: what is asked of the value, and of each constraint.
_NEGLIGIBLE_LEAK = 1e-7  # Of the noise.
_HEADROOM = 10.0  # Times the solution's power: how far the form must hold, for users who extend it.
_PLAIN_SIZES = 1e-2, 1e2  # A constraint of another size is divided by its size.
_SAFE_SIZES = 1e-6, 1e6  # An atom of another size is lost in a solver's tolerance of 1e-8.
_UNIT_ATTEMPTS = 3
_LEAST_UNIT_RATIO = 1e-3  # Of the unit of a power to the one that was tried before.
_MAX_ROUNDS = 30
_FINE_SETTINGS = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def convex_form(problem: BaseProblem[Arrays], efficiency: float | None) -> cp.Problem:
    """See `Problem.cvxpy_problem`."""
    if problem.batch_shape:
        raise InputError("cvxpy_problem takes a single problem; pick one from the batch with problem[i].")
    structure = analyse(problem, problem.present)
    if problem.sic_residual:
        raise _not_convex("imperfect SIC")
    if flat_arrays(problem).evm:
        raise _not_convex("distortion (`evm`)")
    if problem.objective.over_clusters:
        raise _not_convex(f"the objective {problem.objective!r}")
    if structure.non_convex:
        raise _not_convex(structure.non_convex)
    if efficiency is not None:
        efficiency = real_array("efficiency", efficiency).item()

    floor = np.array(problem.min_rate)
    if structure.floors is not None:
        floor = np.maximum(floor, structure.floors[0])
    least = least_power(_gain(problem), sinr_for(floor), 0.0)
    needed = least.cluster_power if least.exists else np.zeros(len(floor))
    usual = 0.01 * problem.circuit_power if problem.objective.per_power else 1.0
    unit = np.minimum(_caps(problem), 2 * needed + (usual or needed.max() or 1.0))
    with warnings_hidden(), np.errstate(all="ignore"):  # Doubts about accuracy are settled by measuring.
        if not within_caps(least, _caps(problem)):
            return _ScaledProblem(problem, floor, needed, unit, efficiency).known_infeasible()
        for _ in range(_UNIT_ATTEMPTS):
            form = _ScaledProblem(problem, floor, needed, unit, efficiency)
            if form.is_right():
                return form.convex
            found = 0.0 if form.cluster_power.value is None else form.cluster_power.value
            unit = np.maximum(np.maximum(found, needed), _LEAST_UNIT_RATIO * unit)
    raise InputError(
        "cvxpy does not solve the convex form of this problem accurately. Write the terms in units in which "
        "they are near 1, or use solve(problem), to which units do not matter."
    )


def _gain(problem: BaseProblem[Arrays]) -> Floats:
    return np.array(flat_arrays(problem).gain[0])


def _caps(problem: BaseProblem[Arrays]) -> Floats:
    return np.array(flat_arrays(problem).cap[0])


def _not_convex(cause: str) -> InputError:
    return InputError(f"The problem has no convex form in rates and powers with {cause}. Use solve(problem).")


class _ScaledProblem:
    """The convex form, with each cluster's power counted in a `unit` that should be near its optimum.

    Args:
        floor: (L, K), with the floors that constraints set.
        least: (L,), the least watts that meet them.
        efficiency: Dinkelbach's λ, or None for the optimal one.
    """

    def __init__(
        self,
        problem: BaseProblem[Arrays],
        floor: Floats,
        least: Floats,
        unit: Floats,
        efficiency: float | None,
    ) -> None:
        self._problem = problem
        self._floor = floor
        self._finds_efficiency = problem.objective.per_power and efficiency is None
        clusters, users = problem.shape
        self.rate = cp.Variable((clusters, users), name="rate", nonneg=True)
        self.cluster_power = cp.Variable(clusters, name="cluster_power", nonneg=True)
        # Convex terms use the users' powers only in each cluster's sum.
        even_share = problem.present / problem.present.sum(axis=1, keepdims=True)
        power = cp.multiply(even_share, cp.vstack([self.cluster_power] * users).T)
        terms = Terms.apply(problem, Variables(self.rate, self.cluster_power, problem.present, power))
        self._table = Table(terms)
        rate_size = np.log1p(unit[:, None] / referred_noise(_gain(problem), least)) / LN2
        known_sizes = np.concatenate([rate_size.ravel(), unit, np.repeat(unit, users)])
        self._sizes = balanced_sizes(self._table, known_sizes)

        constraints = _rate_model(problem, floor, self.rate, self.cluster_power, least, unit)
        constraints += self._scaled_constraints()
        parts = [terms.utility, terms.consumption, *(item for _, item in terms.constraints)]
        constraints += [item for part in parts if part is not None for item in _domain(part)]
        objective = terms.utility
        if problem.objective.per_power:
            consumption = terms.consumption
            if consumption is None:
                consumption = self._default_consumption(self.cluster_power)
            self._consumption = consumption
            self._dinkelbach_lambda = cp.Parameter(name="efficiency", nonneg=not consumption.is_affine())
            self._set_efficiency(efficiency or 0.0)
            difference = terms.utility - self._dinkelbach_lambda * consumption
            objective = self._dinkelbach_lambda + difference / (self._default_consumption(least) or 1.0)
        self.convex = cp.Problem(cp.Maximize(objective), constraints)

    def known_infeasible(self) -> cp.Problem:
        """The form, if the floors are out of reach: however narrowly, a solver must find no point."""
        return cp.Problem(self.convex.objective, [*self.convex.constraints, cp.sum(self.rate) <= -1])

    def is_right(self) -> bool:
        """Whether cvxpy, at its default settings, finds the optimum of the true problem, or truly none."""
        optimum = self._optimum()
        if optimum is None or not self._has_safe_sizes():
            return False
        if np.isfinite(optimum):
            self._refuse_leaks()
            if not self._holds_in_truth():
                return False
        # On a twin, so that the user's own solve is the same as this one, and no warm start from it.
        value = _solved(cp.Problem(self.convex.objective, self.convex.constraints))
        if value is None or not np.isfinite(optimum):
            return value == optimum
        return bool(abs(value - optimum) <= _ACCURACY * abs(optimum))

    def _default_consumption(self, cluster_power: Any) -> Any:
        return cluster_power.sum() / self._problem.amplifier_efficiency + self._problem.circuit_power

    def _set_efficiency(self, efficiency: float) -> None:
        if efficiency < 0 and not self._consumption.is_affine():
            raise _not_convex("a negative efficiency and a consumption that is not affine")
        self._dinkelbach_lambda.value = efficiency

    def _scaled_constraints(self) -> list[cp.Constraint]:
        """The users' constraints, each divided by its size unless that is near 1."""
        table = self._table
        scaled = []
        first = 0
        row_sizes = gross(Form(table.rows.weight, table.rows.constant), self._sizes)
        shapes = [shape for of_term in table.shapes for shape in of_term]
        for (_, item), shape in zip(table.terms.constraints, shapes, strict=True):
            size = row_sizes[first : first + int(np.prod(shape))].reshape(shape)
            first += size.size
            is_plain = (size == 0) | ((_PLAIN_SIZES[0] <= size) & (size <= _PLAIN_SIZES[1]))
            if isinstance(item, Equality | Inequality) and shape == item.shape and not is_plain.all():
                factor = 1 / np.where(is_plain, 1.0, size)
                item = type(item)(*(cp.multiply(factor, side) for side in item.args))
            scaled.append(item)
        return scaled

    def _optimum(self) -> float | None:
        """The value to fine tolerances, with the objective in a unit of its own size. It settles λ."""
        size = gross(self._table.utility, self._sizes).item() or 1.0
        utility = self._table.terms.utility
        for done in range(_MAX_ROUNDS):
            gain = utility
            if self._problem.objective.per_power:
                gain = utility - self._dinkelbach_lambda.value * self._consumption
            scaled = cp.Problem(cp.Maximize(gain / size), self.convex.constraints)
            value = _solved(scaled, **_FINE_SETTINGS)
            if value is None or not np.isfinite(value):
                value = _solved(scaled)
            if value == np.inf:
                raise InputError("The convex form is unbounded. Give every cluster a cap, or add a budget.")
            if value is None or value == -np.inf:
                return value
            reached = np.asarray(utility.value).item()
            is_settled = abs(reached) > size / 10 or abs(reached) < size * _ACCURACY**2
            size = abs(reached) or size
            if self._finds_efficiency:
                before = self._dinkelbach_lambda.value
                ratio = reached / np.asarray(self._consumption.value).item()
                if not np.isfinite(ratio):
                    return None
                self._set_efficiency(ratio)
                # After the first round λ can only rise, so that a fall is the solver's noise.
                is_settled = done > 0 and ratio - before <= _ACCURACY / 10 * abs(ratio)
            if is_settled:
                return float(np.asarray(self.convex.objective.value).item())
        return None

    def _has_safe_sizes(self) -> bool:
        """Whether a solver can see the atoms and the users' own variables. If not, no measuring helps."""
        table = self._table
        sizes = [self._sizes[table.layout.size :]]
        sizes += [gross(form.flat(), self._sizes) for node in table.nodes for form in node.arguments]
        size = np.concatenate(sizes)
        return bool(((size == 0) | ((_SAFE_SIZES[0] <= size) & (size <= _SAFE_SIZES[1]))).all())

    def _refuse_leaks(self) -> None:
        problem = self._problem
        power = np.minimum(_caps(problem), _HEADROOM * self.cluster_power.value.max())
        leak = _gain(problem)[:, 0] * (1 - np.eye(len(power))) @ power
        if leak.max() > _NEGLIGIBLE_LEAK:
            raise _not_convex("heads that hear other beams")

    def _holds_in_truth(self) -> bool:
        """Whether the solution's powers meet the floors, the caps and the terms, and earn its utility."""
        problem = self._problem
        table = self._table
        cluster_power = np.minimum(self.cluster_power.value, _caps(problem))
        power = _spare_to_heads(_gain(problem), self._floor, cluster_power)
        rate = stream_rates(network_arrays(problem), power.reshape(1, -1)).reshape(power.shape)
        x = columns_of(table, rate[None], power[None])
        for own in table.variables:
            basis = own.form.flat().weight[:, own.columns]
            value = np.ravel(own.variable.value)
            x[0, own.columns] = (basis.conj().T @ value).real / (np.abs(basis) ** 2).sum(axis=0)
        fill_atoms(table, x, _ACCURACY)
        claimed = np.asarray(table.terms.utility.value).item()
        earned = combined(table.utility, x).item()
        return bool(
            (rate >= self._floor * (1 - _ACCURACY)).all()
            and row_violations(table, x).max(initial=0.0) <= _ACCURACY
            and abs(earned - claimed) <= _ACCURACY * abs(claimed)
        )


def _solved(convex: cp.Problem, **settings: float) -> float | None:
    """The value by Clarabel, which is -inf if it finds no point; None if it fails."""
    try:
        value = float(convex.solve(solver="CLARABEL", **settings))
    except cp.SolverError:
        return None
    is_answer = np.isfinite(value) or convex.status in (cp.INFEASIBLE, cp.UNBOUNDED)
    return value if is_answer else None


def _spare_to_heads(gain: Floats, floor: Floats, cluster_power: Floats) -> Floats:
    """(L, K): the powers that hold all users but the heads at their floors."""
    noise = referred_noise(np.array(gain), cluster_power)
    power = np.zeros(floor.shape)
    left = cluster_power.copy()
    for k in range(floor.shape[1] - 1, 0, -1):
        share = -np.expm1(-LN2 * floor[:, k])
        power[:, k] = np.where(share > 0, np.minimum(share * (left + noise[:, k]), left), 0.0)
        left -= power[:, k]
    power[:, 0] = left
    return power


def _domain(part: Any) -> list[cp.Constraint]:
    """Where the atoms of an expression or a constraint have a value, as far as that is convex."""
    sides = part.args if isinstance(part, cp.Constraint) else [part]
    return [item for side in sides if not side.is_affine() for item in side.domain if item.is_dcp()]


def _rate_model(
    problem: BaseProblem[Arrays],
    floor: Floats,
    rate: cp.Variable,
    cluster_power: cp.Variable,
    least: Floats,
    unit: Floats,
) -> list[cp.Constraint]:
    """All users but the heads sit at their floors, and each head's rate is at most what its power gives."""
    gain = _gain(problem)
    cap = _caps(problem)
    clusters, users = problem.shape
    sinr = np.expm1(LN2 * floor)
    noise = referred_noise(gain.copy(), least)
    share = cp.Variable((clusters, users), name="scaled_power", nonneg=True)
    constraints = [rate[:, 0] >= floor[:, 0], cluster_power / unit == cp.sum(share, axis=1)]
    constraints += [rate[:, 1:] == floor[:, 1:]] if users > 1 else []
    constraints += (
        [(cluster_power / unit)[cap < np.inf] <= (cap / unit)[cap < np.inf]] if (cap < np.inf).any() else []
    )
    for l in range(clusters):
        snr = unit[l] / noise[l, 0]
        level = 1 + snr / np.prod(1 + sinr[l, 1:])
        constraints.append(LN2 * rate[l, 0] <= np.log(level) + cp.log((1 + snr * share[l, 0]) / level))
        for k in np.flatnonzero(sinr[l, 1:]) + 1:
            own = gain[l, : k + 1, l] * unit[l]
            heard = 1 + (gain[l, : k + 1] * (np.arange(clusters) != l)) @ cluster_power
            scale = np.where(own > 0, own, 1.0)
            spare = share[l, k] - sinr[l, k] * cp.sum(share[l, :k])
            constraints.append(spare * (own / scale) >= sinr[l, k] * heard / scale)
    return constraints
