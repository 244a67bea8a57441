"""numba's pipeline, made to write fewer LLVM instructions, on which most of the time to compile goes."""

from collections import defaultdict
from functools import cached_property, partial
from typing import Any

from numba import types
from numba.core import cgutils, compiler, ir, lowering, typed_passes, untyped_passes
from numba.core.compiler_machinery import register_pass
from numba.cpython import slicing

from noma_opt.compiled.signs import Signs

_TUPLE_READS = ("getattr", "static_getitem", "exhaust_iter")


class _LeanLower(lowering.Lower):
    @cached_property
    def _values(self) -> dict[str, list[Any]]:
        """All that is assigned to each variable."""
        values = defaultdict(list)
        for block in self.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                values[assignment.target.name].append(assignment.value)
        return dict(values)

    @cached_property
    def _signs(self) -> Signs:
        return Signs(self._values, self.typeof)

    @cached_property
    def _borrowed(self) -> set[str]:
        """The variables that only ever hold an argument, or a field of one.

        The caller keeps those alive, so their references need no counting.
        """
        only_value = {name: values[0] for name, values in self._values.items() if len(values) == 1}

        def is_borrowed(name: str) -> bool:
            value = only_value.get(name)
            if isinstance(value, ir.Var):
                return is_borrowed(value.name)
            if isinstance(value, ir.Expr) and value.op in _TUPLE_READS:
                owner = value.value.name
                return isinstance(self.typeof(owner), types.BaseTuple) and is_borrowed(owner)
            return isinstance(value, ir.Arg)

        return set(filter(is_borrowed, only_value))

    def lower_inst(self, statement: Any) -> None:
        is_counting = self.context.enable_nrt
        if isinstance(statement, ir.Assign | ir.Del):
            name = statement.value if isinstance(statement, ir.Del) else statement.target.name
            self.context.enable_nrt = is_counting and name not in self._borrowed
        super().lower_inst(statement)
        self.context.enable_nrt = is_counting

    def _entry_address(self, array: Any, index: Any) -> Any:
        """Where `array[index]` is, if that is one number. numba would first copy the array's description."""
        kind = self.typeof(array.name)
        index_kind = self.typeof(index.name)
        is_tuple = isinstance(index_kind, types.BaseTuple)
        axes = [types.unliteral(each) for each in (index_kind if is_tuple else [index_kind])]
        if not (isinstance(kind, types.Array) and axes == [types.intp] * kind.ndim):
            return None
        if self.context.enable_boundscheck or isinstance(kind.dtype, types.Record):
            return None
        builder = self.builder
        model = self.context.data_model_manager[kind]
        field = partial(model.get, builder, self.loadvar(array.name))
        shape = cgutils.unpack_tuple(builder, field("shape"))
        position = self.loadvar(index.name)
        positions = cgutils.unpack_tuple(builder, position, kind.ndim) if is_tuple else [position]
        for axis, part in enumerate(self._signs.parts_of(index) or [index] * kind.ndim):
            if not self._signs.is_never_negative(part):
                positions[axis] = slicing.fix_index(builder, positions[axis], shape[axis])
        return cgutils.get_item_pointer2(
            self.context,
            builder,
            field("data"),
            shape,
            None if kind.is_contig else cgutils.unpack_tuple(builder, field("strides")),
            kind.layout,
            positions,
        )

    def lower_getitem(self, result_kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if (address := self._entry_address(array, index)) is None:
            return super().lower_getitem(result_kind, expression, array, index, signature)
        kind = self.typeof(array.name)
        entry = self.context.unpack_value(self.builder, kind.dtype, address, None if kind.aligned else 1)
        return self.context.cast(self.builder, entry, kind.dtype, result_kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._entry_address(array, index)) is None:
            return super().lower_setitem(array, index, value, signature)
        kind = self.typeof(array.name)
        entry = self.context.cast(self.builder, self.loadvar(value.name), self.typeof(value.name), kind.dtype)
        return self.context.pack_value(self.builder, kind.dtype, entry, address, None if kind.aligned else 1)


@register_pass(mutates_CFG=True, analysis_only=False)
class _LeanLowering(typed_passes.NativeLowering):
    _name = "noma_opt_lowering"
    lowering_class = _LeanLower


class LeanCompiler(compiler.CompilerBase):
    """The usual passes, less those that can find nothing to do, and with the lowering above."""

    def define_pipelines(self) -> list[Any]:
        idle: set[type] = set()
        if not any(hasattr(constant, "co_code") for constant in self.state.func_id.code.co_consts):
            idle.add(untyped_passes.InlineClosureLikes)
        if not self.state.flags.nrt:
            idle.add(typed_passes.NopythonRewrites)  # It fuses expressions that make arrays.
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_LeanLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
            if step not in idle
        ]
        pipeline.finalize()
        return [pipeline]
