"""The compiled solver in log-SINR, against the reference cases, brute force and the route through cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from tests import nonconvex, oracle
from tests.problems import typical_gains


def name(case):
    return f"{case['kind']}-{len(case['problem']['gain'])}"


@pytest.mark.parametrize("case", nonconvex.CASES, ids=name)
def test_reference_cases(case):
    (problem, twin), best = nonconvex.reference(case), case["expected"]["value"]
    result = no.solve(problem)
    value, allowed = twin.measure(problem, result.power, 1e-10)
    assert allowed
    assert result.solver == "native"
    assert result.value == pytest.approx(value, rel=1e-10)
    assert result.value >= best - 1e-7 * abs(best) <= result.upper_bound
    assert result.status == "optimal" or (result.status == "converged" and not twin.alpha)
    assert result.value <= (case["expected"]["bound"] or best + 1e-6 * abs(best))


@pytest.mark.parametrize("case", nonconvex.CASES[1::6], ids=name)
def test_the_route_through_cvxpy_agrees(case):
    problem = nonconvex.reference(case)[0]
    native, conic = no.solve(problem, "sca"), no.solve(problem, "sca", "CLARABEL")
    assert (native.method, native.solver) == ("sca", "native")
    assert conic.value == pytest.approx(native.value, rel=1e-2 if case["kind"] == "no-floors" else 1e-4)
    assert conic.value <= native.upper_bound + 1e-7 * abs(conic.value)


@pytest.mark.parametrize("kind", nonconvex.KINDS)
def test_hostile_problems(kind):
    for shape in (2, 2), (3, 1), (1, 3), (4, 2):
        rng = np.random.default_rng([nonconvex.KINDS.index(kind), *shape])
        problem, twin = nonconvex.hostile(rng, kind, 20, *shape)
        result = no.solve(problem)
        counts = nonconvex.audit(problem, twin, result, rng, searched=int(shape != (4, 2)))
        assert counts.pop("feasible")
        assert not any(counts.values()), counts
        if twin.alpha:
            convex = result.feasible & ((result.value > 0) | (not problem.objective.per_power))
            assert (result.status[convex] == "optimal").all()


@pytest.mark.parametrize(
    "utility",
    [
        lambda v: cp.sum(cp.log(v.rate)),
        lambda v: -cp.sum(cp.inv_pos(v.rate)),
        lambda v: -cp.sum(cp.power(v.rate, -4)),
        lambda v: cp.sum(cp.log(v.rate) @ np.array([1e-3, 1])) - 5 * cp.sum(v.cluster_power),
        lambda v: cp.min(v.rate),
    ],
)
@pytest.mark.parametrize("per_power", [False, True])
def test_fair_utilities_are_certified_for_any_gains_and_no_floors(utility, per_power):
    gain = 10 ** np.random.default_rng(3).uniform(0, 3, (3, 2, 3)) * (1 + 300 * np.eye(3)[:, None])
    objective = no.Objective(utility, per_power=per_power)
    problem = no.Problem(gain, 0, 1, 20, objective=objective, sic_residual=0.003)
    result = no.solve(problem)
    assert (result.method, result.solver, result.status) == ("global", "native", "optimal")

    def twin(rate, q):
        return utility(type("v", (), {"rate": cp.Constant(rate), "cluster_power": cp.Constant(q)})).value

    rng = np.random.default_rng(0)
    for power in result.power * np.exp(rng.normal(size=(40, 3, 2)) * 10 ** rng.uniform(-3, 0, (40, 1, 1))):
        power /= np.maximum(power.sum(1, keepdims=True), 1)
        consumed = oracle.consumed(problem, power) if per_power else 1
        assert twin(oracle.rates(gain, power, 0.003), power.sum(1)) / consumed <= result.upper_bound


def test_a_fair_utility_with_a_user_who_can_have_no_rate_is_infeasible(pairs):
    gain = pairs.gain.copy()
    gain[2, 1] = 0
    result = no.solve(pairs.replace(gain=gain, min_rate=0, objective=no.ProportionalFairness()))
    assert result.status == "infeasible"
    assert "user 1 of cluster 2 can have no rate" in result.message


def test_a_rate_cap_that_does_not_bind_leaves_the_optimum_certified(pairs):
    result = no.solve(pairs.replace(constraints=[no.RateCap(40)]))
    assert result.status == "optimal"
    assert result.value == pytest.approx(no.solve(pairs).value, rel=1e-8)


@pytest.mark.parametrize(
    "objective",
    [
        no.EnergyEfficiency(weights=[1, 2]),
        no.SumRate(),
        no.ProportionalFairness(per_power=True),
        no.MaxMinRate(),
        no.MaxMinRate(per_power=True),
    ],
    ids=repr,
)
def test_prices_match_finite_differences(objective):
    gain = typical_gains(np.random.default_rng(2), 1, 3)[0]
    floors = np.array([[1, 0.5], [1, 4.5], [0.3, 0.2]])
    problem = no.Problem(gain, floors, [0.002, 0.5, 0.01], 5, objective=objective, sic_residual=0.001)
    result = no.solve(problem)
    assert result.cap_price.max() > 0.1

    def slope(name, index, step):
        change = np.zeros(getattr(problem, name).shape)
        change[index] = step
        up, down = (
            no.solve(problem.replace(**{name: getattr(problem, name) + d})) for d in (change, -change)
        )
        return (up.value - down.value) / (2 * step)

    for l in range(3):
        expected = slope("max_cluster_power", l, 1e-3 * problem.max_cluster_power[l])
        assert result.cap_price[l] == pytest.approx(expected, rel=1e-3, abs=1e-4)
        for k in range(2):
            assert result.floor_price[l, k] == pytest.approx(-slope("min_rate", (l, k), 1e-3), 1e-3, 1e-4)


def test_a_problem_gets_the_same_answer_alone_and_in_a_batch():
    problem = no.Problem(typical_gains(np.random.default_rng(0), 60, 4), sic_residual=0.01)
    batch = no.solve(problem)
    for b in (0, 31, 59):
        np.testing.assert_array_equal(batch.power[b], no.solve(problem[b]).power)


def test_the_history_rises_to_the_result_and_a_start_is_never_lost(capsys):
    problem = nonconvex.reference(nonconvex.CASES[35])[0]
    result = no.solve(problem, verbose=True)
    assert (np.diff(result.history.value) > 0).all()
    assert result.history.value[-1] == pytest.approx(result.value, rel=1e-9)
    assert capsys.readouterr().out.count("objective") == len(result.history)
    assert no.solve(problem, start=result.power).history.value[1] == pytest.approx(result.value, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "rate"),
    [
        ({"min_rate": 0, "constraints": [no.TotalPower(0)]}, 0),
        ({"min_rate": 0, "constraints": [no.RateCap(0)]}, 0),
        ({"constraints": [no.RateCap(1)]}, 1),
        ({"constraints": [no.BackhaulCap(8)]}, 1),
        ({"constraints": [no.BackhaulCap(8)], "objective": no.ProportionalFairness()}, 1),
    ],
)
def test_limits_that_leave_a_single_point(pairs, changes, rate):
    result = no.solve(pairs.replace(min_rate=1, sic_residual=0.001).replace(**changes))
    np.testing.assert_allclose(oracle.rates(pairs.gain, result.power, 0.001), rate, rtol=1e-9)
    assert result.value <= result.upper_bound <= result.value + 1e-7


def test_a_cluster_that_may_spend_nothing_is_as_good_as_absent(pairs):
    problem = pairs.replace(min_rate=[[1], [1], [1], [0]], sic_residual=0.001)
    result = no.solve(problem.replace(constraints=[lambda v: v.cluster_power[3] <= 0]), "global")
    rest = problem.replace(
        gain=pairs.gain[:3, :, :3], min_rate=1, max_cluster_power=pairs.max_cluster_power[:3]
    )
    assert result.status == "optimal"
    assert result.value == pytest.approx(no.solve(rest).value, rel=1e-7)


@pytest.mark.parametrize("cap", [1e-9, 0.02, 0.04])
@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
def test_a_faint_backhaul_is_used_in_full(cap, objective):
    problem = no.Problem([[[1e4], [1e3]]], min_rate=0, objective=objective, constraints=[no.BackhaulCap(cap)])
    consumed = np.expm1(np.log(2) * cap) / 1e4 / 0.38 + 21.48
    result = no.solve(problem)
    assert result.status == "optimal"
    assert result.value == pytest.approx(cap / (consumed if objective.per_power else 1), rel=1e-7)


def test_what_the_floors_leave_of_a_backhaul_goes_to_a_user_without_one():
    problem = no.Problem(
        [[[1e4], [1e3]]], [0, 3], objective=no.SumRate([2, 1]), constraints=[no.BackhaulCap(3.01)]
    )
    assert no.solve(problem).rate.ravel() == pytest.approx([0.01, 3], rel=1e-6)


@pytest.mark.parametrize("limit", [no.BackhaulCap(0), no.RateCap(0), no.TotalPower(0)], ids=repr)
def test_a_limit_of_zero_silences_all_and_has_the_first_bit_as_its_price(limit):
    problem = no.Problem([[[1e4], [1e3]]], 0, sic_residual=0.01, objective=no.SumRate([1, 2]))
    result = no.solve(problem.replace(constraints=[limit]))
    looser = no.solve(problem.replace(constraints=[type(limit)(1e-9)]))
    assert result.feasible
    assert not result.power.any()
    assert np.sum(result.constraint_price[0]) == pytest.approx(looser.value / 1e-9, rel=1e-4)


@pytest.mark.parametrize("alpha", [7, 10, 50])
def test_a_utility_that_overflows_at_zero_floors_is_still_maximised(alpha):
    gain = np.array([[[1e4], [1e3]]])
    head = np.geomspace(1e-4, 0.1, 20001)
    rate = oracle.rates(gain, np.stack([head, 0.125 - head], -1)[:, None])
    result = no.solve(no.Problem(gain, min_rate=0, objective=no.AlphaFairness(alpha)))
    assert result.status == "optimal"
    assert result.value == pytest.approx(
        (rate ** (1.0 - alpha)).sum((1, 2)).min() / (1 - alpha), rel=1e-5, abs=0
    )
