"""Study files as people save and mistype them, the shipped examples, and the two commands."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import noma_opt as no
from noma_opt.cli.app import main
from noma_opt.studies.storage.record import make_record
from tests.studies.small import SCENARIO, run

EXAMPLES = Path(__file__).parents[2] / "examples"
TEXT = """\
title = "Müller's cell"
drops = 3
seed = 5

[scenario]
clusters = 2
bandwidth = "20MHz"

[vary]
total_power = ["20dBm", "1 W"]

[[scheme]]
name = "Budget"
objective = "sum-rate"
constraints.power_budget = "500mW"
scenario.array = "digital"

[[scheme]]
name = "TDMA"
access = "oma"
"""
MEANT = no.Study(
    title="Müller's cell",
    drops=3,
    seed=5,
    scenario=no.Scenario(clusters=2, bandwidth=20e6),
    vary={"total_power": [0.1, 1.0]},
    schemes=[
        no.Scheme(
            "Budget", objective=no.SumRate(), constraints=[no.TotalPower(0.5)], scenario={"array": "digital"}
        ),
        no.Scheme("TDMA", access="oma"),
    ],
)


def load(folder, data, **changes):
    (folder / "study.toml").write_bytes(data.encode() if isinstance(data, str) else data)
    return no.load_study(folder / "study.toml", **changes)


def command(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    return ended.value.code


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        "# Größe\n".encode("cp1252") + TEXT.encode(),
        TEXT.replace("total_power", "Total-Power").replace('"oma"', '"OMA"').replace("sum-rate", "Sum_Rate"),
        TEXT.replace("drops = 3", "format_version = 1\ndrops = 3.0").replace(
            "clusters = 2", "clusters = 2.0"
        ),
        TEXT.replace("drops = 3", 'drops = "3"').replace("clusters = 2", 'clusters = "2"\nthreshold = "0.8"'),
        TEXT.replace("clusters = 2", "clusters = 2\nmin_rate = 1.000"),
    ],
    ids=itertools.count(),
)
def test_every_form_is_the_same_study(tmp_path, data):
    assert make_record(load(tmp_path, data)) == make_record(MEANT)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("bandwidth", "bandwith", r"\[scenario\] has the unknown key 'bandwith'. Did you mean 'bandwidth'"),
        ("[vary]", "[varry]", "Did you mean 'vary'"),
        ("access", "acess", r"\[\[scheme\]\] 2 .* Did you mean 'access'"),
        ("sum-rate", "sumrate", "Did you mean 'sum-rate'"),
        ('"digital"', '"digitall"', "Did you mean 'digital'"),
        ('"20MHz"', "20e6", "bandwidth in .* no unit. Give one, as in 50MHz"),
        ('"20dBm"', "20", r"total_power in \[vary\] is 20 with no unit"),
        ('"20dBm"', '"20dB"', "unknown unit 'dB'. Did you mean"),
        ('"500mW"', "0.5", "`power_budget` .* no unit"),
        ('"20MHz"', "20MHz", "line 7.*goes in quotes"),
        ('"20MHz"', "“20MHz”", "straight quotes"),
        ("clusters = 2", "clusters = [2, 3]", r"move it under \[vary\]"),
        ("clusters = 2", "drops = 2", "top of the file"),
        ("clusters = 2", "min_rate = 0,5", "decimal point"),
        ("clusters = 2", "min_rate = nan", "`min_rate` is nan"),
        ("clusters = 2", 'total_power = "1W"', "in both"),
        ("drops = 3", "drops = 3.000", "`drops` is 3.000, but must be a whole number"),
        ("clusters = 2", "users = 14.000", "`users` is 14.000, but must be a whole number"),
        (TEXT, f"```toml\n{TEXT}```", "Remove the lines"),
        ("seed = 5", "clusters = 5", r"belongs under \[scenario\]"),
        ("seed = 5", "seed = 5\nseed = 6", "only once"),
        ("seed = 5", "format_version = 2", "format_version 2, which is newer"),
        ("scenario.array", "array", "Write scenario.array"),
        ('name = "TDMA"', "", "has no name"),
        ('access = "oma"', "users = 40", "belongs in `scenario`"),
        ('access = "oma"', 'precoder = "mf"', "Write scenario.precoder"),
        ('access = "oma"', "alpha = 2", "`alpha` does not go with"),
        ('access = "oma"', 'objective = "alpha-fair"', "needs `alpha`"),
        ('access = "oma"', "constraints.min_sinr = 3", "no unit"),
        ('access = "oma"', "gap = 2", "gap"),
        ('["20dBm", "1 W"]', '"20dBm"', "must be a list"),
        ("[[scheme]]", "[scheme]", "double brackets"),
        ("[vary]", "[channels]\n[vary]", "No channel file"),
        (TEXT, "# nothing", "holds no settings"),
    ],
    ids=itertools.count(),
)
def test_mistakes_are_named_with_their_fix(tmp_path, right, wrong, message):
    with pytest.raises(no.InputError, match=f"study.toml.*{message}"):
        load(tmp_path, TEXT.replace(right, wrong))


@pytest.mark.parametrize(
    ("keys", "meant"),
    [
        ('access = "SDMA"\ngap = 1e-3\ntime_limit = "3s"', {"access": "sdma", "gap": 1e-3, "time_limit": 3}),
        ('method = "Block"\nsolver = "Closed_Form"', {"method": "block", "solver": "closed-form"}),
        ('split = "Fixed"\nshares = [1, 3]', {"shares": np.array([1.0, 3.0])}),
        ('decay = "0.5"', {"split": "fractional", "decay": 0.5}),
        ("users = [[0, 1], [2]]", {"users": [(0, 1), (2,)]}),
        ("weights = [1, 2]", {"objective": no.EnergyEfficiency(weights=[1, 2])}),
        (
            'objective = "Alpha Fair"\nalpha = 2\nper_power = true',
            {"objective": no.AlphaFairness(2, per_power=True)},
        ),
        ('constraints.min_sinr = "10dB"', {"constraints": [no.SinrFloor(10)]}),
        (
            'scenario = {beams="MATCHED", phase_bits=3, array_rows=10, csi_error=0.1, pairing="Random"}',
            {
                "scenario": {
                    "beams": "matched",
                    "phase_bits": 3,
                    "array_rows": 10,
                    "csi_error": 0.1,
                    "pairing": "random",
                }
            },
        ),
    ],
    ids=itertools.count(),
)
def test_the_keys_of_a_scheme(tmp_path, keys, meant):
    study = load(tmp_path, f'[[scheme]]\nname = "a"\n{keys}')
    assert make_record(study) == make_record(no.Study(schemes=[no.Scheme("a", **meant)]))


def test_a_name_in_an_unknown_code_page_is_not_guessed(tmp_path):
    with pytest.raises(no.InputError, match="Save it as UTF-8"):
        load(tmp_path, TEXT.encode("cp1252"))


def test_a_default_that_is_varied_away_does_not_clash(tmp_path):
    study = load(tmp_path, "[scenario]\nrf_chains = 4\n[vary]\nclusters = [2, 4]")
    assert [(each.clusters, each.rf_chains) for each in study.scenarios()[::2]] == [(2, 4), (4, 4)]


def test_the_channel_file_is_found_beside_the_study(tmp_path):
    snapshots = np.array([SCENARIO.simulate(seed).H for seed in range(3)])
    np.save(tmp_path / "H.npy", snapshots.T)
    text = '[channels]\nfile = "H.npy"\naxes = "antennas,users,time"\nnoise = "-90dBm"'
    study = load(tmp_path, text, channels={"conjugate": True})
    np.testing.assert_array_equal(study.snapshots(), snapshots.conj())
    assert (study.drop_count(), study.scenarios()[0].noise) == (3, pytest.approx(1e-12, abs=0))
    with pytest.raises(no.InputError, match="no unit"):
        load(tmp_path, text.replace('"-90dBm"', "90"))
    np.save(tmp_path / "H.npy", snapshots.T.real)
    np.save(tmp_path / "imag.npy", snapshots.T.imag)
    study = load(tmp_path, f'{text}\nimaginary = "imag.npy"\nsubcarriers = 4')
    np.testing.assert_allclose(study.snapshots(), 2 * snapshots)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_examples_run(path, tmp_path):
    channels = None
    if "[channels]" in path.read_text():
        np.save(tmp_path / "H.npy", no.Scenario().simulate().H)
        channels = {"file": tmp_path / "H.npy"}
    study = no.load_study(path, drops=1, channels=channels)
    sweep = run(study.replace(vary={name: values[:2] for name, values in study.vary.items()}))
    assert sweep.summary.failed.sum() == 0
    assert sweep.summary.optimal.sum() > 0


def test_the_python_example_runs(monkeypatch):
    done, run_study = [], no.run_study
    monkeypatch.setattr(no, "run_study", lambda study, _: done.append(run_study(study.replace(drops=1))))
    runpy.run_path(str(EXAMPLES / "own_terms.py"))
    efficiency = done[0].table.query("point == 3").energy_efficiency.to_numpy()
    assert (efficiency[1:] <= efficiency[0] * (1 + 1e-7)).all()
    assert efficiency.min() < 0.99 * efficiency[0]


@pytest.mark.parametrize(("script", "studies"), [("own_parts.py", 1), ("when_noma_wins.py", 5)])
def test_the_other_python_examples_run(tmp_path, monkeypatch, script, studies):
    done, run_study = [], no.run_study

    def run_briefly(study, out):
        Path(out).mkdir(parents=True)
        ends = {name: values[:: len(values) - 1] for name, values in study.vary.items()}
        done.append(run_study(study.replace(scenario=study.scenario.replace(clusters=2), drops=1, vary=ends)))
        return done[-1]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(no, "run_study", run_briefly)
    runpy.run_path(str(EXAMPLES / script))
    assert len(done) == studies
    for sweep in done:
        assert sweep.summary.failed.sum() == 0
        assert (sweep.summary.groupby("scheme").outage.min() == 0).all()


def test_sweep_command(tmp_path, capsys, monkeypatch):
    load(tmp_path, TEXT)
    arguments = ["sweep", tmp_path / "study.toml", "--out", tmp_path / "out", "--drops", 4, "--workers", 1]
    assert command(*arguments) == 0
    printed = capsys.readouterr()
    assert "counts an outage as zero" in printed.out
    expected = run(MEANT.replace(drops=4)).table
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out" / "results.parquet"), expected)
    assert (tmp_path / "out" / "plot.png").read_bytes().startswith(b"\x89PNG")

    assert command(*arguments, "--seed", 6) == 2
    assert "--seed was 5 and is now 6" in capsys.readouterr().err

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("noma_opt.studies.storage.store.Store.merge", interrupt)
    assert command(*arguments, "--drops", 5) == 130
    assert "the same command resumes" in capsys.readouterr().err


def test_a_mistyped_study_starts_no_work(tmp_path, capsys):
    (tmp_path / "study.toml").write_text("dorps = 5")
    assert command("sweep", tmp_path / "study.toml", "--out", tmp_path / "out") == 2
    assert "Did you mean 'drops'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_reproduce_command(tmp_path, monkeypatch):
    monkeypatch.setattr("noma_opt.studies.reproduction._WORTH_WORKERS_DROPS", 6)
    children = psutil.Process().children()
    assert command("reproduce", "--out", tmp_path, "--drops", 6, "--workers", 2) == 0
    assert psutil.Process().children() == children
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.p*")}
    assert command("reproduce", "--out", tmp_path, "--drops", 6) == 0
    assert {path: path.stat().st_mtime_ns for path in written} == written
    for name in ("ee-vs-power", "ee-se-vs-rf-chains"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    column = "energy_efficiency_outage_as_zero"
    power = pd.read_csv(tmp_path / "ee-vs-power.csv").pivot(index="total_power_dBm", columns="scheme")[column]
    assert (
        power["NOMA MaxEE"].diff().dropna() > -1e-6
    ).all()  # The clusters stay, so more power cannot harm.
    for rival in ("NOMA MaxSE", "NOMA MaxEE by Algorithm 1"):
        assert (power[rival] <= power["NOMA MaxEE"] + 1e-6).all()
    assert power.loc[50, "NOMA MaxSE"] < power.loc[50, "NOMA MaxEE"] / 2

    table = no.load_sweep(tmp_path / "ee-se-vs-rf-chains").table
    circuit = (
        (table.consumed_power - table.transmit_power / 0.38).groupby([table.scheme, table.rf_chains]).mean()
    )
    assert circuit["NOMA MaxEE, hybrid", 8] == pytest.approx(21.48)
    assert circuit["NOMA MaxEE, digital", 8] == pytest.approx(20.2)
    assert circuit["OMA MaxSE, digital with phase shifters", 32] == pytest.approx(220.2)
