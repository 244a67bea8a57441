"""A scheme's own network: calling the function that makes it from a drop, and checking what comes back."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from noma_opt.errors import InputError
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.system.channels import SharedChannels
from noma_opt.system.own_parts import called_with, offers_for
from noma_opt.system.scenario import Scenario


def network_on(function: Callable[..., Any], shared: SharedChannels, scenario: Scenario) -> Network:
    """What `function` makes of the true channels. Its gains decide the rates, so H is no estimate."""
    offered = offers_for("network", shared, scenario)
    offered["estimate"] = lambda: shared.estimate(scenario.csi_error).copy()
    given = {"H": shared.H.copy()}
    if _needs_second_argument(function, offered):
        given["scenario"] = offered.pop("scenario")()
    made = called_with("network", function, given, offered)
    if not isinstance(made, Network | Problem):
        raise InputError(f"`network` must return a Network, not {made!r:.60}.")
    if made.batch_shape:
        raise InputError(f"`network` must return one Network, not a batch of shape {made.batch_shape}.")
    return made.network() if isinstance(made, Problem) else made


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    with suppress(ValueError):  # Some built-in functions have no signature.
        return dict(inspect.signature(function).parameters)
    return {}


def _needs_second_argument(function: Callable[..., Any], offered: dict[str, Any]) -> bool:
    """As in `lambda H, s: ...`, which takes the scenario under a name of its own."""
    return any(
        each.name not in offered and each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
        for each in list(_parameters(function).values())[1:2]
    )


def ignored_parameters(function: Callable[..., Any], network: Network, scenario: Scenario) -> Iterator[str]:
    """The scenario's impairments that the `network` is seen not to have, each with its remedy."""
    if scenario.evm and not network.distortion.any():
        yield "`evm` has no effect, as the network has no `distortion`. Give it scenario.evm**2 * gain."
    if scenario.sic_residual and not network.sic_residual:
        yield "`sic_residual` has no effect, as the network has none. Give it scenario.sic_residual."
    if scenario.csi_error and "estimate" not in _parameters(function):
        yield "`csi_error` has no effect, as H is the true channel. Add a parameter called estimate."
