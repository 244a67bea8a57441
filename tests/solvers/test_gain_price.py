"""`Result.gain_price`, against finite differences of the optimal value."""

import pickle
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.baselines.oma import own_gain_problem
from noma_opt.solvers.baselines.oma_leaks import solve_with_leaks
from noma_opt.solvers.gain_price import GainPricing
from noma_opt.solvers.verification import measure_powers
from tests import networks, nonconvex
from tests.problems import typical_gains
from tests.term_catalogue import catalogue

PAIRS = np.array([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]])
STEP = 1e-5
CONIC_STEP = 1e-3  # A conic solver's values have fewer digits.


def assert_slopes(problem, tolerance=1e-4, step=STEP, **how):
    """Along random directions, each of which changes every gain in proportion to itself."""
    result = no.solve(problem, **how)
    assert result.gain_price.shape == problem.gain.shape
    size = np.abs(result.gain_price * problem.gain).sum() + 1e-4 * abs(result.value)
    for direction in np.random.default_rng(0).uniform(-1, 1, (2, *problem.gain.shape)) * problem.gain:
        low, high = (
            no.solve(problem.replace(gain=problem.gain + sign * step * direction), **how).value
            for sign in (-1, 1)
        )
        assert (result.gain_price * direction).sum() == pytest.approx(
            (high - low) / (2 * step), abs=tolerance * size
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


@pytest.mark.parametrize("how", [{}, {"solver": "CLARABEL"}], ids=["automatic", "conic"])
def test_the_catalogue_of_terms(how):
    base = no.Problem(PAIRS, max_cluster_power=2)
    for entry in catalogue(base).values():
        assert_slopes(base.replace(**entry.arguments), step=CONIC_STEP, **how)


@pytest.mark.parametrize("how", [{}, {"solver": "CLARABEL"}], ids=["automatic", "conic"])
@pytest.mark.parametrize("mean", [cp.geo_mean, cp.harmonic_mean], ids=["geometric", "harmonic"])
@pytest.mark.parametrize("per_power", [False, True])
def test_means_of_the_rates(mean, per_power, how):
    objective = no.Objective(lambda v: mean(cp.vec(v.rate, order="C")), per_power=per_power)
    problem = no.Problem(PAIRS, objective=objective)
    for each in problem, problem.network(), no.Network.uplink([900, 200, 40], objective=objective):
        assert_slopes(each, step=CONIC_STEP, **how)


@pytest.mark.parametrize(
    "network",
    [
        no.Network.uplink([[900, 200, 30], [20, 60, 500]], [0, 0, 1], min_rate=0.3, sic_residual=0.01),
        no.Network.carriers([[900, 30], [40, 700], [5, 80]], max_power=1, min_rate=0.5),
        no.Network.rate_splitting([[300, 800, 400], [200, 350, 500]], max_power=1, distortion=0.5),
    ],
    ids=["cells", "carriers", "rate-splitting"],
)
def test_networks_under_a_term_that_takes_a_conic_solver(network):
    ball = 0.7 * np.linalg.norm(no.solve(network).power)
    assert_slopes(network.replace(constraints=[lambda v: cp.norm(v.power) <= ball]), 1e-3, CONIC_STEP)


@pytest.mark.parametrize("leak", [1e-3, 1.0, 30.0])
@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
def test_a_leak_into_the_heads(leak, objective):
    assert_slopes(no.Problem(PAIRS + leak, objective=objective), tolerance=1e-6, step=1e-4)


@pytest.mark.parametrize(
    ("problem", "zero"),
    [
        (no.Problem([[[0.0]]], 0), (0, 0, 0)),
        (no.Problem([[[900, 0]], [[5, 0]]], 0, objective=no.SumRate()), (1, 0, 1)),
        (no.Problem([[[0], [40]]], 0, objective=no.SumRate([1, 1])), (0, 0, 0)),
        (no.Problem([[[0], [40]]], 0, objective=no.SumRate([1, 3])), (0, 0, 0)),
        (no.Network.uplink([9, 0], min_rate=0, objective=no.SumRate()), (0, 1)),
        (no.Network.uplink([9, 0], min_rate=0, objective=no.SumRate([1, 2]), order=[1, 0]), (0, 1)),
    ],
)
def test_a_signal_gain_of_zero_where_power_is_free(problem, zero):
    result = no.solve(problem)
    faint = problem.gain.copy()
    faint[zero] = 1e-3
    slope = (no.solve(problem.replace(gain=faint), gap=1e-9).value - result.value) / 1e-3
    assert slope > 1e-3
    assert result.gain_price[zero] == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        no.Problem([[[900, 0]], [[0, 0]]], 0),
        no.Problem([[[900, 5]], [[0, 0]]], 0, objective=no.SumRate()),
    ],
    ids=["costs watts", "interferes"],
)
def test_a_signal_gain_of_zero_is_worth_nothing_where_power_is_not_free(problem):
    result = no.solve(problem)
    faint = problem.gain.copy()
    faint[1, 0, 1] = 1e-3
    assert no.solve(problem.replace(gain=faint), gap=1e-9).value == pytest.approx(result.value, rel=1e-9)
    assert result.gain_price[1, 0, 1] == 0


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


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": no.MaxMinRate()},
        {"objective": no.SumRate(), "cluster_size": [[2, 1], [2, 2], [1, 1]]},
        {"constraints": [no.TotalPower(0.1)], "cluster_size": [[2, 1], [2, 2], [1, 1]]},
        {"constraints": [lambda v: cp.norm(v.cluster_power) <= 0.05]},
        {"objective": no.Objective(lambda v: cp.geo_mean(cp.vec(v.rate, order="C")))},
    ],
    ids=["max-min", "padded", "padded with a limit", "conic", "mean"],
)
def test_a_batch_under_terms_has_the_prices_of_its_problems(changes):
    batch = no.Problem(np.stack([PAIRS, PAIRS + 30, 3 * PAIRS]), **changes)
    price = no.solve(batch).gain_price
    for b in range(3):
        assert price[b] == pytest.approx(no.solve(batch[b]).gain_price, rel=1e-6)
        assert not price[b][~batch[b].present].any()


def test_the_block_method_has_nan_in_the_shape_of_the_gains():
    problem = no.Problem(PAIRS)
    for each in problem, problem.network(), problem.replace(constraints=[no.TotalPower(0.1)]):
        price = no.solve(each, "block").gain_price
        assert price.shape == each.gain.shape
        assert np.isnan(price).all()


def test_nothing_is_worked_out_until_the_price_is_read(monkeypatch):
    calls = []
    monkeypatch.setattr(GainPricing, "__call__", lambda self, by_stream: calls.append(by_stream) or 7.0)
    result = no.solve(no.Problem(PAIRS))
    assert repr(result)
    assert not calls
    assert result.gain_price == result.gain_price == 7.0
    assert len(calls) == 1


@pytest.mark.parametrize("library", ["torch", "jax"])
def test_the_manuals_loss_has_the_gradient_of_finite_differences(library, capsys):
    pytest.importorskip(library)
    page = (Path(__file__).parents[2] / "docs/gradients.md").read_text(encoding="utf-8")
    code, shown = re.search(
        rf"```py\n(import {library}\n.*?)```\n\n```text\n(.*?)```", page, re.DOTALL
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown
    h = np.array([[[40.0, 2.0]], [[3.0, 25.0]]])
    steps = 1e-3 * np.eye(4).reshape(4, *h.shape)
    low, high = (no.solve(no.Problem((h + sign * steps) ** 2)).value for sign in (-1, 1))
    assert np.array(shown.strip("[]\n").split(), float) == pytest.approx((low - high) / 2e-3, abs=1e-5)


def test_given_powers_have_nan_in_the_shape_of_the_gains():
    for problem in no.Problem(PAIRS), no.Network.uplink([[900, 40], [500, 30], [70, 8]]):
        price = measure_powers(problem, np.full(problem.shape, 0.05)).gain_price
        assert price.shape == problem.gain.shape
        assert np.isnan(price).all()


@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
@pytest.mark.parametrize("length", [[1.0, 1.0], [0.7, 0.3]], ids=["sdma", "oma"])
def test_baselines_whose_beams_leak(objective, length):
    def solved(own):
        heard = np.diag(own.ravel()) + 3 * (1 - np.eye(4))
        numbers = no.Problem(PAIRS)
        problem = own_gain_problem(
            own, objective, min_rate=numbers.min_rate, max_cluster_power=numbers.max_cluster_power
        )
        return solve_with_leaks(problem, heard.reshape(2, 2, 2, 2), np.array(length), "oma", {})

    own = np.einsum("lkl->lk", PAIRS)
    direction = own * [[1, -0.5], [0.3, 2]]
    low, high = (solved(own + sign * STEP * direction).value for sign in (-1, 1))
    assert (solved(own).gain_price * direction).sum() == pytest.approx((high - low) / (2 * STEP), rel=1e-4)
