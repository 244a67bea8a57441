"""The value of the objectives that compiled code takes. `NativeTerms` defines them."""

import math

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel
from noma_opt.model.terms.structure import NativeTerms


@in_place_kernel
def rate_utility(weight: float, rate: float, alpha: float) -> float:
    """One user's α-fair utility, for a positive `weight` and a finite `alpha`."""
    if alpha == 0:
        return weight * rate
    if not rate > 0:
        return -np.inf
    return weight * (math.log(rate) if alpha == 1 else rate ** (1 - alpha) / (1 - alpha))


@in_place_kernel
def native_objective(
    native: NativeTerms, rate: Floats, beam_power: Floats, amplifier_efficiency: float, circuit_power: float
) -> float:
    """The objective of one problem. `rate` and `native.rate_weight` are matrices of one shape."""
    utility = native.offset
    least = np.inf
    for l in range(rate.shape[0]):
        for k in range(rate.shape[1]):
            weight = native.rate_weight[l, k]
            if weight > 0 and native.alpha == np.inf:
                least = min(least, weight * rate[l, k])
            elif weight > 0:
                utility += rate_utility(weight, rate[l, k], native.alpha)
    if native.alpha == np.inf:
        utility += least
    transmitted = 0.0
    for beam in range(len(beam_power)):
        utility += native.power_weight[beam] * beam_power[beam]
        transmitted += beam_power[beam]
    return utility / (transmitted / amplifier_efficiency + circuit_power) if native.per_power else utility
