"""`solve` on files that have MATLAB's habits."""

import re
import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

import noma_opt as no
from noma_opt.cli.counting import counted_from
from tests.io.writers import MATLAB_WRITERS, cell, write_v6, write_v7, write_v73


def as_matlab(value):
    """Doubles, with at least two axes, and no further ones of length 1 at the end."""
    if isinstance(value, str | dict) or (isinstance(value, np.ndarray) and value.dtype == object):
        return value
    value = np.atleast_2d(np.asarray(value, float))
    while value.ndim > 2 and value.shape[-1] == 1:
        value = value[..., 0]
    return value


@pytest.fixture
def saved(tmp_path):
    def save(write=write_v7, **variables):
        write(tmp_path / "p.mat", {name: as_matlab(value) for name, value in variables.items()})
        return "p.mat"

    return save


def cells(*lists):
    return cell([as_matlab(entry) for entry in lists])


def gains(*shape):
    """(..., L, K, L), with beams that do not interfere."""
    clusters, users = shape[-2:]
    strength = np.random.default_rng(shape).uniform(1, 2, shape) * 1e5 / 10.0 ** np.arange(users)
    return strength[..., None] * np.eye(clusters)[:, None]


@pytest.mark.parametrize("batch", [(), (2,), (5,), (2, 3)])
@pytest.mark.parametrize("own", [(1, 1), (1, 3), (2, 1), (2, 2), (3, 2)])
def test_whole_arrays_survive_the_loss_of_their_trailing_axes(saved, solved, batch, own):
    rng = np.random.default_rng(0)
    numbers = {
        "gain": gains(*batch, *own),
        "min_rate": rng.uniform(0.5, 1, batch + own),
        "max_cluster_power": rng.uniform(0.1, 0.2, batch + own[:1]),
        "circuit_power": rng.uniform(1, 2, batch),
    }
    # A matrix could be anything, and 2 x 3 x 1 x 3 could be two problems with three clusters.
    flags = ["--axes", "batch,batch,clusters,users"] if len(batch) == 2 and own[0] == 1 else []
    np.testing.assert_allclose(
        solved(saved(**numbers), *flags)["power"], no.solve(no.Problem(**numbers)).power
    )


def test_a_vector_goes_along_the_axis_of_its_length(saved, solved):
    gain, floors, caps, budgets = gains(4, 3, 2), [2, 1], [0.01, 0.02, 0.03], [0.02, 0.03, 0.04, 0.05]
    right = no.solve(no.Problem(gain, floors, caps, constraints=[no.TotalPower(budgets)]))
    for turned in np.atleast_2d, lambda vector: np.atleast_2d(vector).T:
        file = saved(
            gain=gain, min_rate=turned(floors), max_cluster_power=turned(caps), power_budget=turned(budgets)
        )
        np.testing.assert_allclose(solved(file)["power"], right.power)
    capped = solved(saved(gain=gain, backhaul_cap=[7, 8, 9, 10]))
    np.testing.assert_allclose(capped["sum_rate"], [7, 8, 9, 10], rtol=1e-6)


def test_a_column_that_fits_the_batch_and_the_clusters_gets_a_note(saved, solved):
    column = solved(saved(gain=gains(2, 2, 1), max_cluster_power=[[0.01], [0.02]]))
    np.testing.assert_allclose(column["cluster_power"], [[0.01, 0.01], [0.02, 0.02]], rtol=1e-6)
    assert "one entry for each problem" in column["notes"][0]
    capped = solved(saved(gain=gains(2, 2, 1), backhaul_cap=[[7], [8]]))
    np.testing.assert_allclose(capped["sum_rate"], [7, 8], rtol=1e-6)
    row = solved(saved(gain=gains(2, 2, 1), max_cluster_power=[0.01, 0.02]))
    np.testing.assert_allclose(row["cluster_power"], [[0.01, 0.02], [0.01, 0.02]], rtol=1e-6)
    assert row["notes"] == []


@pytest.mark.parametrize("write", MATLAB_WRITERS)
def test_cells_and_structs_in_every_version(saved, solved, write):
    gain = [[300, 800, 40], [200, 35, 500]]
    right = no.solve(no.Network.rate_splitting(gain, max_power=1, objective=no.MaxMinRate()))
    variables = {"gain": gain, "decodes": cells([1, 2], [1, 3]).T, "owner": cells([1, 2], 1, 2)}
    variables |= {"transmitter": 1, "max_power": "30dBm", "objective": "max-min"}
    np.testing.assert_allclose(solved(saved(write, **variables))["rate"], right.rate)
    fields = {name: as_matlab(value) for name, value in variables.items()}
    np.testing.assert_allclose(solved(saved(write, problem=fields))["rate"], right.rate)


def test_version_4_and_sparse_gains(solved):
    right = no.solve(no.Network([[900, 40]], [[0, 1]], objective=no.SumRate()))
    variables = {"gain": csc_array([[900.0, 40]]), "decodes": [1.0, 2], "objective": "sum-rate"}
    for version in "45":
        savemat("p.mat", variables | {"gap": np.empty((0, 0))}, format=version)
        np.testing.assert_allclose(solved("p.mat")["power"], right.power)


TWO_CELLS = np.array([[900.0, 200, 4], [3, 5, 700]])
UPLINKS = np.array([[[900.0, 200]], [[300, 800]], [[400, 500]]])
OWN_ORDERS = [[[0, 1]], [[1, 0]], [[0, 1]]]


@pytest.mark.parametrize(
    ("gain", "stored", "decodes"),
    [
        (TWO_CELLS, cells([2, 1], 3), [[1, 0], [2]]),
        (TWO_CELLS, cells([[2], [1]], 3), [[1, 0], [2]]),
        (TWO_CELLS, cell([cells(2, 1), cells(3)]), [[1, 0], [2]]),
        (TWO_CELLS, [[2, 1], [3, 0]], [[1, 0], [2]]),
        (TWO_CELLS, [[2, 1], [3, np.nan]], [[1, 0], [2]]),
        (TWO_CELLS[::-1, 1:], cells(np.empty((0, 0)), [1, 2]), [[], [0, 1]]),
        (TWO_CELLS[:, ::2], [1, 2], [[0], [1]]),
        (UPLINKS[0], [2, 1], [[1, 0]]),
        (UPLINKS, [2, 1], [[1, 0]]),
        (UPLINKS, [[1, 2], [2, 1], [1, 2]], OWN_ORDERS),
        (UPLINKS, cells([1, 2], [2, 1], [1, 2]).T, OWN_ORDERS),
        (UPLINKS, cell([cells([1, 2]), cells([2, 1]), cells([1, 2])]), OWN_ORDERS),
        ([TWO_CELLS] * 2, np.vstack([cells([2, 1], 3), cells([1, 2], 3)]), [[[1, 0], [2]], [[0, 1], [2]]]),
        ([[[900], [40]]] * 3, cells(1, 1), [[0], [0]]),
        ([[[900]]] * 3, 1, [[0]]),
        ([[900], [40]], cells(1, 1), [[0], [0]]),
    ],
)
def test_the_ways_to_write_decodes(saved, solved, gain, stored, decodes):
    right = no.solve(no.Network(gain, decodes, min_rate=0.1, objective=no.LeastPower()))
    got = solved(saved(gain=gain, decodes=stored, min_rate=0.1, objective="least-power"))
    np.testing.assert_allclose(got["power"], right.power, strict=True)


def test_the_usual_networks_and_a_batch_at_the_end(saved, solved):
    common = {"min_rate": 0.1, "objective": no.LeastPower()}
    for right, variables in [
        (no.Network.uplink([900, 40], order=[1, 0], **common), {"gain": [[900], [40]], "order": [2, 1]}),
        (no.Network.uplink(TWO_CELLS, [0, 0, 1], **common), {"gain": TWO_CELLS, "cell": [1, 1, 2]}),
        (no.Network.uplink(UPLINKS[:, 0], **common), {"gain": UPLINKS[:, 0].T, "axes": "users,drops"}),
    ]:
        got = solved(saved(**variables, network="uplink", min_rate=0.1, objective="least-power"))
        np.testing.assert_allclose(got["power"], no.solve(right).power)


def test_the_distortion_has_the_axes_of_the_gains(saved, solved):
    distortion = 0.01 * TWO_CELLS[::-1]
    right = no.solve(no.Network(TWO_CELLS, [[0, 1], [2]], distortion=distortion, objective=no.LeastPower()))
    file = saved(gain=TWO_CELLS.T, distortion=distortion.T, decodes=cells([1, 2], 3), objective="least-power")
    np.testing.assert_allclose(solved(file, "--axes", "streams,receivers")["power"], right.power)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"decodes": cells([2, 1], 4)}, "receiver 2 decodes stream 4, but the streams are 1 to 3"),
        ({"decodes": cells([2, 2], 3)}, "receiver 1 decodes stream 2 twice"),
        ({"decodes": cells(1, 3)}, "No receiver decodes stream 2."),
        ({"decodes": cells([1, 0], 2)}, "count from 1. If you count from 0, give `count_from=0`"),
        ({"decodes": cells([1, 2.5], 3)}, "holds 2.5"),
        ({"decodes": cells(1, 2, 3)}, "has 3 entries, but `gain` has 2 receiver(s)"),
        (
            {"owner": [1, 3, 3]},
            "user 2 has no stream, though stream 2 belongs to user 3. Number the users from 1",
        ),
        ({"gain": TWO_CELLS * [1, 1, -1]}, "`gain` at (1, 3) is -4"),
        ({"gain": cells(1, 2)}, "is a cell array"),
        ({"min_rate": [1, 2]}, "`min_rate` is 1 x 2, but must be one number or users, which is 3"),
        ({"max_power": [1, 1, 1e-6]}, "transmitter 3 needs"),
        ({"power_budget": 1e-6}, "of `power_budget`, whose limit is 1e-06"),
    ],
)
def test_messages_count_from_one(saved, solve, variables, cause):
    assert cause in solve(saved(**{"gain": TWO_CELLS, "decodes": cells([1, 2], 3)} | variables))[2]


def test_a_limit_on_each_antenna(solved):
    precoder, limit = np.array([[0.6j], [0.8]]), np.array([[0.036, 0.032], [0.0036, 1]])
    savemat("p.mat", {"gain": [[[1e4, 1e3, 1e3]]] * 2, "precoder": precoder, "per_antenna_power": limit})
    np.testing.assert_allclose(solved("p.mat")["cluster_power"], [[0.05], [0.01]], rtol=1e-6)


def test_a_matlab_string_is_named(saved, solve):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    # An object, as MATLAB saves one: its flags, name and class, and an array that points to its contents.
    text, flags, size, matrix = 1, 6, 5, 14
    pointer = element(flags, struct.pack("<II", 13, 0)) + element(size, struct.pack("<ii", 1, 1))
    pointer += element(text, b"") + element(flags, bytes(4))
    names = b"".join(element(text, name) for name in (b"objective", b"MCOS", b"string"))
    with open(saved(write_v6, gain=[1e4, 1e3]), "ab") as file:
        file.write(
            element(matrix, element(flags, struct.pack("<II", 17, 0)) + names + element(matrix, pointer))
        )
    assert re.search("objective in p.mat cannot be read.*single quotes", solve("p.mat")[2])


def test_only_places_are_shifted():
    message = "clusters 0, 2 and 9 need 3.0 dBm; stream 1 has 2 transmitters, not 'user 0' or 2 users"
    shifted = "clusters 1, 3 and 10 need 3.0 dBm; stream 2 has 2 transmitters, not 'user 0' or 2 users"
    assert (counted_from(0, message), counted_from(1, message)) == (message, shifted)


def test_a_file_from_scipy_can_count_from_zero(saved, solved):
    file = saved(gain=TWO_CELLS, decodes=cells([0, 1], 2), objective="least-power")
    assert solved(file, "--count-from", "0")["status"] == "optimal"


def test_a_large_file_is_refused_before_it_is_read(saved, solve):
    with h5py.File(saved(write_v73, min_rate=1), "r+") as file:
        gain = file.create_dataset("gain", (64, 2, 64, 2**20), float, chunks=(1, 1, 1, 16))
        gain.attrs["MATLAB_class"] = np.bytes_("double")
    assert "past the limit of 4 GiB" in solve("p.mat")[2]
    savemat("p.mat", {"gain": csc_array((2**20, 2**12))})
    assert "past the limit of 4 GiB" in solve("p.mat")[2]
