"""The best clusters of a small cell, by trying every set."""

import math
from itertools import combinations, islice, permutations

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError
from noma_opt.progress import progress
from noma_opt.radio.precoding import ABSENT
from noma_opt.system.best_set import best_set
from noma_opt.system.cell import Cell
from noma_opt.system.efficiency_search import select_by_efficiency

MOST_SETS = 1_000_000
_BLOCK = 2048
_BLOCK_ENTRIES = 2**22


def select_exhaustively(cell: Cell, members: Ints, baseline: Ints, required: Ints) -> Ints:
    """The most efficient of the admissible sets that have the most clusters and serve the `required` users.

    The `baseline`, which admission by correlation chose, is one of them. It brings along any required users
    who must be served alone.
    """
    alone = baseline[(baseline == ABSENT).any(axis=1)]
    pool = np.vstack([_every_cluster(cell, members), alone])
    for size in range(min(cell.clusters, len(pool)), max(len(baseline), 1) - 1, -1):
        sets = _disjoint_sets(pool, size)
        sets = sets[np.isin(pool, required).sum(axis=1)[sets].sum(axis=1) == len(required)]
        rivals = [baseline]
        if _order_matters(cell, size):
            if len(sets) * math.factorial(size) > MOST_SETS:
                rivals.append(select_by_efficiency(cell, members, baseline, required))
            sets = _in_every_order(cell, pool, sets)
        candidates = pool
        for rival in (each for each in rivals if len(each) == size):
            sets = np.vstack([sets, len(candidates) + np.arange(size)])
            candidates = np.vstack([candidates, rival])
        if len(sets):
            best = best_set(cell.finished(size), candidates, sets, _bounds(cell, candidates, sets))
            if best is not None:
                return candidates[sets[best]]
    return baseline


def _order_matters(cell: Cell, size: int) -> bool:
    """Spare RF chains go round the clusters: the first get more, and the first choice of codewords."""
    spare = cell.beam_count(size) - size if cell.beams.is_analog else 0
    is_shared_evenly = spare % size == 0 and size == cell.clusters
    return spare > 0 and not (is_shared_evenly and cell.scenario.beams == "matched")


def _in_every_order(cell: Cell, pool: Ints, sets: Ints) -> Ints:
    """`sets`, and then their other orders: of all, or of the most promising if that makes too many."""
    size = sets.shape[1]
    room = (MOST_SETS - len(sets)) // max(math.factorial(size) - 1, 1)
    if not room or not len(sets):
        return sets
    reordered = sets
    if room < len(sets):
        reordered = sets[np.argsort(-_bounds(cell, pool, sets), kind="stable")[:room]]
    other_orders = np.array(list(permutations(range(size))))[1:]
    return np.vstack([sets, reordered[:, other_orders].reshape(-1, size)])


def _bounds(cell: Cell, pool: Ints, sets: Ints) -> Floats:
    """A bound on the EE of each admissible set as the whole system, and minus infinity for the others."""
    bounds, whole = np.full(len(sets), -np.inf), cell.finished(sets.shape[1])
    with progress(f"Trying every set of {sets.shape[1]} clusters", len(sets)) as advance:
        for at in range(0, len(sets), _BLOCK):
            block = sets[at : at + _BLOCK]
            if whole.clusters == cell.clusters:
                bounds[at : at + _BLOCK] = cell.bounds(pool, block, cell.scenario.max_condition)
            else:
                admitted = cell.scores(pool, block, by_efficiency=False) == 0
                bounds[at : at + _BLOCK][admitted] = whole.bounds(pool, block[admitted])
            advance(len(block))
    return bounds


def _too_many() -> InputError:
    return InputError(
        f'`pairing="exhaustive"` would have to try more than {MOST_SETS:,} sets of clusters. It is for small '
        'cells: take fewer users or `clusters`, a higher `threshold`, or `pairing="efficiency"`.'
    )


def _every_cluster(cell: Cell, members: Ints) -> Ints:
    """Each head with every choice of its partners, of which `members` holds only runs of neighbours."""
    if members.shape[1] <= 2:
        return members
    strength = np.linalg.norm(cell.channel, axis=1)
    clusters = (
        (head, *others)
        for head in np.unique(members[:, 0])
        for others in combinations(
            sorted(np.unique(members[members[:, 0] == head, 1:]), key=lambda user: -strength[user]),
            members.shape[1] - 1,
        )
    )
    if len(listed := list(islice(clusters, MOST_SETS + 1))) > MOST_SETS:
        raise _too_many()
    return np.array(listed, np.int64).reshape(-1, members.shape[1])


def _disjoint_sets(pool: Ints, size: int) -> Ints:
    """(sets, `size`): every rising list of rows of `pool` that share no user."""
    # Each padding entry gets a number of its own, so that it clashes with nothing.
    users = np.where(pool == ABSENT, -1 - np.arange(pool.size).reshape(pool.shape), pool)
    users = np.unique(users, return_inverse=True)[1].reshape(pool.shape)
    sets, count = np.empty((1, 0), np.int64), users.max() + 1
    for left in range(size - 1, -1, -1):
        larger, total = [np.empty((0, size - left), np.int64)], 0
        options, step = np.arange(len(pool) - left), max(1, _BLOCK_ENTRIES // max(pool.size, count))
        for block in (sets[at : at + step] for at in range(0, len(sets), step)):
            taken = np.zeros((len(block), count), bool)
            np.put_along_axis(taken, users[block].reshape(len(block), -1), True, axis=1)
            is_free = ~taken[:, users[options]].any(axis=2) & (
                options > block.max(axis=1, initial=-1)[:, None]
            )
            row, option = np.nonzero(is_free)
            larger.append(np.column_stack([block[row], option]))
            if (total := total + len(row)) > MOST_SETS:
                raise _too_many()
        sets = np.vstack(larger)
    return sets
