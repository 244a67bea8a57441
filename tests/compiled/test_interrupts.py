"""Ctrl-C during an import, a compile or a load ends the call, and the next call works."""

import os
import select
import signal
import sys
from contextlib import suppress

import pytest

from noma_opt.interrupts import allow_interrupt, uninterrupted

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it uses POSIX's signals and processes")

INTERRUPTED = """
import os, signal, sys
from constants import Pair
from toy import first_scaled

signal.signal(signal.SIGINT, signal.default_int_handler)
moments = [
    ("import", "numba.core.types.npytypes"),
    ("import", "numba.np.arraymath"),
    ("open", "toy._scaled"),
    ("subprocess.Popen", ""),
]
def press(event, details):
    if moments and event == moments[0][0] and moments[0][1] in str(details[0]):
        moments.pop(0)
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(press)
for _ in range(len(moments) + 1):
    try:
        print(first_scaled(Pair(3.0, 5.0)))
    except KeyboardInterrupt:
        print("interrupted")
try:
    os.waitpid(-1, os.WNOHANG)
except ChildProcessError:
    print("childless")
"""
KILLED = """
import os, signal, time
from noma_opt.compiled.helper_processes import HelperProcesses
helpers = HelperProcesses(1)
helpers.submit("cores", "thread_count").result()
helpers.submit("self_check", "run")
time.sleep(0.1)
print(helpers._processes[0].pid, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_the_same_call_works_after_each_ctrl_c(project):
    outcomes, messages = project.output(INTERRUPTED)
    assert set(outcomes[:3]) == {"interrupted"}
    assert outcomes[-2:] == ["6.0", "childless"]
    assert "falls back" not in messages


@pytest.mark.skipif(not hasattr(os, "pidfd_open"), reason="it waits for a process that is not its child")
def test_a_busy_helper_ends_with_its_parent(project):
    helper, _ = project.start(program=KILLED).communicate()
    with suppress(ProcessLookupError), open(os.pidfd_open(int(helper))) as ended:
        assert select.select([ended], [], [], 60)[0]
    assert not list(project.cache.glob("*/*_clip_in_lanes*/entry*"))


def test_ctrl_c_waits_for_the_end_of_the_block_or_for_leave():
    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    steps = []

    def work(has_leave):
        with uninterrupted():
            with uninterrupted():
                signal.raise_signal(signal.SIGINT)
            steps.append("held")
            if has_leave:
                allow_interrupt()
            steps.append("ended")

    try:
        for has_leave in (False, True):
            with pytest.raises(KeyboardInterrupt):
                work(has_leave)
        assert steps == ["held", "ended", "held"]
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, former)
