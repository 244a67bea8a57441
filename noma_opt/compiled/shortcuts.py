"""Two ways in which numba's front end is spared work. Neither changes what a kernel computes."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core.targetconfig import ConfigStack
from numba.core.typeconv import Conversion
from numba.extending import lower_cast, models, register_model


class Whole(types.Type):
    """A named tuple that is passed as one argument.

    numba would take it apart at every call, into seven or more numbers for each array in it.
    """

    def __init__(self, content: Any) -> None:
        super().__init__(f"whole({content})")
        self.content = content

    @property
    def key(self) -> Any:
        return self.content

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "whole", ()

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == self.content else None


@register_model(Whole)
class _WholeModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Whole) -> None:
        super().__init__(manager, kind, manager.lookup(kind.content).get_value_type())


@lower_cast(Whole, types.BaseTuple)
def _unwrap(context: Any, builder: Any, whole: Whole, content: Any, value: Any) -> Any:
    return value


def as_passed(kind: Any) -> Any:
    """The type under which a kernel takes an argument."""
    return Whole(kind) if isinstance(kind, types.BaseNamedTuple) else kind


_resolved: dict[Any, Any] = {}


@contextmanager
def remembering_overloads() -> Iterator[None]:
    """Have numba resolve each call of an operator or a function once. Hold its compiler lock.

    It would try every overload of `+` or `[]` at each use, in each round of type inference.
    """
    resolve = types.Function.get_call_type

    def remembered(function: Any, context: Any, given: Any, named: Any) -> Any:
        flags = ConfigStack.top_or_none()
        key = function, tuple(given), tuple(dict(named).items()), flags is not None and flags.nrt
        if key not in _resolved:
            if (signature := resolve(function, context, given, named)) is None:
                return None
            _resolved[key] = signature, function.get_impl_key(signature)
        signature, implementation = _resolved[key]
        function._impl_keys[signature.args] = implementation  # As resolving would have left it.
        return signature

    types.Function.get_call_type = remembered
    try:
        yield
    finally:
        types.Function.get_call_type = resolve
