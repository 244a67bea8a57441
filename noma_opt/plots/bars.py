"""What the figures of an allocation share: powers in dBm, limits, ticks and legends."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from noma_opt.compiled import Floats

BAR_WIDTH = 0.8
MOST_SEPARATE_BARS = 60  # Beyond that, the spaces between bars would be under a pixel wide, and flicker.
_POWER_RANGE = 60  # In dB. A power this far under the greatest is as good as switched off.
_MOST_TICKS = 16
_MOST_TICKS_OF_THREE_DIGITS = 8


def dbm(watts: Floats) -> Floats:
    """NaN for no power, and for no limit."""
    return 10 * np.log10(np.where((watts > 0) & np.isfinite(watts), 1e3 * watts, np.nan))


def base_of_powers(power_dbm: Floats, cap_dbm: Floats | float = np.nan) -> float:
    """The level from which bars of power rise: a multiple of 10 dBm, at least 3 dB under all that matter."""
    powers = power_dbm[~np.isnan(power_dbm)]
    shown = np.append(powers[powers >= powers.max(initial=-np.inf) - _POWER_RANGE], cap_dbm)
    return 0.0 if np.isnan(shown).all() else float(10 * np.floor(np.nanmin(shown) / 10 - 0.3))


def heights(power_dbm: Floats, base: float) -> Floats:
    """Those of the bars that rise from `base`; NaN where there is none."""
    return np.where(power_dbm > base, power_dbm - base, np.nan)


def mark_switched_off(axes: Axes, position: Floats, watts: Floats, base: float) -> None:
    """Tell a power that is too low for a bar from one that is missing."""
    is_off = ~np.isnan(watts) & ~(dbm(watts) > base)
    if is_off.any():
        size = 5 if watts.size <= MOST_SEPARATE_BARS else 1.5
        style: dict[str, Any] = {"color": "black", "markersize": size, "clip_on": False, "label": "off"}
        axes.plot(position[is_off], np.full(is_off.sum(), base), "x", **style)


def draw_limits(axes: Axes, position: Floats, limit: Floats, width: float, label: str) -> None:
    """A line across each bar that has a `limit`."""
    has = ~np.isnan(limit)
    if has.any():
        left, right = position[has] - width / 2, position[has] + width / 2
        axes.hlines(limit[has], left, right, color="black", linewidth=1.5, label=label, zorder=4)


def ticks(count: int, first: int) -> range:
    most = _MOST_TICKS if count <= 100 else _MOST_TICKS_OF_THREE_DIGITS
    return range(first, first + count, -(-count // most))


def finish(axes: Axes, kind: str, count: int, first: int, label: str, base: float) -> None:
    """Label a panel that has bars for `count` things of a `kind`, which rise from `base`."""
    axes.set(xlabel=kind, ylabel=label, xticks=ticks(count, first), xlim=(first - 0.6, first + count - 0.4))
    top = axes.dataLim.y1 if axes.dataLim.y1 > base else base + 1
    axes.set_ylim(base, top + 0.05 * (top - base))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
