"""Drawing a summary: each curve with its confidence band."""

import io
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, MaxNLocator

from noma_opt.plots.files import one_note_on_glyphs

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS, _DASHES = "os^Dvx+*", ("-", "--", ":", "-.")
_AXIS_LABELS = {
    "energy_efficiency": "Energy efficiency (bit/s/Hz/W)",
    "sum_rate": "Spectral efficiency (bit/s/Hz)",
    "outage": "Outage (% of drops)",
    "clusters_formed": "Clusters formed (mean)",
}
_LEAD_LABELS = {
    "energy_efficiency": "Lead in energy efficiency (%)",
    "sum_rate": "Lead in spectral efficiency (%)",
}
_TITLES = {"outage_as_zero": "All drops, outage as zero", "common": "Drops that every scheme serves"}


class Curve(NamedTuple):
    """Rows of a summary, one for each value on the x axis, and how their line looks."""

    label: str
    rows: pd.DataFrame
    style: Mapping[str, Any]


class XAxis(NamedTuple):
    """The label of an x axis, and its values: all numbers, or all words."""

    label: str
    values: Sequence[Any]

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.values[0], str)

    def positions(self) -> Any:
        return np.array(self.values) if self.is_numeric else np.arange(len(self.values))

    def mark(self, axes: Axes) -> None:
        if not self.is_numeric:
            axes.set_xticks(self.positions(), self.values)
            axes.set_xlim(-0.5, len(self.values) - 0.5)
        elif isinstance(self.values[0], int):
            at = np.sort(self.positions())
            has_room = (np.diff(at) >= np.ptp(at) * len(str(at[-1])) / 24).all()
            axes.xaxis.set_major_locator(
                FixedLocator(at.tolist()) if has_room else MaxNLocator(5, integer=True)
            )
        axes.set_xlabel(self.label)


def draw_panel(axes: Axes, x: XAxis, curves: Sequence[Curve], quantity: str, kind: str = "") -> None:
    """Plot the summary's column `quantity`, or `quantity_kind` for a mean."""
    _draw_curves(axes, x, curves, f"{quantity}_{kind}".rstrip("_"))
    top = max(axes.dataLim.y1, 10 if quantity == "outage" else 0) or 1
    axes.set_ylim(-0.03 * top, 1.06 * top)
    axes.set_ylabel(_AXIS_LABELS[quantity])
    axes.set_title(_TITLES.get(kind, ""), fontsize="medium")


def draw_lead_panel(axes: Axes, x: XAxis, curves: Sequence[Curve], quantity: str, kind: str) -> None:
    """Plot the lead in percent, from curves whose rows are differences."""
    axes.axhline(0, color="0.3", linewidth=0.8)
    _draw_curves(axes, x, curves, f"{quantity}_{kind}_percent")
    axes.set_ylabel(_LEAD_LABELS[quantity])
    axes.set_title(_TITLES[kind], fontsize="medium")


def _draw_curves(axes: Axes, x: XAxis, curves: Sequence[Curve], column: str) -> None:
    at = x.positions()
    order = np.argsort(at)
    for index, (_, rows, style) in enumerate(curves):
        if column == "outage":
            middle, low, high = 100 * rows[["outage", "outage_low", "outage_high"]].to_numpy()[order].T
        else:
            middle, half = rows[[column, f"{column}_ci95"]].to_numpy()[order].T
            low, high = middle - half, middle + half
        if x.is_numeric and len(at) > 1:
            axes.fill_between(at[order], low, high, color=style["color"], alpha=0.12, linewidth=0)
            axes.plot(at[order], middle, **style)
        else:
            beside = at + 0.6 * ((index + 0.5) / len(curves) - 0.5) * (not x.is_numeric)
            axes.vlines(beside, low, high, color=style["color"], linestyle=style["linestyle"])
            axes.plot(beside, middle, **{**style, "linestyle": "none"})
    if all(curve.rows[column].isna().all() for curve in curves):
        nothing = "Networks form none" if column == "clusters_formed" else "No such drop"
        axes.text(0.5, 0.5, nothing, ha="center", transform=axes.transAxes)
    x.mark(axes)
    if x.is_numeric:
        axes.update_datalim([(at.min(), 0), (at.max(), 0)])
        axes.autoscale_view()
    axes.grid(alpha=0.3)


class _NotebookFigure(Figure):
    """A notebook shows this as a picture even if pyplot, which sets that up, was never imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with one_note_on_glyphs():
            self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(rows: int, columns: int = 3) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) panels."""
    figure = _NotebookFigure(figsize=(4 * max(columns, 2.6), 3.3 * rows + 1), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def label_figure(figure: Figure, curves: Sequence[Curve], title: str, caption: str = "") -> None:
    """Add the title and the legend. Users' text is shown as typed: `$` and a leading `_` mean nothing."""
    drops, room = int(curves[0].rows["drops"].iloc[0]), int(12 * figure.get_figwidth())
    labels = [textwrap.fill(curve.label, 100, max_lines=3) for curve in curves]
    columns = max(1, min(len(curves), room // (max(map(len, labels)) + 8)))
    if sum(len(label) + 8 for label in labels) <= room:
        columns = len(curves)
    lines = -(-len(curves) // columns)
    handles = [Line2D([], [], **curve.style) for curve in curves]
    placeholders = ["curve"] * len(curves)
    legend = figure.legend(
        handles, placeholders, loc="outside lower center", ncols=-(-len(curves) // lines), frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
    figure.set_figheight(figure.get_figheight() + 0.22 * (lines - 1))
    heading = f"{title}{': ' if title else ''}{drops:,} drop{'s' * (drops > 1)}, 95% confidence intervals"
    wrapped = textwrap.wrap(heading, room - 20, max_lines=3) + textwrap.wrap(caption, room - 20)
    figure.suptitle("\n".join(wrapped), parse_math=False, usetex=False)


def line_style(colour: str, marker: str, dashes: str = "-") -> dict[str, Any]:
    return {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 5, "fillstyle": "none"}


def nth_style(colour: int, marker: int, dashes: int) -> dict[str, Any]:
    """The `line_style` at these places in the cycles of colours, markers and dashes."""
    return line_style(
        COLOURS[colour % len(COLOURS)], _MARKERS[marker % len(_MARKERS)], _DASHES[dashes % len(_DASHES)]
    )


def plot_summary(x: XAxis, curves: Sequence[Curve], title: str) -> Figure:
    """Both means of the energy and spectral efficiencies, the outage and the clusters formed."""
    figure, panels = new_figure(2)
    for row_of_panels, quantity in zip(panels, ("energy_efficiency", "sum_rate"), strict=True):
        for axes, kind in zip(row_of_panels, _TITLES, strict=False):
            draw_panel(axes, x, curves, quantity, kind)
    draw_panel(panels[0, 2], x, curves, "outage")
    draw_panel(panels[1, 2], x, curves, "clusters_formed")
    label_figure(figure, curves, title)
    return figure


def plot_differences(x: XAxis, curves: Sequence[Curve], title: str) -> Figure:
    """The leads in both means of the energy and spectral efficiencies, from rows of differences."""
    figure, panels = new_figure(2, 2)
    for row_of_panels, quantity in zip(panels, _LEAD_LABELS, strict=True):
        for axes, kind in zip(row_of_panels, _TITLES, strict=True):
            draw_lead_panel(axes, x, curves, quantity, kind)
    against = curves[0].rows["against"].iloc[0]
    label_figure(figure, curves, title, f"Each scheme's lead over {against}, on the same drops.")
    return figure
