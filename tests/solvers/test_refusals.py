import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no


def equal_rates(v):
    return v.rate[:, 0] == v.rate[:, 1]


@pytest.mark.parametrize(
    ("changes", "how", "message"),
    [
        ({"constraints": [equal_rates]}, ("global", "native"), r"equal_rates.*solver='CLARABEL'"),
        ({"objective": no.AlphaFairness(0.5)}, (None, "native"), r"AlphaFairness\(0.5\).*method='sca'"),
        ({"constraints": [lambda v: v.power[:, 1] >= 0.01]}, ("block",), "v.power.*method='sca'"),
        ({"objective": no.MinClusterEfficiency()}, ("block",), "MinClusterEfficiency.*Use `method"),
        ({"constraints": [no.TotalPower(1)]}, ("block", "closed-form"), "TotalPower.*solver='CLARABEL'"),
        ({"objective": no.LeastPower()}, ("block", "subgradient"), "LeastPower.*solver='CLARABEL'"),
        (
            {"constraints": [lambda v: cp.norm(v.cluster_power) <= 1]},
            ("global", "native"),
            "solver='CLARABEL'",
        ),
        ({"objective": no.AlphaFairness(0.5)}, ("sca", "native"), "AlphaFairness.*solver='CLARABEL'"),
        ({"evm": 0.1}, ("block",), "distortion.*method='sca'"),
        ({"sic_residual": 0.1}, ("block",), "imperfect SIC.*method='sca'"),
        ({}, ("globl",), "Did you mean 'global'"),
        ({}, ("block", "clarabell"), "Did you mean 'CLARABEL'"),
        ({}, ("block", "native"), "belongs to `method=.global"),
        ({}, ("sca", "osqp"), "'OSQP', which (has no exponential cones|is not installed)"),
    ],
)
def test_a_method_that_cannot_honour_a_term_names_one_that_can(pairs, changes, how, message):
    with pytest.raises(no.InputError, match=message):
        no.solve(pairs.replace(**changes), *how)


def keep_away(v):
    return cp.square(v.cluster_power[0]) >= 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"constraints": [no.RateCap(9), keep_away]},
            r"constraints\[1\] \(keep_away\) is not convex.*convex <= concave",
        ),
        ({"objective": no.Objective(lambda v: cp.sum_squares(v.rate))}, "objective.*not concave"),
        ({"objective": no.Objective(lambda v: cp.sum(v.rate) / cp.sum(v.cluster_power))}, "not concave"),
        ({"objective": no.Objective(lambda v: v.rate)}, "sum it to a scalar"),
        ({"objective": no.Objective(lambda v: np.log(v.rate).sum())}, "cvxpy atoms"),
        ({"constraints": [lambda v: v.watts <= 1]}, "AttributeError.*v.cluster_power"),
        ({"constraints": [lambda v: v.rate < 5]}, r"constraints\[0\]"),
        ({"constraints": [lambda v: None]}, "returned NoneType"),
        ({"constraints": [lambda v: v.rate[0, 0] <= cp.Variable(integer=True)]}, "integer variable"),
        ({"constraints": [no.RateCap([1, 2, 3])]}, r"RateCap.*shape \(3,\)"),
        ({"constraints": [no.LinearPowerLimit([[1, 1]], 1)]}, "a column for each cluster"),
    ],
)
def test_a_faulty_term_is_named_without_a_cvxpy_traceback(pairs, changes, message):
    with pytest.raises(no.InputError, match=message) as caught:
        no.solve(pairs.replace(**changes))
    assert caught.value.__cause__ is None
    assert caught.value.__context__ is None or caught.value.__suppress_context__


def test_the_result_says_why_its_method_was_chosen(pairs):
    assert "convex" in no.solve(pairs).reason
    assert "RateCap(5)" in no.solve(pairs.replace(constraints=[no.RateCap(5)])).reason
    assert no.solve(pairs, solver="subgradient").method == "block"
