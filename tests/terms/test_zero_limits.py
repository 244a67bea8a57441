"""Limits of 0, and of next to nothing, through a conic solver."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from tests.judge_terms import judge
from tests.random_terms import random_case
from tests.terms.small import BASE, given

FLOORS = [[0, 0], [1, 1]]
ROOTS = no.EnergyEfficiency(lambda v: cp.sum(cp.sqrt(v.rate)))
CLUSTER_OFF = {
    "power": lambda limit: lambda v: v.cluster_power[0] <= limit,
    "equation": lambda limit: lambda v: v.cluster_power[0] == limit,
    "backhaul": lambda limit: no.BackhaulCap([limit, np.inf]),
    "norm": lambda limit: lambda v: cp.norm(v.power[0]) <= limit,
    "squares": lambda limit: lambda v: cp.sum_squares(v.rate[0]) <= limit**2,
}


def ball(v):
    return cp.norm(v.cluster_power) <= 0.05


def second_cluster_alone(utility):
    """The best efficiency on a grid of the head's power, with the ball full."""
    head = np.linspace(0, 0.05, 200_001)
    rate = np.log2([1 + 6e4 * head, 1 + (0.05 - head) / (head + 1 / 3e3)])
    return utility(rate[:, rate.min(axis=0) >= 1]).sum(axis=0).max() / (0.05 / 0.38 + 21.48)


@pytest.mark.parametrize("limit", [0, 1e-25])
@pytest.mark.parametrize("name", CLUSTER_OFF)
@pytest.mark.parametrize(
    ("objective", "utility"), [(None, np.positive), (ROOTS, np.sqrt)], ids=["ee", "sqrt"]
)
def test_a_cluster_can_be_switched_off(objective, utility, name, limit):
    problem = given(CLUSTER_OFF[name](limit), ball, min_rate=FLOORS, objective=objective)
    result = no.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(second_cluster_alone(utility), rel=1e-5)
    assert no.verify(problem, result.power).feasible
    assert np.isfinite(np.hstack(result.constraint_price)).all()


@pytest.mark.parametrize("limit", [0, 1e-25, 1e-12])
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (no.TotalPower, 2e5 / np.log(2)),
        (no.RateCap, 4),
        (no.BackhaulCap, 1),
        (lambda limit: lambda v: cp.norm(v.cluster_power) <= limit, np.hypot(2e5, 6e4) / np.log(2)),
    ],
)
def test_a_limit_on_everyone_is_worth_its_slope_at_0(term, slope, limit):
    result = no.solve(given(term(limit), ball, min_rate=0))
    assert result.feasible
    assert result.value == pytest.approx(limit * slope / 21.48, rel=1e-5, abs=0)
    assert np.sum(result.constraint_price[0]) == pytest.approx(slope / 21.48, rel=1e-3)


@pytest.mark.parametrize("name", ["power", "equation", "backhaul"])
def test_the_price_of_a_limit_of_0_is_the_slope_from_above(name):
    step = 1e-3 if name == "backhaul" else 1e-8
    shut, ajar = (no.solve(given(CLUSTER_OFF[name](limit), ball, min_rate=FLOORS)) for limit in (0, step))
    assert np.sum(shut.constraint_price[0]) == pytest.approx((ajar.value - shut.value) / step, rel=1e-2)


def test_one_user_can_be_switched_off():
    problem = given(lambda v: v.rate[0, 1] <= 0, ball, min_rate=FLOORS, objective=ROOTS)
    result = no.solve(problem)
    without = no.solve(given(ball, min_rate=FLOORS, objective=ROOTS, cluster_size=[1, 2]))
    assert result.power[0, 1] == no.solve(problem, "block").power[0, 1] == 0
    assert result.value == pytest.approx(without.value, rel=1e-4)


def test_a_limit_of_0_under_a_floor_is_infeasible():
    assert no.solve(given(CLUSTER_OFF["norm"](0))).status == "infeasible"


def test_a_limit_of_0_bounds_a_cluster_without_a_cap():
    problem = BASE.replace(min_rate=FLOORS, max_cluster_power=[np.inf, 0.05])
    result = no.solve(problem.replace(constraints=[CLUSTER_OFF["norm"](0)]))
    assert result.value == pytest.approx(second_cluster_alone(np.positive), rel=1e-5)


def test_random_terms_with_extremes_against_their_twins():
    outcomes = {seed: judge(random_case(seed, extreme=True), None, "CLARABEL")[2] for seed in range(7, 30)}
    assert not {seed: faults for seed, faults in outcomes.items() if faults}
