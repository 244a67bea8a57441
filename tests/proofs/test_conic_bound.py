"""The dual bound, its box and the refutation, on random programs whose optimum is known."""

from typing import NamedTuple

import numpy as np
import pytest

from noma_opt.solvers.conic import proof
from noma_opt.solvers.conic.backends import triangle
from noma_opt.solvers.conic.program import EXP, PSD, SOC, Affine, Program
from noma_opt.solvers.conic.run import ConicReport, Runner

SEEDS = range(40)
ROUNDING = 1e-12


class Planted(NamedTuple):
    """A program whose `objective` is greatest at `x`, as the multipliers `dual` prove."""

    program: Program
    objective: Affine
    x: np.ndarray
    dual: np.ndarray

    @property
    def standard(self):
        return self.program.standard(self.objective)

    @property
    def optimum(self):
        return self.standard.gain @ self.x


def as_vector(matrix):
    row, column, factor = triangle(len(matrix))
    return matrix[row, column] * factor


def planted(seed, variables=3):
    """Each cone holds a point of its boundary at x, with a multiplier at right angles to that point."""
    rng, program = np.random.default_rng(seed), Program()
    x, unknown = rng.normal(size=variables), program.variables(variables)

    def through(point):
        """Random affine functions that are `point` at x."""
        matrix = rng.normal(size=(len(point), variables)) * (rng.random((len(point), variables)) < 0.6)
        matrix[~matrix.any(axis=1), 0] = 1.0
        return matrix @ (unknown - x) + point

    direction, power = rng.normal(size=2), rng.normal()
    axes = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    program.require(through(np.zeros(1)), equal=True)
    program.require(through(np.array([0.0, 1.0])))
    program.require(Affine.stack([unknown - (x - 2), (x + 3) - unknown]))
    program.confine(SOC, through(np.append(np.linalg.norm(direction), direction)), [3])
    program.confine(PSD, through(as_vector(np.outer(axes[0], axes[0]))), [2])
    program.confine(EXP, through(np.array([power, 1.0, np.exp(power)])))
    normals = [
        rng.normal(size=1),
        np.eye(1, 2 + 2 * variables)[0],
        np.append(np.linalg.norm(direction), -direction),
        as_vector(np.outer(axes[1], axes[1])),
        np.array([-1.0, power - 1, np.exp(-power)]),
    ]
    dual = np.concatenate([normal * rng.choice([0, 1, 1]) for normal in normals])
    gain = -dual @ program.standard(Affine.fixed(0.0)).matrix
    return Planted(program, gain @ unknown, x, dual)


def poor_multipliers(rng, dual):
    """From the right ones, through slightly and badly wrong ones, to none."""
    yield from (dual + noise * rng.normal(size=len(dual)) for noise in (0, 1e-9, 1e-4, 1e-2, 0.3, 10))
    yield from (dual + sign * 0.05 * step for step in np.eye(len(dual)) for sign in (1, -1))
    yield from (-dual, 0 * dual)


class Liar:
    """A solver that calls anything solved."""

    def __init__(self, rng):
        self.rng = rng

    def solve(self, standard):
        rows, variables = standard.matrix.shape
        dual = self.rng.normal(size=rows) * (self.rng.random(rows) < 0.3)
        return ConicReport(True, standard, self.rng.normal(size=variables), dual)


@pytest.mark.parametrize("part", range(2))
def test_multipliers_are_moved_into_the_dual_cones(part):
    powers = np.linspace(-30, 30, 6001)
    edge = np.column_stack([powers, np.ones(len(powers)), np.exp(powers)])
    for seed in SEEDS[part::2]:
        case, rng = planted(seed), np.random.default_rng(seed)
        cones = case.standard.cones
        (second_order,), (matrix,), exponential = cones.parts()
        for given in poor_multipliers(rng, case.dual):
            dual = proof._into_dual_cones(cones, given)[0]
            assert dual[cones.zero : cones.zero + cones.nonneg].min() >= 0
            assert dual[second_order][0] >= np.linalg.norm(dual[second_order][1:]) - ROUNDING
            first, across, second = dual[matrix]
            assert np.linalg.eigvalsh([[first, across / 2**0.5], [across / 2**0.5, second]])[0] >= -ROUNDING
            assert (edge @ dual[exponential]).min() >= -ROUNDING * 100
            assert dual[exponential][0] <= 0 <= dual[exponential][2]


@pytest.mark.parametrize("width", [0, 1e-3, 1, np.inf])
def test_no_multipliers_give_a_bound_under_the_optimum(width):
    for seed in SEEDS[:15]:
        case, rng = planted(seed), np.random.default_rng(seed)
        standard = case.standard
        for dual in poor_multipliers(rng, case.dual):
            below, above = np.where(rng.random((2, len(case.x))) < 0.5, width, 0.0)
            bound = proof._dual_bound(standard, dual, (case.x - below, case.x + above), 1e-13)
            assert bound >= standard.gain @ case.x


def test_the_right_multipliers_give_the_optimum():
    for case in map(planted, SEEDS):
        bound = proof._dual_bound(case.standard, case.dual, (case.x - 1, case.x + 1), 1e-13)
        assert bound == pytest.approx(case.optimum, abs=1e-9)


def test_the_bound_allows_for_an_error_in_the_rows():
    for case in map(planted, SEEDS):
        standard = case.standard
        wrong = standard._replace(offset=standard.offset - 1e-6 * np.sign(case.dual))
        assert proof._dual_bound(wrong, case.dual, (case.x - 1, case.x + 1), 1e-6) >= case.optimum


def test_the_box_holds_a_feasible_point():
    """With one variable, every row that is taken to follow from a cone cuts the box at once."""
    for case in (planted(seed, variables) for seed in range(150) for variables in (1, 2)):
        low, high = proof._box(case.program, case.standard, 1e-13)
        assert (low <= case.x).all()
        assert (case.x <= high).all()
        assert np.isfinite([low, high]).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_variable_may_be_as_large_as_the_functions_that_it_is_within(sign):
    program = Program()
    given, further = program.variables(2), program.variables(1)
    program.require(Affine.stack([given + np.array([3, 1]), 2 - given]))
    program.within.append((further, given * sign))
    low, high = proof._box(program, program.standard(Affine.fixed(0.0)), 0.0)
    np.testing.assert_allclose([low[2], high[2]], [-3, 3])


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_bound_holds_after_any_solve_however_poor(scale):
    for seed in SEEDS[:12]:
        case, rng = planted(seed), np.random.default_rng(seed)
        standard = case.standard
        for dual in list(poor_multipliers(rng, case.dual))[:6]:
            x = case.x + rng.choice([0, 1e-4, 1e-2, 1, 300]) * rng.normal(size=len(case.x))
            report = ConicReport(True, standard, x, dual, scale=scale)
            rise = proof.upper_bound(case.program, report, Liar(rng), 0.0)
            assert standard.gain @ x + rise / scale >= case.optimum - ROUNDING * (1 + np.abs(x).max())


def test_a_feasible_program_is_never_refuted():
    for seed in SEEDS:
        case, liar = planted(seed), Liar(np.random.default_rng(seed))
        for runner in (Runner("CLARABEL"), liar, liar, liar):
            assert not proof.refute(case.program, runner)[0]


def test_a_program_that_asks_for_more_than_its_optimum_is_refuted():
    for case in map(planted, SEEDS):
        case.program.require(case.objective - (case.optimum + 1e-4))
        assert proof.refute(case.program, Runner("CLARABEL"))[0]


def test_a_program_with_no_value_is_not_refuted():
    program = Program()
    program.confine(SOC, program.variables(2) + np.array([np.nan, 0]), [2])
    assert not proof.refute(program, Runner("CLARABEL"))[0]


def test_the_bound_holds_when_the_solver_claims_more_than_the_optimum():
    """The box then leaves the optimum out, and multipliers that are too large bound what is left too low."""
    for case in (planted(seed, variables=1) for seed in SEEDS):
        standard = case.standard
        x = case.x + np.sign(standard.gain)
        report = ConicReport(True, standard, x, 3 * case.dual)
        rise = proof.upper_bound(case.program, report, Liar(np.random.default_rng(0)), 0.0)
        assert standard.gain @ x + rise >= case.optimum - ROUNDING
