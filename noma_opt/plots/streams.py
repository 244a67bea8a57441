"""The allocation of a network: its streams above, and its transmitters and users below."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from noma_opt.compiled import Floats, Ints
from noma_opt.model.network import Network
from noma_opt.model.result import Result
from noma_opt.plots import bars

_SHARED = -1  # In place of the owner of a stream that has several.
_SHARED_COLOUR = (0.75, 0.75, 0.75, 1.0)
_USER_COLOURS = np.delete(colormaps["tab10"](range(10)), 7, axis=0)  # All but the grey one.
_POWER, _RATE = "Power (dBm)", "Rate (bit/s/Hz)"


def draw_streams(figure: Figure, network: Network, result: Result, first: int) -> None:
    axes = figure.subplot_mosaic([["power", "stream_rate"], ["transmitters", "users"]])
    owner = np.array([_SHARED if isinstance(users, list) else users for users in network.owner])
    users = len(network.min_rate)
    # With more users than colours that the eye can tell apart, all get the same.
    user_colour = _USER_COLOURS[np.arange(users) * (users <= len(_USER_COLOURS))]
    stream_colour = np.where((owner == _SHARED)[:, None], _SHARED_COLOUR, user_colour[owner])

    _draw_powers(axes["power"], "Stream", result.power, np.full(len(owner), np.inf), stream_colour, first)
    axes["stream_rate"].bar(
        first + np.arange(len(owner)), result.stream_rate, _width(len(owner)), color=stream_colour, snap=False
    )
    bars.finish(axes["stream_rate"], "Stream", len(owner), first, _RATE, 0.0)
    _draw_powers(
        axes["transmitters"], "Transmitter", result.transmitter_power, network.max_power, "0.5", first
    )
    _draw_users(axes["users"], network, result, owner, user_colour, first)

    if np.isnan(result.power).all():
        for panel in axes["power"], axes["stream_rate"]:
            panel.text(0.5, 0.5, "no allocation", ha="center", color="0.4", transform=panel.transAxes)
            panel.set_yticks([])
        return
    key = [Patch(color=user_colour[0], label="one user's own")]
    if users <= len(_USER_COLOURS):
        key = [Patch(color=colour, label=f"user {first + user}") for user, colour in enumerate(user_colour)]
    if (owner == _SHARED).any():
        key.append(Patch(color=_SHARED_COLOUR, label="shared"))
    if len(key) > 1:
        figure.legend(handles=key, loc="outside lower center", ncols=len(key), frameon=False, handlelength=1)


def _width(count: int) -> float:
    return bars.BAR_WIDTH if count <= bars.MOST_SEPARATE_BARS else 1.0


def _draw_powers(axes: Axes, kind: str, watts: Floats, cap: Floats, colour: Floats | str, first: int) -> None:
    position, width = first + np.arange(len(watts), dtype=float), _width(len(watts))
    base = bars.base_of_powers(bars.dbm(watts), bars.dbm(cap))
    axes.bar(position, bars.heights(bars.dbm(watts), base), width, base, color=colour, snap=False)
    bars.mark_switched_off(axes, position, watts, base)
    bars.draw_limits(axes, position, bars.dbm(cap), width, "cap")
    bars.finish(axes, kind, len(watts), first, _POWER, base)


def _draw_users(
    axes: Axes, network: Network, result: Result, owner: Ints, colour: Floats, first: int
) -> None:
    """Each user's rate: that of its own streams, and on top of it its part of the shared ones."""
    users = len(result.rate)
    position, width = first + np.arange(users, dtype=float), _width(users)
    is_own = owner != _SHARED
    own_rate = np.bincount(owner[is_own], result.stream_rate[is_own], minlength=users)
    axes.bar(position, own_rate, width, color=colour)
    if not is_own.all():
        axes.bar(position, result.rate - own_rate, width, own_rate, color=_SHARED_COLOUR)
    bars.draw_limits(axes, position, np.where(network.min_rate > 0, network.min_rate, np.nan), width, "floor")
    bars.finish(axes, "User", users, first, _RATE, 0.0)
