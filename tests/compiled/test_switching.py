"""A kernel is compiled when the work repays it, however the work arrives, and no work is done twice."""

import pickle

import numpy as np
import pytest

import noma_opt as no
from noma_opt.compiled import clock, compiling, expect_work, kernels, over_batch, waits, working_time
from noma_opt.model.cluster_rates import sinr_for


def _count(start, stop, counts, steps):
    for b in range(start, stop):
        for _ in range(steps):
            counts[b] += 1


@pytest.fixture
def count(monkeypatch):
    """A new kernel with little patience, in a process that has compiled nothing."""
    monkeypatch.delenv("NOMA_OPT_COMPILE", raising=False)
    monkeypatch.setattr(kernels, "is_cached", lambda _: False)
    monkeypatch.setattr(kernels, "_FIRST_PATIENCE", 0.05)
    monkeypatch.setattr(kernels.Kernel, "_compiled_here", set())
    return kernels.kernel(_count)


@pytest.mark.parametrize(
    ("calls", "size", "steps", "is_compiled"),
    [
        (3, 5, 2, False),
        (1, 1, 10**7, True),
        (2000, 1, 2000, True),
        (1, 500, 10**4, True),
        (1, 10**5, 1, True),
    ],
)
def test_small_long_many_and_wide_calls(count, calls, size, steps, is_compiled):
    counts = np.zeros(size, np.int64)
    for _ in range(calls):
        over_batch(count, size, counts, steps)
    assert count.is_compiled == is_compiled
    assert (counts == calls * steps).all()


def test_a_caller_can_say_how_heavy_its_work_is(count):
    for seconds in (1e-6, 1.0):
        expect_work(count, seconds)
        count(0, 1, np.zeros(1, np.int64), 1)
        assert count.is_compiled == (seconds == 1)


def test_a_long_job_compiles_at_once(count):
    for wanted in (False, True):
        with compiling(wanted):
            count(0, 1, np.zeros(1, np.int64), 1)
        assert count.is_compiled == wanted


def test_time_limits_do_not_count_the_compiler():
    with clock.paused():
        began = working_time()
        with clock.paused():
            sum(range(10**5))
        assert working_time() == began
    sum(range(10**5))
    assert working_time() > began


def test_a_misspelt_policy_is_refused(count, monkeypatch):
    monkeypatch.setenv("NOMA_OPT_COMPILE", "allways")
    with pytest.raises(no.InputError, match=r"NOMA_OPT_COMPILE.*'always'"):
        count(0, 1, np.zeros(1, np.int64), 1)


def test_kernels_travel_by_name():
    assert pickle.loads(pickle.dumps(sinr_for)) is sinr_for


def test_every_wait_is_announced_but_not_each_kernel_of_one(count, monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(waits.time, "monotonic", lambda: now[0])
    announced = waits._Waits().announced
    said = []
    for pause, size in ((0, 100), (0.1, 100), (0.1, 50_000), (30, 100)):
        now[0] += pause
        count.size = size
        with announced(count):
            said.append("Compiling" in capsys.readouterr().err)
            now[0] += 5
    assert said == [True, False, True, True]
