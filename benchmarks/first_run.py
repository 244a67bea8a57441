"""What a first run costs beside a later one. Each run is a new process, and the first has an empty cache."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import noma_opt as no
from benchmarks.report import Table

ROOT = Path(__file__).parents[1]


def _jobs():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    run = ["-m", "noma_opt", "run"]
    return {
        "`noma-opt run`": run,
        "the same on the Étoile file": [*run, str(ROOT / "tests/data/etoile_28ghz.npz")],
        "the README's Python example": ["-c", re.search(r"^```python\n(.*?)^```", readme, re.M | re.S)[1]],
    }


def _output(arguments, cache, policy="auto"):
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "NOMA_OPT_COMPILE": policy}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, cwd=ROOT, check=True, capture_output=True).stdout


def _seconds(arguments, cache, policy="auto"):
    began = time.perf_counter()
    _output(arguments, cache, policy)
    return time.perf_counter() - began


def _first(arguments):
    with tempfile.TemporaryDirectory() as cache:
        return _seconds(arguments, cache), _seconds(arguments, cache)


def _notebook():
    """The cells of a newcomer's first notebook, which between them need most of the solvers."""
    rng = np.random.default_rng(0)
    own = np.arange(8)
    gain = np.zeros((1000, 8, 2, 8))
    gain[:, :, 1, :] = rng.uniform(0, 20, (1000, 8, 8))
    gain[:, own, 0, own] = rng.uniform(1e4, 1e6, (1000, 8))
    gain[:, own, 1, own] = rng.uniform(1e3, 1e4, (1000, 8))
    weighted = no.EnergyEfficiency(weights=[1, 2])
    study = no.Study(vary={"total_power": ["20dBm", "25dBm", "30dBm"]}, drops=200)
    return {
        "one problem": lambda: no.solve(no.Problem(gain[0])),
        "1,000 problems": lambda: no.solve(no.Problem(gain)),
        "weights": lambda: no.solve(no.Problem(gain[0], objective=weighted)),
        "weights, `gap=1e-3`": lambda: no.solve(no.Problem(gain[0], objective=weighted), gap=1e-3),
        "max-min rate": lambda: no.solve(no.Problem(gain[0], objective=no.MaxMinRate())),
        "weights, 100 problems": lambda: no.solve(no.Problem(gain[:100], objective=weighted)),
        "a study of 200 drops": lambda: no.run_study(study, progress=False, workers=1),
    }


def time_cells(count):
    """Print the wall seconds of each of the notebook's first cells, as JSON."""
    seconds = {}
    for name, cell in list(_notebook().items())[:count]:
        began = time.perf_counter()
        cell()
        seconds[name] = time.perf_counter() - began
    print(json.dumps({**seconds, "all": sum(seconds.values())}))


def _cold_notebook(quick):
    program = ["-c", f"from benchmarks.first_run import time_cells; time_cells({1 if quick else None})"]
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (json.loads(_output(program, cache)) for _ in range(2))
    rows = [[name, cold[name], warm[name], cold[name] / warm[name]] for name in cold]
    return Table("A first notebook", ["cell", "empty cache, s", "second run, s", "ratio"], rows)


def run(quick):
    rows, turns = [], range(1 if quick else 3)
    with tempfile.TemporaryDirectory() as full:
        for name, arguments in list(_jobs().items())[: 1 if quick else None]:
            first, second = map(min, zip(*(_first(arguments) for _ in turns), strict=True))
            _seconds(arguments, full, "auto" if quick else "always")
            compiled = min(_seconds(arguments, full) for _ in turns)
            rows.append([name, first, second, compiled, first / min(second, compiled)])
    columns = ["job", "first run, s", "second run, s", "with all compiled, s", "first over the quickest"]
    return [Table("The first run", columns, rows), _cold_notebook(quick)]
