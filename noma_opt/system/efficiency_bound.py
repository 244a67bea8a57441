"""Upper bounds on the optimal EE of many zero-forced sets of clusters, without solving them.

Only the heads rise above their floors (docs/global-optimum.md). With γ = 2^min_rate, a cluster of K users
whose head has the power x therefore needs, for any choice of a decoder m ≤ k for each user k,

    q ≥ γ^(K−1) x + Σ_{k≥1} (γ − 1) γ^(K−1−k) (1 + interference[m](q)) / gain[m].

Any prices μ ≥ 0 on these conditions give a Lagrangian that splits by cluster, and so a bound. A few rounds of
water-filling bring the prices and the decoders close to the best.
"""

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.rate_table import LN2
from noma_opt.system.bordering import Bordered
from noma_opt.system.cell import Cell

# Where interference nearly fills a cap, the price that fits it is vast and far off the final one. So a price
# rises at most by this factor in a round, and goes only this part of the way.
_FASTEST_RISE, _STEP = 2.0, 0.7
_ROUNDING = 1e-9


class EfficiencyBounds:
    """Bounds that fall with each call of `refine`. Arrays are (C, L), or (C, L, J) for the other users.

    Args:
        sizes: (C, L), the users in each cluster.

    Attributes:
        bound: (C,); minus infinity for a set that cannot meet its floors, and infinity if nothing is known.
    """

    def __init__(self, cell: Cell, sets: Bordered, sizes: Ints) -> None:
        scenario, self._sets = cell.scenario, sets
        self._cap, self._circuits = cell.cap, cell.circuit_power
        self._inefficiency = 1 / scenario.amplifier_efficiency
        self._floor_sinr = np.expm1(LN2 * scenario.min_rate)
        later = sizes[..., None] - np.arange(2, sets.own.shape[2] + 2)  # How many users follow each.
        self._demand = self._floor_sinr * np.exp2(scenario.min_rate * later) * (later >= 0)
        self._noise = np.where(self._demand > 0, 1 / sets.own_gain(), 0.0)
        self._growth = np.exp2(scenario.min_rate * (sizes - 1))
        self._floors = scenario.min_rate * (sizes - 1).sum(axis=1)
        self._least = self._growth * self._floor_sinr * sets.head_noise + _dot(self._demand, self._noise)
        self.bound = np.where((self._least > self._cap * (1 + _ROUNDING)).any(axis=1), -np.inf, np.inf)
        self._harm, self._power = np.zeros(sizes.shape), np.full(sizes.shape, self._cap)
        self._price = 1 / (LN2 * (self._cap + self._growth * sets.head_noise))
        self._efficiency = self._efficiency_at(self._power / self._growth)

    def keep(self, kept: Ints) -> None:
        """Go on with these sets only."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | Bordered):
                setattr(self, name, value[kept])

    def _head_power(self, price: Floats) -> Floats:
        noise = self._sets.head_noise
        return np.maximum(1 / (LN2 * self._growth * price) - noise, self._floor_sinr * noise)

    def _sum_rate(self, head_power: Floats) -> Floats:
        return np.log1p(head_power / self._sets.head_noise).sum(axis=1) / LN2 + self._floors

    def _efficiency_at(self, head_power: Floats) -> Floats:
        return self._sum_rate(head_power) / (self._inefficiency * self._power.sum(axis=1) + self._circuits)

    def _decoders(self, heard: Floats) -> tuple[Floats, Floats]:
        """The demand that falls on each head, and on each other user, as the worst placed of the decoders."""
        worst = [self._sets.head_noise]
        for k in range(heard.shape[2] - 1):
            worst.append(np.maximum(worst[-1], heard[..., k]))
        passed_on, borne = np.zeros(worst[0].shape), np.empty(heard.shape)
        for k in reversed(range(heard.shape[2])):
            passed_on += self._demand[..., k]
            borne[..., k] = passed_on * (heard[..., k] > worst[k])
            passed_on -= borne[..., k]
        return passed_on, borne

    def refine(self) -> None:
        """Water-fill against the last round's interference and harm, and take the new prices' bound."""
        noise, interference = self._sets.head_noise, self._sets.interference(self._power)
        on_head, borne = self._decoders(self._noise * (1 + interference))
        borne *= self._noise
        fixed = on_head * noise + borne.sum(axis=2)
        others = fixed + _dot(borne, interference)
        # The price that fits the cap. It keeps rising while a head at its floor does not fit.
        last, room = self._price, (self._cap - others) / self._growth + noise
        scarcity = last / np.maximum(room / (self._head_power(last) + noise), 1 / _FASTEST_RISE)
        for _ in range(2):  # Dinkelbach's steps.
            head = self._head_power(np.maximum(self._power_cost() + self._harm, scarcity))
            self._power = np.minimum(self._growth * head + others, self._cap)
            self._efficiency = self._efficiency_at(head)
        self._price = np.maximum(self._power_cost() + self._harm, last + _STEP * (scarcity - last))
        self._power = np.minimum(self._growth * self._head_power(self._price) + others, self._cap)
        self._harm = self._sets.harm(self._price[..., None] * borne)
        self.bound = np.fmin(self.bound, self._bound_at(self._price, fixed) * (1 + _ROUNDING))

    def _power_cost(self) -> Floats:
        """λ ξ: what a transmitted watt costs in Dinkelbach's objective."""
        return self._inefficiency * self._efficiency[:, None]

    def _bound_at(self, price: Floats, fixed: Floats) -> Floats:
        """The Lagrangian's maximum bounds sum rate − EE · consumption, and so the ratio of the two."""
        head, margin = self._head_power(price), price - self._power_cost() - self._harm
        bought = np.vecdot(price, self._growth * head + fixed)
        sold = np.maximum(margin * self._cap, margin * self._least).sum(axis=1)
        surplus = self._sum_rate(head) - bought + sold - self._efficiency * self._circuits
        transmitted = np.where(surplus > 0, self._least.sum(axis=1), self._cap * price.shape[1])
        return self._efficiency + surplus / (self._inefficiency * transmitted + self._circuits)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("clk,clk->cl", first, second)
