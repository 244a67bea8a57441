"""Which whole numbers of a kernel can never be negative.

A negative index counts from the end, so numba tests the sign of each. That keeps a loop from being
vectorised, and LLVM can drop the test only in the simplest loops.
"""

import operator
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import ir

# A `Pair` is what an iterator yields: a number, and whether there was one.
_WHOLE_NUMBERS = (types.Integer, types.UniTuple, types.RangeType, types.RangeIteratorType, types.Pair)
_KEEP_THE_SIGN = (operator.add, operator.iadd, operator.mul, operator.imul)
_FROM_AN_ITERABLE = ("pair_first", "iternext", "getiter")  # The steps of a `for`, from its variable back.
_FROM_A_TUPLE = ("static_getitem", "exhaust_iter")


class Signs:
    """Reads numba's form of one kernel.

    Args:
        values: All that is assigned to each variable, by its name.
        type_of: The type of a variable, by its name.
    """

    def __init__(self, values: dict[str, list[Any]], type_of: Callable[[str], Any]) -> None:
        self._values = values
        self._type_of = type_of
        # Strike out variables until each that is left gets its values only from others that are left.
        self._never_negative = {name for name in values if isinstance(type_of(name), _WHOLE_NUMBERS)}
        while doubtful := [name for name in self._never_negative if not all(map(self._holds, values[name]))]:
            self._never_negative.difference_update(doubtful)

    def is_never_negative(self, variable: Any) -> bool:
        """For a tuple or a range, this is said of every entry."""
        return variable.name in self._never_negative

    def parts_of(self, index: Any) -> list[Any] | None:
        """The variables of a tuple that is written out."""
        value = self._only_value(index)
        return list(value.items) if isinstance(value, ir.Expr) and value.op == "build_tuple" else None

    def _only_value(self, variable: Any) -> Any:
        values = self._values.get(variable.name, [])
        return values[0] if len(values) == 1 else None

    def _holds(self, value: Any) -> bool:
        if isinstance(value, ir.Var):
            return self.is_never_negative(value)
        if isinstance(value, ir.Const | ir.Global):
            return isinstance(value.value, int) and value.value >= 0
        if not isinstance(value, ir.Expr):
            return False
        if value.op in ("binop", "inplace_binop"):
            return value.fn in _KEEP_THE_SIGN and self._holds(value.lhs) and self._holds(value.rhs)
        if value.op in _FROM_AN_ITERABLE + _FROM_A_TUPLE:
            return self._holds(value.value)
        if value.op == "getattr":
            return value.attr == "shape" and isinstance(self._type_of(value.value.name), types.Array)
        return value.op == "call" and self._holds_for_call(value)

    def _holds_for_call(self, call: Any) -> bool:
        callee = self._only_value(call.func)
        function = callee.value if isinstance(callee, ir.Global) else None
        if function is not range or call.vararg:
            return function is len
        match call.args:
            case [_]:
                return True
            case [start, _]:
                return self._holds(start)
            case [start, stop, step]:  # It runs up from its start, or down to just above its stop.
                return (self._holds(start) and self._holds(step)) or self._falls_to_zero(stop, step)
        return False

    def _falls_to_zero(self, stop: Any, step: Any) -> bool:
        return self._is_minus_one(step) and (self._holds(stop) or self._is_minus_one(stop))

    def _is_minus_one(self, variable: Any) -> bool:
        value = self._only_value(variable)
        return isinstance(value, ir.Const) and value.value == -1
