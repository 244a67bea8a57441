"""Terms as a user writes them, each beside the same thing in NumPy for SLSQP."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import noma_opt as no


class Entry(NamedTuple):
    arguments: dict
    method: str
    solver: str
    utility: Callable = lambda rate, q: rate.sum()
    slack: Callable = lambda rate, q: []


def catalogue(base):
    """Terms that bind on the two-user problem `base` and leave it feasible."""
    free, least = no.solve(base), no.solve(base.replace(objective=no.LeastPower()))
    clusters = base.shape[0]
    between = 0.7 * least.cluster_power + 0.3 * free.cluster_power
    budget, ball = between.sum(), np.linalg.norm(between)
    rng = np.random.default_rng(1)
    precoder, victim = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((6, clusters), (2, 6)))
    radiated, heard = np.abs(precoder) ** 2, np.abs(1e-6 * victim @ precoder) ** 2
    antenna_limit, interference_limit = (radiated @ between).max(), (heard @ between).max()
    rate_cap = (base.min_rate.max() + free.rate.max()) / 2
    backhaul, cluster_backhaul = (least.sum_rate + free.sum_rate) / 2, (least.rate + free.rate).sum(1) / 2
    demand = (free.sum_rate + no.solve(base.replace(objective=no.SumRate())).sum_rate) / 2
    spend = (
        free.cluster_power.sum() + no.solve(base.replace(objective=no.SumRate())).cluster_power.sum()
    ) / 2
    head_floor = base.min_rate[:, 0] + 0.01
    raised_floor = base.min_rate + 0.01

    def limited(term, slack, method="global", solver="native"):
        return Entry({"constraints": [term]}, method, solver, slack=slack)

    def aiming(objective, utility, method="sca", solver="native"):
        return Entry({"objective": objective}, method, solver, utility)

    def split_budget(v):
        share = cp.Variable(clusters)
        return [v.cluster_power <= share, cp.sum(share) <= cp.Parameter(value=budget)]

    native, conic, sca = ("global", "native"), ("global", "CLARABEL"), ("sca", "native")
    return {
        "weighted-ee-heads": aiming(
            no.EnergyEfficiency(weights=[2, 1]), lambda r, q: (r * [2, 1]).sum(), *native
        ),
        "weighted-ee-weak": aiming(no.EnergyEfficiency(weights=[1, 2]), lambda r, q: (r * [1, 2]).sum()),
        "sum-rate": aiming(no.SumRate(), lambda r, q: r.sum(), *native),
        "weighted-sum-rate": aiming(no.SumRate([1, 1.5]), lambda r, q: (r * [1, 1.5]).sum()),
        "proportional-fair": aiming(no.ProportionalFairness(), lambda r, q: np.log(r).sum(), *native),
        "max-min": aiming(no.MaxMinRate(), lambda r, q: r.min(), *native),
        "max-min-per-watt": aiming(no.MaxMinRate(per_power=True), lambda r, q: r.min(), *native),
        "least-power": aiming(no.LeastPower(), lambda r, q: -q.sum(), *native),
        "own-weak-weights": aiming(
            no.EnergyEfficiency(lambda v: cp.sum(v.rate[:, 0] + 2 * v.rate[:, 1])),
            lambda r, q: (r * [1, 2]).sum(),
        ),
        "own-log-utility": aiming(
            no.EnergyEfficiency(lambda v: cp.sum(cp.log(v.rate))), lambda r, q: np.log(r).sum(), *native
        ),
        "own-power-penalty": aiming(
            no.Objective(lambda v: cp.sum(v.rate) - cp.sum_squares(v.cluster_power / ball)),
            lambda r, q: r.sum() - (q @ q) / ball**2,
            *conic,
        ),
        "total-power": limited(no.TotalPower(budget), lambda r, q: [1 - q.sum() / budget]),
        "per-antenna": limited(
            no.PerAntennaPower(precoder, antenna_limit), lambda r, q: [1 - radiated @ q / antenna_limit]
        ),
        "interference": limited(
            no.InterferenceLimit(1e-6 * victim, precoder, interference_limit),
            lambda r, q: [1 - heard @ q / interference_limit],
        ),
        "linear-limit": limited(
            no.LinearPowerLimit(radiated[0], radiated[0] @ between),
            lambda r, q: [1 - radiated[0] @ q / (radiated[0] @ between)],
        ),
        "sinr-floor": limited(no.SinrFloor(2**raised_floor - 1), lambda r, q: [r - raised_floor]),
        "rate-cap": limited(no.RateCap(rate_cap), lambda r, q: [rate_cap - r], *sca),
        "backhaul": limited(no.BackhaulCap(backhaul), lambda r, q: [1 - r.sum() / backhaul], *sca),
        "cluster-backhaul": limited(
            no.BackhaulCap(cluster_backhaul), lambda r, q: [1 - r.sum(1) / cluster_backhaul], *sca
        ),
        "own-rate-cap": limited(lambda v: v.rate[:, 0] <= rate_cap, lambda r, q: [rate_cap - r[:, 0]], *sca),
        "own-budget": limited(
            lambda v: cp.sum(v.cluster_power) <= budget, lambda r, q: [1 - q.sum() / budget]
        ),
        "own-floor": limited(lambda v: v.rate[:, 0] >= head_floor, lambda r, q: [r[:, 0] - head_floor]),
        "own-norm": limited(
            lambda v: cp.norm(v.cluster_power) <= ball, lambda r, q: [1 - np.linalg.norm(q) / ball], *conic
        ),
        "own-demand": limited(
            lambda v: cp.sum(v.rate) >= demand, lambda r, q: [r.sum() / demand - 1], *conic
        ),
        "own-least-spend": limited(
            lambda v: cp.sum(v.cluster_power) >= spend, lambda r, q: [q.sum() / spend - 1], *conic
        ),
        "own-variables": limited(split_budget, lambda r, q: [1 - q.sum() / budget], *conic),
    }


def two_link_catalogue():
    """Terms that only a conic solver takes, for two links with caps of 1 W that consume 4 q + 1 W each.

    Each is the arguments of `Problem`, and the objective of rates and powers (B, 2); -inf where infeasible.
    """

    def per_watt(utility, q):
        return utility / (4 * q.sum(1) + 2)

    def limited(term, holds):
        return {"constraints": [term]}, lambda r, q: np.where(holds(r, q), per_watt(r.sum(1), q), -np.inf)

    def split_budget(v):
        share = cp.Variable(2)
        return [v.cluster_power <= share, cp.sum(share) <= 0.1]

    own_consumption = no.EnergyEfficiency(
        consumption=lambda v: 2 + 9 * cp.sum_squares(v.cluster_power) + 0.1 * cp.sum(v.rate)
    )
    return {
        "sum of efficiencies": (
            {"objective": no.SumClusterEfficiency()},
            lambda r, q: (r / (4 * q + 1)).sum(1),
        ),
        "least efficiency": (
            {"objective": no.MinClusterEfficiency()},
            lambda r, q: (r / (4 * q + 1)).min(1),
        ),
        "roots per watt": (
            {"objective": no.AlphaFairness(0.5, per_power=True)},
            lambda r, q: per_watt(2 * np.sqrt(r).sum(1), q),
        ),
        "saturating utility": (
            {"objective": no.Objective(lambda v: cp.sum(cp.log1p(v.rate)))},
            lambda r, q: np.log1p(r).sum(1),
        ),
        "power penalty": (
            {"objective": no.Objective(lambda v: cp.sum(v.rate) - 9 * cp.sum_squares(v.cluster_power))},
            lambda r, q: r.sum(1) - 9 * (q**2).sum(1),
        ),
        "own consumption": (
            {"objective": own_consumption},
            lambda r, q: r.sum(1) / (2 + 9 * (q**2).sum(1) + 0.1 * r.sum(1)),
        ),
        "least powers": limited(lambda v: v.power >= 0.01, lambda r, q: (q >= 0.01).all(1)),
        "harvesting floor": limited(
            lambda v: np.array([1, 3]) @ v.cluster_power >= 1.5, lambda r, q: q @ [1, 3] >= 1.5
        ),
        "ball": limited(lambda v: cp.norm(v.cluster_power) <= 0.1, lambda r, q: (q**2).sum(1) <= 0.01),
        "demand": limited(lambda v: cp.sum(v.rate) >= 6, lambda r, q: r.sum(1) >= 6),
        "delay": limited(lambda v: cp.sum(cp.inv_pos(v.rate)) <= 1.5, lambda r, q: (1 / r).sum(1) <= 1.5),
        "own variables": limited(split_budget, lambda r, q: q.sum(1) <= 0.1),
        "capped rates, least powers": limited(
            lambda v: [v.rate <= 2, v.power >= 0.05], lambda r, q: ((r <= 2) & (q >= 0.05)).all(1)
        ),
    }
