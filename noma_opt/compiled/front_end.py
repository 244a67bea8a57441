"""The compiler's front end: numba infers the types of one kernel, and lowers it to LLVM's text.

Left to itself, numba would go on to optimise and emit each kernel with all that it calls, again at every
level of a chain of calls. Here a call to another kernel stays a call to a symbol.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import llvmlite
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, compiler, imputils, serialize
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from noma_opt.compiled import folders, vectors  # noqa: F401 (`vectors` registers its types with numba)
from noma_opt.compiled.definition import Definition
from noma_opt.compiled.lowering import LeanCompiler
from noma_opt.compiled.object_code import Processor
from noma_opt.compiled.shortcuts import Whole, as_passed
from noma_opt.interrupts import allow_interrupt

_SMALL_SIZE = 2000  # In bytes of Python code. Passing a tuple of arrays can cost more than such a kernel.
_SETTINGS_THAT_CHANGE_CODE = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_JIT", "DEBUG_NRT", "OPT")


def processor() -> Processor:
    """This machine's processor, or the one that `NUMBA_CPU_NAME` and `NUMBA_CPU_FEATURES` describe."""
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    return triple, name, features


def _in_words(kind: Any) -> str:
    """Unlike numba's own names for types, these tell the order of a named tuple's fields."""
    if isinstance(kind, tuple | types.BaseTuple):
        owner = getattr(kind, "instance_class", tuple)
        fields = getattr(owner, "_fields", "")
        return f"{owner.__module__}.{owner.__name__}{fields}({', '.join(map(_in_words, kind))})"
    if isinstance(kind, types.Omitted):
        return f"omitted({kind.value!r})"
    return str(kind)


@cache
def _toolchain() -> str:
    settings = [getattr(numba.config, name, None) for name in _SETTINGS_THAT_CHANGE_CODE]
    return repr((numba.__version__, llvmlite.__version__, processor(), settings))


class Specialisation(NamedTuple):
    """A kernel for certain types of arguments."""

    definition: Definition
    argument_types: tuple[Any, ...]

    @property
    def key(self) -> str:
        """A name for all that decides its machine code, which is the same in every process."""
        described = self.definition.digest + _in_words(self.argument_types) + _toolchain()
        return hashlib.sha256(described.encode()).hexdigest()[:24]

    @property
    def symbol(self) -> str:
        return f"{self.definition.name}.{self.key}"

    @property
    def is_small(self) -> bool:
        """Whether it is compiled along with each caller, so that it can be inlined."""
        return self.definition.size < _SMALL_SIZE

    def read(self, stage: str) -> Any:
        """What the cache holds of a `stage` of compiling, or None."""
        content = folders.read(self.definition, f"{stage}-{self.key}")
        return None if content is None else pickle.loads(content)

    def write(self, stage: str, value: Any) -> None:
        folders.write(self.definition, f"{stage}-{self.key}", serialize.dumps(value))


class Lowered(NamedTuple):
    """A specialisation as LLVM's text.

    Attributes:
        texts: Its own module, and those of the functions of numba's library that it uses.
        calls: The name and the argument types of each kernel that it calls.
    """

    return_type: Any
    texts: list[str]
    calls: list[tuple[str, tuple[Any, ...]]]


class _TextLibrary(codegen.JITCodeLibrary):
    """Collects what numba would compile."""

    def __init__(self) -> None:
        super().__init__(cpu_target.target_context.codegen(), "kernel")
        self.texts: list[str] = []
        self.linked_texts: list[str] = []
        self.calls: list[tuple[str, tuple[Any, ...]]] = []

    def add_ir_module(self, module: Any) -> None:
        self.texts.append(str(module))

    def add_linking_library(self, library: Any) -> None:
        self.linked_texts.append(_text_of(library))


@cache
def _text_of(library: Any) -> str:
    library._ensure_finalized()
    return str(library.get_llvm_str())


def call(context: Any, builder: Any, address: Callable[[Any], Any], signature: Any, values: Any) -> Any:
    """Instructions that call a kernel at `address(its LLVM type)`, and pass on an exception from it."""
    convention = context.call_conv
    kinds = [as_passed(kind) for kind in signature.args]
    function = address(convention.get_function_type(signature.return_type, kinds))
    status, result = convention.call_function(builder, function, signature.return_type, kinds, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return imputils.fix_returning_optional(context, builder, signature, status, result)


def as_intrinsic(definition: Definition, define: Callable[[Specialisation], Any]) -> Any:
    """What stands for the kernel in compiled code. `define` gives a call's signature and instructions."""
    parameters = inspect.signature(definition.function)

    def typer(typing_context: Any, *given: Any, **named: Any) -> Any:
        bound = parameters.bind(*given, **named).arguments
        kinds = [
            bound[name] if name in bound else numba.typeof(parameter.default)
            for name, parameter in parameters.parameters.items()
        ]
        # A literal type would have the kernel compiled anew for each whole number that a caller writes out.
        return define(Specialisation(definition, tuple(map(types.unliteral, kinds))))

    first = inspect.Parameter("typing_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    typer.__signature__ = inspect.Signature([first, *parameters.parameters.values()])  # type: ignore[attr-defined]
    typer.__name__ = definition.function.__name__
    return intrinsic(typer)


@cache
def _callee(definition: Definition) -> Any:
    """The kernel as other kernels call it. Typing such a call lowers it."""

    def define(callee: Specialisation) -> Any:
        symbol = callee.symbol

        def instructions(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def declare(kind: ir.FunctionType) -> Any:
                return cgutils.get_or_insert_function(builder.module, kind, symbol)

            context.active_code_library.calls.append((definition.name, callee.argument_types))
            return call(context, builder, declare, signature, values)

        return lowered(callee).return_type(*callee.argument_types), instructions

    return as_intrinsic(definition, define)


def _lower(kernel: Specialisation) -> Lowered:
    flags = compiler.Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.nrt = kernel.definition.allocates
    flags.forceinline = kernel.is_small and not kernel.definition.allocates
    flags.error_model = "numpy"
    flags.boundscheck = bool(numba.config.BOUNDSCHECK)
    library = _TextLibrary()
    passed = tuple(map(as_passed, kernel.argument_types))
    names = inspect.signature(kernel.definition.function).parameters
    parameters = zip(names, passed, strict=True)
    unwrapped = {name: kind.content for name, kind in parameters if isinstance(kind, Whole)}
    result = compiler.compile_extra(
        cpu_target.typing_context,
        cpu_target.target_context,
        kernel.definition.with_callees(_callee),
        passed,
        return_type=None,
        flags=flags,
        locals=unwrapped,
        library=library,
        pipeline_class=LeanCompiler,
    )
    own = [text.replace(f'@"{result.fndesc.mangled_name}"', f'@"{kernel.symbol}"') for text in library.texts]
    if any("numba.dynamic.globals" in text for text in own):  # An address, which no other process shares.
        raise numba.TypingError(f"{kernel.definition.name} names an array that is too large to be a constant")
    texts = list(dict.fromkeys(own + library.linked_texts))
    return Lowered(result.signature.return_type, texts, list(dict.fromkeys(library.calls)))


on_lowered: list[Callable[[Specialisation], None]] = []
"""Who is told as soon as a kernel has been lowered, while its callers are still under way."""

_lowered: dict[Specialisation, Lowered] = {}


def lowered(kernel: Specialisation) -> Lowered:
    """The kernel's text, from the cache if it is there. Hold numba's compiler lock."""
    if kernel not in _lowered:
        allow_interrupt()
        if (found := kernel.read("lowered")) is None:
            kernel.write("lowered", found := _lower(kernel))
        _lowered[kernel] = found
        allow_interrupt()
        for listener in on_lowered:
            listener(kernel)
    return _lowered[kernel]


def callees(kernel: Specialisation) -> list[Specialisation]:
    by_name = {each.name: each for each in kernel.definition.reach}
    return [Specialisation(by_name[name], kinds) for name, kinds in lowered(kernel).calls]
