"""Measuring allocations of one problem against all of its terms, by the rate model."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.least_power import fit_within_caps, least_power
from noma_opt.model.problem import Problem, flat_arrays
from noma_opt.model.rates import LN2, POWER_TOLERANCE, referred_noise, sinr_for, user_rates
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.evaluation import (
    Goal,
    columns_of,
    fill_atoms,
    outside_domain,
    row_violations,
    set_own_variables,
)
from noma_opt.model.terms.structure import TERM_TOLERANCE, Structure
from noma_opt.solvers.conic.decoders import Decoders
from noma_opt.solvers.conic.narrow_limits import Ranges, column_ranges
from noma_opt.solvers.draft import Draft
from noma_opt.solvers.options import DEFAULT_OPTIONS, Options

_FINE = 30.0
_TRIM = 1e-6  # The most by which a floor or a limit on the powers is broken through a solver's tolerance.
_ROUNDING = 1e-14  # Of a floor, or of 1 bit/s/Hz if that is less.
_HIGHEST_RATE = 500.0  # In bit/s/Hz. No cap allows it, and its SINR does not overflow.
_DUST = 1e-9  # Of its cap: what a solver leaves to a user who can have no rate.


class Point(NamedTuple):
    """An allocation, as measured.

    Attributes:
        x: The columns of the table.
        violation: The worst violation of a floor, a cap or a term.
    """

    power: Floats
    rate: Floats
    x: Floats
    value: float
    violation: float

    @property
    def feasible(self) -> bool:
        return bool(self.violation <= TERM_TOLERANCE / 2 and np.isfinite(self.value))

    @property
    def merit(self) -> float:
        """The value, less a fine for any violation, so that using up the tolerance gains nothing."""
        return self.value - _FINE * abs(self.value) * self.violation


def best_of(points: Iterable[Point | None]) -> Point | None:
    """The feasible point of the highest merit, if any."""
    feasible = [point for point in points if point is not None and point.feasible]
    return max(feasible, key=lambda point: point.merit, default=None)


class Meter:
    """One problem, whose floors and caps are feasible, with its terms in numbers.

    Attributes:
        least: (L, K), the least powers that meet the floors.
        reachable: (L, K), the users that can be given a rate at all.
        has_own_floor: (L, K), where the floor is `min_rate` and not that of a constraint.
        low: The least that each column of the table can be; `high` is the most.
        narrow: For each column of `v`, its `high` if the terms leave it next to nothing, and else inf.
    """

    def __init__(self, problem: Problem, structure: Structure, options: Options = DEFAULT_OPTIONS) -> None:
        if structure.table is None or structure.table.terms.is_per_problem:
            structure = analyse(problem, problem.present)
        assert structure.table is not None
        self.structure = structure
        arrays = flat_arrays(problem)
        self.problem, self.native, self.options, self.table = (
            problem,
            structure.native,
            options,
            structure.table,
        )
        self.goal, self.layout, self.present = (
            Goal.of(self.table, problem),
            self.table.layout,
            problem.present,
        )
        self.gain, self.floor, self.cap = arrays.gain[0], arrays.min_rate[0], arrays.cap[0]
        self.has_own_floor = self.present & (
            self.floor > (0 if structure.floors is None else structure.floors[0])
        )
        self.has_own_floor |= self.present & (self.floor == 0)
        self.floor_sinr = sinr_for(self.floor)
        self.least_power = least_power(self.gain, self.floor_sinr, problem.sic_residual).cluster_power
        self.least_noise = referred_noise(self.gain, self.least_power)
        self.reachable = np.isfinite(self.least_noise)
        self.least = self.powers_for(self.floor)
        self.low, self.high, self.narrow = self._ranges()

    def _ranges(self) -> Ranges:
        low = columns_of(self.table, self.floor[None], self.least[None])[0, : self.layout.size]
        rate = np.log1p(self.cap[:, None] / self.least_noise) / LN2
        high = np.concatenate([rate.ravel(), self.cap, (self.cap[:, None] * self.present).ravel()])
        return column_ranges(self.table, self.gain, self.least_noise, low, high)

    @cached_property
    def most_power(self) -> Floats:
        """(L,), the most watts that the caps and the linear constraints leave to each cluster."""
        return np.clip(self.high[self.layout.cluster_power], self.least_power, self.cap)

    @cached_property
    def decoders(self) -> Decoders:
        return Decoders.of(self.gain, self.present, self.problem.sic_residual)

    def rates(self, power: Floats) -> Floats:
        rate = np.empty(power.shape)
        user_rates(self.gain, np.ascontiguousarray(power), self.problem.sic_residual, rate)
        return rate

    def columns(self, rate: Floats, power: Floats, like: Floats | None) -> Floats:
        """All columns at one point, with the users' own variables as in the columns `like`."""
        return fill_atoms(self.table, columns_of(self.table, rate[None], power[None], like))[0]

    def measure(self, power: Floats, like: Floats | None = None) -> Point:
        """The point of `power`, less a solver's tolerance on the floors and on the limits of the powers."""
        power = np.where(self.reachable | (power > _DUST * self.cap[:, None]), np.maximum(power, 0.0), 0.0)
        power = np.minimum(power * self.present, self.narrow[self.layout.power].reshape(power.shape))
        fullest = self._fullest(power)
        point = self._point(power / fullest if fullest <= 1 + _TRIM else power, like)
        # A floor can have a price so high that a hair under it is worth percents.
        short = self.floor - point.rate
        if (short > _ROUNDING * np.minimum(self.floor, 1.0)).any() and short.max() <= _TRIM:
            for cap in (self.cap, np.clip(point.power.sum(axis=1), self.least_power, self.cap)):
                if (lifted := self._point(self.powers_for(point.rate, cap), like)).feasible:
                    return lifted
        return point

    def _fullest(self, power: Floats) -> float:
        """The largest share of a cap or a linear limit that `power` takes, if that is above 1."""
        used = np.append(power.sum(axis=1), self.native.limit_matrix @ power.sum(axis=1))
        with np.errstate(all="ignore"):
            return float(np.fmax.reduce(used / np.append(self.cap, self.native.limit[0]), initial=1.0))

    def _point(self, power: Floats, like: Floats | None) -> Point:
        rate = self.rates(power)
        x = self.columns(rate, power, like)
        short = (self.floor - rate) / np.where(self.floor > 0, np.minimum(self.floor, 1.0), 1.0)
        violation = max(
            short.max(), self.violation(x), (self._fullest(power) - 1) * TERM_TOLERANCE / POWER_TOLERANCE
        )
        point = Point(power, rate, x, float(self.goal.value(x)), float(violation))
        if np.isnan(point.value) and violation <= TERM_TOLERANCE:
            self._require_positive_consumption(x)
        return point

    def violation(self, x: Floats) -> float:
        """The worst violation of a term at the columns `x`."""
        if outside_domain(self.table, x[None]).any():
            return np.inf
        return float(row_violations(self.table, x[None]).max(initial=0.0))

    def _require_positive_consumption(self, x: Floats) -> None:
        if (least := self.goal.parts(x)[1].min()) <= 0:
            raise InputError(
                f"{self.table.terms.utility_name} divides by {least:g} W at a feasible allocation, but a "
                "consumption must be positive. Give it a constant part, such as `circuit_power`."
            )

    def powers_for(self, rate: Floats, cap: Floats | None = None) -> Floats:
        """The least powers that give `rate`, or that come as near to it as the caps allow."""
        power, wanted = (
            np.empty(rate.shape),
            sinr_for(np.where(self.reachable, np.minimum(rate, _HIGHEST_RATE), 0.0)),
        )
        cap = self.cap if cap is None else cap
        fit_within_caps(self.gain, self.floor_sinr, wanted, self.problem.sic_residual, cap, power)
        return power

    def spend(self, rate: Floats, cluster_power: Floats, share: Any) -> Floats:
        """Powers (..., L, K) that give `rate`, with what is left of `cluster_power` handed out by `share`."""
        residual, sinr = self.problem.sic_residual, np.expm1(LN2 * rate) * self.reachable
        own = np.einsum("lkl->lk", self.gain)
        heard = 1 + np.einsum("lkj,...j->...lk", self.gain * (1 - np.eye(len(own)))[:, None], cluster_power)
        noise = np.maximum.accumulate(heard / np.where(self.reachable, own, 1.0), axis=-1)
        noise, need = noise + residual * cluster_power[..., None], sinr / (1 + sinr * residual)
        # Each user's power is affine in the spare watts: `base` without any, and `rise` for each of them.
        base, rise = np.zeros((2, *np.broadcast_shapes(noise.shape, need.shape, np.shape(share))))
        growth = np.cumprod((1 + need * (1 - residual))[..., ::-1], axis=-1)[..., ::-1] / (
            1 + need * (1 - residual)
        )
        for k in range(own.shape[1]):
            base[..., k] = need[..., k] * (base.sum(axis=-1) * (1 - residual) + noise[..., k])
            rise[..., k] = need[..., k] * rise.sum(axis=-1) * (1 - residual) + (share / growth)[..., k]
        spare = (cluster_power - base.sum(axis=-1)) / np.maximum(rise.sum(axis=-1), 1e-300)
        return np.maximum(base + spare[..., None] * rise, 0.0)

    def to_heads(self, cluster_power: Floats) -> Floats:
        """Powers that hold all users but the heads at their floors."""
        return self.spend(self.floor, cluster_power, np.eye(1, self.floor.shape[1]))

    def realise(self, rate: Floats, cluster_power: Floats, like: Floats) -> Point | None:
        """The best feasible allocation that a solver's `rate` and `cluster_power` can stand for.

        A solver only knows that the powers suffice for the rates. Either the rates are kept and the powers
        lowered to fit, or the powers are kept and one user in each cluster takes what is to spare.
        """
        rate, cluster_power = np.maximum(rate, self.floor), np.clip(cluster_power, self.least_power, self.cap)
        users = np.arange(rate.shape[1])
        takers = np.array(
            [np.broadcast_to(users == 0, rate.shape), users == self.reachable.sum(axis=1)[:, None] - 1]
        )
        readings = [self.powers_for(rate), *self.spend(rate, cluster_power, takers)]
        return best_of(self.measure(power, like) for power in readings)

    def report(self, point: Point, draft: Draft) -> None:
        """Make `point` the draft, and leave the users' own variables at their values there."""
        set_own_variables(self.table, point.x)
        draft.arrays.power[0], draft.arrays.value[0] = point.power, point.value
