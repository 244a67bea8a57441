"""A small kernel that leans on all that we add to numba. A helper process runs it once for each numba."""

from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled.definition import Definition
from noma_opt.compiled.helper_processes import HelperProcesses
from noma_opt.compiled.lanes import WIDTH, any_lane, in_every_lane, lane, select, width, with_lane, zeros_of
from noma_opt.compiled.machine_code import Entry, StoredEntry, compile_entry


class _Sample(NamedTuple):
    numbers: Any
    limit: float


def _clipped(number: Any, limit: float, scale: float = 2.0) -> Any:
    if limit < 0:
        raise ValueError("a negative limit")
    is_inside = (abs(number) <= limit) | (number != number)
    return select(is_inside, scale * number / 4 + 1, max(min(number, limit), -limit) - 1)


_clipped_kernel: Any = Definition(_clipped, allocates=False)


def _numbers_of(sample: _Sample) -> Any:
    return sample.numbers


_numbers_of_kernel: Any = Definition(_numbers_of, allocates=True)


def _clip_in_lanes(sample: _Sample) -> Any:
    numbers = _numbers_of_kernel(sample)
    lanes = zeros_of(in_every_lane(0.0), (1,))
    for index in range(width(lanes[0])):
        lanes[0] = with_lane(lanes[0], index, numbers[index])
    clipped = _clipped_kernel(lanes[0], sample.limit)
    for index in range(width(clipped)):
        numbers[index] = lane(clipped, index)
    return numbers, any_lane(clipped > sample.limit)


class _UncheckedEntry(Entry):
    def compile_checked(self, signature: tuple[Any, ...]) -> StoredEntry:
        with HelperProcesses(1) as helpers:
            return compile_entry(self.definition, signature, helpers)


def run() -> None:
    """Raise, or crash, unless the machine code does what Python does."""
    entry = _UncheckedEntry(Definition(_clip_in_lanes, allocates=True))
    numbers = np.linspace(-5.0, 9.0, WIDTH)
    limit = 3.0
    expected = [_clipped(number, limit) for number in numbers]
    returned, exceeds = entry(_Sample(numbers, limit))
    if returned is not numbers or numbers.tolist() != expected or exceeds:
        raise ArithmeticError("a test kernel gave wrong numbers")
    try:
        entry(_Sample(numbers, -limit))
    except ValueError:
        return
    raise ArithmeticError("a test kernel lost an exception")
