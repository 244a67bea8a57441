from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import minimize

import noma_opt as no
from tests import oracle
from tests.system.cells import NOISE, efficiency, gains, simulated, zero_forcing


def estimate_of(scenario, channels, **options):
    seen = []
    no.build_system(scenario, channels, users=lambda H: seen.append(H) or [[0, 1]], **options)
    return seen[0]


@pytest.mark.parametrize("total_power", [0.01, 10])
def test_sdma_is_the_optimum_on_shared_caps(total_power):
    system, drop = simulated(array="digital", clusters=2, total_power=total_power)
    channel, cap, result = drop.H[system.users.ravel()], total_power / 2, system.solve_sdma()
    own = np.abs(channel @ zero_forcing(channel)).diagonal() ** 2 / NOISE
    best = minimize(
        lambda share: -np.log2(1 + own * cap * share).sum() / (cap * share.sum() / 0.38 + 20.2),
        np.full(4, 0.1),
        method="SLSQP",
        bounds=[(least, 1) for least in 1 / (own * cap)],
        constraints={"type": "ineq", "fun": lambda share: 1 - share.reshape(2, 2).sum(axis=1)},
        tol=1e-13,
    )
    assert (result.status, result.method) == ("optimal", "sdma")
    assert result.energy_efficiency == pytest.approx(-best.fun, rel=1e-6)
    np.testing.assert_allclose(result.rate.ravel(), np.log2(1 + own * result.power.ravel()))
    np.testing.assert_allclose(result.cluster_power, result.power.sum(axis=1))


@pytest.mark.parametrize(("rf_chains", "watts"), [(None, 38.76), (12, 38.76), (20, 47.4)])
@pytest.mark.parametrize("beams", ["codebook", "matched"])
def test_hybrid_sdma_pays_for_a_chain_a_user(beams, rf_chains, watts):
    result = simulated(1, beams=beams, rf_chains=rf_chains)[0].solve_sdma()
    assert result.consumed_power - result.cluster_power.sum() / 0.38 == pytest.approx(watts)


def test_sdma_finds_codewords_that_tell_correlated_users_apart():
    assert np.mean([simulated(seed)[0].solve_sdma().feasible for seed in range(40)]) >= 0.9
    twins = no.Scenario().simulate(0).H[[0, 0]]
    assert no.build_system(no.Scenario(), twins).solve_sdma().status == "infeasible"


def test_sdma_for_more_users_than_antennas_is_infeasible():
    result = simulated(antennas=3, clusters=2, array="digital", min_rate=0.1)[0].solve_sdma()
    assert result.status == "infeasible"
    assert "cannot be zero-forced" in result.message


def test_splits_follow_their_formulas_and_are_measured():
    system, _ = simulated(1, min_rate=0.1)
    fixed, fractional = system.fixed_split(), system.fractional_split(0.7)
    np.testing.assert_allclose(fixed.power, [[0.025, 0.1]] * 8)
    np.testing.assert_allclose(system.fixed_split([3, 7]).power[0], [0.0375, 0.0875])
    weight = np.einsum("lkl->lk", system.gain) ** -0.7
    np.testing.assert_allclose(fractional.power, 0.125 * weight / weight.sum(axis=1, keepdims=True))
    for result in (fixed, fractional, system.measure(fixed.power / 2)):
        np.testing.assert_allclose(result.rate, oracle.rates(system.gain, result.power))
        assert result.status == "feasible"
        assert result.energy_efficiency < efficiency(system)
    starved = system.fixed_split([1, 0])
    assert (starved.status, starved.feasible) == ("violated", False)
    with pytest.raises(no.InputError, match="each of a cluster's 2 users"):
        system.fixed_split([1, 2, 3])


def test_a_smaller_cluster_splits_all_of_its_cap():
    scenario = no.Scenario(min_rate=0)
    system = no.build_system(scenario, scenario.simulate(0), users=[[0], [2, 3]])
    for result in (system.fixed_split(), system.fractional_split()):
        assert result.power[0].tolist() == [0.5, 0]


def test_random_pairing_is_seeded_feasible_and_blind_to_correlation():
    system, drop = simulated(pairing="random", threshold=1)
    assert no.build_system(system.scenario, drop).users.tolist() == system.users.tolist()
    assert no.build_system(system.scenario, drop, seed=1).users.tolist() != system.users.tolist()
    assert system.correlation.min() < 0.2
    assert len(set(system.users.ravel())) == system.users.size
    assert (np.diff(np.linalg.norm(drop.H[system.users], axis=2)) < 0).all()
    assert efficiency(system) < efficiency(simulated()[0])


@pytest.mark.parametrize(
    "changes", [{}, {"users_per_cluster": 3, "min_rate": 0.3}, {"serve": [5]}, {"beams": "matched"}], ids=str
)
def test_exhaustive_pairing_is_brute_force(changes):
    cell = {"clusters": 2, "users": 6, "antennas": 8, "threshold": 0, "max_condition": 1e9, **changes}
    system, drop = simulated(2, pairing="exhaustive", **cell)
    groups = combinations(np.argsort(-np.linalg.norm(drop.H, axis=1)), system.scenario.users_per_cluster)
    best = np.nanmax(
        [
            efficiency(no.build_system(system.scenario, drop, users=[first, second]))
            for first, second in combinations(groups, 2)
            if not {*first} & {*second} and {*system.scenario.serve} <= {*first, *second}
        ]
    )
    assert efficiency(system) == pytest.approx(best)
    assert efficiency(simulated(2, pairing="efficiency", **cell)[0]) <= best * (1 + 1e-7)


def test_exhaustive_pairing_refuses_a_large_cell(etoile):
    with pytest.raises(no.InputError, match="for small cells"):
        no.build_system(no.Scenario(pairing="exhaustive"), etoile)


def test_error_levels_and_schemes_share_their_random_numbers(etoile):
    for channels, true in ((drop := no.Scenario().simulate(0), drop.H), (etoile.H[5:], etoile.H[5:])):
        errors = [
            (estimate_of(no.Scenario(csi_error=level, **changes), channels) - np.sqrt(1 - level) * true)
            / level**0.5
            for level, changes in [
                (0.01, {}),
                (0.3, {"array": "digital", "pairing": "random", "bandwidth": 1e6}),
            ]
        ]
        np.testing.assert_allclose(*errors, rtol=1e-9)
        strength = np.linalg.norm(true, axis=1)
        ratio = np.linalg.norm(errors[0], axis=1)[strength > 0] / strength[strength > 0]
        assert np.mean(ratio**2) == pytest.approx(1, abs=0.05)


def test_other_drops_and_seeds_get_other_errors():
    scenario = no.Scenario(csi_error=1)
    first, second = (scenario.simulate(seed) for seed in range(2))
    cases = [(first, None), (second, None), (first.H, None), (second.H, None), (first.H, 1)]
    phases = {np.angle(estimate_of(scenario, channels, seed=seed)[0, 0]).round(6) for channels, seed in cases}
    assert len(phases) == len(cases)


def test_beams_come_from_the_estimate_and_rates_from_the_truth():
    system, drop = simulated(csi_error=0.02, array="digital", clusters=2)
    estimate, users = estimate_of(system.scenario, drop), system.users
    blind = no.build_system(system.scenario.replace(csi_error=0), estimate)
    assert users.tolist() == blind.users.tolist()
    np.testing.assert_allclose(system.gain, gains(drop.H, users, zero_forcing(estimate[users[:, 0]])))

    def rates(served, power):
        return oracle.rates(gains(drop.H, served[:, None], zero_forcing(estimate[served])), power[:, None])[
            :, 0
        ]

    oma, sdma = system.solve_oma(), system.solve_sdma(no.SumRate())
    np.testing.assert_allclose(oma.rate.T, [rates(users[:, k], oma.power[:, k]) / 2 for k in range(2)])
    np.testing.assert_allclose(sdma.rate.ravel(), rates(users.ravel(), sdma.power.ravel()))
    assert oma.value == pytest.approx(oma.sum_rate / (oma.power.sum() / 2 / 0.38 + 20.2))
    assert sdma.value == pytest.approx(sdma.sum_rate)
    assert max(*oma.power.mean(axis=1), *sdma.power.sum(axis=1)) <= 0.5 * (1 + 1e-9)


@pytest.mark.parametrize("objective", [None, no.SumRate()], ids=repr)
def test_a_vanishing_error_gives_the_baselines_of_perfect_knowledge(objective):
    perfect, nearly = (simulated(csi_error=error, clusters=2, beams="matched")[0] for error in (0, 1e-16))
    for name in ("solve_oma", "solve_sdma"):
        assert getattr(nearly, name)(objective).value == pytest.approx(
            getattr(perfect, name)(objective).value
        )


def test_a_misspelt_keyword_is_refused_though_water_filling_reads_none():
    system, _ = simulated(clusters=2)
    with pytest.raises(no.InputError, match=r"no argument 'slot'.*slots"):
        system.solve_oma(slot="optimal")
    with pytest.raises(no.InputError, match="no argument 'slots'"):
        system.solve_sdma(slots="optimal")
    assert system.solve_oma(gap=0.01, time_limit=1).status == "optimal"
