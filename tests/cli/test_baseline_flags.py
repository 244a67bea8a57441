"""`--slots` and `--evm` of `run`, and `--against` of `sweep`."""

import numpy as np
import pandas as pd
import pytest

import noma_opt as no
from noma_opt.cli.app import main
from tests.system.cells import simulated


@pytest.mark.parametrize(("typed", "slots"), [("equal", "equal"), ("Optimal", "optimal"), ("3,1", [3, 1])])
def test_slots_reach_the_oma_baseline(answer, typed, slots):
    record = answer("--clusters", 2, "--slots", typed)
    expected = simulated(clusters=2)[0].solve_oma(slots=slots)
    assert record["oma_energy_efficiency"] == expected.energy_efficiency
    assert record["oma_slot_length"] == expected.slot_length.tolist()


def test_the_report_gives_the_lengths_and_bad_slots_name_the_flag(run):
    assert "the slots take 75.0%, 25.0% of the time" in run("--clusters", 2, "--slots", "3,1")[1]
    assert "the slots are equal, as in the paper; the fair baseline is --slots optimal" in run()[1]
    for typed in ("best", "1,2,3", "0,0", "a,b", ""):
        code, _, error = run("--clusters", 2, "--slots", typed)
        assert (code, "--slots" in error) == (2, True)


def test_evm_is_in_every_scheme_and_in_the_saved_result(answer):
    record = answer("--clusters", 2, "--evm", 0.05, "--save", "result.npz")
    system, _ = simulated(clusters=2, evm=0.05)
    assert record["energy_efficiency"] == no.solve(system.problem()).energy_efficiency
    assert record["oma_energy_efficiency"] == system.solve_oma().energy_efficiency
    assert "algorithm1_status" not in record
    saved = no.load_result("result.npz")
    np.testing.assert_allclose(
        no.Problem(saved["gain"], evm=saved["evm"]).rates(saved["power"]), saved["rate"]
    )


def test_evm_goes_with_gains_but_not_with_algorithm_1(run, answer):
    np.save("gains.npy", [[[5e3], [2e2]]])
    record = answer("--gains", "gains.npy", "--evm", 0.1, "--circuit-power", "5W")
    problem = no.Problem([[[5e3], [2e2]]], max_cluster_power=1, circuit_power=5, evm=0.1)
    assert record["energy_efficiency"] == pytest.approx(no.solve(problem).energy_efficiency)
    code, _, error = run("--clusters", 2, "--evm", 0.1, "--method", "block")
    assert (code, "distortion" in error) == (2, True)


def test_a_sweep_prints_and_saves_its_leads_and_checks_the_name_first(tmp_path, capsys):
    (tmp_path / "study.toml").write_text("drops = 3\nscenario.clusters = 2")

    def sweep(against):
        with pytest.raises(SystemExit) as stopped:
            main(
                ["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--against", against]
            )
        return stopped.value.code, *capsys.readouterr()

    code, _, error = sweep("TDMA")
    assert (code, "--against" in error, (tmp_path / "out").exists()) == (2, True, False)
    code, printed, _ = sweep("OMA")
    column = "energy_efficiency_outage_as_zero_percent"
    lead = no.load_sweep(tmp_path / "out").differences("OMA")[column].item()
    assert (code, f"{lead:+.2f} +-" in printed) == (0, True)
    assert pd.read_csv(tmp_path / "out" / "differences.csv")[column].item() == pytest.approx(lead)
    assert (tmp_path / "out" / "differences.png").exists()
