"""`method="global"` on problems that are not convex."""

import itertools

import numpy as np
import pytest

import noma_opt as no
from noma_opt.solvers.log_sinr import batch
from noma_opt.solvers.tree import growth, nodes
from tests import nonconvex

LINEAR = [case for case in nonconvex.CASES if case["terms"]["utility"] == "sum"]
HARD = nonconvex.reference(nonconvex.CASES[35])[0]  # Eight clusters of three, with imperfect SIC.


def name(case):
    return f"{case['kind']}-{len(case['problem']['gain'])}"


def links(seed, count):
    gain = np.random.default_rng(seed).exponential(size=(count, 1, count))
    return no.Problem(100 * gain, 0, 1, objective=no.SumRate())


@pytest.mark.parametrize("case", [case for case in LINEAR if name(case) != "three-users-8"], ids=name)
def test_reference_cases_close(case):
    (problem, twin), expected = nonconvex.reference(case), case["expected"]
    result = no.solve(problem, "global", gap=1e-3)
    assert (result.method, result.status) == ("global", "optimal")
    assert twin.measure(problem, result.power, 1e-10)[1]
    assert expected["value"] * (1 - 1e-7) <= result.value <= expected["bound"]
    assert result.value <= result.upper_bound <= result.value * (1 + 1e-3)


@pytest.mark.parametrize("kind", nonconvex.KINDS[:6])
def test_the_tree_alone_finds_the_optimum_that_brute_force_finds(kind, monkeypatch):
    def least_power_only(task):
        draft = search_all(task)
        draft.arrays.power[:] = no.check_feasibility(task.problem).least_power
        draft.arrays.value[:] = twin.measure(task.problem, draft.arrays.power)[0]
        draft.arrays.bound[:] = np.inf
        return draft

    search_all, rng = batch.search_all, np.random.default_rng(nonconvex.KINDS.index(kind))
    problem, twin = nonconvex.hostile(rng, kind, 12, 2, 2)
    searched = no.solve(problem, "sca")
    problem = problem[searched.feasible]
    monkeypatch.setattr(batch, "search_all", least_power_only)
    result = no.solve(problem, "global", gap=1e-5)
    counts = nonconvex.audit(problem, twin, result, rng, searched=4)
    assert counts.pop("feasible")
    assert not any(counts.values()), counts
    assert set(result.status) == {"optimal"}
    assert (searched.value[searched.feasible] <= result.upper_bound * (1 + 1e-9)).all()


@pytest.mark.parametrize("seed", range(4))
def test_no_choice_of_links_to_switch_on_beats_the_bound(seed):
    problem = links(seed, 8)
    power = np.array(list(itertools.product([0, 0.3, 1], repeat=8)))[..., None]
    best = nonconvex.Twin(np.ones((8, 1))).measure(problem, power)[0].max()
    result = no.solve(problem, "global")
    assert result.status == "optimal"
    assert best <= result.upper_bound <= result.value * (1 + 1e-7)


def test_asking_for_a_gap_chooses_branch_and_bound():
    result = no.solve(links(0, 6), gap=1e-2)
    assert (result.method, result.status) == ("global", "optimal")


@pytest.mark.parametrize("limits", [{"time_limit": 1e-9}, {"time_limit": 0.05}, {}])
def test_a_tree_that_is_stopped_keeps_a_true_bound_and_says_so(limits, monkeypatch):
    monkeypatch.setattr(growth, "BUDGET", 1e7)
    result = no.solve(HARD, "global", **limits)
    assert result.status == "stalled"
    assert "`time_limit`" in result.message
    assert nonconvex.CASES[35]["expected"]["value"] * (1 - 1e-7) <= result.value < result.upper_bound
    bounds = result.history.value * (1 + result.history.residual)
    assert (np.diff(bounds) <= 1e-12).all()
    assert bounds[-1] == pytest.approx(result.upper_bound)
    if not limits:
        assert no.solve(HARD, "global").upper_bound == result.upper_bound


@pytest.mark.parametrize(("slots", "closes"), [(8, False), (400, True)])
def test_a_full_store_costs_no_truth(slots, closes, monkeypatch):
    problem = links(1, 14)
    roomy = no.solve(problem, "global", gap=1e-3)
    assert roomy.iterations > 2000
    monkeypatch.setattr(nodes, "MEMORY", slots * (48 * 14 + 32))
    cramped = no.solve(problem, "global", gap=1e-3)
    assert (cramped.status == "optimal") == closes
    assert cramped.upper_bound >= roomy.value


def test_an_interrupt_stops_every_tree_of_a_batch(monkeypatch):
    slices, grow = itertools.count(), batch.grow

    def interrupted(*arguments):
        if next(slices) == 5:
            raise KeyboardInterrupt
        return grow(*arguments)

    monkeypatch.setattr(batch, "grow", interrupted)
    with pytest.raises(KeyboardInterrupt):
        no.solve(HARD.replace(gain=[HARD.gain] * 6), "global")
    assert next(slices) < 100
