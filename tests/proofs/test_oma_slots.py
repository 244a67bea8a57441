"""The bound over all lengths of OMA's slots alone, also from poor lengths and multipliers."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import noma_opt as no
from noma_opt.solvers.baselines.oma_slot_bound import (
    bound_over_lengths,
    floor_costs,
    greatest_rise,
    proves_infeasible,
    shortest_slot,
    surplus_at,
)
from noma_opt.solvers.baselines.oma_water_filling import OrthogonalProblem, orthogonal_users
from tests.time_slots import least_energy, rates

pytestmark = pytest.mark.parametrize("seed", range(12))
ROUNDING = 1e-12


@cache
def drawn(seed):
    """A problem, and the best value and lengths of SLSQP, which are feasible."""
    rng, places = np.random.default_rng(seed), 2 + seed % 2
    evm, per_power = 0.1 * (seed % 3 == 0), seed % 4 < 3
    gain, floor = 10 ** rng.uniform(1.7, 4, (2, places)), rng.uniform(0, 1.5 / places, (2, places))
    length = np.full(places, 1 / places)
    cap = least_energy(gain, floor, length, evm) * [1.1, 10 ** rng.uniform(1, 3)]
    consumption = (1 / 0.38, 10 ** rng.uniform(-3, 0.5)) if per_power else (0.0, 1.0)

    def parts(x):
        """The powers and the lengths."""
        time = np.r_[x[2 * places :], 1 - x[2 * places :].sum()]
        return np.exp(x[: 2 * places]).reshape(2, places), time

    def value(x):
        power, time = parts(x)
        return rates(gain, power, time, evm).sum() / (consumption[0] * (power @ time).sum() + consumption[1])

    def slack(x):
        power, time = parts(x)
        return np.r_[(rates(gain, power, time, evm) - floor).ravel(), 1 - power @ time / cap]

    found = minimize(
        lambda x: -np.log(value(x)),
        np.r_[np.log(cap).repeat(places), length[1:]],
        bounds=[(-30, 10)] * (2 * places) + [(1e-3, 0.999)] * (places - 1),
        constraints={"type": "ineq", "fun": lambda x: slack(x) - 1e-9},
        tol=1e-13,
    ).x
    assert slack(found).min() >= 0
    return OrthogonalProblem(gain, floor, cap, evm**2, *consumption), value(found), parts(found)[1]


def solved(problem):
    numbers = problem.gain, problem.min_rate, problem.cap, problem.circuit_power
    objective = None if problem.inefficiency else no.SumRate()
    return no.solve_oma(*numbers, objective=objective, slots="optimal", evm=problem.distortion**0.5)


def lengths_near(length, error, rng):
    near = length * np.exp(rng.uniform(-error, error, len(length)))
    return near / near.sum()


def test_the_tangents_have_the_slopes_of_finite_differences(seed):
    problem, best, _ = drawn(seed)
    places, evm, step = problem.gain.shape[1], problem.distortion**0.5, 1e-6
    length = np.full(places, 1 / places)

    def tangents(at):
        users = orthogonal_users(problem, at)
        return floor_costs(users), surplus_at(users, floor_costs(users), best)

    costs, surplus = tangents(length)
    for k, move in enumerate(step * np.eye(places)):
        ends = length + move, length - move
        up, down = (least_energy(problem.gain, problem.min_rate, end, evm) for end in ends)
        np.testing.assert_allclose(costs.saving[:, k], (down - up) / (2 * step), rtol=1e-5, atol=1e-10)
        up, down = (tangents(end)[1].filling.dual_value for end in ends)
        assert surplus.slope[k] == pytest.approx((up - down) / (2 * step), rel=1e-5, abs=1e-7)


def test_a_plane_rises_no_further_than_is_claimed_to_lengths_that_fit(seed):
    """The plane pushes against the first cluster's floors, so that only their slack lets it rise."""
    problem, _, _ = drawn(seed)
    rng, places = np.random.default_rng(seed), problem.gain.shape[1]
    users = orthogonal_users(problem, np.full(places, 1 / places))
    costs = floor_costs(users)
    others = np.array([lengths_near(users.length, 0.5, rng) for _ in range(300)])
    fits = least_energy(problem.gain, problem.min_rate, others, problem.distortion**0.5) <= problem.cap
    rise = (others[fits.all(axis=1)] - users.length) @ -costs.saving[0]
    assert 0 < rise.max() <= greatest_rise(users, costs, -costs.saving[0], np.array([1.0, 0.0]))


def test_the_bound_is_exact_from_any_lengths_where_the_surplus_is_linear_in_them(seed):
    """With no floors and ample caps, the best slot takes all the time."""
    rng = np.random.default_rng(seed)
    gain = 10 ** rng.uniform(2, 5, (1, 3))

    def loss(log_power):
        return -np.log2(1 + gain.max() * np.exp(log_power)) / (np.exp(log_power) / 0.38 + 1)

    best = -minimize_scalar(loss, bounds=(-10, 3), method="bounded", options={"xatol": 1e-9}).fun
    problem = OrthogonalProblem(gain, np.zeros((1, 3)), np.array([1e3]), 0.0, 1 / 0.38, 1.0)
    users = orthogonal_users(problem, rng.dirichlet([1, 1, 1]))
    for shortfall in (1e-4, 1e-7, 0):
        bound = bound_over_lengths(users, best * (1 - shortfall), np.zeros(1))
        assert best * (1 - ROUNDING) <= bound <= best * (1 + shortfall + 1e-9)


def test_no_allocation_beats_the_bound_from_any_lengths_lambda_and_multipliers(seed):
    problem, best, length = drawn(seed)
    rng = np.random.default_rng(seed)
    for error in (0, 1e-4, 1e-2, 0.1):
        users = orthogonal_users(problem, lengths_near(length, error, rng))
        for shortfall in (1, 0.3, 1e-2, 1e-5, 0, -1):
            for cap_worth in (0, 0.01, 0.1, 0.3, 1, 3):
                multiplier = cap_worth * np.array([1, rng.random() < 0.3]) / problem.cap
                assert bound_over_lengths(users, best * (1 - shortfall), multiplier) >= best * (1 - ROUNDING)


def test_the_bound_holds_where_equal_slots_would_consume_far_more(seed):
    """With equal gains and no circuits, both users stay at their floors and send at one rate."""
    gain, floor = np.full((1, 2), 10.0 ** (2 + seed % 3)), np.array([[1 + seed / 6, 0.01]])
    problem = OrthogonalProblem(gain, floor, np.array([1e3]), 0.0, 1.0, 0.0)
    length = floor[0] / floor.sum()
    best = floor.sum() / least_energy(gain, floor, length).item()
    bound = bound_over_lengths(orthogonal_users(problem, length), 0.9 * best, np.zeros(1))
    assert bound >= best * (1 - ROUNDING)


def test_floors_that_just_fit_are_never_proved_infeasible(seed):
    problem, _, length = drawn(seed)
    rng, evm = np.random.default_rng(seed), problem.distortion**0.5
    tight = problem._replace(cap=least_energy(problem.gain, problem.min_rate, length, evm))
    for error in (0, 1e-3, 0.03, 0.3):
        near = lengths_near(length, error, rng)
        for multiplier in np.r_[np.eye(2), rng.dirichlet([1, 1], 40)] / tight.cap:
            assert not proves_infeasible(orthogonal_users(tight, near), multiplier)


def test_a_slot_that_is_called_too_short_is(seed):
    problem, _, _ = drawn(seed)
    for k in range(problem.gain.shape[1]):
        alone = problem.gain[:, [k]], problem.min_rate[:, [k]]
        too_short, enough = shortest_slot(problem, k)
        for length, fits in ((too_short * (1 - 1e-9), False), (enough * (1 + 1e-9), True)):
            assert (
                least_energy(*alone, np.array([length]), problem.distortion**0.5) <= problem.cap
            ).all() == fits


def test_the_bound_that_is_drafted_is_tight_and_is_not_beaten(seed):
    problem, best, _ = drawn(seed)
    assert best * (1 - ROUNDING) <= solved(problem).upper_bound <= best * (1 + 1e-6)


def test_the_solver_finds_floors_that_just_fit_and_rules_out_those_that_do_not(seed):
    problem, _, length = drawn(seed)
    cap = least_energy(problem.gain, problem.min_rate, length, problem.distortion**0.5)
    assert solved(problem._replace(cap=cap * (1 + 1e-9))).feasible
    assert solved(problem._replace(cap=cap / 100)).status == "infeasible"
