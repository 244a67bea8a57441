"""Small convex programs, and feasible allocations that are found without them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

import noma_opt as no
from noma_opt.model.base import flat_arrays
from noma_opt.model.cluster_least_power import least_power
from noma_opt.model.cluster_rates import sinr_for
from noma_opt.model.terms.structure import plain_structure
from noma_opt.solvers.polytope.program import build_program
from tests import oracle

ROUNDING = 1e-12


class Samples(NamedTuple):
    """N feasible allocations, with all users but the heads at their floors."""

    extra: np.ndarray  # (N, L): each head's watts above those that its floor takes.
    cluster_power: np.ndarray
    head_noise: np.ndarray
    value: np.ndarray


class Case:
    """Clusters in any gain order, with weights, a fine on power and a linear limit, and their program."""

    def __init__(self, seed, leak=0.0):
        rng = np.random.default_rng(seed)
        clusters, users = [(2, 2), (3, 2), (2, 3)][seed % 3]
        own = 10 ** rng.uniform(2.5, 3.2, (clusters, users))
        gain = own[..., None] * 10 ** rng.uniform(-2.2, -1.2, (clusters, users, clusters))
        gain[:, 0] *= leak
        gain[range(clusters), :, range(clusters)] = own
        self.problem = no.Problem(
            gain,
            min_rate=rng.uniform(0.1, 0.8, own.shape),
            max_cluster_power=rng.uniform(0.05, 0.3, clusters),
            circuit_power=10 ** rng.uniform(-1, 1.5),
            objective=no.SumRate() if seed % 4 == 3 else no.EnergyEfficiency(),
        )
        self.native = plain_structure(self.problem).native._replace(
            rate_weight=-np.sort(-rng.uniform(0.5, 2, own.shape)),
            power_weight=-rng.uniform(0, 5, clusters),
            offset=rng.uniform(0, 1),
            limit_matrix=rng.uniform(0.5, 1, (1, clusters)),
            limit=rng.uniform(0.1, 0.4, (1, 1)),
        )
        arrays = flat_arrays(self.problem)
        self.gain, self.cap, self.sinr = arrays.gain[0], arrays.cap[0], sinr_for(arrays.min_rate[0])
        least = least_power(self.gain, self.sinr, 0.0)
        self.least_power = least.cluster_power
        self.program = build_program(arrays, 0, self.native, self.sinr, least)
        self.polytope, self.ratio = self.program.polytope, self.program.ratio
        self.best = self._search()

    def _allocate(self, extra):
        """The powers and the referred noises, by plain iteration."""
        own = np.einsum("lkl->lk", self.gain)
        cross = self.gain * (1 - np.eye(len(own)))[:, None]
        power, before = np.zeros((len(extra), *own.shape)), None
        while not np.array_equal(power, before):
            before = power.copy()
            noise = np.maximum.accumulate((1 + np.einsum("lkj,nj->nlk", cross, power.sum(-1))) / own, axis=-1)
            for k in range(own.shape[1]):
                power[..., k] = self.sinr[:, k] * (power[..., :k].sum(-1) + noise[..., k]) + extra * (k == 0)
        return power, noise

    def _load(self, cluster_power):
        limits = cluster_power @ self.native.limit_matrix.T / self.native.limit
        return np.hstack([cluster_power / self.cap, limits])

    def samples(self, extra):
        """Those of `extra` (N, L) that are feasible, and the others pulled back along a chord."""
        least, load = self._load(self.least_power[None]), self._load(self._allocate(extra)[0].sum(-1))
        samples = self._measure(extra / np.maximum(((load - least) / (1 - least)).max(1, keepdims=True), 1))
        assert self._load(samples.cluster_power).max() <= 1 + ROUNDING
        return samples

    def _measure(self, extra):
        power, noise = self._allocate(extra)
        cluster_power, rate = power.sum(-1), oracle.rates(self.gain, power)
        assert (rate >= self.problem.min_rate - ROUNDING).all()
        utility = (rate * self.native.rate_weight).sum((1, 2)) + cluster_power @ self.native.power_weight
        consumption = oracle.consumed(self.problem, power) if self.native.per_power else 1
        return Samples(extra, cluster_power, noise[..., 0], (utility + self.native.offset) / consumption)

    def anywhere(self, rng, count):
        return self.samples(self.cap * rng.random((count, len(self.cap))) ** 3)

    def near_best(self, rng, count):
        """One head's power is moved, by a factor from 1.001 to about 3."""
        head = np.eye(len(self.cap))[rng.integers(len(self.cap), size=count)]
        step = rng.choice([-1, 1], (count, 1)) * 10 ** rng.uniform(-3, 0, (count, 1))
        return self.samples(self.best.extra * np.exp(head * step))

    def _search(self):
        """The optimum that SLSQP finds, in the heads' powers."""
        measured = cache(lambda *share: self._measure(np.array([share]) * self.cap))
        found = minimize(
            lambda share: -measured(*share).value[0],
            np.full(len(self.cap), 0.1),
            method="SLSQP",
            bounds=[(1e-9, 1)] * len(self.cap),
            constraints={
                "type": "ineq",
                "fun": lambda share: 1 - self._load(measured(*share).cluster_power)[0],
            },
            options={"ftol": 1e-10},
        )
        return Samples(*(field[0] for field in self.samples(found.x[None] * self.cap)))

    def point_of(self, extra):
        """The y of a sample: its heads' powers, and the least rises of the noises that the rows allow."""
        matrix, rhs = self.polytope.matrix, self.polytope.rhs
        y = np.append(extra / self.polytope.head_watts, np.zeros(matrix.shape[1] - len(extra)))
        for _ in range(60 * (len(y) > len(extra))):
            for row in range(len(extra) + 1, len(matrix)):
                noise = len(extra) + matrix[row, len(extra) :].argmin()
                y[noise] += max(matrix[row] @ y - rhs[row], 0) / -matrix[row, noise]
        return y


def parts(ratio, y):
    """U and P of the program at the points `y` (..., N)."""
    utility = ratio.base_utility + np.log1p(ratio.snr * y) @ ratio.weight - y @ ratio.penalty
    return utility, ratio.base_consumption + y @ ratio.cost


case_of = cache(Case)
