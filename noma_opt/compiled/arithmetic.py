"""The operations in which Python or NumPy would round or fail otherwise than numba's machine code does.

Compiled code follows IEEE 754 without exceptions, calls the C library for its functions, adds from left to
right, and multiplies out whole powers. So do these.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

_LARGEST_WHOLE_POWER = 0x10000  # Beyond it, numba calls the C library.


class NotInterpretableError(Exception):
    """The interpreter cannot promise the numbers of the compiled code."""


def divide(left: Any, right: Any) -> Any:
    if isinstance(left, complex) or isinstance(right, complex):
        return complex(left) / complex(right)  # NumPy multiplies by a reciprocal.
    try:
        return left / right
    except ZeroDivisionError:
        return np.float64(left) / right


def power(base: Any, exponent: Any) -> Any:
    if isinstance(base, np.ndarray | complex) or isinstance(exponent, np.ndarray | complex):
        raise NotInterpretableError("a power of arrays or complex numbers")
    if isinstance(exponent, float):
        return np.float64(base) ** exponent
    if abs(exponent) > _LARGEST_WHOLE_POWER or (exponent < 0 and not isinstance(base, float)):
        raise NotInterpretableError("a whole power that is too large, or an integer's negative power")
    product = 1.0 if isinstance(base, float) else 1
    bits = abs(exponent)
    while bits:  # Exponentiation by squaring.
        if bits & 1:
            product = product * base
        base = base * base
        bits >>= 1
    return 1 / float(product) if exponent < 0 else product  # Here numba too raises ZeroDivisionError.


def power_of_constant(base: float, exponent: Any) -> Any:
    """The compiler calls exp2 for a base that it knows to be 2, and rewrites other powers in other ways."""
    if not isinstance(exponent, float):
        return power(base, exponent)
    if base != 2:
        raise NotInterpretableError(f"a real power of {base}")
    return MATH.exp2(exponent)


def power_to_constant(base: Any, exponent: float) -> Any:
    """The compiler multiplies, divides or takes a root for these exponents, if it knows them."""
    if exponent in (2, -1):
        return power(base * 1.0, 2) if exponent == 2 else divide(1.0, base)
    if abs(exponent) == 0.5:
        raise NotInterpretableError("a power of one half; math.sqrt is the same everywhere")
    return power(base, exponent)


def total(array: Any, *axis: Any, **named_axis: Any) -> Any:
    """The sum from left to right. NumPy's adds in pairs."""
    if axis or named_axis:
        raise NotInterpretableError("a sum along an axis")
    start: Any = 0.0 if array.dtype.kind == "f" else 0
    for entry in (array.T if array.flags.f_contiguous else array).ravel().tolist():
        start += entry
    return start


def mean(array: Any, *axis: Any, **named_axis: Any) -> Any:
    return divide(total(array, *axis, **named_axis), array.size)


def _without_errors(name: str, ufunc: np.ufunc) -> Callable[[Any], Any]:
    """The C library's function. NumPy's may round otherwise, but gives the same infinities and NaNs."""
    exact = getattr(math, name)

    def function(x: Any) -> Any:
        if isinstance(x, np.ndarray):
            return np.vectorize(function, otypes=[float])(x)
        if isinstance(x, complex):
            raise NotInterpretableError(f"{name} of a complex number")
        try:
            return exact(x)
        except (ValueError, OverflowError):
            return ufunc(x)

    return function


def _same(module: Any, names: str) -> dict[str, Any]:
    return {name: getattr(module, name) for name in names.split()}


_LIBRARY = {
    name: _without_errors(name, ufunc)
    for name, ufunc in _same(np, "sqrt exp exp2 expm1 log log2 log10 log1p sin cos tanh").items()
}
MATH = SimpleNamespace(
    **_LIBRARY,
    **_same(math, "inf nan pi e isnan isinf isfinite floor ceil trunc fabs copysign atan2 frexp ldexp"),
    hypot=np.hypot,  # Python has an algorithm of its own.
)
NUMPY = SimpleNamespace(
    **_LIBRARY,
    **_same(np, "inf nan pi float64 complex128 int64 uint64 bool_ finfo isnan isinf isfinite"),
    **_same(np, "empty zeros ones full empty_like zeros_like ones_like full_like eye arange array copy"),
    **_same(np, "ascontiguousarray concatenate where nonzero flatnonzero count_nonzero any all sort"),
    **_same(np, "abs sign floor ceil conj minimum maximum min max argmin argmax searchsorted cumsum"),
    sum=total,
    mean=mean,
)
METHODS = {"sum": total, "mean": mean}
EXACT_METHODS = frozenset(
    {"copy", "fill", "reshape", "ravel", "astype", "conjugate", "append", "pop", "sort", "cumsum"}
    | {"any", "all", "min", "max", "argmin", "argmax"}
)
