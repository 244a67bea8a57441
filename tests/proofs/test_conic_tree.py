"""The conic tree from a poor first point, with no climbing, against a dense grid over two powers."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.conic import climb, tree
from noma_opt.solvers.conic.samples import scattered
from noma_opt.solvers.draft import CONVERGED
from tests import networks

GAP = 2e-3
LINKS = no.Network([[90, 25], [40, 60]], [[0], [1]], min_rate=0, max_power=1, circuit_power=2)
TWO_DECODERS = no.Network([[90, 25], [60, 8]], [[0, 1], [0]], min_rate=0, max_power=1, circuit_power=2)
AXIS = np.unique([0, *np.geomspace(1e-4, 1, 500), *np.linspace(0, 1, 401)])
POWER = np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)


def where(allowed, value):
    return np.where(allowed, value, -np.inf)


def consumed(p):
    return p.sum(1) / 0.38 + 2


# The network, its terms, and the objective of rates r and powers p where they are feasible.
CASES = {
    "sum of efficiencies": (
        LINKS,
        {"objective": no.SumClusterEfficiency([1, 1.2])},
        lambda r, p: r / (p / 0.38 + 1) @ [1, 1.2],
    ),
    "least efficiency": (
        LINKS,
        {"objective": no.MinClusterEfficiency()},
        lambda r, p: (r / (p / 0.38 + 1)).min(1),
    ),
    "roots per watt": (
        TWO_DECODERS,
        {"objective": no.EnergyEfficiency(lambda v: cp.sum(cp.sqrt(v.rate)))},
        lambda r, p: np.sqrt(r).sum(1) / consumed(p),
    ),
    "harvesting": (
        LINKS,
        {"constraints": [lambda v: np.array([1, 2]) @ v.power >= 1.2]},
        lambda r, p: where(p @ [1, 2] >= 1.2, r.sum(1) / consumed(p)),
    ),
    "a low rate at a high power": (
        TWO_DECODERS,
        {
            "objective": no.Objective(lambda v: v.rate[1] - 2 * cp.square(v.rate[0])),
            "constraints": [lambda v: v.power[0] >= 0.25],
        },
        lambda r, p: where(p[:, 0] >= 0.25, r[:, 1] - 2 * r[:, 0] ** 2),
    ),
    "a negative ratio": (
        LINKS,
        {"objective": no.EnergyEfficiency(lambda v: v.rate[0] - v.rate[1] - 9)},
        lambda r, p: (r[:, 0] - r[:, 1] - 9) / consumed(p),
    ),
}


def worst_start(problem, solver):
    draft = problem.blank_draft()
    points = [point for point in map(problem.measure, scattered(problem)) if point.feasible]
    problem.report(min(points, key=lambda point: point.value), draft)
    draft.arrays.code[0] = CONVERGED
    return draft


def no_start(problem, solver):
    return problem.blank_draft()


@pytest.mark.parametrize("start", [worst_start, no_start])
@pytest.mark.parametrize("name", CASES)
def test_the_tree_alone_finds_the_optimum_and_never_bounds_under_it(monkeypatch, name, start):
    network, terms, objective = CASES[name]
    best = objective(networks.stream_rates(network, POWER), POWER).max()
    monkeypatch.setattr(tree, "solve_locally", start)
    monkeypatch.setattr(climb, "_MAX_STEPS", 0)
    result = no.solve(network.replace(**terms), solver="CLARABEL", gap=GAP)
    assert result.status == "optimal"
    assert result.upper_bound >= best
    assert result.value == pytest.approx(best, rel=2 * GAP)
    history = result.history
    is_known = np.isfinite(history.residual)
    bounds = history.value[is_known] + history.residual[is_known] * np.abs(history.value[is_known])
    assert (bounds >= best).all()


@pytest.mark.parametrize("name", CASES)
def test_a_tree_that_never_finds_a_better_point_keeps_the_optimum_under_its_bound(monkeypatch, name):
    """Its best point is held just under the optimum, where pruning a little too eagerly closes it."""
    network, terms, objective = CASES[name]
    best = objective(networks.stream_rates(network, POWER), POWER).max()

    def nearly_best(problem, solver):
        draft = worst_start(problem, solver)
        draft.arrays.value[0] = best - 1.5 * GAP * abs(best)
        return draft

    bounds = []
    monkeypatch.setattr(tree, "solve_locally", nearly_best)
    monkeypatch.setattr(tree.ConicTree, "_try_for_a_better_point", lambda self, x: None)
    monkeypatch.setattr(tree.ConicTree, "report", lambda self, bound: bounds.append(bound))
    monkeypatch.setattr("noma_opt.solvers.tree.growth.BUDGET", 6e7)
    no.solve(network.replace(**terms), solver="CLARABEL", gap=GAP)
    assert best <= bounds[0] <= best + 0.05 * abs(best)


@pytest.mark.parametrize("share", [0.98, 1.02])
def test_the_tree_alone_tells_the_barely_feasible_from_the_barely_infeasible(monkeypatch, share):
    most = np.sqrt(networks.stream_rates(LINKS, POWER).prod(1)).max()
    monkeypatch.setattr(tree, "solve_locally", no_start)
    monkeypatch.setattr(climb, "_MAX_STEPS", 0)
    result = no.solve(LINKS.replace(constraints=[lambda v: cp.geo_mean(v.rate) >= share * most]), gap=0.05)
    assert result.status == ("optimal" if share < 1 else "infeasible")
