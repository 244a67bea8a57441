"""Running the problems of a batch on all cores, with progress and room for Ctrl-C."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextvars import copy_context
from threading import Event
from typing import TypeVar

from noma_opt.compiled import thread_count
from noma_opt.progress import Advance

_Item = TypeVar("_Item")


def on_all_cores(
    work: Callable[[_Item, Event], float],
    items: Sequence[_Item],
    advance: Advance,
    *,
    in_threads: bool = True,
) -> None:
    """Call `work(item, stopping)` on each item, and `advance` by what it returns.

    After an error or Ctrl-C no further item is begun, and `stopping` tells those under way.

    Args:
        in_threads: False for work that must stay in the caller's thread.
    """
    stopping = Event()
    threads = min(thread_count(), len(items)) if in_threads and len(items) > 1 else 1
    if threads <= 1:
        for item in items:
            advance(work(item, stopping))
        return
    pool = ThreadPoolExecutor(threads)
    try:
        for future in as_completed([pool.submit(copy_context().run, work, item, stopping) for item in items]):
            advance(future.result())
    finally:
        stopping.set()
        pool.shutdown(cancel_futures=True)
