"""Geometric and harmonic means of the rates, against a grid that is polished by SciPy."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import noma_opt as no
from noma_opt.model.terms.expressions import mean_in_objective

GAIN = np.array([[90.0, 25.0], [40.0, 60.0]])
LINKS = no.Problem(GAIN[:, None], min_rate=0, max_cluster_power=1, circuit_power=2, amplifier_efficiency=0.25)
PAIRS = no.Problem([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]], min_rate=[[7, 1], [1, 1]], circuit_power=1)


def rates(power, gain=GAIN):
    signal = np.diag(gain) * power
    return np.log2(1 + signal / (1 + power @ gain.T - signal))


def best(objective):
    """The most of a function of the two links' powers."""
    grid = np.stack(np.meshgrid(*[np.linspace(-12, 0, 200)] * 2), -1).reshape(-1, 2)
    start = grid[objective(np.exp(grid)).argmax()]
    found = minimize(lambda x: -objective(np.exp(x)), start, bounds=[(-20, 0)] * 2, tol=1e-15)
    return -found.fun


def geometric(rate):
    return np.sqrt(rate.prod(-1))


def harmonic(rate):
    return 2 / (1 / rate).sum(-1)


MEANS = {
    "geo_mean": (lambda v: cp.geo_mean(v.rate[:, 0]), geometric),
    "harmonic_mean": (lambda v: cp.harmonic_mean(v.rate), harmonic),
    "weighted": (
        lambda v: cp.geo_mean(v.rate[::-1, 0], [1, 3]),
        lambda r: r[..., 0] ** 0.75 * r[..., 1] ** 0.25,
    ),
    "in bit/s": (lambda v: cp.geo_mean(50e6 * v.rate[:, 0]) / 3, lambda r: 50e6 / 3 * geometric(r)),
    "scaled apart": (
        lambda v: 1e-9 * cp.harmonic_mean(cp.multiply([1, 4], v.rate[:, 0])),
        lambda r: 1e-9 * harmonic(r * [1, 4]),
    ),
    "with an offset": (lambda v: cp.harmonic_mean(v.rate) + 5, lambda r: harmonic(r) + 5),
    "a norm": (lambda v: cp.pnorm(v.rate[:, 0], -3), lambda r: (r**-3).sum(-1) ** (-1 / 3)),
    "a root": (lambda v: cp.sqrt(cp.geo_mean(v.rate[:, 0])), lambda r: geometric(r) ** 0.5),
    "a logarithm": (lambda v: cp.log(cp.harmonic_mean(v.rate)), lambda r: np.log(harmonic(r))),
    "inv_prod": (lambda v: -cp.inv_prod(v.rate[:, 0]), lambda r: -1 / r.prod(-1)),
    "root of prod": (lambda v: cp.prod(v.rate) ** 0.5, geometric),
    "root of two": (lambda v: cp.sqrt(v.rate[0, 0] * v.rate[1, 0]), geometric),
    "exp of logs": (lambda v: cp.exp(cp.sum(cp.log(v.rate)) / 2), geometric),
    "over a sum": (lambda v: 2 / cp.sum(1 / v.rate), harmonic),
    "inv_pos twice": (lambda v: 2 * cp.inv_pos(cp.sum(cp.inv_pos(v.rate))), harmonic),
}


def assert_certified(result, right):
    assert (result.status, result.solver) == ("optimal", "native")
    scale = abs(right)
    assert right - 1e-7 * scale <= result.value <= right + 1e-8 * scale
    assert right - 1e-12 * scale <= result.upper_bound <= result.value + 1.0001e-7 * scale
    assert result.history.value[-1] == pytest.approx(result.value, rel=1e-6)


@pytest.mark.parametrize("name", MEANS)
def test_a_mean_is_certified_at_once_however_it_is_written(name):
    utility, in_numpy = MEANS[name]
    result = no.solve(LINKS.replace(objective=no.Objective(utility)))
    unit = abs(result.value)
    assert_certified(result, unit * best(lambda power: in_numpy(rates(power)) / unit))
    assert result.value == pytest.approx(in_numpy(rates(result.power[:, 0])), rel=1e-12)


@pytest.mark.parametrize("circuit_power", [1e-3, 2, 100])
@pytest.mark.parametrize("name", ["geo_mean", "over a sum", "a root"])
def test_a_mean_for_each_watt(name, circuit_power):
    utility, in_numpy = MEANS[name]
    result = no.solve(LINKS.replace(objective=no.EnergyEfficiency(utility), circuit_power=circuit_power))
    assert_certified(result, best(lambda power: in_numpy(rates(power)) / (4 * power.sum(-1) + circuit_power)))
    assert (np.diff(result.history.value) >= -1e-10 * result.value).all()


def test_a_geometric_mean_of_one_has_a_logarithm_of_zero():
    alone = no.Problem(np.eye(2)[:, None], min_rate=0, max_cluster_power=1)
    assert_certified(no.solve(alone.replace(objective=no.Objective(MEANS["geo_mean"][0]))), 1.0)


@pytest.mark.parametrize(
    "utility",
    [
        lambda v: cp.geo_mean(v.rate[:, 0] + 1),
        lambda v: cp.geo_mean(v.rate[:, 0]) + v.rate[0, 0],
        lambda v: cp.geo_mean(v.rate[:, 0]) + cp.harmonic_mean(v.rate),
        lambda v: cp.geo_mean(v.rate[:, 0]) - cp.sum(v.power),
        lambda v: cp.geo_mean(cp.hstack([cp.sum(v.rate), v.rate[0, 0]])),
        lambda v: cp.geo_mean(v.rate[:, 0]) + 0 * cp.log(v.rate[0, 0] - 2),
        lambda v: cp.harmonic_mean(v.cluster_power),
    ],
)
def test_what_only_looks_like_a_mean_is_not_taken_for_one(utility):
    assert mean_in_objective(LINKS.replace(objective=no.Objective(utility)), LINKS.present) is None


@pytest.mark.parametrize("kind", [no.Objective, no.EnergyEfficiency])
@pytest.mark.parametrize("mean", [cp.geo_mean, cp.harmonic_mean])
def test_every_price_is_a_slope_of_the_mean(kind, mean):
    def solved(budget=0.007, **changes):
        objective = kind(lambda v: 1e3 * mean(cp.hstack([v.rate[0, 1], v.rate[1, 0], v.rate[1, 1]])))
        changes = {"max_cluster_power": [1, 0.001]} | changes
        return no.solve(PAIRS.replace(objective=objective, constraints=[no.TotalPower(budget)], **changes))

    result, step = solved(), 1e-3
    floor_step = np.array([[step, 0], [0, 0]])
    for predicted, changed in [
        (result.constraint_price[0] * 0.007 * step, lambda s: solved(0.007 * (1 + s * step))),
        (result.cap_price[1] * 0.001 * step, lambda s: solved(max_cluster_power=[1, 0.001 * (1 + s * step)])),
        (result.floor_price[0, 0] * step, lambda s: solved(min_rate=PAIRS.min_rate - s * floor_step)),
        ((result.gain_price * PAIRS.gain).sum() * step, lambda s: solved(gain=PAIRS.gain * (1 + s * step))),
    ]:
        assert predicted > 1e-6 * step * result.value
        assert predicted == pytest.approx((changed(1).value - changed(-1).value) / 2, rel=2e-3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).gain_price, result.gain_price)


@pytest.mark.parametrize("kind", [no.Objective, no.EnergyEfficiency])
def test_a_batch_with_an_infeasible_problem_and_a_user_who_can_have_no_rate(kind):
    gain = np.array([GAIN, GAIN, GAIN * [[1, 1], [1, 0]]])[:, :, None]
    floors = np.array([0, 9, 0])[:, None, None]
    objective = kind(MEANS["geo_mean"][0])
    result = no.solve(no.Problem(gain, floors, 1, 2, 0.25, objective=objective))
    assert result.feasible.tolist() == [True, False, True]
    assert result.status[:2].tolist() == ["optimal", "infeasible"]
    assert result.value[[0, 2]] == pytest.approx([no.solve(LINKS.replace(objective=objective)).value, 0])


@pytest.mark.parametrize("kind", [no.Objective, no.EnergyEfficiency])
def test_a_network_whose_rates_are_sums_gets_a_true_bound(kind):
    gain = np.array([[30.0, 8, 5], [6, 40, 9], [12, 7, 25]])
    network = no.Network(gain, [[0], [1], [2]], owner=[0, 0, 1], min_rate=0, max_power=1, circuit_power=2)
    network = network.replace(objective=kind(lambda v: cp.geo_mean(v.rate)))
    power = np.stack(np.meshgrid(*[np.append(0, np.geomspace(1e-2, 1, 50))] * 3), -1).reshape(-1, 3)
    rate = rates(power, gain)
    value = np.sqrt(rate[:, :2].sum(-1) * rate[:, 2])
    on_grid = (value / (power.sum(-1) / 0.38 + 2) if network.objective.per_power else value).max()
    local, closed = no.solve(network), no.solve(network, gap=0.02)
    assert min(local.upper_bound, closed.upper_bound) >= on_grid
    assert (local.status == "optimal") == (local.gap <= 1e-7)
    assert closed.status == "optimal"
    assert closed.gap <= 0.02


def test_padding_networks_and_other_solvers_agree():
    padded = PAIRS.replace(
        cluster_size=[2, 1], objective=no.Objective(lambda v: 3 / cp.sum(1 / v.rate[v.present]))
    )
    result = no.solve(padded)
    assert result.status == "optimal"
    assert result.value == pytest.approx(3 / (1 / result.rate[padded.present]).sum())
    assert no.solve(padded.network()).value == pytest.approx(result.value)
    assert no.solve(padded, solver="CLARABEL").value == pytest.approx(result.value, rel=1e-5)
    assert no.verify(padded, result.power).value == pytest.approx(result.value)
