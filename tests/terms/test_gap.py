"""A `gap` under terms that need a conic solver: it is closed, or the result says why not."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from tests import networks
from tests.random_bands import shared_band
from tests.term_catalogue import two_link_catalogue

GAIN = np.array([[90.0, 25.0], [40.0, 60.0]])
LINKS = no.Problem(GAIN[:, None, :], 0, 1, circuit_power=2, amplifier_efficiency=0.25)
CATALOGUE = two_link_catalogue()
AXIS = np.unique([*np.geomspace(1e-5, 1, 400), *np.linspace(0, 1, 401)])
POWER = np.stack(np.meshgrid(AXIS, AXIS), -1).reshape(-1, 2)
RATE = np.log2(1 + np.diag(GAIN) * POWER / (1 + POWER @ (GAIN * (1 - np.eye(2))).T))
EFFICIENCIES = LINKS.replace(objective=no.SumClusterEfficiency())


@pytest.mark.parametrize("name", CATALOGUE)
def test_two_links_close_under_each_term(name):
    arguments, objective = CATALOGUE[name]
    with np.errstate(divide="ignore"):
        best = objective(RATE, POWER).max()
    result = no.solve(LINKS.replace(**arguments), gap=1e-3)
    assert (result.status, result.method, result.solver) == ("optimal", "global", "CLARABEL")
    assert result.upper_bound >= best
    assert result.value == pytest.approx(best, rel=5e-3)
    assert np.isfinite(result.cap_price).all()


@pytest.mark.parametrize("case", [c for c in networks.CASES if c["size"] == "small"][1::2], ids=networks.name)
def test_the_small_networks_close(case):
    result, right = no.solve(networks.reference(case), solver="CLARABEL", gap=1e-3), case["expected"]["value"]
    assert result.status == "optimal"
    assert result.upper_bound >= right - 1e-8 * abs(right)


@pytest.mark.parametrize("solver", ["ECOS", "SCS"])
def test_any_solver_can_bound_the_boxes(solver):
    result = no.solve(EFFICIENCIES, solver=solver, gap=0.05)
    assert result.status == "optimal"
    assert result.value == pytest.approx(2.4138633, rel=1e-6)


def test_the_history_counts_the_nodes_and_a_batch_has_a_tree_for_each():
    single = no.solve(EFFICIENCIES, gap=1e-2)
    assert single.history.outer[-1] == single.iterations > 1
    assert single.history.residual[0] > 0.1 > 1e-2 >= single.history.residual[-1]
    batch = no.solve(EFFICIENCIES.replace(gain=[LINKS.gain] * 2, min_rate=[[[0]], [[9]]]), gap=1e-2)
    assert list(batch.status) == ["optimal", "infeasible"]
    assert batch.value[0] == single.value


def test_a_tree_that_runs_out_of_work_says_so(monkeypatch):
    monkeypatch.setattr("noma_opt.solvers.tree.growth.BUDGET", 1.0)
    result = no.solve(EFFICIENCIES, gap=1e-4)
    assert result.status == "stalled"
    assert "stopped after 1 nodes" in result.message


def unbounded_variable(v):
    free = cp.Variable(2)
    return cp.sum(cp.sqrt(v.rate)) - cp.abs(free[0] - free[1] - v.rate[0, 0] + v.rate[1, 0])


@pytest.mark.parametrize(
    ("objective", "method", "why"),
    [
        (no.SumClusterEfficiency(), "sca", "`method='sca'` does not branch"),
        (no.SumRate([[1], [1.1]]), "sca", "`method='sca'` does not branch"),
        (no.EnergyEfficiency(), "block", "`method='block'` gives no bound"),
        (
            no.EnergyEfficiency(
                lambda v: cp.sum(v.rate) - 20, consumption=lambda v: 1 + cp.sum_squares(v.cluster_power)
            ),
            None,
            "a negative utility",
        ),
    ],
)
def test_a_gap_that_is_not_honoured_is_explained(objective, method, why):
    problem = LINKS.replace(objective=objective)
    assert f"`gap` was not honoured, as {why}" in no.solve(problem, method, gap=1e-6).message
    assert "`gap`" not in no.solve(problem, method).message


def test_own_variables_without_bounds_never_give_a_false_bound():
    result = no.solve(LINKS.replace(objective=no.Objective(unbounded_variable)), gap=1e-2)
    assert not result.upper_bound < np.sqrt(RATE).sum(1).max()
    assert result.status == "optimal" or "give it `bounds`" in result.message


@pytest.mark.parametrize("seed", range(15))
def test_users_who_share_a_band_through_their_own_variables_are_certified(seed):
    case = shared_band(seed)
    result = no.solve(case.problem)
    assert result.status == "optimal", case.names
    assert np.isnan(case.reference) or result.value == pytest.approx(case.reference, rel=1e-6)


@pytest.mark.parametrize("cap", [1, 1e3])
@pytest.mark.parametrize("consumption", [None, lambda v: 1 + cp.sum_squares(v.cluster_power)])
def test_a_strong_link_that_the_utility_does_not_mention_leaves_the_bound_alone(consumption, cap):
    objective = no.EnergyEfficiency(lambda v: cp.sqrt(v.rate[0, 0]), consumption=consumption)
    both = no.solve(no.Problem(np.diag([1e-3, 6e3])[:, None], 0, cap, 1, objective=objective))
    alone = no.solve(no.Problem([[[1e-3]]], 0, cap, 1, objective=objective))
    assert both.status == alone.status == "optimal"
    assert both.value == pytest.approx(alone.value, rel=1e-7)


@pytest.mark.parametrize("seed", range(2, 8))
def test_the_sum_of_efficiencies_converges_at_a_low_snr(seed):
    gain = np.round(np.random.default_rng(seed).exponential(size=(4, 4)) * (0.3 + 2 * np.eye(4)), 2) + 0.01
    result = no.solve(no.Problem(gain[:, None], 0, 1, 4, 0.25, objective=no.SumClusterEfficiency()))
    assert result.status == "converged"
    assert seed != 4 or result.value == pytest.approx(1.450067423784744, rel=1e-8)
