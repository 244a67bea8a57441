"""One problem with its terms in numbers, and its allocations as the rate model measures them."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.base import AnyProblem, flat_arrays, network_arrays
from noma_opt.model.division import user_rates
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.evaluation import (
    Ratios,
    columns_of,
    fill_atoms,
    outside_domain,
    row_violations,
    set_own_variables,
    stream_rate_columns,
)
from noma_opt.model.terms.structure import Structure
from noma_opt.model.tolerances import POWER_TOLERANCE, TERM_TOLERANCE
from noma_opt.model.wiring import has_shared_streams
from noma_opt.solvers.conic.narrow_limits import ColumnRanges, column_ranges
from noma_opt.solvers.conic.rate_matrices import RateMatrices, division_near
from noma_opt.solvers.draft import Draft
from noma_opt.solvers.options import DEFAULT_OPTIONS, Options

_VIOLATION_PENALTY = 30.0  # The share of the value that a relative violation of 1 costs.
_TRIM = 1e-6  # The most by which a floor or a limit on the powers is broken through a solver's tolerance.
_ROUNDING = 1e-14  # Of a floor, or of 1 bit/s/Hz if that is less.
_DUST = 1e-9  # Of its cap: what a solver leaves to a stream that can have no rate.


class Point(NamedTuple):
    """An allocation, as measured.

    Attributes:
        power: (S,), and `stream_rate` likewise.
        division: (shares,), in what proportion the streams go to their owners.
        x: The columns of the table.
        violation: The worst violation of a floor, a cap or a term.
    """

    power: Floats
    stream_rate: Floats
    division: Floats
    x: Floats
    value: float
    violation: float

    @property
    def feasible(self) -> bool:
        return bool(self.violation <= TERM_TOLERANCE / 2 and np.isfinite(self.value))

    @property
    def merit(self) -> float:
        """The value, less a penalty for any violation, so that using up the tolerance gains nothing."""
        return self.value - _VIOLATION_PENALTY * abs(self.value) * self.violation


def best_of(points: Iterable[Point | None]) -> Point | None:
    """The feasible point of the highest merit, if any."""
    feasible = [point for point in points if point is not None and point.feasible]
    return max(feasible, key=lambda point: point.merit, default=None)


class ConicProblem:
    """A single `Problem` or `Network`, whose least powers fit under its caps.

    Attributes:
        given: The problem as the user stated it.
        floor: (U,), in bit/s/Hz, and `cap` (T,), in watts.
        has_own_floor: (U,), where the floor is `min_rate` and not that of a constraint.
        least_level: (S,), each stream's level at the least powers.
        is_sent: (S,), false for the padding of smaller clusters.
        reachable: (S,), the streams that can be given a rate at all.
        stream_columns: (S,), the columns of the table that hold the streams' rates.
        low: The least that each column of the table can be; `high` is the most.
        narrow: For each column of `v`, its `high` if the terms leave it next to nothing, and else inf.
    """

    def __init__(self, given: AnyProblem, structure: Structure, options: Options = DEFAULT_OPTIONS) -> None:
        if structure.table is None or structure.table.terms.is_per_problem:
            structure = analyse(given, given.present)
        assert structure.table is not None
        self.given = given
        self.structure = structure
        self.options = options
        self.table = structure.table
        self.layout = self.table.layout
        self.stream_columns = stream_rate_columns(self.table)
        self.ratios = Ratios.of(self.table, given)

        arrays = network_arrays(given)
        self.rows = rows = RateMatrices(arrays)
        self.floor = arrays.min_rate[0]
        self.cap = arrays.cap[0]
        self.in_the_paper = arrays.wiring.in_clusters and not len(arrays.distortion)
        """Whether the closed forms of `Clusters` hold."""
        present = given.present.ravel()
        stated_floor = 0 if structure.floors is None else structure.floors[0].ravel()
        self.has_own_floor = present & ((self.floor > stated_floor) | (self.floor == 0))
        self.is_sent = present @ rows.owns > 0
        self.least_level = rows.levels(rows.least_power)
        self.reachable = np.isfinite(self.least_level)
        self.least_transmitted = rows.sends @ rows.least_power
        self.limit_matrix = np.vstack([rows.sends, structure.native.limit_matrix[:, arrays.wiring.beam]])
        """With `limit`: the caps, and then the linear limits on the streams' powers."""
        self.limit = np.append(self.cap, structure.native.limit[0])
        self.low, self.high, self.narrow = self._ranges()

    def _ranges(self) -> ColumnRanges:
        rows = self.rows
        most_power = (self.cap @ rows.sends) * self.is_sent
        most_rate = rows.rate_for(most_power / self.least_level)
        low = self.columns_of_v(self.floor, self.least_transmitted, rows.least_power, rows.stream_floor)
        high = self.columns_of_v(rows.owns @ most_rate, self.cap, most_power, most_rate)
        return column_ranges(self.table, rows, low, high)

    def columns_of_v(self, rate: Floats, transmitted: Floats, power: Floats, stream_rate: Floats) -> Floats:
        """The four in the order of the table's columns."""
        return np.concatenate([rate, transmitted, power, stream_rate])[: self.layout.size]

    @cached_property
    def most_transmitted(self) -> Floats:
        """(T,), the most watts that the caps and the linear constraints leave to each transmitter."""
        return np.clip(self.high[self.layout.cluster_power], self.least_transmitted, self.cap)

    @cached_property
    def lowest_level(self) -> Floats:
        """(T,), the `least_level` of each transmitter's best stream."""
        return np.where(self.rows.sends > 0, self.least_level, np.inf).min(axis=1)

    def columns(self, power: Floats, like: Floats | None) -> tuple[Floats, Floats]:
        """All columns at the allocations `power` (B, S), and the divisions of their streams.

        The users' own variables are as in the columns `like`, and shared streams are divided much as there.
        """
        wiring = self.rows.wiring
        rate = division = stream_rate = self.rows.stream_rates(power)
        if has_shared_streams(wiring):
            wanted = self.floor if like is None else like[self.layout.rate]
            # One who may have no rate must not get the crumbs of a shared stream.
            wanted = np.where(self.narrow[self.layout.rate] == 0, -stream_rate.sum(), wanted)
            division = division_near(wiring, stream_rate, wanted, self.floor)
            rate = user_rates(wiring, stream_rate, division)
        elif not wiring.in_clusters:
            rate = stream_rate @ self.rows.owns.T
        return fill_atoms(self.table, columns_of(self.table, rate, power, like, stream_rate)), division

    def columns_with(
        self, rate: Floats, power: Floats, like: Floats | None = None, stream_rate: Floats | None = None
    ) -> Floats:
        """All columns at one point, whose rates need not be those that its powers give."""
        return fill_atoms(self.table, columns_of(self.table, rate[None], power[None], like, stream_rate))[0]

    def measure(self, power: Floats, like: Floats | None = None) -> Point:
        """The point of `power`, less a solver's tolerance on the floors and on the limits of the powers."""
        power = np.maximum(power.ravel(), 0.0)
        is_kept = self.is_sent & (self.reachable | (power > _DUST * (self.cap @ self.rows.sends)))
        power = np.minimum(np.where(is_kept, power, 0.0), self.narrow[self.layout.power])
        fullest = self._fullest(power)
        point = self._point(power / fullest if fullest <= 1 + _TRIM else power, like)
        # A floor can have a price so high that a hair under it is worth percents.
        rate = point.x[self.layout.rate]
        short = self.floor - rate
        if (short > _ROUNDING * np.minimum(self.floor, 1.0)).any() and short.max() <= _TRIM:
            wanted = self.raised_to_floors(point.stream_rate, rate)
            spent = np.clip(self.rows.sends @ point.power, self.least_transmitted, self.cap)
            for cap in (self.cap, spent):
                if (lifted := self._point(self.powers_for(wanted, cap), like)).feasible:
                    return lifted
        return point

    def raised_to_floors(self, stream_rate: Floats, rate: Floats) -> Floats:
        """`stream_rate` (..., S), with what each user's `rate` lacks spread over its streams that are on."""
        owns = self.rows.owns
        weight = np.maximum(stream_rate, np.finfo(float).tiny) * self.reachable
        carried = weight @ owns.T
        lack = np.maximum(self.floor - rate, 0.0)
        share = weight[..., None, :] * owns / np.where(carried > 0, carried, 1.0)[..., None]
        return stream_rate + (lack[..., None] * share).sum(axis=-2)

    def _fullest(self, power: Floats) -> float:
        """The largest share of a cap or a linear limit that `power` takes, if that is above 1."""
        with np.errstate(all="ignore"):
            return float(np.fmax.reduce(self.limit_matrix @ power / self.limit, initial=1.0))

    def _point(self, power: Floats, like: Floats | None) -> Point:
        (x,), (division,) = self.columns(power[None], like)
        violation = max(
            self.shortfalls(x).max(),
            self.violation(x),
            (self._fullest(power) - 1) * TERM_TOLERANCE / POWER_TOLERANCE,
        )
        value = float(self.ratios.value(x))
        if np.isnan(value) and violation <= TERM_TOLERANCE:
            self._require_positive_consumption(x)
        return Point(power, x[self.stream_columns], division, x, value, float(violation))

    def shortfalls(self, x: Floats) -> Floats:
        """(..., U): by how much the rates miss the floors, in bit/s/Hz, or as shares of floors under 1."""
        unit = np.where(self.floor > 0, np.minimum(self.floor, 1.0), 1.0)
        return (self.floor - x[..., self.layout.rate]) / unit

    def violation(self, x: Floats) -> float:
        """The worst violation of a term at the columns `x`."""
        if outside_domain(self.table, x[None]).any():
            return np.inf
        return float(row_violations(self.table, x[None]).max(initial=0.0))

    def _require_positive_consumption(self, x: Floats) -> None:
        if (least := self.ratios.parts(x).consumption.min()) <= 0:
            raise InputError(
                f"{self.table.terms.utility_name} divides by {least:g} W at a feasible allocation, but a "
                "consumption must be positive. Give it a constant part, such as `circuit_power`."
            )

    def powers_for(self, stream_rate: Floats, cap: Floats | None = None) -> Floats:
        """The least powers that give `stream_rate` (..., S), or come as near to it as the caps allow."""
        wanted = np.where(self.reachable, stream_rate, 0.0)
        return self.rows.powers_for(wanted, self.cap if cap is None else cap)

    def readings(self, x: Floats) -> list[Point]:
        """The allocations that a solver's columns can stand for: with its powers, and with its rates."""
        powers = (x[self.layout.power], self.powers_for(x[self.stream_columns]))
        return [self.measure(power, x) for power in powers]

    def blank_draft(self) -> Draft:
        return Draft.blank(flat_arrays(self.given))

    def report(self, point: Point, draft: Draft) -> None:
        """Make `point` the draft, and leave the users' own variables at their values there."""
        set_own_variables(self.table, point.x)
        draft.arrays.power[0] = point.power.reshape(self.given.shape)
        draft.arrays.value[0] = point.value
        if not self.in_the_paper:
            draft.flat(self.rows.wiring).division[0] = point.division
