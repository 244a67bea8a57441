"""Each step of the conic tree alone: no feasible point of a box beats its bound, or is cut off."""

from functools import cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

import noma_opt as no
from noma_opt.model.terms.evaluation import columns_of, fill_atoms
from noma_opt.solvers.conic import proof
from noma_opt.solvers.conic.chord_relaxation import ChordRelaxation, network_scaling
from noma_opt.solvers.conic.level_box import LevelBox
from noma_opt.solvers.conic.node_bound import BoxBounder
from noma_opt.solvers.conic.program import Affine, Program
from noma_opt.solvers.conic.relaxation import Relaxation
from noma_opt.solvers.conic.run import ConicReport
from noma_opt.solvers.conic.term_cones import Scaling
from tests import networks
from tests.proofs.test_conic_bound import Liar, planted, poor_multipliers
from tests.proofs.test_conic_ranges import in_numbers
from tests.proofs.test_conic_relaxation import RUNNER, PoorRunner, greatest

SEEDS = range(36)


def with_own_terms(network, judge, kind):
    """The network under terms that need a conic solver, and their twin."""
    sends = network.transmitter[:, None] == np.arange(len(network.max_power))
    least = 1e-3 * network.max_power.min()

    def measure(power, rate):
        value, allowed = judge.measure(network, power, rate)
        own = networks.stream_rates(network, power) @ sends
        own /= power @ sends / network.amplifier_efficiency + network.circuit_power / sends.shape[1]
        return [
            (value, allowed),
            (own.sum(-1), allowed),
            (own.min(-1), allowed),
            (rate[:, 0] - 0.5 * rate[:, 1], allowed & (power >= least).all(-1)),
            (np.sqrt(rate).sum(-1) / (0.1 + (power**2).sum(-1)), allowed),
        ][kind]

    changes = [
        {},
        {"objective": no.SumClusterEfficiency()},
        {"objective": no.MinClusterEfficiency()},
        {
            "objective": no.Objective(lambda v: v.rate[0] - 0.5 * v.rate[1]),
            "constraints": [*network.constraints, lambda v: v.power >= least],
        },
        {
            "objective": no.EnergyEfficiency(
                lambda v: cp.sum(cp.sqrt(v.rate)), consumption=lambda v: 0.1 + cp.sum_squares(v.power)
            )
        },
    ][kind]
    return network.replace(**changes), measure


class Sampled(NamedTuple):
    """A `box` around a feasible point, and feasible `points` in it, as its coordinates. That one is first."""

    chords: ChordRelaxation
    box: LevelBox
    points: np.ndarray
    values: np.ndarray


@cache
def sampled_boxes(seed):
    rng = np.random.default_rng(seed)
    network, measure = with_own_terms(*networks.hostile(rng, networks.SYSTEMS[seed % 6], 2), seed % 5)

    def feasible(near=None):
        power, rate = networks.random_allocations(network, rng, 1500, near)
        value, allowed = measure(power, rate)
        kept = allowed & np.isfinite(value)
        return power[kept], rate[kept], value[kept]

    anywhere = feasible()
    if not len(anywhere[0]):
        return []
    posed = in_numbers(network)
    chords = ChordRelaxation(posed)
    space = chords.space
    boxes = []
    for anchor, width in zip((anywhere[2].argmax(), 0, -1), (0.3, 0.02, 3), strict=True):
        nearby = feasible(anywhere[0][anchor])
        power, rate, values = (
            np.concatenate([far[[anchor]], near, far]) for near, far in zip(nearby, anywhere, strict=True)
        )
        stream_rate = networks.stream_rates(network, power)
        x = fill_atoms(posed.table, columns_of(posed.table, rate, power, None, stream_rate))
        points = np.column_stack([x, power @ space.gain.T, posed.ratios.parts(x)[1]])
        low, high = space.root()
        assert holds(LevelBox(low, high), points)
        is_cut = rng.random(space.size) < 0.6
        is_cut[posed.layout.size : posed.table.columns] = False
        below, above = np.exp(width * rng.choice([1e-9, 1, 1], (2, space.size)))
        low = np.where(is_cut, np.maximum(low, points[0] / below), low)
        high = np.where(is_cut, np.minimum(high, points[0] * above), high)
        inside = ((low <= points) & (points <= high))[:, is_cut].all(axis=1)
        inside[0] = True
        boxes.append(Sampled(chords, LevelBox(low, high), points[inside], values[inside]))
    return boxes


def all_boxes():
    boxes = [each for seed in SEEDS for each in sampled_boxes(seed)]
    assert len(boxes) > 60
    return boxes


def holds(box, points):
    room = 1e-12 * np.abs(points)
    return bool(((box.low <= points + room) & (points - room <= box.high)).all())


def test_propagation_keeps_every_feasible_point():
    narrower = 0
    for each in all_boxes():
        box = each.chords.space.propagate(each.box)
        assert holds(box, each.points)
        narrower += (box.high - box.low < (each.box.high - each.box.low) / 2).any()
    assert narrower > 40


def distance_from_relaxation(chords, box, x, elsewhere, from_below):
    """The largest relative change that the columns `x` need. The program is built around `elsewhere`."""
    program, known = Program(), x[: chords.problem.layout.size]
    columns = chords.add(box, program, Scaling(known, elsewhere), from_below=from_below).columns
    distance, error = program.variables(1), columns[known > 0] / known[known > 0] - 1.0
    program.require(Affine.stack([distance, distance - error, distance + error]))
    return -greatest(program, -distance)


@pytest.mark.parametrize("from_below", [False, True])
def test_a_feasible_point_lies_in_the_relaxation_of_its_box(from_below):
    for number, each in enumerate(all_boxes()):
        box = each.chords.space.propagate(each.box)
        assert distance_from_relaxation(each.chords, box, *each.points[[0, -1]], from_below) < 1e-5, number


def test_streams_of_one_transmitter_lie_in_the_relaxation_in_any_order_of_decoding():
    """The box ends at the point's own powers, where the chords are exact and the weakest rows matter."""
    for rng in map(np.random.default_rng, range(40)):
        decodes = [rng.permutation(3)[:count].tolist() for count in (3, rng.integers(4))]
        network = no.Network(10 ** rng.uniform(0, 2, (2, 3)), decodes, transmitter=0, min_rate=0, max_power=3)
        posed = in_numbers(network)
        chords = ChordRelaxation(posed)
        power, rate = networks.random_allocations(network, rng, 2, 10 ** rng.uniform(-2, 0, 3))
        x = columns_of(posed.table, rate, power)
        x[1, posed.layout.power] = power[0] * rng.choice([0, 1], 3)
        box = chords.space.root()
        box.high[posed.layout.power] = power[0]
        assert distance_from_relaxation(chords, chords.space.propagate(box), *x, from_below=True) < 1e-5


@pytest.mark.parametrize("noise", [0, 0.03])
def test_no_feasible_point_beats_the_bound_or_is_cut_off_while_it_beats_the_target(noise):
    tight = narrower = 0
    for number, each in enumerate(all_boxes()):
        posed = each.chords.problem
        scaling = network_scaling(posed, posed.most_transmitted)
        bounder = BoxBounder(each.chords, PoorRunner(noise), scaling.size)
        box = each.chords.space.propagate(each.box)
        best = each.values.max()
        for target in (-np.inf, np.quantile(each.values, 0.7) - 1e-6 * abs(best), best + 1e-2 * abs(best)):
            found = bounder.bound(box, scaling.near, target)
            assert max(found.bound, target) >= best - 1e-10 * abs(best), number
            assert holds(found.box, each.points[each.values > target]), number
            tight += found.bound < best + 0.02 * abs(best)
            narrower += (found.box.high - found.box.low < (box.high - box.low) / 2).any()
    assert min(tight, narrower) > (20 if noise else 50)


def test_the_bound_of_a_whole_network_is_above_every_feasible_point():
    for boxes in filter(None, map(sampled_boxes, SEEDS)):
        best = max(each.values.max() for each in boxes)
        for tighten in (False, True):
            relaxation = Relaxation(boxes[0].chords.problem, RUNNER, tighten=tighten).run(1e-2)
            assert not relaxation.is_refuted
            assert relaxation.bound >= best - 1e-10 * abs(best)


@pytest.mark.parametrize("is_solved", [False, True])
def test_no_multipliers_cut_off_an_optimum_that_beats_the_cutoff(is_solved):
    for seed in range(8):
        case, rng = planted(seed), np.random.default_rng(seed)
        for dual in poor_multipliers(rng, case.dual):
            lead = rng.choice([1e-9, 1e-3, 1])
            report = ConicReport(is_solved, case.standard, rng.normal(size=len(case.x)), dual)
            objective = case.objective - (case.optimum - lead)
            bound, (low, high) = proof.enclose_above(case.program, objective, report, Liar(rng), 0.0)
            assert bound >= lead * (1 - 1e-6)
            assert ((low <= case.x) & (case.x <= high)).all()


@pytest.mark.parametrize("loss", [1e-6, 1e-2, 0.3, 3])
def test_the_multipliers_narrow_a_range_to_about_where_the_objective_beats_the_cutoff(loss):
    """ln z − z − w is greatest at z = 1 and w = 0, and has lost z − 1 − ln z + w elsewhere."""
    program = Program()
    logarithm, z, w = (program.variables(1) for _ in range(3))
    program.under_log(logarithm, z)
    program.require(Affine.stack([w, 50.0 - w, 50.0 - z]))
    objective = logarithm - z - w + (1 + loss)
    report = RUNNER.maximise(program, objective)
    bound, (low, high) = proof.enclose_above(program, objective, report, RUNNER, 0.0)
    grid = 1 + np.linspace(-1, 9, 400_001)[1:]
    kept = grid[grid - 1 - np.log(grid) <= loss]
    assert bound == pytest.approx(loss, abs=1e-8)
    assert low[1] <= kept[0] < kept[-1] <= high[1] < low[1] + 2 * np.ptp(kept)
    assert loss <= high[2] < 1.1 * loss
