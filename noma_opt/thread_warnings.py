"""Hiding a library's warnings in one thread, while the rest of the process keeps its own.

`warnings.catch_warnings` swaps the filters of the whole process, and two threads that overlap put back each
other's. Here one filter is added and removed again, and it matches only in the thread that added it.
"""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

_ANY_TEXT = re.compile("").match
_NO_TEXT = re.compile("(?!)").match


class _ThreadPattern(threading.local):
    """Stands in a filter for the pattern of the message. Each thread sees a `match` of its own."""

    match: Callable[[str], object] = _NO_TEXT
    pattern = "(?!)"  # For code that copies the filters to another process.


@contextmanager
def warnings_hidden(is_hidden: Callable[[str], object] = _ANY_TEXT) -> Iterator[None]:
    """Hide the warnings of this thread: all, or those whose text `is_hidden`."""
    pattern = _ThreadPattern()
    pattern.match = is_hidden
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match
        # Another thread's `catch_warnings` may have put a copy of the list in its place meanwhile.
        current: Any = warnings.filters
        for holder in (filters, current):
            with suppress(ValueError):
                holder.remove(entry)
