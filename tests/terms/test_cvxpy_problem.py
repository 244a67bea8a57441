"""`cvxpy_problem()` gives the value of `solve`, or refuses."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from tests import oracle
from tests.random_terms import random_case
from tests.term_catalogue import catalogue
from tests.terms.small import BASE, given

TRIPLES = next(case for case in oracle.FEASIBLE_CASES if np.shape(case["problem"]["gain"])[1] == 3)
LOSS = no.EnergyEfficiency(lambda v: cp.sum(v.rate) - 40)


def curved(v):
    return 1 + cp.sum_squares(30 * v.cluster_power)


CONVEX = {
    "plain": BASE,
    "ball": given(lambda v: cp.norm(v.cluster_power) <= 0.05),
    "no caps": given(no.TotalPower(0.1), objective=no.SumRate([2, 1]), max_cluster_power=np.inf),
    "demand": given(lambda v: cp.sum(v.rate) >= 20, objective=no.LeastPower()),
    "consumption": given(objective=no.EnergyEfficiency(consumption=curved)),
    "triples": no.Problem(**TRIPLES["problem"]),
    "raised floors": given(lambda v: v.rate >= 2),
    "a floor in a min": given(lambda v: cp.min(v.rate) >= 2.5),
    "a band for a weak user": given(lambda v: cp.abs(v.rate[0, 1] - 3) <= 0.5),
    "padding": given(no.SinrFloor(3), cluster_size=[2, 1]),
    "negative ratio": given(objective=LOSS),
    "negative ratio without caps": given(no.TotalPower(3), objective=LOSS, max_cluster_power=np.inf),
    "a limit in a small unit": given(lambda v: 1e-15 * cp.sum(v.cluster_power) <= 1e-16),
    "a cluster off": given(no.LinearPowerLimit([[1, 0]], 0), min_rate=[[0], [1]]),
}


@pytest.mark.parametrize("name", CONVEX)
def test_it_has_the_same_optimum(name):
    convex, best = CONVEX[name].cvxpy_problem(), no.solve(CONVEX[name], solver="CLARABEL")
    assert convex.solve(solver="CLARABEL") == pytest.approx(best.value, rel=1e-5)
    np.testing.assert_allclose(convex.var_dict["rate"].value, best.rate, rtol=1e-2, atol=1e-5)


def test_a_raised_floor_gives_the_value_of_the_closed_form():
    weak = 3 / 4 * (0.125 + 1e-3)
    right = (np.log2(1 + 1e4 * (0.125 - weak)) + 2) / (0.125 / 0.38 + 21.48)
    convex = no.Problem([[[1e4], [1e3]]], constraints=[no.SinrFloor(3)]).cvxpy_problem()
    assert convex.solve(solver="CLARABEL") == pytest.approx(right, rel=1e-6)


def test_a_given_efficiency_is_kept():
    convex = BASE.cvxpy_problem(0.5)
    assert convex.param_dict["efficiency"].value == 0.5
    assert convex.solve(solver="CLARABEL") > no.solve(BASE).value


@pytest.mark.parametrize("term", [no.SinrFloor(1e4), no.TotalPower(1e-4), lambda v: cp.sum(v.rate) >= 99])
def test_an_infeasible_problem_has_an_infeasible_form(term):
    assert given(term).cvxpy_problem().solve(solver="CLARABEL") == -np.inf


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constraints": [no.RateCap(5)]}, "RateCap"),
        ({"sic_residual": 0.1}, "SIC"),
        ({"gain": BASE.gain + 1}, "heads"),
        ({"gain": BASE.gain + 1e-8, "max_cluster_power": 1e6, "objective": no.SumRate()}, "heads"),
        ({"objective": no.EnergyEfficiency(LOSS.utility, consumption=curved)}, "negative efficiency"),
        ({"objective": no.Objective(lambda v: 1e-15 * cp.sum(v.rate))}, "units"),
        ({"constraints": [lambda v: cp.sum_squares(1e-9 * v.cluster_power) <= 1e-21]}, "units"),
        ({"max_cluster_power": np.inf, "objective": no.SumRate()}, "unbounded|units"),
    ],
)
def test_it_refuses_what_it_cannot_stand_for(changes, cause):
    with pytest.raises(no.InputError, match=cause):
        BASE.replace(**changes).cvxpy_problem()


def test_the_catalogue_has_a_form_wherever_it_is_convex_in_the_rates():
    fair = {"proportional-fair", "max-min", "max-min-per-watt", "own-log-utility"}
    for name, entry in catalogue(BASE).items():
        problem = BASE.replace(**entry.arguments)
        if entry.method == "global" and name not in fair:
            value = problem.cvxpy_problem().solve(solver="CLARABEL")
            assert value == pytest.approx(no.solve(problem).value, rel=1e-5), name
        else:
            with pytest.raises(no.InputError, match="no convex form"):
                problem.cvxpy_problem()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_random_terms_give_the_value_of_solve_or_are_refused():
    compared = 0
    for seed in range(80):
        problem = random_case(seed).problem
        gain = problem.gain.copy()
        gain[:, 0] *= np.eye(len(gain))
        problem = problem.replace(gain=gain, sic_residual=0)
        try:
            convex = problem.cvxpy_problem()
        except no.InputError:
            continue
        best = no.solve(problem)
        right = best.value if best.feasible else -np.inf
        assert convex.solve(solver="CLARABEL") == pytest.approx(right, rel=2e-5), seed
        compared += 1
    assert compared >= 5
