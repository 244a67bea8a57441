"""One convex step of the local search.

The users' terms stay as they are, on rates that are free variables. What is not convex is the equation that
ties those rates to the powers. It is linearised within a trust region, may be missed at a price, and its
curvature enters the objective, as in sequential quadratic programming.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rates import LN2
from noma_opt.model.terms.evaluation import fill_atoms
from noma_opt.solvers.conic.graphs import squares
from noma_opt.solvers.conic.meter import Meter
from noma_opt.solvers.conic.placing import Frame, Placed, place
from noma_opt.solvers.conic.program import SOC, Affine, Program
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.search import least_of

_MARGIN = 1e-9  # Inside the atoms' domains, so that rounding cannot leave them.
_SNAP = 1e-10  # A power below this share of its unit is 0.
_TIE = 1e-6  # In the unit of a rate.


class Iterate(NamedTuple):
    """Columns `x` that meet the terms. Their rates lie `mismatch` (L K,) above what their powers give."""

    x: Floats
    value: float
    mismatch: Floats

    @classmethod
    def at(cls, meter: Meter, rate: Floats, power: Floats, like: Floats | None) -> "Iterate":
        x = meter.columns(rate, power, like)
        return cls(x, float(meter.goal.value(x)), (rate - meter.rates(power)).ravel())


class Step(NamedTuple):
    """The solution of a step. Prices are in the objective's unit, and arrays are flat.

    Attributes:
        gain: What the model promises for the objective.
        missed: (L K,), by how much the linearised equation is missed.
        pull: For each decoder's row, the objective gained for each bit/s/Hz more.
        length: The largest change of a power, in the measure of the trust region.
        scale: The largest slope of the objective.
    """

    reached: Iterate
    gain: float
    missed: Floats
    pull: Floats
    length: float
    scale: float
    cap_price: Floats
    floor_price: Floats
    row_price: Floats


class Model:
    """The problem around one iterate. `last` is the step before, whose multipliers give the curvature."""

    def __init__(self, meter: Meter, here: Iterate, last: Step | None, came_from: Floats | None) -> None:
        self._meter, self._here, layout, decoders = meter, here, meter.layout, meter.decoders
        self._rate, self._power, users = here.x[layout.rate], here.x[layout.power], meter.floor.shape[1]
        own, others = decoders.log_slopes(self._power)
        total = own + others
        # A power's unit is what doubles something that a decoder receives.
        most = np.minimum(np.repeat(meter.most_power, users), meter.narrow[layout.power])
        with np.errstate(divide="ignore"):
            unit = np.minimum(1 / np.maximum(total, others).max(axis=0), most)
        strongest = self._power[np.isinf(meter.narrow[layout.power])].max(initial=0.0) or np.inf
        self._unit = np.maximum(np.minimum(unit, 100 * strongest), self._power)
        self._unit *= meter.present.ravel()
        own, total, others = own * self._unit, total * self._unit, others * self._unit
        self._slopes, self._reached = own / LN2, decoders.row_rates(self._power)
        bit = min(1.0, max(self._rate.max(), self._slopes.max())) or 1.0
        narrow = np.maximum(meter.narrow[layout.rate], self._rate)
        self.bit = np.where(narrow > 0, np.minimum(bit, narrow), bit)
        """(L K,), the unit of each rate."""
        self._by_cluster = np.repeat(np.eye(len(meter.cap)), users, axis=1)
        self._rate_size = np.maximum(self._rate, 0.03 * self.bit) * (narrow > 0)
        power_size = np.maximum(self._power, 0.03 * self._unit)
        sizes = [self._rate_size, self._by_cluster @ power_size, np.where(power_size > 0, power_size, most)]
        self._frame = Frame(np.concatenate(sizes), here.x, is_guess=not np.isfinite(here.value))

        pull = np.zeros(len(total)) if last is None else last.pull
        order = np.lexsort((self._reached - _TIE * self.bit[decoders.user] * (pull > 0), decoders.user))
        self._worst = order[np.unique(decoders.user, return_index=True)[1]]
        """For each user, the row that sets its rate; in a tie, one that holds it back."""
        curvature = (own.T * pull @ total + others.T * pull @ own) / LN2
        self._root = self._convex_root(curvature, came_from) if pull.any() else np.zeros((0, len(unit)))

    def _convex_root(self, curvature: Floats, came_from: Floats | None) -> Floats:
        """A root of `curvature`, made definite with little change along the active constraints."""
        values, vectors = np.linalg.eigh(curvature)
        if values[0] < -1e-6 * values[-1] and came_from is not None:
            layout, users = self._meter.layout, self._meter.decoders.user[self._worst]
            change = np.abs(self._here.x - came_from)[: layout.size] / np.maximum(self._frame.size, 1e-300)
            is_held = change <= 1e-4 * change.max()
            normals = [self._slopes[self._worst][is_held[layout.rate][users]]]
            normals += [(self._by_cluster * self._unit)[is_held[layout.cluster_power]]]
            held = np.concatenate([*normals, np.eye(len(values))[is_held[layout.power]]])
            held /= np.maximum(np.linalg.norm(held, axis=1, keepdims=True), 1e-300)
            values, vectors = np.linalg.eigh(curvature - 10 * values[0] * held.T @ held)
        kept = values > 1e-9 * np.abs(values).max()
        return np.sqrt(values[kept] / 2)[:, None] * vectors.T[kept]

    def solve(self, runner: Runner, radius: float, penalty: float, after: Step | None = None) -> Step | str:
        """The step, or why there is none.

        Args:
            radius: The logarithm of the factor by which a power may change. If it is infinite, the step goes
                to the nearest point that meets the terms.
            penalty: The price of missing the equation, over the objective's slope.
            after: A step from this model, whose error in the equation is to be made up for.
        """
        meter, program, user, count = self._meter, Program(), self._meter.decoders.user, len(self._unit)
        change, rise, miss = (program.variables(count) for _ in range(3))
        power = change * self._unit + self._power
        rate = rise * (self._rate_size * meter.reachable.ravel()) + self._rate
        cluster_power, missed = self._by_cluster @ power, miss * self.bit
        columns = Affine.stack([rate, cluster_power, power])
        placed = place(program, meter.table, meter.goal, columns, self._frame, _MARGIN)
        given = self._slopes @ change + (self._reached if after is None else self._corrected(after))
        excess, leeway = rate[user] - given, missed[user]
        equation = program.require(Affine.stack([leeway - excess, (leeway + excess)[self._worst]]))
        own_floor = np.where(meter.has_own_floor, meter.floor, -np.inf).ravel()
        floors, caps = program.require(rate - own_floor), program.require(meter.cap - cluster_power)
        down = np.minimum(self._power / np.maximum(self._unit, 1e-300), -np.expm1(-radius))
        program.require(Affine.stack([change + down, np.expm1(radius) - change, miss]))

        model = self._objective(program, placed)
        scale = float(model.slope[0]) or 1.0
        if radius == np.inf:
            distance = program.variables(1)
            program.confine(SOC, Affine.stack([distance, change, rise * 0.01]), [2 * count + 1])
            objective = model * (0.01 / count) - (distance + miss.sum()) * scale
        else:
            if len(self._root):
                model -= squares(program, self._root / np.sqrt(scale) @ change) * scale
            objective = model - miss.sum() * (penalty * scale)
        report = runner.maximise(program, objective, scale)
        if not report.solved:
            return report.detail

        x, price = placed.columns.at(report.x), report.price(equation)
        pull = price[: len(user)]
        pull[self._worst] -= price[len(user) :]
        powers = np.where(x[meter.layout.power] > _SNAP * self._unit, x[meter.layout.power], 0.0)
        rates = np.maximum(x[meter.layout.rate], 0.0).reshape(meter.floor.shape)
        step = self._change_to(powers)
        return Step(
            Iterate.at(meter, rates, powers.reshape(rates.shape), x),
            float(model.at(report.x)[0]),
            np.maximum(missed.at(report.x), 0.0),
            pull,
            float(np.abs(np.log1p(np.maximum(step, -0.999))).max()),
            scale,
            report.price(caps),
            report.price(floors),
            placed.row_prices(report),
        )

    def _corrected(self, step: Step) -> Floats:
        """The rows' rates here, shifted so that the linear model is right at the end of `step`."""
        power = step.reached.x[self._meter.layout.power]
        return self._meter.decoders.row_rates(power) - self._slopes @ self._change_to(power)

    def _change_to(self, power: Floats) -> Floats:
        return (power - self._power) / np.maximum(self._unit, 1e-300)

    def _objective(self, program: Program, placed: Placed) -> Affine:
        """The objective's rise, with each ratio replaced by a difference that has its slope here."""
        goal, consumed = self._meter.goal, placed.consumption
        utility, consumption = goal.parts(self._here.x)
        if not np.isfinite(self._here.value):
            return (placed.utility / np.maximum(placed.utility.slope, 1e-300)).sum()
        ratio = np.full(len(utility), self._here.value) if goal.is_least else utility / consumption
        if (ratio < 0).any() and goal.consumption.weight[:, self._meter.layout.size :].any():
            consumed = self._tangent_consumption(placed.columns)  # More of it is now better.
        rises = (placed.utility - consumed * ratio) / consumption
        return least_of(program, rises) if goal.is_least else rises.sum()

    def _tangent_consumption(self, columns: Affine) -> Affine:
        meter, x = self._meter, self._here.x
        free = np.r_[(slice(meter.layout.size), *(own.columns for own in meter.table.variables))]
        steps = 1e-6 * np.maximum(columns.slope[free], 1e-300)
        moved = fill_atoms(meter.table, x + steps[:, None] * np.eye(len(x))[free])
        here = meter.goal.parts(x)[1]
        return np.nan_to_num((meter.goal.parts(moved)[1] - here).T / steps) @ (columns[free] - x[free]) + here
