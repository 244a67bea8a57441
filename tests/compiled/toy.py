"""A toy package with kernels, which the tests run in new processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import noma_opt
from noma_opt.compiled import kernel
from noma_opt.compiled.folders import writable_root
from noma_opt.compiled.machine_code import Entry

CONSTANTS = """
from typing import NamedTuple
SCALE = 2.0
class Pair(NamedTuple):
    first: float
    second: float
"""
KERNELS = """
from constants import SCALE
from noma_opt.compiled import kernel
from noma_opt.compiled.lanes import in_every_lane, lane, width, with_lane

@kernel
def _scaled(x):
    return SCALE * x

@kernel
def first_scaled(pair):
    return _scaled(pair.first)

@kernel
def scaled_in_last_lane(x):
    lanes = in_every_lane(0.0)
    last = width(lanes) - 1
    return lane(_scaled(with_lane(lanes, last, x)), last)
"""
PROGRAM = """
import os, sys
from constants import Pair
from noma_opt.compiled import one_off
from toy import first_scaled
run = one_off()(first_scaled) if "ONE_OFF" in os.environ else first_scaled
print(run(Pair(3.0, 5.0)), bool(sys.modules.get("numba")))
"""
COMPILED, LOADED, INTERPRETED = "compiled", "loaded", "interpreted"


@kernel
def _nothing():
    """Compiling any kernel runs the self-check."""


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.cache = folder / "cache"
        (folder / "constants.py").write_text(CONSTANTS)
        (folder / "toy.py").write_text(KERNELS)

    def skip_self_check(self, cache=None):
        """Copy the note that it has passed from the cache of the tests."""
        Entry(_nothing)()
        for note in writable_root().glob("*._self_check-*"):
            shutil.copytree(note, (cache or self.cache) / "noma_opt-kernels" / note.name)

    def edit(self, name, old, new):
        (self.folder / name).write_text((self.folder / name).read_text().replace(old, new))

    def start(self, policy="auto", program=PROGRAM, **variables):
        environment = {
            **os.environ,
            "PYTHONPATH": os.pathsep.join([str(self.folder), str(Path(noma_opt.__file__).parents[1])]),
            "NUMBA_CACHE_DIR": str(self.cache),
            "NOMA_OPT_COMPILE": policy,
            **variables,
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-Bc", program], cwd=self.folder, env=environment, **pipes)

    def run(self, *arguments, **variables):
        return outcome(self.start(*arguments, **variables))

    def output(self, program, policy="always", **variables):
        process = self.start(policy, program, **variables)
        output, errors = process.communicate()
        assert process.returncode == 0, errors
        return output.split(), errors


def outcome(process):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    value, has_numba = output.split()
    return float(value), COMPILED if "Compiling" in errors else LOADED if has_numba == "True" else INTERPRETED
