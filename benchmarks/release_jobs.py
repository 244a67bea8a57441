"""The jobs that `benchmarks.release` times in two versions. They use only public names of release 0.2.0.

As a program, this reads from each line of JSON which part of which job to run, and answers with another.
"""

import gc
import json
import os
import sys
import time
from functools import cache, partial

import cvxpy as cp
import numpy as np

import noma_opt as no
from tests import nonconvex, oracle
from tests.problems import default_gains, extreme_arguments, random_subproblems, typical_gains

_TERMS = {
    "a ball": ("global", {"constraints": [lambda v: cp.norm(v.cluster_power) <= 0.1]}),
    "the least efficiency": ("global", {"objective": no.MinClusterEfficiency()}),
    "a rate cap": ("sca", {"constraints": [no.RateCap(6)]}),
    "roots per watt": ("sca", {"objective": no.EnergyEfficiency(lambda v: cp.sum(cp.sqrt(v.rate)))}),
    "equal rates": ("sca", {"constraints": [lambda v: v.rate[:, 0] == v.rate[:, 1]]}),
    "a fixed split": ("sca", {"constraints": [lambda v: v.power[:, 1] == 4 * v.power[:, 0]]}),
    "the sum of efficiencies": ("sca", {"objective": no.SumClusterEfficiency()}),
    "a rate cap, by blocks": ("block", {"constraints": [no.RateCap(6)]}),
}


@cache
def _gains():
    return default_gains(200)


def _solving(problems, *how, **options):
    return lambda problem: no.solve(problem, *how, **options).value, problems


def _from_gains(gains, *how):
    return lambda gain: no.solve(no.Problem(gain), *how).value, gains


def _subproblems(solver, count):
    subproblems = random_subproblems(np.random.default_rng(0), count)
    return lambda subproblem: subproblem.solve(solver).value, subproblems


def _drops(count, *how):
    return _from_gains(_gains()[:count], *how)


def _batches(size, repeats, *how):
    batch = np.resize(_gains(), (size, 8, 2, 8))
    return lambda gain: no.solve(no.Problem(gain), *how).value[:200], [batch] * repeats


def _clusters(clusters):
    return _from_gains(typical_gains(np.random.default_rng(clusters), 100, clusters))


def _hostile():
    rng = np.random.default_rng(0)
    shapes = [(2, 2), (8, 2), (12, 2), (4, 3), (4, 6)]
    return _solving([no.Problem(**extreme_arguments(rng, 2000, *shape)) for shape in shapes], "global")


def _references(kind=None, clusters=8):
    cases = [case for case in nonconvex.CASES if len(case["problem"]["gain"]) == clusters]
    return [nonconvex.reference(case)[0] for case in cases if kind in (None, case["kind"])]


def _reference_calls(kind):
    return _solving(_references(kind) * 10)


def _reference_batch(kind):
    problems = _references(kind)
    return _solving([problems[0].replace(gain=[problem.gain for problem in problems] * 100)])


def _references_under_clarabel():
    return _solving(_references()[::2], "sca", "CLARABEL")


def _hostile_non_convex():
    rng = np.random.default_rng(0)
    return _solving([nonconvex.hostile(rng, kind, 200, 3, 2)[0] for kind in nonconvex.KINDS])


def _reference_trees(clusters):
    """Eight clusters of three would take their whole time in any version."""
    problems = [problem for problem in _references(None, clusters) if problem.shape != (8, 3)]
    return _solving(problems, "global", gap=1e-3)


def _drop_trees(kind, gap):
    batch = nonconvex.drops(kind, 5)[0]
    return _solving([batch[b] for b in range(5)], "global", gap=gap)


def _large_non_convex(kind):
    batch = nonconvex.drops(kind, 3, 16)[0]
    return _solving([batch[b] for b in range(3)])


def _published(kind, links):
    from benchmarks.published import instances

    with np.load(os.environ["NOMA_OPT_PUBLISHED"]) as file:
        problems, gaps = instances(dict(file), kind, links, 30)
    return lambda b: no.solve(problems[b], "global", gap=gaps[b], time_limit=60).value, range(len(problems))


def _terms(method, terms):
    gains = _gains()[: 30 if method == "global" else 7]
    return _solving([no.Problem(gain, **terms) for gain in gains], method, "CLARABEL")


def _building(scenario, channels):
    return lambda drop: no.build_system(scenario, drop).gain.sum(), channels


def _ray_traced(pairing, repeats):
    channels = no.load_channels(oracle.DATA / "etoile_28ghz.npz")
    return _building(no.Scenario(pairing=pairing), [channels] * repeats)


def _simulated(count, **fields):
    scenario = no.Scenario(**fields)
    return _building(scenario, [scenario.simulate(seed) for seed in range(count)])


def _study(vary, *schemes):
    usual = [
        no.Scheme(f"{access} {objective}", access=access, objective=objective)
        for access in ("noma", "oma")
        for objective in (no.EnergyEfficiency(), no.SumRate())
    ]
    scenario = no.Scenario(admission_power=1.0)
    study = no.Study(scenario=scenario, vary=vary, schemes=[*usual, *schemes], drops=100)
    return lambda study: no.run_study(study, workers=1, progress=False).table["energy_efficiency"], [study]


def _groups():
    kinds = dict.fromkeys(case["kind"] for case in nonconvex.CASES)
    conic = ("CLARABEL", "ECOS", "SCS")
    published = [("ee", 4), ("ee", 10), ("sum_rate", 4), ("sum_rate", 8), ("sum_rate", 12), ("sum_rate", 16)]
    powers = [f"{dbm}dBm" for dbm in range(10, 51, 5)]
    return {
        "the subproblem": {
            **{solver: partial(_subproblems, solver, 500) for solver in ("closed-form", "subgradient")},
            **{solver: partial(_subproblems, solver, 30) for solver in conic},
        },
        "the paper's problem, a call": {
            "global": partial(_drops, 200),
            "closed-form": partial(_drops, 200, "block"),
            "subgradient": partial(_drops, 100, "block", "subgradient"),
            "sca": partial(_drops, 100, "sca", "native"),
            **{f"{clusters} clusters": partial(_clusters, clusters) for clusters in (2, 32, 128)},
        },
        "the paper's problem, a batch": {
            "100": partial(_batches, 100, 100),
            "50,000": partial(_batches, 50_000, 1),
            "by blocks": partial(_batches, 10_000, 1, "block"),
            "hostile": _hostile,
        },
        "the paper's problem under cvxpy": {
            **{method: partial(_drops, 10, method, "CLARABEL") for method in ("global", "sca")},
            **{f"blocks, {solver}": partial(_drops, 3, "block", solver) for solver in conic},
        },
        "not convex, a call": {
            **{kind: partial(_reference_calls, kind) for kind in kinds},
            **{
                f"16 clusters, {kind}": partial(_large_non_convex, kind)
                for kind in ("imperfect SIC", "weights 1, 2")
            },
        },
        "not convex, a batch": {
            **{kind: partial(_reference_batch, kind) for kind in kinds},
            "hostile": _hostile_non_convex,
        },
        "branch and bound": {
            **{f"{clusters} clusters": partial(_reference_trees, clusters) for clusters in (2, 4, 8)},
            **{
                kind: partial(_drop_trees, kind, 1e-3 if "weights" in kind else 1e-5)
                for kind in nonconvex.DROP_KINDS
                if kind != "three users"
            },
        },
        "published optima": {
            f"{kind}, {links} links": partial(_published, kind, links)
            for kind, links in published
            if "NOMA_OPT_PUBLISHED" in os.environ
        },
        "terms under Clarabel": {
            **{name: partial(_terms, *how) for name, how in _TERMS.items()},
            "the reference cases": _references_under_clarabel,
        },
        "forming clusters": {
            "ray-traced, paper": partial(_ray_traced, "paper", 20),
            "ray-traced, correlation": partial(_ray_traced, "correlation", 20),
            "ray-traced, efficiency": partial(_ray_traced, "efficiency", 3),
            "the default cell": partial(_simulated, 100),
            "matched beams": partial(_simulated, 100, beams="matched"),
            "exhaustive": partial(_simulated, 2, pairing="exhaustive"),
            "750 users": partial(_simulated, 1, clusters=20, antennas=250, users=750, pairing="efficiency"),
        },
        "studies": {
            "total power": partial(_study, {"total_power": powers}, no.Scheme("Algorithm 1", method="block")),
            "RF chains": partial(_study, {"rf_chains": [8, 12, 16, 24, 32]}),
        },
    }


JOBS = {f"{group}: {name}": job for group, jobs in _groups().items() for name, job in jobs.items()}
"""Each returns a function, whose values are compared, and the inputs on which it is timed."""


def main():
    prepared = cache(lambda name: JOBS[name]())
    for line in sys.stdin:
        name, part, parts = json.loads(line)
        function, inputs = prepared(name)
        began = time.perf_counter()
        values = [function(each) for each in inputs[part::parts]]
        seconds = time.perf_counter() - began
        answer = {"seconds": seconds, "values": np.hstack(values).tolist(), "inputs": len(inputs)}
        print(json.dumps(answer), flush=True)
        gc.collect()
        gc.freeze()  # Or a collection of all that is loaded would fall into some turns, and not into others.


if __name__ == "__main__":
    main()
