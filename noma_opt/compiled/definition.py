"""What a kernel is made of: its code, and the kernels, constants and tuples that the code names."""

from __future__ import annotations

import dis
import hashlib
import math
import sys
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from noma_opt import __version__
from noma_opt.compiled import lanes


@lru_cache(maxsize=1)  # The kernels of a module are defined one after another.
def _read_version(path: str, changed: int) -> bytes:
    return Path(path).read_bytes()


def _read(path: str) -> bytes:
    try:
        return _read_version(path, Path(path).stat().st_mtime_ns)
    except OSError:
        return b""


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


class Definition:
    """A kernel's Python function.

    Attributes:
        allocates: Whether it may make or return arrays.
        source: The text of its file, read on import, since an upgrade may replace the file later.
    """

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        self.function = function
        self.allocates = allocates
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.source = _read(function.__code__.co_filename)
        if function.__closure__:
            raise TypeError(f"The kernel {self.name} must be defined at the top of its module.")

    def __reduce__(self) -> str:
        return self.function.__qualname__

    @cached_property
    def named(self) -> dict[str, Any]:
        """The globals that the code names."""
        scope = self.function.__globals__
        names = (name for code in _with_nested(self.function.__code__) for name in _global_names(code))
        return {name: scope[name] for name in names if name in scope}

    def with_callees(self, stand_in: Callable[[Definition], Any]) -> FunctionType:
        """A copy of the function, which calls `stand_in(kernel)` in place of each kernel."""
        scope = {"__name__": self.function.__module__, "__builtins__": __builtins__}
        for name, value in self.named.items():
            scope[name] = stand_in(value) if isinstance(value, Definition) else value
        return FunctionType(self.function.__code__, scope, None, self.function.__defaults__)

    @cached_property
    def reach(self) -> list[Definition]:
        """This kernel, and those that it calls, directly or not."""
        reached = [self]
        for caller in reached:
            for value in caller.named.values():
                if isinstance(value, Definition) and value not in reached:
                    reached.append(value)
        return reached

    @cached_property
    def size(self) -> int:
        """The bytes of code in reach."""
        return sum(each.own_size for each in self.reach)

    @property
    def own_size(self) -> int:
        """The bytes of its own code."""
        return len(self.function.__code__.co_code)

    @cached_property
    def digest(self) -> str:
        """A name for all that decides the machine code, but for the arguments' types and numba itself.

        It is taken from the objects in memory, so it holds for constants from any file, and ignores comments,
        docstrings and line numbers.
        """
        parts = [__version__, sys.implementation.cache_tag, np.__version__, _COMPILER]
        return hashlib.sha256(repr(parts + [each._content for each in self.reach]).encode()).hexdigest()[:16]

    @cached_property
    def _content(self) -> str:
        function = self.function
        code = function.__code__
        constants = tuple(None if value is function.__doc__ else value for value in code.co_consts)
        values = code.replace(co_consts=constants), function.__defaults__, tuple(self.named.items())
        return repr((self.name, self.allocates, _described(values)))


_COMPILER = [
    hashlib.sha256(_read(str(Path(__file__).with_name(f"{module}.py")))).hexdigest()
    for module in (
        "front_end",
        "lowering",
        "signs",
        "shortcuts",
        "lanes",
        "vectors",
        "units",
        "object_code",
        "machine_code",
    )
]
"""Checksums of the files that decide what machine code a kernel becomes."""


def _global_names(code: CodeType) -> Iterator[str]:
    return (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")


def _described(value: Any) -> Any:
    """`value` in terms whose `repr` is complete, and the same in every process."""
    if isinstance(value, Definition):
        return value.name
    if isinstance(value, CodeType):
        return (
            value.co_code,
            value.co_names,
            value.co_varnames[: value.co_argcount],
            _described(value.co_consts),
        )
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_described(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, type):
        defaults = tuple(getattr(value, "_field_defaults", {}).items())
        return value.__module__, value.__name__, getattr(value, "_fields", ()), _described(defaults)
    if value is math or value is np or getattr(value, "__module__", "") == lanes.__name__:
        return value.__name__
    if value is None or value is ... or isinstance(value, int | float | complex | str | np.generic):
        return value
    raise TypeError(
        f"A kernel can name kernels, constants, named tuples, lanes, math and numpy, but not {value!r}."
    )
