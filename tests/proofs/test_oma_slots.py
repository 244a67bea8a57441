"""The bound over all lengths of OMA's slots alone, also from poor lengths and multipliers."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize

import noma_opt as no
from noma_opt.solvers.oma_slot_bound import bound_over_lengths, proves_infeasible, shortest_slot
from noma_opt.solvers.oma_water_filling import OrthogonalProblem, orthogonal_users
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


def test_no_allocation_beats_the_bound_from_any_lengths_lambda_and_multipliers(seed):
    problem, best, length = drawn(seed)
    rng, result = np.random.default_rng(seed), solved(problem)
    cap_multiplier = result.cap_price * (result.consumed_power if problem.inefficiency else 1)
    for error in (0, 1e-4, 1e-2, 0.1):
        users = orthogonal_users(problem, lengths_near(length, error, rng))
        for shortfall in (1, 0.3, 1e-2, 1e-5, 0, -1):
            for share in (0, 0.1, 0.5, 0.9, 1, 3):
                bound = bound_over_lengths(users, best * (1 - shortfall), share * cap_multiplier)
                assert bound >= best * (1 - ROUNDING)


def test_the_bound_that_is_drafted_is_tight_and_is_not_beaten(seed):
    problem, best, _ = drawn(seed)
    assert best * (1 - ROUNDING) <= solved(problem).upper_bound <= best * (1 + 1e-6)


def test_floors_that_just_fit_are_never_proved_infeasible(seed):
    problem, _, length = drawn(seed)
    rng, evm = np.random.default_rng(seed), problem.distortion**0.5
    tight = problem._replace(cap=least_energy(problem.gain, problem.min_rate, length, evm))
    starved = tight._replace(cap=tight.cap / 100)
    for error in (0, 1e-3, 0.03, 0.3):
        near = lengths_near(length, error, rng)
        for multiplier in np.r_[np.eye(2), rng.dirichlet([1, 1], 40)] / tight.cap:
            assert not proves_infeasible(orthogonal_users(tight, near), multiplier)
    assert solved(tight._replace(cap=tight.cap * (1 + 1e-9))).feasible
    assert solved(starved).status == "infeasible"


def test_a_slot_that_is_called_too_short_is(seed):
    problem, _, _ = drawn(seed)
    for k in range(problem.gain.shape[1]):
        alone = problem.gain[:, [k]], problem.min_rate[:, [k]]
        too_short, enough = shortest_slot(problem, k)
        for length, fits in ((too_short * (1 - 1e-9), False), (enough * (1 + 1e-9), True)):
            assert (
                least_energy(*alone, np.array([length]), problem.distortion**0.5) <= problem.cap
            ).all() == fits
