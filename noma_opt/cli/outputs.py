"""What `noma-opt run` writes: its record, and the files that hold and draw it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from noma_opt import __version__
from noma_opt.atomic import require_writable
from noma_opt.cli.messages import with_flags
from noma_opt.cli.sources import Source
from noma_opt.errors import InputError
from noma_opt.io.results.files import check_result_path, save_result
from noma_opt.io.results.records import result_record
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result
from noma_opt.solvers.tradeoff import tradeoff_curve
from noma_opt.system.system import System

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


@dataclass(frozen=True)
class Outputs:
    as_json: bool
    save: Path | None
    plot: Path | None
    tradeoff: Path | None

    def check(self, inputs: Iterable[Path | None]) -> None:
        """Raise, before any work is done, if a file cannot be written or would replace one of `inputs`."""
        if self.save:
            file = check_result_path(self.save)
            for path in filter(None, inputs):
                if file.exists() and path.expanduser().exists() and file.samefile(path.expanduser()):
                    raise InputError(f"`save` would overwrite the input {path}. Choose another name.")
        for path in filter(None, (self.plot, self.tradeoff)):
            if path.suffix.lower() not in _FIGURE_SUFFIXES:
                raise InputError(f"{path} must end in one of {', '.join(_FIGURE_SUFFIXES)}.")
            require_writable(path)
        if self.plot and self.tradeoff and self.plot.resolve() == self.tradeoff.resolve():
            raise InputError(f"`plot` and `tradeoff` both name {self.plot}. Give each its own file.")

    def write(self, system: System, problem: Problem, result: Result, record: dict[str, Any]) -> None:
        if self.save:
            save_result(self.save, record | {"gain": system.gain, "precoder": system.precoder})
        if self.plot or self.tradeoff:
            from noma_opt.plots.allocation import plot_allocation, plot_tradeoff
            from noma_opt.plots.files import save_figure

            if self.plot:
                save_figure(plot_allocation(system, result), self.plot)
            if self.tradeoff:
                save_figure(plot_tradeoff(tradeoff_curve(problem)), self.tradeoff)


def run_record(
    source: Source, system: System, result: Result, others: dict[str, Result], notes: list[str]
) -> dict[str, Any]:
    """What `--json` prints; docs/saved-results.md lists the fields."""
    scenario = system.scenario
    record = {
        "status": result.status,
        "users": system.users,
        **{name: value for name, value in result_record(result).items() if not name.startswith("history")},
        "message": with_flags(result.message),
        "reason": with_flags(result.reason),
        "mbit_per_joule": result.energy_efficiency * scenario.bandwidth / 1e6,
        "circuit_power": system.circuit_power,
        "amplifier_efficiency": scenario.amplifier_efficiency,
        "max_cluster_power": scenario.total_power / len(system.users),
        "min_rate": scenario.min_rate,
        "sic_residual": scenario.sic_residual,
        "evm": scenario.evm,
        "noise_power": source.noise_power,
        "rf_chains": system.rf_chains,
        "skipped_users": system.skipped,
        "source": source.description,
        "notes": notes,
        "version": __version__,
    }
    for name, other in others.items():
        record |= {f"{name}_status": other.status, f"{name}_energy_efficiency": other.energy_efficiency}
    if "oma" in others:
        record["oma_slot_length"] = others["oma"].slot_length
    return record


def empty_record(source: Source, message: str) -> dict[str, Any]:
    """What `--json` prints where no cluster can be formed."""
    nothing: dict[str, Any] = {name: [] for name in ("users", "power", "rate")}
    nothing |= dict.fromkeys(("energy_efficiency", "circuit_power"))
    return {"status": "infeasible", "message": message, "source": source.description, **nothing}
