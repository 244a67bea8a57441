"""A flag for each parameter of `Scenario`, made from its fields so that none can be forgotten."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from numbers import Integral
from typing import Annotated, Any

import typer

from noma_opt.cli.messages import flag
from noma_opt.errors import InputError
from noma_opt.system.scenario import Scenario
from noma_opt.units import format_quantity, parse_quantity

PROBLEM, SIMULATED = "Problem", "Simulated drop"
PARAMETERS = {item.name: item for item in fields(Scenario)}
# By panel of the help page. A parameter that is missing here still has its flag.
HELP = {
    PROBLEM: {
        "total_power": "Shared equally among the clusters as their caps.",
        "min_rate": "Every user's floor, in bit/s/Hz.",
        "sic_residual": "The share of a cancelled signal that remains.",
        "evm": "The hardware's error vector magnitude, such as 0.05. It adds distortion.",
    },
    "Clusters": {
        "clusters": "How many clusters to form.",
        "users_per_cluster": "From 1 to 4.",
        "pairing": "How clusters are chosen; efficiency favours near users, exhaustive is for small cells.",
        "threshold": "The least correlation of a user with its head.",
        "max_condition": "How ill-conditioned the heads' channels may be; 1 is orthogonal.",
        "admission_power": "The total power at which clusters are admitted, if not --total-power.",
        "serve": "Users who must be served, as rows from 0: 3,17.",
    },
    "Array and beams": {
        "array": "The array's hardware; the last is digital but charged for phase shifters.",
        "array_rows": "The rows of a planar array; 1 for a linear one.",
        "rf_chains": "One for each cluster if not given.",
        "beams": "The analog beams: the paper's codebook, or phases matched to the channel.",
        "phase_bits": "The resolution of the phase shifters. Exact if not given.",
        "oversampling": "Codewords for each antenna in the DFT codebook.",
        "precoder": "Zero forcing, regularised zero forcing or a matched filter.",
        "csi_error": "The share of the channel estimate's power that is noise.",
    },
    "Hardware and noise": {
        "amplifier_efficiency": "Radiated over consumed power, up to 1.",
        "baseband_power": "Drawn by the baseband.",
        "rf_chain_power": "Drawn by each RF chain.",
        "phase_shifter_power": "Drawn by each phase shifter.",
        "amplifier_power": "Drawn by each antenna's amplifier, whatever it sends.",
        "bandwidth": "Sets the thermal noise and Mbit/J.",
        "noise_density": "Of the thermal noise.",
        "noise_power": "In place of the thermal noise, as with --noise.",
    },
    SIMULATED: {
        "antennas": "At the base station. With --gains, it sets the circuit power.",
        "users": "Twice as many as the clusters hold if not given.",
        "user_model": "Whether groups of users share their angles.",
        "gain_correlation": "Between the path gains of two users of a hot spot.",
        "paths": "For each user.",
        "cell_radius": "The greatest distance of a user.",
        "min_distance": "The least distance of a user.",
        "path_loss_exponent": "The path gain falls with this power of the distance.",
        "reference_loss": "The path loss at 1 m.",
    },
}


def with_scenario_flags(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, whose `**keywords` Typer then sees as the scenario's flags. Each is None unless given."""
    signature = inspect.signature(command)
    first, *own, _ = signature.parameters.values()
    described = {name: (panel, text) for panel, texts in HELP.items() for name, text in texts.items()}
    added = [
        _parameter(PARAMETERS[name], *described.get(name, ("Scenario", "")))
        for name in dict.fromkeys([*described, *PARAMETERS])
    ]
    command.__signature__ = signature.replace(parameters=[first, *added, *own])  # type: ignore[attr-defined]
    return command


def _parameter(item: Field, panel: str, text: str) -> inspect.Parameter:
    rule = item.metadata
    kind: Any = str
    shown: Any = item.default
    metavar = "LIST"
    if "choices" in rule:
        metavar, text = "NAME", f"{text} One of {', '.join(rule['choices'])}."
    elif unit := rule.get("unit"):
        metavar, shown = unit.upper(), shown and format_quantity(shown, unit)
    elif "type" in rule:
        kind, metavar = (int, "N") if rule["type"] is Integral else (float, "NUMBER")
    if shown not in (None, ()):
        text += f" Default: {shown}."
    option = typer.Option(
        flag(item.name), help=text, metavar=metavar, show_default=False, rich_help_panel=panel
    )
    return inspect.Parameter(
        item.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, option]
    )


def parse_scenario(given: Mapping[str, Any]) -> Scenario:
    """The scenario with the flags that were `given`, as they were typed."""
    values = dict(given)
    for name, value in given.items():
        if unit := PARAMETERS[name].metadata.get("unit"):
            values[name] = parse_quantity(value, unit, name)
        elif isinstance(PARAMETERS[name].default, tuple):
            values[name] = tuple(numbers(name, value, int))
    return Scenario(**values)


def numbers(name: str, text: str, kind: Callable[[str], Any] = float) -> list[Any]:
    """The comma-separated numbers in `text`, the value of the argument `name`."""
    try:
        return [kind(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(
            f"`{name}` is {text!r}, but must be {'whole ' * (kind is int)}numbers, as in 1,2."
        ) from None
