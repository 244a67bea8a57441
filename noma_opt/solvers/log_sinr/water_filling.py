"""The term of one stream that hears a fixed level, as a function of its power. Both bounds use it."""

import math
from typing import NamedTuple

from noma_opt.compiled import in_place_kernel

_TANGENT_STEPS = 2  # Newton's steps toward each end of a range. Any number is valid.
_SHORT_OF_IT = 1 - 1e-12  # So that rounding cannot carry a step past its goal.


class PowerTerm(NamedTuple):
    """`weight` · ln(1 + p / `level`) − `price` · (p − `low`), for p from `low` to `high`. It is concave."""

    weight: float
    level: float
    price: float
    low: float
    high: float


@in_place_kernel
def term_at(term: PowerTerm, power: float) -> float:
    earned = term.weight * math.log1p(power / term.level) if power > 0 else 0.0
    return earned - term.price * (power - term.low)


@in_place_kernel
def best_power(term: PowerTerm) -> float:
    """Where the term is greatest."""
    if not term.price > 0:
        return term.high
    return min(max(term.weight / term.price - term.level, term.low), term.high)


@in_place_kernel
def powers_that_reach(term: PowerTerm, needed: float) -> tuple[float, float]:
    """A range outside which the term is below `needed`. Newton's steps from the ends never overshoot."""
    least, most = term.low, term.high
    for _ in range(_TANGENT_STEPS):
        slope = term.weight / (term.level + most) - term.price
        if slope >= 0:
            break
        shortfall = needed - term_at(term, most)
        if shortfall <= 0:
            break
        most = max(most + shortfall / slope * _SHORT_OF_IT, term.low)
    for _ in range(_TANGENT_STEPS):
        slope = term.weight / (term.level + least) - term.price
        if slope <= 0 or needed <= 0:
            break
        shortfall = needed - term_at(term, least)
        if shortfall <= 0:
            break
        least = min(least + shortfall / slope * _SHORT_OF_IT, most)
    return least, most
