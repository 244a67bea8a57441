"""Networks, and distortion, through a conic solver: against the reference optima and the compiled solvers."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.base import network_arrays
from noma_opt.model.terms.structure import plain_structure
from noma_opt.model.wiring import rows_of
from noma_opt.solvers.conic.batch import solve_each
from noma_opt.solvers.conic.multistart import solve_locally
from noma_opt.solvers.options import DEFAULT_OPTIONS
from noma_opt.solvers.route import Task
from noma_opt.solvers.verification import measure_powers
from tests import networks
from tests.random_terms import random_case

HARDWARE = {"circuit_power": 1.0, "min_rate": 0.5, "max_power": 1.0}
UPLINK = no.Network.uplink([900, 200, 40], **HARDWARE)
CARRIERS = no.Network.carriers([[900, 30], [40, 700], [5, 80]], **HARDWARE)
SPLITTING = no.Network.rate_splitting([[300, 800, 400], [200, 350, 500]], **HARDWARE)
DISTORTED = no.Problem([[[2e3, 3], [90, 4]], [[1, 600], [7, 30]]], 0.5, 1, 1, evm=0.08)
SYSTEMS = {"uplink": UPLINK, "carriers": CARRIERS, "splitting": SPLITTING, "evm": DISTORTED}
SMALL = [case for case in networks.CASES if case["size"] == "small"]
each_system = pytest.mark.parametrize("system", SYSTEMS.values(), ids=SYSTEMS)


@pytest.mark.parametrize("case", SMALL[::2], ids=networks.name)
def test_the_reference_optima_lie_between_the_value_and_the_bound(case):
    network, right = networks.reference(case), case["expected"]["value"]
    result = no.solve(network, solver="CLARABEL")
    assert result.status in ("optimal", "converged")
    assert result.value == pytest.approx(right, rel=1e-4)
    assert result.upper_bound >= right - 1e-8 * abs(right)
    assert measure_powers(network, result.power).value == pytest.approx(result.value, rel=1e-6)


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS"])
@each_system
def test_own_variables_in_place_of_a_budget_give_its_optimum_and_its_price(system, solver):
    share = cp.Variable(system.shape)
    own = system.replace(constraints=[lambda v: v.power <= share, lambda v: cp.sum(share) <= 0.08])
    result = no.solve(own, solver=solver)
    right = no.solve(system.replace(constraints=[no.TotalPower(0.08)]), gap=1e-5)
    assert result.value == pytest.approx(right.value, rel=1e-5)
    assert result.constraint_price[1] == pytest.approx(right.constraint_price[0], rel=1e-2, abs=1e-4)
    np.testing.assert_allclose(result.floor_price, right.floor_price, rtol=1e-2, atol=1e-4)
    assert share.value.sum() <= 0.08 * (1 + 1e-7)


@pytest.mark.parametrize("network", [UPLINK, CARRIERS], ids=["uplink", "carriers"])
def test_what_is_convex_is_certified_without_branching(network):
    result = no.solve(network.replace(constraints=[lambda v: cp.norm(v.transmitter_power) <= 0.1]))
    assert (result.status, result.method) == ("optimal", "sca")


@each_system
def test_a_budget_or_a_ball_may_stand_for_the_caps(system):
    name = "max_power" if isinstance(system, no.Network) else "max_cluster_power"
    for limit in (no.TotalPower(0.08), lambda v: cp.norm(cp.vec(v.power, "C")) <= 0.05):
        capped = system.replace(constraints=[limit], objective=no.SumRate())
        result = no.solve(capped.replace(**{name: np.inf}))
        assert result.value == pytest.approx(no.solve(capped).value, rel=1e-5)
    with pytest.raises(no.InputError, match="nothing else bounds the power"):
        no.solve(system.replace(constraints=[lambda v: cp.sum(v.power) >= 1], **{name: np.inf}))


@each_system
def test_the_impossible_is_proved_so(system):
    result = no.solve(system.replace(constraints=[lambda v: cp.geo_mean(cp.vec(v.rate, "C")) >= 9]))
    assert result.status == "infeasible"
    assert "constraints[0]" in result.message


def test_a_batch_may_decode_in_its_own_orders():
    gains = [[900, 200, 40], [40, 900, 200]]
    terms = {"objective": no.SumClusterEfficiency(), **HARDWARE}
    batch = no.solve(no.Network.uplink(gains, **terms))
    assert batch.value[0] == pytest.approx(batch.value[1], rel=1e-6)
    np.testing.assert_allclose(batch.power[0], batch.power[1, [1, 2, 0]], rtol=1e-2)


def test_an_own_consumption_may_read_the_streams_rates():
    def consumption(v):
        return 1 + 3 * cp.sum(v.power) + 0.1 * v.stream_rate[0] + 0.01 * cp.sum_squares(v.rate)

    network = SPLITTING.replace(objective=no.EnergyEfficiency(consumption=consumption))
    result = no.solve(network)
    watts = 1 + 3 * result.power.sum() + 0.1 * result.stream_rate[0] + 0.01 * result.rate @ result.rate
    assert result.consumed_power == pytest.approx(watts)
    assert result.value == pytest.approx(result.sum_rate / watts)
    assert measure_powers(network, result.power).value == pytest.approx(result.value, rel=1e-6)


@pytest.mark.parametrize("network", [UPLINK, CARRIERS, SPLITTING], ids=list(SYSTEMS)[:3])
def test_the_price_of_a_rows_sinr_is_the_slope_of_the_optimum(network):
    """Scaling all that a receiver hears of noise and distortion alone moves its rows by a known share."""
    task = Task(network, plain_structure(network), DEFAULT_OPTIONS)
    draft = solve_each(task, "CLARABEL", solve_locally)
    stream, receiver = rows_of(network_arrays(network).wiring, 0)
    power, gain = draft.arrays.power[0], network.gain
    undecoded = np.ones((len(stream), len(power)))
    for row, (s, r) in enumerate(zip(stream, receiver, strict=True)):
        undecoded[row, network.decodes[r][: network.decodes[r].index(s) + 1]] = 0
    slope = draft.sinr_price[0] @ (1 / (1 + (gain[receiver] * undecoded) @ power))
    higher, lower = (no.solve(network.replace(gain=gain * np.exp(step))).value for step in (1e-3, -1e-3))
    assert slope == pytest.approx((higher - lower) / 2e-3, rel=1e-3)


def test_verify_divides_a_shared_stream_as_is_best_for_the_terms():
    power = [0.5, 0.01, 0.001]
    common, *private = SPLITTING.stream_rates(power)
    weighted = no.verify(SPLITTING.replace(objective=no.SumRate([3, 1])), power)
    np.testing.assert_allclose(weighted.stream_rate, [common, *private])
    np.testing.assert_allclose(weighted.rate, [common + sum(private) - 0.5, 0.5], rtol=1e-6)
    ratio = SPLITTING.replace(constraints=[lambda v: v.rate[1] == 0.6 * v.rate[0]])
    verdict = measure_powers(ratio.replace(gain=[ratio.gain] * 2), [power] * 2)
    assert verdict.feasible.all()
    np.testing.assert_allclose(verdict.rate[:, 1], 0.6 * verdict.rate[:, 0])
    impossible = measure_powers(SPLITTING.replace(constraints=[lambda v: v.rate[1] >= 9]), power)
    assert "constraints[0]" in impossible.message


def test_verify_names_streams_users_and_transmitters():
    verdict = no.verify(UPLINK, [2, -1e-3, 1e-9])
    assert not verdict.feasible
    assert "stream 1 has the power -0.001 W" in verdict.violations
    assert "transmitter 0 uses 2 W, its `max_power` is 1 W" in verdict.violations
    assert any(sentence.startswith("user 2 gets") for sentence in verdict.violations)


def test_a_value_of_minus_infinity_is_not_feasible():
    case = random_case(25, extreme=True)
    assert measure_powers(case.problem, case.planted).status == "violated"
    fair = UPLINK.replace(min_rate=0, objective=no.ProportionalFairness())
    assert "has no value here" in measure_powers(fair, [1, 1, 0]).message


@pytest.mark.parametrize("name", ["splitting", "evm"])
def test_the_trade_off_runs_from_the_least_power_through_the_peak_to_the_highest_rate(name):
    system = SYSTEMS[name]
    curve = no.tradeoff_curve(system, points=5)
    assert (np.diff(curve.sum_rate) > 0).all()
    assert curve.sum_rate[0] == pytest.approx(system.min_rate.sum())
    assert curve.energy_efficiency.max() == pytest.approx(no.solve(system).value)
    assert curve.sum_rate[-1] == pytest.approx(no.solve(system.replace(objective=no.SumRate())).value)


def test_distortion_has_no_convex_form():
    with pytest.raises(no.InputError, match="`evm`"):
        DISTORTED.cvxpy_problem()
