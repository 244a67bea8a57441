"""`lanes` for numba: two types that are LLVM's vectors, and the instructions for them."""

import operator
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    overload,
    register_model,
    type_callable,
)

from noma_opt.compiled import lanes
from noma_opt.compiled.lanes import WIDTH


class _Vector(types.Type):
    """A plain number or truth value converts to a vector, by standing in every lane."""

    def __init__(self, name: str, plain: Any) -> None:
        super().__init__(name)
        self.plain = plain

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, self.plain) else None

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.plain) else None


_NUMBERS = _Vector("lanes", types.Number)
_TRUTHS = _Vector("lane_truths", types.Boolean)
_INDEX = ir.IntType(32)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        element = ir.DoubleType() if kind == _NUMBERS else ir.IntType(1)
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


@lower_cast(types.Number, _Vector)
@lower_cast(types.Boolean, _Vector)
@lower_cast(types.IntegerLiteral, _Vector)
@lower_cast(types.BooleanLiteral, _Vector)
def _broadcast(context: Any, builder: Any, plain: Any, kind: _Vector, value: Any) -> Any:
    value = context.cast(builder, value, plain, types.float64 if kind == _NUMBERS else types.boolean)
    vector = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    for index in range(WIDTH):
        vector = builder.insert_element(vector, value, _INDEX(index))
    return vector


def _define(function: Any, signature: Any, instructions: Callable[..., Any]) -> None:
    """Let `function` take vectors, also beside plain values, by `instructions(builder, *values)`."""

    def type_of(*given: Any) -> Any:
        pairs = list(zip(given, signature.args, strict=False))
        fits = all(
            kind == wanted or isinstance(kind, getattr(wanted, "plain", types.Number))
            for kind, wanted in pairs
        )
        has_vector = function is lanes.in_every_lane or any(isinstance(kind, _Vector) for kind in given)
        return signature if len(given) == len(signature.args) and fits and has_vector else None

    typers = (lambda a: type_of(a), lambda a, b: type_of(a, b), lambda a, b, c: type_of(a, b, c))
    type_callable(function)(lambda context: typers[len(signature.args) - 1])
    lower_builtin(function, *signature.args)(
        lambda context, builder, _, values: instructions(builder, *values)
    )


def _compare(symbol: str, builder: Any, left: Any, right: Any) -> Any:
    """As in Python, NaN differs from everything, and fails every other test."""
    return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, left, right)


def _extreme(symbol: str, builder: Any, first: Any, second: Any) -> Any:
    return builder.select(_compare(symbol, builder, second, first), second, first)


def _absolute(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{WIDTH}f64"), [value]
    )


def _any(builder: Any, truths: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(truths, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


_BUILD = ir.IRBuilder
for _name, _instruction in {
    "add": _BUILD.fadd,
    "sub": _BUILD.fsub,
    "mul": _BUILD.fmul,
    "truediv": _BUILD.fdiv,
}.items():
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operator, _NUMBERS(_NUMBERS, _NUMBERS), _instruction)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), _TRUTHS(_NUMBERS, _NUMBERS), partial(_compare, _symbol))
for _operator in (operator.and_, operator.iand):
    _define(_operator, _TRUTHS(_TRUTHS, _TRUTHS), _BUILD.and_)
for _operator in (operator.or_, operator.ior):
    _define(_operator, _TRUTHS(_TRUTHS, _TRUTHS), _BUILD.or_)
_define(max, _NUMBERS(_NUMBERS, _NUMBERS), partial(_extreme, ">"))
_define(min, _NUMBERS(_NUMBERS, _NUMBERS), partial(_extreme, "<"))
_define(abs, _NUMBERS(_NUMBERS), _absolute)
_define(lanes.in_every_lane, _NUMBERS(_NUMBERS), lambda builder, value: value)
_define(lanes.select, _NUMBERS(_TRUTHS, _NUMBERS, _NUMBERS), _BUILD.select)
_define(lanes.any_lane, types.boolean(_TRUTHS), _any)
_define(lanes.width, types.intp(_NUMBERS), lambda builder, value: ir.IntType(types.intp.bitwidth)(WIDTH))
_define(lanes.lane, types.float64(_NUMBERS, types.intp), _BUILD.extract_element)
_define(
    lanes.with_lane,
    _NUMBERS(_NUMBERS, types.intp, types.float64),
    lambda builder, value, index, number: builder.insert_element(value, number, index),
)


@intrinsic
def _as_vectors(typing: Any, numbers: Any) -> Any:
    """A view of `numbers` (..., WIDTH) without its last axis, which promises LLVM no alignment."""
    kind = types.Array(_NUMBERS, numbers.ndim - 1, "C", aligned=False)

    def view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(numbers)(context, builder, values[0])
        target = context.make_array(kind)(context, builder)
        shape, strides = (cgutils.unpack_tuple(builder, each)[:-1] for each in (source.shape, source.strides))
        data = builder.bitcast(source.data, target.data.type)
        context.populate_array(
            target, data=data, shape=shape, strides=strides, itemsize=8 * WIDTH, meminfo=source.meminfo
        )
        context.nrt.incref(builder, numbers, values[0])
        return target._getvalue()

    return kind(numbers), view


@overload(lanes.zeros_of, strict=False)
def _zeros_of(sample: Any, shape: Any) -> Any:
    def of_vectors(sample: Any, shape: Any) -> Any:
        size = WIDTH
        for length in shape:
            size *= length
        numbers = np.zeros(size + WIDTH)
        first = -(np.int64(numbers.ctypes.data) // 8) % WIDTH  # So that no vector straddles two cache lines.
        return _as_vectors(numbers[first : first + size].reshape(shape + (WIDTH,)))  # noqa: RUF005

    return of_vectors if sample == _NUMBERS else lanes.zeros_of


def _unless_vectors(function: Any) -> None:
    """For plain values, a function of `lanes` is compiled as it stands."""

    @wraps(function)
    def choose(*given: Any) -> Any:
        return None if any(isinstance(kind, _Vector) for kind in given) else function

    overload(function, strict=False)(choose)


for _function in (lanes.width, lanes.lane, lanes.with_lane, lanes.select, lanes.any_lane):
    _unless_vectors(_function)
