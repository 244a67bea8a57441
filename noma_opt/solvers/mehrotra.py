"""The parts of Mehrotra's predictor-corrector method that do not depend on the program.

With slacks t and multipliers u, each inequality g ≤ 0 becomes g + t = 0 and u t = μ, and μ is led to 0. An
inequality with the multiplier 0 is out of use, and stays so.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, in_place_kernel, kernel

_LONGEST = 1e12  # Stands for a step that nothing limits.


class Caution(NamedTuple):
    """How a step is taken.

    Attributes:
        has_predictor: Whether a trial step chooses the centring, or `centring` does.
        centring: The share of μ that the step aims at.
        error_share: μ is kept above this share of the other conditions' error, so that it cannot outrun them,
        most_centring: but only up to this centring.
        to_boundary: How much of the way to the nearest zero of a slack or a multiplier is taken.
    """

    has_predictor: bool
    centring: float
    error_share: float
    most_centring: float
    to_boundary: float


BOLD = Caution(has_predictor=True, centring=0.0, error_share=0.01, most_centring=0.5, to_boundary=0.995)
CAREFUL = Caution(has_predictor=False, centring=0.3, error_share=0.3, most_centring=1.0, to_boundary=0.9)
"""For a program on which bold steps have not converged."""


class Residuals(NamedTuple):
    """How far an iterate is from a KKT point, in units of the utility.

    Attributes:
        complementarity: Σ u t.
        error: That of the other conditions.
    """

    complementarity: float
    error: float


class Direction(NamedTuple):
    """A Newton direction, and what it is worked out from.

    Attributes:
        point: The step in the variables. `slack` and `dual` are those in t and u.
        resting_dual: The multipliers that a step of 0 in the variables would lead to.
        inverse_slack: 1 / t, and `inverse_dual` 1 / u; 0 for an inequality that is out of use.
    """

    point: Floats
    slack: Floats
    dual: Floats
    resting_dual: Floats
    inverse_slack: Floats
    inverse_dual: Floats


@kernel
def new_direction(variables: int, inequalities: int) -> Direction:
    return Direction(
        point=np.zeros(variables),
        slack=np.zeros(inequalities),
        dual=np.zeros(inequalities),
        resting_dual=np.empty(inequalities),
        inverse_slack=np.empty(inequalities),
        inverse_dual=np.empty(inequalities),
    )


@in_place_kernel
def prepare(slack: Floats, dual: Floats, direction: Direction, barrier_weight: Floats) -> tuple[float, int]:
    """Fill the inverses, and `barrier_weight` with u / t. Returns Σ u t, and the inequalities in use."""
    complementarity = 0.0
    in_use = 0
    for j in range(len(slack)):
        complementarity += slack[j] * dual[j]
        in_use += dual[j] > 0
    for j in range(len(slack)):
        inverse_product = 1 / (slack[j] * dual[j]) if dual[j] > 0 else 0.0
        direction.inverse_slack[j] = inverse_product * dual[j]
        direction.inverse_dual[j] = inverse_product * slack[j]
        barrier_weight[j] = dual[j] * direction.inverse_slack[j]
    return complementarity, in_use


@in_place_kernel
def aim(
    left_side: Floats, slack: Floats, dual: Floats, target: float, second_order: float, direction: Direction
) -> None:
    """Fill `resting_dual` for μ = `target`. `second_order` weighs the products of the last direction."""
    for j in range(len(slack)):
        product = target - second_order * direction.slack[j] * direction.dual[j]
        residual = left_side[j] + slack[j]
        direction.resting_dual[j] = (product + dual[j] * residual) * direction.inverse_slack[j]


@in_place_kernel
def follow_rises(
    left_side: Floats, slack: Floats, dual: Floats, barrier_weight: Floats, direction: Direction
) -> None:
    """Fill in the steps in t and u. On entry, `direction.slack` holds how much the step raises each g."""
    for j in range(len(slack)):
        rise = direction.slack[j]
        direction.dual[j] = direction.resting_dual[j] + barrier_weight[j] * rise - dual[j]
        direction.slack[j] = -(left_side[j] + slack[j] + rise)


@in_place_kernel
def longest_step(direction: Direction) -> float:
    """The length at which a slack or a multiplier reaches 0."""
    steepest = 1 / _LONGEST
    for j in range(len(direction.slack)):
        slack_fall = -direction.slack[j] * direction.inverse_slack[j]
        dual_fall = -direction.dual[j] * direction.inverse_dual[j]
        steepest = max(steepest, max(slack_fall, dual_fall))
    return 1 / steepest


@in_place_kernel
def predicted_centring(
    slack: Floats, dual: Floats, direction: Direction, length: float, complementarity: float
) -> float:
    """Mehrotra's rule: the cube of the share of Σ u t that the predictor's step of `length` leaves."""
    after = 0.0
    for j in range(len(slack)):
        after += (slack[j] + length * direction.slack[j]) * (dual[j] + length * direction.dual[j])
    return min(after / complementarity, 1.0) ** 3


@in_place_kernel
def guarded_centring(caution: Caution, centring: float, error: float, complementarity: float) -> float:
    return max(centring, min(caution.error_share * error / complementarity, caution.most_centring))


@in_place_kernel
def move(point: Floats, slack: Floats, dual: Floats, direction: Direction, length: float) -> None:
    for j in range(len(point)):
        point[j] += length * direction.point[j]
    for j in range(len(slack)):
        if dual[j] > 0:
            slack[j] += length * direction.slack[j]
            dual[j] += length * direction.dual[j]
