import shutil

import pandas as pd

import noma_opt as no
from noma_opt.studies.paper import OPTIMAL_SLOTS, POWER_STUDY
from noma_opt.studies.reproduction import reproduce_figures
from tests.oracle import DATA


def test_the_power_sweep_that_0_2_0_stored_grows_by_the_optimal_slots(tmp_path, monkeypatch):
    out = shutil.copytree(DATA / "released" / "0.2.0" / "reproduce", tmp_path / "out")
    stored = no.load_sweep(out / "ee-vs-power").table
    old_chunks = {path: path.read_bytes() for path in out.glob("ee-vs-power/chunks/*")}
    monkeypatch.setattr("noma_opt.studies.reproduction.STUDIES", {"ee-vs-power": POWER_STUDY})
    ((sweep, files),) = reproduce_figures(
        out, 3, 0, workers=1, scheduler=None, progress=False, recompute=False
    )

    is_new = sweep.table.scheme.isin(OPTIMAL_SLOTS.values())
    pd.testing.assert_frame_equal(sweep.table[~is_new].reset_index(drop=True), stored, check_exact=True)
    assert all(path.read_bytes() == content for path, content in old_chunks.items())
    new_chunks = set(out.glob("ee-vs-power/chunks/*")) - set(old_chunks)
    assert sum(len(pd.read_parquet(path)) for path in new_chunks) == is_new.sum() == 3 * 9 * 2
    assert all(file.stat().st_size for file in files)
