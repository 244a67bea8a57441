"""The power-allocation problem, or a batch of them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from noma_opt.compiled import Floats, over_batch
from noma_opt.errors import InputError
from noma_opt.model.base import (
    AMPLIFIER_EFFICIENCY,
    CIRCUIT_POWER,
    MAX_CLUSTER_POWER,
    MIN_RATE,
    Arrays,
    BaseProblem,
    as_network_arrays,
    flat_arrays,
    present_masks,
)
from noma_opt.model.checks import (
    HIGHEST_GAIN,
    in_range,
    number_in_range,
    read_only,
    spread,
)
from noma_opt.model.cluster_rates import batch_rates
from noma_opt.model.network import Network
from noma_opt.model.rate_table import stream_rates
from noma_opt.model.terms.adapters import AsClusters, adapted, adapted_objective
from noma_opt.model.terms.objectives import Objective, SumRate
from noma_opt.model.terms.variables import Term, cluster_dimensions

if TYPE_CHECKING:
    import cvxpy as cp


class Problem(BaseProblem[Arrays]):
    r"""Choose the powers of K users in each of L clusters, under rate floors and cluster caps.

    With the default objective, and the cluster powers $q_l = \sum_k p_{l,k}$:

    $$
    \max_{p \ge 0}\ \frac{\sum_{l,k} R_{l,k}}{\xi \sum_l q_l + P_C}
    \quad\text{subject to}\quad R_{l,k} \ge R_{l,k}^{\min}, \quad q_l \le P_l^{\max}.
    $$

    Leading axes of `gain` are a batch of problems, over which the other numbers broadcast. The defaults are
    those of Hao et al. at a total power of 30 dBm. A problem copies its arguments and never changes.

    Args:
        gain: (..., L, K, L), in 1/W, up to 1e40. `gain[l,k,j]` is the power that user k of cluster l hears
            of a watt on beam j, over the noise power. User 0 is the head, which cancels all the others.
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
        evm: The hardware's error vector magnitude, from 0 to 1. Each user also hears `evm`² of all that it
            receives, its own signal included, and cannot cancel it.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> no.Problem(gain, min_rate=[2, 1])
        Problem(2 clusters of 2, EnergyEfficiency())
    """

    _CAP_NAME = "max_cluster_power"
    _OWN_ATTRIBUTES = (*BaseProblem._OWN_ATTRIBUTES, "_cluster_size")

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
        evm: float = 0.0,
    ) -> None:
        gains = in_range("gain", gain, high=HIGHEST_GAIN)
        if gains.ndim < 3 or gains.shape[-1] != gains.shape[-3] or 0 in gains.shape[-3:]:
            raise InputError(f"gain has shape {gains.shape}, but must be (..., L, K, L) with L, K ≥ 1.")
        common = self._read_common(
            gains.shape[:-3],
            cluster_dimensions(*gains.shape[-3:-1]),
            min_rate=min_rate,
            cap=max_cluster_power,
            circuit_power=circuit_power,
            amplifier_efficiency=amplifier_efficiency,
            sic_residual=sic_residual,
        )
        self._cluster_size = None if cluster_size is None else _sizes(cluster_size, gains.shape[:-1])
        if self._cluster_size is not None:
            gains[~self.present] = 0.0
            common.min_rate[~present_masks(self)] = 0.0
        checked_evm = number_in_range("evm", evm, high=1)
        self._arrays = Arrays(gains.reshape(len(common.cap), *gains.shape[-3:]), *common, checked_evm)
        self._read_terms(objective, constraints)

    @property
    def gain(self) -> Floats:
        """(..., L, K, L), in 1/W: what each user of each cluster hears of each beam."""
        return read_only(self._arrays.gain, self._batch_shape + self._arrays.gain.shape[1:])

    @property
    def max_cluster_power(self) -> Floats:
        """(..., L), in watts: the clusters' caps."""
        return read_only(self._arrays.cap, self.shape[:-1])

    @property
    def evm(self) -> float:
        """The hardware's error vector magnitude."""
        return self._arrays.evm

    @property
    def present(self) -> NDArray[np.bool_]:
        """(..., L, K): false for the padding of smaller clusters."""
        if self._cluster_size is None:
            return np.ones(self.shape, bool)
        return np.arange(self.shape[-1]) < self._cluster_size[..., None]

    def rates(self, power: ArrayLike) -> Floats:
        """The rates (..., L, K) in bit/s/Hz that `power` (..., L, K) in watts achieves. NaN stays NaN."""
        powers = self._flat_powers(power)
        if self.evm:
            return stream_rates(as_network_arrays(self._arrays), powers).reshape(self.shape)
        rate = np.empty(self._arrays.min_rate.shape)
        over_batch(
            batch_rates, len(rate), self._arrays.gain, powers.reshape(rate.shape), self.sic_residual, rate
        )
        return rate.reshape(self.shape)

    def network(self) -> Network:
        """The same problem as a `Network`, with its terms, and a transmitter for each cluster.

        Each user has a stream and a receiver, numbered cluster by cluster. Padding is left out.

        Examples:
            >>> import noma_opt as no
            >>> no.Problem([[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]).network().decodes
            [[1, 0], [1], [3, 2], [3]]
        """
        masks = present_masks(self)
        if (masks != masks[:1]).any():
            raise InputError(
                "The problems of this batch differ in `cluster_size`, and so in their streams. "
                "Make a network of each, as in problem[i].network()."
            )
        present = masks[0] if len(masks) else np.ones(masks.shape[1:], bool)
        cluster = np.nonzero(present)[0]
        last_of_cluster = present.sum(axis=1).cumsum() - 1
        gain = self.gain[..., present, :][..., cluster]
        view = AsClusters(present)
        return Network(
            gain,
            decodes=[range(last_of_cluster[l], own - 1, -1) for own, l in enumerate(cluster)],
            transmitter=cluster,
            min_rate=self.min_rate[..., present],
            max_power=self.max_cluster_power,
            distortion=self.evm**2 * gain if self.evm else 0.0,
            sic_residual=self.sic_residual,
            circuit_power=self.circuit_power,
            amplifier_efficiency=self.amplifier_efficiency,
            objective=adapted_objective(self.objective, view),
            constraints=[adapted(term, view) for term in self.constraints],
        )

    def cvxpy_problem(self, efficiency: float | None = None) -> cp.Problem:
        r"""The convex form of a single problem, with its terms, to inspect, extend or solve in cvxpy.

        Its variables `rate` (L, K) and `cluster_power` (L,) are in bit/s/Hz and watts. A ratio $U / P$
        becomes Dinkelbach's $\lambda + (U - \lambda P) / P_0$, where $P_0$ is a typical consumption. At the
        optimal $\lambda$, the solution and the value are those of the ratio.

        Args:
            efficiency: $\lambda$, the value of the parameter `efficiency`; if None, the optimal one.

        Raises:
            InputError: The problem is not convex in this form. The message names the cause.
        """
        from noma_opt.model.convex_form import convex_form

        return convex_form(self, efficiency)

    @staticmethod
    def _kind() -> Any:
        return Problem

    def _numbers(self) -> dict[str, Any]:
        return super()._numbers() | (
            {} if self._cluster_size is None else {"cluster_size": self._cluster_size}
        )

    def _arguments(self, changes: dict[str, Any]) -> dict[str, Any]:
        return {"evm": self.evm} | super()._arguments(changes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "arguments" not in state:
            state["arguments"] = _pop_arguments_of_0_2_0(state)
        super().__setstate__(state)

    def __repr__(self) -> str:
        parts = self._described(f"{self.shape[-2]} clusters of {self.shape[-1]}")
        return f"Problem({', '.join(parts + [f'evm={self.evm:g}'] * bool(self.evm))})"


def numbers_in(arrays: Arrays, rows: Any = slice(None)) -> dict[str, Any]:
    """The problems at `rows` of the flat batch, as arguments of `Problem`."""
    numbers = {name: value[rows] if np.ndim(value) else value for name, value in arrays._asdict().items()}
    numbers["max_cluster_power"] = numbers.pop("cap")
    return numbers


def arrays_from_numbers(numbers: dict[str, Any]) -> Arrays:
    """The inverse of `numbers_in`."""
    return flat_arrays(Problem(**numbers, objective=SumRate()))  # Unlike a ratio, it suits any numbers.


def _pop_arguments_of_0_2_0(state: dict[str, Any]) -> dict[str, Any]:
    """Take out of `state` the private attributes that 0.2.0 pickled."""
    batch_shape = state.pop("_shape")[:-2]
    del state["_is_uncapped"]
    numbers = {
        name: value.reshape(batch_shape + value.shape[1:]) if np.ndim(value) else value
        for name, value in numbers_in(state.pop("_arrays")).items()
    }
    return numbers | {name: state.pop(f"_{name}") for name in ("objective", "constraints", "cluster_size")}


def _sizes(cluster_size: ArrayLike, shape: tuple[int, ...]) -> Floats:
    sizes = spread("cluster_size", in_range("cluster_size", cluster_size, low=1, high=shape[-1]), shape[:-1])
    if (sizes % 1).any():
        raise InputError("cluster_size must hold whole numbers.")
    return sizes
