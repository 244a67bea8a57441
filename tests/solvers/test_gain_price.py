"""`Result.gain_price`, against finite differences of the optimal value."""

import pickle

import numpy as np
import pytest

import noma_opt as no
from tests import networks, nonconvex
from tests.problems import typical_gains

PAIRS = np.array([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]])
STEP = 1e-5


def assert_slopes(problem, tolerance=1e-4, **how):
    """Along random directions, each of which changes every gain in proportion to itself."""
    result = no.solve(problem, **how)
    assert result.gain_price.shape == problem.gain.shape
    size = np.abs(result.gain_price * problem.gain).sum() + 1e-4 * abs(result.value)
    for direction in np.random.default_rng(0).uniform(-1, 1, (2, *problem.gain.shape)) * problem.gain:
        low, high = (
            no.solve(problem.replace(gain=problem.gain + sign * STEP * direction), **how).value
            for sign in (-1, 1)
        )
        assert (result.gain_price * direction).sum() == pytest.approx(
            (high - low) / (2 * STEP), abs=tolerance * size
        )


@pytest.mark.parametrize("case", nonconvex.CASES[::6], ids=lambda case: case["kind"])
def test_problems_that_are_not_convex(case):
    assert_slopes(nonconvex.reference(case)[0])


@pytest.mark.parametrize("case", networks.CASES[2::6], ids=networks.name)
def test_networks(case):
    assert_slopes(networks.reference(case))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"objective": no.SumRate(weights=[2, 1])},
        {"objective": no.LeastPower()},
        {"objective": no.MaxMinRate()},
        {"constraints": [no.TotalPower(0.1), no.SinrFloor(3)]},
        {"constraints": [no.BackhaulCap(20)]},
        {"evm": 0.05},
        {"cluster_size": [2, 1]},
    ],
    ids=str,
)
@pytest.mark.parametrize("as_network", [False, True])
def test_the_papers_problem(changes, as_network):
    problem = no.Problem(PAIRS, **changes)
    assert_slopes(problem.network() if as_network else problem)


def test_a_gain_of_zero_has_its_one_sided_slope():
    problem = no.Problem(PAIRS)
    result = no.solve(problem)
    leaky = PAIRS.copy()
    leaky[0, 0, 1] = 1e-4
    slope = (no.solve(no.Problem(leaky)).value - result.value) / 1e-4
    assert slope < 0
    assert result.gain_price[0, 0, 1] == pytest.approx(slope, rel=1e-3)


def test_decoders_that_are_alike_give_a_slope_between_the_two_sides():
    gain = np.array([[[1e3], [1e3]]])
    result = no.solve(no.Problem(gain, min_rate=2))
    for user in range(2):
        step = 1e-2 * (np.arange(2) == user)[:, None]
        left, right = (
            (no.solve(no.Problem(gain + sign * step, min_rate=2)).value - result.value) / (sign * 1e-2)
            for sign in (-1, 1)
        )
        assert right * (1 - 1e-3) - 1e-9 <= result.gain_price[0, user, 0] <= left * (1 + 1e-3) + 1e-9


def test_an_optimum_that_rests_on_a_tie_between_decoders():
    """Cluster 1 rises until its interference makes user 1 of cluster 0 as bad a decoder as its head."""
    gain = np.array([[[100.0, 0], [400, 60]], [[0, 30], [0, 20]]])
    problem = no.Problem(gain, min_rate=[[0.1, 2], [0.1, 0]], max_cluster_power=[0.06, 1], circuit_power=0.4)
    other_beam = no.solve(problem).cluster_power[1]
    assert (1 + 60 * other_beam) / 400 == pytest.approx(1 / 100, rel=1e-7)
    assert_slopes(problem)


def test_a_batch_has_the_prices_of_its_problems_and_nan_where_there_are_none():
    gain = typical_gains(np.random.default_rng(0), 6, 3).reshape(2, 3, 3, 2, 3)
    batch = no.Problem(gain, min_rate=np.array([1, 1, 30])[:, None, None])
    result = no.solve(batch)
    assert np.isnan(result.gain_price[:, 2]).all()
    for picked in (
        result.gain_price[1, 0],
        result[1, 0].gain_price,
        pickle.loads(pickle.dumps(result))[1][0].gain_price,
    ):
        assert picked == pytest.approx(no.solve(batch[1, 0]).gain_price)
    assert np.isnan(no.solve(batch, "block").gain_price).all()
