"""No rule beats `exhaustive`, and `correlation` does not beat `efficiency`, whatever the beams and SIC."""

from itertools import combinations, permutations

import numpy as np
import pytest

import noma_opt as no
from noma_opt.system import exhaustive_search

GAP = 1e-5
CELL = no.Scenario(clusters=2, antennas=16, users=9, threshold=0.3, cell_radius=150)
CASES = [
    ({"rf_chains": 3}, 22),
    ({"precoder": "mf", "beams": "matched", "min_rate": 0.1}, 17),
    ({"precoder": "mf", "beams": "matched"}, 0),
]


def merit(system):
    return len(system.users), no.solve(system.problem(), gap=GAP).value


def assert_in_order(scenario, seed):
    drop = scenario.simulate(seed)
    rules = ("exhaustive", "efficiency", "correlation")
    best, searched, first = (merit(no.build_system(scenario.replace(pairing=rule), drop)) for rule in rules)
    assert best >= (searched[0], searched[1] * (1 - GAP))
    assert searched[0] >= first[0]
    assert searched[1] >= first[1] * (1 - GAP)


@pytest.mark.parametrize(("changes", "seed"), CASES, ids=str)
def test_the_rules_come_in_order(changes, seed):
    assert_in_order(CELL.replace(**changes), seed)


def test_they_do_so_where_there_are_too_many_orders_to_try(monkeypatch):
    listed = exhaustive_search._disjoint_sets

    def just_within_the_limit(pool, size):
        sets = listed(pool, size)
        monkeypatch.setattr(exhaustive_search, "MOST_SETS", len(sets) + 2)
        return sets

    monkeypatch.setattr(exhaustive_search, "_disjoint_sets", just_within_the_limit)
    assert_in_order(CELL.replace(rf_chains=3), 22)


@pytest.mark.parametrize(
    "changes",
    [
        {"rf_chains": 3},
        {"rf_chains": 3, "beams": "matched"},
        {"rf_chains": 4},
        {"precoder": "mf"},
        {"precoder": "rzf", "total_power": 1e-3},
        {"sic_residual": 0.02},
    ],
    ids=str,
)
def test_exhaustive_pairing_is_brute_force_over_ordered_sets(changes):
    scenario = CELL.replace(users=5, antennas=8, threshold=0, max_condition=1e9, min_rate=0.2, **changes)
    drop = scenario.simulate(1)
    pairs = combinations(np.argsort(-np.linalg.norm(drop.H, axis=1)), 2)
    sets = [users for users in permutations(pairs, 2) if len(np.unique(users)) == 4]
    systems = [no.build_system(scenario, drop, users=users) for users in sets]
    batch = systems[0].problem().replace(gain=[system.gain for system in systems])
    found = merit(no.build_system(scenario.replace(pairing="exhaustive"), drop))
    assert found == (2, pytest.approx(np.nanmax(no.solve(batch, gap=GAP).value), rel=2 * GAP))
