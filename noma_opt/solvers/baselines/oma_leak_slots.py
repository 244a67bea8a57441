"""The lengths of the time slots where the beams leak. That is not convex, so they are a local optimum.

See docs/orthogonal-access.md, "Beams that leak".
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.checks import HIGHEST_RATE
from noma_opt.model.feasibility import exact_feasibility
from noma_opt.model.problem import Problem
from noma_opt.model.rate_table import LN2
from noma_opt.model.result import Result, Status, stack_results
from noma_opt.model.tolerances import OPTIMALITY_GAP
from noma_opt.solvers.baselines.as_baseline import Places
from noma_opt.solvers.baselines.oma import LEAST_SHARE, given_lengths, time_division, with_lengths
from noma_opt.solvers.baselines.oma_leaks import solve_with_leaks

_MOST_BOXES = 20_000
"""Of lengths, that the search for feasible ones looks at before it gives up."""
_RETREATS = (1e-7, 1e-4, 1e-2)
"""Shares of the way back to feasible lengths, for a climb that ends just outside them."""
_POWER_RANGE = 1e-15
"""The least power that the climb tries, over the cap, unless it starts lower."""
_CLIMB_OPTIONS = {"maxiter": 200, "ftol": 1e-11}


def time_division_with_leaks(
    problem: Problem, slot_gain: Floats, slots: Any, options: Mapping[str, Any]
) -> Result:
    """As `time_division`, where each user hears the beams of its slot with `slot_gain` (..., L, K, L)."""
    length = given_lengths(problem, slots)
    if length is not None and (length == length[0]).all():
        return _at_lengths(problem, slot_gain, length[0], options)
    if not problem.batch_shape:
        return _at_best_lengths(problem, slot_gain, options)
    singles = [
        _at_best_lengths(problem[index], slot_gain[index], options)
        if length is None
        else _at_lengths(problem[index], slot_gain[index], length[b], options)
        for b, index in enumerate(np.ndindex(problem.batch_shape))
    ]
    return stack_results(singles, problem.batch_shape)


def _heard(slot_gain: Floats) -> Floats:
    """(..., L, K, L, K): a user hears nothing of the other slots."""
    return slot_gain[..., None] * np.eye(slot_gain.shape[-2])[:, None]


def _at_lengths(problem: Problem, slot_gain: Floats, length: Floats, options: Mapping[str, Any]) -> Result:
    result = solve_with_leaks(problem, _heard(slot_gain), length, "oma", options)
    return with_lengths(result, np.tile(length, (np.size(result.value), 1)))


def _at_best_lengths(problem: Problem, slot_gain: Floats, options: Mapping[str, Any]) -> Result:
    """Of a single problem. Its bound is the optimum without the leaks."""
    without_leaks = time_division(problem, "optimal")
    places = problem.shape[-1]
    best = _at_lengths(problem, slot_gain, np.full(places, 1 / places), options)
    if without_leaks.status == Status.INFEASIBLE:
        return best
    if not best.feasible:
        length, is_decided = feasible_lengths(problem, slot_gain)
        if length is None and is_decided:
            return best
        if length is None:
            remark = "no lengths of the slots were found that meet the floors, nor a proof that none do"
            return replace(best, status=Status.FAILED, _remark=[remark].__getitem__)
        best = _at_lengths(problem, slot_gain, length, options)
    if not best.value > 0:
        return best
    power, length = _climb(problem, slot_gain, best)
    for retreat in _RETREATS:
        nearby = length + retreat * (np.asarray(best.slot_length) - length)
        climbed = _at_lengths(problem, slot_gain, nearby, {**options, "start": power})
        if climbed.feasible:
            best = climbed if climbed.value > best.value else best
            break
    bound = without_leaks.upper_bound
    if bound < best.value * (1 - OPTIMALITY_GAP):
        bound = np.nan  # A feasible point has refuted it.
    if bound <= best.value * (1 + (options.get("gap") or OPTIMALITY_GAP)):
        return replace(best, status=Status.OPTIMAL, upper_bound=max(bound, best.value))
    status = Status.CONVERGED if best.status == Status.OPTIMAL else best.status
    return replace(best, status=status, upper_bound=bound)


def _floors_fit(problem: Problem, slot_gain: Floats, length: Floats) -> Any:
    """(n,), whether the floors can be met under the caps at each `length` (n, K), whatever its sum."""
    floor = np.minimum(problem.min_rate.T / length[..., None], HIGHEST_RATE)
    gain = np.broadcast_to(slot_gain.swapaxes(0, 1), (*floor.shape, len(slot_gain)))
    slots = Problem(gain[..., None, :], floor[..., None], evm=problem.evm)
    average_power = np.einsum("nk,nkl->nl", length, exact_feasibility(slots).least_power[..., 0])
    return (average_power <= problem.max_cluster_power).all(axis=1)


def feasible_lengths(problem: Problem, slot_gain: Floats) -> tuple[Floats | None, bool]:
    """Lengths (K,) at which the floors fit, or None; and whether that is decided.

    A longer slot never needs more energy. So no lengths in a box fit unless its upper corner does.
    """
    low = np.zeros((1, problem.shape[-1]))
    high = np.ones(low.shape)
    boxes = 0
    while len(low) and boxes < _MOST_BOXES:
        boxes += len(low)
        free_time = 1 - low.sum(axis=1, keepdims=True)
        high = np.minimum(high, low + free_time)
        is_open = (free_time[:, 0] > 0) & (high.sum(axis=1) >= 1)
        is_open[is_open] = _floors_fit(problem, slot_gain, high[is_open])
        low = low[is_open]
        high = high[is_open]
        free_time = free_time[is_open]
        width = high - low
        inside = low + width * free_time / width.sum(axis=1, keepdims=True)
        if (fits := _floors_fit(problem, slot_gain, inside)).any():
            return inside[fits.argmax()], True
        half_of_widest = width / 2 * np.eye(low.shape[1])[width.argmax(axis=1)]
        low, high = np.vstack([low, low + half_of_widest]), np.vstack([high - half_of_widest, high])
    return None, not len(low)


class _WithJacobian(NamedTuple):
    value: Floats
    jacobian: Floats


class _JointProgram:
    """Rates and average powers, with their Jacobians, in x = (ln of each user's power, the lengths)."""

    def __init__(self, problem: Problem, slot_gain: Floats) -> None:
        cluster, place = Places.of_users(problem)
        heard = _heard(slot_gain)[cluster[:, None], place[:, None], cluster, place]
        self._signal = np.diag(heard.diagonal())
        self._disturbance = heard - self._signal + problem.evm**2 * heard
        self._in_slot = np.eye(problem.shape[-1])[place]
        self._in_cluster = np.eye(problem.shape[-2])[:, cluster]
        self._users = len(cluster)

    def _split(self, x: Floats) -> tuple[Floats, Floats]:
        """Each user's power, and its share of the time."""
        return np.exp(x[: self._users]), self._in_slot @ x[self._users :]

    def rates(self, x: Floats) -> _WithJacobian:
        power, time = self._split(x)
        level = 1 + self._disturbance @ power
        signal = self._signal @ power
        nats = np.log1p(signal / level)
        slope = (self._signal - (signal / level)[:, None] * self._disturbance) / (signal + level)[:, None]
        jacobian = np.hstack([time[:, None] * slope * power, nats[:, None] * self._in_slot])
        return _WithJacobian(time * nats / LN2, jacobian / LN2)

    def cluster_powers(self, x: Floats) -> _WithJacobian:
        power, time = self._split(x)
        jacobian = np.hstack([self._in_cluster * time * power, (self._in_cluster * power) @ self._in_slot])
        return _WithJacobian(self._in_cluster @ (time * power), jacobian)


def _climb(problem: Problem, slot_gain: Floats, start: Result) -> tuple[Floats, Floats]:
    """The powers (L, K) and lengths (K,) at which SLSQP ends. They are only a proposal."""
    from scipy.optimize import minimize

    program = _JointProgram(problem, slot_gain)
    cluster, place = users = Places.of_users(problem)
    places = problem.shape[-1]
    floor = problem.min_rate[cluster, place]
    cap = problem.max_cluster_power
    per_power = problem.objective.per_power

    def loss(x: Floats) -> tuple[float, Floats]:
        """Minus the logarithm of the objective, once for each user, so that its curvature is near 1."""
        rate, rate_jacobian = program.rates(x)
        cluster_power, power_jacobian = program.cluster_powers(x)
        consumption = cluster_power.sum() + problem.amplifier_efficiency * problem.circuit_power
        value = per_power * np.log(consumption) - np.log(rate.sum())
        slope = per_power * power_jacobian.sum(axis=0) / consumption - rate_jacobian.sum(axis=0) / rate.sum()
        return len(floor) * value, len(floor) * slope

    def slack(x: Floats) -> Floats:
        return np.r_[program.rates(x).value - floor, 1 - program.cluster_powers(x).value / cap]

    def slack_jacobian(x: Floats) -> Floats:
        return np.vstack([program.rates(x).jacobian, -program.cluster_powers(x).jacobian / cap[:, None]])

    is_length = np.r_[np.zeros(len(floor)), np.ones(places)]
    power = start.power[cluster, place]
    least = np.minimum(_POWER_RANGE * cap[cluster], np.where(power > 0, power, np.inf))
    first = np.r_[np.log(np.maximum(power, least)), start.slot_length]
    with np.errstate(all="ignore"):
        found = minimize(
            loss,
            first,
            jac=True,
            method="SLSQP",
            bounds=[*np.log([least, cap[cluster] / LEAST_SHARE]).T, *[(LEAST_SHARE, 1.0)] * places],
            constraints=[
                {"type": "ineq", "fun": slack, "jac": slack_jacobian},
                {"type": "eq", "fun": lambda x: is_length @ x - 1, "jac": lambda _: is_length},
            ],
            options=_CLIMB_OPTIONS,
        ).x
    last = found if np.isfinite(found).all() else first
    length = np.maximum(last[-places:], LEAST_SHARE)
    return users.in_clusters(np.exp(last[:-places]), (1, *problem.shape))[0], length / length.sum()
