"""The CSV tables of the baselines hold what only they have."""

import numpy as np
import pandas as pd
import pytest

import noma_opt as no


@pytest.fixture(scope="module")
def system():
    scenario = no.Scenario(clusters=3)
    return no.build_system(scenario, scenario.simulate(seed=0))


def test_each_user_has_the_length_of_its_slot(system, tmp_path):
    result = system.solve_oma(slots=[3, 1])
    no.save_result(tmp_path / "oma.csv", result)
    assert pd.read_csv(tmp_path / "oma.csv")["slot_length"].tolist() == [0.75, 0.25] * 3


def test_a_common_stream_has_a_row_with_no_rate_of_a_user(system, tmp_path):
    result = system.solve_rsma()
    no.save_result(tmp_path / "rsma.csv", result)
    table = pd.read_csv(tmp_path / "rsma.csv")
    assert table["position"].tolist() == [0, 1, 2] * 3
    np.testing.assert_allclose(table["power"], result.power.ravel())
    np.testing.assert_allclose(table["stream_rate"], result.stream_rate.ravel())
    np.testing.assert_allclose(table["rate"][table["position"] < 2], result.rate.ravel())
    assert table["rate"][table["position"] == 2].isna().all()
