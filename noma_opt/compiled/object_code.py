"""The compiler's back end: from LLVM's text to object code, and from object code to an address.

Helper processes run `emit`, so this file imports nothing but llvmlite.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import llvmlite.binding as llvm

Processor = tuple[str, str, str]
"""LLVM's target triple, the processor's name, and its features."""

_OPTIMISATION_LEVEL = 3
_loaded: set[str] = set()


def _target_machine(processor: Processor) -> Any:
    """A machine with the relocations that numba chooses, which are those that LLVM's loader can resolve."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = processor
    target = llvm.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, _OPTIMISATION_LEVEL, relocation, jit=True)


def _defined_in(module: Any) -> list[Any]:
    return [value for value in (*module.functions, *module.global_variables) if not value.is_declaration]


def _linked(symbol: str, texts: list[str]) -> Any:
    """One module, which exports only `symbol`."""
    whole, *others = modules = [llvm.parse_assembly(text) for text in texts]
    for module in modules:
        for value in _defined_in(module):
            if value.linkage in (llvm.Linkage.external, llvm.Linkage.linkonce_odr):
                value.linkage = "weak_odr"  # Several of the texts may define it.
    for module in others:
        whole.link_in(module)
    for value in _defined_in(whole):
        value.linkage = "external" if value.name == symbol else "internal"
    return whole


def _pass_builder(machine: Any, level: int) -> Any:
    options = llvm.create_pipeline_tuning_options(speed_level=level)
    options.loop_vectorization = True
    options.loop_interleaving = False  # It repays only loops far longer than ours.
    options.slp_vectorization = False
    return llvm.create_pass_builder(machine, options)


def _optimise(module: Any, machine: Any) -> None:
    """Inline and simplify, drop the reference counts that cancel, and then optimise in full."""
    builder = _pass_builder(machine, 0)
    passes = builder.getModulePassManager()
    if hasattr(passes, "add_sroa_pass"):  # llvmlite 0.44 has these two only as part of the full optimisation.
        passes.add_global_dead_code_eliminate_pass()
        passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_refprune_pass()
    passes.run(module, builder)
    builder = _pass_builder(machine, _OPTIMISATION_LEVEL)
    passes = builder.getModulePassManager()
    passes.add_refprune_pass()
    passes.run(module, builder)


def emit(symbol: str, texts: list[str], processor: Processor) -> tuple[bytes, list[str]]:
    """The object code of the function `symbol`, and the outside symbols that it needs.

    Args:
        texts: LLVM modules that define the function, and all that is to be compiled along with it.
    """
    machine = _target_machine(processor)
    module = _linked(symbol, texts)
    module.verify()
    _optimise(module, machine)
    declared = [value.name for value in (*module.functions, *module.global_variables) if value.is_declaration]
    return machine.emit_object(module), [name for name in declared if not name.startswith("llvm.")]


@cache
def _engine(processor: Processor) -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(processor))


def load(symbol: str, code: bytes, needs: Iterable[str], processor: Processor) -> int:
    """Bring what `emit` made into this process, after the functions that it calls. Returns its address."""
    engine = _engine(processor)
    if symbol not in _loaded:
        for name in needs:  # LLVM would end the process for a symbol that it cannot find.
            if name not in _loaded and not llvm.address_of_symbol(name):
                raise LookupError(f"the symbol {name} is not defined")
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _loaded.add(symbol)
    return int(engine.get_function_address(symbol))
