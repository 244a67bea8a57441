"""Telling the user why nothing seems to happen."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from noma_opt.compiled.definition import Definition
from noma_opt.compiled.folders import writable_root
from noma_opt.progress import announce

_SAME_WAIT_SECONDS = 1.0  # A kernel that follows the last one so soon prolongs the same wait.
_LONG_WAIT_SIZE = 8000  # In bytes of Python code, which take a few seconds to compile.


class _Waits:
    def __init__(self) -> None:
        self._last_end = -math.inf

    @contextmanager
    def announced(self, definition: Definition) -> Iterator[None]:
        """Announce that the block compiles a kernel, unless it adds little to a wait that was announced."""
        if definition.size >= _LONG_WAIT_SIZE or time.monotonic() > self._last_end + _SAME_WAIT_SECONDS:
            if writable_root():
                later = "Later runs skip this; `noma-opt compile` does it all ahead."
            else:
                later = "To keep it, set NUMBA_CACHE_DIR to a writable folder."
            module = definition.function.__module__.removeprefix("noma_opt.")
            announce(f"Compiling {module}, as this job is long enough to repay it. {later}")
        yield
        self._last_end = time.monotonic()


announced = _Waits().announced


def announce_other_process() -> None:
    announce("Waiting for another process, which is compiling what this job needs.")
