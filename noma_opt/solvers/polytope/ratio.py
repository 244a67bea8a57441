"""The objective over the polytope. Derived in docs/global-optimum.md, "The program".

U(y) / P(y) = (U₀ + Σ w ln(1 + a y) − b · y) / (P₀ + c · y)
"""

from typing import NamedTuple

from noma_opt.compiled import Floats, in_place_kernel, kernel
from noma_opt.compiled.lanes import select, zeros_of
from noma_opt.model.base import Arrays
from noma_opt.model.cluster_rates import heard_noise, log_one_plus
from noma_opt.model.rate_table import LN2
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.solvers.polytope.feasible_set import Polytope


class Ratio(NamedTuple):
    """The utility U over the consumed power P. For an objective that is no ratio, P is 1.

    Attributes:
        base_utility: U₀, at the least powers.
        base_consumption: P₀, the least that P can be.
        weight: (N,), w: the head's weight over ln 2, and 0 for the rise of a noise.
        snr: (N,), a.
        penalty: (N,), b: what the utility loses to the power that a variable takes.
        cost: (N,), c: the watts consumed for it.
    """

    base_utility: float
    base_consumption: float
    weight: Floats
    snr: Floats
    penalty: Floats
    cost: Floats


class RatioAtPoint(NamedTuple):
    """U / P and P at some y."""

    value: float
    consumption: float


@kernel
def new_ratio(sample: float, variables: int) -> Ratio:
    """Its arrays have as many lanes as `sample`."""
    return Ratio(
        base_utility=0.0,
        base_consumption=1.0,
        weight=zeros_of(sample, (variables,)),
        snr=zeros_of(sample, (variables,)),
        penalty=zeros_of(sample, (variables,)),
        cost=zeros_of(sample, (variables,)),
    )


@in_place_kernel
def fill_ratio(
    arrays: Arrays,
    b: int,
    native: NativeTerms,
    sinr: Floats,
    least_power: Floats,
    polytope: Polytope,
    ratio: Ratio,
) -> tuple[float, float]:
    """Fill the arrays of `ratio` with the objective of problem `b`, and return U₀ and P₀.

    Each head hears the other beams as it does at q₀ = `least_power`. It hears at least that much at every
    feasible point, so this is a relaxation; under zero-forcing it is exact.
    """
    gain = arrays.gain[b]
    clusters, variables = polytope.cluster_watts.shape
    inefficiency = 1 / arrays.amplifier_efficiency[b] if native.per_power else 0.0
    utility = native.offset
    consumption = arrays.circuit_power[b] if native.per_power else 1.0
    for l in range(clusters):
        for k in range(sinr.shape[1]):
            utility += native.rate_weight[l, k] * arrays.min_rate[b, l, k]
        utility += native.power_weight[l] * least_power[l]
        consumption += inefficiency * least_power[l]
        ratio.weight[l] = select(gain[l, 0, l] > 0, native.rate_weight[l, 0] / LN2, 0.0)
        ratio.snr[l] = polytope.head_watts[l] / ((1 + sinr[l, 0]) * heard_noise(gain, least_power, l, 0))
    for i in range(variables):
        penalty = 0.0
        watts = 0.0
        for l in range(clusters):
            penalty -= native.power_weight[l] * polytope.cluster_watts[l, i]
            watts += polytope.cluster_watts[l, i]
        ratio.penalty[i] = penalty
        ratio.cost[i] = inefficiency * watts
    return utility, consumption


@in_place_kernel
def ratio_at(ratio: Ratio, y: Floats) -> RatioAtPoint:
    utility = ratio.base_utility
    consumption = ratio.base_consumption
    for i in range(len(y)):
        utility += ratio.weight[i] * log_one_plus(ratio.snr[i] * y[i])
        utility -= ratio.penalty[i] * y[i]
        consumption += ratio.cost[i] * y[i]
    return RatioAtPoint(utility / consumption, consumption)
