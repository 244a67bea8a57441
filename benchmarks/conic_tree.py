"""Branch and bound through a conic solver: what it closes, and how soon."""

import time

import numpy as np

import noma_opt as no
from benchmarks.report import Table, percent
from tests import networks
from tests.term_catalogue import two_link_catalogue

GAP = 1e-3
SECONDS = 5.0
TWO_LINKS = np.array([[90.0, 25.0], [40.0, 60.0]])
HARDWARE = {"min_rate": 0, "max_cluster_power": 1, "amplifier_efficiency": 0.25}
COLUMNS = ["count", "closed", "median s", "most s", "median nodes", "widest gap left"]


def _timed(problem, quick):
    start = time.process_time()
    result = no.solve(problem, "global", "CLARABEL", gap=GAP, time_limit=0.2 if quick else SECONDS)
    return time.process_time() - start, result


def _summary(problems, quick):
    seconds, results = zip(*(_timed(problem, quick) for problem in problems), strict=True)
    gaps = [result.gap for result in results if result.status != "optimal"]
    return [
        len(results),
        len(results) - len(gaps),
        float(np.median(seconds)),
        max(seconds),
        int(np.median([result.iterations for result in results])),
        percent(np.max(gaps)) if gaps else "none",
    ]


def catalogue_table(quick):
    links = no.Problem(TWO_LINKS[:, None], circuit_power=2, **HARDWARE)
    _timed(links, quick)  # To warm up.
    rows = []
    for name, (arguments, _) in list(two_link_catalogue().items())[: 2 if quick else None]:
        seconds, result = _timed(links.replace(**arguments), quick)
        rows.append([name, str(result.status), int(result.iterations), seconds])
    return Table(f"Two links to a gap of {GAP:g}", ["term", "status", "nodes", "CPU s"], rows)


def networks_table(quick):
    rows = []
    for size in ("small", "medium", "large"):
        cases = [case for case in networks.CASES if case["size"] == size][: 1 if quick else None]
        rows.append([size, *_summary(map(networks.reference, cases), quick)])
    title = f"The reference networks under Clarabel, to a gap of {GAP:g} within {SECONDS:g} s"
    return Table(title, ["size", *COLUMNS], rows)


def _random_links(count, seed, objective):
    """Rayleigh fading, at a mean SNR of 20 dB, with each interferer 10 dB under the signal."""
    gain = np.random.default_rng(seed).exponential(size=(count, count)) * (10 + 90 * np.eye(count))
    return no.Problem(gain[:, None], circuit_power=count, objective=objective, **HARDWARE)


def reach_table(quick):
    objectives = {
        "sum of efficiencies": no.SumClusterEfficiency(),
        "roots per watt": no.AlphaFairness(0.5, per_power=True),
    }
    rows = []
    for name, objective in objectives.items():
        for count in (2,) if quick else (2, 3, 4, 5, 6):
            problems = [_random_links(count, seed, objective) for seed in range(1 if quick else 5)]
            rows.append([name, count, *_summary(problems, quick)])
    title = f"Links that interfere, to a gap of {GAP:g} within {SECONDS:g} s"
    return Table(title, ["objective", "links", *COLUMNS], rows)


def run(quick):
    return [catalogue_table(quick), networks_table(quick), reach_table(quick)]
