"""Where to start a local search: the most promising of many allocations, which are judged all at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.evaluation import columns_of, combined, fill_atoms, outside_domain, row_violations
from noma_opt.model.terms.lifting import Form
from noma_opt.solvers.conic.meter import Meter, Point, best_of
from noma_opt.solvers.conic.relaxation import Relaxation

NO_START = "found no allocation that meets the constraints, and no proof that there is none"
_SAMPLES = 200
_ROUNDING = 1e-9  # Of a rate.
_LEVELS = np.array([0.0, 1e-2, 0.1, 1.0])  # Of the room between a cluster's least power and its most.


def inner_powers(meter: Meter, extra_rate: Floats | float) -> Floats:
    """Powers that give up to `extra_rate` above the floors, using at most half of the room under the caps."""
    return meter.powers_for(meter.floor + extra_rate, (meter.least_power + meter.cap) / 2)


def given_starts(meter: Meter, relaxation: Relaxation) -> Iterator[Point]:
    """The caller's start, and the allocation nearest to the relaxation's solution."""
    like = relaxation.first.x
    if meter.options.start is not None:
        yield meter.measure(meter.options.start[0], like)
    if (solution := relaxation.solution()) is not None:
        rate, power, x = solution
        cluster_power = np.clip(power.sum(axis=1), meter.least_power, meter.cap)
        readings = [power, meter.powers_for(rate), meter.to_heads(cluster_power)]
        points = [meter.measure(reading, x) for reading in readings[not meter.table.uses_power :]]
        yield best_of(points) or points[0]


def some_starts(meter: Meter, relaxation: Relaxation, count: int = 8) -> Iterator[Point]:
    """The given starts, and then up to `count` of the most promising others."""
    yield from given_starts(meter, relaxation)
    pool, visited = Pool(meter, scattered(meter), relaxation.first.x), list[Floats]()
    while len(visited) < count and (start := pool.next_away_from(visited)) is not None:
        visited.append(start.rate.ravel())
        yield start


def is_near(rate: Floats, other: Floats, share: float) -> Any:
    """Whether no entry of flat rates (..., L K) differs by more than `share` of itself plus a bit."""
    bit = min(1.0, max(float(other.max()), 1e-300))
    return (np.abs(rate - other) <= share * (np.minimum(np.minimum(rate, other), 3.0) + bit)).all(axis=-1)


class Pool:
    """Allocations in order of promise. The users' own variables are as in the columns `like`."""

    def __init__(self, meter: Meter, power: Floats, like: Floats | None) -> None:
        self._meter, self._like, table = meter, like, meter.table
        self._power = power = _repaired(meter, power)
        rate = meter.decoders.rates(power)
        x = fill_atoms(table, columns_of(table, rate, power, like))
        self._rate = rate.reshape(len(x), -1)
        # What rests on a user's own variable cannot be judged without solving for it.
        unknown = np.zeros((1, table.columns))
        for own in table.variables:
            unknown[:, own.columns] = 1.0
        for node in table.nodes:
            unknown[:, node.columns] = any(
                (np.abs(form.flat().weight) @ unknown[0, : form.weight.shape[-1]]).any()
                for form in node.arguments
            )
        is_judged = combined(Form(np.abs(table.rows.weight), np.zeros(len(table.rows.term))), unknown)[0] == 0
        broken = np.minimum(row_violations(table, x, rough=True)[:, is_judged], 2.0).sum(axis=1)
        broken += outside_domain(table, x).sum(axis=1)
        bit = np.where(meter.floor > 0, np.minimum(meter.floor, 1.0), 1.0)
        broken += np.maximum((meter.floor - rate) / bit - _ROUNDING, 0).sum(axis=(1, 2))
        self._broken, self._value = broken * (broken > 1e-7), np.nan_to_num(meter.goal.value(x), nan=-np.inf)
        standing = np.argsort(np.argsort(-self._value, kind="stable")) / len(x)
        if meter.goal.utility.weight[:, unknown[0] > 0].any():
            standing = np.random.default_rng(0).random(len(x))
        self._order = np.argsort(standing + 3 * self._broken, kind="stable")

    def better_than(self, value: float) -> Point | None:
        """The best allocation, if it is feasible and beats `value`."""
        best = int(np.where(self._broken > 0, -np.inf, self._value).argmax())
        point = self._meter.measure(self._power[best], self._like)
        return point if point.feasible and point.merit > value + 1e-6 * abs(value) else None

    def next_away_from(self, visited: list[Floats]) -> Point | None:
        """The most promising allocation whose rates are unlike all that were `visited`."""
        for share in (0.4, 0.05):  # The second is for constraints that leave the rates little room.
            is_new = np.ones(len(self._order), bool)
            for rate in visited:
                is_new &= ~is_near(self._rate, rate, share)
            if len(left := self._order[is_new[self._order]]):
                return self._meter.measure(self._power[left[0]], self._like)
        return None


def scattered(meter: Meter) -> Floats:
    """(B, L, K): allocations all over the allowed powers, the same at every call."""
    rng, (clusters, users) = np.random.default_rng(0), meter.floor.shape
    least = np.clip(meter.low[meter.layout.cluster_power], meter.least_power, meter.most_power)
    room = meter.most_power - least
    decades = np.log10(10 + np.max(room / meter.least_noise[:, 0]))
    common = rng.uniform(-0.3, 1, (_SAMPLES, 1)).clip(0) * decades
    level = 10 ** -(
        common + rng.uniform(-0.5, 1, (_SAMPLES, clusters)).clip(0) * rng.uniform(0, decades, (_SAMPLES, 1))
    )
    level *= rng.random(level.shape) > rng.choice([0, 0, 0.3, 0.6], (_SAMPLES, 1))
    share = 10 ** -(rng.uniform(0, 1, (_SAMPLES, clusters, users)) * rng.choice([1, 3, 9], (_SAMPLES, 1, 1)))
    share *= meter.present / (share * meter.present).sum(axis=-1, keepdims=True)
    even = [inner_powers(meter, extra) for extra in (0.0, 1.0, np.where(np.arange(users), 0.1, 6.0))]
    return np.concatenate([even, meter.spend(meter.floor, least + level * room, share)])


def neighbours(meter: Meter, point: Point) -> Floats:
    """(B, L, K): moves that no convex step can make. With low floors they part many local optima.

    A cluster goes off or on, or hands its spare power to another user; two rivals change places; or one
    cluster has the air to itself.
    """
    (clusters, users), now, least = point.rate.shape, point.power.sum(axis=1), meter.least_power
    room, own = meter.most_power - least, np.eye(clusters, dtype=bool)
    taker = np.eye(users)[(point.rate - meter.floor).argmax(axis=1)]
    moves = []
    for l, k in np.argwhere(meter.reachable):
        share = np.where(own[l, :, None], np.eye(users)[k], taker)
        moves += [
            (own[l], np.where(own[l], power, now), share)
            for power in (now, *(least + _LEVELS[:, None] * room))
        ]
    is_idle = now - least <= _LEVELS[1] * room
    for on, off in np.argwhere(is_idle[:, None] & ~is_idle)[: 8 * clusters]:
        power = np.where(own[on], least + np.minimum(now[off], room), np.where(own[off], least, now))
        moves.append((own[on] | own[off], power, taker))
    moves += [
        (own[l] | True, least + own[l] * level * room, taker)
        for l in range(clusters)
        for level in _LEVELS[2:]
    ]
    reset, power, share = (np.array(part) for part in zip(*moves, strict=True))
    return meter.spend(np.where(reset[..., None], meter.floor, point.rate), power, share)


def _repaired(meter: Meter, power: Floats) -> Floats:
    """`power`, brought within the linear limits on the powers and the ranges of the rates where it is not."""
    power = np.minimum(power, meter.narrow[meter.layout.power].reshape(meter.floor.shape))
    cluster_power, native = power.sum(axis=-1), meter.native
    if len(native.limit_matrix):
        room = np.maximum(native.limit[0] - native.limit_matrix @ meter.least_power, 1e-300)
        with np.errstate(over="ignore"):
            fullest = ((cluster_power - meter.least_power) @ native.limit_matrix.T / room).max(
                axis=1, initial=1.0
            )
        power = meter.least + (power - meter.least) / fullest[:, None, None]
    rate = meter.decoders.rates(power)
    low, high = (end[meter.layout.rate].reshape(meter.floor.shape) for end in (meter.low, meter.high))
    wanted = np.clip(rate, np.maximum(low, meter.floor), np.maximum(high * (1 - _ROUNDING), meter.floor))
    for b in np.flatnonzero((np.abs(wanted - rate) > _ROUNDING * np.minimum(wanted, 1.0)).any(axis=(1, 2))):
        power[b] = meter.powers_for(wanted[b], np.maximum(meter.most_power, meter.least_power))
    return power
