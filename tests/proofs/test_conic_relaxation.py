"""The relaxation holds every feasible allocation, and its bound holds however poor the solves are."""

import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.conic.dinkelbach import assume_ranges, ratio_bound
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.rate_cones import needs_power, under_log1p
from noma_opt.solvers.conic.relaxation import Relaxation, first_scaling, rate_model_of
from noma_opt.solvers.conic.run import Runner
from tests import oracle
from tests.judge_terms import measured
from tests.proofs.test_conic_ranges import feasible_allocations, in_numbers
from tests.random_terms import random_case
from tests.terms.small import given

RUNNER = Runner("CLARABEL")


def greatest(program, objective):
    report = RUNNER.maximise(program, objective)
    assert report.solved, report.detail
    return objective.at(report.x)[0]


@pytest.mark.parametrize("typical", [1e-20, 1e-10, 1e-6, 4e-3, 6e-3, 1, 1e6])
@pytest.mark.parametrize("factor", [0.01, 1, 100])
def test_the_cone_of_a_rate_reaches_the_logarithm(typical, factor):
    program, right = Program(), np.log1p(factor * typical)
    share = program.variables(1)
    under_log1p(program, share * right, Affine.fixed(factor * typical), np.array([typical]))
    assert 1 - 1e-7 <= greatest(program, share) <= 1 + (1e-6 if factor <= 1 else 1e-2)


def test_a_cluster_needs_the_power_of_its_rates_and_no_more():
    for rng in map(np.random.default_rng, range(15)):
        gain, power = 10 ** rng.uniform(0, 3, (1, 3, 1)), 10 ** rng.uniform(-2, 0, (1, 3))
        program, rate = Program(), Affine.fixed(oracle.rates(gain, power))
        total = program.variables(1)
        needs_power(program, rate, total, 1 / gain[..., 0], np.ones((1, 3), bool), np.ones(1))
        assert -greatest(program, -total) == pytest.approx(power.sum(), rel=1e-6)


def tight_case(seed):
    """An allocation, and a problem whose floors and caps it meets with little or nothing to spare."""
    rng = np.random.default_rng(seed)
    clusters, users = rng.integers(1, 4, 2)
    gain = 10 ** rng.uniform(-1, 2, (clusters, users, clusters)) * rng.choice([1e-3, 1, 30])
    gain *= np.where(np.eye(clusters, dtype=bool), 1, rng.choice([0, 0.05]))[:, None]
    power = 10 ** rng.uniform(-1, 0, (clusters, users))
    residual = rng.choice([0, 0, 0.02])
    rate = oracle.rates(gain, power, residual)
    floor = rate * rng.choice([0, 0.5, 1 - 1e-5, 1 - 1e-5], rate.shape)
    terms = [lambda v: v.power[0, 0] <= 9] if users > 1 and rng.random() < 0.5 else []
    cap = power.sum(1) * rng.choice([1 + 1e-5, 2])
    return no.Problem(gain, floor, cap, sic_residual=residual, constraints=terms), power, rate


@pytest.mark.parametrize("tighten", [False, True])
def test_every_allocation_lies_in_the_relaxation(tighten):
    for seed in range(60):
        problem, power, rate = tight_case(seed)
        posed, program = in_numbers(problem), Program()
        columns = rate_model_of(posed, tighten)(program, first_scaling(posed))
        x = posed.columns_with(rate, power)
        used = posed.layout.size if posed.table.uses_power else posed.layout.power.start
        distance, error = program.variables(1), columns[:used] / x[:used] - 1.0
        program.require(Affine.stack([distance - error, distance + error]))
        assert -greatest(program, -distance) < 1e-6, seed


@pytest.mark.parametrize("dinkelbach_lambda", [-3.0, 0.0, 0.5, 4.0])
def test_no_ratio_beats_the_bound_that_its_difference_gives(dinkelbach_lambda):
    for rng in map(np.random.default_rng, range(200)):
        least_consumption, weights = 10 ** rng.uniform(-1, 1, (2, 2))
        consumption = least_consumption * rng.choice([1, 1, 3], 2)
        ratios = rng.normal(size=1) * 3 + rng.choice([0, 0, 1], 2)
        difference = ((ratios - dinkelbach_lambda) * consumption / weights).min()
        assert ratio_bound(dinkelbach_lambda, difference, weights, least_consumption) >= ratios.min() - 1e-12


def test_what_a_proof_assumes_of_the_ranges_holds_at_their_ends():
    search = Relaxation(in_numbers(given(no.TotalPower(0.1))), RUNNER, tighten=False).first
    program = Program()
    assume_ranges(program, program.variables(len(search.ranges[0])), *search.ranges)
    assert min(rows.at(end).min() for rows in program.assumed for end in search.ranges) >= 0


class PoorRunner(Runner):
    """It spoils each solution and its multipliers, and still calls them solved."""

    def __init__(self, noise):
        super().__init__("CLARABEL")
        self.noise, self.rng = noise, np.random.default_rng(0)

    def solve(self, program):
        report = super().solve(program)
        x = report.x * (1 - self.noise * self.rng.random(len(report.x)))
        dual = report.dual * (1 + self.noise * self.rng.normal(size=len(report.dual)))
        return report._replace(x=x, dual=dual)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.5), (1e-3, 1e-2), (0.1, 0.5)])
def test_no_feasible_allocation_of_random_terms_beats_the_bound(noise, tolerance):
    bounded = 0
    for case in (random_case(seed, seed % 4 == 0) for seed in range(40)):
        if len(power := feasible_allocations(case)):
            best = measured(case, power)[0].max()
            form = Relaxation(in_numbers(case.problem), PoorRunner(noise), tighten=True).run(tolerance)
            assert not form.is_refuted, case.names
            assert form.bound >= best - 1e-9 * abs(best), case.names
            bounded += np.isfinite(form.bound)
    assert bounded > 20


LINKS = {
    "sum rate": (no.SumRate(), lambda rate, q: rate.sum(0)),
    "efficiency": (no.EnergyEfficiency(), lambda rate, q: rate.sum(0) / (q.sum(0) + 0.1)),
    "negative": (
        no.EnergyEfficiency(lambda v: v.rate.sum() - 30 * v.cluster_power.sum() - 7),
        lambda rate, q: (rate.sum(0) - 30 * q.sum(0) - 7) / (q.sum(0) + 0.1),
    ),
    "sum of ratios": (no.SumClusterEfficiency(), lambda rate, q: (rate / (q + 0.05)).sum(0)),
    "least ratio": (no.MinClusterEfficiency(), lambda rate, q: (rate / (q + 0.05)).min(0)),
    "own consumption": (
        no.EnergyEfficiency(consumption=lambda v: (v.cluster_power.sum() - 0.1) ** 2 + 0.01),
        lambda rate, q: rate.sum(0) / ((q.sum(0) - 0.1) ** 2 + 0.01),
    ),
}


@pytest.mark.parametrize("name", LINKS)
def test_the_bound_of_two_lone_links_is_never_under_their_optimum(name):
    """There the relaxation is exact, so the least unsound step shows."""
    objective, value = LINKS[name]
    q = np.array(np.meshgrid(*[np.geomspace(1e-3, 1, 600)] * 2)).reshape(2, -1)
    optimum = value(np.log2(1 + q * [[100], [30]]), q).max()
    posed = in_numbers(no.Problem([[[100, 0]], [[0, 30]]], 0, 1, 0.1, 1, objective=objective))
    for noise in (0, 1e-3, 0.1):
        for tolerance in (10, 0.3, 1e-2):
            assert Relaxation(posed, PoorRunner(noise), tighten=True).run(tolerance).bound >= optimum
    assert Relaxation(posed, RUNNER, tighten=True).run(1e-6).bound == pytest.approx(optimum, rel=1e-4)
