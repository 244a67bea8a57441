"""The program that the kernels of this solver take. See docs/sums-of-streams.md#the-program.

    maximise    (offset + gain · x + Σ utility(x_j)) / (circuit + cost · x)
    subject to  linear · x − ln(1 + a · x) + ln(1 + a' · x) ≤ limit    for each row,
                border · x ≤ limit                                     for each border row,

and x lies in a box. Each 1 + a · x is a *level*: the noise and some of the signals at one receiver. A row has
at most one logarithm of each sign. The one that is added is the only part that is not convex.

The variables fall into *blocks*, such as carriers, which do not hear each other. A row or a level lies within
one block, and only the few border rows, such as a budget, reach across.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints, in_place_kernel

NO_LEVEL = -1


class BlockRows(NamedTuple):
    """Linear functions within one block each. Row i has the `size[i]` variables from `first[i]` on."""

    first: Ints
    size: Ints
    coefficient: Floats


class LogProgram(NamedTuple):
    """The program, for n variables.

    Attributes:
        block_start: (blocks + 1,), where each block's variables begin.
        rows: The linear parts of the rows.
        subtracted: For each row, the level whose logarithm it subtracts, or `NO_LEVEL`.
        added: Likewise, the one that it adds.
        levels: The a of each level, which is not negative.
        background: For each level, another one or `NO_LEVEL`. The other's least value in the box then takes
            the place of the noise: the logarithm is ln(1 + a · x / that).
        border: (m, n).
        limit: The right sides of the rows, and then of the border rows.
        weight: (n,), with `alpha`, the fair utility of each variable; 0 for most.
        is_power: (n,). Each power is counted as the SNR at the receiver that hears it best.
    """

    block_start: Ints
    rows: BlockRows
    subtracted: Ints
    added: Ints
    levels: BlockRows
    background: Ints
    border: Floats
    limit: Floats
    gain: Floats
    weight: Floats
    cost: Floats
    is_power: NDArray[np.bool_]
    offset: float
    circuit: float
    alpha: float


class Ranges(NamedTuple):
    """A box: the ends of each variable (n,), and of each level's a · x."""

    low: Floats
    high: Floats
    least_heard: Floats
    most_heard: Floats


class DecodingRows(NamedTuple):
    """The rows that tie the rates to the powers, as they are before any relaxation.

    Attributes:
        place: That of each among the program's rows.
        carried: The nats that the stream's shares claim.
        with_signal: The level whose logarithm it subtracts, and `without_signal` the one that it adds.
    """

    place: Ints
    carried: BlockRows
    with_signal: Ints
    without_signal: Ints


@in_place_kernel
def noise_of(program: LogProgram, box: Ranges, level: int) -> float:
    """What stands for the noise in a level."""
    background = program.background[level]
    return 1.0 if background == NO_LEVEL else 1 + box.least_heard[background]


@in_place_kernel
def row_times(rows: BlockRows, row: int, x: Floats) -> float:
    first = rows.first[row]
    total = 0.0
    for j in range(rows.size[row]):
        total += rows.coefficient[row, j] * x[first + j]
    return total


@in_place_kernel
def dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total
