"""`@kernel`, and the choice between interpreting a kernel and compiling it.

Compiling takes seconds, and interpreting is some hundred times slower than machine code. So a kernel is
interpreted until that has cost a share of what compiling would, and compiled from then on. Machine code that
is in the cache is used at once. The numbers are the same either way.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import update_wrapper
from typing import Any, ClassVar, TypeVar, cast

from noma_opt.compiled.arithmetic import NotInterpretableError
from noma_opt.compiled.compilers import choice, first_call
from noma_opt.compiled.definition import Definition
from noma_opt.compiled.failures import NotCachedError, UnfitNumbaError
from noma_opt.compiled.folders import is_cached
from noma_opt.compiled.interpreter import interpret, translated
from noma_opt.errors import require_choice

_Function = TypeVar("_Function", bound=Callable[..., Any])

SLOWDOWN = 300
"""About how many times longer a kernel takes when it is interpreted."""
# A kernel is interpreted for about an eighth of the seconds that compiling it would take.
_PATIENCE_PER_BYTE = 3e-5
# A process that has compiled nothing yet has to start the compiler, and is more likely to have a small job.
_FIRST_PATIENCE = 1.0
_FIRST_PATIENCE_PER_BYTE = 6e-5
_LOADING_SECONDS = 0.3  # Importing numba, and loading a kernel from the cache.
_is_long_job = ContextVar("is_long_job", default=False)
_is_one_off = ContextVar("is_one_off", default=False)


def policy() -> str:
    """When kernels are compiled: `auto`, `always` or `never`."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") or not choice.has_numba:
        return "never"
    asked = os.environ.get("NOMA_OPT_COMPILE") or "auto"
    require_choice("The environment variable NOMA_OPT_COMPILE", asked, ("auto", "always", "never"))
    return "always" if asked == "auto" and _is_long_job.get() else asked


class Kernel(Definition):
    """A function that runs interpreted or compiled, whichever is quicker."""

    _compiled_here: ClassVar[set[Definition]] = set()
    """The kernels that this process has had compiled, also as parts of others."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        super().__init__(function, allocates)
        update_wrapper(self, function)
        self.is_compiled = False
        self._run = self._choose_and_run
        self._interpreted_seconds = 0.0
        self._has_missed_cache = False

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        try:
            return self._run(*arguments, **named)
        except UnfitNumbaError as error:
            choice.fall_back(error)
        return self._choose_and_run(*arguments, **named)

    @property
    def patience(self) -> float:
        """The seconds for which it may still be interpreted."""
        if (when := policy()) != "auto":
            return math.inf if when == "never" else 0.0
        if not Kernel._compiled_here:
            return _FIRST_PATIENCE + _FIRST_PATIENCE_PER_BYTE * self.size - self._interpreted_seconds
        to_compile = sum(each.own_size for each in self.reach if each not in Kernel._compiled_here)
        return _PATIENCE_PER_BYTE * to_compile - self._interpreted_seconds

    def expect(self, interpreted_seconds: float) -> None:
        """Give up interpreting now, if so much work would use up the patience anyway."""
        if not self.is_compiled and interpreted_seconds > self.patience:
            self._interpreted_seconds = math.inf

    def _choose_and_run(self, *arguments: Any, **named: Any) -> Any:
        choice.explain()
        patience = self.patience
        if 0 < patience < math.inf and not self._has_missed_cache and is_cached(self):
            if _is_one_off.get() and self._interpreted_seconds < _LOADING_SECONDS:
                with suppress(NotInterpretableError):
                    return self._run_interpreted(
                        arguments, named, _LOADING_SECONDS - self._interpreted_seconds
                    )
            with suppress(NotCachedError):
                return self._run_compiled(arguments, named, may_compile=False)
            self._has_missed_cache = True
        if patience > 0:
            try:
                return self._run_interpreted(arguments, named, patience)
            except NotInterpretableError:
                if patience == math.inf:
                    raise
        result = self._run_compiled(arguments, named, may_compile=True)
        Kernel._compiled_here.update(self.reach)
        return result

    def _run_interpreted(self, arguments: tuple[Any, ...], named: dict[str, Any], seconds: float) -> Any:
        translated(self)
        began = time.thread_time()
        try:
            return interpret(self, arguments, named, seconds)
        finally:
            self._interpreted_seconds += time.thread_time() - began

    def _run_compiled(self, arguments: tuple[Any, ...], named: dict[str, Any], may_compile: bool) -> Any:
        result, self._run = first_call(self, arguments, named, may_compile)
        self.is_compiled = True
        return result


def kernel(function: _Function) -> _Function:
    """Mark a function of numbers, arrays and named tuples as a kernel (`@kernel`).

    It divides by zero as NumPy does, and compiled it releases the GIL. It may use what numba can compile.
    With more of `math` and NumPy than `arithmetic` lists, it is always compiled.
    """
    return cast(_Function, Kernel(function, allocates=True))


def in_place_kernel(function: _Function) -> _Function:
    """A `kernel` that neither makes nor returns arrays, and calls no kernel that returns one.

    It counts no references, so that taking views and passing tuples of arrays cost nothing.
    """
    return cast(_Function, Kernel(function, allocates=False))


def expect_work(function: Callable[..., Any], seconds: float) -> None:
    """Say that the next calls of a kernel would take about `seconds` if compiled.

    If that repays compiling, no time is lost on interpreting first.
    """
    cast(Kernel, function).expect(seconds * SLOWDOWN)


@contextmanager
def compiling(wanted: bool = True) -> Iterator[None]:
    """Compile every kernel that this thread calls inside the block, if `wanted`, as a long job begins."""
    token = _is_long_job.set(wanted or _is_long_job.get())
    try:
        yield
    finally:
        _is_long_job.reset(token)


@contextmanager
def one_off() -> Iterator[None]:
    """For a process that ends with the block: cached code is loaded only if the work repays that."""
    token = _is_one_off.set(True)
    try:
        yield
    finally:
        _is_one_off.reset(token)
