"""A whole sweep, from starting the interpreter to the saved plot: its speed, its scaling and its parts."""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np

import noma_opt as no
from benchmarks.report import Table
from noma_opt.studies import evaluate, paper, sweep
from noma_opt.studies.storage import store

_SCRIPT = """
import sys
import noma_opt as no
from noma_opt.studies.paper import POWER_STUDY

study = POWER_STUDY.replace(drops=int(sys.argv[2]))
no.run_study(study, sys.argv[1], workers=int(sys.argv[3]), progress=False)
"""
# Linux carries the peak memory of a process over to the programs that it starts, so a small one starts ours.
_MEASURED = """
import resource, subprocess, sys

subprocess.run([sys.executable, *sys.argv[1:]], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))
"""
_STAGES = {
    "drawing the channels": (no.Scenario, "simulate"),
    "clusters and precoders": (evaluate, "build_system"),
    "power allocation": (no.Scheme, "serve"),
    "saving chunks": (store.Store, "save"),
    "the table": (store.Store, "merge"),
    "the summary": (sweep, "summarise"),
}


def _process(*arguments):
    """The seconds that a new interpreter takes on `arguments`, and the MiB of its largest process."""
    command = [sys.executable, "-c", _MEASURED, *map(str, arguments)]
    began = time.perf_counter()
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    return time.perf_counter() - began, float(done.stdout)


def _stage_seconds(study, folder):
    seconds = Counter()

    def timed(stage, function):
        def wrapper(*arguments, **keywords):
            began = time.perf_counter()
            try:
                return function(*arguments, **keywords)
            finally:
                seconds[stage] += time.perf_counter() - began

        return wrapper

    with ExitStack() as stack:
        for stage, (owner, name) in _STAGES.items():
            stack.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        began = time.perf_counter()
        no.run_study(study, folder, workers=1, progress=False)
        total = time.perf_counter() - began
    return {
        **{stage: seconds[stage] for stage in _STAGES},
        "the plot and the rest": total - seconds.total(),
        "all": total,
    }


def _stages(drops, folder):
    for study in paper.STUDIES.values():  # Compiles or loads the kernels.
        no.run_study(study.replace(drops=min(drops, 20)), workers=1, progress=False)
    first, second = (
        _stage_seconds(study.replace(drops=drops), folder / name) for name, study in paper.STUDIES.items()
    )
    return Table(
        f"Where a sweep's time goes: ms a drop, over {drops:,} drops in one process",
        ["stage", "figure (a): 1 system, 63 rows", "figure (b): 6 systems, 60 rows"],
        [[stage, 1e3 * first[stage] / drops, 1e3 * second[stage] / drops] for stage in first],
    )


def _scaling(counts, folder):
    rows = []
    for drops, workers in counts:
        seconds, memory = _process("-c", _SCRIPT, folder / f"{drops}-{workers}", drops, workers)
        rows.append([drops, workers, seconds, drops / seconds, memory])
    return Table(
        "The sweep of figure (a), from start-up to the saved plot",
        ["drops", "workers", "seconds", "drops a second", "largest process (MiB)"],
        rows,
    )


def _reproduce(drops, folder, rounds):
    def seconds(out, count):
        command = ("-m", "noma_opt", "reproduce", "--out", folder / f"reproduce-{out}", "--drops", count)
        return _process(*command, "--quiet")[0]

    seconds("warm", 20)  # Compiles the kernels.
    times = [[seconds(turn, drops) for _ in range(2)] for turn in range(rounds)]
    return Table(
        f"`noma-opt reproduce` with {drops:,} drops on {os.cpu_count()} cores, with compiled kernels",
        ["seconds", "seconds when all drops are saved"],
        [np.min(times, axis=0).tolist()],
    )


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if quick:
            return [_stages(5, folder), _scaling([(10, 1), (100, 2)], folder)]
        counts = [(1000, 1), (5000, 1), (5000, 2)]
        return [_stages(500, folder), _scaling(counts, folder), _reproduce(1000, folder, rounds=3)]
