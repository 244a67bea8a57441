"""The convex form of the problem, with any terms.

It bounds each cluster's sum rate by what the cluster reaches when its head takes all spare power. For
head-first terms that loses nothing, and the solution is the global optimum. For others it is a relaxation,
which gives `sca` its bound and its proofs of infeasibility.
"""

from functools import partial

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rates import LN2
from noma_opt.model.terms.atoms import span
from noma_opt.model.terms.evaluation import Goal
from noma_opt.solvers.conic.decoders import Decoders
from noma_opt.solvers.conic.meter import Meter
from noma_opt.solvers.conic.placing import Frame
from noma_opt.solvers.conic.program import SOC, Affine, Program
from noma_opt.solvers.conic.run import Runner
from noma_opt.solvers.conic.search import Search, consumption_alone, part_of
from noma_opt.solvers.draft import INFEASIBLE, Draft

# Two SNRs, which have no unit. Below the first a cone is too coarse, and below the second ln(1 + x) is x.
_FAINT, _LINEAR = 5e-3, 1e-9


class Relaxation:
    """The searches that bound a problem: one, or one for each ratio of a sum.

    Args:
        tighten: Add what only terms that are not head-first need.
    """

    def __init__(self, meter: Meter, runner: Runner, *, tighten: bool) -> None:
        self._meter, goal = meter, meter.goal
        ratios = [part_of(goal, index) for index in range(len(goal.utility.constant))]
        physics, frame = partial(_physics, meter, tighten), _first_frame(meter)

        def search(goal: Goal) -> Search:
            guess = float(goal.value(frame.near))
            found = Search(meter.table, goal, physics, frame, runner, (meter.low, meter.high))
            found.watt_worth = guess if goal.consumption.weight.any() and 0 < guess < np.inf else 0.0
            return found

        least = span(*goal.consumption, meter.low, meter.high)[0]
        for index in np.flatnonzero(~(least > 0)).tolist():
            least[index] = -search(consumption_alone(ratios[index])).run(1e-2).bound
        self.searches = [search(goal)] if goal.is_least else list(map(search, ratios))
        for each, lowest in zip(self.searches, [least] if goal.is_least else least, strict=True):
            each.least_consumption = lowest
        self.first = self.searches[0]

    def run(self, tolerance: float) -> "Relaxation":
        for search in self.searches:
            if search.run(tolerance).is_refuted:
                break
        return self

    @property
    def is_refuted(self) -> bool:
        return any(search.is_refuted for search in self.searches)

    @property
    def bound(self) -> float:
        return sum(search.bound for search in self.searches)

    def solution(self) -> tuple[Floats, Floats, Floats] | None:
        """The rates, the users' powers and all columns at the first search's solution."""
        if (x := self.first.x) is None:
            return None
        layout, shape = self._meter.layout, self._meter.floor.shape
        return x[layout.rate].reshape(shape), x[layout.power].reshape(shape), x


def _first_frame(meter: Meter) -> Frame:
    """At the most power that the terms allow or, if less, at about the power at which efficiency peaks."""
    problem, power = meter.problem, meter.most_power
    if problem.objective.per_power:
        usual = 0.1 * (problem.circuit_power * problem.amplifier_efficiency / len(power) + meter.least_power)
        power = np.minimum(
            power, np.maximum(meter.least_power, meter.low[meter.layout.cluster_power]) + usual
        )
    each = np.maximum(meter.to_heads(power), meter.least)
    each = np.minimum(each, meter.narrow[meter.layout.power].reshape(each.shape))
    rate = np.minimum(meter.rates(each), meter.high[meter.layout.rate].reshape(each.shape))
    rate = np.maximum(rate, meter.floor)
    most_rate = np.minimum(
        np.log1p(power[:, None] / meter.least_noise) / LN2, rate.max(axis=1, keepdims=True) + 1
    )
    size = np.concatenate([most_rate.ravel(), power, np.repeat(power, each.shape[1])])
    return Frame(np.minimum(size, meter.narrow), meter.columns(rate, each, None), is_guess=True)


def _physics(meter: Meter, tighten: bool, program: Program, frame: Frame) -> Affine:
    (clusters, users), layout = meter.floor.shape, meter.layout
    by_cluster, size = np.repeat(np.eye(clusters), users, axis=1), frame.size[layout.cluster_power]
    surplus = program.variables(clusters * users) * (frame.size[layout.rate] * meter.reachable.ravel())
    rate = surplus + meter.floor.ravel()

    # The powers if each head took all that its cluster has to spare.
    ideal = Decoders.of(meter.gain, meter.present, 0.0) if meter.problem.sic_residual else meter.decoders
    unit = np.maximum(meter.to_heads(np.maximum(size, meter.least_power)), meter.least)
    unit = np.maximum(unit, np.minimum(meter.least_noise, size[:, None] / users))
    unit[:, 1:] *= meter.floor[:, 1:] > 0
    virtual = program.variables(clusters * users) * unit.ravel()
    cluster_power, spare = by_cluster @ virtual, _above_floors(meter, ideal, virtual)
    program.require(Affine.stack([surplus, virtual, spare, meter.cap - cluster_power]))
    heads = np.flatnonzero(meter.reachable[:, 0] & (size > 0))
    quiet = meter.least_noise[heads, 0] * (1 + meter.floor_sinr[heads, 0]) * meter.gain[heads, 0, heads]
    snr = spare[np.searchsorted(ideal.user, heads * users)] / quiet
    _under_log1p(
        program,
        (by_cluster @ surplus)[heads] * LN2,
        snr,
        unit[heads, 0] * meter.gain[heads, 0, heads] / quiet,
    )

    power = virtual
    if meter.table.uses_power:
        power = program.variables(clusters * users) * (frame.size[layout.power] * meter.present.ravel())
        program.require(by_cluster @ power - cluster_power, equal=True)
        program.require(
            Affine.stack([power - meter.least.ravel(), _above_floors(meter, meter.decoders, power)])
        )
        live = meter.reachable.ravel() & (frame.size[layout.power] > 0)
        noise = (meter.least_noise + np.cumsum(meter.least, axis=1) - meter.least).ravel()[live]
        _under_log1p(program, rate[live] * LN2, power[live] / noise, frame.size[layout.power][live] / noise)
    if tighten:
        if meter.problem.sic_residual:
            program.require(cluster_power - meter.least_power)
        chosen = (meter.reachable.sum(axis=1) > 1) & (size > 0)
        needs_power(
            program,
            rate,
            cluster_power[chosen],
            meter.least_noise,
            meter.reachable & chosen[:, None],
            size[chosen],
        )
    return Affine.stack([rate, cluster_power, power])


def _above_floors(meter: Meter, decoders: Decoders, power: Affine) -> Affine:
    """For each decoder, how far the signal lies above what the floor takes, in units of the noise."""
    sinr = meter.floor_sinr.ravel()[decoders.user]
    return (decoders.signal - sinr[:, None] * decoders.heard) @ power - sinr


def _under_log1p(program: Program, low: Affine, snr: Affine, typical: Floats) -> None:
    """`low` ≤ ln(1 + `snr`), for an `snr` of about the `typical` size.

    Near 0 the exponential cone is too coarse. There stands x − 3x² / (4x + 6), which is above ln(1 + x) for
    all x ≥ 0, and only by x⁴ / 36.
    """
    is_faint = typical < _FAINT
    level = 1 + typical[~is_faint]
    program.under_log(low[~is_faint] - np.log(level), (snr[~is_faint] + 1.0) / level)
    is_linear = typical < _LINEAR
    program.require(snr[is_linear] - low[is_linear])
    is_faint &= ~is_linear
    if is_faint.any():
        x, size, square = snr[is_faint], typical[is_faint], program.variables(int(is_faint.sum()))
        divisor = x * (2 / 3) + 1.0
        program.confine(
            SOC, Affine.interleave([square + divisor, square - divisor, x * (2 / size)]), [3] * len(x)
        )
        program.require(x - square * (size**2 / 2) - low[is_faint])


def needs_power(
    program: Program, rate: Affine, power: Affine, noise: Floats, served: Floats, size: Floats
) -> None:
    """Eq. 17: the clusters with users `served` (L, K) have the `power` that `rate` takes under `noise`.

    That power is Σ_k (n_k − n_{k−1}) 2^(R_k + R_{k+1} + …) − n_last, and is about `size` for each of them.
    """
    users, chosen = noise.shape[1], np.flatnonzero(served.any(axis=1))
    noise = np.maximum.accumulate(np.where(served, noise, 0.0), axis=1)[chosen]
    unit, step = size + noise[:, -1], np.diff(noise, prepend=0.0)
    row, user = np.nonzero(step > 0)
    place = np.arange(len(rate))
    tails = (place // users == chosen[row, None]) & (place % users >= user[:, None])
    term = program.variables(len(row))
    program.under_log((LN2 * tails) @ rate + np.log(step[row, user] / unit[row]), term)
    program.require(
        (power + noise[:, -1]) / unit - (row == np.arange(len(chosen))[:, None]).astype(float) @ term
    )


def refuted(draft: Draft, meter: Meter) -> Draft:
    """Mark `draft` as proved infeasible by the convex form."""
    table = meter.table
    names = ", ".join(map(table.name, sorted({*table.rows.term.tolist(), *table.domain.term.tolist()})))
    draft.arrays.code[0] = INFEASIBLE
    draft.remarks[0] = (
        f"the floors and caps can be met, but not together with {names or table.terms.utility_name}"
    )
    return draft
