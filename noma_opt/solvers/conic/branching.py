"""Choosing the range to split: the one whose error adds most to a box's bound.

See docs/conic-solvers.md#branch-and-bound. No bound rests on this choice, only the size of the tree.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.conic.level_box import LevelBox, LevelSpace
from noma_opt.solvers.conic.node_bound import RelaxedOptimum

_SHORT_RANGE = 1e-9  # In nats. A shorter range is not split.
_LONG_RANGE = 40.0  # In nats. An endless range counts as this long.
_LEAST_PIECE = 0.25  # Of a range, in nats, on either side of a cut.
_LEAST_ERROR_SHARE = 0.05  # The optimum moves after a split, so a range counts even where its chord is exact.
_LEAST_PRICE_SHARE = 0.01  # Of the highest price. A rate can be free only because it is overstated.
_LEAST_PRICE = 1e-3  # Of the objective's slope, for the highest.
_TINY = 1e-300  # To divide by, in place of 0.


class Cut(NamedTuple):
    """Where to split a box."""

    coordinate: int
    value: float


def choose_cut(space: LevelSpace, box: LevelBox, optimum: RelaxedOptimum | None) -> Cut | None:
    """None if no range is worth splitting. Without an `optimum`, the longest range is halved."""
    problem = space.problem
    powers = problem.layout.power
    # A range is measured by the logarithm of `origin` plus its coordinate.
    origin = np.ones(space.size)
    origin[space.consumption] = 0.0
    origin[powers] = np.maximum(box.high[powers] - box.low[powers], _TINY)
    with np.errstate(all="ignore"):
        length = np.log1p((box.high - box.low) / (origin + box.low)).clip(max=_LONG_RANGE)

    error = np.zeros(space.size)
    here = np.full(space.size, np.nan)
    if optimum is None:
        error[space.heard] = length[space.heard]
        error[space.consumption] = length[space.consumption] * problem.ratios.is_sum
    else:
        here[powers] = optimum.x[powers]
        here[space.heard] = space.gain @ optimum.x[powers]
        here[space.consumption] = problem.ratios.parts(optimum.x).consumption
        _add_rate_errors(space, box, optimum, length[space.heard], error)
        if problem.ratios.is_sum:
            ratio = np.divide(*problem.ratios.parts(optimum.x))
            most_error = ratio * _most_chord_error(length[space.consumption])
            error[space.consumption] = optimum.ratio_errors.clip(min=0) + _LEAST_ERROR_SHARE * most_error
    error[~(length > _SHORT_RANGE) | np.isnan(error)] = 0.0
    worst = int(error.argmax())
    if error[worst] <= 0:
        return None
    start = origin[worst] + box.low[worst]
    place = np.log1p(np.maximum(here[worst] - box.low[worst], 0.0) / start) / length[worst]
    share = np.clip(np.nan_to_num(place, nan=0.5), _LEAST_PIECE, 1 - _LEAST_PIECE)
    return Cut(worst, float(box.low[worst] + start * np.expm1(share * length[worst])))


def _most_chord_error(length: Floats) -> Floats:
    """About how far a logarithm can lie over its chord, in a range of this `length` in nats."""
    return np.minimum(length**2 / 8, length)


def _add_rate_errors(
    space: LevelSpace, box: LevelBox, optimum: RelaxedOptimum, length: Floats, error: Floats
) -> None:
    """Add to `error` what each level's chord costs, in the unit of the relaxation's objective."""
    problem = space.problem
    rows = problem.rows
    power = optimum.x[problem.layout.power]
    least_heard, most_heard = (end[space.heard] for end in box)
    rise = np.maximum(space.gain @ power - least_heard, 0.0)
    chord = length * rise / np.maximum(most_heard - least_heard, _TINY)
    chord_error = np.maximum(np.log1p(rise / (1 + least_heard)) - chord, 0.0)
    likely_error = chord_error + _LEAST_ERROR_SHARE * _most_chord_error(length)

    nat_price = optimum.rate_price * rows.band / LN2
    least_price = _LEAST_PRICE_SHARE * max(nat_price.max(), _LEAST_PRICE * optimum.scale)
    claimed = optimum.x[problem.stream_columns]
    true_rate = rows.stream_rates(power)
    row_rate = rows.row_rates(power)[space.live_rows]
    # A row's own multiplier will not do: the row can be slack only because its chord is loose. So a level
    # has the price of the streams that it overstates, less that of those that it thereby understates.
    is_overstated = claimed[space.stream] > row_rate
    is_weakest = row_rate <= true_rate[space.stream]
    gained = np.bincount(space.without_signal, nat_price[space.stream] * is_overstated, len(length))
    lost = np.bincount(space.with_signal, nat_price[space.stream] * is_weakest, len(length))
    is_subtracted = np.isin(np.arange(len(length)), space.without_signal)
    error[space.heard] += (
        (np.maximum(gained - lost, optimum.chord_price) + least_price) * likely_error * is_subtracted
    )
    if optimum.weakest is None:
        return

    live = space.live_streams
    understated = np.maximum(true_rate - claimed, 0.0)[live] * LN2 / rows.band[live]
    own_price = nat_price[live] + least_price
    added = space.with_signal[optimum.weakest.row]
    by_chord = np.minimum(understated, chord_error[added])
    np.add.at(error, space.heard.start + added, own_price * by_chord + least_price * likely_error[added])
    # The rest comes from not knowing the weakest row, which narrower powers settle.
    coupling = rows.table.coupling[space.live_rows]
    spread = np.maximum.reduceat(coupling, space.first_row) - np.minimum.reduceat(coupling, space.first_row)
    doubt = spread * (box.high - box.low)[problem.layout.power]
    by_doubt = (understated - by_chord) * (optimum.weakest.shift > 0)
    np.add.at(error, problem.layout.power.start + doubt.argmax(axis=1), own_price * by_doubt)
