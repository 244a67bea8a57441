"""Allocations (B, S) to start from: all over the allowed powers, and around the best one so far.

Each call gives the same ones. The paper's clusters get allocations that meet their floors by construction.
"""

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.solvers.conic.clusters import Clusters
from noma_opt.solvers.conic.problem import ConicProblem, Point

_SAMPLES = 200
_AT_FULL_POWER = 0.3  # How far below 0 the common fall in decades is drawn, and then taken as 0.
_AT_COMMON_POWER = 0.5  # Likewise for a transmitter's own fall.
_CHANCES_OF_SILENCE = (0, 0, 0.3, 0.6)  # Each sample takes one, for all its transmitters or streams.
_DECADES_OF_SHARES = (1, 3, 9)  # Each sample takes one: the range of the streams' shares of their power.
_LEVELS = np.array([0.0, 1e-2, 0.1, 1.0])  # Of the room between the least power and the most.
_SWAPS = 8  # For each transmitter or stream.
_LOW_RATE = 0.1  # With the next, in bit/s/Hz above the floors: an allocation that favours the heads.
_HIGH_RATE = 6.0


def inner_powers(problem: ConicProblem, extra_rate: Floats | float) -> Floats:
    """Powers that give up to `extra_rate` above the floors, using at most half of the room under the caps."""
    wanted = problem.rows.stream_floor + extra_rate * problem.rows.band
    return problem.powers_for(wanted, (problem.least_transmitted + problem.cap) / 2)


def scattered(problem: ConicProblem) -> Floats:
    """Allocations all over the allowed powers."""
    rng = np.random.default_rng(0)
    rows = problem.rows
    most = problem.most_transmitted
    least = np.clip(problem.low[problem.layout.cluster_power], problem.least_transmitted, most)
    decades = np.log10(10 + np.max((most - least) @ rows.sends / problem.least_level))
    common_fall = rng.uniform(-_AT_FULL_POWER, 1, (_SAMPLES, 1)).clip(0) * decades
    own_fall = rng.uniform(-_AT_COMMON_POWER, 1, (_SAMPLES, len(most))).clip(0)
    level = 10 ** -(common_fall + own_fall * rng.uniform(0, decades, (_SAMPLES, 1)))
    level *= rng.random(level.shape) > rng.choice(_CHANCES_OF_SILENCE, (_SAMPLES, 1))
    transmitted = least + level * (most - least)
    fall = rng.uniform(0, 1, (_SAMPLES, len(rows.band))) * rng.choice(_DECADES_OF_SHARES, (_SAMPLES, 1))
    share = 10**-fall * problem.is_sent
    share /= share @ rows.sends.T @ rows.sends
    even = [inner_powers(problem, extra_rate) for extra_rate in (0.0, 1.0)]
    if not problem.in_the_paper:
        spare = (transmitted - problem.least_transmitted) @ rows.sends
        return np.concatenate([even, rows.least_power + share * spare])
    clusters = Clusters(problem)
    is_head = np.arange(len(rows.band)) % clusters.shape[1] == 0
    even.append(inner_powers(problem, np.where(is_head, _HIGH_RATE, _LOW_RATE)))
    spent = clusters.spend(clusters.floor, transmitted, share.reshape(-1, *clusters.shape))
    return np.concatenate([even, spent.reshape(share.shape)])


def neighbours(problem: ConicProblem, point: Point) -> Floats:
    """Moves from `point` that no convex step can make. With low floors they part many local optima."""
    if problem.in_the_paper:
        return _cluster_moves(Clusters(problem), point).reshape(-1, len(point.power))
    return _stream_moves(problem, point)


def _stream_moves(problem: ConicProblem, point: Point) -> Floats:
    """A stream goes off or on; two change places; or one has the air to itself."""
    least = problem.rows.least_power
    room = (problem.most_transmitted - problem.least_transmitted) @ problem.rows.sends
    is_own = np.eye(len(least), dtype=bool)[problem.reachable]
    moves = [np.where(is_own, least + level * room, point.power) for level in _LEVELS]
    moves += [least + is_own * level * room for level in _LEVELS[2:]]
    is_idle = point.stream_rate - problem.rows.stream_floor <= _LEVELS[1] * point.stream_rate.max()
    on, off = np.nonzero((is_idle & problem.reachable)[:, None] & ~is_idle)
    # A stream is likeliest to take over from one that shares a receiver with it.
    hears = problem.rows.table.coupling[problem.rows.table.first_row[:-1]] > 0
    chosen = np.argsort(~(hears | hears.T)[on, off], kind="stable")[: _SWAPS * len(least)]
    swapped = np.tile(point.power, (len(chosen), 1))
    swapped[np.arange(len(chosen)), on[chosen]] += point.power[off[chosen]]
    swapped[np.arange(len(chosen)), off[chosen]] = least[off[chosen]]
    return np.concatenate([point.power[None], *moves, swapped])


def _cluster_moves(clusters: Clusters, point: Point) -> Floats:
    """A cluster goes off or on, or hands its spare power to another user; two change places; or one has the
    air to itself."""
    problem = clusters.problem
    count, users = clusters.shape
    rate = point.stream_rate.reshape(clusters.shape)
    now = problem.rows.sends @ point.power
    least = problem.least_transmitted
    room = problem.most_transmitted - least
    is_own = np.eye(count, dtype=bool)
    taker = np.eye(users)[(rate - clusters.floor).argmax(axis=1)]
    # Each move is: the clusters that fall back to their floors, all powers, and who takes what is to spare.
    moves = []
    for l, k in np.argwhere(clusters.reachable):
        share = np.where(is_own[l, :, None], np.eye(users)[k], taker)
        powers = (now, *(least + _LEVELS[:, None] * room))
        moves += [(is_own[l], np.where(is_own[l], power, now), share) for power in powers]
    is_idle = now - least <= _LEVELS[1] * room
    for on, off in np.argwhere(is_idle[:, None] & ~is_idle)[: _SWAPS * count]:
        power = np.where(is_own[on], least + np.minimum(now[off], room), np.where(is_own[off], least, now))
        moves.append((is_own[on] | is_own[off], power, taker))
    everyone = np.ones(count, bool)
    moves += [(everyone, least + alone * level * room, taker) for alone in is_own for level in _LEVELS[2:]]
    is_reset, power, share = (np.array(part) for part in zip(*moves, strict=True))
    return clusters.spend(np.where(is_reset[..., None], clusters.floor, rate), power, share)
