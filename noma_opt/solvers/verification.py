"""Judging anyone's allocation against a problem and its optimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats
from noma_opt.model.base import AnyProblem, cap_name, dimensions_of, network_arrays, require_problem
from noma_opt.model.checks import number_in_range, precision, real_array
from noma_opt.model.division import sum_by
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import History, Result, Status
from noma_opt.model.terms.structure import is_plain
from noma_opt.model.tolerances import POWER_TOLERANCE, RATE_TOLERANCE, TERM_TOLERANCE
from noma_opt.solvers.dispatch import solve

_STEPS = 8  # What a few operations on the powers, such as scaling them to a cap, lose in their own precision.


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """The verdict on an allocation. A batch has its leading axes (...) on every field.

    Attributes:
        feasible: (...), whether every constraint holds.
        violations: (...), a tuple with a sentence for each constraint that fails.
        rate: (..., L, K), or (..., U) in a network; in bit/s/Hz.
        energy_efficiency: (...), in bit/s/Hz/W.
        value: (...), the problem's objective.
        best: What `solve` finds.
    """

    feasible: Any
    violations: Any
    rate: Floats
    energy_efficiency: Any
    value: Any
    best: Result = field(repr=False)
    _stream_rate: Floats | None = None

    @property
    def stream_rate(self) -> Floats:
        """The shape of the powers: each stream's rate in bit/s/Hz. Outside a network, it is `rate`."""
        return self.rate if self._stream_rate is None else self._stream_rate

    @property
    def gap(self) -> Any:
        """(...), the share of the upper bound that the allocation falls short by; NaN if it is infeasible.

        Where `best` is optimal, that is its distance from the optimum. Elsewhere it is at most this.
        """
        bound = self.best.upper_bound
        shortfall = (bound - self.value) / np.maximum(np.abs(bound), np.finfo(float).tiny)
        return np.where(self.feasible, shortfall, np.nan)[()]

    def __repr__(self) -> str:
        if batch_shape := np.shape(self.value):
            return f"Verification(batch {batch_shape}: {np.count_nonzero(self.feasible)} feasible)"
        if not self.feasible:
            return f"Verification(infeasible: {'; '.join(self.violations)})"
        target = "optimum" if self.best.status == "optimal" else "upper bound"
        return f"Verification(feasible, objective {self.value:.6g}, {100 * self.gap:.3g}% below the {target})"


def verify(
    problem: Problem | Network,
    power: ArrayLike,
    *,
    tolerance: float | None = None,
    method: str | None = None,
    solver: str | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
) -> Verification:
    """Measure `power` by the rate model, and compare it with the optimum of `problem`.

    A network's shared streams are divided among their owners in the way that is best for its terms.

    Args:
        problem: A `Problem` or a `Network`; one, or a batch.
        power: (..., L, K), or (..., S) in a network; in watts. An array, or a tensor on any device and with
            or without a gradient.
        tolerance: How far a constraint may be broken, relative to its size, or in bit/s/Hz for floors below
            1. By default, floors must hold to 1e-6 bit/s/Hz, caps to 1e-9 and other constraints to 1e-7, but
            none more closely than 8 steps of the type of `power`: about 1e-6 for float32.
        method: With `solver`, `gap` and `time_limit`, how `solve` is to find the optimum. For a problem that
            is not convex, `method="global"` or a `gap` brings a tight bound by branch and bound.

    Examples:
        >>> import noma_opt as no
        >>> no.verify(no.Problem([[[1e4], [1e3]]]), [[0.1, 0.1]]).feasible
        False
    """
    measured = _measure(problem, power, tolerance)
    efficiency = measured.sum_rate / measured.consumed
    verdict = measured.feasible if problem.batch_shape else bool(measured.feasible)
    best = solve(problem, method, solver, gap=gap, time_limit=time_limit)
    return Verification(
        verdict,
        measured.violations[()],
        measured.rate,
        efficiency,
        measured.value[()],
        best,
        measured.stream_rate,
    )


def measure_powers(problem: Problem | Network, power: ArrayLike, method: str = "given") -> Result:
    """The measurement of `verify` as a result with the status `feasible` or `violated`. It solves nothing."""
    measured = _measure(problem, power)
    batch_shape = problem.batch_shape
    statuses = np.array([Status.VIOLATED, Status.FEASIBLE], dtype=object)
    return Result(
        status=statuses[measured.feasible.astype(int)],
        power=measured.power,
        rate=measured.rate,
        cluster_power=measured.transmitted,
        consumed_power=np.where(measured.feasible, measured.consumed, np.nan)[()],
        value=np.where(measured.feasible, measured.value, np.nan)[()],
        upper_bound=np.full(batch_shape, np.nan)[()],
        cap_price=np.full(measured.transmitted.shape, np.nan),
        floor_price=np.full(measured.rate.shape, np.nan),
        iterations=np.zeros(batch_shape, np.int64)[()],
        shortened_steps=np.zeros(batch_shape, np.int64)[()],
        method=method,
        solver="none",
        reason="the powers were given",
        history=History.from_rows([]),
        _remark=list(map("; ".join, measured.violations.flat)).__getitem__,
        _stream_rate=measured.stream_rate,
        _gain_price=partial(_no_prices, problem.gain.shape) if isinstance(problem, Network) else None,
    )


def _no_prices(shape: tuple[int, ...], by_stream: bool) -> Floats:
    return np.full(shape, np.nan)


class _Measured(NamedTuple):
    """All on the batch's axes. `stream_rate` is None outside a network."""

    power: Floats
    stream_rate: Floats | None
    rate: Floats
    sum_rate: Any
    transmitted: Floats
    consumed: Any
    value: Floats
    feasible: Any
    violations: Any


class _Tolerances(NamedTuple):
    """Those of the floors in bit/s/Hz, and the relative ones of the caps and of users' terms."""

    floors: Floats
    caps: float
    terms: float


def _tolerances(problem: AnyProblem, power: ArrayLike, tolerance: float | None) -> _Tolerances:
    if tolerance is not None:
        tolerance = number_in_range("tolerance", tolerance, high=1)
        return _Tolerances(tolerance * np.maximum(problem.min_rate, 1.0), tolerance, tolerance)
    least = _STEPS * precision(power)
    on_floors = np.maximum(least * np.maximum(problem.min_rate, 1.0), RATE_TOLERANCE)
    return _Tolerances(on_floors, max(least, POWER_TOLERANCE), max(least, TERM_TOLERANCE))


def _measure(problem: Problem | Network, power: ArrayLike, tolerance: float | None = None) -> _Measured:
    require_problem(problem)
    powers = real_array("power", power)
    tolerances = _tolerances(problem, power, tolerance)
    batch_shape = problem.batch_shape
    size = math.prod(batch_shape)
    dimensions = dimensions_of(problem)
    rate = problem.rates(powers)
    stream_rate = problem.stream_rates(powers) if isinstance(problem, Network) else None

    def flat(array: Floats) -> Floats:
        return array.reshape(size, math.prod(array.shape[len(batch_shape) :]))

    if dimensions.in_clusters:
        transmitted = powers.sum(axis=-1)
    else:
        transmitted = sum_by(np.array(dimensions.transmitter), flat(powers))
        transmitted = transmitted.reshape(*batch_shape, dimensions.transmitters)
    consumed = transmitted.sum(axis=-1) / problem.amplifier_efficiency + problem.circuit_power
    sum_rate = flat(rate).sum(axis=1).reshape(batch_shape)[()]
    value = np.array(sum_rate / consumed if problem.objective.per_power else sum_rate)
    failures: dict[int, list[str]] = {}
    if not is_plain(problem):
        from noma_opt.solvers.conic.term_checks import GivenPowers, judge_terms

        is_valid = np.asarray((np.isfinite(flat(powers)) & (flat(powers) >= 0)).all(axis=1))
        parts = (powers, rate if stream_rate is None else stream_rate, rate)
        given = GivenPowers._make(np.where(is_valid[:, None], flat(part), 0.0) for part in parts)
        judged = judge_terms(problem, given, tolerances.terms, redivide=True)
        rate = np.where(is_valid[:, None], judged.rate, flat(rate)).reshape(rate.shape)
        value = np.where(is_valid, judged.value, np.nan).reshape(batch_shape)
        if problem.objective.consumption is not None:
            consumed = judged.consumed.reshape(batch_shape)[()]
        failures = {b: found for b, found in enumerate(judged.failures) if found and is_valid[b]}

    violations = np.empty(size, object)
    violations.fill(())
    feasible = np.ones(size, bool)
    broken = _floors_and_caps(problem, flat(powers), flat(rate), flat(transmitted), tolerances)
    for b, sentence in (*broken, *((b, failure) for b, found in failures.items() for failure in found)):
        violations[b] += (sentence,)
        feasible[b] = False
    return _Measured(
        power=powers,
        stream_rate=stream_rate,
        rate=rate,
        sum_rate=sum_rate,
        transmitted=transmitted,
        consumed=consumed,
        value=value,
        feasible=feasible.reshape(batch_shape),
        violations=violations.reshape(batch_shape),
    )


def _floors_and_caps(
    problem: AnyProblem, power: Floats, rate: Floats, transmitted: Floats, tolerances: _Tolerances
) -> Iterator[tuple[int, str]]:
    """A problem of the flat batch and a sentence, for each power, floor and cap that is at fault."""
    arrays = network_arrays(problem)
    dimensions = dimensions_of(problem)
    sender = "cluster" if dimensions.in_clusters else "transmitter"

    def named(kind: str, number: int) -> str:
        if not dimensions.in_clusters:
            return f"{kind} {number}"
        cluster, user = divmod(number, dimensions.rate[1])
        return f"user {user} of cluster {cluster}"

    for b, stream in np.argwhere(~(np.isfinite(power) & (power >= 0))).tolist():
        yield b, f"{named('stream', stream)} has the power {power[b, stream]:g} W"
    if dimensions.in_clusters:
        is_padding = ~problem.present & (power.reshape(problem.shape) > 0)
        for b, cluster, user in np.argwhere(is_padding.reshape(-1, *dimensions.rate)).tolist():
            yield b, f"cluster {cluster} has no user {user}, but powers it"
    floor = arrays.min_rate
    for b, user in np.argwhere(rate < floor - tolerances.floors.reshape(floor.shape)).tolist():
        gets = f"{named('user', user)} gets {rate[b, user]:.7g} bit/s/Hz"
        yield b, f"{gets}, its `min_rate` is {floor[b, user]:g}"
    for b, t in np.argwhere(transmitted > arrays.cap * (1 + tolerances.caps)).tolist():
        uses = f"{sender} {t} uses {transmitted[b, t]:.10g} W"
        yield b, f"{uses}, its `{cap_name(problem)}` is {arrays.cap[b, t]:.10g} W"
