"""A study that grows reuses its rows, and one that changes never mixes them with new ones."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest

import noma_opt as no
from noma_opt.studies.measurements import COLUMNS, STATUSES
from noma_opt.studies.storage.recheck import _disagreement
from noma_opt.studies.storage.record import make_record
from tests.studies.small import SCENARIO, STUDY, assert_same_files, contents, run

pytestmark = pytest.mark.usefixtures("without_drawing")
NOMA, OMA = STUDY.schemes
BUDGET = no.Scheme("Budget", objective=no.SumRate(), constraints=[no.TotalPower(0.2)])
POWERS = {"total_power": ["12dBm", "20dBm", "30dBm"]}


@pytest.mark.parametrize(
    ("changes", "new_rows"),
    [
        ({"vary": POWERS}, [2, 3]),
        ({"schemes": [BUDGET, OMA, NOMA]}, [0, 3]),
        ({"vary": POWERS, "schemes": [NOMA, OMA, BUDGET]}, [2, 3, 4, 5, 8]),
        ({"vary": {"min_rate": [2, 1], **STUDY.vary}}, [0, 1, 2, 3]),
        ({"vary": {**STUDY.vary, "clusters": [3, 4]}}, [2, 3, 6, 7]),  # The number of users is fixed.
        ({"schemes": [OMA, NOMA]}, []),
    ],
)
def test_a_study_grows_by_its_new_rows_alone(tmp_path, computed, changes, new_rows):
    grown = STUDY.replace(**changes)
    run(grown, tmp_path / "fresh")
    run(STUDY, tmp_path / "grown", chunk_size=5)
    chunks = contents(tmp_path / "grown" / "chunks")
    computed.clear()
    run(grown, tmp_path / "grown", chunk_size=4)
    assert computed == (dict.fromkeys(range(1, 12), new_rows) if new_rows else {})
    assert_same_files(tmp_path / "fresh", tmp_path / "grown")
    assert chunks.items() <= contents(tmp_path / "grown" / "chunks").items()


def test_drops_points_and_schemes_grow_at_once(tmp_path, computed):
    grown = STUDY.replace(vary=POWERS, schemes=[NOMA, OMA, BUDGET], drops=15)
    run(STUDY, tmp_path)
    run(STUDY.replace(vary=POWERS, drops=5), tmp_path)
    computed.clear()
    table = run(grown, tmp_path).table
    assert [len(computed[drop]) for drop in (4, 5, 11, 12)] == [3, 5, 5, 9]
    pd.testing.assert_frame_equal(table, run(grown).table, check_exact=True)


def test_what_is_left_out_is_kept_and_comes_back(tmp_path, computed):
    whole = run(STUDY, tmp_path).table
    part = run(STUDY.replace(schemes=[OMA], vary={}), tmp_path)
    assert part.table.sum_rate.tolist() == whole.query("scheme == 'OMA' and point == 1").sum_rate.tolist()
    assert "earlier/results.parquet" in str(part)
    assert no.load_sweep(tmp_path / "earlier" / "results.parquet").table.equals(whole)
    computed.clear()
    assert run(STUDY, tmp_path).table.equals(whole)
    assert not computed


def assert_refused_then_recomputed(folder, study, cause):
    earlier, before = no.load_sweep(folder).table, contents(folder)
    with pytest.raises(no.InputError, match=f"{cause}.*`recompute=True`") as caught:
        run(study, folder)
    assert "delet" not in str(caught.value)
    assert contents(folder) == before
    fresh = run(study).table
    for options in ({"recompute": True}, {"recompute": True}, {}):
        pd.testing.assert_frame_equal(run(study, folder, **options).table, fresh, check_exact=True)
    (kept,) = (folder / "earlier").iterdir()
    assert no.load_sweep(kept).table.equals(earlier)


def test_an_addition_that_changes_the_drops_says_so(tmp_path):
    study = STUDY.replace(scenario=SCENARIO.replace(users=None), vary={"clusters": [3]}, drops=3)
    run(study, tmp_path)
    run(study.replace(vary={"clusters": [2, 3]}), tmp_path)
    larger = study.replace(vary={"clusters": [2, 3, 4]})
    assert_refused_then_recomputed(tmp_path, larger, "the drops themselves change.*was 3 and is now 4")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"constraints": [no.TotalPower(60)]}, r"its terms were .*TotalPower\(50\) and are now"),
        ({"constraints": [no.TotalPower(50)], "method": "global"}, "its method was None"),
        ({"constraints": [no.TotalPower(50)], "scenario": {"min_rate": 2}}, "its scenario was"),
    ],
)
def test_only_a_changed_scheme_is_recomputed(tmp_path, changes, cause):
    study = STUDY.replace(schemes=[OMA, no.Scheme("a", constraints=[no.TotalPower(50)])], drops=3)
    run(study, tmp_path)
    changed = study.replace(schemes=[OMA, no.Scheme("a", **changes)])
    assert_refused_then_recomputed(tmp_path, changed, f"Scheme 'a': {cause}")
    assert {*pd.concat(map(pd.read_parquet, tmp_path.glob("chunks/*-*-2.parquet"))).scheme} == {"a"}


def imported_budget(v):
    from own_settings import BUDGET

    return v.cluster_power.sum() <= BUDGET


@pytest.fixture
def settings(tmp_path, monkeypatch):
    (tmp_path / "own_settings.py").write_text("BUDGET = 0.9")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("own_settings")
    del sys.modules["own_settings"]


def test_a_limit_that_a_term_imports_counts_though_it_never_binds(tmp_path, settings):
    study = STUDY.replace(schemes=[no.Scheme("a", constraints=[imported_budget])], drops=2)
    assert run(study, tmp_path / "out").table.transmit_power.max() < 0.5
    settings.BUDGET = 0.5
    assert_refused_then_recomputed(tmp_path / "out", study.replace(drops=3), "values that they use")


def test_a_worker_that_reads_another_limit_is_noticed(settings):
    settings.BUDGET = 0.5  # As in a notebook: the module in memory is not the file that a worker reads.
    with pytest.raises(no.InputError, match="Scheme 'a': its terms come out differently on a worker"):
        run(STUDY.replace(schemes=[no.Scheme("a", constraints=[imported_budget])], drops=2), workers=2)


def within(limit):
    def allocate(system):
        free = no.solve(system.problem())
        is_over = free.cluster_power.sum() > limit
        return no.solve(system.problem(constraints=[no.TotalPower(limit)])) if is_over else free

    return STUDY.replace(schemes=[no.Scheme("own", allocate=allocate)], vary={}, drops=40)


def test_a_function_that_changes_one_row_is_noticed(tmp_path, computed):
    power = run(within(9.0), tmp_path).table.transmit_power
    computed.clear()
    run(within(8.0), tmp_path)
    assert 6 <= len(computed) <= 16
    assert power.argmax() > 0
    limit = power.nlargest(2).mean()
    assert_refused_then_recomputed(tmp_path, within(limit), f"drop {power.argmax()} now gives another")


def matched_filter(H, users):
    return H[users[:, 0]].conj().T


def nearly_matched_filter(H, users):
    return matched_filter(H, users) + 0.1 * matched_filter(H, users[:, ::-1])


@pytest.mark.parametrize("settings", [{}, {"constraints": [no.RateCap(8)]}], ids=["plain", "capped"])
def test_a_time_limit_hides_no_change_of_precoder(tmp_path, settings):
    def study(precoder, drops):
        scheme = no.Scheme("Mine", precoder=precoder, time_limit=60, **settings)
        return no.Study(scenario=SCENARIO.replace(clusters=2, min_rate=0.1), schemes=[scheme], drops=drops)

    run(study(matched_filter, 2), tmp_path)
    run(study(matched_filter, 3), tmp_path)
    assert_refused_then_recomputed(tmp_path, study(nearly_matched_filter, 4), "now give other gains")


def test_a_time_limit_hides_no_change_of_solver(tmp_path):
    def study(solver):
        scheme = no.Scheme("Mine", method="block", solver=solver, time_limit=60)
        return STUDY.replace(schemes=[scheme], vary={}, drops=2)

    run(study(lambda subproblem: subproblem.solve().rate), tmp_path)
    with pytest.raises(no.InputError, match="now gives another"):
        run(study(lambda subproblem: subproblem.min_rate), tmp_path)


@pytest.mark.parametrize(
    ("saved", "fresh", "verdict"),
    [
        (("stalled", 2.0, 0.5), ("optimal", 2.5, 0.0), None),
        (("failed", np.nan, np.nan), ("stalled", 2.5, 0.1), None),
        (("stalled", 2.0, 0.1), ("optimal", 2.5, 0.0), "value"),
        (("stalled", 2.6, 0.5), ("stalled", 2.0, 0.25), "value"),
        (("stalled", 2.0, 0.5), ("infeasible", np.nan, np.nan), "value"),
        (("converged", 2.0, 0.5), ("converged", 2.5, 0.5), "energy_efficiency"),
    ],
)
def test_rows_may_differ_only_as_a_time_limit_can_make_them(saved, fresh, verdict):
    def row(status, value, gap):
        given = {"status": STATUSES.index(status), "value": value, "energy_efficiency": value, "gap": gap}
        return np.array([given.get(name, 1) for name in COLUMNS])

    (scheme,) = make_record(no.Study(schemes=[no.Scheme("a", time_limit=1)]))["study"]["schemes"]
    assert _disagreement(row(*saved), row(*fresh), scheme, seconds=1.5) == verdict
    assert _disagreement(row(*saved), row(*fresh), scheme, seconds=1e-4) is not None


def fixed_budget(v):
    return v.cluster_power.sum() <= 0.03


def budget_by_clusters(v):
    return v.cluster_power.sum() <= 0.01 * len(v.present)


def budget_by_users(v):
    return v.cluster_power.sum() <= 0.005 * v.present.sum()


@pytest.mark.parametrize(
    ("probed", "cause"), [(16, "values that they use|terms were"), (1, "now gives another")]
)
@pytest.mark.parametrize("before", [fixed_budget, no.TotalPower(0.03)], ids=["own", "ready-made"])
def test_a_term_that_differs_only_with_fewer_clusters_is_noticed(
    tmp_path, monkeypatch, before, probed, cause
):
    study = STUDY.replace(schemes=[no.Scheme("a", constraints=[before])], vary={}, seed=0)
    with monkeypatch.context() as patch:
        patch.setattr("noma_opt.studies.storage.checksums._SIZES_PROBED", probed)  # 0.2.0 probed one.
        formed = run(study, tmp_path).table.clusters_formed
    assert formed[0] == 3 > formed.min()
    changed = study.replace(schemes=[no.Scheme("a", constraints=[budget_by_clusters])])
    assert_refused_then_recomputed(tmp_path, changed, f"({cause})")


def test_a_term_that_differs_only_in_smaller_clusters_is_noticed(tmp_path):
    def study(term):
        scheme = no.Scheme(
            "a", constraints=[term], users=lambda H: [[0, 1], [2, 3], [4, 5][: 1 + (H[0, 0].real > 0)]]
        )
        return STUDY.replace(scenario=SCENARIO.replace(min_rate=0), schemes=[scheme], vary={}, drops=6)

    run(study(budget_by_clusters), tmp_path)
    assert_refused_then_recomputed(tmp_path, study(budget_by_users), "now gives another")
