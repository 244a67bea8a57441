"""Newton's method in the lengths t of the time slots, on U − λ P + τ Σ ln(cap − m) + τ Σ ln t.

The powers are water-filled at every t, so the only unknowns are the K lengths. m is the average power that a
cluster's floors take. See docs/orthogonal-access.md, "The best lengths".
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, kernel
from noma_opt.linear_algebra import factor_ldl, solve_ldl
from noma_opt.solvers.baselines.oma_slot_bound import (
    FloorCosts,
    Surplus,
    add_outer_product,
    floor_costs,
    surplus_at,
)
from noma_opt.solvers.baselines.oma_water_filling import (
    Filling,
    OrthogonalProblem,
    OrthogonalUsers,
    orthogonal_users,
)

_MAX_STEPS = 100
_MAX_HALVINGS = 50
_SUFFICIENT_RISE = 0.1
"""The share of the rise that the slope promises, which a step must reach (Armijo's rule)."""
_MERIT_ROUNDING = 1e-14
"""The rounding of the barrier function, relative to the size of its terms."""
_CENTRED = 1e-3
"""The lengths are centred when the slope promises a step less than this share of τ."""


class Barrier(NamedTuple):
    """The function to maximise.

    Attributes:
        cap: (L,), under which the floors must fit. While no lengths are known that do, it is inflated.
        weight: τ.
        dinkelbach_lambda: NaN leaves U − λ P out, so that only room for the floors is sought.
    """

    cap: Floats
    weight: float
    dinkelbach_lambda: float


class SlotPoint(NamedTuple):
    """Some lengths, with the barrier function there.

    Attributes:
        merit: Its value; minus infinity if the floors do not fit.
        rounding: How far that may be off.
    """

    users: OrthogonalUsers
    costs: FloorCosts
    surplus: Surplus
    merit: float
    rounding: float


class Centre(NamedTuple):
    """Where Newton's method ended, and its estimate (L,) of the multipliers of m ≤ cap."""

    point: SlotPoint
    fit_multiplier: Floats


@kernel
def _point_at(problem: OrthogonalProblem, barrier: Barrier, length: Floats) -> SlotPoint:
    users = orthogonal_users(problem, length)
    costs = floor_costs(users)
    if math.isnan(barrier.dinkelbach_lambda):
        places = len(length)
        surplus = Surplus(Filling(0.0, 0.0, 0.0, 0.0), np.zeros(places), np.zeros((places, places)))
    else:
        surplus = surplus_at(users, costs, barrier.dinkelbach_lambda)
    merit = surplus.filling.dual_value
    size = surplus.filling.sum_rate + abs(merit)
    for l in range(len(barrier.cap)):
        room = 1 - costs.power[l] / barrier.cap[l]
        merit += barrier.weight * math.log(room)
        size += barrier.weight / room
    for k in range(len(length)):
        merit += barrier.weight * math.log(length[k])
        size += length[k] * abs(surplus.slope[k])
    return SlotPoint(users, costs, surplus, merit if merit > -np.inf else -np.inf, _MERIT_ROUNDING * size)


@kernel
def _solve_on_simplex(matrix: Floats, slope: Floats, dependent: int) -> tuple[Floats, float]:
    """The step that maximises slope·Δ − Δ·matrix·Δ / 2 with Σ Δ = 0, and slope·Δ.

    The slot `dependent` gives the time that the others take.
    """
    places = len(slope)
    reduced = np.empty((places, places))
    step = np.empty(places)
    for i in range(places):
        step[i] = slope[i] - slope[dependent]
        for j in range(places):
            own = matrix[i, j] - matrix[i, dependent]
            reduced[i, j] = own - (matrix[dependent, j] - matrix[dependent, dependent])
    reduced[dependent, dependent] = 1.0  # The rest of its row and column is 0.
    factor_ldl(reduced, places, places, np.empty(places))
    solve_ldl(reduced, step)
    promised = 0.0
    for i in range(places):
        promised += step[i] * (slope[i] - slope[dependent])
    step[dependent] = -step.sum()
    return step, promised


@kernel
def _newton_step(point: SlotPoint, barrier: Barrier, curvature_weight: float) -> tuple[Floats, float]:
    """The step, and the rise that the slope promises for it.

    Args:
        curvature_weight: τ in the Hessian. Just after τ has fallen, its last value makes the step follow the
            path of the centres, where the new one would overshoot.
    """
    length = point.users.length
    costs = point.costs
    slope = point.surplus.slope.copy()
    matrix = point.surplus.curvature.copy()
    for l in range(len(barrier.cap)):
        slack = barrier.cap[l] - costs.power[l]
        add_outer_product(matrix, curvature_weight / (slack * slack), costs.saving[l])
        for k in range(len(length)):
            slope[k] += barrier.weight / slack * costs.saving[l, k]
            matrix[k, k] += barrier.weight / slack * costs.curvature[l, k]
    longest = 0
    for k in range(len(length)):
        slope[k] += barrier.weight / length[k]
        matrix[k, k] += curvature_weight / (length[k] * length[k])
        if length[k] > length[longest]:
            longest = k
    return _solve_on_simplex(matrix, slope, longest)


@kernel
def _line_search(point: SlotPoint, barrier: Barrier, step: Floats, promised: float) -> tuple[SlotPoint, bool]:
    """The first of `step`, its half and so on that rises enough, and whether there is one."""
    fraction = 1.0
    for _ in range(_MAX_HALVINGS):
        length = np.empty(len(step))
        for k in range(len(step)):
            length[k] = point.users.length[k] + fraction * step[k]
        trial = _point_at(point.users.problem, barrier, length)
        if trial.merit >= point.merit + _SUFFICIENT_RISE * fraction * promised - point.rounding:
            return trial, True
        fraction /= 2
    return point, False


@kernel
def _fit_multipliers(point: SlotPoint, barrier: Barrier, step: Floats) -> Floats:
    """τ / (cap − m), to first order after `step`. That corrects the rounding of a tiny slack."""
    multiplier = np.empty(len(barrier.cap))
    for l in range(len(multiplier)):
        slack = barrier.cap[l] - point.costs.power[l]
        saved = 0.0
        for k in range(len(step)):
            saved += point.costs.saving[l, k] * step[k]
        estimate = barrier.weight / slack * (1 - saved / slack)
        multiplier[l] = estimate if estimate > 0 else 0.0
    return multiplier


@kernel
def centre_of(problem: OrthogonalProblem, barrier: Barrier, length: Floats, last_weight: float) -> Centre:
    """Maximise the `barrier` function from a `length` (K,) at which the floors fit with room to spare.

    Args:
        last_weight: The τ for which `length` is centred, or else the barrier's own.
    """
    point = _point_at(problem, barrier, length)
    step, promised = _newton_step(point, barrier, last_weight)
    for count in range(_MAX_STEPS):
        was_centred = count > 0 and not promised > _CENTRED * barrier.weight
        point, has_moved = _line_search(point, barrier, step, promised)
        step, promised = _newton_step(point, barrier, barrier.weight)
        if was_centred or not has_moved:  # The bound is of first order in the lengths, so one more step pays.
            break
    return Centre(point, _fit_multipliers(point, barrier, step))
