"""`evm` as a scenario parameter."""

import dataclasses
from itertools import combinations

import numpy as np
import pytest

import noma_opt as no
from noma_opt.system.system import system_from_gains
from tests.system.cells import NOISE, efficiency, simulated, zero_forcing

EVM = 0.1


def distorted_rates(gain, power):
    """Of pairs. The head must decode its partner too."""
    heard = gain * power.sum(axis=1)
    own = np.einsum("lkl->lk", gain)
    noise = (1 + (1 + EVM**2) * heard.sum(axis=2) - np.einsum("lkl->lk", heard)) / own
    return np.log2(1 + power / np.c_[noise[:, 0], power[:, 0] + noise.max(axis=1)])


def test_a_pair_reaches_the_optimum_of_a_grid_search():
    circuits = {"baseband_power": 5, "rf_chain_power": 0, "phase_shifter_power": 0, "amplifier_power": 0}
    system = system_from_gains(no.Scenario(evm=EVM, **circuits), [[[5e3], [2e2]]])
    head, weak = np.meshgrid(*[np.geomspace(1e-3, 0.5, 700)] * 2)
    total = head + weak
    rate = (
        np.log2(1 + head / (EVM**2 * total + 1 / 5e3)),
        np.log2(1 + weak / (head + EVM**2 * total + 1 / 2e2)),
    )
    best = np.where(np.minimum(*rate) >= 1, sum(rate) / (total / 0.38 + 5), 0).max()
    assert best <= efficiency(system) <= best * 1.001


def test_noma_and_the_splits_are_measured_with_distortion():
    system, _ = simulated(1, clusters=3, evm=EVM, min_rate=0.1)
    for result in no.solve(system.problem()), system.fixed_split(), system.fractional_split():
        np.testing.assert_allclose(result.rate, distorted_rates(system.gain, result.power))
    ideal = dataclasses.replace(system, scenario=system.scenario.replace(evm=0))
    assert efficiency(ideal) > 1.1 * efficiency(system)


@pytest.mark.parametrize("csi_error", [0, 1e-16])
def test_the_baselines_hear_their_own_distortion(csi_error):
    system, drop = simulated(clusters=2, array="digital", evm=EVM, csi_error=csi_error)
    channel = drop.H[system.users.ravel()]
    sdma_gain = (np.abs(channel @ zero_forcing(channel)).diagonal() ** 2 / NOISE).reshape(2, 2)
    oma, sdma = system.solve_oma(slots="optimal"), system.solve_sdma()
    for result, gain, time in (oma, system.oma_gain, oma.slot_length), (sdma, sdma_gain, 1):
        received = gain * result.power
        np.testing.assert_allclose(result.rate, time * np.log2(1 + received / (1 + EVM**2 * received)), 1e-6)
    assert oma.value == pytest.approx(
        no.solve_oma(system.oma_gain, 1, 0.5, system.circuit_power, slots="optimal", evm=EVM).value
    )


def test_admission_forms_only_clusters_that_distortion_lets_be_served():
    demands = {"clusters": 4, "min_rate": 2.7}
    blind, _ = simulated(**demands)
    assert not no.check_feasibility(blind.problem().replace(evm=0.15))
    assert no.solve(simulated(**demands, evm=0.15)[0].problem()).feasible
    with pytest.raises(no.InputError, match="Lower `min_rate`, `evm`"):
        simulated(**demands, evm=0.5)


def test_exhaustive_pairing_is_brute_force_under_distortion():
    cell = {"clusters": 1, "users": 6, "antennas": 8, "threshold": 0, "evm": EVM}
    system, drop = simulated(2, pairing="exhaustive", **cell)
    pairs = combinations(np.argsort(-np.linalg.norm(drop.H, axis=1)), 2)
    best = np.nanmax([efficiency(no.build_system(system.scenario, drop, users=[pair])) for pair in pairs])
    assert efficiency(system) == pytest.approx(best)
    assert efficiency(simulated(2, **cell)[0]) <= efficiency(simulated(2, pairing="efficiency", **cell)[0])
