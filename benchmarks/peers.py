"""The paper's problem (pairs, zero-forcing) given to generic solvers, each in the form that suits it best.

Every peer takes gains (L, 2, L), assumes the default floors, caps and hardware, and returns powers.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

from noma_opt.model.base import AMPLIFIER_EFFICIENCY, CIRCUIT_POWER, MAX_CLUSTER_POWER, MIN_RATE

LN2 = np.log(2)
SINR = 2**MIN_RATE - 1
COST = MAX_CLUSTER_POWER / AMPLIFIER_EFFICIENCY


def _in_cap_units(gain):
    """The noise at the heads and at the weak users, and the coupling β, with power in units of the cap."""
    own = np.einsum("lkl->lk", gain)
    coupling = gain[:, 1] / own[:, 1:] * (1 - np.eye(len(gain)))
    return 1 / (own[:, 0] * MAX_CLUSTER_POWER), 1 / (own[:, 1] * MAX_CLUSTER_POWER), coupling


def convex_form(head_noise, weak_noise, coupling, constant):
    """One vectorised exponential-cone problem, and its variables. The data may be arrays or parameters."""
    clusters = head_noise.shape[0]
    t, x, q = cp.Variable(), cp.Variable(clusters), cp.Variable(clusters)
    spare = q - (1 + SINR) * x
    constraints = [
        spare >= SINR * (t * weak_noise + coupling @ q),
        spare >= SINR * t * head_noise,
        x >= SINR * t * head_noise,
        q <= t,
        COST / CIRCUIT_POWER * cp.sum(q) + t == 1,
    ]
    problem = cp.Problem(cp.Maximize(constant * t - cp.sum(cp.rel_entr(t, t * head_noise + x))), constraints)
    return problem, (t, x, q)


def _charnes_cooper(*data):
    problem, (t, x, q) = convex_form(*data)

    def solve():
        problem.solve(solver="CLARABEL")
        return np.column_stack([x.value, q.value - x.value]) * MAX_CLUSTER_POWER / t.value

    return solve


def _convex_data(gain):
    head_noise, weak_noise, coupling = _in_cap_units(gain)
    return head_noise, weak_noise, coupling, len(gain) * MIN_RATE * LN2 - np.log(head_noise).sum()


def cvxpy_afresh(gain):
    return _charnes_cooper(*_convex_data(gain))()


def cvxpy_reused(clusters):
    """A peer that compiles once and then only sets parameters."""
    parameters = [cp.Parameter(shape) for shape in (clusters, clusters, (clusters, clusters), ())]
    solve = _charnes_cooper(*parameters)

    def peer(gain):
        for parameter, value in zip(parameters, _convex_data(gain), strict=True):
            parameter.value = value
        return solve()

    return peer


def slsqp(gain):
    """The original problem in log-powers, with exact gradients, from equal powers."""
    head_noise, weak_noise, coupling = _in_cap_units(gain)
    clusters, eye = len(gain), np.eye(len(gain))

    def rates_and_jacobian(z):
        x, y = np.split(p := np.exp(z), 2)
        heard = weak_noise + coupling @ (x + y)
        cross, under = coupling * (heard > head_noise)[:, None], x + np.maximum(heard, head_noise)
        slope = (1 / (y + under) - 1 / under)[:, None]
        weak = [slope * (eye + cross), slope * cross + eye / (y + under)]
        jacobian = np.block([[eye / (x + head_noise), 0 * eye], weak]) * p
        return np.log1p(np.r_[x / head_noise, y / under]) / LN2, jacobian / LN2

    def objective(z):
        rate, jacobian = rates_and_jacobian(z)
        consumed = COST * np.exp(z).sum() + CIRCUIT_POWER
        ratio = rate.sum() / consumed
        return -10 * ratio, -10 * (jacobian.sum(0) - ratio * COST * np.exp(z)) / consumed

    totals = np.hstack([eye, eye])
    constraints = [
        {
            "type": "ineq",
            "fun": lambda z: rates_and_jacobian(z)[0] - MIN_RATE,
            "jac": lambda z: rates_and_jacobian(z)[1],
        },
        {"type": "ineq", "fun": lambda z: 1 - totals @ np.exp(z), "jac": lambda z: -totals * np.exp(z)},
    ]
    start, bounds = np.full(2 * clusters, np.log(0.4)), [(-30, 0)] * (2 * clusters)
    options = {"ftol": 1e-8, "maxiter": 500}
    found = minimize(
        objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=options
    )
    return np.exp(found.x).reshape(2, clusters).T * MAX_CLUSTER_POWER


def scip(gain, seconds):
    """The original problem by spatial branch and bound. Returns the powers (NaN if none) and the gap left."""
    from pyscipopt import Model, log, quicksum

    head_noise, weak_noise, coupling = _in_cap_units(gain)
    model, clusters = Model(), range(len(gain))
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    x, y = ([model.addVar(lb=low, ub=1) for low in SINR * head_noise] for _ in range(2))
    efficiency, sum_rate = model.addVar(ub=50), 0
    for l in clusters:
        noise = model.addVar(
            lb=max(head_noise[l], weak_noise[l]), ub=head_noise[l] + weak_noise[l] + coupling[l].sum()
        )
        model.addCons(noise >= weak_noise[l] + quicksum(coupling[l, j] * (x[j] + y[j]) for j in clusters))
        model.addCons(y[l] >= SINR * (x[l] + noise))
        model.addCons(x[l] + y[l] <= 1)
        sum_rate += (
            log(x[l] + head_noise[l]) - np.log(head_noise[l]) + log(x[l] + y[l] + noise) - log(x[l] + noise)
        )
    model.addCons(sum_rate / LN2 >= efficiency * (COST * quicksum(x + y) + CIRCUIT_POWER))
    model.setObjective(efficiency, "maximize")
    model.optimize()
    if not model.getNSols():
        return np.full((len(gain), 2), np.nan), np.inf
    return np.array(
        [[model.getVal(x[l]), model.getVal(y[l])] for l in clusters]
    ) * MAX_CLUSTER_POWER, model.getGap()
