"""A batch is shared out among threads, of which the caller's is one."""

import threading

import numpy as np
import pytest

from noma_opt.compiled import limit_threads
from noma_opt.compiled.batches import in_threads


@pytest.mark.parametrize(("start", "stop"), [(0, 7), (5, 64), (3, 1001)])
def test_each_problem_is_in_one_slice(start, stop):
    slices = []
    with limit_threads(3):
        in_threads(lambda first, end: slices.append(np.arange(first, end)), start, stop, 4)
    assert sorted(np.concatenate(slices)) == list(range(start, stop))


@pytest.mark.parametrize("fails_in_the_caller", [False, True])
def test_an_error_in_any_thread_reaches_the_caller(fails_in_the_caller):
    caller, both_began = threading.current_thread(), threading.Barrier(2, timeout=60)
    begun = set()

    def work(first, end):
        thread = threading.current_thread()
        if thread not in begun:
            begun.add(thread)
            both_began.wait()
        if (thread is caller) == fails_in_the_caller:
            raise ArithmeticError

    with limit_threads(2), pytest.raises(ArithmeticError):
        in_threads(work, 0, 1000, 4)
