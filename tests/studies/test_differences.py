import numpy as np
import pandas as pd
import pytest
from scipy import stats

import noma_opt as no
from tests.studies.small import STUDY, run

SCHEMES = [
    no.Scheme("NOMA"),
    no.Scheme("OMA", access="oma"),
    no.Scheme("Best", access="oma", slots="optimal"),
]


@pytest.fixture(scope="module")
def sweep():
    return run(STUDY.replace(schemes=SCHEMES, drops=40))


@pytest.mark.parametrize("kind", ["outage_as_zero", "common"])
@pytest.mark.parametrize("name", ["energy_efficiency", "worst_rate"])
def test_they_match_a_paired_t_test_and_the_jackknife(sweep, name, kind):
    differences = sweep.differences("OMA")
    assert list(differences.scheme) == ["NOMA", "Best"] * 2
    assert sweep.summary.outage[0] > 0
    for row in differences.to_dict("records"):
        drops = sweep.table[sweep.table.point == row["point"]].pivot(
            index="drop", columns="scheme", values=name
        )
        drops = drops.dropna() if kind == "common" else drops.fillna(0)
        own, other, column = drops[row["scheme"]], drops["OMA"], f"{name}_{kind}"
        interval = row[column] + np.array([-1, 1]) * row[f"{column}_ci95"]
        np.testing.assert_allclose(interval, stats.ttest_rel(own, other).confidence_interval())
        assert row[f"{column}_percent"] == pytest.approx(100 * (own.mean() / other.mean() - 1))
        without_one = 100 * (own.sum() - own) / (other.sum() - other)
        error = without_one.std(ddof=0) * np.sqrt(len(own) - 1)
        assert row[f"{column}_percent_ci95"] == pytest.approx(stats.t.ppf(0.975, len(own) - 1) * error, 0.05)
        if (name, kind) == ("energy_efficiency", "outage_as_zero"):
            assert (row["drops_ahead"], row["drops_behind"]) == ((own > other).sum(), (own < other).sum())


@pytest.mark.usefixtures("without_drawing")
def test_a_stored_sweep_gives_the_same_a_block_at_a_time(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr("noma_opt.studies.storage.store._ROWS_A_GROUP", 42)
    stored = run(STUDY.replace(schemes=SCHEMES, drops=40), tmp_path)
    pd.testing.assert_frame_equal(stored.differences("Best"), sweep.differences("Best"))
    assert "table" not in vars(stored)


def test_the_plot_shows_them_in_the_schemes_own_colours(sweep):
    lines = sweep.plot(against="OMA").axes[0].lines[1:]
    leads = sweep.differences("OMA").energy_efficiency_outage_as_zero_percent
    np.testing.assert_allclose([line.get_ydata() for line in lines], [leads[::2], leads[1::2]])
    assert [line.get_color() for line in lines] == [
        line.get_color() for line in sweep.plot().axes[0].lines[::2]
    ]


def test_a_scheme_that_serves_no_drop_gives_no_percentage():
    silent = no.Scheme("Silent", allocate=lambda system: np.zeros(system.users.shape))
    row = run(STUDY.replace(schemes=[SCHEMES[0], silent], vary={}, drops=3)).differences("Silent").iloc[0]
    assert row.energy_efficiency_outage_as_zero > 0
    assert row[["energy_efficiency_outage_as_zero_percent", "energy_efficiency_common"]].isna().all()


def test_an_unknown_or_lone_scheme_is_refused(sweep):
    with pytest.raises(no.InputError, match=r"is no scheme.*Best"):
        sweep.differences("Bset")
    with pytest.raises(no.InputError, match="no other scheme"):
        run(STUDY.replace(schemes=SCHEMES[:1], drops=1)).plot(against="NOMA")
