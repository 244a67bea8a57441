"""One cluster's subproblem on its own, for comparing solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.base import AMPLIFIER_EFFICIENCY, MAX_CLUSTER_POWER, MIN_RATE, flat_arrays
from noma_opt.model.checks import in_range, number_in_range, real_array, spread
from noma_opt.model.cluster_rates import reachable_users, referred_noise
from noma_opt.model.problem import Problem
from noma_opt.model.rate_table import LN2
from noma_opt.model.result import Status
from noma_opt.model.tolerances import ROUNDING
from noma_opt.solvers.block.answers import SubproblemData, ask, measured
from noma_opt.solvers.block.kkt import DualSolution, closed_form, power_needed, power_slopes, subgradient
from noma_opt.solvers.names import checked_solver, name_of
from noma_opt.solvers.options import DEFAULT_OPTIONS
from noma_opt.units import watts_to_dbm

if TYPE_CHECKING:
    import cvxpy as cp


@dataclass(frozen=True, eq=False)
class SubproblemSolution:
    """A solution of eq. 17 with its multipliers.

    Attributes:
        status: `optimal`; `stalled` for a feasible answer whose value is over 1e-6 (relative) short; or
            `infeasible` or `failed`, and then the numbers are NaN.
        rate: (K,), in bit/s/Hz.
        power: (K,), in watts.
        value: Σ rate − λξ Σ power.
        floor_multiplier: (K,), μ.
        cap_multiplier: θ, in bit/s/Hz/W.
        kkt_residual: The largest violation of the KKT conditions, each relative to the size of its terms.
        iterations: Those of the solver; 1 for the closed form and for a function.
        message: The cause, unless `status` is optimal.
    """

    status: Status
    rate: Floats
    power: Floats
    value: float
    floor_multiplier: Floats
    cap_multiplier: float
    kkt_residual: float
    iterations: int
    message: str = ""


class Subproblem:
    r"""Eq. 17 of Hao et al.: the rates of one cluster, with the other clusters' powers fixed.

    $$
    \max_R \sum_k R_k - \lambda\xi\, f(R)
    \quad\text{subject to}\quad R_k \ge R_k^{\min}, \quad f(R) \le P^{\max},
    $$

    where $f$ is the power that the rates take, which is convex:

    $$
    f(R) = \sum_{k=0}^{K-1} (n_k - n_{k-1})\, 2^{R_k + \dots + R_{K-1}} - n_{K-1}, \qquad n_{-1} = 0.
    $$

    The referred noise $n_k$ is the largest (1 + `interference`) / `gain` among the users up to $k$.

    Args:
        gain: (K,), each user's gain on the cluster's own beam in 1/W, head first (α).
        interference: (K,), the other beams' power at each user over that of the noise. The paper's ΔP is
            `interference[1] / gain[1]`.
        min_rate: (K,), in bit/s/Hz.
        max_cluster_power: In watts.
        efficiency: Dinkelbach's λ, in bit/s/Hz/W.
        amplifier_efficiency: 1/ξ.

    Attributes:
        noise: (K,), $n$ in watts, which never falls with $k$.
        min_rate: (K,), $R^{\min}$ in bit/s/Hz.
        max_cluster_power: $P^{\max}$ in watts.
        power_price: $\lambda\xi$ in bit/s/Hz/W.

    Examples:
        >>> import noma_opt as no
        >>> no.Subproblem([1e5, 2e3], max_cluster_power=0.05, efficiency=2).solve().rate.round(3)
        array([11.274,  1.   ])
    """

    def __init__(
        self,
        gain: ArrayLike,
        interference: ArrayLike = 0.0,
        min_rate: ArrayLike = MIN_RATE,
        max_cluster_power: float = MAX_CLUSTER_POWER,
        efficiency: float = 0.0,
        amplifier_efficiency: float = AMPLIFIER_EFFICIENCY,
    ) -> None:
        def scalar(name: str, value: float, high: float = np.inf, above_low: bool = True) -> float:
            return number_in_range(name, value, high=high, above_low=above_low)

        own = in_range("gain", gain, above_low=True)
        if own.ndim != 1 or not own.size:
            raise InputError(f"gain has shape {own.shape}, but must hold one number for each user.")
        heard = 1 + spread("interference", in_range("interference", interference), own.shape)
        self.noise = np.maximum.accumulate(heard / own)
        self.min_rate = spread("min_rate", in_range("min_rate", min_rate), own.shape)
        self.max_cluster_power = scalar("max_cluster_power", max_cluster_power)
        inefficiency = 1 / scalar("amplifier_efficiency", amplifier_efficiency, high=1)
        self.power_price = scalar("efficiency", efficiency, above_low=False) * inefficiency

    @classmethod
    def of_cluster(
        cls, problem: Problem, cluster: int, cluster_power: ArrayLike, efficiency: float
    ) -> Subproblem:
        """The subproblem of `cluster` while the beams of `problem` carry `cluster_power` (L,) watts.

        `efficiency` is Dinkelbach's λ, in bit/s/Hz/W.
        """
        if not isinstance(problem, Problem) or problem.evm:
            raise InputError(f"Eq. 17 is that of a Problem without distortion, not of {problem!r}.")
        if problem.batch_shape or cluster not in range(problem.shape[0]):
            raise InputError(f"cluster {cluster} must be one of a single problem, not of {problem!r}.")
        gain = flat_arrays(problem).gain[0]
        powers = spread("cluster_power", in_range("cluster_power", cluster_power), problem.shape[:1])
        users = reachable_users(gain, cluster)
        noise = referred_noise(gain, powers)[cluster, :users]
        floor = problem.min_rate[cluster, :users]
        cap = problem.max_cluster_power[cluster]
        return cls(1 / noise, 0.0, floor, cap, efficiency, problem.amplifier_efficiency)

    @property
    def _data(self) -> SubproblemData:
        return SubproblemData(self.noise, self.min_rate, self.max_cluster_power, self.power_price)

    def __repr__(self) -> str:
        return (
            f"Subproblem(gain={(1 / self.noise).tolist()}, min_rate={self.min_rate.tolist()}, "
            f"max_cluster_power={self.max_cluster_power}, efficiency={self.power_price}, "
            "amplifier_efficiency=1)"
        )

    def power_for(self, rate: ArrayLike) -> Floats:
        """The watts (K,) that give the users `rate` (K,). Their sum is $f(R)$."""
        rates = spread("rate", real_array("rate", rate), self.noise.shape)
        powers: list[float] = []
        for sinr, noise in zip(np.expm1(LN2 * rates).tolist(), self.noise.tolist(), strict=True):
            powers.append(sinr * (sum(powers) + noise))
        return np.array(powers)

    def cvxpy_problem(self) -> cp.Problem:
        """The scaled DCP and DPP problem, with its parameters set. Its variable `rate` holds R.

        Its value lies `power_price * noise[-1]` below that of eq. 17.
        """
        from noma_opt.solvers.block.rate_program import RateProgram

        program = RateProgram(len(self.noise))
        program.set(self._data)
        return program.problem

    def solve(self, solver: str | Callable[[Subproblem], ArrayLike] = "closed-form") -> SubproblemSolution:
        """Solve with `solver`: `closed-form`, `subgradient`, a conic one such as `CLARABEL`, or a function.

        A function takes a `Subproblem` and returns the rates (K,). The multipliers are then those that its
        rates imply. Every answer is checked against the floors, the cap and the closed form's value.
        """
        solver = checked_solver("block", solver)
        data = self._data
        need = power_needed(data.noise, data.floor)
        if not need <= data.cap * (1 + ROUNDING):
            message = (
                f"the floors need {watts_to_dbm(need):.2f} dBm, the cap is {watts_to_dbm(data.cap):.2f} dBm"
            )
            return self._unsolved(Status.INFEASIBLE, message)
        rate = np.empty(len(data.noise))
        if solver == "closed-form":
            closed_form(*data, rate)
            return self._solved(rate, self._implied_duals(rate))
        if callable(solver):
            answer = ask(solver, subproblem_of(data), data, {})
            duals = self._implied_duals(answer.rate)
        elif solver == "subgradient":
            duals = subgradient(*data, rate)
            if not duals.steps:
                return self._unsolved(Status.FAILED, "the sub-gradient method did not converge")
            answer = measured(data, rate)
        else:
            from noma_opt.solvers.block.rate_program import shared_program

            program = shared_program(solver, len(rate))
            report = program.solve(solver, data, rate, DEFAULT_OPTIONS)
            if not report.solved:
                return self._unsolved(Status.FAILED, report.detail)
            duals = program.duals(data, report.iterations)
            answer = measured(data, rate)
        if answer.fault:
            return self._unsolved(Status.FAILED, f"{name_of(solver)} {answer.fault}")
        solution = self._solved(answer.rate, duals)
        if answer.is_optimal:
            return solution
        message = f"feasible but not optimal: the value is short by {answer.value_error:.1e} (relative)"
        return replace(solution, status=Status.STALLED, message=message)

    def _implied_duals(self, rate: Floats) -> DualSolution:
        """The μ and θ that make the Lagrangian stationary at `rate`."""
        slope = power_slopes(self.noise, rate)
        full_price = max(1 / slope[0], self.power_price)  # λξ + θ
        return DualSolution(np.maximum(full_price * slope - 1, 0.0), float(full_price - self.power_price), 1)

    def _solved(self, rate: Floats, duals: DualSolution) -> SubproblemSolution:
        mu, theta, steps = duals
        power = self.power_for(rate)
        full_price = self.power_price + theta
        stationarity = np.abs(1 - full_price * power_slopes(self.noise, rate) / (1 + mu)).max()
        floor_slackness = np.abs(np.minimum(mu / (1 + mu), rate - self.min_rate)).max()
        cap_slackness = abs(min(theta / full_price, 1 - power.sum() / self.max_cluster_power))
        residual = float(max(stationarity, floor_slackness, cap_slackness))
        value = float(rate.sum() - self.power_price * power.sum())
        return SubproblemSolution(Status.OPTIMAL, rate, power, value, mu, theta, residual, steps)

    def _unsolved(self, status: Status, message: str) -> SubproblemSolution:
        unknown = np.full(len(self.noise), np.nan)
        return SubproblemSolution(status, unknown, unknown, np.nan, unknown, np.nan, np.nan, 0, message)


def subproblem_of(data: SubproblemData) -> Subproblem:
    """A `Subproblem` with copies of exactly these numbers, which need no checks."""
    subproblem = Subproblem.__new__(Subproblem)
    subproblem.noise = data.noise.copy()
    subproblem.min_rate = data.floor.copy()
    subproblem.max_cluster_power = data.cap
    subproblem.power_price = data.price
    return subproblem
