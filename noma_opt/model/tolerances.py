"""What counts as feasible, and as optimal. See docs/model.md#results."""

RATE_TOLERANCE = 1e-6
"""How far below its floor a feasible rate may lie, in bit/s/Hz."""
POWER_TOLERANCE = 1e-9
"""How far above its cap or a linear limit a feasible power may lie, relative to that."""
TERM_TOLERANCE = 1e-7
"""How far a feasible allocation may violate a user's constraint, relative to the size of its sides."""
ROUNDING = 1e-12
"""The relative excess of the least powers over a cap that is put down to rounding."""
OPTIMALITY_GAP = 1e-7
"""The largest relative gap to the upper bound at which a result is called optimal."""
