"""Dominance within a cluster: step 1 of docs/global-optimum.md#why-the-problem-is-convex.

With perfect SIC, moving a bit from a user to an earlier one of its cluster saves power. If the earlier one
also earns as much for it, and takes no more of any limit on rates, the move never hurts. So some optimum has,
for each such pair, the later user at its floor or the earlier one at the cap on its rate.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Ints, in_place_kernel, kernel
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.log_sinr.program import SinrProgram


class DominancePairs(NamedTuple):
    """The two streams of each pair in which the earlier has a cap on its rate."""

    earlier: Ints
    later: Ints


@in_place_kernel
def _gains_from_saving(program: SinrProgram) -> bool:
    """Whether less power for the same utility never hurts. A ratio that is negative gains from spending."""
    gains = True
    for i in range(len(program.cost)):
        can_be_negative = program.offset < 0 or program.penalty[i] > 0
        gains = gains and not (program.cost[i] > 0 and can_be_negative)
    return gains


@in_place_kernel
def _dominates(program: SinrProgram, earlier: int, later: int) -> bool:
    dominates = program.weight[earlier] >= program.weight[later]
    for limit in range(len(program.rate_limit)):
        dominates = dominates and program.rate_matrix[limit, earlier] <= program.rate_matrix[limit, later]
    return dominates


@kernel
def find_pairs(
    program: SinrProgram, is_ideal: bool, cluster: Ints, rate_cap: Ints, box: Box
) -> DominancePairs:
    """The pairs. Where the earlier has no cap on its rate, `box` holds the later to its floor instead.

    Args:
        is_ideal: Whether this is the paper's downlink, with perfect SIC and no distortion.
        cluster: (N,), that of each stream.
        rate_cap: (N,), negative for a stream that has none.
    """
    applies = is_ideal and program.alpha == 0 and _gains_from_saving(program)
    count = len(cluster) if applies else 0
    pairs = DominancePairs(np.empty(count * count // 2, np.int64), np.empty(count * count // 2, np.int64))
    found = 0
    for later in range(count):
        for earlier in range(later):
            if cluster[earlier] != cluster[later] or not _dominates(program, earlier, later):
                continue
            if rate_cap[earlier] < 0:
                box.most_sinr[later] = box.least_sinr[later]
            else:
                pairs.earlier[found] = earlier
                pairs.later[found] = later
                found += 1
    return DominancePairs(pairs.earlier[:found], pairs.later[:found])


@in_place_kernel
def apply_pairs(pairs: DominancePairs, allowed: Box, box: Box) -> None:
    """Where `box`, a part of `allowed`, rules out one side of a pair, hold it to the other."""
    for pair in range(len(pairs.earlier)):
        earlier = pairs.earlier[pair]
        later = pairs.later[pair]
        if box.most_sinr[earlier] < allowed.most_sinr[earlier]:
            box.most_sinr[later] = min(box.most_sinr[later], allowed.least_sinr[later])
        elif box.least_sinr[later] > allowed.least_sinr[later]:
            box.least_sinr[earlier] = allowed.most_sinr[earlier]
