"""From a summary and its grid to the axes and the curves that `plots` draws."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from noma_opt.plots.summary import Curve, XAxis, nth_style, plot_differences, plot_summary
from noma_opt.studies.parameters import shown_text, shown_unit, shown_value

_MOST_CURVES = 28
_LABELS = {
    "rf_chains": "RF chains",
    "sic_residual": "SIC residual",
    "csi_error": "CSI error",
    "evm": "Error vector magnitude",
    "min_rate": "Rate floor (bit/s/Hz)",
}


def x_axis(name: str, values: Sequence[Any]) -> XAxis:
    """Along the scenario parameter `name`, in the unit that people read it in."""
    label = _LABELS.get(name, name.replace("_", " ").capitalize())
    if not all(isinstance(value, int | float) for value in values):
        return XAxis(label, [shown_text(name, value) for value in values])
    unit = shown_unit(name)
    return XAxis(f"{label} ({unit})" if unit else label, [shown_value(name, value) for value in values])


def draw_summary(summary: pd.DataFrame, vary: Mapping[str, Sequence[Any]], title: str) -> Figure:
    """Along the first varied parameter, with a curve for each scheme and each setting of the others."""
    return plot_summary(*_curves(summary, vary, title, list(dict.fromkeys(summary["scheme"]))))


def draw_differences(
    differences: pd.DataFrame, vary: Mapping[str, Sequence[Any]], title: str, all_schemes: list[str]
) -> Figure:
    """As `draw_summary`, and in the styles that it gives to `all_schemes`."""
    return plot_differences(*_curves(differences, vary, title, all_schemes))


def _curves(
    table: pd.DataFrame, vary: Mapping[str, Sequence[Any]], title: str, all_schemes: list[str]
) -> tuple[XAxis, list[Curve], str]:
    """The x axis, the curves and the title of a `table` with a row for each point and some schemes."""
    first, *others = vary or [""]
    schemes = list(dict.fromkeys(table["scheme"]))
    settings = list(itertools.product(*(vary[name] for name in others)))
    count, curves = len(settings) * len(schemes), []
    for row in range(min(count, _MOST_CURVES)):
        setting, place = divmod(row, len(schemes))
        scheme = all_schemes.index(schemes[place])
        values = (
            f"{name} = {shown_text(name, each)}" for name, each in zip(others, settings[setting], strict=True)
        )
        colour, dashes = (setting, scheme) if len(settings) > len(all_schemes) else (scheme, setting)
        label = ", ".join([schemes[place], *values])
        curves.append(Curve(label, table.iloc[row::count], nth_style(colour, scheme, dashes)))
    if count > len(curves):
        title = f"{title} (the first {len(curves)} of {count} curves)".strip()
    return x_axis(first, vary[first]) if vary else XAxis("", [""]), curves, title
