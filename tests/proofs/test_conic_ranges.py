"""No step that narrows the columns' ranges cuts off a feasible point."""

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.atoms import reach, span
from noma_opt.model.terms.evaluation import columns_of, fill_atoms
from noma_opt.model.terms.ranges import narrowed, within_atoms
from noma_opt.solvers.conic.problem import ConicProblem
from tests import oracle
from tests.judge_terms import measured
from tests.random_terms import CONCAVE, CONVEX, random_case
from tests.terms.small import given

ATOMS = {name: atom for name, (atom, _) in {**CONVEX, **CONCAVE}.items() if name != "sum"}
ATOMS["abs"] = lambda x, c, m: cp.sum(cp.abs(x - m))
ATOMS["largest size"] = lambda x, c, m: cp.norm_inf(x - m)
ATOMS["norms of rows"] = lambda x, c, m: cp.norm(cp.vstack([x, 3 * x]), 2, axis=1)[1]
ATOMS["over a constant"] = lambda x, c, m: cp.quad_over_lin(x, 4.0)


def holds(low, high, x, tolerance=1e-11):
    room = tolerance * np.abs(x)
    return bool(((low <= x + room) & (x - room <= high)).all())


def in_box(rng, low, high, count):
    """Points of a box, with many on its faces and corners."""
    return low + (high - low) * rng.uniform(-0.5, 1.5, (count, len(low))).clip(0, 1)


def test_span_holds_every_value_and_is_reached():
    for rng in map(np.random.default_rng, range(20)):
        weight, constant = rng.normal(size=(4, 3)), rng.normal(size=4)
        low, high = np.sort(rng.normal(size=(2, 3)), axis=0)
        values = in_box(rng, low, high, 2000) @ weight.T + constant
        np.testing.assert_allclose(span(weight, constant, low, high), [values.min(0), values.max(0)])


def test_narrowing_keeps_a_point_at_which_rows_and_sides_are_tight():
    narrower = 0
    for rng in map(np.random.default_rng, range(400)):
        x = rng.normal(size=3) * 10.0 ** rng.integers(-8, 8, 3)
        weight = rng.normal(size=(4, 3)) * (rng.random((4, 3)) < 0.6) / np.abs(x)
        constant = rng.choice([0, 0, 1, np.inf], 4) - weight @ x
        below, above = rng.choice([0, 0, 1, 30, np.inf], (2, 3)) * np.abs(x)
        low, high = narrowed(weight, constant, x - below, x + above)
        assert holds(low, high, x, tolerance=0)
        narrower += (high - low < below + above).any()
    assert narrower > 200


@pytest.mark.parametrize("name", ATOMS)
def test_an_atom_and_its_arguments_bound_each_other(name):
    def limit(v):
        atom = ATOMS[name](v.cluster_power, np.array([0.2, 0.4]), 1.0)
        return atom <= 1 if atom.is_convex() else atom >= 1

    problem = given(limit)
    table = analyse(problem, problem.present).table
    for rng in map(np.random.default_rng, range(8)):
        low, high = np.sort(rng.uniform(0, 2, (2, table.columns)) * (rng.random((2, table.columns)) < 0.8), 0)
        x = fill_atoms(table, in_box(rng, low, high, 60))
        domain = x @ table.domain.weight.T + table.domain.constant
        x = x[np.isfinite(x).all(axis=1) & (domain >= 0).all(axis=1)]
        for node in table.nodes:
            low[node.columns], high[node.columns] = reach(node, low, high)
        assert holds(low, high, x)
        for point in x[:10]:
            high[table.layout.size :] = point[table.layout.size :]
            assert holds(low, within_atoms(table, low, high), point)


def feasible_allocations(case, count=400):
    """The planted one, and others around it and up to the caps."""
    rng, problem = np.random.default_rng(0), case.problem
    spread = rng.choice([0, 0.01, 0.3, 2], (count, 1, 1))
    power = case.planted * np.exp(spread * rng.normal(size=(count, *problem.shape)))
    power /= np.maximum(power.sum(-1) / problem.max_cluster_power * (1 + 1e-15), 1)[..., None]
    with np.errstate(all="ignore"):
        return power[measured(case, power)[1] <= 1e-14]


def columns_at(posed, power):
    rate = oracle.rates(posed.given.gain, power, posed.given.sic_residual)
    return fill_atoms(posed.table, columns_of(posed.table, rate, power))


def in_numbers(problem):
    return ConicProblem(problem, analyse(problem, problem.present))


@pytest.mark.parametrize("extreme", [False, True])
def test_the_ranges_of_random_terms_hold_every_feasible_allocation(extreme):
    tested = 0
    for case in (random_case(seed, extreme) for seed in range(50)):
        power, posed = feasible_allocations(case), in_numbers(case.problem)
        if len(power) and not posed.table.variables:
            assert holds(posed.low, posed.high, columns_at(posed, power), 1e-9), case.names
            tested += 1
    assert tested > 30


@pytest.mark.parametrize("field", ["rate", "power", "cluster_power"])
@pytest.mark.parametrize("atom", [cp.sum, cp.max, cp.norm, cp.sum_squares, lambda x: cp.sum(cp.power(x, 3))])
def test_a_narrow_limit_keeps_the_allocation_that_fills_it(atom, field):
    """The others are off or at their caps, which gives the least interference and the most."""
    for rng in map(np.random.default_rng, range(8)):
        users = rng.integers(1, 3)
        gain = 10 ** rng.uniform(0, 2, (2, users, 2))
        problem = no.Problem(gain, 0, 1, sic_residual=rng.choice([0, 1]))
        power = np.zeros((2, users))
        power[:, 0] = rng.choice([0, 1], 2) * [field != "cluster_power", 1] * (1 - 1e-7)
        power[0, -1] = 1e-8
        values = {"rate": problem.rates(power), "power": power, "cluster_power": power.sum(1)[:, None]}
        limit = atom(cp.Constant(values[field][0, -1:])).value

        def term(v, limit=limit):
            return (
                atom(v.cluster_power[:1] if field == "cluster_power" else getattr(v, field)[0, -1:]) <= limit
            )

        posed = in_numbers(problem.replace(constraints=[term]))
        x = posed.columns_with(values["rate"], power)
        assert np.isfinite(posed.narrow).any()
        assert holds(posed.low, posed.high, x)
        assert (x[: posed.layout.size] <= posed.narrow * (1 + 1e-11)).all()
