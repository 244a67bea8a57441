"""The bound of `degraded` for a whole problem, at the multipliers of a local optimum."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.log_difference.degraded import sum_over_blocks, tangent_plane
from noma_opt.solvers.log_difference.formulation import Formulation
from noma_opt.solvers.log_difference.levels import RateLevels
from noma_opt.solvers.log_difference.streams import StreamProblem


class Margins(NamedTuple):
    """The Lagrangian in which all is priced but the rates that the powers give. It is at most

    `constant` + `bit_weight` · shares − `watt_price` · powers.
    """

    constant: float
    bit_weight: Floats
    watt_price: Floats


def margins_at(local: Formulation, x: Floats, dual: Floats, dinkelbach_lambda: float) -> Margins:
    """Those for the multipliers `dual`, which may be any that are not negative. It is exact at `x`."""
    dual = dual.copy()
    dual[local.rates.place] = 0.0
    value, slope = tangent_plane(local.program, x, dinkelbach_lambda, dual)
    highest = np.where(slope > 0, local.box.high, local.box.low)
    highest[local.power] = highest[local.share] = 0.0
    return Margins(
        value + float(slope @ (highest - x)),
        slope[local.share],
        -slope[local.power] * local.levels.snr_per_watt,
    )


def is_degraded(problem: StreamProblem, levels: RateLevels) -> bool:
    """Whether each receiver hears all streams of a block that it decodes from with one gain."""
    rows = problem.live_rows
    stream = problem.stream_of_row[rows]
    gain = problem.arrays.gain[problem.b]
    is_mate = (levels.block[stream, None] == levels.block) & (problem.most_power > 0)
    row, mate = np.nonzero(is_mate)
    receiver = problem.receiver_of_row[rows][row]
    beam = problem.wiring.beam
    return bool((gain[receiver, beam[mate]] == gain[receiver, beam[stream[row]]]).all())


def capacity_bound(local: Formulation, x: Floats, dual: Floats, dinkelbach_lambda: float) -> float:
    """A bound on U − λ P, if the problem `is_degraded`."""
    problem = local.problem
    margins = margins_at(local, x, dual, dinkelbach_lambda)
    bit_weight = np.maximum.reduceat(margins.bit_weight, problem.wiring.first_share[:-1]).clip(min=0.0)
    live = np.flatnonzero(problem.most_power > 0)
    if not len(live):
        return margins.constant
    live = live[np.argsort(local.levels.block[live], kind="stable")]
    first = np.unique(local.levels.block[live], return_index=True)[1]
    return margins.constant + sum_over_blocks(
        np.append(first, len(live)),
        (bit_weight * problem.wiring.band / LN2)[live],
        problem.noise[live],
        np.minimum.reduceat(margins.watt_price[live], first),
        np.add.reduceat(problem.most_power[live], first),
    )
