"""A finished study, read from its Parquet file."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from noma_opt.errors import InputError
from noma_opt.pickling.state import public_state
from noma_opt.studies.differences import paired_differences
from noma_opt.studies.measurements import COLUMNS, Measurements
from noma_opt.studies.parameters import shown_text
from noma_opt.studies.storage.folder import RECORD, RESULTS
from noma_opt.studies.storage.record import (
    Record,
    parse_record,
    recorded_grid,
    recorded_points,
    row_parameters,
    scheme_names,
)
from noma_opt.studies.storage.table import label_rows, record_text, table_values, with_all_columns
from noma_opt.studies.summary import summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LINES = 60
_SAME = 1e-5  # A relative spread over the drops that rounding explains, also in single precision.
_SHOWN = {
    "EE all": "energy_efficiency_outage_as_zero",
    "EE common": "energy_efficiency_common",
    "SE all": "sum_rate_outage_as_zero",
}
_LEGEND = (
    "EE in bit/s/Hz/W and SE in bit/s/Hz, with 95% intervals. 'all' counts an outage as zero; "
    "'common' is the mean\nover the drops that every scheme serves at that point."
)


def as_folder(path: object, name: str) -> Path:
    """The path that the argument called `name` gives."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`{name}` must be the name of a folder, not {path!r:.60}.")
    return Path(os.path.expanduser(path))


@contextmanager
def _opened(path: Path) -> Iterator[tuple[pq.ParquetFile, Record]]:
    with path.open("rb") as file:
        try:
            parquet = pq.ParquetFile(file, page_checksum_verification=True)
            yield parquet, parse_record(record_text(parquet.schema_arrow), path)
        except (pa.ArrowInvalid, OSError) as error:
            raise InputError(f"{path} is damaged, or is no Parquet file. Run its study again.") from error


def _with_interval(row: Any, column: str, form: str) -> str:
    """Such as `4.259 +-0.031`."""
    value, half = row[column], row[f"{column}_ci95"]
    return (
        "-"
        if pd.isna(value)
        else f"{value:{form}}" + ("" if pd.isna(half) else f" +-{half:{form.lstrip('+')}}")
    )


def _row_groups(parquet: pq.ParquetFile) -> Iterator[pa.Table]:
    return (parquet.read_row_group(i, use_threads=False) for i in range(parquet.num_row_groups))


def _blocks(tables: Iterable[pa.Table], rows: int) -> Iterator[Measurements]:
    """Of `tables` that each hold whole drops, with that many `rows` a drop."""
    return (
        Measurements(table["drop"][0].as_py(), range(rows), table_values(table, rows)) for table in tables
    )


class Sweep:
    """The results of a study. Printing it gives the means and the outage rates.

    Args:
        path: Its `results.parquet`. Get a sweep from `run_study` or `load_sweep`, rather than make one.

    Attributes:
        summary: A row for each point and scheme; the page on studies lists the columns.
        record: The study, the seed, the number of drops and the versions, as stored with the table.
        notes: Sentences on anything that deserves a look.

    Examples:
        >>> import noma_opt as no
        >>> sweep = no.run_study(no.Study(drops=3), progress=False)
        >>> len(sweep.table), list(sweep.summary.scheme)
        (6, ['NOMA', 'OMA'])
    """

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        with _opened(path) as (parquet, self.record):
            self._points, labels = recorded_points(self.record), label_rows(self.record)
            blocks = _blocks(_row_groups(parquet), len(labels))
            self.summary = summarise(blocks, labels.to_pandas(), row_parameters(self.record, "clusters"))
        self.notes = (*self.record.get("notes", ()), *self._doubts())

    def __getstate__(self) -> dict[str, Any]:
        return public_state(self, without=("_path", "_points")) | {"path": str(self._path)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._path = Path(vars(self).pop("path", None) or state["_path"])  # The second is from 0.2.0.
        self._points = recorded_points(self.record)

    @contextmanager
    def _reopened(self) -> Iterator[pq.ParquetFile]:
        with _opened(self._path) as (parquet, record):
            if record != self.record:
                raise InputError(f"{self._path} has been rewritten since. Read it again with load_sweep.")
            yield parquet

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each drop, point and scheme. It is read into memory on first use."""
        with self._reopened() as parquet:
            return with_all_columns(parquet.read()).to_pandas()

    def differences(self, against: str) -> pd.DataFrame:
        """How far each other scheme leads the one called `against`, at each point.

        Schemes share their drops, so these intervals are usually far narrower than those of the means. The
        columns are named as in `summary`, and outages count as they do there. `..._percent` is the lead over
        the mean of `against`.

        Examples:
            >>> import noma_opt as no
            >>> lead = no.run_study(no.Study(drops=3), progress=False).differences("OMA")
            >>> lead.scheme.item(), lead.drops_ahead.item()
            ('NOMA', 3)
        """
        labels = label_rows(self.record).to_pandas()
        with ExitStack() as files:
            tables: Iterable[pa.Table]
            if "table" in vars(self):  # A study without a folder has no file.
                in_order = self.table.sort_index()
                tables = [pa.Table.from_pandas(in_order[["drop", *COLUMNS]])]
            else:
                tables = _row_groups(files.enter_context(self._reopened()))
            return paired_differences(_blocks(tables, len(labels)), labels, self.summary, against)

    def plot(self, against: str | None = None) -> "Figure":
        """The efficiencies, the outage and the clusters formed, along the first varied parameter.

        Args:
            against: The name of a scheme, to draw the others' `differences` from it instead, in percent.
        """
        from noma_opt.studies.drawing import draw_differences, draw_summary

        grid, title = recorded_grid(self.record), self.record["title"]
        if against is None:
            return draw_summary(self.summary, grid, title)
        return draw_differences(self.differences(against), grid, title, scheme_names(self.record))

    def _doubts(self) -> Iterator[str]:
        meanings = {
            "failed": "failed: the solver found neither an allocation nor a proof that there is none. They "
            "count as outage, apart from the infeasible ones",
            "violated": "have powers that break a floor, a cap or a constraint, and count as outage",
            "stalled": "stalled: they are feasible and count as served, but did not converge",
            "no_clusters": "had no cluster at all, and count as outage",
            "short_of_clusters": "had fewer clusters than asked",
        }
        for column, meaning in meanings.items():
            if count := self.summary[column].sum():
                yield f"{count:,} of {self.summary['drops'].sum():,} rows {meaning}."
        mean, half = (self.summary[f"energy_efficiency_outage_as_zero{end}"] for end in ("", "_ci95"))
        if mean.any() and (half * self.record["drops"] ** 0.5 <= _SAME * mean).all():
            yield (
                f"All {self.record['drops']:,} drops give identical results, so they amount to one drop, and "
                "intervals of zero say nothing. Check that the snapshots of the channels differ."
            )

    def _line(self, row: Any) -> dict[str, str]:
        return {
            **{name: shown_text(name, value) for name, value in self._points[row["point"]].items()},
            "scheme": row["scheme"],
            **{title: _with_interval(row, column, ".3f") for title, column in _SHOWN.items()},
            "outage": f"{row['outage']:.1%}",
            "common": f"{row['common_drops']:,}",
            "formed": "-" if pd.isna(row["clusters_formed"]) else f"{row['clusters_formed']:.2f}",
        }

    def __str__(self) -> str:
        source = self.record["channel_report"] or (
            "given channels" if self.record["study"]["channels"] else f"seed {self.record['seed']}"
        )
        shown = pd.DataFrame(map(self._line, self.summary.head(_MOST_LINES).to_dict("records")))
        lines = [f"{self.record['title'] or 'Study'}: {self.record['drops']:,} drop(s), {source}"]
        lines.append(shown.to_string(index=False))
        if len(self.summary) > len(shown):
            lines.append(f"The summary has {len(self.summary) - len(shown):,} more rows.")
        return "\n".join([*lines, _LEGEND, *self.notes])

    def __repr__(self) -> str:
        schemes = len(self.record["study"]["schemes"])
        return f"Sweep({self.record['drops']} drops, {len(self._points)} points, {schemes} schemes)"


def differences_text(sweep: Sweep, differences: pd.DataFrame) -> str:
    """The leads in percent among the `differences` of `sweep`, as a table to print."""
    points = recorded_points(sweep.record)
    shown = pd.DataFrame(
        {
            **{name: shown_text(name, value) for name, value in points[row["point"]].items()},
            "scheme": row["scheme"],
            **{title: _with_interval(row, f"{column}_percent", "+.2f") for title, column in _SHOWN.items()},
            "ahead": f"{row['drops_ahead']:,}",
            "behind": f"{row['drops_behind']:,}",
        }
        for row in differences.head(_MOST_LINES).to_dict("records")
    )
    lines = [f"Lead over {differences['against'][0]} in percent, and the drops ahead and behind in EE:"]
    lines.append(shown.to_string(index=False))
    if len(differences) > len(shown):
        lines.append(f"There are {len(differences) - len(shown):,} more rows.")
    return "\n".join(lines)


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read the results of a study, which this or any earlier version of the package stored.

    Args:
        path: The study's folder, or its `results.parquet` wherever that has been copied.

    Raises:
        InputError: There is no finished study, the file is damaged, or its format is newer than the package.

    Examples:
        >>> import noma_opt as no
        >>> _ = no.run_study(no.Study(drops=3), "out/small", progress=False)
        >>> no.load_sweep("out/small")
        Sweep(3 drops, 1 points, 2 schemes)
    """
    file = as_folder(path, "path")
    if file.is_dir() and (file / RECORD).exists() and not (file / RESULTS).exists():
        raise InputError(f"The study in {file} is not finished. Run it again to resume.")
    file = file / RESULTS if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"{file} does not exist. Name the folder that a sweep wrote to.")
    return Sweep(file)
