"""This version beside the last release, which comes from the repository's history.

Each version runs the jobs of `release_jobs` in a process of its own. The two take short turns, so that a busy
spell favours neither. `python -m benchmarks.release WORDS` compares only the jobs whose names hold the words.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.release_jobs import JOBS
from benchmarks.report import Table

RELEASE, COMMIT = "0.2.0", "e25f4c5"
ROOT = Path(__file__).parents[1]
_FEWEST_TURNS, _MOST_TURNS = 7, 41
_SECONDS_A_JOB = 3


class Comparison(NamedTuple):
    """One job. `ratio` is the median over the turns of our time over the release's."""

    name: str
    released_seconds: float
    ratio: float
    change: float


def _released_package():
    """The folder that holds the release. It is kept, and with it the release's compiled kernels."""
    folder = ROOT / "out" / "releases" / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", COMMIT, "noma_opt"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


@contextmanager
def _version(package_folder):
    """A function that runs a job with the `noma_opt` in `package_folder`."""
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(package_folder), str(ROOT)]),
        "NOMA_OPT_COMPILE": "always",
    }
    command = [sys.executable, "-P", "-m", "benchmarks.release_jobs"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

        def run_job(name):
            print(name, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run_job


def _largest_change(ours, released):
    """Relative to the larger value. It is 1 where only one version has a value."""
    ours, released = np.nan_to_num([ours, released])
    size = np.maximum(abs(ours), abs(released))
    return float((abs(ours - released) / np.where(size > 0, size, 1)).max())


def _compare(name, ours, released):
    change = _largest_change(ours(name)["values"], released(name)["values"])  # This also warms both up.
    turns = []
    while len(turns) < _FEWEST_TURNS or (len(turns) < _MOST_TURNS and np.sum(turns) < _SECONDS_A_JOB):
        order = (ours, released) if len(turns) % 2 else (released, ours)
        seconds = {version: version(name)["seconds"] for version in order}
        turns.append((seconds[ours], seconds[released]))
    our_seconds, released_seconds = np.transpose(turns)
    return Comparison(name, np.median(released_seconds), np.median(our_seconds / released_seconds), change)


def comparisons(names):
    with _version(ROOT) as ours, _version(_released_package()) as released:
        for name in names:
            yield _compare(name, ours, released)


def run(quick):
    rows = []
    found = comparisons(list(JOBS)[:1] if quick else JOBS)
    for group, members in groupby(found, lambda each: each.name.partition(":")[0]):
        members = list(members)
        ratios = [each.ratio for each in members]
        change = max(each.change for each in members)
        rows.append([group, len(members), min(ratios), float(np.median(ratios)), max(ratios), change])
    columns = ["jobs", "count", "least ratio", "median ratio", "greatest ratio", "largest change of a value"]
    return [Table(f"Time, as a share of that of release {RELEASE}", columns, rows)]


if __name__ == "__main__":
    chosen = [name for name in JOBS if any(words in name for words in sys.argv[1:] or [""])]
    for each in comparisons(chosen):
        timing = f"{each.ratio:5.2f} of {1e3 * each.released_seconds:7.1f} ms"
        print(f"{each.name:55} {timing}, values within {each.change:.0e}", flush=True)
