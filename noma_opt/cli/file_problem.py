"""From the variables of `noma-opt solve` to the whole problem, and the arguments of `solve`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from noma_opt.cli.file_systems import SYSTEM_VARIABLES, FileSystem
from noma_opt.cli.file_variables import FileVariables
from noma_opt.errors import InputError, spelled_choice
from noma_opt.model.base import dimensions_of
from noma_opt.model.checks import HIGHEST_GAIN, in_range, spread, up_to_inf
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.terms.constraints import Limit, PerAntennaPower, PerProblem
from noma_opt.model.terms.objectives import Objective
from noma_opt.model.terms.variables import Term
from noma_opt.studies.named_terms import LIMITS, OBJECTIVE_SETTINGS, OBJECTIVES, named_objective

VARIABLES = (
    *("gain", "axes", "network", "count_from", "min_rate", *SYSTEM_VARIABLES),
    *("circuit_power", "amplifier_efficiency", "sic_residual"),
    *("objective", *OBJECTIVE_SETTINGS, *LIMITS, "per_antenna_power", "precoder"),
    *("method", "solver", "gap", "time_limit", "start", "gain_price"),
)

Axes = dict[str, int]


class FileProblem:
    """What the variables ask for.

    Attributes:
        limit_names: The variable from which each of the problem's constraints comes.
        solve_arguments: The keywords for `solve`.
    """

    def __init__(self, variables: FileVariables) -> None:
        self._variables = variables
        self.system = FileSystem(variables)
        bare = self.system.problem
        self._batch = bare.batch_shape
        self._axes = _axes_of_variables(bare)
        limits = self._limits()
        self.limit_names = list(limits)
        self.problem: Problem | Network = bare.replace(
            **self._numbers(), objective=self._objective(), constraints=list(limits.values())
        )
        self.solve_arguments = {
            "method": variables.text("method"),
            "solver": variables.text("solver"),
            "gap": variables.number("gap"),
            "time_limit": variables.number("time_limit"),
            "start": self._shaped("start") if "start" in variables else None,
        }

    def _shaped(self, name: str) -> np.ndarray:
        return self._variables.shaped(name, self._batch, self._axes[name])

    def _numbers(self) -> dict[str, Any]:
        variables = self._variables
        names = ["min_rate", "max_cluster_power", "max_power", "cluster_size"]
        names += ["circuit_power", "amplifier_efficiency"]
        numbers = {name: self._shaped(name) for name in names if name in variables}
        numbers |= {name: variables.number(name) for name in ("sic_residual", "evm") if name in variables}
        if "band" in variables:
            numbers["band"] = variables.shaped("band", (), self._axes["band"])
        if "distortion" in variables:
            numbers["distortion"] = self._distortion()
        return numbers

    def _distortion(self) -> np.ndarray:
        """One that has the shape of the gains also has their order of axes."""
        stored = in_range("distortion", self._variables.array("distortion"), high=HIGHEST_GAIN)
        shape = self.system.problem.gain.shape
        if stored.shape == self.system.axes.stored and stored.size == np.prod(shape):
            return self.system.axes.arranged(stored).reshape(shape)
        return self._shaped("distortion")

    def _objective(self) -> Objective:
        variables = self._variables
        name = spelled_choice("objective", variables.text("objective", "ee"), OBJECTIVES)
        settings: dict[str, Any] = {}
        if "alpha" in variables:
            settings["alpha"] = variables.number("alpha")
        if "weights" in variables:
            axes = self._axes["max_power" if "cluster" in name else "min_rate"]
            settings["weights"] = spread("weights", variables.shaped("weights", (), axes), (*axes.values(),))
        # The energy efficiencies are per watt as they are, and every other objective is not.
        if "per_power" in variables and variables.truth("per_power") != name.endswith("ee"):
            settings["per_power"] = variables.truth("per_power")
        return named_objective(name, settings)

    def _limits(self) -> dict[str, Term]:
        variables = self._variables
        limits = {name: self._limit(name, kind) for name, kind in LIMITS.items() if name in variables}
        if ("per_antenna_power" in variables) != ("precoder" in variables):
            raise InputError("`per_antenna_power` and `precoder` go together: give both or neither.")
        if "precoder" in variables:
            precoder = np.asarray(variables.values["precoder"])
            if precoder.dtype.kind not in "iufc" or precoder.ndim < 2:
                raise InputError("`precoder` must be an array of numbers, antennas x beams.")
            self._axes["per_antenna_power"] = {"antennas": precoder.shape[-2]}
            limits["per_antenna_power"] = self._limit("per_antenna_power", partial(PerAntennaPower, precoder))
        return limits

    def _limit(self, name: str, kind: Callable[[np.ndarray], Limit]) -> Term:
        limit = up_to_inf(name, self._shaped(name))
        if not (self._variables.from_matlab and limit.ndim):
            return kind(limit)
        # Its axes are settled, so it is given in full, and not left to be read by the rules of Python.
        is_for_whole_cell = name == "backhaul_cap" and limit.shape[-1] == 1
        own = () if is_for_whole_cell else self._axes[name].values()
        term = kind(spread(name, limit[..., 0] if is_for_whole_cell else limit, (*self._batch, *own)))
        return PerProblem(term, self._batch) if is_for_whole_cell and self._batch else term


def _axes_of_variables(problem: Problem | Network) -> dict[str, Axes]:
    """The axes that each variable has in one problem."""
    dimensions = dimensions_of(problem)
    if isinstance(problem, Problem):
        users = streams = dict(zip(("clusters", "users"), dimensions.rate, strict=True))
        transmitters = {"clusters": dimensions.transmitters}
    else:
        users = {"users": dimensions.rate[0]}
        streams = {"streams": dimensions.power[0]}
        transmitters = {"transmitters": dimensions.transmitters}
    return {
        **dict.fromkeys(("min_rate", "rate_cap"), users),
        **dict.fromkeys(("min_sinr", "band", "start"), streams),
        **dict.fromkeys(("max_power", "max_cluster_power", "cluster_size", "backhaul_cap"), transmitters),
        **{name: {} for name in ("circuit_power", "amplifier_efficiency", "power_budget")},
        "distortion": {"receivers": problem.gain.shape[-2], **streams},
    }
