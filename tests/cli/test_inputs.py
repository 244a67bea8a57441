"""`run` on files of gains, and on channel files that need options."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.io import savemat

import noma_opt as no
from tests import oracle
from tests.io.writers import LAYOUTS

GAIN = np.array([[[9e3, 2.0], [4e2, 9.0]], [[1.0, 5e3], [7.0, 3e2]]])
OWN = ("--circuit-power", "2W", "--total-power", "500mW")


@pytest.mark.parametrize(
    ("flags", "efficiency"),
    [
        ("plain.npy --clusters 2", 10.21),
        ("deepmimo_scaled.npy --axes DeepMIMO --clusters 2", 10.21),
        ("grid.npy --axes users,rows,columns --clusters 2", 10.21),
        ("h_real.npy --imaginary h_imag.npy --clusters 2", 10.21),
        ("rt_pair.npy --axes sionna-rt --clusters 2", 10.21),
        ("octave.h5 --users-per-cluster 1", 11.45),
    ],
)
def test_channel_files_give_the_efficiency_of_their_clean_form(answer, monkeypatch, flags, efficiency):
    monkeypatch.chdir(LAYOUTS)
    assert answer(*flags.split())["energy_efficiency"] == pytest.approx(efficiency, abs=0.005)


def test_gains_in_every_form_pose_the_same_problem(answer):
    np.save("g.npy", GAIN)
    np.save("raw.npy", GAIN * 1e-12)
    savemat("g.mat", {"G": GAIN, "other": np.ones((3, 3))})
    table = np.hstack([list(np.ndindex(2, 2)), GAIN.reshape(4, 2)])
    np.savetxt("g.csv", table, delimiter=",", header="cluster,position,beam1,beam2", comments="")
    problem = no.Problem(GAIN, min_rate=1, max_cluster_power=0.25, circuit_power=2, amplifier_efficiency=0.38)
    for form in (["g.npy"], ["g.mat"], ["g.csv"], ["raw.npy", "--noise", "-90dBm"]):
        printed = answer("--gains", *form, *OWN)
        assert printed["energy_efficiency"] == pytest.approx(no.solve(problem).energy_efficiency)
        np.testing.assert_allclose(oracle.rates(GAIN, np.array(printed["power"])), printed["rate"])
        assert "oma_status" not in printed


def test_gains_in_another_order_of_axes(answer, run):
    gain = np.array([[[9e4, 3], [2e3, 8], [4e2, 20]], [[5, 7e4], [9, 3e3], [15, 5e2]]])
    right = no.solve(no.Problem(gain, max_cluster_power=0.5, circuit_power=2))
    for stored, axes in [
        (gain.transpose(1, 0, 2), "users,cells,stations"),
        (gain.transpose(2, 0, 1), "Beam x Cluster x User"),
        (gain.reshape(6, 2).T, "beams,users"),
    ]:
        savemat("g.mat", {"gain": stored})
        printed = answer("--gains", "g.mat", "--circuit-power", "2W", "--axes", axes)
        np.testing.assert_allclose(printed["power"], right.power)
    savemat("g.mat", {"gain": gain.transpose(1, 0, 2)})
    assert "--axes users,clusters,beams" in run("--gains", "g.mat")[2]
    assert "noma-opt solve" in run("--gains", "g.mat", "--axes", "drops,users,beams")[2]


def test_a_saved_result_is_solved_again_from_its_gains(answer, run):
    first = answer("--clusters", 3, "--save", "a.mat")
    again = answer("--gains", "a.mat", "--save", "b.csv", "--plot", "b.png")
    assert again["energy_efficiency"] == pytest.approx(first["energy_efficiency"])
    assert "100 antennas" in again["notes"][0]
    assert imread("b.png").std() > 0
    assert "would overwrite" in run("--gains", "a.mat", "--save", "a.mat")[2]


def test_gains_that_lack_their_noise_get_a_warning(run):
    np.save("g.npy", GAIN * 1e-12)
    code, out, _ = run("--gains", "g.npy")
    assert code == 1
    assert "give --noise" in out


@pytest.mark.parametrize(
    ("values", "flags", "cause"),
    [
        (GAIN + 1j, "--gains g.npy", "is complex"),
        (-GAIN, "--gains g.npy", "not in dB"),
        (GAIN * np.nan, "--gains g.npy", "user 0 of cluster 0"),
        (np.ones((2, 2, 3)), "--gains g.npy", "2 x 2 x 3"),
        (np.ones((3, 2)), "--gains g.npy", "3 x 2"),
        (GAIN, "--gains g.npy --pairing random", "--pairing does not apply"),
        (GAIN, "--gains g.npy --per-antenna-power 1mW", "needs the precoder"),
        (GAIN, "--gains g.npy --circuit-power 1W --antennas 4", "--antennas has no effect"),
        (GAIN, "g.npy --gains g.npy", "one of them"),
        (GAIN, "g.npy", "--gains g.npy"),
    ],
)
def test_unusable_gains(run, values, flags, cause):
    np.save("g.npy", values)
    code, out, err = run(*flags.split())
    assert (code, out) == (2, "")
    assert cause in err


def test_the_fields_of_a_run_are_those_in_the_manual(run):
    assert run("--clusters", 2, "--power-budget", "100mW", "--save", "a.npz")[0] == 0
    docs = Path(__file__).parents[2] / "docs"
    page = "".join((docs / name).read_text(encoding="utf-8") for name in ("model.md", "saved-results.md"))
    for name in no.load_result("a.npz"):
        baseline = name.removesuffix("_status").removesuffix("_energy_efficiency")
        assert f"`{baseline}`" in page
