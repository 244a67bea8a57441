"""Means, outage rates and their 95% confidence intervals, gathered a block of drops at a time."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from noma_opt.atomic import atomic_path
from noma_opt.compiled import Floats
from noma_opt.io.results.spreadsheet import spreadsheet_text
from noma_opt.studies.measurements import METRICS, STATUSES, Measurements
from noma_opt.studies.parameters import FIELDS, shown_unit, shown_value
from noma_opt.studies.storage.record import FORMAT_VERSION

_TAIL = 0.025
KINDS = ("outage_as_zero", "common")
"""The two means: over all drops, and over those that every scheme serves at a point."""


class RunningMean:
    """A running mean and variance for each row, by the pairwise update of Chan, Golub and LeVeque."""

    def __init__(self, rows: int) -> None:
        self.count, self._mean, self._squares = np.zeros((3, rows))

    def add(self, values: Floats, counted: Any) -> None:
        """Take in the `values` (drops, rows) where `counted`."""
        count = np.broadcast_to(counted, values.shape).sum(axis=0)
        mean = np.where(counted, values, 0.0).sum(axis=0) / np.maximum(count, 1)
        shift, share = mean - self._mean, count / np.maximum(self.count + count, 1)
        self._squares += (np.where(counted, values - mean, 0.0) ** 2).sum(
            axis=0
        ) + shift**2 * self.count * share
        self._mean += shift * share
        self.count += count

    def estimate(self) -> tuple[Floats, Floats]:
        """The mean and the half-width of its Student interval; NaN where there are too few values."""
        freedom = np.where(self.count > 1, self.count - 1, np.nan)
        error = np.sqrt(self._squares / freedom / (freedom + 1))
        return np.where(self.count > 0, self._mean, np.nan), stdtrit(freedom, 1 - _TAIL) * error


def _exact_interval(events: Floats, trials: int) -> tuple[Floats, Floats]:
    """The Clopper–Pearson interval of a rate, which stays honest at no events and at all."""
    low = np.where(events > 0, betaincinv(events, trials - events + 1, _TAIL), 0.0)
    return low, np.where(events < trials, betaincinv(events + 1, trials - events, 1 - _TAIL), 1.0)


def counted_drops(block: Measurements, schemes: int) -> tuple[Any, dict[str, Any]]:
    """Which entries (drops, rows) are served, and which count in each of the `KINDS` of mean."""
    served = ~np.isnan(block.column("consumed_power"))
    common = served.reshape(len(served), -1, schemes).all(axis=2).repeat(schemes, axis=1)
    return served, {"outage_as_zero": True, "common": common}


def summarise(
    blocks: Iterable[Measurements], labels: pd.DataFrame, clusters_asked: list[int]
) -> pd.DataFrame:
    """`labels`, which has a row for each point and scheme, with its statistics over the drops."""
    rows, schemes = len(labels), labels["scheme"].nunique()
    drops, statuses, short = 0, np.zeros((len(STATUSES), rows), int), np.zeros(rows, int)
    clusters = RunningMean(rows)
    means = {(name, kind): RunningMean(rows) for name in METRICS for kind in KINDS}
    for block in blocks:
        drops += len(block.values)
        statuses += (block.column("status") == np.arange(len(STATUSES))[:, None, None]).sum(axis=1)
        short += (block.column("clusters_formed") < clusters_asked).sum(axis=0)
        clusters.add(block.column("clusters_formed"), True)
        served, counted = counted_drops(block, schemes)
        for (name, kind), mean in means.items():
            mean.add(np.where(served, block.column(name), 0.0), counted[kind])

    counts = {status.replace("-", "_"): count for status, count in zip(STATUSES, statuses, strict=True)}
    unserved = counts["infeasible"] + counts["no_clusters"] + counts["failed"] + counts["violated"]
    columns: dict[str, Any] = {"drops": drops, "common_drops": means[METRICS[0], "common"].count.astype(int)}
    for (name, kind), mean in means.items():
        columns[f"{name}_{kind}"], columns[f"{name}_{kind}_ci95"] = mean.estimate()
    columns["outage"] = unserved / drops
    columns["outage_low"], columns["outage_high"] = _exact_interval(unserved, drops)
    columns |= counts | {"short_of_clusters": short}
    columns["clusters_formed"], columns["clusters_formed_ci95"] = clusters.estimate()
    return labels.assign(**columns)


def write_csv(summary: pd.DataFrame, path: Path) -> None:
    """Save `summary` for a spreadsheet. A parameter with a unit is repeated in the unit of the plot."""
    table = summary.assign(format_version=FORMAT_VERSION)
    for name in summary.columns:
        if name in FIELDS and shown_unit(name) not in ("", "m"):
            shown = [None if pd.isna(value) else shown_value(name, value) for value in summary[name]]
            table.insert(table.columns.get_loc(name) + 1, f"{name}_{shown_unit(name)}", shown)
    for name in table.columns.difference(table.select_dtypes("number").columns):
        table[name] = [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in table[name]]
    with atomic_path(path) as partial:
        table.to_csv(
            partial, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
        )
