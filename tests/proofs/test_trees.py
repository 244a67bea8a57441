"""The trees alone: from a poor first point and with no local search, which could hide a lost optimum."""

import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.base import network_arrays
from noma_opt.solvers.draft import CONVERGED
from noma_opt.solvers.log_difference.batch import LevelTree
from noma_opt.solvers.log_difference.formulation import Goal
from noma_opt.solvers.log_sinr.batch import SinrTree
from noma_opt.solvers.tree import nodes as store
from tests import networks
from tests.proofs import boxes
from tests.proofs.test_log_difference import small_network

WORK = {SinrTree: 6e4, LevelTree: 3e5}  # Some tens of nodes.


def tree_from(kind, network, power):
    task = boxes.task_of(network)
    draft = task.blank()
    drafted = draft.flat(network_arrays(network).wiring)
    drafted.code[0], drafted.power[0] = CONVERGED, power
    return kind(task, draft, 0, may_climb=False), drafted


def assert_keeps_the_optimum(tree, drafted, best):
    """Grow `tree` with targets that come ever nearer to `best`, a feasible value, from below."""
    first = tree.value
    for shortfall in (1e-2, 1e-3, 1e-4, 1e-6):
        gap = max(best - shortfall * abs(best) - first, 0.0) / abs(first)
        for work in (0, 0, WORK[type(tree)]):
            tree.grow(gap, work)
            assert best <= store.highest_bound(tree.nodes) + 1e-11 * abs(best)
    assert tree.value == first
    tree.report(store.highest_bound(tree.nodes))
    assert drafted.bound[0] == store.highest_bound(tree.nodes)


def poor_powers(network, judge, rng):
    """The feasible powers of the lowest value among a few, if the default division makes any feasible."""
    power = networks.random_allocations(network, rng, 200)[0]
    rate = (
        networks.stream_rates(network, power)
        @ (networks.ownership(network) / networks.ownership(network).sum(0)).T
    )
    value, allowed = judge.measure(network, power, rate)
    allowed &= (
        np.isfinite(value) & (np.abs(value) > 1e-3) & judge.weights.any()
    )  # Else silence may be optimal.
    return power[allowed][value[allowed].argmin()] if allowed.any() else None


@pytest.mark.parametrize("alpha", [0, 1])
def test_the_tree_in_log_sinr_never_loses_the_optimum(alpha):
    rng = np.random.default_rng(alpha)
    for _ in range(15 if alpha == 0 else 5):
        network, judge = boxes.one_stream_network(rng, alpha)
        if (power := poor_powers(network, judge, rng)) is not None:
            best = networks.brute_force(network, judge, no.solve(network).power, rng, 1000)
            assert_keeps_the_optimum(*tree_from(SinrTree, network, power), best)


@pytest.mark.parametrize("system", networks.SYSTEMS)
def test_the_tree_of_levels_never_loses_the_optimum(system):
    rng = np.random.default_rng(networks.SYSTEMS.index(system))
    for _ in range(4):
        network, judge = small_network(rng, system)
        if (power := poor_powers(network, judge, rng)) is not None:
            best = networks.brute_force(network, judge, no.solve(network).power, rng, 1000)
            assert_keeps_the_optimum(*tree_from(LevelTree, network, power), best)


@pytest.mark.parametrize("kind", [SinrTree, LevelTree])
def test_a_tree_closes_with_a_bound_at_its_target(kind):
    network = no.Network([[900, 300], [200, 500]], [[0], [1]], min_rate=0.2, max_power=1, circuit_power=1)
    best = no.solve(network)
    tree, _ = tree_from(kind, network, no.check_feasibility(network).least_power)
    target = best.value * (1 + 1e-4)
    tree.grow(target / tree.value - 1, 1e9)
    assert not store.is_open(tree.nodes)
    assert store.highest_bound(tree.nodes) == pytest.approx(target, rel=1e-12)


@pytest.mark.parametrize(("share", "is_refuted"), [(1 - 1e-5, False), (1 + 1e-3, True)])
def test_the_tree_refutes_only_floors_beyond_the_highest_common_rate(share, is_refuted):
    network = no.Network.rate_splitting(
        [[300, 800, 400], [200, 350, 500]], min_rate=0, objective=no.MaxMinRate()
    )
    task = boxes.task_of(network.replace(min_rate=share * no.solve(network).value))
    tree = LevelTree(task, task.blank(), 0, may_climb=False)
    assert tree.goal is Goal.FULFILMENT
    tree.grow(0.0, 3e6)
    tree.report(np.inf)
    assert tree.search.is_refuted == is_refuted


@pytest.mark.parametrize("slots", [8, 20, 1000])
def test_the_store_covers_the_root_with_what_is_open_and_what_was_given_up(slots, monkeypatch):
    """Nodes are ranges of x, and the objective is x itself."""
    monkeypatch.setattr(store, "MEMORY", slots * (16 + 32))
    rng = np.random.default_rng(slots)
    nodes = store.with_root(np.array([[0.0], [1.0]]), 1.0)
    for target in np.linspace(0, 1.001, 300):
        slot = store.take(nodes, target)
        if slot < 0:
            break
        assert nodes.bound[slot] > target
        low, high = nodes.content[slot, :, 0]
        nodes.bound[slot] = high
        store.split(nodes, slot, 0, 1, 0, rng.uniform(low, high))

        open_slots = store.open_slots(nodes)
        ranges = nodes.content[open_slots, :, 0]
        x = np.linspace(0, 1, 2001)
        is_covered = ((ranges[:, :1] <= x) & (x <= ranges[:, 1:])).any(axis=0)
        assert (x[~is_covered] <= nodes.closed_bound[0]).all()
        assert (ranges[:, 1] <= nodes.bound[open_slots]).all()
        assert store.highest_bound(nodes) == nodes.bound[open_slots].max(initial=nodes.closed_bound[0])
    if slots == 1000:
        assert nodes.closed_bound[0] <= target
