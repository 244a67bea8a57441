"""Turning arguments into arrays, with errors that name the argument."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats
from noma_opt.compiled.large_arrays import copy_with_range
from noma_opt.errors import InputError, named

# The ranges within which no product of a problem's numbers overflows, and rounding spoils no bound.
HIGHEST_GAIN = 1e40
LEAST_POWER = 1e-30
MOST_POWER = 1e30
HIGHEST_RATE = 1000.0  # 2^rate overflows soon after; a larger number is a rate in bit/s.


def real_array(name: str, value: ArrayLike) -> Floats:
    """A C-ordered float64 copy of `value`."""
    return np.array(_numbers(name, value), dtype=np.float64, order="C")


def _numbers(name: str, value: ArrayLike) -> Any:
    try:
        array = np.asarray(_detached(value))
    except RuntimeError as error:  # As from a list of tensors that record their gradients.
        raise InputError(
            f"{named(name)} cannot be read as numbers; give one array or tensor. {error}"
        ) from None
    except (TypeError, ValueError):
        raise InputError(f"{named(name)} is not a rectangular array of numbers.") from None
    if array.dtype.kind == "c":
        raise InputError(f"{named(name)} is complex, but must be real.")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{named(name)} must hold numbers, not {value!r:.60}.")
    return array


def _detached(value: Any) -> Any:
    """The numbers in a tensor of PyTorch's, which may record gradients or lie on a GPU; else `value`."""
    if hasattr(value, "detach"):
        value = value.detach()
        value = value.cpu() if hasattr(value, "cpu") else value
    if getattr(kind := getattr(value, "dtype", ""), "kind", "V") == "V" and "bfloat16" in str(kind):
        return value.float() if hasattr(value, "float") else value.astype(np.float32)
    return value


def precision(value: Any) -> float:
    """The relative spacing of the numbers in which `value` is held."""
    if "bfloat16" in str(getattr(value, "dtype", "")):
        return 2.0**-7
    kind = np.asarray(_detached(value)).dtype
    return float(np.finfo(kind if kind.kind == "f" else float).eps)


def in_range(
    name: str, value: ArrayLike, *, low: float = 0.0, high: float = np.inf, above_low: bool = False
) -> Floats:
    """`real_array`, checked to be finite and between `low` and `high`."""
    if type(value) is float and low < value < high:  # The usual argument, without NumPy's overhead.
        return np.array(value)
    array: Floats = _numbers(name, value)
    if array.size == 0:
        return array.astype(float)
    array, least, most = (
        copy_with_range(array) if array.ndim else (array.astype(float), float(array), float(array))
    )
    if (least > low if above_low else least >= low) and most <= high and most < np.inf:
        return array
    good = np.isfinite(array) & (array > low if above_low else array >= low) & (array <= high)
    index = tuple(int(i) for i in np.argwhere(~good)[0])
    where = f"{named(name)} at {list(index)}" if index else named(name)
    wanted = f"{'above' if above_low else 'at least'} {low:g}"
    wanted = f"{wanted} and at most {high:g}" if high < np.inf else f"finite and {wanted}"
    found = "NaN" if np.isnan(array[index]) else f"{array[index]:g}"
    raise InputError(f"{where} is {found}, but must be {wanted}.")


def number_in_range(
    name: str, value: ArrayLike, *, low: float = 0.0, high: float = np.inf, above_low: bool = False
) -> float:
    """`in_range` for a single number."""
    if type(value) is float and (low < value < high or (value == low and not above_low)):
        return value
    return spread(name, in_range(name, value, low=low, high=high, above_low=above_low), ()).item()


def up_to_inf(name: str, value: ArrayLike, *, low: float = 0.0, high: float = np.inf) -> Floats:
    """`in_range` for a limit, which may also be `inf` for none."""
    if type(value) is float and low < value < high:
        return np.array(value)
    array = real_array(name, value)
    in_range(name, np.where(array == np.inf, 1.0, array), low=low, high=high)
    return array


def spread(name: str, array: Floats, shape: tuple[int, ...]) -> Floats:
    """`array`, repeated to fill `shape` by NumPy's broadcasting rule."""
    if array.shape == shape:
        return array
    filled = np.empty(shape)
    try:
        filled[...] = array
    except ValueError:
        raise InputError(
            f"{named(name)} has shape {array.shape}, but must be a scalar or broadcast to {shape}."
        ) from None
    return filled


def read_only(array: Floats, shape: tuple[int, ...]) -> Floats:
    """A view of `array` with `shape` that cannot be written to."""
    view = array.reshape(shape)
    view.flags.writeable = False
    return view
