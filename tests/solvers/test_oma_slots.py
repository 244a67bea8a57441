import pickle

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import noma_opt as no
from tests.time_slots import best_over_lengths, by_cvxpy, least_energy, rates

OBJECTIVES = pytest.mark.parametrize("objective", [no.EnergyEfficiency(), no.SumRate()], ids=repr)


def drawn(count, clusters, places):
    rng = np.random.default_rng(places)
    shape = count, clusters, places
    floor = rng.uniform(0, 4 / places, shape) * (rng.random(shape) > 0.2)
    return 10 ** rng.uniform(1, 5, shape), floor, 10 ** rng.uniform(-1.7, 0, shape[:2])


@OBJECTIVES
@pytest.mark.parametrize(
    ("places", "slots"), [(1, "optimal"), (2, "optimal"), (3, "optimal"), (6, "optimal"), (3, [3, 2, 2])]
)
def test_the_optimum_matches_cvxpy(objective, places, slots):
    gain, floor, cap = drawn(10, 3, places)
    cap[0] /= 100
    result = no.solve_oma(gain, floor, cap, 2, objective=objective, slots=slots)
    assert set(result.status) == {"optimal", "infeasible"}
    given = None if slots == "optimal" else np.divide(slots, 7)
    for b in range(10):
        expected = by_cvxpy(gain[b], floor[b], cap[b], 2, objective.per_power, given)
        assert result.feasible[b] == np.isfinite(expected)
        length, power = result[b].slot_length, result.power[b]
        if not result.feasible[b]:
            assert np.isnan(length).all()
            continue
        assert result.value[b] == pytest.approx(expected, rel=2e-6)
        assert length.sum() == pytest.approx(1, abs=1e-12)
        np.testing.assert_allclose(result.rate[b], rates(gain[b], power, length))
        np.testing.assert_allclose(result.cluster_power[b], power @ length)
        assert (result.rate[b] >= floor[b] - 1e-9).all()
        assert (power @ length <= cap[b] * (1 + 1e-9)).all()


@OBJECTIVES
@pytest.mark.parametrize("cap", [0.02, 5.0])
def test_water_filling_under_distortion_matches_slsqp(objective, cap):
    gain, length = np.array([[9e4, 700, 90], [3e3, 2e4, 400]]), np.array([0.5, 0.2, 0.3])

    def loss(x):
        power = np.exp(x).reshape(2, 3)
        consumption = (power @ length).sum() / 0.38 + 1 if objective.per_power else 1
        return -rates(gain, power, length, 0.1).sum() / consumption

    def slack(x):
        power = np.exp(x).reshape(2, 3)
        return np.r_[rates(gain, power, length, 0.1).ravel() - 0.4, 1 - power @ length / cap]

    best = minimize(loss, np.full(6, np.log(cap)), constraints={"type": "ineq", "fun": slack}, tol=1e-14)
    result = no.solve_oma(gain, 0.4, cap, 1, objective=objective, slots=length, evm=0.1)
    assert result.status == "optimal"
    assert result.value == pytest.approx(-best.fun, rel=1e-7)
    alone = no.Problem(gain.reshape(6, 1, 1, 1), evm=0.1).rates(result.power.reshape(6, 1, 1))
    np.testing.assert_allclose(result.rate, length * alone.reshape(2, 3))


@pytest.mark.parametrize("evm", [0.0, 0.1])
def test_no_given_lengths_beat_the_optimal_ones(evm):
    gain, floor, cap = drawn(6, 2, 2)
    result = no.solve_oma(gain, floor, cap, 2, slots="optimal", evm=evm)
    assert result.feasible.sum() >= 3
    for b in range(6):
        best = best_over_lengths(
            lambda length, b=b: no.solve_oma(gain[b], floor[b], cap[b], 2, slots=length, evm=evm).value
        )
        assert np.nan_to_num(result.value[b]) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("evm", [0.0, 0.2])
@pytest.mark.parametrize(("room", "status"), [(1e-3, "optimal"), (1e-7, "optimal"), (-1e-7, "infeasible")])
def test_feasibility_is_decided_close_to_its_edge(evm, room, status):
    gain, floor = np.array([[900.0, 40], [60, 300]]), np.array([[0.3, 1.5], [1, 0.5]])
    least = minimize_scalar(
        lambda first: least_energy(gain, floor, np.array([first, 1 - first]), evm).max(),
        bounds=(0.22, 0.6),
        method="bounded",
        options={"xatol": 1e-13},
    ).fun
    assert no.solve_oma(gain, floor, least * (1 + room), evm=evm).status == "infeasible"
    assert no.solve_oma(gain, floor, least * (1 + room), slots="optimal", evm=evm).status == status


@pytest.mark.parametrize(
    ("gain", "floor", "cap"),
    [([[1e4, 30], [1e5, 1e3]], 1.0, [0.07, 1]), ([[90, 80], [1e7, 1e3]], [[1, 1], [1, 0.1]], [0.04, 1])],
    ids=["inside", "where one cluster's floors just fit"],
)
@pytest.mark.parametrize("evm", [0.0, 0.03])
def test_prices_match_finite_differences(gain, floor, cap, evm):
    given = {"gain": gain, "min_rate": np.broadcast_to(floor, (2, 2)), "max_cluster_power": cap}
    result = no.solve_oma(**given, slots="optimal", evm=evm)
    prices = result.gain_price, -result.floor_price, result.cap_price
    for (name, value), price in zip(given.items(), prices, strict=True):
        step = 1e-4 * np.multiply(value, np.random.default_rng(0).uniform(0.5, 1, np.shape(value)))
        up, down = (
            no.solve_oma(**given | {name: value + sign * step}, slots="optimal", evm=evm) for sign in (1, -1)
        )
        assert (price * step).sum() == pytest.approx((up.value - down.value) / 2, rel=1e-3)


def test_a_slot_that_earns_less_and_has_no_floor_gets_no_time():
    result = no.solve_oma([[1e5, 1e3]], min_rate=[1, 0], slots="optimal")
    assert (result.status, result.slot_length.tolist(), result.power[0, 1]) == ("optimal", [1, 0], 0)
    assert result.value == no.solve_oma([[1e5, 1e3]], min_rate=[1, 0], slots=[1, 0]).value
    assert no.solve_oma([[1e5, 1e3]], cluster_size=1, slots="optimal").slot_length.tolist() == [1, 0]


@pytest.mark.parametrize(
    "changes",
    [
        {"gain": [[0, 0]], "min_rate": 0},
        {"gain": [[1e-6, 1e-7]], "min_rate": 1e-9},
        {"gain": [[1e40, 1e30]], "max_cluster_power": 1e30},
        {"gain": [[1e4, 1e3], [0, 0]], "min_rate": [[1, 1], [0, 0]]},
        {"circuit_power": 0, "min_rate": [3, 0.5]},
        {"max_cluster_power": 1e-30, "min_rate": 0},
    ],
    ids=str,
)
def test_extreme_numbers_are_certified_and_never_worse_than_equal_slots(changes):
    arguments = {"gain": [[1e4, 1e3]]} | changes
    result = no.solve_oma(**arguments, slots="optimal")
    assert result.status == "optimal"
    assert result.value >= no.solve_oma(**arguments).value * (1 - 1e-12)


def test_a_batch_has_its_own_shares_and_keeps_them_when_picked_pickled_or_saved(tmp_path):
    shares = [[[3, 1], [1, 1], [1, 0]]]
    batch = no.solve_oma(np.broadcast_to([[1e5, 1e4]], (2, 3, 1, 2)), slots=shares)
    np.testing.assert_array_equal(batch[1].slot_length, [[0.75, 0.25], [0.5, 0.5], [np.nan, np.nan]])
    assert batch.value[1, 1] == no.solve_oma([[1e5, 1e4]]).value
    assert "`slots` gives it no time" in pickle.loads(pickle.dumps(batch[1, 1:])).message[1]
    for suffix in ("npz", "mat", "json"):
        no.save_result(tmp_path / f"oma.{suffix}", batch)
        np.testing.assert_array_equal(
            no.load_result(tmp_path / f"oma.{suffix}")["slot_length"], batch.slot_length
        )


def test_infeasibility_is_explained():
    assert no.solve_oma([[6, 6]], slots="optimal").message.startswith("no lengths of the slots are enough")
    assert "distortion of `evm`" in no.solve_oma([[1e9, 1e9]], min_rate=4, evm=0.1).message
    assert no.solve_oma([[1e9, 1e9]], min_rate=[6, 0.1], evm=0.1, slots="optimal").status == "optimal"


@pytest.mark.parametrize(
    ("slots", "words"),
    [
        ("optimum", "optimal"),
        (2, "a share of the time for each"),
        ([0, 0], "a share of the time for each"),
        ([1, 2, 3], "cluster's 2 users"),
        ([1], "cluster's 2 users"),
        ([1, -1], "slots"),
        ([1, np.nan], "slots"),
        ([1, 1e-9], "Give it more, or 0"),
        ([[1, 1], [1, 2]], "slots"),
    ],
)
def test_bad_slots_are_refused(slots, words):
    with pytest.raises(no.InputError, match=words):
        no.solve_oma([[1e4, 1e3]], slots=slots)
