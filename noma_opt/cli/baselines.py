"""The schemes that `noma-opt run` shows beside its answer."""

from dataclasses import dataclass

from noma_opt.cli.scenario_flags import numbers
from noma_opt.model.result import Result
from noma_opt.model.terms.objectives import Objective
from noma_opt.solvers.dispatch import solve
from noma_opt.system.system import System

TITLES = {
    "algorithm1": "Algorithm 1",
    "oma": "OMA (TDMA)",
    "sdma": "SDMA",
    "fixed_split": "Fixed split",
    "fractional_split": "Fractional split",
}


@dataclass(frozen=True)
class Baselines:
    """The settings of the two splits and of OMA's time slots; None where the default applies."""

    shares: list[float] | None
    decay: float | None
    slots: str | None = None

    def _slots(self) -> str | list[float]:
        """`slots` as `solve_oma` takes it: a word, or the numbers that were typed."""
        if self.slots is None:
            return "equal"
        return self.slots if self.slots.strip().isalpha() else numbers("slots", self.slots)

    def compare(self, system: System, objective: Objective) -> dict[str, Result]:
        """Those that apply to `system`, by their keys in `TITLES`.

        They take no further terms, so they answer the paper's own problem unless `objective` is a plain one.
        """
        plain = objective if objective.is_plain else None
        results = {}
        if not (system.scenario.sic_residual or system.scenario.evm):
            results["algorithm1"] = solve(system.problem(plain), "block")
        if system.oma_gain is not None or self.slots is not None:
            results["oma"] = system.solve_oma(plain, slots=self._slots())
            results["sdma"] = system.solve_sdma(plain)
        results["fixed_split"] = system.fixed_split(self.shares)
        results["fractional_split"] = (
            system.fractional_split() if self.decay is None else system.fractional_split(self.decay)
        )
        return results
