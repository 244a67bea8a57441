"""Drawing the two figures of Hao et al. from the sweeps of their studies."""

import math
from typing import Any

from matplotlib.figure import Figure

from noma_opt.plots.summary import (
    COLOURS,
    Curve,
    draw_lead_panel,
    draw_panel,
    label_figure,
    line_style,
    new_figure,
)
from noma_opt.studies.drawing import x_axis
from noma_opt.studies.paper import ALGORITHM_1, ARRAYS, GOALS, OPTIMAL_SLOTS, POWER_STUDY, RF_CHAIN_STUDY
from noma_opt.studies.sweep import Sweep

_ACCESS_STYLES = {"NOMA": (COLOURS[0], "o"), "OMA": (COLOURS[1], "s")}
_OPTIMAL_SLOTS_STYLE = COLOURS[2], "^"
_FLAT = 0.98  # A curve that stays above this share of its top looks flat.


def _rows(sweep: Sweep, scheme: str) -> Any:
    return sweep.summary[sweep.summary["scheme"] == scheme]


def _curve(sweep: Sweep, scheme: str, colour_and_marker: tuple[str, str], dashes: str) -> Curve:
    return Curve(scheme, _rows(sweep, scheme), line_style(*colour_and_marker, dashes))


def draw_power(sweep: Sweep) -> Figure:
    """Both means of the EE, the outage, and NOMA's lead over either kind of OMA."""
    dashes = dict(zip(GOALS, ("-", "--"), strict=True))
    noma = [_curve(sweep, f"NOMA {goal}", _ACCESS_STYLES["NOMA"], dashes[goal]) for goal in GOALS]
    optimal = [_curve(sweep, OPTIMAL_SLOTS[goal], _OPTIMAL_SLOTS_STYLE, dashes[goal]) for goal in GOALS]
    equal = [_curve(sweep, f"OMA {goal}", _ACCESS_STYLES["OMA"], dashes[goal]) for goal in GOALS]
    leads = []
    for baseline in optimal[0], equal[0]:
        differences = sweep.differences(against=baseline.label)
        leads.append(baseline._replace(rows=differences[differences["scheme"] == noma[0].label]))
    equal = [curve._replace(label=f"{curve.label}, equal slots") for curve in equal]
    curves = [*noma, *optimal, *equal, _curve(sweep, ALGORITHM_1, ("black", "x"), ":")]

    x = x_axis("total_power", POWER_STUDY.vary["total_power"])
    figure, panels = new_figure(2, 2)
    draw_panel(panels[0, 0], x, curves, "energy_efficiency", "outage_as_zero")
    draw_panel(panels[0, 1], x, curves, "energy_efficiency", "common")
    draw_lead_panel(panels[1, 0], x, leads, "energy_efficiency", "outage_as_zero")
    panels[1, 0].set_title("NOMA MaxEE over each OMA MaxEE, outage as zero", fontsize="medium")
    draw_panel(panels[1, 1], x, curves, "outage")
    label_figure(figure, curves, POWER_STUDY.title)
    return figure


def draw_rf_chains(sweep: Sweep) -> Figure:
    """A panel that would be flat, or repeat another, is left out, and the caption states its fact."""
    x, summary = x_axis("rf_chains", RF_CHAIN_STUDY.vary["rf_chains"]), sweep.summary
    means = [("MaxEE", "energy_efficiency"), ("MaxSE", "sum_rate")]
    shown, facts = [(*mean, "outage_as_zero") for mean in means], []
    if has_outage := summary["outage"].any():
        shown += [*((*mean, "common") for mean in means), ("MaxEE", "outage", "")]
    else:
        facts.append("no drop was in outage")
    fewest, asked = summary["clusters_formed"].min(), RF_CHAIN_STUDY.scenario.clusters
    if fewest < _FLAT * asked:
        shown.append(("MaxEE", "clusters_formed", ""))
    else:
        facts.append(f"every curve averages at least {math.floor(100 * fewest) / 100:g} of {asked} clusters")
    figure, panels = new_figure(-(-len(shown) // 2), 2)
    for axes, (goal, quantity, kind) in zip(panels.flat, shown, strict=False):
        curves = [
            Curve(
                f"{access}, {label}",
                _rows(sweep, f"{access} {goal}, {label}"),
                line_style(colour, marker if array == "hybrid" else "", dashes),
            )
            for (label, array), dashes in zip(ARRAYS.items(), ("-", "--", ":"), strict=True)
            for access, (colour, marker) in _ACCESS_STYLES.items()
        ]
        draw_panel(axes, x, curves, quantity, kind)
        if kind:
            axes.set_title(f"{goal}. {axes.get_title()}" if has_outage else goal, fontsize="medium")
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    caption = f"{', and '.join(facts).capitalize()}." if facts else ""
    label_figure(figure, curves, RF_CHAIN_STUDY.title, caption)
    return figure


DRAWINGS = {POWER_STUDY: draw_power, RF_CHAIN_STUDY: draw_rf_chains}
