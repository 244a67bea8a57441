"""`Network`: its rate model, its structure's mistakes, and the short constructors."""

import copy
import pickle

import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.base import network_arrays
from noma_opt.model.cluster_least_power import fit_within_caps
from noma_opt.model.power_control import floor_sinrs, least_powers, powers_toward
from noma_opt.model.rate_table import rate_table, stream_rates
from tests import networks, oracle
from tests.problems import extreme_arguments, typical_gains

GAIN = [[900, 40, 5], [30, 700, 60]]


@pytest.mark.parametrize("system", networks.SYSTEMS)
def test_the_table_gives_the_rates_of_the_definition(system):
    rng = np.random.default_rng(0)
    for _ in range(10):
        network, _ = networks.hostile(rng, system, 3)
        power = networks.random_allocations(network, rng, 1)[0][0]
        assert network.stream_rates(power) == pytest.approx(networks.stream_rates(network, power), rel=1e-12)
        assert networks.is_division(network, power, network.rates(power))


@pytest.mark.parametrize("sic_residual", [0, 0.01])
@pytest.mark.parametrize(("clusters", "users"), [(1, 1), (3, 2), (2, 4)])
def test_the_papers_closed_forms_equal_the_table(clusters, users, sic_residual):
    rng = np.random.default_rng(clusters)
    problem = no.Problem(**extreme_arguments(rng, 30, clusters, users), sic_residual=sic_residual)
    arrays = network_arrays(problem)
    power = 10 ** rng.uniform(-9, 0, problem.shape) * (rng.random(problem.shape) > 0.1)
    by_table = stream_rates(arrays, power.reshape(30, -1)).reshape(problem.shape)
    assert problem.rates(power) == pytest.approx(by_table, rel=1e-12, abs=0)
    least = [least_powers(rate_table(arrays, b), floor_sinrs(arrays, b)) for b in range(30)]
    in_closed_form = no.check_feasibility(problem).least_power.reshape(30, -1)
    assert in_closed_form == pytest.approx(np.array(least), rel=1e-8, abs=0, nan_ok=True)


@pytest.mark.parametrize("wanted_rate", [0.6, 5.0, 30.0])
def test_powers_go_toward_the_wanted_rates_until_a_cap_is_full(wanted_rate):
    problem = no.Problem(typical_gains(np.random.default_rng(0), 1, 3)[0], 0.5)
    arrays = network_arrays(problem)
    floor, wanted = floor_sinrs(arrays, 0), 2 ** (wanted_rate * np.linspace(1, 1.5, 6)) - 1
    power = powers_toward(rate_table(arrays, 0), arrays.wiring.transmitter, arrays.cap[0], floor, wanted)
    power = power.reshape(3, 2)
    step = (2 ** oracle.rates(problem.gain, power).ravel() - 1 - floor) / (wanted - floor)
    assert step == pytest.approx(step[0], rel=1e-8)
    fullest = (power.sum(axis=1) / problem.max_cluster_power).max()
    assert fullest <= 1 + 1e-12
    assert (step[0] if wanted_rate < 1 else fullest) == pytest.approx(1, rel=1e-4)

    in_clusters = np.empty((3, 2))
    sinrs = floor.reshape(3, 2), wanted.reshape(3, 2)
    fit_within_caps(problem.gain.copy(), *sinrs, 0.0, arrays.cap[0], in_clusters)
    assert in_clusters == pytest.approx(power, rel=1e-4)


def test_evm_is_heard_of_all_that_a_user_receives():
    gain, power = (
        np.array([[[2e5, 30], [9e3, 40]], [[7, 6e4], [75, 3e3]]]),
        np.array([[0.01, 0.1], [0.02, 0.05]]),
    )
    received = gain @ power.sum(axis=1)
    noisier = gain / (1 + 0.05**2 * received[..., None])
    assert no.Problem(gain, evm=0.05).rates(power) == pytest.approx(oracle.rates(noisier, power))


def test_a_floor_beyond_the_distortion_is_explained():
    result = no.solve(no.Problem([[[5e3], [2e2]]], min_rate=4, max_cluster_power=1e6, evm=0.1))
    assert result.message == "no power is enough: the floors of cluster 0 are too high for the distortion"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decodes": [[0], [1]]}, "No receiver decodes stream 2"),
        ({"decodes": [[0, 2], [1, 2, 1]]}, "receiver 1 decodes stream 1 twice"),
        ({"decodes": [[0, 3], [1, 2]]}, "receiver 0 decodes stream 3, but the streams are 0 to 2"),
        ({"decodes": [[0, -1], [1, 2]]}, "receiver 0 decodes the stream -1"),
        ({"decodes": [[0, 0.5], [1, 2]]}, "receiver 0 decodes the stream 0.5"),
        ({"decodes": [[0, 1, 2]]}, "has 1 entries, but `gain` has 2 receiver"),
        ({"decodes": "012"}, "must be a list"),
        ({"decodes": [[[0], [1, 2]]]}, "lists within lists 3 deep"),
        ({"owner": [0, 2, 2]}, "user 1 has no stream, though stream 1 belongs to user 2"),
        ({"owner": [0, [], 1]}, "stream 1 has no user"),
        ({"owner": [0, [1, 1], 1]}, "stream 1 has user 1 twice"),
        ({"owner": [0, 1]}, "has 2 entries, but `gain` has 3 stream"),
        ({"owner": [0, 1, 10**12]}, "user 2 has no stream"),
        ({"transmitter": [0, 2, 2]}, "transmitter 1 sends no stream"),
        ({"transmitter": [0, [0, 1], 1]}, "stream 1 has 2 transmitters"),
        ({"band": [1, 0, 1]}, r"`band` at \[1\] is 0"),
        ({"distortion": [1, 2]}, "`distortion` has shape"),
        ({"min_rate": [1, 2]}, "`min_rate` has shape"),
        ({"max_power": -1}, "`max_power` is -1"),
        ({"gain": [1, 2, 3]}, "receivers, streams"),
        ({"gain": np.ones((1, 5000))}, "4,096 at most"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(no.InputError, match=message):
        no.Network(**{"gain": GAIN, "decodes": [[0], [1, 2]]} | changes)


def test_each_problem_of_a_batch_gets_its_own_customary_order():
    gain = np.array([[[900, 40], [40, 900]], [[5, 7], [70, 50]]])
    batch = no.Network.uplink(gain, min_rate=0.1)
    assert batch.decodes == [[[[0, 1]], [[1, 0]]], [[[1, 0]], [[0, 1]]]]
    assert batch[1, 0].decodes == [[1, 0]]
    assert batch[:, 1].decodes == [[[1, 0]], [[0, 1]]]
    singles = [no.solve(no.Network.uplink(each, min_rate=0.1)).value for each in gain.reshape(4, 2)]
    assert no.solve(batch).value.ravel() == pytest.approx(singles)


def test_problems_of_a_batch_may_have_different_numbers_of_rows():
    decodes = [[[0], [1]], [[1, 0], [1]]]
    batch = no.Network([[[900, 700], [30, 50]]] * 2, decodes, [0, [0, 1]], min_rate=0.2)
    result = no.solve(batch)
    for b in range(2):
        single = no.solve(batch[b])
        assert result.value[b] == pytest.approx(single.value)
        assert result.gain_price[b] == pytest.approx(single.gain_price)


def test_the_constructors_take_the_users_order():
    assert no.Network.uplink(GAIN, cell=[0, 1, 1], order=[2, 0, 1]).decodes == [[0], [2, 1]]
    carriers = no.Network.carriers(np.transpose(GAIN), order=[[0, 2], [1, 2, 0]])
    assert carriers.owner == [0, 2, 0, 1, 2]
    assert carriers.decodes == [[0], [0, 1], [3, 4, 2], [3], [3, 4]]
    assert carriers.gain[1].tolist() == [5, 5, 0, 0, 0]
    assert carriers.band.tolist() == [0.5] * 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: no.Network.uplink(GAIN, cell=[0, 1, 2]), "user 2 has 2"),
        (lambda: no.Network.uplink([1, 2, 3], order=[0, 1]), "leaves out user 2"),
        (lambda: no.Network.uplink([[1, 2]] * 2, order=[[0, 1], [1, 0]]), "one list of users, for the whole"),
        (lambda: no.Network.uplink([1, 2], decodes=[[0, 1]]), "works `decodes` out itself"),
        (lambda: no.Network.carriers(GAIN, users=[[0], [0], [0]]), "user 1 is on no carrier"),
        (lambda: no.Network.carriers(GAIN, users=[[0], [1], [2]]), "carrier 2 has user 2"),
        (lambda: no.Network.carriers(GAIN, [[0]] * 3, [[0]] * 3), "not both"),
        (lambda: no.Network.rate_splitting([[1, 2], [3, 4]]), "a column for the common stream"),
        (
            lambda: no.Problem(np.ones((2, 1, 2, 1)), cluster_size=[[1], [2]]).network(),
            "differ in `cluster_size`",
        ),
    ],
)
def test_a_constructors_mistake_is_named(make, message):
    with pytest.raises(no.InputError, match=message):
        make()


def test_shared_streams_meet_the_floors_if_any_division_does():
    chain = no.Network(np.eye(3), [[0], [1], [2]], [[0, 1], [1, 2], 2], min_rate=[1, 0.75, 1.25])
    assert chain.rates(np.ones(3)) == pytest.approx([1, 0.75, 1.25])
    common = no.Network(np.eye(3), [[0], [1], [2]], [[0, 1], 0, 1], min_rate=[1.9, 0])
    assert common.rates(np.ones(3)) == pytest.approx([2, 1])


def test_a_network_and_its_result_pickle_under_public_names():
    problem = no.Problem(
        np.ones((2, 1, 2, 1)) * 1e3, objective=no.SumRate([2, 1]), constraints=[no.TotalPower([0.1, 0.05])]
    )
    for network in problem.network(), no.Network.rate_splitting([GAIN, GAIN], distortion=0.1):
        result, verdict = no.solve(network), no.check_feasibility(network)
        stored = pickle.dumps((network, result, verdict))
        assert b"noma_opt." not in stored
        again, loaded, loaded_verdict = pickle.loads(stored)
        assert (no.solve(copy.deepcopy(again)).power == result.power).all()
        assert (loaded.stream_rate == result.stream_rate).all()
        assert (loaded_verdict.message == verdict.message).all()
