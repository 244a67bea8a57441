"""One problem of a batch in plain numbers, and its allocations as the rate model measures them.

The unknowns are the streams' powers, and the *shares*: the rate that each stream carries for each owner.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.base import network_arrays
from noma_opt.model.dominated_rows import rows_that_matter
from noma_opt.model.power_control import least_powers
from noma_opt.model.rate_table import LN2, rate_table
from noma_opt.model.terms.structure import MixedLimits, flat_terms
from noma_opt.model.wiring import rows_of, stream_of_shares
from noma_opt.solvers.route import Task

_ON_THE_EDGE = 5e-10  # By how much an allocation may break a linear constraint, relative to its sides.
_TRIM = 1e-6  # Powers that break a limit by no more than this share are scaled down to it.
_DUST = 1e-10  # A share under this part of its stream's highest rate is what an interior point leaves of 0.
_SPARE = 1e-9  # A stream that could carry this much more than its shares, relative to them, wastes power.
_NO_LOSS = 1e-10  # What a tidier allocation may lose, relative to the value.


class LinearConstraints(NamedTuple):
    """`on_power` @ powers + `on_share` @ shares ≤ `limit`.

    They are the T caps, the limits in the order of `Draft.limit_price`, and the U floors.
    """

    on_power: Floats
    on_share: Floats
    limit: Floats


class Allocation(NamedTuple):
    """Powers, shares that add up to the streams' rates there, and the objective; −∞ if it is infeasible."""

    power: Floats
    share: Floats
    value: float


class StreamProblem:
    """Problem `b` of a task.

    Attributes:
        stream_of_row: The rate table's rows, and `stream_of_share` the shares.
        noise: (S,), the level of each stream's worst row while all are silent.
        most_power: (S,), by the linear constraints alone; 0 for a stream that can have no rate.
    """

    def __init__(self, task: Task, b: int) -> None:
        self.b = b
        self.arrays = arrays = network_arrays(task.problem)
        self.wiring = wiring = arrays.wiring
        self.native = flat_terms(task.structure.native)
        self.limit_names = task.structure.limit_names
        self.table = rate_table(arrays, b)
        self.stream_of_row, self.receiver_of_row = rows_of(wiring, b)
        self.stream_of_share = stream_of_shares(wiring)
        self.min_rate = arrays.min_rate[b]
        self.is_owner = (np.arange(len(self.min_rate))[:, None] == wiring.owner).astype(float)
        self.linear = self._linear_constraints(task.structure.mixed)
        self.noise = np.maximum.reduceat(self.table.noise, self.table.first_row[:-1])
        self.most_power = self._most_power()
        if self.native.alpha == np.inf and self.starved_user() is not None:  # The least rate is always 0.
            self.native = self.native._replace(alpha=0.0, rate_weight=np.zeros(len(self.min_rate)))
        self.cost = 1 / arrays.amplifier_efficiency[b] if self.native.per_power else 0.0
        self.circuit = arrays.circuit_power[b] if self.native.per_power else 1.0

    def _linear_constraints(self, mixed: MixedLimits | None) -> LinearConstraints:
        native = self.native
        wiring = self.wiring
        cap = self.arrays.cap[self.b]

        def own(limits: Floats) -> Floats:
            return limits[self.b if len(limits) > 1 else 0]

        def on_powers(matrix: Floats, limit: Floats) -> LinearConstraints:
            return LinearConstraints(matrix, np.zeros((len(limit), len(wiring.owner))), limit)

        def on_rates(matrix: Floats, limit: Floats) -> LinearConstraints:
            return LinearConstraints(np.zeros((len(limit), len(wiring.band))), matrix[:, wiring.owner], limit)

        groups = [
            on_powers(np.arange(len(cap))[:, None] == wiring.transmitter, cap),
            on_powers(native.limit_matrix[:, wiring.beam], own(native.limit)),
            on_rates(native.rate_matrix, own(native.rate_limit)),
        ]
        if mixed is not None:
            on_share = mixed.rate[:, wiring.owner] + mixed.stream_rate[:, self.stream_of_share]
            groups.append(LinearConstraints(mixed.power, on_share, own(mixed.limit)))
        groups.append(on_rates(-np.eye(len(self.min_rate)), -self.min_rate))
        return LinearConstraints._make(map(np.concatenate, zip(*groups, strict=True)))

    @cached_property
    def _upper_limits(self) -> LinearConstraints:
        """The constraints in which no rate is wanted to be high, so that each bounds all that it names."""
        is_upper = (self.linear.on_share >= 0).all(axis=1)
        return LinearConstraints._make(part[is_upper] for part in self.linear)

    def _most_power(self) -> Floats:
        can_carry = np.bincount(self.stream_of_share, self.most_share > 0) > 0
        most = _most_by(self._upper_limits.on_power, self._upper_limits.limit)
        return np.where(can_carry & (self.noise < np.inf), most, 0.0)

    @cached_property
    def most_share(self) -> Floats:
        """(shares,), by the linear constraints alone."""
        return _most_by(self._upper_limits.on_share, self._upper_limits.limit)

    @cached_property
    def most_rate(self) -> Floats:
        """(S,), what each stream could carry with no interference."""
        return self.wiring.band * np.log1p(self.most_power / self.noise) / LN2

    @cached_property
    def live_rows(self) -> Ints:
        """The rows that can set the rate of a stream that can be on."""
        silence = np.zeros(len(self.noise))
        live = np.flatnonzero(self.most_power > 0)
        return rows_that_matter(self.table, self.wiring.transmitter, silence, self.arrays.cap[self.b], live)[
            0
        ]

    def starved_user(self) -> int | None:
        """The first user whom the utility counts and who can have no rate."""
        can_carry = np.minimum(self.most_share, self.most_rate[self.stream_of_share]) > 0
        starved = np.flatnonzero((self.native.rate_weight > 0) & (self.is_owner @ can_carry == 0))
        return int(starved[0]) if len(starved) else None

    def levels(self, power: Floats) -> Floats:
        """(rows,), D(p)."""
        return self.table.noise + self.table.coupling @ power

    def stream_rates(self, power: Floats) -> Floats:
        worst = np.maximum.reduceat(self.levels(power), self.table.first_row[:-1])
        return self.wiring.band * np.log1p(power / worst) / LN2

    def divided(self, stream_rate: Floats, claim: Floats) -> Floats:
        """The shares of `stream_rate`, in proportion to `claim`, or evenly where nothing is claimed."""
        stream = self.stream_of_share
        claim = np.where(np.bincount(stream, claim)[stream] > 0, claim, 1.0)
        return stream_rate[stream] * claim / np.bincount(stream, claim)[stream]

    def objective(self, power: Floats, share: Floats) -> float:
        native = self.native
        counted = native.rate_weight > 0
        weight = native.rate_weight[counted]
        rate = (self.is_owner @ share)[counted]
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            if native.alpha == np.inf:
                utility = (weight * rate).min()
            else:
                exponent = 1 - native.alpha
                utility = weight @ (rate**exponent / exponent if exponent else np.log(rate))
            utility += native.offset + native.power_weight[self.wiring.beam] @ power
            return float(np.fmax(utility / (self.circuit + self.cost * power.sum()), -np.inf))

    def measure(self, power: Floats, claim: Floats) -> Allocation:
        """The allocation of `power`, with shared streams divided in proportion to `claim`."""
        share = self.divided(self.stream_rates(power), claim)
        on_power, on_share, limit = self.linear
        used_power = on_power @ power
        size = used_power + np.abs(on_share) @ share
        is_feasible = (used_power + on_share @ share <= limit + _ON_THE_EDGE * size).all()
        return Allocation(power, share, self.objective(power, share) if is_feasible else -np.inf)

    def realise(self, power: Floats, share: Floats) -> Allocation:
        """The best allocation that a solver's `power` and `share` can stand for.

        A solver only knows that the powers suffice for the shares, up to its tolerance. So the powers are
        kept, or lowered to just what the shares need; and what is left of a stream that is off is removed.
        """
        limits = self._upper_limits
        with np.errstate(divide="ignore", invalid="ignore"):
            fullest = np.fmax.reduce(limits.on_power @ power / limits.limit, initial=1.0)
        power = power / fullest if fullest <= 1 + _TRIM else power
        is_dust = share < _DUST * np.minimum(self.most_share, self.most_rate[self.stream_of_share])
        best = self._tidiest(power, share)
        if is_dust.any():
            share = np.where(is_dust, 0.0, share)
            tidy = self._tidiest(power * (np.bincount(self.stream_of_share, share) > 0), share)
            best = _unless_worse(tidy, best)
        return best

    def _tidiest(self, power: Floats, share: Floats) -> Allocation:
        kept = self.measure(power, share)
        wanted, reached = (np.bincount(self.stream_of_share, each) for each in (share, kept.share))
        if (reached - wanted <= _SPARE * wanted.max()).all():
            return kept
        least = least_powers(self.table, np.expm1(LN2 * np.minimum(wanted, reached) / self.wiring.band))
        return kept if np.isnan(least).any() else _unless_worse(self.measure(least, share), kept)


def _unless_worse(preferred: Allocation, other: Allocation) -> Allocation:
    return other if preferred.value < other.value - _NO_LOSS * abs(other.value) else preferred


def _most_by(matrix: Floats, limit: Floats) -> Floats:
    """The most that each x can be, if `matrix` @ x ≤ `limit` and none is negative."""
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.where(matrix > 0, np.maximum(limit, 0.0)[:, None] / matrix, np.inf)
    return each.min(axis=0, initial=np.inf)
