"""A system: clusters and a precoder, the problem that they pose, and the baselines on the same users."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, Ints
from noma_opt.errors import InputError, suggest
from noma_opt.model.checks import in_range
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.terms.variables import Term
from noma_opt.pickling.state import public_state, restore_fields
from noma_opt.radio.array import Complexes
from noma_opt.radio.precoding import ABSENT
from noma_opt.solvers.baselines.oma import own_gain_problem, space_division, time_division
from noma_opt.solvers.baselines.oma_leak_slots import time_division_with_leaks
from noma_opt.solvers.baselines.oma_leaks import solve_with_leaks
from noma_opt.solvers.baselines.rsma import split_rates
from noma_opt.solvers.dispatch import solve
from noma_opt.solvers.verification import measure_powers
from noma_opt.system.origin import ARRAYS, Origin, frozen
from noma_opt.system.scenario import Scenario
from noma_opt.system.splits import fixed_shares, fractional_shares

_SOLVE_KEYWORDS = tuple(inspect.signature(solve).parameters)[1:]
_GAINS_ALONE = "The gains were replaced by ones that the precoder does not give on the channels."


@dataclass(frozen=True, eq=False)
class System:
    """The clusters and the precoder that a scenario gives on one set of channels.

    After `dataclasses.replace`, the gains follow a new `precoder` or a new noise. Gains that you replace, or
    edit in place, are taken as they are: the precoder stays, but they follow nothing from then on.

    Attributes:
        scenario: The parameters that it was built with.
        users: (L, K) row numbers of H, head first; -1 pads a smaller cluster.
        correlation: (L,), the least correlation of a cluster's users with its head, on the true channels.
        precoder: (antennas, L), W with columns of unit norm; None in a system of gains alone.
        analog: (antennas, rf_chains), B; None for a digital array, and for a precoder of your own.
        gain: (L, K, L), in 1/W, as `Problem` takes it.
        oma_gain: (L, K), in 1/W: each user's own gain when each time slot zero-forces its own users.
        rf_chains: How many are switched on.
        circuit_power: In watts.
        skipped: How many users have no path.
        notes: What the user should know about how this came out.

    Examples:
        >>> import noma_opt as no
        >>> scenario = no.Scenario(clusters=2)
        >>> system = no.build_system(scenario, scenario.simulate(seed=0))
        >>> system.users.shape, system.precoder.shape, system.gain.shape
        ((2, 2), (100, 2), (2, 2, 2))
    """

    scenario: Scenario = field(repr=False)
    users: Ints
    correlation: Floats = field(repr=False)
    precoder: Complexes = field(repr=False)
    analog: Complexes | None = field(repr=False)
    gain: Floats = field(repr=False)
    oma_gain: Floats = field(repr=False)
    rf_chains: int
    circuit_power: float
    skipped: int
    notes: tuple[str, ...]
    _origin: Origin = field(default=None, repr=False, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        # `dataclasses.asdict` turns these two into dictionaries.
        scenario = Scenario(**self.scenario) if isinstance(self.scenario, dict) else self.scenario
        before = Origin.from_data(self._origin) if isinstance(self._origin, dict) else self._origin
        arrays = {name: getattr(self, name) for name in ARRAYS}
        if before is None:
            origin = Origin(**{name: frozen(array) for name, array in arrays.items()})
        else:
            origin = before.updated(scenario.noise, **arrays)
            if before.served and not origin.served:
                object.__setattr__(self, "notes", (*self.notes, _GAINS_ALONE))
        vars(self).update(origin.writable_arrays(), scenario=scenario, _origin=origin)

    def _origin_now(self) -> Origin:
        """Gains that were edited in place count as replaced."""
        return self._origin.updated(self.scenario.noise, gain=self.gain, oma_gain=self.oma_gain)

    def __getstate__(self) -> dict[str, Any]:
        return public_state(self, without=("_origin",)) | {"origin": self._origin_now().as_data()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        # 0.2.0 pickled the private field.
        known = state["_origin"].as_data() if "_origin" in state else state.pop("origin")
        origin = Origin.from_data(known | {name: frozen(state[name]) for name in ARRAYS})
        restore_fields(self, state | origin.writable_arrays() | {"_origin": origin})

    @property
    def _cap(self) -> float:
        return self.scenario.total_power / len(self.users)

    def _numbers(self) -> dict[str, Any]:
        return {
            "min_rate": self.scenario.min_rate,
            "max_cluster_power": self._cap,
            "circuit_power": self.circuit_power,
            "amplifier_efficiency": self.scenario.amplifier_efficiency,
            "cluster_size": (self.users != ABSENT).sum(axis=1),
            "sic_residual": self.scenario.sic_residual,
            "evm": self.scenario.evm,
        }

    def problem(self, objective: Objective | None = None, constraints: Iterable[Term] = ()) -> Problem:
        """The NOMA problem, with the total power shared equally among the clusters as their caps.

        `objective` and `constraints` are as `Problem` takes them.
        """
        return Problem(self.gain, **self._numbers(), objective=objective, constraints=constraints)

    def measure(
        self, power: ArrayLike, objective: Objective | None = None, constraints: Iterable[Term] = ()
    ) -> Result:
        """Your own allocation `power` (L, K), in watts, as the rate model measures it.

        The status is `feasible`, or `violated` with a message that names each floor, cap or term that fails.
        A violated allocation keeps its powers and rates, but has no energy efficiency.
        `objective` and `constraints` are as `Problem` takes them.
        """
        return measure_powers(self.problem(objective, constraints), power)

    def fixed_split(self, shares: ArrayLike | None = None) -> Result:
        """Each cluster at its cap, split in fixed proportions, and measured as by `measure`.

        Args:
            shares: (K,) or (L, K) proportions, head first. None is 1 : 4 : 16 and so on, or 0.2 and 0.8.
        """
        power = np.broadcast_to(self._cap * fixed_shares(shares, self.users != ABSENT), self.gain.shape[:-1])
        return measure_powers(self.problem(), power, "fixed split")

    def fractional_split(self, decay: float = 0.4) -> Result:
        """Each cluster at its cap, split as p ∝ gain^(−`decay`), and measured as by `measure`.

        Args:
            decay: 0 splits equally, and 1 gives each user the same received power.
        """
        power = self._cap * fractional_shares(decay, self.gain, self.users != ABSENT)
        return measure_powers(self.problem(), power, "fractional split")

    def solve_oma(
        self, objective: Objective | None = None, *, slots: str | ArrayLike = "equal", **options: Any
    ) -> Result:
        """The time-division baseline on the same clusters, analog beams, floors and caps.

        Each place in the clusters has a time slot, whose length is in the result's `slot_length`.

        Args:
            objective: `EnergyEfficiency()` or `SumRate()`.
            slots: `equal`, as in the paper; `optimal`, to optimise the lengths with the powers; or their
                proportions (K,), head first.
            options: For `solve`, which takes over where `csi_error` makes the beams of a slot interfere.
        """
        _check_keywords(options, "slots")
        if self.oma_gain is None:
            raise InputError(
                "OMA zero-forces each time slot, which takes channels; this system has gains alone."
            )
        problem = own_gain_problem(self.oma_gain, objective, **self._numbers())
        if (slot_gain := self._origin_now().slot_gain) is None:
            return time_division(problem, slots)
        return time_division_with_leaks(problem, slot_gain, slots, options)

    def solve_sdma(self, objective: Objective | None = None, **options: Any) -> Result:
        """The space-division baseline: the same users and floors, each on a zero-forced beam of its own.

        The users of a cluster share its cap. A hybrid array needs an RF chain for each user, and the
        result's `consumed_power` includes any that it lacks, with their phase shifters.

        Args:
            objective: `EnergyEfficiency()` or `SumRate()`.
            options: For `solve`, which takes over where `csi_error` makes the beams interfere.
        """
        _check_keywords(options)
        return self._sdma(*self._with_a_beam_each("SDMA", objective), options)

    def solve_rsma(self, objective: Objective | None = None, **options: Any) -> Result:
        """The rate-splitting baseline: SDMA's beams, caps and hardware, and a common stream in each cluster.

        A cluster's users decode its common stream first, and divide its rate among them. The result is never
        worse than SDMA's. Its `rate` is (L, K), while `power` and `stream_rate` are (L, K + 1): the private
        streams, and then the common one.

        Args:
            objective: `EnergyEfficiency()` or `SumRate()`.
            options: For `solve`. The problem is not convex, so a certificate may take a `gap`.
        """
        _check_keywords(options)
        problem, heard = self._with_a_beam_each("RSMA", objective)
        for_sdma = {name: value for name, value in options.items() if name != "start"}
        return split_rates(problem, heard, self._sdma(problem, heard[..., :-1], for_sdma), options)

    def _with_a_beam_each(self, access: str, objective: Objective | None) -> tuple[Problem, Floats]:
        """The `own_gain_problem` of SDMA or RSMA, and what each user hears of each of its streams."""
        if not self._origin_now().served:
            raise InputError(
                f"{access} forms a beam for each user, which takes channels; this system has gains alone."
            )
        numbers = self._numbers()
        if self.scenario.array == "hybrid":
            circuits = partial(self.scenario.circuit_power, antennas_of(self))
            chains = max(self.rf_chains, numbers["cluster_size"].sum())
            numbers["circuit_power"] += circuits(chains) - circuits(self.rf_chains)
        heard = self._origin.stream_gain(with_common=access == "RSMA")
        own = np.einsum("...lklk->...lk", heard[..., : self.users.shape[1]])
        return own_gain_problem(own, objective, **numbers), heard

    def _sdma(self, problem: Problem, heard: Floats, options: dict[str, Any]) -> Result:
        if not self._origin.served[0].scenario.csi_error:
            return space_division(problem)
        return solve_with_leaks(problem, heard, np.ones(self.users.shape[1]), "sdma", options)


def _check_keywords(options: dict[str, Any], *own: str) -> None:
    """Water-filling reads no `options`, so a misspelt one would pass unnoticed."""
    known = [*own, "objective", *_SOLVE_KEYWORDS]
    for name in options:
        if name not in known:
            raise InputError(f"This baseline has no argument {name!r}. {suggest(name, known)}")


def antennas_of(system: System) -> int:
    """The size of the array, which for a system of gains alone is the scenario's."""
    if served := system._origin.served:
        return served[0].channel.shape[2]
    return system.scenario.antennas if system.precoder is None else len(system.precoder)


def is_linear_array(system: System) -> bool:
    """Whether the precoder is known to act on a half-wavelength linear array."""
    return system.precoder is not None and system._origin.array_rows == 1


def stack_systems(systems: Sequence[System]) -> System:
    """Systems of one scenario, with clusters of the same sizes, as one whose gains are a batch.

    It has no precoder, and its `users` are those of the first.
    """
    origins = [system._origin for system in systems]
    stacked: dict[str, Any] = {"precoder": None, "analog": None}
    for name in ("gain", "oma_gain", "slot_gain"):
        arrays = [getattr(origin, name) for origin in origins]
        stacked[name] = None if arrays[0] is None else frozen(arrays)
    origin = replace(origins[0], **stacked, served=tuple(each for one in origins for each in one.served))
    return replace(systems[0], **{name: getattr(origin, name) for name in ARRAYS}, _origin=origin)


def system_from_gains(scenario: Scenario, gain: ArrayLike) -> System:
    """The system of someone's own precoding, with the scenario's demands and hardware.

    Args:
        gain: (L, K, L), in 1/W, as `Problem` takes it. Users at the end of a cluster who hear nothing pad it.
    """
    gains = in_range("gain", gain)
    if gains.ndim != 3 or gains.shape[0] != gains.shape[2] or not gains.size:
        raise InputError(f"`gain` has shape {gains.shape}, but must be (clusters, users, clusters).")
    clusters, present = len(gains), np.logical_or.accumulate(gains.max(axis=2)[:, ::-1] > 0, axis=1)[:, ::-1]
    present[:, 0] = True
    chains = (scenario.rf_chains or clusters) if scenario.array == "hybrid" else scenario.antennas
    if scenario.array == "hybrid" and chains < clusters:
        raise InputError(f"`rf_chains` is {chains}, but {clusters} clusters need one each.")
    padding = np.count_nonzero(~present)
    unknown: dict[str, Any] = {"precoder": None, "analog": None, "oma_gain": None}
    return System(
        scenario=scenario,
        users=np.where(present, np.arange(present.size).reshape(present.shape), ABSENT),
        correlation=np.full(clusters, np.nan),
        gain=gains,
        **unknown,
        rf_chains=chains,
        circuit_power=scenario.circuit_power(scenario.antennas, chains),
        skipped=int(padding),
        notes=(f"{padding} user(s) have no gain at all, and were taken as padding.",) * bool(padding),
    )
