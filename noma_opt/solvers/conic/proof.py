"""Bounds and proofs of infeasibility that rest on nothing that a solver says.

For any y in the dual cones, every feasible x has y · (G x + h) ≥ 0, and so

    c · x ≤ y · h + (c + Gᵀ y) · x.

The last term is bounded over a box that holds every feasible x, which follows from the constraints. With
c = 0, a negative bound proves that there is no such x. See docs/conic-solvers.md#bounds-and-proofs.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import span
from noma_opt.model.terms.ranges import narrowed
from noma_opt.solvers.conic.backends import triangle
from noma_opt.solvers.conic.program import Affine, Cones, Program, Standard
from noma_opt.solvers.conic.run import ConicReport, Runner

_ROUNDING = 1e-15
_DATA_ERROR = 1e-13  # In a row of order 1.
_CLEAR_MARGIN = 1e-10  # By which rows must conflict before that counts as a proof.
_CUTOFF_DEPTH = 1e-3  # Under the solution's value, relative to it.
_FAR = 100.0  # A side of the box is long if it ends so far from the solution.
_TILTS = np.array([30.0, 900.0])  # Times the largest residual.
_LEAST_RESIDUAL = 3e-13
_WIDEST_SLACK = 1e12  # A limit on a slack of order 1 that is not worth stating.
_MAX_DROPS = 10  # Rounds of leaving out the constraints of unbounded variables.


Bounds = tuple[Floats, Floats]
"""The least and the most of each variable."""


class Refutation(NamedTuple):
    """Whether a program `is_proved` to have no point; and the point that breaks it least, if it was found."""

    is_proved: bool
    nearest: Floats | None = None


class _Certificate(NamedTuple):
    """A `bound` on c · x over a box, and the multipliers that prove it."""

    bound: float
    dual: Floats


def upper_bound(program: Program, report: ConicReport, runner: Runner, wanted: float) -> float:
    """A bound on how far the objective can rise above its value at the solution; `wanted` is close enough."""
    standard = report.program
    reached = float(standard.gain @ report.x)
    cutoff = reached - _CUTOFF_DEPTH * (1 + abs(reached))  # What lies below it needs no bound.
    box = _box(program, standard, _DATA_ERROR, _above(standard, cutoff))
    bound = _tightest(report, box, runner, wanted).bound
    return (max(bound, cutoff) - reached) * report.scale


def enclose_above(
    program: Program, objective: Affine, report: ConicReport, runner: Runner, wanted: float
) -> tuple[float, Bounds]:
    """Of the points at which `objective` is not negative: a bound on it, and a box that holds them.

    The bound is −∞ if there are none. `report` need not be `solved`, as any multipliers will do.
    """
    standard = report.program
    cutoff = -float(objective.constant[0]) / report.scale
    cutoff -= _DATA_ERROR * abs(cutoff)
    if not _is_finite(standard):
        return np.inf, (np.full(program.size, -np.inf), np.full(program.size, np.inf))
    above = _above(standard, cutoff)
    box = _box(program, standard, _DATA_ERROR, above)
    if (box[0] > box[1]).any():
        return -np.inf, box
    if not report.solved:
        no_gain = standard._replace(gain=np.zeros(program.size))
        if _dual_bound(no_gain, report.dual, box, _CLEAR_MARGIN) < 0 or refute(program, runner).is_proved:
            return -np.inf, box
    bound, dual = _tightest(report, box, runner, wanted)
    excess = bound - cutoff
    if 0 < excess < np.inf:
        box = _box(program, standard, _DATA_ERROR, above, _within_excess(standard, dual, excess))
    return (-np.inf if (box[0] > box[1]).any() else excess * report.scale), box


def _above(standard: Standard, cutoff: float) -> Affine:
    return Affine(np.append(-cutoff, standard.gain)[None])


def _is_finite(standard: Standard) -> bool:
    return all(np.isfinite(part).all() for part in standard[:3])


def _tightest(report: ConicReport, box: Bounds, runner: Runner, wanted: float) -> _Certificate:
    """That of the report's multipliers, or a better one if it is not within `wanted` of the solution."""
    standard = report.program
    best = _certificate(standard, report.dual, box, _DATA_ERROR)
    # A residual of the wrong sign is costly on a long side of the box. A slight tilt that way sets it right.
    tilt = (box[1] - report.x > _FAR).astype(float) - (report.x - box[0] > _FAR)
    if not report.solved or not tilt.any():
        return best
    residual = np.abs(standard.gain + report.dual @ standard.matrix).max()
    for strength in _TILTS * (residual + _LEAST_RESIDUAL):
        if (best.bound - standard.gain @ report.x) * report.scale <= wanted:
            break
        if (again := runner.solve(standard._replace(gain=standard.gain + strength * tilt))).solved:
            best = min(
                best, _certificate(standard, again.dual, box, _DATA_ERROR), key=lambda each: each.bound
            )
    return best


def _within_excess(standard: Standard, dual: Floats, excess: float) -> Affine:
    """Functions that are at least 0 wherever y · (G x + h) ≤ `excess`, to which no cone adds less than 0."""
    cones = standard.cones
    rows = np.column_stack([standard.offset, standard.matrix])
    linear = slice(cones.zero, cones.zero + cones.nonneg)
    is_priced = dual[linear] > excess / _WIDEST_SLACK
    limits = [excess / dual[linear][is_priced] - Affine(rows[linear][is_priced])]

    # The cone of x ≤ ln z adds at least −u (r − 1 − ln r), where z is r times −u / w.
    exponential = cones.parts().exponential
    u, _, w = dual[exponential].reshape(-1, 3).T
    middle, last = (rows[exponential][i::3] for i in (1, 2))
    is_priced = (middle[:, 0] == 1) & ~middle[:, 1:].any(axis=1) & (-u > excess / _WIDEST_SLACK) & (w > 0)
    allowed = excess / -u[is_priced]
    centre = -u[is_priced] / w[is_priced]
    most = 1 + allowed + np.sqrt(allowed * (allowed + 2))  # As r − 1 − ln r ≥ (r − 1)² / 2r above 1,
    least = np.maximum(1 - np.sqrt(2 * allowed), np.exp(-1 - allowed))  # and ≥ (1 − r)² / 2 below.
    argument = Affine(last[is_priced])
    return Affine.stack([*limits, most * centre - argument, argument - least * centre])


def refute(program: Program, runner: Runner) -> Refutation:
    """Try to prove that `program` has no point."""
    standard = program.standard(Affine.fixed(0.0))
    if not _is_finite(standard):
        return Refutation(False)
    box = _box(program, standard, _CLEAR_MARGIN)
    if (box[0] > box[1]).any():
        return Refutation(True)
    # Widen every cone by t, each equation as two inequalities, and make t least.
    cones = standard.cones
    zero = cones.zero
    rows = np.column_stack([standard.matrix, _inward(cones), standard.offset])
    floor = np.eye(1, rows.shape[1], rows.shape[1] - 2)  # t ≥ 0.
    mirrored = -rows[:zero]
    mirrored[:, -2] = 1.0
    rows = np.concatenate([floor, mirrored, rows])
    widened = cones._replace(zero=0, nonneg=1 + 2 * zero + cones.nonneg)
    report = runner.solve(Standard(-floor[0, :-1], rows[:, :-1], rows[:, -1], widened))
    if not report.solved:
        return Refutation(False)
    dual = report.dual[1 + zero :].copy()
    dual[:zero] -= report.dual[1 : 1 + zero]
    return Refutation(_dual_bound(standard, dual, box, _CLEAR_MARGIN) < 0, report.x[:-1])


def _inward(cones: Cones) -> Floats:
    """A point well inside the cones, with the equations taken as inequalities."""
    parts = [np.ones(cones.zero + cones.nonneg), *(np.eye(1, side)[0] for side in cones.soc)]
    parts += [(triangle(side).factor == 1).astype(float) for side in cones.psd]
    return np.concatenate([*parts, np.tile([-1.0, 1.0, 1.0], cones.exp)])


def _box(program: Program, standard: Standard, error: float, *more: Affine) -> Bounds:
    """Bounds on x, from linear inequalities that the cones imply."""
    cones = standard.cones
    rows = np.column_stack([standard.offset, standard.matrix])
    second_order, matrices, exponential = cones.parts()
    x, y, z = (rows[exponential][i::3] for i in range(3))
    implied = [-rows[: cones.zero], rows[: cones.zero + cones.nonneg], y, z, z - x - y]
    for part in second_order:
        implied += [rows[part][:1], rows[part][:1] - rows[part][1:], rows[part][:1] + rows[part][1:]]
    for side, part in zip(cones.psd, matrices, strict=True):
        row, column, factor = triangle(side)
        diagonal = rows[part][row == column]
        implied += [
            diagonal[row] + diagonal[column] + sign * rows[part] / factor[:, None] for sign in (-2, 2)
        ]
    data = Affine.stack([*map(Affine, implied), *program.assumed, *more]).data
    everything = np.full(len(standard.gain), np.inf)
    low, high = narrowed(data[:, 1:], data[:, 0] + error, -everything, everything)
    for variables, functions in program.within:
        size = np.abs(span(functions.data[:, 1:], functions.constant, low, high)).max()
        chosen = np.flatnonzero(variables.data[:, 1:].any(axis=0))
        low[chosen] = np.fmax(low[chosen], -size)
        high[chosen] = np.fmin(high[chosen], size)
    return low, high


def _dual_bound(program: Standard, dual: Floats, box: Bounds, error: float) -> float:
    return _certificate(program, dual, box, error).bound


def _certificate(program: Standard, dual: Floats, box: Bounds, error: float) -> _Certificate:
    """From any `dual`. It holds even if each row is off by `error`, relative to its size."""
    dual, cone_of = _into_dual_cones(program.cones, dual)
    with np.errstate(invalid="ignore"):
        for _ in range(_MAX_DROPS):
            residual = program.gain + dual @ program.matrix
            doubt = _ROUNDING * (np.abs(program.gain) + np.abs(dual) @ np.abs(program.matrix))
            ends = [(residual + sign * doubt) * side for sign in (-1, 1) for side in box]
            gained = np.where(doubt > 0, np.nan_to_num(ends, nan=0.0, posinf=np.inf).max(axis=0), 0.0)
            # A variable without a bound spoils the proof, unless its constraints are left out of it.
            spoiling = program.matrix[:, gained == np.inf].any(axis=1) & (dual != 0)
            if not spoiling.any():
                break
            dual[np.isin(cone_of, cone_of[spoiling])] = 0.0
    allowance = error * np.abs(dual) @ (1 + np.abs(program.offset))
    return _Certificate(float(dual @ program.offset + gained.sum() + allowance), dual)


def _into_dual_cones(cones: Cones, dual: Floats) -> tuple[Floats, Floats]:
    """A point of the dual cones near `dual`, and a number for each row that is the same within a cone."""
    dual = dual.copy()
    cone_of = np.arange(len(dual), dtype=float)
    second_order, matrices, exponential = cones.parts()
    dual[cones.zero : cones.zero + cones.nonneg].clip(min=0, out=dual[cones.zero : cones.zero + cones.nonneg])
    for part in second_order:
        dual[part.start] = max(dual[part.start], np.linalg.norm(dual[part][1:]))
        cone_of[part] = part.start
    for side, part in zip(cones.psd, matrices, strict=True):
        row, column, factor = triangle(side)
        matrix = np.zeros((side, side))
        matrix[row, column] = dual[part] / factor
        dual[part] -= min(np.linalg.eigvalsh(matrix)[0], 0.0) * (row == column)
        cone_of[part] = part.start
    u, v, w = dual[exponential].reshape(-1, 3).T  # The dual cone is u ≤ 0 ≤ w with v ≥ u (1 + ln(w / −u)).
    w[:] = np.maximum(w, 0.0)
    u[(u > 0) | (w == 0)] = 0.0
    with np.errstate(all="ignore"):
        v[:] = np.maximum(v, np.where(u < 0, u * (1 + np.log(w / -u)), 0.0))
    cone_of[exponential] = np.repeat(cone_of[exponential][::3], 3)
    return dual, cone_of
