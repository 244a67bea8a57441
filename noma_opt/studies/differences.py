"""How far each scheme leads a chosen one, drop by drop, with intervals of the differences themselves."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from noma_opt.errors import InputError, suggest
from noma_opt.studies.measurements import METRICS, Measurements
from noma_opt.studies.summary import KINDS, RunningMean, counted_drops

_TIE = 1e-6
"""Values this close, relative to their size, are equal within the solvers' accuracy."""


def require_reference(against: object, schemes: list[str]) -> None:
    """Raise unless `against` is one of the `schemes`, and there is another."""
    if not isinstance(against, str) or against not in schemes:
        raise InputError(f"`against` is {against!r:.60}, which is no scheme. {suggest(against, schemes)}")
    if len(schemes) == 1:
        raise InputError(
            f"`against` names {against!r}, but the study has no other scheme to compare with it."
        )


def paired_differences(
    blocks: Iterable[Measurements], labels: pd.DataFrame, summary: pd.DataFrame, against: str
) -> pd.DataFrame:
    """The `labels` of each point and other scheme, with its differences from the scheme `against`.

    The lead in percent is that of the means, a / b − 1. By the delta method, its interval is that of the mean
    of x − (a / b) y over the drops' pairs (x, y), divided by b.
    """
    schemes = list(dict.fromkeys(labels["scheme"]))
    require_reference(against, schemes)
    rows = len(labels)
    reference = np.arange(rows) // len(schemes) * len(schemes) + schemes.index(against)
    keys = [(name, kind) for name in METRICS for kind in KINDS]
    base, ratio = {}, {}
    for name, kind in keys:
        mean = summary[f"{name}_{kind}"].to_numpy()
        base[name, kind] = np.where(mean[reference] > 0, mean[reference], np.nan)
        ratio[name, kind] = mean / base[name, kind]

    difference = {key: RunningMean(rows) for key in keys}
    residual = {key: RunningMean(rows) for key in keys}
    ahead, behind = np.zeros((2, rows), int)
    for block in blocks:
        served, counted = counted_drops(block, len(schemes))
        values = {name: np.where(served, block.column(name), 0.0) for name in METRICS}
        for name, kind in keys:
            own, other = values[name], values[name][:, reference]
            difference[name, kind].add(own - other, counted[kind])
            residual[name, kind].add(own - ratio[name, kind] * other, counted[kind])
        own, other = values["energy_efficiency"], values["energy_efficiency"][:, reference]
        ahead += (own > other * (1 + _TIE)).sum(axis=0)
        behind += (other > own * (1 + _TIE)).sum(axis=0)

    columns: dict[str, Any] = {"against": against}
    columns |= {name: summary[name].to_numpy() for name in ("drops", "common_drops")}
    columns |= {"drops_ahead": ahead, "drops_behind": behind}
    for key in keys:
        column = "_".join(key)
        columns[column], columns[f"{column}_ci95"] = difference[key].estimate()
        columns[f"{column}_percent"] = 100 * (ratio[key] - 1)
        columns[f"{column}_percent_ci95"] = 100 * residual[key].estimate()[1] / base[key]
    return labels.assign(**columns)[labels["scheme"] != against].reset_index(drop=True)
