"""Limits that leave a rate or a power next to nothing, or nothing at all.

A conic solver can neither find a set without an interior nor see a variable far below its unit. So such
limits are traced through the atoms and the rate model to every column that they hold down. A column that must
be 0 is then no variable, and any other is counted in a unit near its own limit.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rates import LN2, referred_noise
from noma_opt.model.terms.ranges import ranges, within_atoms
from noma_opt.model.terms.table import Table

_NARROW = 1e-3  # Of what the caps allow. Above it, the usual units serve.
_ROUNDING = 1e-9
_MAX_PASSES = 4  # From an atom to a rate, to its power, and to the cluster's power and other rates.


class Ranges(NamedTuple):
    """Bounds on the table's columns wherever the constraints hold.

    Attributes:
        narrow: For each column of `v`, its `high` if that is far below what the caps allow, and else inf.
    """

    low: Floats
    high: Floats
    narrow: Floats


def column_ranges(table: Table, gain: Floats, least_noise: Floats, low: Floats, high: Floats) -> Ranges:
    """The ranges of all columns, from those that the floors and the caps give to the columns of `v`."""
    known = table.layout.size
    threshold = _NARROW * high
    low, high = ranges(table, low * (1 - _ROUNDING), high * (1 + _ROUNDING))
    for _ in range(_MAX_PASSES):
        if (low > high).any():  # There is no feasible point, which the relaxation will prove.
            return Ranges(low, high, np.full(known, np.inf))
        implied = _within_rate_model(table, gain, least_noise, within_atoms(table, low, high)[:known])
        is_news = (implied < threshold) & (implied < high[:known] / 2)
        if not is_news.any():
            break
        low, high = ranges(table, low[:known], np.where(is_news, implied, high[:known]))
    return Ranges(low, high, np.where(high[:known] < threshold, high[:known].clip(min=0), np.inf))


def _within_rate_model(table: Table, gain: Floats, least_noise: Floats, high: Floats) -> Floats:
    """Upper bounds on the columns of `v`, given that no column exceeds `high`.

    A rate is at most what its power gives under the least interference, and a power at most what its rate
    takes under the most.
    """
    layout, high = table.layout, high.clip(min=0)
    rate = high[layout.rate].reshape(least_noise.shape)
    power = high[layout.power].reshape(least_noise.shape)
    cluster_power = high[layout.cluster_power]
    most_noise = referred_noise(gain, cluster_power) + cluster_power[:, None]
    with np.errstate(invalid="ignore", over="ignore"):  # A user who hears nothing has a noise of inf.
        power = np.fmin(power, np.expm1(LN2 * rate) * most_noise * (1 + _ROUNDING))
    rate = np.minimum(rate, np.log1p(power / least_noise) / LN2 * (1 + _ROUNDING))
    return np.concatenate([rate.ravel(), cluster_power, power.ravel()])
