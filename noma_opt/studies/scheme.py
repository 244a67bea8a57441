"""A scheme: one way to form clusters and beams on a drop, and to give them their powers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.errors import InputError, spelled_choice
from noma_opt.model.checks import in_range, number_in_range
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result, Status
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.terms.variables import Term
from noma_opt.model.tolerances import POWER_TOLERANCE, RATE_TOLERANCE
from noma_opt.solvers.baselines.oma import checked_slots
from noma_opt.solvers.dispatch import solve
from noma_opt.solvers.names import checked_choice
from noma_opt.solvers.options import checked_gap, checked_time_limit
from noma_opt.solvers.verification import measure_powers
from noma_opt.studies.parameters import parameter_values
from noma_opt.system.system import System

_BASELINES = ("oma", "sdma", "rsma")
_OF_A_SYSTEM = ("allocate", "users", "precoder", "split")
_SPLIT_SETTINGS = {"fixed": "shares", "fractional": "decay"}
_SOLVING = ("objective", "constraints", "method", "solver", "gap", "time_limit")


@dataclass(frozen=True, eq=False)
class Scheme:
    """One way to serve a drop: a curve of the plot.

    The powers come from `solve`, unless `split` or `allocate` is given. Powers that break a floor or a cap
    have the status `violated`, and count as an outage.

    Attributes:
        name: Its label in tables and plots.
        access: `noma`; or on the same users, `oma` for time slots, `sdma` for a beam each, or `rsma` for
            rate splitting.
        objective: As `Problem` takes it; the energy efficiency if None.
        constraints: As `Problem` takes them.
        method: As `solve` takes it.
        solver: As `solve` takes it: a name, or your own function for `method="block"`.
        scenario: Parameters that this scheme sets for itself. They win over the study's, varied or not.
        allocate: Your own allocation: a function from a `System` to powers (L, K) in watts, or to a `Result`.
            It also serves terms that depend on the drop, such as a limit on each antenna.
        users: Your own clusters, as `build_system` takes them: (L, K) rows of H, or a function of H.
        precoder: Your own precoder, as `build_system` takes it: (antennas, L), or a function of H and users.
        split: `fixed` or `fractional`, to split each cluster's cap with no optimisation.
        shares: (K,), the proportions of the fixed split, head first, as `System.fixed_split` takes them.
        decay: The exponent of the fractional split, as `System.fractional_split` takes it.
        gap: The relative gap to which `solve` certifies each drop.
        time_limit: Seconds for each solve. Rows that reach it depend on the speed of the machine.
        slots: OMA's time slots, as `System.solve_oma` takes them: `equal`, `optimal`, or proportions (K,).
        network: Your own system in place of clusters and beams: a function `network(H, scenario)` that
            returns a `Network` on the true channels. An `objective` replaces its own, and any
            `constraints` are added to it.

    Examples:
        >>> import noma_opt as no
        >>> scenario = no.Scenario(clusters=2)
        >>> system = no.build_system(scenario, scenario.simulate(0))
        >>> print(no.Scheme("Silent", allocate=lambda system: [[0, 0], [0, 0]]).serve(system).status)
        violated
    """

    name: str
    _: KW_ONLY
    access: str = "noma"
    objective: Objective | None = None
    constraints: Sequence[Term] = ()
    method: str | None = None
    solver: str | Callable[..., ArrayLike] | None = None
    scenario: Mapping[str, Any] = field(default_factory=dict)
    allocate: Callable[[System], Result | ArrayLike] | None = None
    users: ArrayLike | Callable[..., ArrayLike] | None = None
    precoder: ArrayLike | Callable[..., ArrayLike] | None = field(default=None, repr=False)
    split: str | None = None
    shares: ArrayLike | None = None
    decay: float | None = None
    gap: float | None = None
    time_limit: float | None = None
    slots: str | ArrayLike | None = None
    network: Callable[..., Network] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip() or min(self.name) < " ":
            raise InputError(f"A scheme's name must be one line of text, not {self.name!r:.60}.")
        try:
            for name, value in self._checked().items():
                object.__setattr__(self, name, value)
            self._check_together()
        except InputError as error:
            raise InputError(f"Scheme {self.name!r}: {error}") from None

    def _checked(self) -> dict[str, Any]:
        method, solver = checked_choice(self.method, self.solver)
        implied = next((kind for kind, name in _SPLIT_SETTINGS.items() if self._has(name)), None)
        for name in ("users", "precoder"):
            if np.isscalar(part := getattr(self, name)):
                raise InputError(
                    f"`{name}` takes an array or a function. {name} = {part!r} belongs in `scenario`."
                )
        if self.allocate is not None and not callable(self.allocate):
            raise InputError(f"`allocate` must be a function of a System, not {self.allocate!r:.60}.")
        if self.network is not None and not callable(self.network):
            raise InputError(
                f"`network` must be a function of H and the scenario, not {self.network!r:.60}. It is called "
                "on each drop."
            )
        return {
            "access": spelled_choice("access", self.access, ("noma", *_BASELINES)),
            "constraints": Problem(
                np.ones((1, 1, 1)), objective=self.objective, constraints=self.constraints
            ).constraints,
            "method": method,
            "solver": solver,
            "scenario": parameter_values(self.scenario, "scenario"),
            "split": implied if self.split is None else spelled_choice("split", self.split, _SPLIT_SETTINGS),
            "shares": None if self.shares is None else in_range("shares", self.shares).tolist(),
            "decay": None if self.decay is None else number_in_range("decay", self.decay),
            "gap": checked_gap(self.gap),
            "time_limit": checked_time_limit(self.time_limit),
            "slots": None if self.slots is None else _plain_slots(self.slots),
        }

    def _has(self, name: str) -> bool:
        value = getattr(self, name)
        return bool(value) if name == "constraints" else value is not None

    def _check_together(self) -> None:
        solving = [name for name in _SOLVING if self._has(name)] + ["access"] * (self.access != "noma")
        if self.allocate and (replaced := solving + ["split"] * self._has("split")):
            raise InputError(f"`allocate` replaces `{replaced[0]}`. Give only one of them.")
        if self._has("slots") and self.access != "oma":
            raise InputError('`slots` are the time slots of OMA, and go with `access="oma"`.')
        of_a_system = [name for name in _OF_A_SYSTEM if self._has(name)] + ["access"] * (
            self.access != "noma"
        )
        if self.network and of_a_system:
            raise InputError(f"`network` replaces `{of_a_system[0]}`. Give only one of them.")
        if self.split and solving:
            raise InputError(f"`split` is NOMA with no optimisation, so it takes no `{solving[0]}`.")
        for kind, name in _SPLIT_SETTINGS.items():
            if self._has(name) and self.split != kind:
                raise InputError(f'`{name}` goes with `split="{kind}"`, not with the {self.split} split.')
        if self.access in _BASELINES:
            is_tuned = self.constraints or self.method or self._has("solver")
            if is_tuned or not (self.objective is None or self.objective.is_plain):
                raise InputError(
                    f"{self.access.upper()} maximises the energy efficiency or the sum rate, with no "
                    "constraints, method or solver."
                )
            if self._has("precoder"):
                raise InputError(f"{self.access.upper()} zero-forces its own beams, and takes no `precoder`.")

    def serve(self, system: System) -> Result:
        """This scheme's allocation on a system that is built. Without `allocate`, that may be a batch.

        `system` holds the clusters and beams of one drop.
        """
        limits: dict[str, Any] = {"gap": self.gap, "time_limit": self.time_limit}
        if self.network is not None:
            raise InputError(f"Scheme {self.name!r} makes its own network, and serves no System.")
        if self.allocate is not None:
            return _measured(self.allocate(replace(system)), system)  # It may edit its copy's arrays.
        if self.split == "fixed":
            return system.fixed_split(self.shares)
        if self.split:
            return system.fractional_split() if self.decay is None else system.fractional_split(self.decay)
        if self.access == "oma":
            return system.solve_oma(
                self.objective, slots="equal" if self.slots is None else self.slots, **limits
            )
        if self.access == "sdma":
            return system.solve_sdma(self.objective, **limits)
        if self.access == "rsma":
            return system.solve_rsma(self.objective, **limits)
        return solve(system.problem(self.objective, self.constraints), self.method, self.solver, **limits)


def serve_network(scheme: Scheme, network: Network) -> Result:
    """The allocation of the `network` that the scheme's function has made."""
    if scheme.objective is not None or scheme.constraints:
        network = network.replace(
            objective=scheme.objective or network.objective,
            constraints=[*network.constraints, *scheme.constraints],
        )
    return solve(network, scheme.method, scheme.solver, gap=scheme.gap, time_limit=scheme.time_limit)


def _plain_slots(slots: Any) -> str | list[float]:
    checked = checked_slots(slots)
    if isinstance(checked, str):
        return checked
    if checked.ndim > 1:
        raise InputError(f"`slots` has shape {checked.shape}, but all drops and clusters share one list.")
    return list(in_range("slots", slots).tolist())


def _measured(returned: Any, system: System) -> Result:
    """What a user's `allocate` returned, as the system's own rate model finds it."""
    shape = system.users.shape
    try:  # A result's rates have that shape, also where rate splitting has more powers.
        is_whole = np.shape(returned.rate if isinstance(returned, Result) else returned) == shape
    except ValueError:  # Rows of different lengths.
        is_whole = False
    if not is_whole:
        found = f"an array of shape {returned.shape}" if hasattr(returned, "shape") else f"{returned!r:.60}"
        raise InputError(f"`allocate` must return powers of shape {shape}, or one Result, not {found}.")
    if not isinstance(returned, Result):
        return system.measure(returned)
    if not returned.feasible:
        return returned
    # A result may come from a problem that shares the total power in its own way, so only the total is held.
    total, problem = system.scenario.total_power, system.problem()
    is_baseline = returned.method in _BASELINES
    spent = (returned.cluster_power if is_baseline else returned.power).sum()
    is_within_total = spent <= total * (1 + POWER_TOLERANCE)
    if is_baseline:  # These have rate models of their own, which measured them.
        if is_within_total and (returned.rate >= problem.min_rate - RATE_TOLERANCE).all():
            return returned
        return replace(returned, status=Status.VIOLATED, consumed_power=np.nan, value=np.nan)
    pooled = problem.replace(max_cluster_power=total) if is_within_total else problem
    measured = measure_powers(pooled, returned.power)
    is_same = all(
        np.allclose(getattr(measured, name), getattr(returned, name), rtol=1e-9, atol=0)
        for name in ("rate", "cluster_power")
    )
    return returned if measured.feasible and is_same else measured
