"""A box, which confines each stream's SINR and power, and what a bound says about splitting it."""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.solvers.log_sinr.program import SinrProgram, consumption_at

SUM_ROUNDING = 1e-15
"""What rounding may have taken from a sum, relative to the size of its terms. Each bound adds it back."""
_POINT = 1e-9  # A range that is narrower than this, relative to its ends, counts as a point.


class Box(NamedTuple):
    """The ends of the ranges, each (N,)."""

    least_sinr: Floats
    most_sinr: Floats
    least_power: Floats
    most_power: Floats


class BoundErrors(NamedTuple):
    """How much a bound errs on account of each range of a box, and where to cut that range. Each is (N,)."""

    sinr_error: Floats
    sinr_cut: Floats
    power_error: Floats
    power_cut: Floats


@kernel
def copy_of(box: Box) -> Box:
    return Box(box.least_sinr.copy(), box.most_sinr.copy(), box.least_power.copy(), box.most_power.copy())


@kernel
def new_errors(streams: int) -> BoundErrors:
    return BoundErrors(np.zeros(streams), np.zeros(streams), np.zeros(streams), np.zeros(streams))


@in_place_kernel
def clear_errors(errors: BoundErrors) -> None:
    for i in range(len(errors.sinr_error)):
        errors.sinr_error[i] = errors.power_error[i] = 0.0


@in_place_kernel
def is_range(least: float, most: float) -> bool:
    """Whether there is more than a point from `least` to `most`."""
    return most > least * (1 + _POINT)


@in_place_kernel
def can_rise(box: Box, stream: int) -> bool:
    """Whether `stream` may rise above its least SINR."""
    return is_range(box.least_sinr[stream], box.most_sinr[stream])


@in_place_kernel
def width_of(box: Box) -> float:
    """The summed widths of the ranges of rates, in nats."""
    total = 0.0
    for i in range(len(box.least_sinr)):
        total += math.log((1 + box.most_sinr[i]) / (1 + box.least_sinr[i]))
    return total


@in_place_kernel
def ratio_bound(program: SinrProgram, box: Box, target: float, excess: float) -> float:
    """A bound on U / P over `box`, if U − `target` · P is at most `excess` there."""
    return target + max(excess, 0.0) / consumption_at(program, box.least_power)
