"""A network's result, saved and drawn."""

import numpy as np
import pandas as pd
import pytest

import noma_opt as no
from noma_opt.io.results.records import result_record

SPLITTING = np.array([[300, 800, 400], [200, 350, 500]])
IN_THE_TABLE = {"power", "stream_rate", "rate", "floor_price", "transmitter_power", "cap_price"}
IN_THE_TABLE |= {"status", "message", "feasible", "value", "upper_bound", "iterations", "method", "reason"}


@pytest.fixture(scope="module")
def network():
    """A batch of two by two, whose last problem is infeasible."""
    gain = np.multiply.outer([[1, 2], [3, 1e-3]], SPLITTING)
    return no.Network.rate_splitting(gain, min_rate=0.5, max_power=1, constraints=[no.TotalPower(0.02)])


@pytest.fixture(scope="module")
def batch(network):
    return no.solve(network)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".json", ".csv"])
@pytest.mark.parametrize("index", [..., (0, 0), (1, 1), (0, slice(1)), slice(0)])
def test_what_is_saved_is_loaded(tmp_path, batch, suffix, index):
    result = batch[index]
    no.save_result(tmp_path / f"a{suffix}", result)
    loaded, record = no.load_result(tmp_path / f"a{suffix}"), result_record(result)
    assert loaded.keys() >= (IN_THE_TABLE if suffix == ".csv" else record.keys())
    for name, value in loaded.items():
        np.testing.assert_array_equal(value, record[name], err_msg=name)
        assert np.shape(value) == np.shape(record[name])
        assert np.asarray(value).dtype.kind == np.asarray(record[name]).dtype.kind


def test_the_table_has_a_row_for_each_stream_user_and_transmitter(tmp_path, batch):
    text = "=HYPERLINK(1)"
    no.save_result(path := tmp_path / "a.csv", result_record(batch[0, 0]) | {"label": text, "most": np.inf})
    table = pd.read_csv(path, dtype=str)
    assert table["kind"].tolist() == ["stream"] * 3 + ["user"] * 2 + ["transmitter"]
    assert list(map(float, table["rate"].dropna())) == batch.rate[0, 0].tolist()
    assert set(table["label"]) == {f"'{text}"}
    table[::-1].to_csv(path, index=False)
    loaded = no.load_result(path)
    assert (loaded["label"], loaded["most"], loaded["power"].tolist()) == (
        text,
        np.inf,
        batch.power[0, 0].tolist(),
    )
    table.assign(format_version=2).to_csv(path, index=False)
    with pytest.raises(no.InputError, match="Upgrade"):
        no.load_result(path)
    table[:-1].to_csv(path, index=False)
    with pytest.raises(no.InputError, match="truncated"):
        no.load_result(path)


def tops(bars):
    return [bar.get_y() + bar.get_height() for bar in bars]


def test_the_figure_shows_the_powers_and_how_a_shared_stream_is_divided(network, batch):
    result = batch[0, 0]
    power, stream_rate, transmitters, users = no.plot_allocation(network[0, 0], result).axes
    is_on = result.power > 1e-6 * result.power.max()
    np.testing.assert_allclose(np.array(tops(power.patches))[is_on], 10 * np.log10(1e3 * result.power[is_on]))
    np.testing.assert_allclose(tops(stream_rate.patches), result.stream_rate)
    np.testing.assert_allclose(tops(transmitters.patches), 10 * np.log10(20), rtol=1e-6)
    own, shared = users.containers
    np.testing.assert_allclose(tops(own), result.stream_rate[1:])
    np.testing.assert_allclose(tops(shared), result.rate)


@pytest.mark.filterwarnings("error")
def test_a_figure_with_no_allocation_says_why(tmp_path, network, batch):
    problem = no.Problem([[[1e4], [1e3]]], min_rate=6)
    for what, result in (network[1, 1], batch[1, 1]), (problem, no.solve(problem)):
        figure = no.plot_allocation(what, result)
        figure.savefig(tmp_path / "a.svg")
        assert figure.get_suptitle().startswith(f"Infeasible: {result.message[:20]}")


def test_a_figure_needs_one_problem_and_its_result(network, batch):
    for what, result, cause in [
        (network, batch, "Pick it from the batch"),
        (no.Network.uplink([9, 4]), batch[0, 0], "is not one of"),
        (batch[0, 0], network[0, 0], "must be a Network"),
    ]:
        with pytest.raises(no.InputError, match=cause):
            no.plot_allocation(what, result)
