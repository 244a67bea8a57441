"""From a problem to its program, and from a point of that back to watts.

Derived in docs/global-optimum.md, "The program".
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.compiled.lanes import select
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_least_power import FixedPoint
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.limits import row_of
from noma_opt.solvers.polytope.feasible_set import Polytope, build_polytope
from noma_opt.solvers.polytope.ratio import Ratio, fill_ratio, new_ratio


class ConvexProgram(NamedTuple):
    """Maximise `ratio` over `polytope`.

    Attributes:
        gain: (L, K, L), the problem's.
        sinr: (L, K), what the floors take.
        least_power: (L,), q₀.
    """

    gain: Floats
    sinr: Floats
    least_power: Floats
    polytope: Polytope
    ratio: Ratio


@kernel
def build_program(
    arrays: Arrays, b: int, native: NativeTerms, sinr: Floats, least: FixedPoint
) -> ConvexProgram:
    """The program of the feasible problem `b`, whose floors take `sinr` and are met at `least`."""
    gain = arrays.gain[b]
    polytope = build_polytope(gain, sinr, arrays.cap[b], native.limit_matrix, row_of(native.limit, b), least)
    ratio = new_ratio(0.0, polytope.matrix.shape[1])
    utility, consumption = fill_ratio(arrays, b, native, sinr, least.cluster_power, polytope, ratio)
    ratio = Ratio(utility, consumption, ratio.weight, ratio.snr, ratio.penalty, ratio.cost)
    return ConvexProgram(gain, sinr, least.cluster_power, polytope, ratio)


@in_place_kernel
def fill_cluster_powers(least_power: Floats, cluster_watts: Floats, y: Floats, cluster_power: Floats) -> None:
    """q = q₀ + Q y."""
    for l in range(len(cluster_power)):
        total = least_power[l]
        for i in range(len(y)):
            total += cluster_watts[l, i] * y[i]
        cluster_power[l] = total


@in_place_kernel
def fill_powers(sinr: Floats, noise: Floats, head_watts: Floats, y: Floats, power: Floats) -> None:
    """Give each user its floor at the referred `noise` (L, K), and each head its extra watts."""
    for l in range(sinr.shape[0]):
        earlier = 0.0
        for k in range(sinr.shape[1]):
            power[l, k] = select(sinr[l, k] > 0, sinr[l, k] * (earlier + noise[l, k]), 0.0)
            if k == 0:
                power[l, 0] += select(noise[l, 0] < np.inf, y[l] * head_watts[l], 0.0)
            earlier += power[l, k]
