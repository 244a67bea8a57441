"""Interference channels with published global optima and times.

The instances are those of Matthiesen, Hellings, Jorswieck and Utschick (see docs/benchmarks.md). They are not
part of this project: NOMA_OPT_PUBLISHED names their file, and without it this section is empty.
"""

import os
import time

import numpy as np

import noma_opt as no
from benchmarks.report import Table

_TOLERANCE = 0.01  # Absolute, as theirs is.
_KINDS = {
    "ee": (1.0, no.EnergyEfficiency(), (4, 7, 10)),
    "sum_rate": (0.01, no.SumRate(), (4, 8, 12, 16, 20)),
}


def _problem(data, kind, links, count):
    noise, objective, _ = _KINDS[kind]
    return no.Problem(
        data["channels"][:count, :links, None, :links] / noise, 0, 1, 1, 1 / 15, objective=objective
    )


def instances(data, kind, links, count):
    """The problems, and a gap for each. No value is over theirs by the tolerance, so no gap is wider."""
    batch = _problem(data, kind, links, count)
    theirs = data[f"{kind}_value"][list(data[f"{kind}_sizes"]).index(links), :count]
    return [batch[b] for b in range(count)], _TOLERANCE / (theirs + _TOLERANCE)


def default_table(data, count):
    rows = []
    for kind in _KINDS:
        sizes, theirs = data[f"{kind}_sizes"], data[f"{kind}_value"][:, :count]
        ours = np.array([no.solve(_problem(data, kind, links, count)).value for links in sizes])
        short = 1 - ours / theirs
        rows.append(
            [
                kind,
                f"{sizes[0]} to {sizes[-1]}",
                short.size,
                int((short <= 0.01).sum()),
                max(short.max(), 0.0),
            ]
        )
    return Table(
        "The default solve", ["objective", "links", "instances", "within 1%", "worst shortfall"], rows
    )


def global_table(data, count):
    rows = []
    no.solve(_problem(data, "sum_rate", 4, 1), "global", time_limit=1)
    for kind, (_, _, sizes) in _KINDS.items():
        for links in sizes:
            place = list(data[f"{kind}_sizes"]).index(links)
            theirs = data[f"{kind}_value"][place, :count]
            their_seconds = data[f"{kind}_seconds"][place, :count].sum()
            pairs = list(zip(*instances(data, kind, links, count), strict=True))
            began = time.perf_counter()
            results = [no.solve(problem, "global", gap=gap, time_limit=60) for problem, gap in pairs]
            seconds = time.perf_counter() - began
            value, bound = np.array([[result.value, result.upper_bound] for result in results]).T
            agree = (abs(value - theirs) <= _TOLERANCE) & (bound >= theirs * (1 - 1e-9))
            closed = sum(result.status == "optimal" for result in results)
            rows.append(
                [kind, links, closed, int(agree.sum()), seconds, their_seconds, their_seconds / seconds]
            )
    columns = ["objective", "links", "closed", "agree", "our seconds", "their seconds", "ratio"]
    return Table(f"Branch and bound to {_TOLERANCE}, summed over {count} instances", columns, rows)


def run(quick):
    if not (path := os.environ.get("NOMA_OPT_PUBLISHED")):
        print("Skipped the published instances: NOMA_OPT_PUBLISHED does not name their file.")
        return []
    with np.load(path) as file:
        data = dict(file)
    return [table(data, 3 if quick else len(data["channels"])) for table in (default_table, global_table)]
