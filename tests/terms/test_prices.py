"""Each price is the slope of the optimum, in the unit in which its limit was written."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.terms import constraints
from noma_opt.solvers.conic import climb
from tests.term_catalogue import catalogue
from tests.terms.small import BASE, given

ROOMY = BASE.replace(max_cluster_power=3)  # So that no limit of the catalogue binds together with the caps.
ENTRIES = catalogue(ROOMY)
LIMITS = {
    name: entry.arguments["constraints"][0]
    for name, entry in ENTRIES.items()
    if "constraints" in entry.arguments
}
OBJECTIVES = {name: entry.arguments["objective"] for name, entry in ENTRIES.items() if name not in LIMITS}


def relaxed(term, step):
    """`term` with `step` more room in each entry, in the unit in which it is written."""
    if isinstance(term, constraints.Limit):
        wider = object.__new__(type(term))
        vars(wider).update(vars(term), limit=term.limit + (-step if isinstance(term, no.SinrFloor) else step))
        return wider

    def wider(v):
        items = term(v)
        return [
            item.args[0] <= item.args[1] + step for item in (items if isinstance(items, list) else [items])
        ]

    return wider


def slope_and_price(term, step, solver, objective=None):
    up, down, here = (
        no.solve(ROOMY.replace(constraints=[relaxed(term, change)], objective=objective), solver=solver)
        for change in (step, -step, 0)
    )
    return (up.value - down.value) / (2 * step), np.sum(here.constraint_price[0])


def test_the_catalogue_has_every_ready_made_limit():
    ready_made = {kind for kind in vars(constraints).values() if getattr(kind, "__name__", "") in no.__all__}
    limits = {kind for kind in ready_made if issubclass(kind, constraints.Limit)}
    assert {type(term) for term in LIMITS.values()} >= limits


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("name", LIMITS)
def test_the_price_of_each_catalogued_limit(name, solver):
    term = LIMITS[name]
    step = 1e-4 * np.max(term.limit) if isinstance(term, constraints.Limit) else 1e-5
    slope, price = slope_and_price(term, step, solver)
    assert price == pytest.approx(slope, rel=2e-3, abs=1e-9 / step)


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_price_of_a_budget_under_each_catalogued_objective(name, solver):
    slope, price = slope_and_price(no.TotalPower(0.03), 1e-5, solver, OBJECTIVES[name])
    assert price == pytest.approx(slope, rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("method", ["global", "sca"])
def test_an_optimum_has_prices_even_if_its_climb_was_cut_short(monkeypatch, method):
    problem = given(lambda v: cp.norm(v.cluster_power) <= 0.05)
    right = no.solve(problem, method)
    monkeypatch.setattr(climb, "_MAX_STEPS", 0)
    result = no.solve(problem, method, gap=1e-5)
    assert result.status == "optimal"
    assert result.constraint_price[0] == pytest.approx(right.constraint_price[0], rel=1e-2)
    np.testing.assert_allclose(result.floor_price, right.floor_price, rtol=1e-2, atol=1e-6)
