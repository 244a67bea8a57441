import pickle
from dataclasses import asdict, fields, replace

import numpy as np
import pytest

import noma_opt as no
from noma_opt.system.system import stack_systems, system_from_gains
from tests.system.cells import NOISE, efficiency, gains, simulated, zero_forcing

SCENARIO = no.Scenario(clusters=3, antennas=16)
DROP = SCENARIO.simulate(0)


@pytest.fixture(scope="module")
def system():
    return no.build_system(SCENARIO, DROP)


def test_our_own_parts_give_our_own_system(system):
    for parts in ({"users": system.users}, {"precoder": 7 * system.precoder}, {"users": 1.0 * system.users}):
        again = no.build_system(SCENARIO, DROP, **parts)
        np.testing.assert_allclose(again.gain, system.gain, atol=1e-9)
        np.testing.assert_allclose(again.oma_gain, system.oma_gain)
        assert again.circuit_power == system.circuit_power


def test_functions_get_the_channels_and_what_they_ask_for():
    def ragged(H, scenario, rng):
        assert scenario.noise_power == pytest.approx(NOISE)
        H[:] = 0  # Its own copy.
        return [[5, 4, int(rng.integers(6, 12))], [0], [2, 3]]

    system = no.build_system(SCENARIO, DROP, users=ragged, precoder=lambda H, users: H[users[:, 0]].conj().T)
    assert system.users[1:].tolist() == [[0, -1, -1], [2, 3, -1]]
    assert system.users.tolist() == no.build_system(SCENARIO, DROP, users=ragged).users.tolist()
    heads = DROP.H[[5, 0, 2]].conj().T
    np.testing.assert_allclose(
        system.gain, gains(DROP.H, system.users, heads / np.linalg.norm(heads, axis=0))
    )
    assert system.analog is None


@pytest.mark.parametrize("array", ["hybrid", "digital"])
def test_each_slot_of_ragged_clusters_zero_forces_its_own_users(array):
    system = no.build_system(SCENARIO.replace(array=array), DROP, users=[[0], [2, 3], [4, 5]])
    expected = np.abs(DROP.H[[3, 5]] @ zero_forcing(DROP.H[[3, 5]], system.analog)).diagonal() ** 2 / NOISE
    np.testing.assert_allclose(system.oma_gain[:, 1], [0, *expected])


def test_a_weak_head_is_kept_with_a_note(system):
    flipped = no.build_system(SCENARIO, DROP, users=system.users[:, ::-1])
    assert flipped.users.tolist() == system.users[:, ::-1].tolist()
    assert "cluster(s) 0, 1, 2 the first user is not the strongest" in flipped.notes[0]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"users": [[0, 1], [1, 2]]}, "user 1 twice"),
        ({"users": [[0, 12]]}, "user 12, but the rows run from 0 to 11"),
        ({"users": [[0, -2]]}, "user -2"),
        ({"users": [[-1, 2]]}, "-1 may only follow"),
        ({"users": [0, 1]}, "must list the clusters"),
        ({"users": [[0.5, 1]]}, "no such cluster"),
        ({"users": [[True, False]]}, "no such cluster"),
        ({"users": lambda H: None}, "not None"),
        ({"users": []}, "no cluster"),
        ({"users": lambda: [[0, 1]]}, r"is given \(H\)"),
        ({"precoder": lambda H: H}, r"is given \(H, users\)"),
        ({"precoder": np.ones((3, 16))}, r"here \(16, 3\)\. Transpose"),
        ({"precoder": np.ones((16, 3)) * [1, 0, 1]}, "Column 1 of `precoder` is zero"),
        ({"precoder": np.ones((16, 3)) * [1, 1, np.nan]}, "NaN or infinity in column 2"),
        ({"precoder": "zf"}, "array of numbers"),
        ({"seed": -1}, "`seed`"),
    ],
)
def test_a_bad_part_is_explained(parts, message):
    with pytest.raises(no.InputError, match=message):
        no.build_system(SCENARIO, DROP, **parts)


def test_gains_follow_a_replaced_precoder_or_noise(system):
    precoder = zero_forcing(DROP.H[system.users[:, 0]])
    for original in (system, pickle.loads(pickle.dumps(system))):
        changed = replace(original, precoder=3 * precoder)
        np.testing.assert_allclose(changed.gain, gains(DROP.H, system.users, changed.precoder), atol=1e-9)
        np.testing.assert_allclose(changed.precoder, precoder)
        assert changed.analog is None
    wide = replace(system, scenario=SCENARIO.replace(bandwidth=5e8))
    np.testing.assert_allclose(replace(wide, precoder=precoder).gain, changed.gain / 10, atol=1e-9)
    rebuilt = no.build_system(wide.scenario, DROP, users=system.users)
    assert efficiency(wide) == pytest.approx(efficiency(rebuilt))
    assert wide.solve_oma().value == pytest.approx(rebuilt.solve_oma().value)


def test_replaced_gains_are_taken_as_they_are(system):
    precoder = zero_forcing(DROP.H[system.users[:, 0]])
    agreeing = replace(system, precoder=precoder, gain=gains(DROP.H, system.users, precoder))
    np.testing.assert_array_equal(agreeing.precoder, precoder)
    for doubled in (replace(system, gain=2 * system.gain), replace(agreeing, gain=2 * system.gain)):
        np.testing.assert_array_equal(doubled.problem().gain, 2 * system.gain)
        assert doubled.precoder.shape == (16, 3)
        assert "the precoder does not give" in doubled.notes[-1]
        assert doubled.solve_oma().value == system.solve_oma().value


def test_a_precoder_outlives_a_loss_in_the_gains(system):
    blocked = replace(system, gain=system.gain / 2)
    np.testing.assert_array_equal(blocked.precoder, system.precoder)
    np.testing.assert_array_equal(blocked.analog, system.analog)
    limits = [no.PerAntennaPower(blocked.precoder, 0.004)]
    expected = no.solve(system.problem(constraints=limits).replace(gain=system.gain / 2))
    assert no.solve(blocked.problem(constraints=limits)).value == expected.value


@pytest.mark.parametrize("csi_error", [0, 1e-3])
def test_a_system_comes_back_from_its_dictionary(csi_error):
    system = no.build_system(SCENARIO.replace(csi_error=csi_error), DROP)
    for again in (no.System(**asdict(system)), no.System(**asdict(system) | {"scenario": system.scenario})):
        assert (again.scenario, again.notes) == (system.scenario, system.notes)
        assert efficiency(again) == efficiency(system)
        np.testing.assert_array_equal(again.solve_oma().rate, system.solve_oma().rate)
        np.testing.assert_array_equal(again.solve_sdma().rate, system.solve_sdma().rate)


@pytest.mark.parametrize("csi_error", [0, 1e-3])
def test_gains_that_are_edited_in_place_count_as_replaced(csi_error):
    system = no.build_system(SCENARIO.replace(csi_error=csi_error), DROP)
    twin = replace(system)
    replaced = replace(system, gain=system.gain / 2, oma_gain=system.oma_gain / 2)
    system.gain[:] /= 2
    system.oma_gain[:] /= 2
    np.testing.assert_array_equal(twin.gain, 2 * system.gain)
    for edited in (system, replace(system, skipped=1), pickle.loads(pickle.dumps(system))):
        assert efficiency(edited) == efficiency(replaced) < efficiency(twin)
        assert edited.solve_oma().value == replaced.solve_oma().value
        with pytest.raises(no.InputError, match="gains alone"):
            edited.solve_sdma()


def test_an_allocation_is_measured_on_the_gains_that_it_was_given(system):
    def cautious(system):
        system.gain[:] /= 2
        return no.solve(system.problem()).power

    result = no.Scheme("Cautious", allocate=cautious).serve(system)
    np.testing.assert_allclose(result.rate, no.build_system(SCENARIO, DROP).problem().rates(result.power))


def test_what_cannot_be_recomputed_is_refused(system):
    by_hand = no.System(*(getattr(system, item.name) for item in fields(system) if not item.kw_only))
    assert efficiency(by_hand) == efficiency(system)
    with pytest.raises(no.InputError, match="no longer agree with `precoder`"):
        replace(by_hand, precoder=np.ones((16, 3)))
    with pytest.raises(no.InputError, match="no longer agree with `users`"):
        replace(system, users=system.users[::-1])


def test_a_system_of_gains_alone(system):
    gain = system.gain.copy()
    gain[1, 1] = 0
    alone = system_from_gains(SCENARIO, gain)
    assert alone.users.tolist() == [[0, 1], [2, -1], [4, 5]]
    expected = no.solve(system.problem().replace(cluster_size=[2, 1, 2]))
    assert efficiency(alone) == pytest.approx(expected.value)
    for baseline in (alone.solve_oma, alone.solve_sdma):
        with pytest.raises(no.InputError, match="gains alone"):
            baseline()
    with pytest.raises(no.InputError, match=r"shape \(3, 2\)"):
        system_from_gains(SCENARIO, gain[..., 0])


@pytest.mark.parametrize("csi_error", [0, 1e-3])
def test_a_stack_gives_what_its_systems_give(csi_error):
    systems = [simulated(seed, clusters=2, beams="matched", csi_error=csi_error)[0] for seed in range(2)]
    for name in ("solve_oma", "solve_sdma", "fixed_split", "fractional_split"):
        singles = [getattr(system, name)().rate for system in systems]
        np.testing.assert_allclose(getattr(stack_systems(systems), name)().rate, singles, rtol=1e-5)
