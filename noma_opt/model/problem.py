"""The power-allocation problem, or a batch of them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noma_opt.compiled import Floats, over_batch
from noma_opt.errors import InputError
from noma_opt.model.checks import in_range, read_only, real_array, spread, up_to_inf
from noma_opt.model.rates import batch_rates
from noma_opt.model.terms.constraints import PerProblem, fitted
from noma_opt.model.terms.objectives import EnergyEfficiency, Objective, SumRate, Term
from noma_opt.pickling.state import public_state

if TYPE_CHECKING:
    import cvxpy as cp

MIN_RATE = 1.0
MAX_CLUSTER_POWER = 0.125
CIRCUIT_POWER = 21.48
AMPLIFIER_EFFICIENCY = 0.38
HIGHEST_RATE = 1000.0  # 2^rate overflows soon after; a larger number is a rate in bit/s.
# The ranges within which no product of these numbers overflows, and rounding spoils no bound.
LEAST_POWER, MOST_POWER, _HIGHEST_GAIN, _LEAST_EFFICIENCY = 1e-30, 1e30, 1e40, 1e-12


class Arrays(NamedTuple):
    """A problem's numbers as the kernels take them, with the batch flattened to one axis of length B."""

    gain: Floats
    min_rate: Floats
    cap: Floats
    circuit_power: Floats
    amplifier_efficiency: Floats
    sic_residual: float


class Problem:
    r"""Choose the powers of K users in each of L clusters, under rate floors and cluster caps.

    With the default objective, and the cluster powers $q_l = \sum_k p_{l,k}$:

    $$
    \max_{p \ge 0}\ \frac{\sum_{l,k} R_{l,k}}{\xi \sum_l q_l + P_C}
    \quad\text{subject to}\quad R_{l,k} \ge R_{l,k}^{\min}, \quad q_l \le P_l^{\max}.
    $$

    Leading axes of `gain` are a batch of problems, over which the other numbers broadcast. The defaults are
    those of Hao et al. at a total power of 30 dBm. A problem copies its arguments and never changes.

    Args:
        gain: (..., L, K, L), in 1/W, up to 1e40. `gain[l,k,j]` = $|h_{l,k} w_j|^2 / \sigma^2$ is what
            user k of cluster l hears of beam j. User 0 is the head, which cancels all the others.
        min_rate: (..., L, K), in bit/s/Hz, up to 1000.
        max_cluster_power: (..., L), in watts, from 1e-30 to 1e30; or `inf` if a constraint bounds the power.
        circuit_power: (...), in watts, up to 1e30 ($P_C$).
        amplifier_efficiency: (...), from 1e-12 to 1 (1/ξ).
        objective: What to maximise; the energy efficiency if None.
        constraints: Functions of `v` that each return cvxpy constraints. They hold for the whole batch, but
            a ready-made limit may have an entry for each problem.
        sic_residual: The share of a cancelled signal's power that stays as interference, from 0 to 1.
        cluster_size: (..., L) users in each cluster, if they differ. The entries past a cluster's end are
            padding: their gains and floors count as 0, and they get no power.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> no.Problem(gain, min_rate=[2, 1])
        Problem(2 clusters of 2, EnergyEfficiency())
    """

    def __init__(
        self,
        gain: ArrayLike,
        min_rate: ArrayLike = MIN_RATE,
        max_cluster_power: ArrayLike = MAX_CLUSTER_POWER,
        circuit_power: ArrayLike = CIRCUIT_POWER,
        amplifier_efficiency: ArrayLike = AMPLIFIER_EFFICIENCY,
        *,
        objective: Objective | None = None,
        constraints: Iterable[Term] = (),
        sic_residual: float = 0.0,
        cluster_size: ArrayLike | None = None,
    ) -> None:
        gains = in_range("gain", gain, high=_HIGHEST_GAIN)
        if gains.ndim < 3 or gains.shape[-1] != gains.shape[-3] or 0 in gains.shape[-3:]:
            raise InputError(f"gain has shape {gains.shape}, but must be (..., L, K, L) with L, K ≥ 1.")
        self._shape = shape = gains.shape[:-1]
        floors = spread("min_rate", in_range("min_rate", min_rate, high=HIGHEST_RATE), shape)
        caps = up_to_inf("max_cluster_power", max_cluster_power, low=LEAST_POWER, high=MOST_POWER)
        self._is_uncapped = float(caps) == math.inf if caps.ndim == 0 else bool(np.isinf(caps).any())
        circuit = spread(
            "circuit_power", in_range("circuit_power", circuit_power, high=MOST_POWER), shape[:-2]
        )
        efficiency = in_range("amplifier_efficiency", amplifier_efficiency, low=_LEAST_EFFICIENCY, high=1)
        self._cluster_size = None if cluster_size is None else _sizes(cluster_size, shape)
        if self._cluster_size is not None:
            gains[~self.present], floors[~self.present] = 0.0, 0.0
        self._objective = _checked_objective(objective)
        self._constraints = tuple(fitted(term, shape) for term in _checked_constraints(constraints))
        needs_circuit = self._objective.per_power and self._objective.consumption is None
        if needs_circuit and not circuit.all() and ((circuit == 0) & ~floors.any((-2, -1))).any():
            raise InputError("With circuit_power 0 and no min_rate, efficiency has no maximum: raise either.")
        residual = spread("sic_residual", in_range("sic_residual", sic_residual, high=1), ())
        size = math.prod(shape[:-2])
        self._arrays = Arrays(
            gains.reshape(size, *gains.shape[-3:]),
            floors.reshape(size, *shape[-2:]),
            spread("max_cluster_power", caps, shape[:-1]).reshape(size, shape[-2]),
            circuit.reshape(size),
            spread("amplifier_efficiency", efficiency, shape[:-2]).reshape(size),
            residual.item(),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """(..., L, K), the shape of an allocation."""
        return self._shape

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """(...), the leading axes; empty for a single problem."""
        return self._shape[:-2]

    @property
    def gain(self) -> Floats:
        return read_only(self._arrays.gain, (*self._shape, self._shape[-2]))

    @property
    def min_rate(self) -> Floats:
        return read_only(self._arrays.min_rate, self._shape)

    @property
    def max_cluster_power(self) -> Floats:
        return read_only(self._arrays.cap, self._shape[:-1])

    @property
    def circuit_power(self) -> Any:
        return read_only(self._arrays.circuit_power, self.batch_shape)[()]

    @property
    def amplifier_efficiency(self) -> Any:
        return read_only(self._arrays.amplifier_efficiency, self.batch_shape)[()]

    @property
    def sic_residual(self) -> float:
        return self._arrays.sic_residual

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def constraints(self) -> tuple[Term, ...]:
        return self._constraints

    @property
    def present(self) -> NDArray[np.bool_]:
        """(..., L, K): false for the padding of smaller clusters."""
        if self._cluster_size is None:
            return np.ones(self._shape, bool)
        return np.arange(self._shape[-1]) < self._cluster_size[..., None]

    def rates(self, power: ArrayLike) -> Floats:
        """The rates (..., L, K) in bit/s/Hz that `power` (..., L, K) in watts achieves. NaN stays NaN."""
        powers = real_array("power", power)
        if powers.shape != self._shape:
            raise InputError(f"power has shape {powers.shape}, but this problem needs {self._shape}.")
        flat = powers.reshape(self._arrays.min_rate.shape)
        rate = np.empty(flat.shape)
        over_batch(batch_rates, len(flat), self._arrays.gain, flat, self.sic_residual, rate)
        return rate.reshape(self._shape)

    def cvxpy_problem(self, efficiency: float | None = None) -> cp.Problem:
        r"""The convex form of a single problem, with its terms, to inspect, extend or solve in cvxpy.

        Its variables `rate` (L, K) and `cluster_power` (L,) are in bit/s/Hz and watts. A ratio $U / C$
        becomes Dinkelbach's $\lambda + (U - \lambda C) / C_0$, where $C_0$ is a typical consumption. At the
        optimal $\lambda$, the solution and the value are those of the ratio.

        Args:
            efficiency: $\lambda$, the value of the parameter `efficiency`; if None, the optimal one.

        Raises:
            InputError: The problem is not convex in this form. The message names the cause.
        """
        from noma_opt.model.convex_form import convex_form

        return convex_form(self, efficiency)

    def replace(self, **changes: Any) -> Problem:
        """A copy with `changes` to some of its arguments."""
        return Problem(**self._arguments() | changes)

    def __getitem__(self, index: Any) -> Problem:
        """The problems at `index` of the batch axes."""
        if not self.batch_shape:
            raise TypeError("This is a single problem, not a batch.")
        numbers = {name: array[index] for name, array in self._numbers().items()}
        terms = [term.pick(index) if isinstance(term, PerProblem) else term for term in self.constraints]
        return self.replace(**numbers, constraints=terms)

    def _numbers(self) -> dict[str, Any]:
        names = ("gain", "min_rate", "max_cluster_power", "circuit_power", "amplifier_efficiency")
        numbers = {name: getattr(self, name) for name in names}
        return numbers if self._cluster_size is None else {**numbers, "cluster_size": self._cluster_size}

    def _arguments(self) -> dict[str, Any]:
        terms = {"objective": self.objective, "constraints": self.constraints}
        return {**self._numbers(), **terms, "sic_residual": self.sic_residual}

    def __getstate__(self) -> dict[str, Any]:
        """The arguments by name, so that one added later takes its default, and what a subclass has set."""
        return public_state(self, without=_own_attributes()) | {"arguments": self._arguments()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        arguments = dict(state.pop("arguments")) if "arguments" in state else _pop_arguments_of_0_2_0(state)
        # The terms have been checked, and one that refers back to this problem is not yet whole.
        objective = arguments.pop("objective")
        constraints = arguments.pop("constraints")
        Problem.__init__(self, **arguments, objective=SumRate())
        vars(self).update(state, _objective=objective, _constraints=constraints)

    def __repr__(self) -> str:
        parts = [f"{self._shape[-2]} clusters of {self._shape[-1]}", repr(self.objective)]
        if self.batch_shape:
            parts.insert(0, f"batch {self.batch_shape}")
        if self.constraints:
            parts.append(f"{len(self.constraints)} more constraint(s)")
        if self.sic_residual:
            parts.append(f"sic_residual={self.sic_residual:g}")
        return f"Problem({', '.join(parts)})"


def flat_arrays(problem: Problem) -> Arrays:
    """The numbers of `problem` for the kernels, which must not write to them."""
    return problem._arrays


def numbers_in(arrays: Arrays, rows: Any = slice(None)) -> dict[str, Any]:
    """The problems at `rows` of the flat batch, as arguments of `Problem`."""
    numbers = {name: value[rows] if np.ndim(value) else value for name, value in arrays._asdict().items()}
    numbers["max_cluster_power"] = numbers.pop("cap")
    return numbers


def arrays_from_numbers(numbers: dict[str, Any]) -> Arrays:
    """The inverse of `numbers_in`."""
    return flat_arrays(Problem(**numbers, objective=SumRate()))  # Unlike a ratio, it suits any numbers.


@cache
def _own_attributes() -> tuple[str, ...]:
    return tuple(vars(Problem([[[1.0]]])))


def _pop_arguments_of_0_2_0(state: dict[str, Any]) -> dict[str, Any]:
    """Take out of `state` the private attributes that 0.2.0 pickled."""
    batch_shape = state.pop("_shape")[:-2]
    del state["_is_uncapped"]
    numbers = {
        name: value.reshape(batch_shape + value.shape[1:]) if np.ndim(value) else value
        for name, value in numbers_in(state.pop("_arrays")).items()
    }
    return numbers | {name: state.pop(f"_{name}") for name in ("objective", "constraints", "cluster_size")}


def differs_in_form(problem: Problem) -> bool:
    """Whether the terms read differently in the problems of a batch, in more than their limits."""
    masks = problem.present.reshape(-1, *problem.shape[-2:])
    has_own_matrix = (isinstance(term, PerProblem) and term.differs_in_form for term in problem.constraints)
    return any(has_own_matrix) or bool((masks != masks[:1]).any())


def require_bounded_power(problem: Problem) -> None:
    """Raise if a cluster has no cap, where the caller has found nothing else that limits its power."""
    if problem._is_uncapped:
        cluster = np.argwhere(problem._arrays.cap == np.inf)[0, 1]
        raise InputError(
            f"`max_cluster_power` is inf, and nothing else bounds the power of cluster {cluster}. "
            "Give it a finite cap, or add a budget such as TotalPower(limit)."
        )


def require_problem(problem: object) -> None:
    """Raise unless `problem` is a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, as in Problem(gain), not {type(problem).__name__}.")


def _sizes(cluster_size: ArrayLike, shape: tuple[int, ...]) -> Floats:
    sizes = spread("cluster_size", in_range("cluster_size", cluster_size, low=1, high=shape[-1]), shape[:-1])
    if (sizes % 1).any():
        raise InputError("cluster_size must hold whole numbers.")
    return sizes


def _checked_objective(objective: Objective | None) -> Objective:
    if objective is None:
        return EnergyEfficiency()
    if not isinstance(objective, Objective):
        raise InputError(
            f"objective cannot be {objective!r:.60}. Give an instance such as SumRate(), or wrap a function "
            "of v in EnergyEfficiency(utility=...) or Objective(...)."
        )
    return objective


def _checked_constraints(constraints: Iterable[Term]) -> tuple[Term, ...]:
    if not isinstance(constraints, Iterable):
        raise InputError("constraints must be a list of functions of v, as in [lambda v: ...].")
    terms = tuple(constraints)
    for index, term in enumerate(terms):
        if not callable(term):
            raise InputError(f"constraints[{index}] must be a function of v, as in lambda v: v.rate <= 8.")
    return terms
