"""The tables that `noma-opt run` prints."""

import math

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Column, Table

from noma_opt.cli.baselines import TITLES
from noma_opt.cli.messages import with_flags
from noma_opt.model.result import Result
from noma_opt.radio.precoding import ABSENT
from noma_opt.system.system import System
from noma_opt.units import watts_to_dbm


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # Rich would exit with 1, the code for no allocation.


def print_report(system: System, result: Result, others: dict[str, Result], heading: list[str]) -> None:
    console = _Console(markup=False, emoji=False, highlight=False)
    cap = watts_to_dbm(system.scenario.total_power / len(system.users))
    hardware = (
        f"{len(system.users)} clusters, {system.rf_chains} RF chains, "
        f"{system.circuit_power:.4g} W of circuit power, a cap of {cap:.1f} dBm on each cluster."
    )
    for line in (*heading, hardware):
        console.print(line, soft_wrap=True)
    console.print(_clusters(system, result))
    schemes = {f"NOMA ({result.method})": result, **{TITLES[name]: other for name, other in others.items()}}
    console.print(_comparison(schemes, system.scenario.bandwidth))
    console.print(
        f"Method {result.method} with solver {result.solver}: {with_flags(result.reason)}.", soft_wrap=True
    )
    if "oma" in others:
        console.print(f"{TITLES['oma']}: {_slots(others['oma'])}.", soft_wrap=True)
    for name, scheme in schemes.items():
        is_news = scheme.feasible if scheme is result else scheme.shortened_steps or not scheme.feasible
        if is_news:
            console.print(f"{name}: {with_flags(scheme.message)}.", soft_wrap=True)


def _slots(oma: Result) -> str:
    lengths = np.asarray(oma.slot_length)
    if len(lengths) == 1:
        return "there is one slot"
    if np.isnan(lengths).any():
        return "no lengths of the slots were found"
    if np.ptp(lengths) == 0:
        return "the slots are equal, as in the paper; the fair baseline is --slots optimal"
    shares = ", ".join(f"{length:.1%}" for length in lengths)
    return f"the slots take {shares} of the time, head first"


def _table(*headers: str) -> Table:
    return Table(
        *(Column(header, justify="right", overflow="fold") for header in headers), box=box.SIMPLE_HEAD
    )


def _clusters(system: System, result: Result) -> Table:
    table = _table(
        "Cluster", "Users", "Correlation", *(["Power (dBm)", "Rate (bit/s/Hz)"] if result.feasible else [])
    )
    for l, users in enumerate(system.users):
        present = users != ABSENT
        row = [
            str(l),
            " ".join(f"{user:3d}" for user in users[present]),
            "-" if math.isnan(system.correlation[l]) else f"{system.correlation[l]:.3f}",
        ]
        if result.feasible:
            row.append(" ".join(f"{watts_to_dbm(power):5.1f}" for power in result.power[l, present]))
            row.append(" ".join(f"{rate:5.2f}" for rate in result.rate[l, present]))
        table.add_row(*row)
    return table


def _comparison(schemes: dict[str, Result], bandwidth: float) -> Table:
    table = _table("Scheme", "Status", "EE\nbit/s/Hz/W", "EE\nMbit/J", "Sum rate\nbit/s/Hz", "Transmit\ndBm")
    for name, result in schemes.items():
        efficiency, transmit = result.energy_efficiency, watts_to_dbm(result.cluster_power.sum())
        figures = [
            f"{efficiency:.4f}",
            f"{efficiency * bandwidth / 1e6:.1f}",
            f"{result.sum_rate:.2f}",
            f"{transmit:.1f}",
        ]
        table.add_row(name, str(result.status), *(figures if result.feasible else ["-"] * len(figures)))
    return table
