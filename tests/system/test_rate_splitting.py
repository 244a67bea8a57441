import dataclasses

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize

import noma_opt as no
from noma_opt.radio.common_beams import common_beams
from noma_opt.system.system import stack_systems
from tests.system.cells import NOISE, simulated, zero_forcing


def best_common_gains(pair, others):
    """The gains of the beam that is best for the worse of the `pair`, and that `others` do not hear."""
    reduced = pair @ null_space(others)
    first, second = reduced.conj()
    second = second * np.exp(-1j * np.angle(np.vdot(first, second)))
    low, high = 0.0, 1.0
    for _ in range(8):
        mix = np.linspace(low, high, 101)
        beams = mix[:, None] * first + (1 - mix[:, None]) * second
        gain = np.abs(beams @ reduced.T) ** 2 / np.sum(np.abs(beams) ** 2, axis=1, keepdims=True)
        at = gain.min(axis=1).argmax()
        low, high = mix[max(at - 1, 0)], mix[min(at + 1, 100)]
    return gain[at]


@pytest.mark.parametrize("impairments", [{}, {"evm": 0.03, "sic_residual": 1e-4}], ids=str)
def test_rsma_matches_slsqp_on_beams_that_are_found_by_search(impairments):
    system, drop = simulated(1, array="digital", clusters=2, gain_correlation=0.98, **impairments)
    channel = drop.H[system.users] / np.sqrt(NOISE)
    users = channel.reshape(4, -1)
    private = (np.abs(users @ zero_forcing(users)).diagonal() ** 2).reshape(2, 2)
    common = np.array([best_common_gains(channel[l], channel[1 - l]) for l in range(2)])
    distortion, residual = system.scenario.evm**2, system.scenario.sic_residual

    def capacities(power):
        own, shared = private * power[:, :2], common * power[:, 2:]
        noise = 1 + distortion * (own + shared)
        return np.log2(1 + own / (noise + residual * shared)), np.log2(1 + shared / (noise + own))

    def parts(x):
        return np.exp(x[:6]).reshape(2, 3), x[6:].reshape(2, 2)

    def loss(x):
        power, share = parts(x)
        return -(capacities(power)[0] + share).sum() / (power.sum() / 0.38 + 20.2)

    def slack(x):
        power, share = parts(x)
        own, shared = capacities(power)
        undecoded = shared - share.sum(axis=1, keepdims=True)
        return np.r_[(own + share).ravel() - 1, undecoded.ravel(), 0.5 - power.sum(axis=1)]

    starts = np.c_[np.random.default_rng(0).uniform(-7, -2, (4, 6)), np.ones((4, 4))]
    bounds, constraints = [(-30, 0)] * 6 + [(0, 30)] * 4, {"type": "ineq", "fun": slack}
    found = [minimize(loss, start, bounds=bounds, constraints=constraints, tol=1e-12) for start in starts]
    result = system.solve_rsma()
    assert result.method == "rsma"
    assert result.value == pytest.approx(
        max(-each.fun for each in found if slack(each.x).min() > -1e-7), 1e-5
    )
    assert result.value > 1.01 * system.solve_sdma().value
    own, shared = capacities(result.power)
    np.testing.assert_allclose(result.stream_rate, np.c_[own, shared.min(axis=1)], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(result.rate.sum(axis=1), result.stream_rate.sum(axis=1))
    np.testing.assert_allclose(result.cluster_power, result.power.sum(axis=1))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"beams": "matched", "rf_chains": 7},
        {"sic_residual": 0.01, "min_rate": 0.5},
        {"csi_error": 0.01, "array": "digital"},
        {"users_per_cluster": 3, "array": "digital"},
        {"users_per_cluster": 1},
        {"total_power": 1e-3, "min_rate": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("objective", [None, no.SumRate()], ids=repr)
def test_rsma_is_never_worse_than_sdma_and_pays_for_the_same_hardware(changes, objective):
    system = stack_systems([simulated(seed, clusters=2, **changes)[0] for seed in range(3)])
    rsma, sdma = system.solve_rsma(objective), system.solve_sdma(objective)
    assert sdma.feasible.all()
    assert (rsma.value >= sdma.value).all()
    assert (rsma.rate >= system.scenario.min_rate - 1e-6).all()
    assert (rsma.cluster_power <= system.scenario.total_power / 2 * (1 + 1e-9)).all()
    np.testing.assert_allclose(
        *(each.consumed_power - each.power.sum((1, 2)) / 0.38 for each in (rsma, sdma))
    )


def test_a_lone_user_has_no_common_stream_and_a_scheme_may_return_the_result():
    scenario = no.Scenario(array="digital", min_rate=0.2)
    system = no.build_system(scenario, scenario.simulate(0), users=[[0], [2, 3]])
    result = system.solve_rsma()
    assert (result.power.shape, result.rate.shape, result.power[0, 1:].tolist()) == ((2, 3), (2, 2), [0, 0])
    assert no.Scheme("Own", allocate=lambda system: system.solve_rsma()).serve(system).value == result.value
    assert no.Scheme("RSMA", access="RSMA").serve(system).value == result.value


def test_rsma_without_beams_is_infeasible_or_refused():
    system, _ = simulated(antennas=3, clusters=2, array="digital", min_rate=0.1)
    result = system.solve_rsma()
    assert result.status == "infeasible"
    assert np.isnan(result.stream_rate).all()
    with pytest.raises(no.InputError, match="RSMA forms a beam for each user"):
        dataclasses.replace(system, gain=2 * system.gain).solve_rsma()


def test_a_common_beam_of_four_users_is_heard_by_no_others_and_beats_equal_amplitudes():
    system, drop = simulated(users_per_cluster=4, clusters=2, array="digital", min_rate=0.1)
    channel = drop.H[system.users] / np.sqrt(NOISE)
    private = np.linalg.pinv(channel.reshape(8, -1)).T.reshape(channel.shape)

    def gains(beams):
        return np.abs(channel @ beams.T) ** 2 / np.linalg.norm(beams, axis=1) ** 2

    gain = gains(common_beams(channel, private))
    assert gain[0, :, 1].max() + gain[1, :, 0].max() < 1e-20 * gain.max()
    for phase in np.exp(2j * np.pi * np.random.default_rng(0).random((200, 2, 4, 1))):
        other = gains((phase * private).sum(axis=1))
        assert (other.min(axis=1).diagonal() <= gain.min(axis=1).diagonal()).all()
