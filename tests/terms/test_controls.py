"""What a caller can ask of a solve with terms, and what comes back: prices, solvers and cvxpy's form."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.conic import backends
from tests.terms.small import BASE, given

BALL = given(lambda v: cp.norm(v.cluster_power) <= 0.05)
ROOTS = given(no.TotalPower(0.1), objective=no.EnergyEfficiency(lambda v: cp.sum(cp.sqrt(v.rate))))


@pytest.mark.parametrize(
    ("term", "level", "objective"),
    [
        (lambda c: no.TotalPower(0.05 + c), 0.05, None),
        (lambda c: lambda v: 1e-12 * v.cluster_power[0] <= 1e-14 + c, 1e-14, no.SumRate()),
        (lambda c: lambda v: 1e6 * v.rate[0, 1] >= 2e6 - c, 2e6, None),
        (lambda c: lambda v: cp.max(v.rate) <= 8 + c, 8, None),
        (lambda c: no.BackhaulCap(np.array([9, 10]) + c), 9, no.ProportionalFairness()),
        (lambda c: no.TotalPower(0.05 + c), 0.05, no.MaxMinRate()),
        (lambda c: lambda v: cp.sum_squares(1e3 * v.cluster_power) <= 900 + c, 900, None),
        (lambda c: lambda v: cp.sum(v.cluster_power) == 0.1 + c, 0.1, None),
        (
            lambda c: lambda v: [v.power[:, 1] - 3 * v.power[:, 0] >= 0.01 - c, v.rate[0, 0] <= 9 + c],
            0.01,
            None,
        ),
        (lambda c: lambda v: cp.inv_pos(v.rate - 2) <= 2 + c, 2, no.SumClusterEfficiency()),
    ],
)
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_a_constraints_price_is_the_slope_of_the_optimum(term, level, objective, solver):
    def solved(change):
        return no.solve(given(no.TotalPower(9), term(change), objective=objective), solver=solver)

    step, (slack, price) = 1e-3 * level, solved(0).constraint_price
    slope = (solved(step).value - solved(-step).value) / (2 * step)
    assert slope != 0
    assert np.sum(price) == pytest.approx(slope, rel=2e-3)
    assert slack == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "floor"), [(BALL, 5), (ROOTS.replace(constraints=[]), 8)], ids=["global", "sca"]
)
def test_the_prices_of_floors_and_caps_under_a_conic_solver(problem, floor):
    problem = problem.replace(min_rate=[[1, floor], [1, 1]], max_cluster_power=[0.125, 0.01])
    result = no.solve(problem)
    for name, price, index, step in [
        ("min_rate", -result.floor_price, (0, 1), 1e-3),
        ("max_cluster_power", result.cap_price, 1, 1e-5),
    ]:
        change = np.zeros(price.shape)
        change[index] = step
        up, down = (
            no.solve(problem.replace(**{name: getattr(problem, name) + sign * change})).value
            for sign in (1, -1)
        )
        assert abs(price[index]) > 1e-4
        assert price[index] == pytest.approx((up - down) / (2 * step), rel=2e-3)


def test_prices_have_the_batchs_axes_and_then_the_constraints():
    batch = given(no.TotalPower([0.05, 0.08, 1e-9]), no.RateCap(20), gain=[BASE.gain] * 3)
    budget, caps = (result := no.solve(batch)).constraint_price
    assert (budget.shape, caps.shape) == ((3,), (3, 2, 2))
    assert budget[0] > budget[1] == result[1].constraint_price[0] > 0
    assert np.isnan(budget[2])
    assert no.solve(BASE).constraint_price == ()
    assert np.isnan(no.solve(BALL, "block").constraint_price[0])


@pytest.mark.parametrize("solver", ["ECOS", "SCS", "through cvxpy", "COPT", "MOSEK"])
def test_any_solver_with_exponential_cones(monkeypatch, solver):
    """Without its direct way in, Clarabel stands for a solver that only cvxpy knows."""
    right = [no.solve(BALL), no.solve(ROOTS), no.solve(ROOTS, "block"), no.solve(BASE, "block")]
    if solver == "through cvxpy":
        monkeypatch.delitem(backends._DIRECT, solver := "CLARABEL")
    elif solver not in cp.installed_solvers():
        with pytest.raises(no.InputError, match="not installed"):
            no.solve(BALL, solver=solver)
        return
    for problem, expected in zip([BALL, ROOTS, ROOTS, BASE], right, strict=True):
        result = no.solve(problem, expected.method, solver.lower())
        assert (result.solver, result.status) == (solver, expected.status)
        assert result.value == pytest.approx(expected.value, rel=1e-5)
    assert (
        no.solve(given(lambda v: cp.geo_mean(v.cluster_power) >= 0.126), solver=solver).status == "infeasible"
    )


def test_solver_options_reach_the_solver():
    result = no.solve(BALL, solver_options={"max_iter": 2})
    assert result.status == "failed"
    assert "MaxIterations" in result.message
    with pytest.raises(no.InputError, match=r"CLARABEL refuses `solver_options`.*max_iters"):
        no.solve(BALL, solver_options={"max_iters": 2})
    with pytest.warns(UserWarning, match="`solver_options` were not used"):
        no.solve(BASE, solver_options={"max_iter": 2})


@pytest.mark.parametrize("method", ["sca", "block"])
def test_verbose_prints_and_nothing_else_does(capfd, method):
    no.solve(ROOTS, method)
    assert capfd.readouterr().out == ""
    no.solve(ROOTS, method, verbose=True)
    printed = capfd.readouterr().out
    assert "Clarabel" in printed
    assert ": value " in printed


@pytest.mark.parametrize("method", ["sca", "block"])
def test_a_time_limit_leaves_the_best_so_far_and_a_start_counts(method):
    best = no.solve(ROOTS)
    hurried, helped = (no.solve(ROOTS, method, time_limit=1e-9, start=start) for start in (None, best.power))
    assert hurried.status == helped.status == "stalled"
    assert "`time_limit`" in hurried.message
    assert no.verify(ROOTS, hurried.power).feasible
    assert hurried.value < helped.value == pytest.approx(best.value, rel=1e-9)


def test_a_time_limit_leaves_a_convex_problem_with_an_allocation():
    result = no.solve(BALL, time_limit=1e-9)
    assert (result.status, result.method) == ("stalled", "global")
    assert no.verify(BALL, result.power).feasible


@pytest.mark.parametrize("method", [None, "sca", "block"])
@pytest.mark.parametrize(
    "term",
    [
        lambda v: cp.bmat([[v.rate[0, 1], 2, 1], [2, v.rate[1, 1], 0], [1, 0, 3]]) >> 0,
        lambda v: cp.lambda_max(cp.diag(v.cluster_power)) <= 0.05,
    ],
)
def test_a_solver_without_a_needed_cone_is_refused(term, method):
    pytest.importorskip("ecos")
    with pytest.raises(no.InputError, match=r"ECOS.*constraints\[1\].*no semidefinite cones.*CLARABEL"):
        no.solve(given(no.TotalPower(1), term), method, "ECOS")


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS", "ECOS"])
def test_cvxpy_tells_the_same_of_a_solvers_cones(monkeypatch, solver):
    pytest.importorskip(solver.lower())
    known = backends.missing_cones(solver)
    monkeypatch.delitem(backends._DIRECT, solver)
    assert backends.missing_cones.__wrapped__(solver) == known
