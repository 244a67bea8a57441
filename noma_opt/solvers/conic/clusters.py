"""The paper's downlink in closed form: spending each cluster's power, given what its users must get."""

from typing import Any

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import flat_arrays
from noma_opt.model.cluster_rates import referred_noise
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.conic.problem import ConicProblem, Point, best_of

_TINY = 1e-300  # To divide by, in place of 0.


class Clusters:
    """A `problem` that is `in_the_paper`, on the axes (L, K).

    Attributes:
        least: The least powers that meet the floors.
        least_noise: The referred noise n of docs/subproblem.md, at those powers.
    """

    def __init__(self, problem: ConicProblem) -> None:
        self.problem = problem
        self.shape = problem.given.shape
        self.gain = flat_arrays(problem.given).gain[0]
        self.floor = problem.floor.reshape(self.shape)
        self.reachable = problem.reachable.reshape(self.shape)
        self.least = problem.rows.least_power.reshape(self.shape)
        self.least_noise = referred_noise(self.gain, problem.least_transmitted)
        self._own_gain = np.where(self.reachable, np.einsum("lkl->lk", self.gain), 1.0)
        self._cross_gain = self.gain * (1 - np.eye(len(self.gain)))[:, None]

    def spend(self, rate: Floats, cluster_power: Floats, share: Any) -> Floats:
        """Powers (..., L, K) that give `rate`, with what is left of `cluster_power` handed out by `share`."""
        residual = self.problem.given.sic_residual
        heard = 1 + np.einsum("lkj,...j->...lk", self._cross_gain, cluster_power)
        noise = np.maximum.accumulate(heard / self._own_gain, axis=-1)
        noise = noise + residual * cluster_power[..., None]
        sinr = np.expm1(LN2 * rate) * self.reachable
        need = sinr / (1 + sinr * residual)
        # A watt for one user grows by this factor, once the next user has risen above it.
        factor = 1 + need * (1 - residual)
        growth = np.cumprod(factor[..., ::-1], axis=-1)[..., ::-1] / factor
        # Each user's power is affine in the spare watts: `base` without any, and `rise` for each of them.
        base, rise = np.zeros((2, *np.broadcast(noise, need, share).shape))
        spare_share = share / growth
        for k in range(self.shape[1]):
            base[..., k] = need[..., k] * (base.sum(axis=-1) * (1 - residual) + noise[..., k])
            rise[..., k] = need[..., k] * rise.sum(axis=-1) * (1 - residual) + spare_share[..., k]
        spare = (cluster_power - base.sum(axis=-1)) / np.maximum(rise.sum(axis=-1), _TINY)
        return np.maximum(base + spare[..., None] * rise, 0.0)

    def to_heads(self, cluster_power: Floats) -> Floats:
        """Powers that hold all users but the heads at their floors."""
        return self.spend(self.floor, cluster_power, np.eye(1, self.shape[1]))

    def within_caps(self, x: Floats) -> Floats:
        """(L,), the clusters' powers in the columns `x`, between their least and their caps."""
        problem = self.problem
        return np.clip(x[problem.layout.cluster_power], problem.least_transmitted, problem.cap)

    def realise(self, x: Floats) -> Point | None:
        """The best feasible allocation that the rates and the clusters' powers in `x` can stand for.

        A solver only knows that the powers suffice for the rates. Either the rates are kept and the powers
        lowered to fit, or the powers are kept and one user in each cluster takes what is to spare.
        """
        problem = self.problem
        rate = np.maximum(x[problem.layout.rate].reshape(self.shape), self.floor)
        users = np.arange(self.shape[1])
        heads = np.broadcast_to(users == 0, self.shape)
        last_users = users == self.reachable.sum(axis=1)[:, None] - 1
        spent = self.spend(rate, self.within_caps(x), np.array([heads, last_users]))
        return best_of(problem.measure(power, x) for power in (problem.powers_for(rate.ravel()), *spent))
