"""A kernel as Python calls it: its units, behind a wrapper by numba that unpacks the arguments."""

import ctypes
import gc
import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
from llvmlite import ir
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.errors import NumbaError
from numba.core.registry import CPUDispatcher

from noma_opt.compiled import folders, front_end, waits
from noma_opt.compiled.clock import paused
from noma_opt.compiled.cores import thread_count
from noma_opt.compiled.definition import Definition
from noma_opt.compiled.failures import NotCachedError, UnfitNumbaError
from noma_opt.compiled.front_end import Specialisation
from noma_opt.compiled.helper_processes import HelperProcesses
from noma_opt.compiled.shortcuts import remembering_overloads
from noma_opt.compiled.units import Unit, UnitMaker, result_of
from noma_opt.interrupts import uninterrupted

_MOST_HELPERS = 4  # The front end keeps no more than these busy.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class StoredEntry(NamedTuple):
    """All that a call from Python needs. The wrapper calls the last of the units."""

    units: list[Unit]
    wrapper: tuple[Any, ...]


@cache
def _pointer_to(symbol: str) -> ctypes.c_void_p:
    """A variable for a unit's address, through which a wrapper can be compiled before the unit is ready."""
    pointer = ctypes.c_void_p()
    llvm.add_symbol(f"{symbol}.pointer", ctypes.addressof(pointer))
    return pointer


def _load(units: list[Unit]) -> None:
    addresses = [unit.load() for unit in units]
    _pointer_to(units[-1].symbol).value = addresses[-1]


def _forwarding(definition: Definition, callee: Any) -> Any:
    """A function with the kernel's parameters, which passes them on to `callee`."""
    name = f"{definition.function.__name__}_{definition.digest}"
    parameters = ", ".join(inspect.signature(definition.function).parameters)
    scope = {"__name__": definition.function.__module__, "_callee": callee}
    exec(f"def {name}({parameters}): return _callee({parameters})", scope)
    function: Any = scope[name]
    function.__defaults__ = definition.function.__defaults__
    return function


def _compile_wrapper(kernel: Specialisation, signature: tuple[Any, ...]) -> Any:
    def instructions(context: Any, builder: Any, call_signature: Any, values: Any) -> Any:
        def address(kind: ir.FunctionType) -> Any:
            pointer = ir.GlobalVariable(builder.module, kind.as_pointer(), f"{kernel.symbol}.pointer")
            return builder.load(pointer)

        return front_end.call(context, builder, address, call_signature, values)

    _pointer_to(kernel.symbol)
    call_signature = front_end.lowered(kernel).return_type(*kernel.argument_types)
    callee = front_end.as_intrinsic(kernel.definition, lambda _: (call_signature, instructions))
    wrapper = numba.njit(_forwarding(kernel.definition, callee), nogil=True, no_cfunc_wrapper=True)
    wrapper.compile(signature)
    return wrapper.overloads[signature]._reduce()


@contextmanager
def _seldom_collecting_garbage() -> Iterator[None]:
    """numba makes millions of objects, and at Python's usual rate a tenth of its time goes on collecting."""
    usual = gc.get_threshold()
    if usual[0]:  # Zero means never.
        gc.set_threshold(max(usual[0], _OBJECTS_BETWEEN_COLLECTIONS))
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def compile_entry(
    definition: Definition, signature: tuple[Any, ...], helpers: HelperProcesses
) -> StoredEntry:
    """Compile what the cache lacks of a kernel, for numba's `signature` of a call from Python."""
    kinds = (
        numba.typeof(kind.value) if isinstance(kind, numba.types.Omitted) else kind for kind in signature
    )
    kernel = Specialisation(definition, tuple(kinds))
    maker = UnitMaker(helpers)
    front_end.on_lowered.append(maker.begin_if_large)
    try:
        with remembering_overloads():
            maker.begin(kernel)
    finally:
        front_end.on_lowered.remove(maker.begin_if_large)
    wrapper = _compile_wrapper(kernel, signature)
    return StoredEntry(maker.finish(), wrapper)


@contextmanager
def _checking_numba() -> Iterator[None]:
    """Run `self_check` beside the block, in a process whose crash does no harm.

    The cache notes that it has passed with this numba and these settings, so it runs once.
    """
    note = Specialisation(Definition(_self_check, allocates=False), ())
    if note.read("passed"):
        yield
        return
    with HelperProcesses(1) as helper:
        check = helper.submit("self_check", "run")
        try:
            yield
        except NumbaError:  # It is the kernel's own fault only if the check passes.
            result_of(check)
            raise
        result_of(check)
    note.write("passed", True)


def _self_check() -> None:
    """Lends its name to the folder for that note."""


class Entry(CPUDispatcher):
    """Calls the machine code for the types of its arguments, which it loads or compiles at their first use.

    Attributes:
        may_compile: Otherwise it only loads, or raises `NotCachedError`.
    """

    may_compile = True

    def __init__(self, definition: Definition) -> None:
        super().__init__(_forwarding(definition, None), targetoptions={"nopython": True})
        self.definition = definition

    def compile(self, signature: tuple[Any, ...]) -> Any:
        """numba calls this for types that it has not met."""
        with paused(), global_compiler_lock, uninterrupted():
            try:
                if signature not in self.overloads:
                    self.targetctx.refresh()
                    self._install(self._stored(signature))
                return self.overloads[signature].entry_point
            except (NotCachedError, NumbaError, MemoryError):
                raise
            except Exception as error:
                raise UnfitNumbaError(error) from error

    def _stored(self, signature: tuple[Any, ...]) -> StoredEntry:
        called = Specialisation(self.definition, signature)
        if stored := called.read(folders.ENTRY):
            return stored
        is_damaged = folders.exists(self.definition, f"{folders.ENTRY}-{called.key}")
        if not (self.may_compile or is_damaged):
            raise NotCachedError
        with folders.one_process_at_a_time(self.definition, waits.announce_other_process):
            if stored := called.read(folders.ENTRY):
                return stored
            with waits.announced(self.definition), _seldom_collecting_garbage():
                stored = self.compile_checked(signature)
            called.write(folders.ENTRY, stored)
        folders.clear_old()
        return stored

    def compile_checked(self, signature: tuple[Any, ...]) -> StoredEntry:
        """Compile the kernel, with a numba that has passed the self-check."""
        with _checking_numba(), HelperProcesses(min(thread_count(), _MOST_HELPERS)) as helpers:
            return compile_entry(self.definition, signature, helpers)

    def _install(self, stored: StoredEntry) -> None:
        _load(stored.units)
        self.add_overload(CompileResult._rebuild(self.targetctx, *stored.wrapper))
