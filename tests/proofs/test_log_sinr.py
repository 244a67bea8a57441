"""Each bound and each narrowing step of the solver in log-SINR, alone.

No feasible point of a box may beat its bound, or be cut off while it beats the target.
"""

import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.log_sinr.box import copy_of, new_errors, ratio_bound
from noma_opt.solvers.log_sinr.dominance import apply_pairs
from noma_opt.solvers.log_sinr.narrowing import narrow_by_least_powers, propagate
from noma_opt.solvers.log_sinr.power_bound import new_stream_terms, power_bound
from noma_opt.solvers.log_sinr.search import first_bound
from noma_opt.solvers.log_sinr.sinr_bound import sinr_bound
from tests import networks
from tests.proofs import boxes

BOXES = 60
ROUNDING = 1e-11


def assert_bounds(bound, target, sample, box):
    """`bound` is on U − `target` P over `sample`, and `box` has been narrowed by it."""
    excess = sample.excess(target)
    assert excess.max() <= bound + ROUNDING * np.abs(sample.utility).max()
    assert sample.picked(excess > 0).inside(box).all()


@pytest.mark.parametrize("narrow", [propagate, narrow_by_least_powers])
@pytest.mark.parametrize("seed", range(2))
def test_narrowing_keeps_every_feasible_point(narrow, seed):
    narrowed = 0
    for program, box, sample in boxes.random_boxes(seed, 0, BOXES):
        before = copy_of(box)
        assert narrow(program, box)
        assert sample.inside(box).all()
        narrowed += not np.allclose(before, box)
    assert narrowed > BOXES / 2


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_in_powers_holds_for_any_credits(seed):
    rng = np.random.default_rng(seed)
    tight = 0
    for program, box, sample in boxes.random_boxes(seed, 0, BOXES):
        count = len(box.least_sinr)
        target = boxes.target_in(sample, rng)
        credit = rng.random(count) * rng.choice([0, 0.01, 1])
        bound = power_bound(
            program, box, target, new_stream_terms(count), credit, np.empty(count), new_errors(count)
        )
        assert_bounds(bound, target, sample, box)
        tight += bound - sample.excess(target).max() < 1e-3 * np.abs(sample.utility).max()
    assert tight > BOXES / 10


@pytest.mark.parametrize(("seed", "alpha"), list(enumerate([0, 0, 0, 1, 2])))
def test_the_bound_in_logarithms_holds_however_early_it_stops(seed, alpha):
    rng = np.random.default_rng(seed)
    tight = 0
    for program, box, sample in boxes.random_boxes(seed, alpha, BOXES):
        count = len(box.least_sinr)
        target = boxes.target_in(sample, rng)
        assert propagate(program, box)
        accuracy = rng.choice([1e-4, 1e-4, 0.3, 1e9])
        bound, _ = sinr_bound(program, box, target, accuracy, rng.random(count), new_errors(count))
        assert_bounds(bound, target, sample, box)
        tight += bound - sample.excess(target).max() < 1e-3 * np.abs(sample.utility).max()
    assert tight > BOXES / 10


def test_a_bound_on_the_difference_bounds_the_ratio():
    rng = np.random.default_rng(0)
    for program, box, sample in boxes.random_boxes(0, 0, BOXES):
        target = boxes.target_in(sample, rng)
        bound = ratio_bound(program, box, target, sample.excess(target).max())
        assert (sample.utility / sample.consumption).max() <= bound + ROUNDING * abs(bound)


@pytest.mark.parametrize("alpha", [0, 1])
def test_the_first_bound_holds_from_a_poor_point(alpha):
    rng = np.random.default_rng(alpha)
    for _ in range(15):
        network, judge = boxes.one_stream_network(rng, alpha)
        instance = boxes.instance_of(network)
        best = networks.brute_force(network, judge, None, rng, 2000)
        instance.best.value[0] = best - abs(best) * 10 ** rng.uniform(-4, -1)
        assert best <= first_bound(instance, copy_of(instance.box), instance.best.power.copy())


def cluster(rng):
    """A cluster of three whose weights, limits and hardware decide whether dominance holds; and its judge."""
    weight, load = rng.choice([1, 1.004, 1.5], (2, 3))
    penalty, per_power = rng.choice([0, 0, 0, 3000]), rng.random() < 0.7
    problem = no.Problem(
        np.sort(10 ** rng.uniform(2, 2.01 + rng.choice([0, 1]), 3))[::-1].reshape(1, 3, 1),
        min_rate=0.3,
        max_cluster_power=1e3,
        circuit_power=0.1,
        objective=no.Objective(
            lambda v: v.rate[0] @ weight - penalty * v.cluster_power[0], per_power=per_power
        ),
        constraints=[no.RateCap(rng.choice([np.inf, 4], 3)), lambda v: v.rate[0] @ load <= 100],
        sic_residual=rng.choice([0, 0, 0.05]),
    )

    def merits(rate):
        """At the least powers for `rate` (..., 3): the objective, and less the power and the load."""
        batch = no.Problem([problem.gain] * len(rate), rate[:, None], sic_residual=problem.sic_residual)
        spent = no.check_feasibility(batch).least_power.sum((1, 2))
        value = (rate @ weight - penalty * spent) / (spent / 0.38 + 0.1 if per_power else 1)
        return np.array([value, -spent, -rate @ load])

    return problem, merits


def test_where_a_user_is_dominated_moving_its_rate_to_the_earlier_one_never_hurts():
    rng = np.random.default_rng(0)
    claims = 0
    for _ in range(80):
        problem, merits = cluster(rng)
        instance = boxes.instance_of(problem)
        rate = rng.uniform(0.4, 1.5, (10, 3))

        def is_harmless(earlier, later, rate=rate, merits=merits):
            moved = rate + 0.1 * (np.eye(3)[earlier] - np.eye(3)[later])
            return (merits(moved) >= merits(rate) - ROUNDING).all()

        assert all(map(is_harmless, *instance.pairs))
        has_no_cap = problem.constraints[0].limit == np.inf
        held = np.flatnonzero(instance.box.most_sinr == instance.box.least_sinr)
        for later in held:
            assert any(has_no_cap[earlier] and is_harmless(earlier, later) for earlier in range(later))
        claims += len(held) + len(instance.pairs.later)
    assert claims > 20


def test_a_pair_cuts_off_only_points_in_which_the_later_user_rises_before_the_earlier_is_full():
    problem = no.Problem([[[1e3], [1e2]]], 0.3, 1, constraints=[no.RateCap([3, np.inf])])
    instance = boxes.instance_of(problem)
    floor, ceiling = instance.box.least_sinr, instance.box.most_sinr
    kept = [(2, floor[1]), (ceiling[0], floor[1]), (ceiling[0], floor[1] * 1.001), (ceiling[0], 5)]
    rng = np.random.default_rng(0)
    for sinr in np.repeat(kept, 20, axis=0):
        box = copy_of(instance.box)
        box.least_sinr[:] = np.where(rng.random(2) < 0.5, sinr, floor)
        box.most_sinr[:] = np.where(rng.random(2) < 0.5, sinr, ceiling)
        apply_pairs(instance.pairs, instance.box, box)
        assert ((box.least_sinr <= sinr) & (sinr <= box.most_sinr)).all()
    box = copy_of(instance.box)
    box.most_sinr[0] = 2
    apply_pairs(instance.pairs, instance.box, box)
    assert box.most_sinr[1] == floor[1]
