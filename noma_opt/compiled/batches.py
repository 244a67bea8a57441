"""Spreading a kernel's batch over the cores."""

import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

from noma_opt.compiled.cores import thread_count
from noma_opt.compiled.kernels import Kernel, expect_work
from noma_opt.compiled.lanes import WIDTH

_LEAST_SECONDS_EACH = 2e-7  # No compiled kernel takes less for one problem.
_GROWTH = 4  # How many times as many problems are done after each interpreted slice.
_TURNS_PER_THREAD = 8  # With several slices each, the threads end at about the same time.
_SHORTEST_TURN = 0.5  # Of the work that repays a thread. Each slice costs a call, and a wait for the GIL.


def _until_compiled(batch_kernel: Kernel, size: int, arguments: tuple[Any, ...]) -> int:
    """Run growing slices, each of which tells how long the rest would take. Returns how many are done."""
    expect_work(batch_kernel, size * _LEAST_SECONDS_EACH)
    done = 0
    while done < size and not batch_kernel.is_compiled:
        stop = min(_GROWTH * done + 1, size)
        began = time.thread_time()
        batch_kernel(done, stop, *arguments)
        if done:  # The first slice also pays for getting started.
            batch_kernel.expect((time.thread_time() - began) / (stop - done) * (size - stop))
        done = stop
    return done


def _next_of(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def in_threads(function: Callable[[int, int], None], start: int, stop: int, smallest: int) -> None:
    """Call `function(first, end)` on slices of `range(start, stop)`, on all cores if each gets `smallest`.

    Plain threads stand in for numba's `prange`, whose default pool survives neither a fork nor two callers.
    """
    slices = (stop - start) // smallest
    if slices <= 1 or (threads := min(thread_count(), slices)) <= 1:
        function(start, stop)
        return
    length = max((stop - start) / (_TURNS_PER_THREAD * threads), _SHORTEST_TURN * smallest)
    step = WIDTH * math.ceil(length / WIDTH)  # It fills the lanes.
    waiting = deque(range(start, stop, step))

    def take_slices() -> None:
        try:
            while (first := _next_of(waiting)) is not None:
                function(first, min(first + step, stop))
        finally:
            waiting.clear()  # After an error or Ctrl-C, no further slice is begun.

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(take_slices) for _ in range(threads - 1)]
        take_slices()
    for helper in helpers:
        helper.result()


def over_batch(batch_kernel: Callable[..., None], size: int, *arguments: Any, smallest: int = 128) -> None:
    """Call `batch_kernel(start, stop, *arguments)` over `range(size)`.

    Args:
        smallest: The fewest problems that repay a thread: about a millisecond's work.
    """
    function = cast(Kernel, batch_kernel)
    done = 0 if function.is_compiled else _until_compiled(function, size, arguments)
    if 0 < size - done < 2 * smallest:
        function(done, size, *arguments)
    elif done < size:
        in_threads(lambda start, stop: function(start, stop, *arguments), done, size, smallest)
