"""The compiled solvers on networks: reference cases, hostile ones, proofs of infeasibility, and prices."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import noma_opt as no
from tests import networks, nonconvex

SPLITTING = no.Network.rate_splitting([[300, 800, 400], [200, 350, 500]], max_power=1, circuit_power=1)
CARRIERS = no.Network.carriers([[900, 30], [40, 700], [5, 80]], min_rate=0.5, max_power=1, circuit_power=1)
CONVEX = ("carriers", "carriers-fair", "uplink")


@pytest.mark.parametrize("case", networks.CASES, ids=networks.name)
def test_reference_cases(case):
    network, expected = networks.reference(case), case["expected"]["value"]
    results = [no.solve(network)]
    if case["size"] != "large":
        results.append(no.solve(network, gap=1e-3))
    for result in results:
        value, allowed = networks.judge_of(case).measure(network, result.power, result.rate, 1e-9)
        assert allowed
        assert networks.is_division(network, result.power, result.rate)
        assert result.value == pytest.approx(value, rel=1e-12)
        assert result.value == pytest.approx(expected, rel=1e-6)
        assert result.upper_bound >= expected - 5e-8 * abs(expected)
        assert result.solver == "native"
    assert results[0].status == "optimal" or case["kind"] not in CONVEX
    assert results[-1].status == "optimal" or case["size"] == "large"


@pytest.mark.parametrize("system", networks.SYSTEMS)
def test_hostile_networks(system):
    rng = np.random.default_rng(networks.SYSTEMS.index(system))
    for _ in range(25):
        network, judge = networks.hostile(rng, system, int(rng.integers(1, 4)))
        faults = networks.audit(network, judge, no.solve(network), rng, 1000)
        assert not any(faults.values()), faults


@pytest.mark.parametrize("case", nonconvex.CASES[::6], ids=lambda case: case["kind"])
def test_a_problem_as_a_network_has_the_same_answer(case):
    problem = nonconvex.reference(case)[0]
    own, as_network = no.solve(problem), no.solve(problem.network())
    assert (as_network.status, as_network.method) == (own.status, own.method)
    for name in ("power", "rate", "floor_price", "cap_price", "value", "upper_bound"):
        assert getattr(as_network, name) == pytest.approx(np.ravel(getattr(own, name)), rel=1e-7, abs=1e-10)
    # With its bands a hair from 1 it is no longer the paper's downlink, and takes the general way.
    assert no.solve(problem.network().replace(band=1 + 1e-12)).value == pytest.approx(own.value, rel=1e-7)


def test_the_papers_downlink_is_recognised_however_it_is_numbered():
    problem = no.Problem([[[2e5, 0], [9e3, 40]], [[0, 6e4], [0, 0]]], [[1, 2], [3, 0]], cluster_size=[2, 1])
    network = no.Network(
        [[40, 9e3, 9e3], [6e4, 0, 0], [0, 2e5, 2e5]],
        decodes=[[1], [0], [1, 2]],
        owner=[2, 0, 1],
        transmitter=[1, 0, 0],
        min_rate=[2, 1, 3],
    )
    for method in ("global", "block"):
        expected, result = no.solve(problem, method), no.solve(network, method)
        assert result.power == pytest.approx(expected.power.ravel()[[2, 1, 0]])
        assert result.rate == pytest.approx(expected.rate.ravel()[[1, 0, 2]])
        assert result.stream_rate == pytest.approx(network.stream_rates(result.power))
    with pytest.raises(no.InputError, match="not decoded as in the paper's clusters"):
        no.solve(SPLITTING, "block")


def test_orthogonal_carriers_are_water_filled():
    gain = np.geomspace(0.5, 500, 80)
    network = no.Network.carriers(gain[None], min_rate=0, max_power=8, objective=no.SumRate())
    level = brentq(lambda x: np.maximum(x - 1 / gain, 0).sum() - 8, 0, 1)
    result = no.solve(network)
    assert result.status == "optimal"
    assert result.power == pytest.approx(np.maximum(level - 1 / gain, 0), abs=1e-8)
    assert (result.power == 0).any()


def test_distortion_in_the_papers_system():
    """The value is that of SLSQP from the best point of a grid, on the impaired rates."""
    result = no.solve(no.Problem([[[5e3], [2e2]]], max_cluster_power=1, circuit_power=5, evm=0.1), gap=1e-6)
    assert result.status == "optimal"
    assert result.value == pytest.approx(1.202314253, rel=1e-6)


@pytest.mark.parametrize("network", [SPLITTING, CARRIERS], ids=["splitting", "carriers"])
def test_floors_are_refused_just_beyond_the_highest_common_rate(network):
    highest = no.solve(network.replace(min_rate=0, objective=no.MaxMinRate()), gap=1e-6).value
    floors = highest * np.array([1 - 1e-6, 1 + 1e-4])[:, None]
    batch = network.replace(gain=[network.gain] * 2, min_rate=floors)
    assert no.solve(batch).feasible.tolist() == [True, False]
    assert no.solve(batch).status[1] == no.solve(batch, gap=1e-3).status[1] == "infeasible"
    verdict = no.check_feasibility(batch)
    assert verdict.feasible.tolist() == [True, False]
    assert verdict.decided.all()
    assert no.check_feasibility(batch[0].replace(max_power=np.inf))


def test_a_user_whom_nobody_hears_is_named():
    deaf = no.Network.carriers([[900, 30], [0, 0]], min_rate=0)
    result = no.solve(deaf.replace(objective=no.ProportionalFairness()))
    assert result.message == "user 1 can have no rate, and without one the utility has no value"
    assert no.solve(deaf.replace(objective=no.MaxMinRate())).status == "optimal"
    uplink = no.solve(no.Network.uplink([900, 0]))
    assert uplink.message == "no power is enough: receiver 0 hears nothing of stream 1"


LIMITS = {
    "a budget": (no.TotalPower, 0.05),
    "a stream's power": (lambda x: lambda v: v.power[0] <= x, 0.01),
    "no power for a stream": (lambda x: lambda v: v.power[0] <= x, 0.0),
    "a user's rate": (lambda x: lambda v: v.rate[0] <= x, 1.5),
    "a stream's rate": (lambda x: lambda v: v.stream_rate[0] <= x, 0.3),
    "the backhaul": (no.BackhaulCap, 4.0),
    "a floor on the sum rate": (lambda x: lambda v: cp.sum(v.rate) >= -x, -6.9),
    "rates against power": (lambda x: lambda v: 20 * cp.sum(v.power) - v.rate[1] <= x, 0.5),
}


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("network", [SPLITTING, CARRIERS], ids=["splitting", "carriers"])
def test_linear_limits_run_natively_and_have_their_slopes_as_prices(network, limit):
    make, size = LIMITS[limit]
    result, looser = (no.solve(network.replace(constraints=[make(size + step)])) for step in (0, 1e-7))
    assert (result.solver, looser.solver) == ("native", "native")
    assert result.constraint_price[0] == pytest.approx(
        (looser.value - result.value) / 1e-7, rel=2e-3, abs=2e-4
    )


@pytest.mark.parametrize(
    "objective", [no.SumRate([3, 1]), no.AlphaFairness(2, [9, 1]), no.MaxMinRate()], ids=repr
)
@pytest.mark.parametrize(
    "network", [SPLITTING, no.Network.uplink([900, 40], band=[0.5, 2])], ids=["splitting", "uplink"]
)
def test_caps_and_floors_have_their_slopes_as_prices(network, objective):
    network = network.replace(min_rate=[0.1, 4.4], objective=objective)
    result = no.solve(network)
    more_power = no.solve(network.replace(max_power=network.max_power + 1e-7))
    lower_floors = no.solve(network.replace(min_rate=network.min_rate - 1e-6))
    assert result.cap_price.sum() == pytest.approx((more_power.value - result.value) / 1e-7, rel=2e-3)
    assert result.floor_price.sum() == pytest.approx(
        (lower_floors.value - result.value) / 1e-6, rel=2e-3, abs=1e-4
    )


def test_each_problem_of_a_batch_can_have_its_own_limit():
    budgets = np.array([0.04, 0.1, np.inf])
    batch = no.solve(CARRIERS.replace(gain=[CARRIERS.gain] * 3, constraints=[no.TotalPower(budgets)]))
    singles = [no.solve(CARRIERS.replace(constraints=[no.TotalPower(budget)])) for budget in budgets]
    assert batch.value == pytest.approx([single.value for single in singles])
    assert batch.constraint_price[0] == pytest.approx(
        [single.constraint_price[0] for single in singles], abs=1e-8
    )
    assert batch[1].stream_rate == pytest.approx(singles[1].stream_rate)


def test_a_start_is_never_lost_and_the_history_shows_the_tree():
    case = next(case for case in networks.CASES if networks.name(case) == "joint-transmission-large")
    network = networks.reference(case)
    assert no.solve(network, start=case["expected"]["power"]).value >= case["expected"]["value"] * (1 - 1e-8)
    stopped = no.solve(network, gap=1e-6, time_limit=0.05)
    assert stopped.status == "stalled"
    assert "`time_limit`" in stopped.message
    assert stopped.history.outer[-1] == stopped.iterations


def test_silence_is_optimal_where_nothing_earns():
    result = no.solve(SPLITTING.replace(min_rate=0, objective=no.LeastPower()))
    assert (result.status, result.value, result.cap_price.tolist()) == ("optimal", 0, [0])
