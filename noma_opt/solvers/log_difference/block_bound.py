"""Bounding each block alone, under the prices of a local optimum. See docs/sums-of-streams.md#block-by-block.

A tree over all blocks at once grows with the product of their trees. Under prices it is their sum.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.solvers.log_difference.branching import grow, root_of
from noma_opt.solvers.log_difference.capacity_bound import Margins
from noma_opt.solvers.log_difference.formulation import Formulation
from noma_opt.solvers.log_difference.program import NO_LEVEL, BlockRows, DecodingRows, LogProgram, Ranges
from noma_opt.solvers.tree.nodes import highest_bound, is_open, with_root

_STEPS_A_VARIABLE = 200  # The most Newton steps for a block's tree.
_ACCURACY = 0.3  # See `chord_bound`.


class BlockBound(NamedTuple):
    """A bound on what one block earns at the prices, and the Newton steps that it took."""

    bound: float
    steps: int


def priced_gain(relaxed: Formulation, margins: Margins) -> Floats:
    """(n,), what each of the program's variables earns at the prices."""
    gain = np.zeros(len(relaxed.box.low))
    gain[relaxed.share] = margins.bit_weight
    gain[relaxed.power] = -margins.watt_price / relaxed.levels.snr_per_watt
    return gain


def _rows_in(rows: BlockRows, chosen: Ints, width: int) -> BlockRows:
    """The `chosen` rows, all of one block, with that block as the first."""
    coefficient = np.ascontiguousarray(rows.coefficient[chosen, :width])
    return BlockRows(np.zeros(len(chosen), np.int64), rows.size[chosen], coefficient)


def _alone(relaxed: Formulation, block: int, gain: Floats) -> tuple[LogProgram, DecodingRows, Ranges]:
    """The program of one block, with no border and with `gain` as its objective."""
    whole = relaxed.program
    rates = relaxed.rates
    box = relaxed.box
    first, end = whole.block_start[block : block + 2]
    width = end - first
    row, level, rate = (
        np.flatnonzero(part.first == first) for part in (whole.rows, whole.levels, rates.carried)
    )

    def renumbered(levels: Ints) -> Ints:
        return np.where(levels == NO_LEVEL, NO_LEVEL, np.searchsorted(level, levels))

    program = LogProgram(
        block_start=np.array([0, width]),
        rows=_rows_in(whole.rows, row, width),
        subtracted=renumbered(whole.subtracted[row]),
        added=renumbered(whole.added[row]),
        levels=_rows_in(whole.levels, level, width),
        background=renumbered(whole.background[level]),
        border=np.empty((0, width)),
        limit=whole.limit[row],
        gain=gain[first:end],
        weight=np.zeros(width),
        cost=np.zeros(width),
        is_power=whole.is_power[first:end],
        offset=0.0,
        circuit=1.0,
        alpha=0.0,
    )
    own_rates = DecodingRows(
        place=np.searchsorted(row, rates.place[rate]),
        carried=_rows_in(rates.carried, rate, width),
        with_signal=renumbered(rates.with_signal[rate]),
        without_signal=renumbered(rates.without_signal[rate]),
    )
    return (
        program,
        own_rates,
        Ranges(box.low[first:end], box.high[first:end], box.least_heard[level], box.most_heard[level]),
    )


def bound_block(relaxed: Formulation, block: int, gain: Floats, allowance: float, x: Floats) -> BlockBound:
    """Try to prove that `block` earns no more than at the variables `x`, plus `allowance`.

    Where that fails, its part of `x` is replaced by a point that may earn more.
    """
    program, rates, box = _alone(relaxed, block, gain)
    own = x[slice(*relaxed.program.block_start[block : block + 2])]
    nodes = with_root(root_of(box, own), np.inf)
    promising = own.copy()
    target = float(program.gain @ own) + allowance
    steps = grow(program, rates, nodes, target, _ACCURACY, _STEPS_A_VARIABLE * len(own), promising)
    if is_open(nodes) or highest_bound(nodes) > target:
        own[:] = promising
    return BlockBound(highest_bound(nodes), steps)
