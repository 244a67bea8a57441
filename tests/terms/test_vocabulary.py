"""The terms that papers need: users' powers, own consumptions, the clusters' efficiencies, and no caps."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from tests import oracle
from tests.terms.small import BASE, given


def test_a_fixed_split_against_a_grid():
    result = no.solve(given(lambda v: v.power[:, 1] == 4 * v.power[:, 0]))
    levels = np.geomspace(0.01, 0.125, 300)
    grid = np.stack(np.meshgrid(levels, levels), axis=-1).reshape(-1, 2, 1) * [0.2, 0.8]
    rate = oracle.rates(BASE.gain, grid)
    best = (rate.sum((1, 2)) / oracle.consumed(BASE, grid))[(rate >= 1).all((1, 2))].max()
    assert result.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(result.power[:, 1], 4 * result.power[:, 0], rtol=1e-7)


def test_a_sum_of_users_powers_is_a_cluster_power():
    result = no.solve(given(lambda v: cp.sum(v.power) <= 0.1))
    assert (result.solver, result.value) == ("native", no.solve(given(no.TotalPower(0.1))).value)


def test_padding_has_no_power_and_no_rate():
    terms = [lambda v: v.power[:, 1] - v.power[:, 0] >= np.array([0.01, -np.inf]), no.SinrFloor(3)]
    result = no.solve(given(*terms, cluster_size=[2, 1], objective=no.AlphaFairness(0.5)))
    assert result.power[1, 1] == result.rate[1, 1] == 0
    assert result.power[0, 1] - result.power[0, 0] >= 0.01 - 1e-9
    assert result.value == pytest.approx(2 * np.sqrt(result.rate).sum())


def test_a_term_without_a_value_for_padding_is_refused():
    with pytest.raises(no.InputError, match=r"no value for padding.*v.present"):
        no.solve(given(objective=no.Objective(lambda v: cp.sum(cp.log(v.rate))), cluster_size=[2, 1]))


@pytest.mark.parametrize("method", [None, "sca", "block"])
def test_an_own_consumption_replaces_the_default(method):
    def consumption(v):
        return np.array([2.0, 5.0]) @ v.cluster_power + 0.3 + 0.01 * v.rate.sum()

    problem = given(objective=no.EnergyEfficiency(consumption=consumption), circuit_power=0)
    result = no.solve(problem, method)
    right = oracle.multistart(
        given(objective=no.SumRate()), lambda r, q: r.sum() / (q @ [2, 5] + 0.3 + 0.01 * r.sum()), starts=2
    )
    assert result.value == pytest.approx(right, rel=1e-2 if method == "block" else 1e-7)
    assert result.status == ("converged" if method == "block" else "optimal")
    assert result.consumed_power == pytest.approx(consumption(result))
    assert (
        result.energy_efficiency
        == pytest.approx(result.value)
        == no.verify(problem, result.power).energy_efficiency
    )


def test_a_consumption_must_be_positive():
    with pytest.raises(no.InputError, match="must be positive"):
        no.solve(given(objective=no.EnergyEfficiency(consumption=lambda v: cp.sum(v.cluster_power) - 0.1)))


@pytest.mark.parametrize(
    ("objective", "combine", "status"),
    [(no.SumClusterEfficiency, np.sum, "converged"), (no.MinClusterEfficiency, np.min, "optimal")],
)
def test_the_clusters_own_efficiencies(objective, combine, status):
    result = no.solve(given(objective=objective([1, 1.2]), circuit_power=0.2))
    right = oracle.multistart(
        given(objective=no.SumRate()), lambda r, q: combine([1, 1.2] * r.sum(1) / (q / 0.38 + 0.1))
    )
    assert result.status == status
    assert result.value == pytest.approx(right, rel=1e-6)
    assert result.upper_bound >= right * (1 - 1e-8)


@pytest.mark.parametrize(
    "budget", [no.TotalPower(0.5), no.TotalPower([0.5, 3e4]), lambda v: cp.norm(v.cluster_power) <= 500]
)
def test_a_budget_needs_no_caps(budget):
    batch = given(budget, gain=[BASE.gain] * 2, objective=no.SumRate())
    free, capped = (no.solve(batch.replace(max_cluster_power=cap)) for cap in (np.inf, 1e6))
    assert list(free.status) == ["optimal"] * 2
    np.testing.assert_allclose(free.value, capped.value, rtol=1e-7)
    np.testing.assert_allclose(free.constraint_price[0], capped.constraint_price[0], rtol=1e-3)
    assert not free.cap_price.any()


@pytest.mark.parametrize(
    "terms",
    [
        [],
        [no.TotalPower(np.inf)],
        [lambda v: v.cluster_power[0] <= 1],
        [lambda v: cp.sqrt(v.cluster_power) >= 0.1],
    ],
)
def test_something_must_bound_the_power(terms):
    with pytest.raises(no.InputError, match=r"nothing else bounds the power of cluster \d.*TotalPower"):
        no.solve(given(*terms, max_cluster_power=np.inf))


def test_a_budget_that_the_floors_break_is_named_without_caps():
    assert "TotalPower(1e-06)" in no.solve(given(no.TotalPower(1e-6), max_cluster_power=np.inf)).message


@pytest.mark.parametrize(
    ("utility", "advice"),
    [
        (
            lambda v: cp.sum(v.rate) / (cp.sum(v.cluster_power) + 1),
            r"EnergyEfficiency\(utility=..., consumption=",
        ),
        (lambda v: cp.sum(v.rate) * cp.inv_pos(cp.sum(v.power) + 1), "EnergyEfficiency"),
        (lambda v: cp.sum(cp.sum(v.rate, axis=1) / (v.cluster_power + 1)), "SumClusterEfficiency"),
        (
            lambda v: sum(cp.sum(v.rate[l]) / (v.cluster_power[l] + 1) for l in range(2)),
            "SumClusterEfficiency",
        ),
        (lambda v: cp.min(cp.sum(v.rate, axis=1) / (v.cluster_power + 1)), "MinClusterEfficiency"),
        (lambda v: cp.prod(v.rate), "ProportionalFairness"),
        (lambda v: v.rate[0, 0] * v.rate[0, 1], "ProportionalFairness"),
    ],
)
def test_a_ratio_or_a_product_is_sent_to_its_ready_made_term(utility, advice):
    with pytest.raises(no.InputError, match=f"not concave.*{advice}"):
        no.solve(given(objective=no.Objective(utility)))


def test_an_sinr_as_a_ratio_is_sent_to_its_ready_made_term():
    with pytest.raises(no.InputError, match="SinrFloor"):
        no.solve(given(lambda v: v.power[0, 1] / (v.power[0, 0] + 1e-4) >= 3))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("gain", BASE.gain * 1e40),
        ("max_cluster_power", 1e31),
        ("max_cluster_power", 1e-31),
        ("circuit_power", 1e31),
        ("amplifier_efficiency", 1e-13),
    ],
)
def test_numbers_beyond_the_stated_ranges_are_refused(name, value):
    with pytest.raises(no.InputError, match=f"`{name}`.* but must be at least .* and at most"):
        BASE.replace(**{name: value})


@pytest.mark.parametrize("circuit_power", [1e-3, 1])
def test_the_trade_off_curve_ends_at_the_least_power_for_a_sum_rate_that_saturates(circuit_power):
    """Two lone links share a backhaul of 10 bit/s/Hz, for which water-filling gives the least power."""
    noise = np.array([1e-4, 1e-3])
    gain = np.diag(1 / noise)[:, None]
    problem = no.Problem(gain, 1, 1, circuit_power, constraints=[no.BackhaulCap(10)])
    curve = no.tradeoff_curve(problem, points=3)
    least = (np.sqrt(2**10 * noise.prod()) - noise).sum()
    assert curve.sum_rate[-1] == pytest.approx(10)
    assert curve.energy_efficiency[-1] == pytest.approx(10 / (least / 0.38 + circuit_power), rel=1e-5)
