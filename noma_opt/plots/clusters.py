"""The allocation of the paper's downlink: its beams above, and its powers and rates by cluster below."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from noma_opt.compiled import Floats
from noma_opt.model.problem import Problem
from noma_opt.model.result import Result
from noma_opt.plots import bars
from noma_opt.radio.array import steering
from noma_opt.system.system import System, is_linear_array

_MOST_LABELS = 10
_GAIN_RANGE = 60  # In dB.


def draw_clusters(figure: Figure, what: Problem | System, result: Result, first: int) -> None:
    """Beams are drawn against the angle where the array is known to be linear.

    Otherwise the panel shows what each user hears of each beam, which takes no geometry.
    """
    axes = figure.subplot_mosaic([["beams", "beams"], ["power", "rate"]])
    problem = what.problem() if isinstance(what, System) else what
    if isinstance(what, System) and is_linear_array(what):
        _draw_beams(axes["beams"], what)
    else:
        _draw_gains(axes["beams"], problem, first)

    clusters, users = problem.shape
    width = bars.BAR_WIDTH / users
    centre = first + np.arange(clusters, dtype=float)
    position = centre[:, None] + (np.arange(users) - (users - 1) / 2) * width
    cap = bars.dbm(problem.max_cluster_power)
    base = bars.base_of_powers(bars.dbm(result.power), cap)
    if not np.isnan(result.power).all():
        total = bars.heights(bars.dbm(result.cluster_power), base)
        outline: dict[str, Any] = {
            "fill": False,
            "ec": "tab:blue",
            "lw": min(1.5, 30 / clusters),
            "zorder": 3,
        }
        axes["power"].bar(centre, total, bars.BAR_WIDTH, base, label="cluster total", **outline)
        _draw_users(axes["power"], position, bars.heights(bars.dbm(result.power), base), base, first)
        bars.mark_switched_off(axes["power"], position, np.where(problem.present, result.power, np.nan), base)
        _draw_users(axes["rate"], position, result.rate, 0.0, first)
    floor = np.where(problem.min_rate > 0, problem.min_rate, np.nan)
    bars.draw_limits(axes["power"], centre, cap, bars.BAR_WIDTH, "cluster cap")
    bars.draw_limits(axes["rate"], position, floor, width, "floor")
    bars.finish(axes["power"], "Cluster", clusters, first, "Power (dBm)", base)
    bars.finish(axes["rate"], "Cluster", clusters, first, "Rate (bit/s/Hz)", 0.0)


def _draw_gains(axes: Axes, problem: Problem, first: int) -> None:
    clusters, size = problem.shape
    gain = 10 * np.log10(np.maximum(problem.gain, np.finfo(float).tiny))
    gain[~problem.present] = np.nan
    top = np.nanmax(gain)
    start, end = first - 0.5, first + clusters - 0.5
    scale: dict[str, Any] = {"vmin": top - _GAIN_RANGE, "vmax": top, "interpolation": "nearest"}
    by_beam = gain.reshape(clusters * size, clusters).T
    image = axes.imshow(by_beam, aspect="auto", extent=(start, end, end, start), **scale)
    axes.vlines(start + np.arange(1, clusters), start, end, color="white", linewidth=min(2, 16 / clusters))
    ticks = bars.ticks(clusters, first)
    axes.set(xlabel="Users of each cluster (head on the left)", ylabel="Beam", xticks=ticks, yticks=ticks)
    axes.figure.colorbar(image, ax=axes, label="SNR of one watt (dB)", extend="min", pad=0.01)


def _draw_beams(axes: Axes, system: System) -> None:
    antennas = len(system.precoder)
    angle = np.linspace(-90, 90, 1801)
    pattern = antennas * np.abs(steering(np.sin(np.radians(angle)), antennas) @ system.precoder) ** 2
    axes.plot(
        angle,
        10 * np.log10(np.maximum(pattern, 1e-9)),
        linewidth=1,
        label=list(map(str, range(pattern.shape[1]))),
    )
    peak = 10 * np.log10(antennas)
    axes.set(xlim=(-90, 90), ylim=(peak - 25, peak + 2), xlabel="Angle (degrees)", ylabel="Beam gain (dBi)")
    if pattern.shape[1] <= _MOST_LABELS:
        axes.legend(title="Cluster", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _draw_users(axes: Axes, position: Floats, height: Floats, base: float, first: int) -> None:
    users = position.shape[1]
    for k, shade in enumerate(np.linspace(0.4, 0.8, users)):
        label = f"user {first + k}" if k else "head"
        axes.bar(position[:, k], height[:, k], bars.BAR_WIDTH / users, base, color=f"{shade}", label=label)
