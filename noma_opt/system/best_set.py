"""Which of some sets of clusters gives the highest EE, in the very problem that its system would pose."""

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.solvers.dispatch import solve
from noma_opt.system.cell import Cell

CERTIFYING_GAPS = (None, 1e-2, 1e-4, 1e-6)
"""A local optimum first. Then branch and bound goes only as far as it takes to tell the best sets apart."""
_TIE = 1e-9  # Relative: above what the convex solver leaves open.
_FIRST_BATCH = 8


def best_set(
    cell: Cell, members: Ints, sets: Ints, bound: Floats, gaps: tuple[float | None, ...] = CERTIFYING_GAPS
) -> int | None:
    """The place of the most efficient of `sets`, the first among equals; None if none is feasible.

    Args:
        cell: One that is `finished` with as many clusters as each set has.
        bound: An EE that each set does not exceed, as from `Cell.bounds`.
        gaps: With which the sets that may still be the best are solved, in turn.
    """
    bound = bound.copy()
    value = np.full(len(sets), -np.inf)
    most = cell.sets_at_once(sets.shape[1])

    def still_open(places: Ints) -> Ints:
        """Those that may beat the best so far, and have not been solved to the end."""
        return places[bound[places] > value.max() * (1 + _TIE)]

    for gap in gaps:
        waiting = still_open(np.argsort(-bound, kind="stable"))
        if waiting.tolist() == [value.argmax()] and value.max() > -np.inf:
            break
        width = _FIRST_BATCH
        while len(waiting):
            batch = waiting[: min(width, most)]
            result = solve(cell.problems(members, sets[batch])[0], gap=gap)
            value[batch] = np.fmax(value[batch], result.value)
            proved = np.where(result.status == "infeasible", -np.inf, result.upper_bound)
            bound[batch] = np.fmin(bound[batch], proved)
            waiting = still_open(waiting[len(batch) :])
            width *= 2
    best = value.max(initial=-np.inf)
    return None if best == -np.inf else int(np.argmax(value >= best * (1 - _TIE)))
