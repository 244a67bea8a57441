"""Eq. 17 as a cvxpy problem in rate variables. Derived in docs/subproblem.md, "In cvxpy".

As printed, its coefficients span twenty decades and conic solvers fail on it. Here power is counted in a unit
near the optimum's, and each coefficient enters its exponent as a logarithm.
"""

import threading

import cvxpy as cp
import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.rate_table import LN2
from noma_opt.solvers.block.answers import SubproblemData
from noma_opt.solvers.block.kkt import DualSolution, power_needed
from noma_opt.solvers.conic.run import ConicReport, solve_conic
from noma_opt.solvers.options import Options

_UNIT_FACTORS = (1.0, 4.0, 0.25, 16.0)
"""ECOS can break down in its first steps, and then succeeds in another unit."""
_per_thread = threading.local()


def power_estimate(noise: Floats, floor: Floats, cap: float, price: float) -> float:
    """An estimate from above of f at the optimum."""
    return min(cap, power_needed(noise, floor) + 1 / (price * LN2)) if price > 0 else cap


class RateProgram:
    """The subproblem of a cluster of `users`, built once; only its parameters change.

    In the unit u, (f(R) + n_last) / u = Σ_k exp(ln 2 · T_k + ln(A_k / u)). A term with A_k = 0 has no
    logarithm: it becomes exp(0), and is subtracted again.
    """

    def __init__(self, users: int) -> None:
        self.rate = cp.Variable(users, name="rate")
        scaled_power = cp.Variable(name="scaled_power")
        self._tail_sums = cp.Parameter((users, users), name="ln2_tail_sums")
        self._log_increment = cp.Parameter(users, name="log_increment")
        self._idle_terms = cp.Parameter(name="idle_terms")
        self._floor = cp.Parameter(users, name="min_rate")
        self._unit_over_cap = cp.Parameter(nonneg=True, name="unit_over_cap")
        self._price = cp.Parameter(nonneg=True, name="scaled_price")
        needed = cp.sum(cp.exp(self._tail_sums @ self.rate + self._log_increment)) - self._idle_terms
        self._meets_floors = self.rate >= self._floor
        self._meets_cap = self._unit_over_cap * scaled_power <= 1
        objective = cp.Maximize(cp.sum(self.rate) - self._price * scaled_power)
        self.problem = cp.Problem(objective, [needed <= scaled_power, self._meets_floors, self._meets_cap])

    def set(self, data: SubproblemData, unit_factor: float = 1.0) -> None:
        users = len(data.noise)
        unit = unit_factor * (data.noise[-1] + power_estimate(*data))
        increment = np.diff(data.noise, prepend=0.0)
        is_positive = increment > 0
        self._tail_sums.value = LN2 * np.triu(np.ones((users, users))) * is_positive[:, None]
        self._log_increment.value = np.log(np.where(is_positive, increment / unit, 1.0))
        self._idle_terms.value = float(np.count_nonzero(~is_positive))
        self._floor.value = data.floor
        self._price.value = data.price * unit
        self._unit_over_cap.value = unit / (data.cap + data.noise[-1])

    def solve(self, solver: str, data: SubproblemData, rate: Floats, options: Options) -> ConicReport:
        """If the report says `solved`, fill `rate` with a feasible optimum."""
        for unit_factor in _UNIT_FACTORS:
            self.set(data, unit_factor)
            if (report := solve_conic(self.problem, solver, options)).solved:
                break
        else:
            return report
        rate[:] = np.maximum(self.rate.value, data.floor)
        for k in range(len(rate) - 1, 0, -1):  # Interchangeable users: settle the tie as the others do.
            if data.noise[k] == data.noise[k - 1]:
                rate[k - 1] += rate[k] - data.floor[k]
                rate[k] = data.floor[k]
        data.trim(rate)
        return report

    def duals(self, data: SubproblemData, steps: int) -> DualSolution:
        """The multipliers of the last solve, which was that of `data`."""
        cap_multiplier = float(self._meets_cap.dual_value) / (data.cap + data.noise[-1])
        return DualSolution(np.array(self._meets_floors.dual_value, float), cap_multiplier, steps)


def shared_program(solver: str, users: int) -> RateProgram:
    """This thread's compiled program for `solver`."""
    programs = vars(_per_thread)
    if (key := f"{solver}/{users}") not in programs:
        programs[key] = RateProgram(users)
    return programs[key]
