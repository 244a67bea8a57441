"""Small jobs that between them call every kernel, with the types of arguments that real jobs give it.

`noma-opt compile` runs them compiled. The tests also run each call interpreted, so keep them small.
"""

from typing import Any

import numpy as np

import noma_opt as no
from noma_opt.compiled import Floats


def _gains(count: int, clusters: int, users: int = 2) -> Floats:
    """Gains per watt as zero forcing leaves them: no leak into the heads, and a little into the others."""
    rng = np.random.default_rng(0)
    own = -np.sort(-(10 ** rng.uniform(4, 7, (count, clusters, users, 1))), axis=2)
    leak = 10 ** rng.uniform(-4, -1, (count, clusters, users, clusters)) / clusters
    leak[:, :, 0] = 0
    is_own_beam = np.eye(clusters, dtype=bool)[:, None, :]
    return own * np.where(is_own_beam, 1.0, leak)


def _three_pairs(**changes: Any) -> no.Problem:
    return no.Problem(_gains(1, 3)[0], **changes)


def batches() -> None:
    for count in (1, 12):  # A batch is solved in lanes, and a single problem is not.
        problem = no.Problem(_gains(count, 2, 3))
        no.solve(problem)
        no.solve(problem, "block")
        no.check_feasibility(problem)
        problem.rates(np.zeros(problem.shape))
        no.solve_oma(np.einsum("blkl->blk", problem.gain), problem.min_rate, problem.max_cluster_power)


def time_slots() -> None:
    # Equal slots cannot meet these floors, so lengths that can are searched for first.
    no.solve_oma([[2e5, 8e3]], [0.3, 1.5], 2.8e-4, slots="optimal", evm=0.01)


def many_clusters() -> None:
    no.solve(no.Problem(_gains(1, 17, 1)[0]))


def algorithm1() -> None:
    no.solve(_three_pairs(), "block", "subgradient")
    no.solve(_three_pairs(), "block", start=0.01, time_limit=1e-9)
    no.solve(_three_pairs(), "block", time_limit=1e3)
    for solver in ("closed-form", "subgradient"):
        no.Subproblem([1e5, 2e3, 3e3]).solve(solver)


def terms() -> None:
    no.solve(_three_pairs(constraints=[no.TotalPower(0.05)]))
    no.solve(_three_pairs(objective=no.MaxMinRate(), sic_residual=0.01))


def explanations() -> None:
    for problem in _three_pairs(min_rate=30), _three_pairs(constraints=[no.TotalPower(1e-9)]):
        assert no.solve(problem).message


def conic_solvers() -> None:
    pair = no.Problem([[[1e4], [1e3]]], objective=no.SumRate())
    no.solve(pair, "global", "CLARABEL")
    no.solve(pair, "block", "CLARABEL")
    no.solve(pair.replace(constraints=[no.RateCap(6)]), "block", "CLARABEL")


def non_convex() -> None:
    pairs = no.Problem(_gains(1, 2)[0], [1, 0.1], sic_residual=0.01)
    no.solve(pairs.replace(objective=no.ProportionalFairness()))
    no.solve(pairs.replace(constraints=[no.BackhaulCap(12), no.RateCap(7)]), "global", gap=0.02, start=0.01)
    no.solve(pairs.replace(objective=no.MaxMinRate(per_power=True)))
    no.solve(no.Problem([[[1e3, 9e2]], [[9e2, 1e3]]], 0.0, objective=no.SumRate()), "global", gap=0.02)


def networks() -> None:
    no.check_feasibility(no.Network([[900, 40]], [[0, 1]], max_power=0.2))
    two_carriers = [[900, 900, 0, 0], [40, 40, 0, 0], [0, 0, 500, 500], [0, 0, 70, 70]]
    degraded = no.Network(two_carriers, [[1, 0], [1], [3, 2], [3]], owner=[0, 1, 0, 1], transmitter=0)
    no.solve(degraded)
    common_stream = no.Network([[900, 700, 300], [500, 200, 400]], [[0, 1], [0, 2]], owner=[[0, 1], 0, 1])
    no.solve(common_stream, "global", gap=0.02)


def gain_prices() -> None:
    leaky = _gains(1, 2)[0] + 1e-2  # The heads hear other beams, which takes the interior-point method.
    for problem in no.Problem(leaky), no.Network([[900, 40]], [[0, 1]], max_power=0.2):
        assert no.solve(problem).gain_price.shape == problem.gain.shape


def pipeline() -> None:
    scenario = no.Scenario(clusters=3, antennas=16, users=12, rf_chains=4)
    no.build_system(scenario, scenario.simulate(0))


JOBS = [
    batches,
    time_slots,
    many_clusters,
    algorithm1,
    terms,
    explanations,
    conic_solvers,
    non_convex,
    networks,
    gain_prices,
    pipeline,
]
