"""The dual bound of orthogonal access alone."""

import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.base import flat_arrays
from noma_opt.solvers.baselines.oma import own_gain_problem
from noma_opt.solvers.baselines.oma_water_filling import (
    fill_at,
    orthogonal_problem,
    orthogonal_users,
    water_fill_batch,
)
from noma_opt.solvers.draft import Draft
from tests.proofs.convex_cases import ROUNDING

pytestmark = pytest.mark.parametrize("seed", range(8))


def drawn(seed):
    """A problem's arrays, its slots, whether it is a ratio, and the best value of a random search."""
    rng, slots, per_power = np.random.default_rng(seed), 1 + seed % 2, seed % 4 < 3
    gain, floor, cap = (
        10 ** rng.uniform(1.7, 4, (2, 2)),
        rng.uniform(0, 0.5, (2, 2)),
        rng.uniform(0.03, 0.3, 2),
    )
    circuit_power, least = 10 ** rng.uniform(-2, 1.5), (2 ** (slots * floor) - 1) / gain
    spare, extra = slots * cap - least.sum(1), np.full((2, 2), 0.01)
    for radius in np.geomspace(2, 1e-6, 60):
        extra = extra * np.exp(rng.normal(0, radius, (200, 2, 2)) * (np.arange(200) > 0)[:, None, None])
        extra /= np.maximum(extra.sum(2) / spare, 1)[..., None]
        power = least + extra
        consumption = power.sum((1, 2)) / slots / 0.38 + circuit_power if per_power else 1
        value = np.log2(1 + gain * power).sum((1, 2)) / slots / consumption
        extra = extra[value.argmax()]
    problem = own_gain_problem(gain, no.EnergyEfficiency(), floor, cap, circuit_power, 0.38)
    return flat_arrays(problem), slots, per_power, value.max()


def test_no_allocation_beats_the_bound_from_any_lambda_and_water_levels(seed):
    arrays, slots, per_power, best = drawn(seed)
    users = orthogonal_users(orthogonal_problem(arrays, 0, per_power), np.full(2, 1 / slots))
    rng = np.random.default_rng(seed)
    for shortfall in (1, 0.3, 1e-2, 1e-5, 1e-8, 0, -1):
        for error in (0, 1e-4, 1e-2, 0.3, 3):
            poor = users._replace(cap_depth=users.cap_depth * np.exp(rng.normal(0, error, 2)))
            filling = fill_at(poor, best * (1 - shortfall), np.empty((2, 2)), np.empty(2))
            assert filling.bound >= best * (1 - ROUNDING)


def test_the_bound_that_is_drafted_is_tight_and_is_not_beaten(seed):
    arrays, slots, per_power, best = drawn(seed)
    drafted = Draft.blank(arrays).arrays
    length = np.full((1, 2), 1 / slots)
    water_fill_batch(0, 1, arrays, per_power, length, drafted, np.empty((1, 2, 2)), np.empty((0, 4)))
    assert max(best, drafted.value[0]) * (1 - ROUNDING) <= drafted.bound[0] <= best * (1 + 1e-5)
