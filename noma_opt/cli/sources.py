"""Where the system of `noma-opt run` comes from: a simulated drop, a channel file or a file of gains."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.cli.scenario_flags import PARAMETERS, parse_scenario
from noma_opt.errors import InputError, keywords
from noma_opt.io.channels.gains import load_gains
from noma_opt.io.channels.loading import load_channels
from noma_opt.system.build import build_system
from noma_opt.system.system import System, system_from_gains
from noma_opt.units import parse_quantity

_HARDWARE = (
    "antennas",
    "array",
    "rf_chains",
    "baseband_power",
    "rf_chain_power",
    "phase_shifter_power",
    "amplifier_power",
)
_WITH_GAINS = (
    "total_power",
    "min_rate",
    "sic_residual",
    "evm",
    "amplifier_efficiency",
    "bandwidth",
    "variable",
    "axes",
    "noise",
)


@dataclass(frozen=True)
class Source:
    """What was read or drawn.

    Attributes:
        description: One line for the report. It holds file names, and so is printed as it is.
        noise_power: In watts.
        build: Makes the system, or raises `NoClustersError`.
    """

    description: str
    notes: tuple[str, ...]
    noise_power: float
    build: Callable[[], System]


def open_source(
    channel_file: Path | None,
    gains: Path | None,
    parameters: dict[str, Any],
    reading: dict[str, Any],
    seed: int,
) -> Source:
    """Read or draw what the flags name. A flag that would have no effect on it is refused.

    Args:
        parameters: The scenario's flags that were given.
        reading: The flags that were given on how to read a file.
    """
    if "noise" in reading and "noise_power" in parameters:
        raise InputError("`noise` and `noise_power` set the same thing. Give one of them.")
    if gains and channel_file:
        raise InputError("`gains` takes the place of a channel file. Give one of them.")
    if gains:
        return _gain_file(gains, parameters, reading)
    _refuse(reading.keys() & {"circuit_power"}, "applies to `gains`; otherwise it follows from the hardware")
    if channel_file:
        return _channel_file(channel_file, parameters, reading, seed)
    _refuse([name for name in reading if name != "noise"], "applies to a channel file, and none is given")
    scenario = parse_scenario(parameters)
    if "noise" in reading:
        scenario = scenario.replace(noise_power=parse_quantity(reading["noise"], "power", "noise"))
    drop = scenario.simulate(seed)
    users, antennas = drop.H.shape
    description = f"Simulated {users} users ({scenario.user_model}) and {antennas} antennas, seed {seed}."
    return Source(description, (), scenario.noise, partial(build_system, scenario, drop))


def _refuse(names: Iterable[str], why: str) -> None:
    for name in names:
        raise InputError(f"`{name}` {why}.")


def _channel_file(path: Path, parameters: dict[str, Any], reading: dict[str, Any], seed: int) -> Source:
    simulated = [name for name in parameters if PARAMETERS[name].metadata.get("drop") == "only"]
    _refuse(simulated, "applies to a simulated drop, not to a channel file")
    scenario = parse_scenario(parameters)
    try:
        channels = load_channels(path, **reading)
    except InputError as error:
        if "axes" not in reading and _holds_gains(path, reading.get("variable")):
            hint = f"If it holds gains rather than channels, give it as {keywords(gains=str(path))}."
            raise InputError(f"{error}\n{hint}") from None
        raise
    build = partial(build_system, scenario, channels, seed=seed)
    return Source(channels.report, channels.notes, channels.noise_power or scenario.noise, build)


def _holds_gains(path: Path, variable: str | None) -> bool:
    try:
        return load_gains(path, variable=variable).gain.size > 1
    except InputError:
        return False


def _gain_file(path: Path, parameters: dict[str, Any], reading: dict[str, Any]) -> Source:
    if "noise_power" in parameters:
        reading = {**reading, "noise": parameters["noise_power"]}
    usable = (*_WITH_GAINS, *_HARDWARE, "noise_power", "circuit_power")
    unused = [name for name in (*parameters, *reading) if name not in usable]
    _refuse(unused, "does not apply to `gains`, which settle the clusters and the beams")
    overrides: dict[str, Any] = {}
    if "circuit_power" in reading:
        _refuse([name for name in parameters if name in _HARDWARE], "has no effect beside `circuit_power`")
        overrides["circuit_power"] = parse_quantity(reading["circuit_power"], "power", "circuit_power")

    file = load_gains(
        path, variable=reading.get("variable"), noise=reading.get("noise"), axes=reading.get("axes")
    )
    scenario = parse_scenario({**parameters, "clusters": len(file.gain)})
    notes = list(file.notes)
    if not overrides and "antennas" not in parameters:
        notes.append(
            f"The circuit power is that of {scenario.antennas} antennas. Set `antennas` or `circuit_power`."
        )
    if np.median(np.einsum("lkl->lk", file.gain)) * scenario.total_power < 1e-2:
        notes.append(
            "Warning: the median user's SNR is under -20 dB. "
            "If the gains are not yet divided by the noise, give `noise`."
        )
    system = replace(system_from_gains(scenario, file.gain), **overrides)
    return Source(file.report, tuple(notes), file.noise_power, lambda: system)
