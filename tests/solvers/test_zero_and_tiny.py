"""Limits of 0, and tiny limits, caps, floors and gains, in the convex solver, Algorithm 1 and OMA."""

import numpy as np
import pytest

import noma_opt as no
from tests import oracle
from tests.problems import degenerate_arguments, typical_gains

OBJECTIVES = pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
APART = [[[1e4, 0]], [[0, 1e4]]]


def assert_certified_with_prices(result):
    served = result.feasible
    assert set(result.status) <= {"optimal", "infeasible"}
    assert served.mean() > 0.7
    for price in (result.cap_price, result.floor_price, *result.constraint_price):
        assert np.isfinite(price[served]).all()


@pytest.mark.parametrize(("method", "status"), [("global", "optimal"), ("block", "converged")])
@pytest.mark.parametrize("limit", [0, 1e-200, 1e-30, 1e-12])
def test_a_cluster_can_be_switched_off(method, status, limit):
    constraint = no.LinearPowerLimit([[1, 0], [0, 0]], [limit, 0])
    result = no.solve(no.Problem(APART, min_rate=[[0], [1]], constraints=[constraint]), method)
    assert result.status == status
    assert result.cluster_power[0] <= limit * (1 + 1e-9)
    assert result.value == pytest.approx(np.log2(1 + 1e4 * 0.125) / (0.125 / 0.38 + 21.48), rel=1e-6)


@pytest.mark.parametrize("method", ["global", "block"])
@pytest.mark.parametrize("limit", [0, 1e-30])
def test_all_clusters_can_be_switched_off(method, limit):
    result = no.solve(no.Problem(APART, min_rate=0, constraints=[no.TotalPower(limit)]), method)
    assert result.status in ("optimal", "converged")
    assert result.value == pytest.approx(1e4 * limit / np.log(2) / 21.48, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", ["global", "block"])
def test_a_floor_under_a_limit_of_zero_is_infeasible(method):
    problem = no.Problem(APART, min_rate=1e-9, constraints=[no.LinearPowerLimit([[1, 0]], 0)])
    assert no.solve(problem, method).status == "infeasible"


@OBJECTIVES
@pytest.mark.parametrize("limit", [0, 1e-200, 1e-30, 1e-16])
def test_the_price_of_a_zero_or_tiny_limit_is_the_gain_from_raising_it(objective, limit):
    gain, floors = typical_gains(np.random.default_rng(0), 12, 3), [[0, 0], [0, 0], [1, 1]]

    def solved(limit):
        constraint = no.LinearPowerLimit([[1, 3, 0], [0, 0, 0]], [limit, 0])
        return no.solve(no.Problem(gain, floors, objective=objective, constraints=[constraint]))

    result, step = solved(limit), 1e-4 / gain[:, :, 0].max()
    slope = (solved(step).value - result.value) / (step - limit)
    np.testing.assert_allclose(result.constraint_price[0][:, 0], slope, rtol=2e-2)
    assert not result.constraint_price[0][:, 1].any()


@OBJECTIVES
def test_a_tiny_cap_is_priced_at_its_head_s_slope(objective):
    result = no.solve(no.Problem(APART, [[0], [1]], [1e-30, 0.125], objective=objective))
    slope = 1e4 / np.log(2)
    expected = (slope - result.value / 0.38) / result.consumed_power if objective.per_power else slope
    assert result.cap_price[0] == pytest.approx(expected, rel=1e-6)


@OBJECTIVES
@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (4, 3)])
def test_degenerate_batches_are_certified(objective, shape):
    arguments, matrix, limit = degenerate_arguments(np.random.default_rng(0), 400, *shape)
    for b in range(3):
        constraints = [no.LinearPowerLimit(matrix[b], np.where(matrix[b].any(1), limit, 0))]
        problem = no.Problem(**arguments, objective=objective, constraints=constraints)
        is_starved = ((matrix[b] > 0) & (limit[..., None] < 1e-3)).any(1)
        problem = problem.replace(min_rate=problem.min_rate * ~is_starved[..., None])
        result = no.solve(problem)
        assert_certified_with_prices(result)
        oracle.assert_feasible(problem, result)
        assert (result.cluster_power @ matrix[b].T <= limit * (1 + 1e-9))[result.feasible].all()


@pytest.mark.parametrize("solver", ["closed-form", "subgradient", "CLARABEL"])
def test_algorithm_1_spends_tiny_caps(solver):
    cap = np.array([1e-30, 1e-20, 1e-12])
    result = no.solve(no.Problem(np.tile([[[1e4], [1e3]]], (3, 1, 1, 1)), 0, cap[:, None]), "block", solver)
    np.testing.assert_allclose(result.value, np.log1p(1e4 * cap) / np.log(2) / 21.48, rtol=1e-9)


@pytest.mark.parametrize("solver", ["closed-form", "subgradient"])
def test_algorithm_1_serves_degenerate_batches(solver):
    problem = no.Problem(**degenerate_arguments(np.random.default_rng(1), 300, 3, 2)[0])
    result, best = no.solve(problem, "block", solver), no.solve(problem)
    oracle.assert_feasible(problem, result)
    np.testing.assert_array_equal(result.feasible, best.feasible)
    assert not (result.value > best.upper_bound * (1 + 1e-12)).any()
    assert not (result.value < 0.5 * best.value).any()


@OBJECTIVES
def test_oma_certifies_degenerate_batches(objective):
    rng = np.random.default_rng(2)
    arguments, _, _ = degenerate_arguments(rng, 400, 3, 2)
    arguments["gain"] = np.einsum("blkl->blk", arguments["gain"])
    circuit_power = 10 ** rng.uniform(-40, 2, 400)
    assert_certified_with_prices(no.solve_oma(**arguments, circuit_power=circuit_power, objective=objective))


def test_oma_gives_a_tiny_cap_to_the_best_user():
    result = no.solve_oma([[1e3, 1e4]], min_rate=0, max_cluster_power=1e-30)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.power, [[0, 2e-30]], rtol=1e-12)


def test_a_loose_gap_leaves_the_prices_of_a_leaky_problem():
    gain = np.array([[[1e3, 300]], [[300, 1e3]]])
    result = no.solve(no.Problem(gain, 0.1, objective=no.SumRate()), gap=1)
    assert (result.status, result.gap > 1e-3) == ("optimal", True)
    assert np.isfinite(result.cap_price).all()
    assert np.isfinite(result.floor_price).all()
