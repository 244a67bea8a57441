"""Limits that leave a rate or a power next to nothing, or nothing at all (docs/conic-solvers.md#units).

A conic solver can neither find a set without an interior nor see a variable far below its unit. So such
limits are traced through the atoms and the rate model to every column that they hold down. A column that must
be 0 is then no variable, and any other is counted in a unit near its own limit.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.evaluation import stream_rate_columns
from noma_opt.model.terms.ranges import ranges, within_atoms
from noma_opt.model.terms.table import Table
from noma_opt.solvers.conic.rate_matrices import RateMatrices

_NARROW = 1e-3  # Of what the caps allow. Above it, the usual units serve.
_ROUNDING = 1e-9
_MAX_PASSES = 4  # From an atom to a rate, to its power, and to the transmitter's power and other rates.


class ColumnRanges(NamedTuple):
    """Bounds on the table's columns wherever the constraints hold.

    Attributes:
        narrow: For each column of `v`, its `high` if that is far below what the caps allow, and else inf.
    """

    low: Floats
    high: Floats
    narrow: Floats


def column_ranges(table: Table, rows: RateMatrices, low: Floats, high: Floats) -> ColumnRanges:
    """The ranges of all columns, from those that the floors and the caps give to the columns of `v`."""
    known = table.layout.size
    threshold = _NARROW * high
    low, high = ranges(table, low * (1 - _ROUNDING), high * (1 + _ROUNDING))
    for _ in range(_MAX_PASSES):
        if (low > high).any():  # There is no feasible point, which the relaxation will prove.
            return ColumnRanges(low, high, np.full(known, np.inf))
        implied = _within_rate_model(table, rows, within_atoms(table, low, high)[:known])
        is_news = (implied < threshold) & (implied < high[:known] / 2)
        if not is_news.any():
            break
        low, high = ranges(table, low[:known], np.where(is_news, implied, high[:known]))
    return ColumnRanges(low, high, np.where(high[:known] < threshold, high[:known].clip(min=0), np.inf))


def _within_rate_model(table: Table, rows: RateMatrices, high: Floats) -> Floats:
    """Upper bounds on the columns of `v`, given that no column exceeds `high`.

    A rate is at most what its power gives under the least interference, and a power at most what its rate
    takes under the most.
    """
    layout = table.layout
    streams = stream_rate_columns(table)
    high = high.clip(min=0)
    stream_rate = np.minimum(high[streams], high[layout.rate] @ rows.owns)
    power = high[layout.power]
    with np.errstate(invalid="ignore", over="ignore"):  # A stream that is not heard has a level of inf.
        power = np.fmin(power, rows.sinr_for(stream_rate) * rows.levels(power) * (1 + _ROUNDING))
    reached = rows.rate_for(power / rows.levels(rows.least_power))
    high[layout.power] = power
    high[streams] = np.minimum(stream_rate, reached * (1 + _ROUNDING))
    high[layout.rate] = np.minimum(high[layout.rate], rows.owns @ high[streams])
    return high
