"""`solve` on files from Python, against the same problems stated in Python."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import noma_opt as no
from tests import oracle

GAIN = np.array([[[9e4, 0], [2e3, 8], [4e2, 20]], [[0, 7e4], [9, 3e3], [15, 5e2]]])
HYBRID = {
    "gain": [[300, 60, 0], [0, 0, 60]],
    "decodes": [[1, 0], [2]],
    "owner": [0, 1, 1],
    "transmitter": [0, 1, 1],
    "band": 0.5,
    "min_rate": 2,
    "max_power": 2,
}


def write_json(encoding="utf-8", **variables):
    Path("p.json").write_text(json.dumps(variables, default=np.ndarray.tolist), encoding=encoding)
    return "p.json"


def test_variables_and_flags_state_the_same_problem(solved):
    terms = {"objective": no.SumRate([2, 1, 1]), "constraints": [no.TotalPower(0.1), no.SinrFloor(2)]}
    right = no.solve(no.Problem(GAIN, min_rate=0.5, max_cluster_power=[0.04, 1], **terms))
    variables = {"min_rate": 0.5, "max_cluster_power": [0.04, 1], "objective": "sum-rate"}
    variables |= {"weights": [2, 1, 1], "power_budget": 0.1, "min_sinr": 2}
    np.savez("p.npz", gain=GAIN, **variables)
    np.save("gain.npy", GAIN)
    flags = "--min-rate 0.5 --max-cluster-power 40mW,1W --objective sum-rate --weights 2,1,1"
    flags += f" --power-budget 20dBm --min-sinr {10 * np.log10(2)}dB"
    for arguments in (
        ["p.npz"],
        [write_json("utf-16", gain=GAIN, **variables | {"power_budget": "100 mW", "gap": None})],
        ["gain.npy", *flags.split()],
    ):
        saved = solved(*arguments)
        np.testing.assert_allclose(saved["power"], right.power, rtol=1e-6)
        np.testing.assert_allclose(saved["rate"], oracle.rates(GAIN, saved["power"]))
        assert saved["power_budget_price"] == pytest.approx(right.constraint_price[0])
    assert solved("p.npz", "--power-budget", "50mW")["power"].sum() == pytest.approx(0.05)


def test_a_network_with_lists_of_different_lengths(solved):
    np.savez("p.npz", **HYBRID | {"decodes": [[1, 0], [2, -1]]})
    for file in "p.npz", write_json(**HYBRID):
        saved = solved(file, "--objective", "least-power", "--plot", "p.png")
        np.testing.assert_allclose(saved["power"], [15 / 300, 0, 15 / 60], atol=1e-5)
    assert Path("p.png").stat().st_size


def test_gap_and_time_limit_reach_the_solver(solved):
    file = write_json(gain=[[[90, 25]], [[40, 60]]], min_rate=0, max_cluster_power=1, circuit_power=2)
    assert solved(file)["method"] == "sca"
    assert solved(file, "--gap", "0.01")["method"] == "global"
    assert solved(file, "--gap", "1e-9", "--time-limit", "1e-9")["status"] != "optimal"


def test_a_problem_with_no_allocation_is_saved_and_counted(solve):
    code, _, err = solve(write_json(gain=GAIN, min_rate=6), "--save", "out.json")
    assert (code, no.load_result("out.json")["status"]) == (1, "infeasible")
    assert err.startswith("Infeasible: ")
    code, out, err = solve(write_json(gain=[GAIN] * 3, min_rate=[[[1]], [[6]], [[1]]]), "--save", "out.json")
    assert (code, no.load_result("out.json")["feasible"].tolist()) == (0, [True, False, True])
    assert "2 optimal, 1 infeasible" in out
    assert "1 of 3 problems have no allocation. The first is problem 1" in err


@pytest.mark.parametrize(
    ("variables", "gain"),
    [
        ({"axes": ["users", "beams", "clusters"]}, GAIN.transpose(1, 2, 0) + 1),
        ({"network": "uplink", "max_power": 0.2}, np.array([200.0, 900, 40])),
        (
            {"network": "carriers", "users": [[0, 1], [1]], "axes": "carriers,users", "min_rate": 2},
            np.array([[900.0, 400], [30, 70]]),
        ),
    ],
)
def test_the_gain_price_is_the_slope_in_the_gains_as_the_file_has_them(solved, variables, gain):
    price = solved(write_json(gain=gain, **variables), "--gain-price")["gain_price"]
    step = 1e-3 * gain * np.random.default_rng(0).uniform(0.1, 1, gain.shape)
    up, down = (solved(write_json(gain=gain + sign * step, **variables))["value"] for sign in (1, -1))
    assert (price * step).sum() == pytest.approx((up - down) / 2, rel=1e-3)


@pytest.mark.parametrize(
    ("variables", "flags", "cause"),
    [
        ({"min_rat": 1, "Gap": 1}, "", "'min_rat' (did you mean 'min_rate'?), 'Gap' (did you mean 'gap'?)"),
        ({"gain": None}, "", "no variable `gain`"),
        ({"gain": [[1, 2], [3, 4]]}, "", "must be clusters x users x beams"),
        ({"gain": [[[1], [2, 3]]]}, "", "not a rectangular array"),
        ({"max_power": 1}, "", "Its caps are `max_cluster_power`"),
        ({"max_cluster_power": None}, "", 'Write "inf"'),
        ({"max_cluster_power": "30"}, "", "with no unit"),
        ({"owner": [0]}, "", "A network needs `decodes`"),
        ({"objective": "sumrate"}, "", "Did you mean 'sum-rate'?"),
        ({"objective": 3}, "", "must be a text"),
        ({"per_power": 2}, "", "true or false"),
        ({"gap": 2}, "", "`gap` is 2"),
        ({}, "--gap=2", "--gap is 2"),
        ({}, "--weights 1,2", "--weights has shape (2,)"),
        ({}, "--axes usres,clusters,beams", "Did you mean 'users'?"),
        ({}, "--axes users,clusters,beams", "3 cluster(s) of 2 user(s), and 2 beam(s)"),
        ({}, "--axes users,users,beams", "names the users twice"),
        ({}, "--save p.json", "would overwrite"),
        ({"gain": [GAIN] * 2}, "--plot a.png", "holds a batch"),
        ({"format_version": 2}, "", "Upgrade"),
        (HYBRID | {"decodes": [[1, 0], [3]]}, "", "receiver 1 decodes stream 3, but the streams are 0 to 2"),
    ],
)
def test_a_mistake_is_named(solve, variables, flags, cause):
    code, _, err = solve(write_json(**{"gain": GAIN} | variables), *flags.split())
    assert code == 2
    assert cause in err


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"gain": [1,\n 2,]}', "line 2"), ('{"gap": 1, "gap": 2}', "'gap' twice"), ("[1]", "one object")],
)
def test_json_that_is_no_problem(solve, text, cause):
    Path("p.json").write_text(text)
    assert cause in solve("p.json")[2]


def test_a_warning_is_saved_among_the_notes(solved):
    assert "the same for every problem" in solved(write_json(gain=[GAIN] * 3, rate_cap=[9, 8, 7]))["notes"][0]


def test_nothing_is_unpickled(solve):
    np.savez("p.npz", gain=np.ones((2, 3)), decodes=np.array([[1, 0], [2]], object))
    assert "Pad lists of different lengths with -1" in solve("p.npz")[2]


@pytest.mark.parametrize(
    ("shape", "cause"), [((2**20, 64, 2, 64), "past the limit of 4 GiB"), ((1, 5000), "5,000 streams")]
)
def test_a_file_over_the_limits_is_refused_from_its_headers(solve, shape, cause):
    np.savez("p.npz", decodes=[[0]])
    with zipfile.ZipFile("p.npz", "a") as archive, archive.open("gain.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    assert cause in solve("p.npz")[2]
