"""The checksums of a term change with what it means, and with nothing else."""

import itertools
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import noma_opt as no
from noma_opt.studies.storage.checksums import agree, term_checksums
from tests.oracle import DATA

PRELUDE = "import os, numpy as np, cvxpy as cp, noma_opt as no\n"
# In each, X stands for a number that matters.
TERMS = [
    "term = lambda v: v.rate <= X",
    "os.environ['NOMA_LIMIT'] = 'X'\nterm = lambda v: v.rate <= float(os.environ['NOMA_LIMIT'])",
    "term = lambda v: cp.sum(v.cluster_power) <= X * 1e-15",
    "term = lambda v: cp.sum(v.cluster_power) <= 1 + X * 1e-6",
    "a = np.ones((5000, 3)); a[2500, 1] = X\nterm = lambda v: a @ v.cluster_power <= 1",
    "term = lambda v: cp.norm(v.cluster_power, X) <= 1",
    "term = lambda v: cp.sum(cp.log(v.rate - X)) >= 1",
    "term = lambda v: cp.SOC(cp.Constant(X), v.cluster_power)",
    "term = lambda v: cp.PowCone3D(v.rate[0, 0], v.rate[0, 1], cp.Constant(1), X / 10)",
    "p, t = cp.Parameter(value=X), cp.Variable()\nterm = lambda v: v.rate + t <= p",
    "term = lambda v: v.rate <= cp.Variable(bounds=[0, X])",
    "term = lambda v: [v.rate[0, 0] <= X, v.rate[0, 1] <= 11 - X]",
    "term = no.RateCap(X)",
    "term = no.PerAntennaPower(np.eye(3) * X, 1)",
    "term = no.EnergyEfficiency(weights=[1, X])",
    "term = no.Objective(lambda v: cp.sum(cp.minimum(v.rate, X)))",
    "term = no.ProportionalFairness(per_power=X > 5)",
    "term = lambda v: v.power[:, 1] - v.power[:, 0] >= X * 1e-3",
    "term = no.EnergyEfficiency(consumption=lambda v: X + cp.sum_squares(v.cluster_power))",
    "term = no.SumClusterEfficiency() if X > 5 else no.MinClusterEfficiency()",
]


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setenv("NOMA_LIMIT", "")


def checksums(source, clusters=3):
    names = {"__name__": "__main__"}
    exec(PRELUDE + source, names)
    term = names["term"]
    terms = {"objective": term} if isinstance(term, no.Objective) else {"constraints": [term]}
    (found,) = term_checksums([no.Scheme("a", **terms)], [no.Scenario(clusters=clusters)])
    assert found[f"{clusters}x2"]
    return found


@pytest.mark.parametrize("source", TERMS)
def test_values_count(source):
    five = checksums(source.replace("X", "5"))
    assert agree(five, checksums(source.replace("X", "5")))
    assert not agree(five, checksums(source.replace("X", "6")))


def test_operations_count():
    bodies = ["v.rate <= 2", "v.rate >= 2", "v.rate == 2", "v.cluster_power <= 2", "cp.sum(v.rate) <= 2"]
    bodies += ["cp.max(v.rate) <= 2", "v.rate[0] <= 2", "v.rate[1] <= 2", "v.rate[:, 1] <= 2"]
    bodies += ["v.rate[0, 0] <= cp.Variable()", "v.rate[0, 0] <= cp.Variable(nonneg=True)"]
    found = [checksums(f"term = lambda v: {body}") for body in bodies]
    assert not any(itertools.starmap(agree, itertools.combinations(found, 2)))


@pytest.mark.parametrize(
    "source",
    [
        "def term(cell):\n 'A docstring.'\n limit = 0.25 * 2\n return cp.sum(cell.cluster_power) <= limit",
        "term = lambda v: [0.5 >= np.ones(3) @ v.cluster_power]",
        "import threading\nlock = threading.Lock()\nterm = lambda v: lock and v.cluster_power.sum() <= 0.5",
    ],
)
def test_the_code_that_gave_a_term_does_not_count(source):
    assert agree(checksums(source), checksums("term = no.TotalPower(0.5)"))


def test_a_solution_left_in_a_variable_does_not_count():
    source = "t = cp.Variable()\nterm = lambda v: v.rate <= t"
    assert agree(checksums(source), checksums(f"{source}\nt.value = 3"))


def test_terms_for_fewer_clusters_than_asked_are_still_compared():
    source = "term = no.SumRate(np.full((3, 2), X))"
    assert not agree(*(checksums(source.replace("X", value), clusters=8) for value in "56"))


STORED = json.loads((DATA / "released" / "0.2.0" / "term-checksums.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("source", STORED)
def test_checksums_are_those_that_stored_sweeps_hold(source):
    """If a term is written in another way, or `Terms` changes, sweeps with that term can no longer resume."""
    found = checksums(source)
    assert STORED[source].keys() <= found.keys()
    assert agree(STORED[source], found)


def test_threads_take_the_same_checksums_at_once():
    def taken(limit):
        return term_checksums([no.Scheme("a", constraints=[no.RateCap(limit)])], [no.Scenario(clusters=1)])

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(taken, range(16)))
    finally:
        sys.setswitchinterval(interval)
    assert found == list(map(taken, range(16)))
