"""Small programs of the solver in log-SINR, random boxes in them, and feasible points sampled from those.

The points are measured by the tests' own rate model, from the network and not from the program.
"""

from typing import NamedTuple

import numpy as np

import noma_opt as no
from noma_opt.model.base import network_arrays
from noma_opt.model.terms.analysis import analyse
from noma_opt.model.terms.structure import flat_terms
from noma_opt.solvers.log_sinr.batch import resume
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.options import Options
from noma_opt.solvers.route import Task
from tests import networks


class Sample(NamedTuple):
    """Feasible points: their powers and SINRs (draws, N), and the two parts of the objective."""

    power: np.ndarray
    sinr: np.ndarray
    utility: np.ndarray
    consumption: np.ndarray

    def picked(self, chosen):
        return Sample._make(part[chosen] for part in self)

    def inside(self, box):
        has_sinr = (box.least_sinr <= self.sinr) & (self.sinr <= box.most_sinr)
        return (has_sinr & (box.least_power <= self.power) & (self.power <= box.most_power)).all(axis=1)

    def excess(self, dinkelbach_lambda):
        return self.utility - dinkelbach_lambda * self.consumption


def task_of(problem, **options):
    return Task(problem, analyse(problem, problem.present), Options(**options))


def one_stream_network(rng, alpha):
    """A feasible network of 1 to 3 users who hear each other, with all kinds of limits; and its judge."""
    while True:
        users = int(rng.integers(1, 4))
        gain = 10 ** rng.uniform(0, 3, (users, users)) * (1 + 9 * np.eye(users))
        decodes = [
            [*rng.permutation(np.arange(own + 1, users))[: rng.integers(2)], own] for own in range(users)
        ]
        judge = networks.Judge(
            weights=rng.uniform(0.5, 2, users),
            alpha=alpha,
            per_power=rng.random() < 0.6,
            watt_penalty=rng.choice([0, 0, 3.0]),
            rate_cap=rng.choice([np.inf, np.inf, 5]),
            backhaul=rng.choice([np.inf, 2.0 * users]),
            budget=rng.choice([np.inf, 0.5]),
        )
        network = no.Network(
            gain,
            decodes,
            transmitter=np.unique(rng.integers(users, size=users), return_inverse=True)[1],
            min_rate=rng.choice([0, 0.2], users),
            max_power=1,
            band=rng.choice([1, 0.5], users),
            distortion=rng.choice([0, 0.02]) * gain,
            sic_residual=rng.choice([0, 0.01]),
            circuit_power=0.5,
            **judge.terms(),
        )
        if (verdict := no.check_feasibility(network)) and verdict.least_power.sum() < 0.2:
            return network, judge


def instance_of(network):
    task = task_of(network)
    least = no.check_feasibility(network).least_power
    return resume(network_arrays(network), 0, flat_terms(task.structure.native), least.ravel(), False)


def measured(network, judge, power):
    """The feasible ones among `power`, as a `Sample`."""
    rate = networks.stream_rates(network, power)
    value, allowed = judge.measure(network, power, rate)
    consumption = np.ones(len(power))
    if judge.per_power:
        consumption = power.sum(axis=1) / network.amplifier_efficiency + network.circuit_power
    sinr = np.expm1(np.log(2) * rate / network.band)
    return Sample(power, sinr, value * consumption, consumption).picked(allowed & np.isfinite(value))


def random_box(rng, network, judge, allowed):
    """A box about a feasible point, from very narrow to all that is `allowed`; and a `Sample` from it.

    Many of the points lie on its faces and corners, where the bounds are tight.
    """
    while not len(
        (anywhere := measured(network, judge, networks.random_allocations(network, rng, 50)[0])).power
    ):
        pass
    centre = anywhere.picked(0)
    count = len(centre.power)

    def ends(middle, least, most):
        width = 10 ** rng.uniform(-3, 1, (2, count)) * rng.choice([0.1, 1, 10])
        high = np.where(middle > 0, middle * np.exp(width[1]), most * np.exp(-5 * rng.random(count)))
        return np.maximum(middle * np.exp(-width[0]) * (rng.random(count) > 0.2), least), np.minimum(
            high, most
        )

    sinr = ends(centre.sinr, allowed.least_sinr, allowed.most_sinr)
    power = ends(centre.power, allowed.least_power, allowed.most_power)
    box = Box(*(sinr if rng.random() < 0.6 else np.copy(allowed[:2])), *power)
    place = rng.uniform(-0.3, 1.3, (3000, count)).clip(0, 1)
    draws = [box.least_power + (box.most_power - box.least_power) * place**exponent for exponent in (1, 6)]
    steps = rng.normal(size=place.shape) * 10 ** rng.uniform(-4, 0, (len(place), 1))
    sample = measured(network, judge, np.concatenate([*draws, [centre.power], centre.power * np.exp(steps)]))
    return box, sample.picked(sample.inside(box))


def random_boxes(seed, alpha, count):
    """The program, a box and a `Sample` from it, `count` times."""
    rng = np.random.default_rng(seed)
    while count > 0:
        network, judge = one_stream_network(rng, alpha)
        instance = instance_of(network)
        for _ in range(4):
            box, sample = random_box(rng, network, judge, instance.box)
            if len(sample.power):
                count -= 1
                yield instance.program, box, sample


def target_in(sample, rng):
    """A value that some points of `sample` beat, often only the very best."""
    value = sample.utility / sample.consumption
    return float(np.quantile(value, 1 - 10 ** rng.uniform(-4, 0)) - 1e-9 * abs(value.max()))
