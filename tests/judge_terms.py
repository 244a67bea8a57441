"""Judging `solve` and `verify` on random terms, by their NumPy twins, brute force and SLSQP."""

import warnings

import numpy as np
from scipy.optimize import minimize

import noma_opt as no
from noma_opt.solvers.verification import measure_powers
from tests.random_terms import At

FAULTS = (
    "violated",
    "wrong value",
    "false optimal",
    "false infeasible",
    "false bound",
    "verify differs",
    "traceback",
)


def _slacks(case, at):
    """(B, n) that must not be negative, and (B, m) that must be 0."""
    problem, count = case.problem, len(at.rate)
    above = [
        (at.rate - problem.min_rate).reshape(count, -1),
        1 - at.cluster_power / problem.max_cluster_power,
    ]
    above += [twin.slack(at) for twin in case.twins if not twin.is_equality]
    equal = [np.zeros((count, 0)), *(twin.slack(at) for twin in case.twins if twin.is_equality)]
    return np.concatenate(above, axis=1), np.concatenate(equal, axis=1)


def measured(case, power):
    """The value and the worst violation, each (B,), of `power` (B, L, K)."""
    at = At.of(case.problem, power)
    above, equal = _slacks(case, at)
    value, worst = case.value(at), np.concatenate([-above, np.abs(equal)], axis=1).max(axis=1)
    return value, np.where(np.isfinite(value) & ~np.isnan(worst), np.maximum(worst, 0), np.inf)


def _slsqp(case, start, scale):
    """In log-powers, with all differences for one gradient taken in one call of the twins."""
    shape, top = case.problem.shape, np.log(np.repeat(case.problem.max_cluster_power, case.problem.shape[1]))
    known = {}

    def table(z):
        if z.tobytes() not in known:
            power = np.exp(z + 1e-7 * np.eye(len(z) + 1, len(z), -1)).reshape(-1, *shape)
            at = At.of(case.problem, power * case.may_send)
            parts = (-case.value(at)[:, None] / scale, *_slacks(case, at))
            parts = [
                np.nan_to_num(part, nan=bad, posinf=1e6, neginf=-1e6)
                for part, bad in zip(parts, (1e6, -1e3, 1e3), strict=True)
            ]
            known[z.tobytes()] = [(part[0], (part[1:] - part[0]).T / 1e-7) for part in parts]
        return known[z.tobytes()]

    first = np.clip(np.log(start.ravel()), top - 30, top)
    constraints = [
        {"type": kind, "fun": lambda z, i=i: table(z)[i][0], "jac": lambda z, i=i: table(z)[i][1]}
        for i, kind in ((1, "ineq"), (2, "eq"))
        if len(table(first)[i][0])
    ]
    found = minimize(
        lambda z: table(z)[0][0][0],
        first,
        jac=lambda z: table(z)[0][1][0].copy(),
        method="SLSQP",
        bounds=list(zip(top - 30, top, strict=True)),
        constraints=constraints,
        options={"maxiter": 60, "ftol": 1e-11},
    )
    return np.exp(found.x).reshape(shape) * case.may_send


def reference(case, samples=3000, starts=5):
    """The best feasible value found, or -inf; and a few random allocations."""
    rng, (clusters, users) = np.random.default_rng(0), case.problem.shape
    level = 10 ** -(rng.random((samples, clusters, 1)) * rng.choice([0.5, 2, 5], (samples, 1, 1)))
    share = 10 ** -(rng.random((samples, clusters, users)) * rng.choice([1, 3, 6], (samples, 1, 1)))
    power = level * share / share.sum(-1, keepdims=True) * case.problem.max_cluster_power[:, None]
    power *= case.may_send
    value, violation = measured(case, power)
    power = power[np.lexsort((-np.nan_to_num(value, nan=-np.inf), np.round(violation, 1)))]
    scale = np.abs(value[np.isfinite(value)])
    scale = np.quantile(scale, 0.1) if len(scale) else abs(measured(case, case.planted[None])[0][0])
    ends = [
        _slsqp(case, start, scale or 1.0) for start in (case.planted, *power[4 ** np.arange(starts - 1) - 1])
    ]
    value, violation = measured(case, np.concatenate([[case.planted], ends, power]))
    return value[violation <= 1e-10].max(initial=-np.inf), power[[0, samples // 8, samples // 2]]


def _verify_differs(case, power):
    """Whether `verify`'s measurement contradicts the twins, where those leave no doubt."""
    with np.errstate(all="ignore"):
        value, violation = measured(case, power)
    verdict = measure_powers(case.problem.replace(gain=[case.problem.gain] * len(power)), power)
    is_wrong = np.where(verdict.feasible, violation > 1e-5, violation <= 1e-9)
    return bool((is_wrong | (np.abs(verdict.value - value) > 1e-6 * np.abs(value))).any())


def judge(case, *how):
    """The result of `solve`, the reference value, and what went wrong: `FAULTS`, `failed` or `low`."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        best, samples = reference(case)
    try:
        result = no.solve(case.problem, *how)
        differs = _verify_differs(
            case, np.array([case.planted, *samples, *[result.power] * int(result.feasible)])
        )
    except Exception:  # Even an InputError is a fault, as every term is one that cvxpy accepts.
        return None, best, ["traceback"]
    if not result.feasible:
        kind = "failed" if result.status == "failed" else "false infeasible"
        return result, best, [kind] * int(best > -np.inf) + ["verify differs"] * differs
    with np.errstate(all="ignore"):
        (value,), (violation,) = measured(case, result.power[None])
    room = 1e-6 * abs(best)
    faults = {
        "violated": violation > 1e-6 or (result.power < 0).any(),
        "wrong value": not abs(value - result.value) <= 1e-7 * abs(value),
        "false optimal": result.status == "optimal" and value < best - room,
        "false bound": result.upper_bound < max(best - room, value - 1e-7 * abs(value)),
        "verify differs": differs,
        "low": value < best - 1e-2 * abs(best),
    }
    return result, best, [name for name, is_found in faults.items() if is_found]
