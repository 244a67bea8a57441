"""OMA's slots under `csi_error`."""

import dataclasses

import numpy as np
import pytest

import noma_opt as no
from noma_opt.system.system import stack_systems
from tests import oracle
from tests.system.cells import gains, simulated, zero_forcing
from tests.system.test_baselines import estimate_of
from tests.time_slots import best_over_lengths

CELL = {"csi_error": 0.05, "array": "digital", "clusters": 2}


@pytest.mark.parametrize("objective", [None, no.SumRate()], ids=repr)
def test_the_lengths_are_as_good_as_a_search_over_given_ones(objective):
    system, drop = simulated(**CELL)
    result = system.solve_oma(objective, slots="optimal")
    best = best_over_lengths(lambda length: system.solve_oma(objective, slots=length).value, 7, 1e-4)
    assert result.status == "converged"
    assert result.upper_bound > result.value == pytest.approx(best, rel=1e-5)
    assert result.value > system.solve_oma(objective).value
    estimate = estimate_of(system.scenario, drop)
    for k, served in enumerate(system.users.T):
        gain = gains(drop.H, served[:, None], zero_forcing(estimate[served]))
        in_slot = oracle.rates(gain, result.power[:, [k]])[:, 0]
        np.testing.assert_allclose(result.rate[:, k], result.slot_length[k] * in_slot)
    np.testing.assert_allclose(result.cluster_power, result.power @ result.slot_length)
    assert result.energy_efficiency == pytest.approx(
        result.sum_rate / (result.cluster_power.sum() / 0.38 + 20.2)
    )


def test_lengths_are_found_or_ruled_out_where_equal_ones_fail():
    system, _ = simulated(**CELL)

    def at(floor, slots):
        return dataclasses.replace(system, scenario=system.scenario.replace(min_rate=floor)).solve_oma(
            slots=slots
        )

    grid = np.linspace(0.3, 0.7, 21)
    verdicts = set()
    for floor in np.arange(4.5, 8, 0.25):
        if not at(floor, "equal").feasible:
            verdicts.add(status := at(floor, "optimal").status)
            assert status != "infeasible" or not any(at(floor, [t, 1 - t]).feasible for t in grid)
    assert verdicts == {"converged", "infeasible"}


def test_a_batch_gives_what_its_systems_give_alone():
    cell = {**CELL, "users_per_cluster": 3, "min_rate": 0.5, "threshold": 0}
    systems = [simulated(seed, **cell)[0] for seed in range(2)]
    for slots, each in ("optimal", ["optimal"] * 2), ([[2, 1, 1], [1, 1, 1]],) * 2:
        batch = stack_systems(systems).solve_oma(slots=slots)
        alone = [system.solve_oma(slots=own) for system, own in zip(systems, each, strict=True)]
        assert batch.feasible.all()
        np.testing.assert_array_equal(batch.slot_length, [result.slot_length for result in alone])
        np.testing.assert_array_equal(batch.value, [result.value for result in alone])


def test_a_slot_without_time_is_silent_and_cannot_meet_a_floor():
    assert simulated(**CELL)[0].solve_oma(slots=[1, 0]).status == "infeasible"
    result = simulated(**CELL, min_rate=0)[0].solve_oma(slots=[1, 0])
    assert result.feasible
    assert not result.rate[:, 1].any()
    assert not result.power[:, 1].any()
