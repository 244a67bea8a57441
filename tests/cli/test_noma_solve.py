"""`noma_solve.m`, and the files that Octave writes, in real Octave."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import noma_opt as no
from noma_opt.cli.app import main
from tests.manual.pages import PAGES, ROOT

OCTAVE = shutil.which("octave-cli")
needs_octave = pytest.mark.skipif(OCTAVE is None, reason="Octave is not installed")
PACKAGE = Path(no.__file__).parent
AWKWARD = 'it\'s a "$HOME" `touch ran` $(touch ran); 100% é'
PAIR = [[[1e4], [1e3]]]


def octave(script, folder, matlab_path=PACKAGE / "matlab", **environment):
    """The variables that `script` leaves."""
    lines = ["addpath(getenv('FOLDER'));", script, "save -v7 left.mat"]
    (folder / "script.m").write_text("\n".join(lines), encoding="utf-8")
    environment = {"NOMA_OPT_PYTHON": sys.executable, "FOLDER": matlab_path, **environment}
    environment = os.environ | {"PYTHONPATH": PACKAGE.parent} | environment
    command = [OCTAVE, "--norc", "--no-history", "--quiet", "script.m"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return loadmat(folder / "left.mat", simplify_cells=True)


def caught(name, call):
    return f"try, {call}; catch problem, {name} = {{problem.identifier, problem.message}}; end; clear problem"


def test_the_command_prints_the_folder(capsys):
    with pytest.raises(SystemExit):
        main(["matlab-path"])
    assert (Path(capsys.readouterr().out.strip()) / "noma_solve.m").is_file()


@needs_octave
def test_the_manual_prints_what_it_shows(tmp_path):
    page = PAGES[ROOT / "docs/matlab.md"]
    examples = re.findall(r"```matlab\n(.*?)```\n\n```text\n(.*?)```", page, re.DOTALL)
    assert len(examples) == page.count("```matlab") > 0
    (tmp_path / "examples.m").write_text("".join(example for example, _ in examples))
    printed = octave("printed = evalc('examples');", tmp_path)["printed"]
    assert printed == "".join(shown for _, shown in examples)


@needs_octave
def test_structs_cells_and_other_types_of_number(tmp_path):
    left = octave(
        """
        pair = noma_solve(single([1e4 1e3]), 'min_rate', int8(2), 'gain_price', true);
        network = struct('gain', [300 60 0; 0 0 60], 'owner', [1 2 2], 'transmitter', [1 2 2], 'band', 0.5);
        network.decodes = {[2 1], 3};
        hybrid = noma_solve(network, 'min_rate', 2, 'max_power', 2, 'objective', 'least-power');
        none = noma_solve([1e4 1e3], 'min_rate', 9);
        """,
        tmp_path,
    )
    right = no.solve(no.Problem(PAIR, min_rate=2))
    np.testing.assert_allclose(left["pair"]["power"], right.power.ravel())
    np.testing.assert_allclose(left["pair"]["gain_price"], right.gain_price.ravel())
    np.testing.assert_allclose(left["hybrid"]["power"], [15 / 300, 0, 15 / 60], atol=1e-5)
    assert left["none"]["status"] == "infeasible"
    assert left["none"]["message"].startswith("cluster 1 needs")


@needs_octave
def test_paths_and_texts_stay_text_and_errors_are_octaves_own(tmp_path):
    # An environment laid out as pip does it, in which the function finds its Python by itself.
    root, temporary = tmp_path / AWKWARD, tmp_path / f"{AWKWARD} tmp"
    folder = shutil.copytree(PACKAGE / "matlab", root / "lib/python3.99/site-packages/noma_opt/matlab")
    (root / "bin").mkdir()
    (root / "bin/python3.99").write_text('#!/bin/sh\nexec "$REAL_PYTHON" "$@"\n')
    (root / "bin/python3.99").chmod(0o755)
    temporary.mkdir()
    (tmp_path / "numpy.py").write_text("raise SystemExit('The current folder was searched.')")
    script = [
        "good = noma_solve([1e4 1e3]);",
        caught("text", "noma_solve([1e4 1e3], 'objective', getenv('TEXT'))"),
        caught("odd", "noma_solve([1e4 1e3], 'min_rate')"),
        caught("handle", "noma_solve([1e4 1e3], 'objective', @sum)"),
        "setenv('NOMA_OPT_PYTHON', getenv('TEXT'));",
        caught("missing", "noma_solve([1e4 1e3])"),
    ]
    environment = {"NOMA_OPT_PYTHON": "", "REAL_PYTHON": sys.executable, "PATH": os.defpath}
    left = octave("\n".join(script), tmp_path, folder, TMPDIR=temporary, TEXT=AWKWARD, **environment)
    assert left["good"]["status"] == "optimal"
    assert left["text"][0] == left["odd"][0] == left["handle"][0] == "noma_opt:input"
    assert left["text"][1].startswith(f"`objective` cannot be {AWKWARD!r}.")
    assert left["missing"][0] == "noma_opt:python"
    assert left["missing"][1].startswith(f"{AWKWARD} did not run")
    assert not list(temporary.iterdir())
    assert not list(tmp_path.rglob("ran"))


@needs_octave
def test_every_format_that_octave_writes(tmp_path, solved):
    octave(
        """
        gain = [900 200 4; 3 5 700]; decodes = {2:-1:1; 3}; min_rate = [0.5; 0.1; 1]; gap = [];
        objective = "max-min"; per_power = true; transmitter = int32(1:3);
        save -v6 v6.mat
        save -hdf5 hdf5.mat
        problem = load('hdf5.mat'); save -hdf5 struct.mat problem
        clear problem; save -v7 v7.mat
        decodes = [2 1; 3 0]; per_power = 1; transmitter = 1:3; objective = 'max-min'; save -v4 v4.mat
        """,
        tmp_path,
    )
    gain, objective = [[900, 200, 4], [3, 5, 700]], no.MaxMinRate(per_power=True)
    right = no.solve(no.Network(gain, [[1, 0], [2]], min_rate=[0.5, 0.1, 1], objective=objective))
    for name in "v4", "v6", "v7", "hdf5", "struct":
        np.testing.assert_allclose(solved(f"{name}.mat")["power"], right.power)
