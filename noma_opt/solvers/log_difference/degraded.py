"""The bound for blocks that are degraded broadcast channels. See docs/sums-of-streams.md#the-capacity-bound.

In such a block each receiver hears all streams with one gain, as on a carrier of the downlink. Whatever the
order of decoding, its rates lie in the capacity region. Over that region, with the weights w of a nat, the
noises n and the price π of a watt, the most that can be earned is

    ∫ from 0 of ( max over s of w[s] / (n[s] + z) − π ) dz,

for as long as that is positive and the power z lasts: each layer of power goes to the stream that earns most.
"""

import math

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.solvers.log_difference.iterate import evaluate, fill_gradient, new_iterate
from noma_opt.solvers.log_difference.program import LogProgram
from noma_opt.solvers.log_difference.relaxation import SUM_ROUNDING, lagrangian_at


@in_place_kernel
def most_earned(weight: Floats, noise: Floats, price: float, most_power: float) -> float:
    """The integral, for one block. The weights are not negative."""
    top = 0.0
    stream = 0
    for s in range(len(weight)):
        top = max(top, weight[s] / price - noise[s]) if price > 0 else most_power
        if weight[s] / noise[s] > weight[stream] / noise[stream]:
            stream = s
    top = min(top, most_power)
    earned = layer = 0.0
    while layer < top:
        # Only a stream of a higher weight can take over, and then it stays ahead.
        end = top
        successor = stream
        for s in range(len(weight)):
            if weight[s] > weight[stream]:
                crossing = (weight[stream] * noise[s] - weight[s] * noise[stream]) / (
                    weight[s] - weight[stream]
                )
                if crossing < end:
                    end = crossing
                    successor = s
        end = max(end, layer)
        earned += weight[stream] * math.log1p((end - layer) / (noise[stream] + layer))
        layer = end
        stream = successor
    return earned - price * top + SUM_ROUNDING * (earned + abs(price) * top)


@kernel
def sum_over_blocks(first: Ints, weight: Floats, noise: Floats, price: Floats, most_power: Floats) -> float:
    """That of `most_earned`. Block k has the streams from `first[k]` up to `first[k + 1]`."""
    total = 0.0
    for block in range(len(first) - 1):
        streams = slice(first[block], first[block + 1])
        total += most_earned(weight[streams], noise[streams], price[block], most_power[block])
    return total


@kernel
def tangent_plane(
    program: LogProgram, x: Floats, dinkelbach_lambda: float, dual: Floats
) -> tuple[float, Floats]:
    """The value and the gradient at `x` of the Lagrangian. No row with a logarithm may have a multiplier."""
    iterate = new_iterate(program, True)
    for j in range(len(x)):
        iterate.point[j] = iterate.low[j] = iterate.high[j] = x[j]
    evaluate(program, iterate)
    fill_gradient(program, iterate, dinkelbach_lambda, dual)
    return lagrangian_at(program, iterate, dinkelbach_lambda, dual), iterate.gradient
