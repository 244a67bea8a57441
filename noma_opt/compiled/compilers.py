"""Which compiler the process uses: ours on top of numba, plain numba if that fails, or none without numba."""

import threading
from typing import Any

from noma_opt.compiled import waits
from noma_opt.compiled.clock import paused
from noma_opt.compiled.definition import Definition
from noma_opt.compiled.failures import NotCachedError, UnfitNumbaError
from noma_opt.interrupts import uninterrupted
from noma_opt.progress import announce


class _Failures:
    """What has failed so far.

    Attributes:
        has_numba: False once importing numba has failed.
        is_plain: True once what we add to numba has failed.
    """

    def __init__(self) -> None:
        self.has_numba = True
        self.is_plain = False
        self._unsaid = ""
        self._lock = threading.Lock()

    def fall_back(self, error: UnfitNumbaError) -> None:
        """Take the next compiler, and say why, once."""
        cause = error.args[0]
        reason = f"{type(cause).__name__}: {str(cause).strip()}".splitlines()[0]
        with self._lock:
            if not self.is_plain:
                self.is_plain = True
                self._unsaid = (
                    f"noma-opt falls back to plain numba, as its own compiler failed ({reason}). "
                    "The numbers are the same, but come more slowly. An older numba may mend this."
                    if self.has_numba
                    else f"noma-opt cannot import numba ({reason}), so its solvers run in Python. "
                    "The numbers are the same, but large jobs take some hundred times longer."
                )
        self.explain()

    def explain(self) -> None:
        """Give the message that is still owed, as progress was silenced when it arose."""
        with self._lock:
            if self._unsaid and announce(self._unsaid):
                self._unsaid = ""


choice = _Failures()


def first_call(
    definition: Definition, arguments: tuple[Any, ...], named: dict[str, Any], may_compile: bool
) -> tuple[Any, Any]:
    """Call the kernel's machine code. Returns the result, and what to call from now on.

    Raises:
        NotCachedError: It would have to be compiled, and may not.
        UnfitNumbaError: Nothing was run. Call `choice.fall_back`, and try again.
    """
    if choice.is_plain:
        if not may_compile:
            raise NotCachedError
        with paused(), waits.announced(definition):
            with uninterrupted():
                from noma_opt.compiled.plain_numba import plain_entry

                entry = plain_entry(definition)
            return entry(*arguments, **named), entry
    entry = _own_entry(definition)
    entry.may_compile = may_compile
    result = entry(*arguments, **named)
    entry.may_compile = True
    return result, entry


def _own_entry(definition: Definition) -> Any:
    with paused(), uninterrupted():
        try:
            import numba  # noqa: F401
        except Exception as error:  # A broken installation or setting raises whatever it likes.
            choice.has_numba = False
            raise UnfitNumbaError(error) from error
        try:
            from noma_opt.compiled.machine_code import Entry

            return Entry(definition)
        except Exception as error:
            raise UnfitNumbaError(error) from error
