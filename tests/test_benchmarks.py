"""The peers that the benchmarks time must solve the same problem."""

import os

import numpy as np
import pytest

import noma_opt as no
from benchmarks import network_peers, non_convex_peers, other_programs, peers
from tests import networks, nonconvex
from tests.problems import default_gains


@pytest.mark.parametrize(
    "peer", [peers.cvxpy_afresh, peers.cvxpy_reused(8), peers.slsqp], ids=["afresh", "reused", "slsqp"]
)
def test_a_peer_finds_the_certified_optimum(peer):
    problem = no.Problem(default_gains(4))
    verdict = no.verify(problem, [peer(gain) for gain in problem.gain])
    np.testing.assert_allclose(verdict.energy_efficiency, verdict.best.upper_bound, rtol=1e-6)
    assert verdict.rate.min() >= 1 - 1e-5


@pytest.mark.parametrize("kind", ["weights 1, 2", "imperfect SIC", "matched filter"])
def test_slsqp_solves_the_same_non_convex_problem(kind):
    batch, twin = nonconvex.drops(kind, 1, clusters=2)
    value, allowed = twin.measure(batch[0], non_convex_peers.slsqp(batch[0], twin), 1e-6)
    assert allowed
    assert value == pytest.approx(no.solve(batch[0]).value, rel=1e-5)


@pytest.mark.parametrize("case", networks.CASES[:42:6], ids=networks.name)
def test_slsqp_solves_the_same_network(case):
    network, judge = networks.reference(case), networks.judge_of(case)
    value, allowed = judge.measure(network, *network_peers.slsqp(network, judge), 1e-6)
    assert allowed
    assert value == pytest.approx(case["expected"]["value"], rel=1e-4)


@pytest.mark.skipif("NOMA_OPT_PEERS" not in os.environ, reason="needs other researchers' results")
@pytest.mark.parametrize("name", other_programs.PROGRAMS)
def test_we_are_never_worse_than_another_program(name):
    lead = other_programs.compare(os.environ["NOMA_OPT_PEERS"], name)[0]
    assert lead.min() >= -1e-7
