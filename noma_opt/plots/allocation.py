"""Figures of one problem: its allocation, and its trade-off between energy efficiency and sum rate."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from noma_opt.errors import InputError
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result
from noma_opt.plots.clusters import draw_clusters
from noma_opt.plots.streams import draw_streams
from noma_opt.system.system import System

_TITLE_WIDTH, _TITLE_LINES = 100, 3


def plot_allocation(what: Network | Problem | System, result: Result) -> Figure:
    """Draw the powers of an allocation against their caps, and its rates against their floors.

    A network is drawn by its streams, transmitters and users. A problem is drawn by its clusters, under what
    each user hears of each beam. A system shows its beams against the angle instead, if its array is known
    to be linear. Where there is no allocation, the title says why.

    Args:
        what: A `Network`, a `Problem` or a `System`. From a batch, pick one, as in `problem[0]`.
        result: What solving it gave.

    Returns:
        A Matplotlib figure, which its `savefig` writes to a file.

    Examples:
        >>> import noma_opt as no
        >>> network = no.Network.uplink([900, 200, 40], max_power=0.2)
        >>> no.plot_allocation(network, no.solve(network)).savefig("allocation.png")
    """
    problem = what.problem() if isinstance(what, System) else what
    if not isinstance(problem, Network | Problem):
        raise InputError(f"`what` must be a Network, a Problem or a System, not {type(what).__name__}.")
    if not isinstance(result, Result):
        raise InputError(f"`result` must be a Result, as solve returns it, not {type(result).__name__}.")
    if problem.batch_shape or np.ndim(result.value):
        raise InputError("A figure shows one allocation. Pick it from the batch, as in what[0], result[0].")
    if (result.power.shape, result.rate.shape) != (problem.shape, problem.min_rate.shape):
        raise InputError(
            f"`result` is not one of {problem!r}: its powers have the shape {result.power.shape}, and its "
            f"rates {result.rate.shape}."
        )
    return allocation_figure(what, result, result.message)


def allocation_figure(
    what: Network | Problem | System, result: Result, message: str, first: int = 0
) -> Figure:
    """`plot_allocation`, with the result's `message` as given, and everything counted from `first`."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    if isinstance(what, Network):
        draw_streams(figure, what, result, first)
    else:
        draw_clusters(figure, what, result, first)
    title = f"{result.status.capitalize()}: {message}"
    if result.feasible:
        title = f"{result.energy_efficiency:.4g} bit/s/Hz/W ({result.method}, {result.status})"
    figure.suptitle(textwrap.fill(title, _TITLE_WIDTH, max_lines=_TITLE_LINES), parse_math=False)
    return figure


def plot_tradeoff(curve: Result) -> Figure:
    """The result of `tradeoff_curve`."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, peak = figure.subplots(), np.nanargmax(curve.energy_efficiency)
    axes.plot(curve.sum_rate, curve.energy_efficiency, ".-", label="best EE at each sum rate")
    axes.plot(curve.sum_rate[peak], curve.energy_efficiency[peak], "*", markersize=12, label="EE optimum")
    axes.set(xlabel="Sum rate (bit/s/Hz)", ylabel="Energy efficiency (bit/s/Hz/W)")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
