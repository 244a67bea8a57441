"""Closing the gap when heads hear a little of the other beams, as single-precision zero-forcing leaves them.

Derived in docs/global-optimum.md, "When heads hear other beams". A head's rate above its floor is
φ(u, n) = ln(1 + u / (γ n)), in its extra power u and its referred noise n. Wherever u ≥ u⁻ and n⁻ ≤ n ≤ n⁺,

    φ(u, n) ≤ φ(u, n⁻) − κ (n − n⁻),     κ = (φ(u⁻, n⁻) − φ(u⁻, n⁺)) / (n⁺ − n⁻),

which has the program's form. The dual confines every point that could beat the best one known to a small
range, the range gives a tighter relaxation, and so on. With a small leak the gap shrinks geometrically.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.model.cluster_least_power import least_power
from noma_opt.model.cluster_rates import heard_noise
from noma_opt.solvers.polytope.certificate import dual_value, variable_price, water_fill
from noma_opt.solvers.polytope.program import ConvexProgram
from noma_opt.solvers.polytope.ratio import Ratio

_BISECTIONS = 50
"""Enough to find the end of a range to the last digits of a number in [0, 1]."""
_END_PRECISION = 1e-3
"""They stop once a range is too wide by no more than this share, as more would not tighten the bound."""
_DUAL_ROUNDING = 1e-13
"""The share of λ P₀ that is added to δ for its rounding, before a point is ruled out by it."""

UNPRICED_LEAK = 1e-7
"""A head that hears less than this share of its noise at full caps changes no price by more."""


class HeadRanges(NamedTuple):
    """The ends (L,) of a range of each head's variable y, and of one of its referred noise n in watts."""

    least_y: Floats
    most_y: Floats
    least_noise: Floats
    most_noise: Floats


def head_leak(gain: Floats) -> Floats:
    """(..., L, L): each head's gain from every beam, with 0 for its own."""
    return np.where(np.eye(gain.shape[-1], dtype=bool), 0.0, gain[..., 0, :])


@in_place_kernel
def leak_share(gain: Floats, l: int, most_noise: float) -> float:
    """What head `l` hears of other beams at full caps, over its noise. Its referred noise there is given."""
    return most_noise * gain[l, 0, l] - 1


@kernel
def widest_ranges(gain: Floats, least_cluster_power: Floats, cap: Floats) -> HeadRanges:
    """The ranges that hold every feasible point."""
    least_noise = np.empty(len(cap))
    most_noise = np.empty(len(cap))
    for l in range(len(cap)):
        least_noise[l] = heard_noise(gain, least_cluster_power, l, 0)
        most_noise[l] = heard_noise(gain, cap, l, 0)
    return HeadRanges(np.zeros(len(cap)), np.ones(len(cap)), least_noise, most_noise)


@in_place_kernel
def _range_end(weight: float, snr: float, price: float, peak: float, end: float, allowance: float) -> float:
    """The y between `peak` and `end` beyond which a head's Lagrangian term has lost more than `allowance`."""
    inside = peak
    for _ in range(_BISECTIONS):
        if abs(end - inside) <= _END_PRECISION * abs(end - peak):
            break
        middle = 0.5 * (inside + end)
        loss = price * (middle - peak) - weight * math.log((1 + snr * middle) / (1 + snr * peak))
        if loss > allowance:
            end = middle
        else:
            inside = middle
    return end


@kernel
def narrow_ranges(
    program: ConvexProgram, relaxation: Ratio, multiplier: Floats, target: float, ranges: HeadRanges
) -> None:
    """Shrink `ranges`, over which `relaxation` holds, to the points whose objective could reach `target`."""
    gain = program.gain
    polytope = program.polytope
    rounding = _DUAL_ROUNDING * abs(target) * relaxation.base_consumption
    allowance = max(dual_value(relaxation, polytope, target, multiplier), 0.0) + rounding
    least_sinr = program.sinr.copy()
    most_sinr = program.sinr.copy()
    for l in range(len(gain)):
        weight = relaxation.weight[l]
        snr = relaxation.snr[l]
        price = variable_price(relaxation, polytope.matrix, target, multiplier, l)
        peak = water_fill(weight, snr, price)
        ranges.least_y[l] = max(ranges.least_y[l], _range_end(weight, snr, price, peak, 0.0, allowance))
        ranges.most_y[l] = min(ranges.most_y[l], _range_end(weight, snr, price, peak, 1.0, allowance))
        least_sinr[l, 0] += ranges.least_y[l] * polytope.head_watts[l] / ranges.most_noise[l]
        most_sinr[l, 0] += ranges.most_y[l] * polytope.head_watts[l] / ranges.least_noise[l]
    lowest = least_power(gain, least_sinr, 0.0)
    highest = least_power(gain, most_sinr, 0.0)
    for l in range(len(gain)):
        if lowest.exists:
            ranges.least_noise[l] = max(ranges.least_noise[l], heard_noise(gain, lowest.cluster_power, l, 0))
        if highest.exists:
            ranges.most_noise[l] = min(ranges.most_noise[l], heard_noise(gain, highest.cluster_power, l, 0))


@kernel
def relaxation_over(program: ConvexProgram, ranges: HeadRanges) -> Ratio:
    """A bound on the objective over `ranges`, tighter than the program's own ratio, which holds anywhere."""
    gain = program.gain
    ratio = program.ratio
    utility = ratio.base_utility
    snr = ratio.snr.copy()
    penalty = ratio.penalty.copy()
    for l in range(len(gain)):
        if ratio.snr[l] == 0:
            continue
        least_noise = ranges.least_noise[l]
        width = max(ranges.most_noise[l] - least_noise, 0.0)
        snr[l] = program.polytope.head_watts[l] / ((1 + program.sinr[l, 0]) * least_noise)
        least_snr = snr[l] * ranges.least_y[l]
        # φ(u⁻, n) falls by ln(1 + fall · width) over the range.
        fall = least_snr / (least_noise * (1 + least_snr) + width)
        kappa = math.log1p(fall * width) / width if width > 0 else fall
        noise_price = ratio.weight[l] * kappa
        utility += noise_price * (least_noise - heard_noise(gain, program.least_power, l, 0))
        for j in range(len(gain)):
            if j != l:
                watt_price = noise_price * gain[l, 0, j] / gain[l, 0, l]
                for i in range(len(penalty)):
                    penalty[i] += watt_price * program.polytope.cluster_watts[j, i]
    return Ratio(utility, ratio.base_consumption, ratio.weight, snr, penalty, ratio.cost)
