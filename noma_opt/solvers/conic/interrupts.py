"""Giving Ctrl-C back to Python when a solver has caught it.

SCS and ECOS put a handler of their own in place of Python's while they run, and answer Ctrl-C with a status.
"""

import ctypes
import signal
import threading
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

_SCS_INTERRUPTED = -5
_ECOS_INTERRUPTED = -4
# Each solver puts back the handler that it found. If two overlapped, a solver's would stay for good.
_one_at_a_time = threading.Lock()


def interruptibly(solve: Callable[[], Any], was_interrupted: Callable[[Any], bool]) -> Any:
    """The answer of `solve`. After a Ctrl-C that the process chooses to outlive, it is solved again."""
    while True:
        with _one_at_a_time:
            found = solve()
            if not was_interrupted(found):
                return found
        if hasattr(signal, "pthread_kill"):  # It also wakes a main thread that waits for this one.
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            signal.raise_signal(signal.SIGINT)


def scs_was_interrupted(found: Any) -> bool:
    return bool(found["info"]["status_val"] == _SCS_INTERRUPTED)


def ecos_was_interrupted(found: Any) -> bool:
    """Close to the optimum its status does not tell, so its own flag is read too."""
    return bool(found["info"]["exitFlag"] == _ECOS_INTERRUPTED or _ecos_flag()())


@cache
def _ecos_flag() -> Callable[[], int]:
    """ECOS's function for whether its last solve met a Ctrl-C. Not every build exports it."""
    library = ctypes.CDLL(import_module("_ecos").__file__)
    return getattr(library, "check_ctrlc", lambda: 0)
