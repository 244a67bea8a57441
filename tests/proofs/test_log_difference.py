"""Each bound and each narrowing step of the solver for sums of streams, alone.

No feasible point of a box may beat its bound, or be cut off while it beats the target.
"""

import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.log_difference.branching import grow, ranges_of, root_of
from noma_opt.solvers.log_difference.capacity_bound import capacity_bound, is_degraded
from noma_opt.solvers.log_difference.degraded import most_earned
from noma_opt.solvers.log_difference.formulation import Goal
from noma_opt.solvers.log_difference.local_optimum import climb
from noma_opt.solvers.log_difference.narrowing import propagate
from noma_opt.solvers.log_difference.program import Ranges
from noma_opt.solvers.log_difference.search import StreamSearch
from noma_opt.solvers.log_difference.streams import StreamProblem
from noma_opt.solvers.tree import nodes as store
from tests import networks
from tests.proofs.boxes import task_of

ROUNDING = 1e-11


def small_network(rng, system):
    """A mild network of two users, so that sampling comes near its optimum; and its judge."""
    while True:
        network, judge = networks.hostile(rng, system, 2)
        judge = judge._replace(rate_cap=np.inf, backhaul=rng.choice([np.inf, 4.0]), budget=np.inf)
        is_heard = networks.stream_rates(network, np.ones(network.shape)).all()
        if is_heard and 3 < network.gain.max() < 1e4:
            network = network.replace(**judge.terms())
            if networks.brute_force(network, judge, None, rng, 100) > -np.inf:
                return network, judge


class Points:
    """Feasible points of a `network`: the variables `x` of its relaxed program, and their `heard` levels."""

    def __init__(self, network, judge, relaxed, power, rng):
        problem = relaxed.problem
        claim = rng.random((len(power), len(problem.stream_of_share))) ** 4
        total = claim @ (problem.stream_of_share[:, None] == problem.stream_of_share)
        share = claim / total * networks.stream_rates(network, power)[:, problem.stream_of_share]
        value, allowed = judge.measure(network, power, share @ problem.is_owner.T)
        kept = allowed & np.isfinite(value)
        self.value = value[kept]
        self.x = np.array(
            [relaxed.variables_of(*pair) for pair in zip(power[kept], share[kept], strict=True)]
        )
        self.x = self.x.reshape(kept.sum(), len(relaxed.box.low))
        levels = relaxed.program.levels
        heard = [self.x[:, first : first + size] @ a[:size] for first, size, a in zip(*levels, strict=True)]
        self.heard = np.transpose(heard)
        consumed = power[kept].sum(axis=1) / network.amplifier_efficiency + network.circuit_power
        self.consumption = consumed if judge.per_power else np.ones(len(consumed))

    def inside(self, box, margin=0.0):
        has_x = (box.low * (1 - margin) <= self.x) & (self.x <= box.high * (1 + margin))
        has_heard = (box.least_heard * (1 - margin) <= self.heard) & (
            self.heard <= box.most_heard * (1 + margin)
        )
        return has_x.all(axis=1) & has_heard.all(axis=1)


def random_boxes(system, count):
    """The relaxation, a box, and `Points` that fill it to its faces."""
    rng = np.random.default_rng(networks.SYSTEMS.index(system))
    while count > 0:
        network, judge = small_network(rng, system)
        relaxed = StreamSearch(StreamProblem(task_of(network), 0)).formulation(is_relaxed=True)
        anywhere = networks.random_allocations(network, rng, 300)[0]
        for turn, centre in enumerate(anywhere[:3]):
            corners = rng.uniform(-2, 2, (300, len(centre))).clip(-1, 1)
            power = anywhere if turn == 0 else centre * np.exp(corners * 10 ** rng.uniform(-2.5, 0.5))
            points = Points(network, judge, relaxed, power, rng)
            if len(points.value):
                hull = points.x.min(0), points.x.max(0), points.heard.min(0), points.heard.max(0)
                is_tight = [rng.random(len(end)) < 0.6 for end in hull]
                count -= 1
                yield relaxed, Ranges(*map(np.where, is_tight, hull, relaxed.box)), points, rng


@pytest.mark.parametrize("system", networks.SYSTEMS)
def test_narrowing_keeps_every_feasible_point(system):
    for relaxed, box, points, _ in random_boxes(system, 15):
        assert points.inside(relaxed.box).all()
        before = np.concatenate(box)
        assert propagate(relaxed.program, box)
        assert points.inside(box, ROUNDING).all()
        assert (np.concatenate(box) != before).any()


@pytest.mark.parametrize("system", networks.SYSTEMS)
def test_the_chord_bound_holds_however_early_it_stops(system):
    tight = 0
    for relaxed, box, points, rng in random_boxes(system, 25):
        target = float(
            np.quantile(points.value, 1 - 10 ** rng.uniform(-3, 0)) - 1e-9 * abs(points.value).max()
        )
        size = np.abs(points.value).max()
        start = relaxed.box.high * rng.random(len(box.low))
        nodes = store.with_root(root_of(box, start), np.inf)
        grow(relaxed.program, relaxed.rates, nodes, target, rng.choice([1e-4, 1e-4, 0.3, 1e9]), 1, start)
        bound = store.highest_bound(nodes)
        assert points.value.max() <= bound + ROUNDING * size
        halves = [ranges_of(nodes.content[slot], len(start)) for slot in store.open_slots(nodes)]
        is_kept = sum(points.inside(half, ROUNDING) for half in halves) > 0
        assert (is_kept | (points.value <= nodes.closed_bound[0])).all()
        tight += bound - points.value.max() < 3e-3 * size
    assert tight > 2


def test_the_integral_over_the_layers_of_power():
    rng = np.random.default_rng(0)
    for _ in range(100):
        count = rng.integers(1, 5)
        weight = rng.choice([0, 1, 1.5, 2, 3], count)
        noise = 10 ** rng.uniform(-2, 0, count)
        price, most_power = rng.choice([-0.1, 0, 0.5, 5, 500]), rng.choice([0.1, 10.0])
        z = np.append(0, np.geomspace(1e-7, most_power, 20_000))
        expected = np.trapezoid(((weight / (noise + z[:, None])).max(axis=1) - price).clip(min=0), z)
        assert most_earned(weight, noise, price, most_power) == pytest.approx(expected, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("goal", Goal)
def test_the_capacity_bound_holds_for_any_multipliers(goal):
    rng = np.random.default_rng(0)
    for _ in range(20):
        network, judge = small_network(rng, "carriers")
        search = StreamSearch(StreamProblem(task_of(network), 0))
        assert is_degraded(search.problem, search.levels)
        local = search.formulation(goal)
        start = local.variables_at(search.problem.most_power / 8, np.ones(4))
        summit = climb(local.program, local.box, start, 0.1, -np.inf)
        power, rate = networks.random_allocations(network, rng, 2000, local.allocation_at(summit.x)[0])
        value, allowed = judge.measure(network, power, rate)
        consumption = power.sum(axis=1) / network.amplifier_efficiency + network.circuit_power
        if goal is Goal.FULFILMENT:
            value = np.ones(len(power))
        if goal is Goal.FULFILMENT or not judge.per_power:
            consumption = 1.0
        for spread in (0, 1e-3, 1) if allowed.any() else ():
            target = value[allowed].max() * rng.uniform(0.99, 1.01)
            dual = summit.dual * np.exp(spread * rng.normal(size=len(summit.dual)))
            excess = ((value - target) * consumption)[allowed].max()
            assert excess <= capacity_bound(local, summit.x, dual, target) + ROUNDING


def test_beams_that_a_receiver_hears_differently_are_not_degraded():
    for other_gain, expected in (100, True), (100.01, False):
        network = no.Network.rate_splitting([[100, 100, other_gain], [30, 30, 30]])
        search = StreamSearch(StreamProblem(task_of(network), 0))
        assert is_degraded(search.problem, search.levels) == expected


def test_the_blocks_bounds_add_up_to_a_bound_for_any_prices():
    rng = np.random.default_rng(0)
    tight = 0
    for _ in range(6):
        network, judge = small_network(rng, "carriers")
        network = network.replace(sic_residual=0.03, min_rate=0)
        search = StreamSearch(StreamProblem(task_of(network), 0))
        search.run(None, 1e-7)
        best = networks.brute_force(network, judge, search.best.power, rng, 1000)
        for spread in (0, 0.1) if search.summit and search.best.power.any() else ():
            noisy = search.summit.dual * np.exp(spread * rng.normal(size=len(search.summit.dual)))
            search.summit, search.bound = search.summit._replace(dual=noisy), np.inf
            search.climb_from = lambda *start: None
            search.best = search.best._replace(value=best - 1e-3 * abs(best))
            list(search.bound_block_by_block(1e-5))
            assert best <= search.bound + ROUNDING
            tight += search.bound < best + 3e-3 * abs(best)
    assert tight
