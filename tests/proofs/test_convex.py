"""Each step of the convex certificate alone, before anything lifts a bound to a value."""

import numpy as np
import pytest

from noma_opt.solvers.polytope.batch import solve_native
from noma_opt.solvers.polytope.certificate import dual_value, upper_bound
from noma_opt.solvers.polytope.interior_point import maximise
from tests.proofs.convex_cases import ROUNDING, case_of, parts

SEEDS = range(8)
NO_HISTORY = np.empty((0, 4))


def multipliers_around(good, rng):
    """The solver's own, then slightly and badly wrong ones, none, and random ones."""
    yield good
    for error in (1e-6, 1e-2, 1):
        yield good * np.exp(rng.normal(0, error, good.shape))
    yield np.zeros(good.shape)
    yield 10 ** rng.uniform(-3, 2, good.shape)


def test_the_cases_have_rival_decoders_and_full_rows():
    cases = [case_of(seed) for seed in SEEDS]
    assert sum(len(case.ratio.snr) > len(case.cap) for case in cases) >= 3
    loads = [
        (case.polytope.matrix @ case.point_of(case.best.extra))[: len(case.cap) + 1].max() for case in cases
    ]
    assert min(loads) < 0.9
    assert max(loads) == pytest.approx(1)


@pytest.mark.parametrize("leak", [0, 0.3])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_program_holds_every_feasible_allocation_at_no_less_than_its_value(seed, leak):
    case = case_of(seed, leak)
    samples = case.anywhere(np.random.default_rng(seed), 12)
    for extra, cluster_power, value in zip(samples.extra, samples.cluster_power, samples.value, strict=True):
        y = case.point_of(extra)
        assert (y <= 1 + ROUNDING).all()
        assert (case.polytope.matrix @ y <= case.polytope.rhs + ROUNDING).all()
        np.testing.assert_allclose(
            case.least_power + case.polytope.cluster_watts @ y, cluster_power, rtol=1e-10
        )
        relaxed = np.divide(*parts(case.ratio, y))
        assert relaxed >= value * (1 - ROUNDING)
        assert leak or relaxed == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_dual_value_is_the_greatest_lagrangian_over_the_box(seed):
    case, rng = case_of(seed), np.random.default_rng(seed)
    ratio, matrix, rhs = case.ratio, case.polytope.matrix, case.polytope.rhs
    grid = np.append(0, np.geomspace(1e-5, 1, 20_000))[:, None]
    for dinkelbach_lambda in case.best.value * np.array([-1, 0, 0.3, 1, 1.5, 30, 1e4]):
        for multiplier in multipliers_around(rng.random(len(rhs)), rng):
            price = dinkelbach_lambda * ratio.cost + ratio.penalty + multiplier @ matrix
            y = grid[(ratio.weight * np.log1p(ratio.snr * grid) - price * grid).argmax(0), 0]
            utility, consumption = parts(ratio, y)
            lagrangian = utility - dinkelbach_lambda * consumption + multiplier @ (rhs - matrix @ y)
            excess = dual_value(ratio, case.polytope, dinkelbach_lambda, multiplier) - lagrangian
            assert -ROUNDING * (abs(lagrangian) + utility) <= excess <= 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_no_allocation_beats_the_bound_from_any_lambda_and_multipliers(seed):
    case, rng = case_of(seed), np.random.default_rng(seed)
    found = maximise(case.ratio, case.polytope, NO_HISTORY, 0)
    best = max(case.best.value, np.divide(*parts(case.ratio, found.y)))
    assert best * (1 - ROUNDING) <= found.bound <= case.best.value * (1 + 1e-4)
    for shortfall in (2, 1, 0.3, 1e-2, 1e-5, 1e-8, 3e-10, 7e-11, 0, -1e-3):
        for multiplier in multipliers_around(found.multiplier, rng):
            bound = upper_bound(case.ratio, case.polytope, best * (1 - shortfall), multiplier)
            assert bound >= best * (1 - ROUNDING)


@pytest.mark.parametrize("leak", [0, 1e-3, 0.03, 0.3])
@pytest.mark.parametrize("seed", SEEDS)
def test_no_allocation_beats_the_bound_that_is_drafted(seed, leak):
    case = case_of(seed, leak)
    drafted = solve_native(case.problem, case.native).arrays
    assert drafted.bound[0] >= max(case.best.value, drafted.value[0]) * (1 - ROUNDING)
    assert leak > 1e-3 or drafted.bound[0] <= case.best.value * (1 + 1e-4)
