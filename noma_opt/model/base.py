"""What a `Problem` and a `Network` have in common: floors, caps, a consumption, terms and a batch."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.checks import (
    HIGHEST_RATE,
    LEAST_POWER,
    MOST_POWER,
    in_range,
    number_in_range,
    read_only,
    real_array,
    spread,
    up_to_inf,
)
from noma_opt.model.rate_table import NetworkArrays
from noma_opt.model.terms.constraints import PerProblem, fitted
from noma_opt.model.terms.objectives import EnergyEfficiency, Objective, SumRate
from noma_opt.model.terms.variables import Dimensions, Shape, Term
from noma_opt.model.wiring import cluster_wiring
from noma_opt.pickling.state import public_state

# The defaults are those of Hao et al. at a total power of 30 dBm.
MIN_RATE = 1.0
MAX_CLUSTER_POWER = 0.125
CIRCUIT_POWER = 21.48
AMPLIFIER_EFFICIENCY = 0.38
_LEAST_EFFICIENCY = 1e-12


class Arrays(NamedTuple):
    """A `Problem`'s numbers as its fast paths take them, with the batch flattened to one axis of length B."""

    gain: Floats
    min_rate: Floats
    cap: Floats
    circuit_power: Floats
    amplifier_efficiency: Floats
    sic_residual: float
    evm: float = 0.0


def as_network_arrays(arrays: Arrays | NetworkArrays) -> NetworkArrays:
    """The same numbers, as the rate table takes them."""
    if isinstance(arrays, NetworkArrays):
        return arrays
    size, clusters, users = arrays.min_rate.shape
    gain = arrays.gain.reshape(size, clusters * users, clusters)
    return NetworkArrays(
        gain=gain,
        distortion=arrays.evm**2 * gain if arrays.evm else np.empty((0, 0, 0)),
        min_rate=arrays.min_rate.reshape(size, clusters * users),
        cap=arrays.cap,
        circuit_power=arrays.circuit_power,
        amplifier_efficiency=arrays.amplifier_efficiency,
        sic_residual=arrays.sic_residual,
        wiring=cluster_wiring(clusters, users),
    )


class CommonNumbers(NamedTuple):
    """The arguments that both kinds of problem take, checked, and with the batch flattened."""

    min_rate: Floats
    cap: Floats
    circuit_power: Floats
    amplifier_efficiency: Floats
    sic_residual: float


_Arrays = TypeVar("_Arrays", Arrays, NetworkArrays)


class BaseProblem(Generic[_Arrays]):
    """One problem, or a batch. It copies its arguments and never changes."""

    _CAP_NAME: ClassVar[str]
    """The argument that holds the caps."""
    _OWN_ATTRIBUTES: ClassVar[tuple[str, ...]] = (
        "_arrays",
        "_batch_shape",
        "_constraints",
        "_dimensions",
        "_is_uncapped",
        "_objective",
    )
    _arrays: _Arrays
    _objective: Objective
    _constraints: tuple[Term, ...]

    def _read_common(
        self,
        batch_shape: Shape,
        dimensions: Dimensions,
        *,
        min_rate: ArrayLike,
        cap: ArrayLike,
        circuit_power: ArrayLike,
        amplifier_efficiency: ArrayLike,
        sic_residual: float,
    ) -> CommonNumbers:
        self._batch_shape = batch_shape
        self._dimensions = dimensions
        size = math.prod(batch_shape)

        def flat(name: str, array: Floats, shape: Shape) -> Floats:
            return spread(name, array, batch_shape + shape).reshape(size, *shape)

        floors = flat("min_rate", in_range("min_rate", min_rate, high=HIGHEST_RATE), dimensions.rate)
        caps = up_to_inf(self._CAP_NAME, cap, low=LEAST_POWER, high=MOST_POWER)
        self._is_uncapped = float(caps) == math.inf if caps.ndim == 0 else bool(np.isinf(caps).any())
        circuit = in_range("circuit_power", circuit_power, high=MOST_POWER)
        efficiency = in_range("amplifier_efficiency", amplifier_efficiency, low=_LEAST_EFFICIENCY, high=1)
        return CommonNumbers(
            min_rate=floors,
            cap=flat(self._CAP_NAME, caps, (dimensions.transmitters,)),
            circuit_power=flat("circuit_power", circuit, ()),
            amplifier_efficiency=flat("amplifier_efficiency", efficiency, ()),
            sic_residual=number_in_range("sic_residual", sic_residual, high=1),
        )

    def _read_terms(self, objective: Objective | None, constraints: Iterable[Term]) -> None:
        self._objective = _checked_objective(objective)
        self._constraints = tuple(
            fitted(term, self._batch_shape, self._dimensions) for term in _checked_constraints(constraints)
        )
        circuit = self._arrays.circuit_power
        can_consume_nothing = np.count_nonzero(circuit) < len(circuit)
        if self._objective.per_power and self._objective.consumption is None and can_consume_nothing:
            floors = self._arrays.min_rate.reshape(len(circuit), -1)
            if not floors[circuit == 0].any(axis=1).all():
                raise InputError(
                    "With circuit_power 0 and no min_rate, efficiency has no maximum: raise either."
                )

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an allocation: (..., L, K), or (..., S) in a network."""
        return self._batch_shape + self._dimensions.power

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """(...), the leading axes; empty for a single problem."""
        return self._batch_shape

    @property
    def min_rate(self) -> Floats:
        """(..., L, K), or (..., U) in a network: the floors, in bit/s/Hz."""
        return read_only(self._arrays.min_rate, self._batch_shape + self._dimensions.rate)

    @property
    def circuit_power(self) -> Any:
        """(...), in watts: what is consumed besides the amplifiers' draw."""
        return read_only(self._arrays.circuit_power, self._batch_shape)[()]

    @property
    def amplifier_efficiency(self) -> Any:
        """(...), the share of the amplifiers' power that is transmitted."""
        return read_only(self._arrays.amplifier_efficiency, self._batch_shape)[()]

    @property
    def sic_residual(self) -> float:
        """The share of a cancelled signal's power that stays as interference."""
        return self._arrays.sic_residual

    @property
    def objective(self) -> Objective:
        """What is maximised."""
        return self._objective

    @property
    def constraints(self) -> tuple[Term, ...]:
        """The terms that hold beside the floors and the caps."""
        return self._constraints

    @property
    def present(self) -> NDArray[np.bool_]:
        """The shape of `min_rate`: false for the padding of smaller clusters."""
        return np.ones(self._batch_shape + self._dimensions.rate, bool)

    def replace(self, **changes: Any) -> Self:
        """A copy with `changes` to some of its arguments."""
        return self._kind()(**self._arguments(changes))

    def __getitem__(self, index: Any) -> Self:
        """The problems at `index` of the batch axes."""
        if not self._batch_shape:
            raise TypeError("This is a single problem, not a batch.")
        terms = [term.pick(index) if isinstance(term, PerProblem) else term for term in self.constraints]
        return self.replace(**self._picked(index), constraints=terms)

    @staticmethod
    def _kind() -> Any:
        """`Problem` or `Network`, also for a user's subclass, whose arguments may be others."""
        raise NotImplementedError

    def _numbers(self) -> dict[str, Any]:
        """The arguments that have the batch's axes."""
        names = ("gain", "min_rate", self._CAP_NAME, "circuit_power", "amplifier_efficiency")
        return {name: getattr(self, name) for name in names}

    def _picked(self, index: Any) -> dict[str, Any]:
        return {name: array[index] for name, array in self._numbers().items()}

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        """All arguments, with `changes`."""
        terms = {"objective": self.objective, "constraints": self.constraints}
        return {**self._numbers(), **terms, "sic_residual": self.sic_residual, **changes}

    def _flat_powers(self, power: ArrayLike) -> Floats:
        """(B, S), from a user's `power`."""
        powers = real_array("power", power)
        if powers.shape != self.shape:
            raise InputError(f"power has shape {powers.shape}, but this problem needs {self.shape}.")
        return powers.reshape(len(self._arrays.gain), len(self._dimensions.transmitter))

    def __getstate__(self) -> dict[str, Any]:
        """The arguments by name, so that one added later takes its default, and what a subclass has set."""
        return public_state(self, without=self._OWN_ATTRIBUTES) | {"arguments": self._arguments({})}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        arguments = dict(state.pop("arguments"))
        # The terms have been checked, and one that refers back to this problem is not yet whole.
        objective = arguments.pop("objective")
        constraints = arguments.pop("constraints")
        self._kind().__init__(self, **arguments, objective=SumRate())
        vars(self).update(state, _objective=objective, _constraints=constraints)

    def _described(self, size: str) -> list[str]:
        """The parts of a `repr`."""
        parts = [f"batch {self._batch_shape}"] * bool(self._batch_shape) + [size, repr(self.objective)]
        if self.constraints:
            parts.append(f"{len(self.constraints)} more constraint(s)")
        if self.sic_residual:
            parts.append(f"sic_residual={self.sic_residual:g}")
        return parts


AnyProblem = BaseProblem[Any]
"""A `Problem` or a `Network`."""


def flat_arrays(problem: BaseProblem[_Arrays]) -> _Arrays:
    """The numbers of `problem` for the kernels, which must not write to them."""
    return problem._arrays


def network_arrays(problem: AnyProblem) -> NetworkArrays:
    """The numbers of `problem` as the rate table takes them."""
    return as_network_arrays(problem._arrays)


def dimensions_of(problem: AnyProblem) -> Dimensions:
    return problem._dimensions


def cap_name(problem: AnyProblem) -> str:
    """The argument that holds the caps."""
    return problem._CAP_NAME


def with_caps(problem: BaseProblem[_Arrays], cap: Floats) -> Any:
    """A copy with `cap`: (B, T) for the flat batch, or (T,)."""
    shape = (*problem.batch_shape, problem._dimensions.transmitters)
    return problem.replace(
        **{problem._CAP_NAME: np.broadcast_to(cap, problem._arrays.cap.shape).reshape(shape)}
    )


def present_masks(problem: AnyProblem) -> NDArray[np.bool_]:
    """`present`, for the flat batch."""
    return problem.present.reshape(-1, *problem._dimensions.rate)


def differs_in_form(problem: AnyProblem) -> bool:
    """Whether the terms read differently in the problems of a batch, in more than their limits."""
    masks = present_masks(problem)
    has_own_matrix = (isinstance(term, PerProblem) and term.differs_in_form for term in problem.constraints)
    return any(has_own_matrix) or bool((masks != masks[:1]).any())


def require_bounded_power(problem: AnyProblem) -> None:
    """Raise if a transmitter has no cap, where the caller has found nothing else that limits its power."""
    if problem._is_uncapped:
        kind = "cluster" if problem._dimensions.in_clusters else "transmitter"
        number = np.argwhere(problem._arrays.cap == np.inf)[0, 1]
        raise InputError(
            f"`{problem._CAP_NAME}` is inf, and nothing else bounds the power of {kind} {number}. "
            "Give it a finite cap, or add a budget such as TotalPower(limit)."
        )


def require_problem(problem: object) -> None:
    """Raise unless `problem` is a `Problem` or a `Network`."""
    if not isinstance(problem, BaseProblem):
        raise InputError(
            f"problem must be a Problem, as in Problem(gain), or a Network, not {type(problem).__name__}."
        )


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
