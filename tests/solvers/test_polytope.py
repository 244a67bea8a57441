"""The compiled convex solver: its prices, its two ways to the optimum, and its bounds at extreme scales."""

import numpy as np
import pytest

import noma_opt as no
from noma_opt.compiled import over_batch
from noma_opt.model.terms.structure import plain_structure
from noma_opt.solvers.polytope import batch
from noma_opt.solvers.polytope.batch import solve_native
from tests import oracle
from tests.problems import extreme_arguments, typical_gains


@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
def test_limit_prices_match_finite_differences(objective):
    problem = no.Problem(typical_gains(np.random.default_rng(2), 6, 3, 3), 0.3, objective=objective)
    matrix = np.array([[1.0, 1, 1], [3e-9, 0, 1e-9], [0, 1, 0]])
    limit = np.outer(np.linspace(1, 1.5, 6), [0.1, 7e-11, 50])

    def drafted(limit):
        native = plain_structure(problem).native._replace(limit_matrix=matrix, limit=limit)
        return solve_native(problem, native).arrays

    worth = drafted(limit).limit_price * limit
    assert (worth[:, :2] > 1e-3).all()
    for row, step in enumerate(1e-4 * np.eye(3)):
        slope = (drafted(limit * (1 + step)).value - drafted(limit * (1 - step)).value) / 2e-4
        np.testing.assert_allclose(worth[:, row], slope, rtol=1e-4, atol=1e-5)


FIELDS = "status", "power", "value", "upper_bound", "cap_price", "floor_price", "iterations"


@pytest.mark.parametrize("shape", [(8, 2), (3, 4)])
def test_an_answer_does_not_depend_on_its_place_or_its_neighbours(shape, monkeypatch):
    problem = no.Problem(**extreme_arguments(np.random.default_rng(1), 601, *shape))
    order, whole = np.random.default_rng(2).permutation(601), no.solve(problem, "global")
    others = [(order, no.solve(problem[order], "global"))]
    others += [(b, no.solve(problem[b], "global")) for b in range(0, 601, 17)]
    monkeypatch.setattr(batch, "_MOST_CLUSTERS_IN_LANES", 0)
    for index, other in [*others, (slice(None), no.solve(problem, "global"))]:
        for name in FIELDS:
            np.testing.assert_array_equal(getattr(other, name), getattr(whole, name)[index], name)


@pytest.mark.parametrize("constraints", [[], [no.TotalPower(0.3)]])
def test_fixed_decoders_and_the_interior_point_method_agree(constraints, monkeypatch):
    problem = no.Problem(typical_gains(np.random.default_rng(3), 60, 5, 3), 0.5, constraints=constraints)
    quick = no.solve(problem)

    def without_fixed_decoders(solve, *arguments, **options):
        if solve is batch._solve_left_over:
            over_batch(solve, *arguments, **options)

    monkeypatch.setattr(batch, "over_batch", without_fixed_decoders)
    general = no.solve(problem)
    assert (quick.iterations != general.iterations).mean() > 0.8
    np.testing.assert_array_equal(quick.status, general.status)
    np.testing.assert_allclose(quick.value, general.value, rtol=2e-10)
    for name in ("power", "cap_price", "floor_price"):
        np.testing.assert_allclose(getattr(quick, name), getattr(general, name), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_unit_of_power_changes_no_certificate(unit, objective):
    problem = no.Problem(**extreme_arguments(np.random.default_rng(4), 300, 4, 3), objective=objective)
    watts = {name: getattr(problem, name) * unit for name in ("max_cluster_power", "circuit_power")}
    scaled = problem.replace(gain=problem.gain / unit, **watts)
    plain, result = no.solve(problem, "global"), no.solve(scaled, "global")
    oracle.assert_feasible(scaled, result)
    np.testing.assert_array_equal(result.status, plain.status)
    bound = result.upper_bound * (unit if objective.per_power else 1)
    assert (bound >= plain.value * (1 - 1e-9))[plain.feasible].all()


def test_a_vast_cap_changes_nothing():
    gain = typical_gains(np.random.default_rng(0), 10, 4)
    vast, slack = (no.solve(no.Problem(gain, max_cluster_power=cap), "global") for cap in (1e30, 1e3))
    assert set(vast.status) == {"optimal"}
    np.testing.assert_allclose(vast.value, slack.value, rtol=1e-9)


def test_with_no_floors_and_next_to_no_circuit_power_the_efficiency_is_the_best_slope():
    gain = typical_gains(np.random.default_rng(0), 40, 3)
    result = no.solve(no.Problem(gain, 0, circuit_power=np.geomspace(1e-60, 1e-30, 40)), "global")
    assert set(result.status) == {"optimal"}
    np.testing.assert_allclose(result.value, 0.38 * gain[:, :, 0].max((1, 2)) / np.log(2), rtol=1e-9)


@pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)
def test_over_all_allowed_ranges_no_other_allocation_beats_the_bound(objective):
    rng, count = np.random.default_rng(0), 1000

    def decades(low, high, *shape):
        return 10 ** rng.uniform(low, high, (count, *shape))

    coupling = np.where(np.eye(3)[:, None], 1, decades(-8, -1, 3, 2, 3) * [[0], [1]])
    gain = decades(-34, 40, 1, 1, 1) * decades(-6, 0, 3, 2, 1) * coupling
    floors = rng.choice([0, 1e-12, 1e-3, 1, 30], (count, 1, 1)) * rng.random((count, 3, 2))
    caps = decades(-24, 30, 1) * decades(-6, 0, 3)
    problem = no.Problem(gain, floors, caps, decades(-40, 30), decades(-12, 0), objective=objective)
    result, feasible = no.solve(problem, "global"), no.check_feasibility(problem).feasible
    np.testing.assert_array_equal(result.feasible, feasible)
    # Far below the noise, with no floors, the efficiency is flat to rounding, and the gap may stay open.
    is_audible = (np.einsum("bll->bl", gain[:, :, 0]) * caps).max(1) > 1e-9
    assert set(result.status[feasible & is_audible]) == {"optimal"}
    rivals = [problem.replace(max_cluster_power=np.maximum(caps * cut, 1e-30)) for cut in (0.5, 1e-4, 1e-20)]
    for rival in [no.solve(problem, "block"), *(no.solve(each, "global") for each in rivals)]:
        assert not (rival.value > result.upper_bound * (1 + 1e-12)).any()


def assert_prices_are_slopes(problem_with, numbers, price_of, step=1e-6):
    """Each of `numbers` is relaxed in turn by `step`, which the caller gives the right sign."""
    result = no.solve(problem_with(numbers))
    assert (result.status, result.method, result.solver) == ("optimal", "global", "native")
    for index in np.ndindex(numbers.shape):
        relaxed = numbers.copy()
        relaxed[index] += step
        slope = (no.solve(problem_with(relaxed)).value - result.value) / abs(step)
        assert price_of(result)[index] == pytest.approx(slope, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("objective", [no.SumRate(), no.EnergyEfficiency()], ids=repr)
@pytest.mark.parametrize("limit", [0.2, 1.0])
def test_prices_under_a_leak_into_the_heads(objective, limit):
    gain = [[[2e4, 1.5], [900, 40]], [[4.0, 6e3], [75, 300]]]
    base = no.Problem(gain, 0.5, objective=objective, constraints=[no.TotalPower(limit)])
    assert_prices_are_slopes(
        lambda floor: base.replace(min_rate=floor), base.min_rate, lambda result: result.floor_price, -1e-5
    )
    assert_prices_are_slopes(
        lambda cap: base.replace(max_cluster_power=cap),
        base.max_cluster_power,
        lambda result: result.cap_price,
    )
    assert_prices_are_slopes(
        lambda watts: base.replace(constraints=[no.TotalPower(watts)]),
        np.array(limit),
        lambda result: np.asarray(result.constraint_price[0]),
    )


@pytest.mark.parametrize("leak", [1e-5, 1e-3, 0.1])
def test_prices_under_a_faint_leak(leak):
    base = no.Problem([[[2e4, leak], [900, 40]], [[3 * leak, 6e3], [75, 300]]], 0.5, 1.0, circuit_power=2)
    assert_prices_are_slopes(
        lambda floor: base.replace(min_rate=floor), base.min_rate, lambda result: result.floor_price, -1e-5
    )


@pytest.mark.parametrize("gap", [None, 0.3])
def test_every_leaky_problem_gets_prices_from_one_solver_or_the_next(gap):
    rng = np.random.default_rng(0)
    gain = 10 ** rng.uniform(-2, 3, (40, 3, 1, 3)) + 1e3 * np.eye(3)[:, None]
    result = no.solve(no.Problem(gain, 0.1), gap=gap)
    assert result.feasible.all()
    assert np.isfinite(result.cap_price).all()


def test_a_cluster_at_its_floor_pays_for_what_it_leaks():
    """The bound that holds the leak at its least is tight here, though its slopes are not the optimum's."""
    base = no.Problem([[[1e4, 20]], [[0, 3]]], [[1], [0.1]], circuit_power=0.05)
    assert no.solve(base).rate[1, 0] == pytest.approx(0.1)
    assert_prices_are_slopes(
        lambda floor: base.replace(min_rate=floor), base.min_rate, lambda result: result.floor_price, -1e-6
    )
