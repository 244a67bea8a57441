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
_SECONDS_A_TURN = 0.02  # A job is cut into parts of about this length.
_SECONDS_A_JOB = 3  # For each version,
_FEWEST_ROUNDS = 5  # unless so many rounds of all parts take longer.


class Comparison(NamedTuple):
    """One job. `ratio` is our time over the release's, and `change` the largest in any value."""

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

        def run_job(name, part=0, parts=1):
            print(json.dumps([name, part, parts]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run_job


def _largest_change(ours, released):
    """Relative to the larger value. It is 1 where only one version has a value."""
    ours, released = np.nan_to_num([ours, released])
    size = np.maximum(abs(ours), abs(released))
    return float((abs(ours - released) / np.where(size > 0, size, 1)).max())


def _compare(name, ours, released):
    change = _largest_change(ours(name)["values"], released(name)["values"])  # This also warms both up.
    whole = released(name)
    parts = int(np.clip(whole["seconds"] / _SECONDS_A_TURN, 1, whole["inputs"]))
    rounds = max(_FEWEST_ROUNDS, int(_SECONDS_A_JOB / whole["seconds"]))
    seconds = {version: np.empty((rounds, parts)) for version in (ours, released)}
    for turn, part in np.ndindex(rounds, parts):
        for version in (ours, released) if (turn + part) % 2 else (released, ours):
            seconds[version][turn, part] = version(name, part, parts)["seconds"]
    length = np.median(seconds[released], axis=0)
    ratio = np.median(seconds[ours] / seconds[released], axis=0)
    return Comparison(name, length.sum(), float(np.average(ratio, weights=length)), change)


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
