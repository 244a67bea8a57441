"""Algorithm 1: Dinkelbach's method around simultaneous sweeps of eq. 17 over the clusters.

See docs/subproblem.md, "The loops around it". A *round* is the sweeps at one λ. The algorithm is told from
one sweep to the next, so that compiled code and Python both run it, whoever solves the subproblems:

    stage = first_stage(...)
    while stage.is_running:
        sweep = (every cluster solves eq. 17 at stage.dinkelbach_lambda)
        stage = next_stage(stage, sweep, ...)
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import in_place_kernel

_LAMBDA_ERROR = 10.0
"""λ is fixed to this many times the tolerance of the sweeps, whose error it inherits."""


class StoppingRule(NamedTuple):
    """When the loops give up.

    Attributes:
        max_sweeps: In one round.
        max_shortened: So many shortened sweeps in one round show that its λ has no equilibrium.
        unsettled_tolerance: The relative change of λ that ends the algorithm after a round that gave up.
    """

    max_rounds: int
    max_sweeps: int
    max_shortened: int
    unsettled_tolerance: float


class SweepOutcome(NamedTuple):
    """What one sweep led to.

    Attributes:
        value: The objective after it.
        change: The relative change of the cluster powers.
        tolerance: The relative error of the solver that made it.
        has_settled: Whether it ended at an equilibrium.
        is_lambda_stale: Whether λ is so much further off than the sweeps that more of them are wasted.
        was_shortened: Whether it had to be cut back, as it left some cluster no feasible choice.
    """

    value: float
    change: float
    tolerance: float
    has_settled: bool
    is_lambda_stale: bool
    was_shortened: bool


class Stage(NamedTuple):
    """How far the loops have come.

    Attributes:
        has_converged: Whether they ended at an equilibrium whose objective is its λ.
        rounds: Those that have ended.
        best_value: The best objective at the end of a round, or at the start.
        sweeps: Those of this round, which is 0 once a round has ended.
        shortened: Those of them that were cut back.
        change: That of the last of them.
    """

    is_running: bool
    has_converged: bool
    dinkelbach_lambda: float
    rounds: int
    best_value: float
    sweeps: int
    shortened: int
    change: float


@in_place_kernel
def first_stage(is_feasible: bool, dinkelbach_lambda: float, start_value: float) -> Stage:
    return Stage(
        is_running=is_feasible,
        has_converged=False,
        dinkelbach_lambda=dinkelbach_lambda,
        rounds=0,
        best_value=start_value,
        sweeps=0,
        shortened=0,
        change=np.inf,
    )


@in_place_kernel
def next_stage(stage: Stage, sweep: SweepOutcome, rule: StoppingRule, per_power: bool) -> Stage:
    """Go on at this λ, or end the round with Dinkelbach's step: λ becomes the objective reached."""
    sweeps = stage.sweeps + 1
    shortened = stage.shortened + int(sweep.was_shortened)
    if sweep.has_settled or sweep.is_lambda_stale:
        tolerance = _LAMBDA_ERROR * sweep.tolerance
    elif sweeps == rule.max_sweeps or shortened == rule.max_shortened:
        tolerance = rule.unsettled_tolerance
    else:
        return Stage(
            is_running=True,
            has_converged=False,
            dinkelbach_lambda=stage.dinkelbach_lambda,
            rounds=stage.rounds,
            best_value=stage.best_value,
            sweeps=sweeps,
            shortened=shortened,
            change=sweep.change,
        )
    # A round ends at an equilibrium, not a maximum, so λ may also fall: the test needs the modulus.
    is_fixed = not per_power or abs(sweep.value - stage.dinkelbach_lambda) <= tolerance * abs(sweep.value)
    return Stage(
        is_running=not is_fixed and stage.rounds + 1 < rule.max_rounds,
        has_converged=is_fixed and sweep.has_settled,
        dinkelbach_lambda=sweep.value,
        rounds=stage.rounds + 1,
        best_value=max(stage.best_value, sweep.value),
        sweeps=0,
        shortened=0,
        change=np.inf,
    )
