"""A network's result as a CSV table, with a row for each stream, user and transmitter, and back."""

import csv
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.results.fields import TYPES_FIELD, VERSION_FIELD, Field, describe
from noma_opt.io.results.table import cell, single_values, write_rows

ONLY_OF_NETWORKS = (
    "Any .csv file but a network's result is a table for a spreadsheet or pandas.read_csv. "
    "Only .npz, .mat and .json files hold a whole result."
)
_FIELDS_OF_KIND = {
    "stream": ("power", "stream_rate"),
    "user": ("rate", "floor_price"),
    "transmitter": ("transmitter_power", "cap_price"),
}
_KIND_OF_FIELD = {name: kind for kind, names in _FIELDS_OF_KIND.items() for name in names}
_KEYS = ("problem", "kind", "number")


def is_of_a_network(fields: Mapping[str, Field]) -> bool:
    """Rate splitting in clusters has streams too, but on one axis more than the transmitters have."""
    if "stream_rate" not in fields:
        return False
    of_streams = np.asarray(fields["stream_rate"])
    of_transmitters = np.asarray(fields.get("cluster_power", of_streams))
    return of_streams.ndim <= of_transmitters.ndim


def write_network_csv(path: Path, fields: Mapping[str, Field], version: int) -> None:
    """Write the streams, users and transmitters of `fields`, each beside the single values of its problem."""
    listed = {name: np.asarray(fields[name]) for name in _KIND_OF_FIELD if name in fields}
    batch = listed["stream_rate"].shape[:-1]
    counts = {_KIND_OF_FIELD[name]: values.shape[-1:] for name, values in listed.items()}
    for name, values in listed.items():
        if not values.ndim or values.shape != batch + counts[_KIND_OF_FIELD[name]]:
            raise InputError(
                f"A .csv result needs {name} as an array with an entry for each {_KIND_OF_FIELD[name]}. "
                "Save other records as .npz, .mat or .json."
            )
    single = single_values(fields, batch)
    if taken := single.keys() & _KEYS:
        raise InputError(f"The table uses the name {taken.pop()} itself. Rename that field.")
    single = {name: " ".join(value) if isinstance(value, list) else value for name, value in single.items()}
    # The table has its own way to write an infinity, so the places of those are left out.
    types = {
        name: {key: entry for key, entry in describe(value).items() if "inf" not in key}
        for name, value in (listed | single).items()
    }

    def rows() -> Iterator[list[object]]:
        for problem, index in enumerate(np.ndindex(batch)):
            shared = [
                cell(value[index] if isinstance(value, np.ndarray) else value) for value in single.values()
            ]
            for kind, (count,) in counts.items():
                for number in range(count):
                    own = [
                        cell(values[(*index, number)]) if _KIND_OF_FIELD[name] == kind else None
                        for name, values in listed.items()
                    ]
                    yield [problem, kind, number, *own, *shared, version]

    # A batch with no problem still has one row, for what is not an array.
    not_arrays = [
        None if isinstance(value, np.ndarray) else cell(value) for value in (listed | single).values()
    ]
    table: list[list[object]] = list(rows()) or [[*(None for _ in _KEYS), *not_arrays, version]]
    for place, row in enumerate(table):
        row.append(None if place else json.dumps(types))
    table.insert(0, [*_KEYS, *types, VERSION_FIELD, TYPES_FIELD])
    first_column = 0 if batch else 1
    write_rows(path, (row[first_column:] for row in table))


def read_network_csv(path: Path) -> dict[str, Any]:
    """What `write_network_csv` wrote, in whatever order the rows now are. Any other table is refused."""
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        reader = csv.DictReader(file, restval="")
        if TYPES_FIELD not in (reader.fieldnames or ()):
            raise InputError(f"Cannot load {path}. {ONLY_OF_NETWORKS}")
        rows = list(reader)
    first = next((row for row in rows if row[TYPES_FIELD]), None)
    if first is None or not all(row[VERSION_FIELD] for row in rows):
        raise ValueError("a row is missing or incomplete")
    types = json.loads(first[TYPES_FIELD])
    rows = sorted((row for row in rows if row["kind"]), key=lambda row: (_problem(row), int(row["number"])))
    one_for_each_problem = {_problem(row): row for row in rows}.values()
    stored: dict[str, Any] = {VERSION_FIELD: float(first[VERSION_FIELD]), TYPES_FIELD: types}
    for name, description in types.items():
        if name in _KIND_OF_FIELD:
            stored[name] = [
                _value(row[name], description) for row in rows if row["kind"] == _KIND_OF_FIELD[name]
            ]
        elif "shape" in description:
            stored[name] = [_value(row[name], description) for row in one_for_each_problem]
        else:
            stored[name] = _value(first[name], description)
    return stored


def _problem(row: Mapping[str, str]) -> int:
    return int(row.get("problem", 0))


def _value(text: str, description: Mapping[str, Any]) -> object:
    kind = description.get("dtype", description["type"])
    if kind in ("str", "texts", "none"):
        return text.removeprefix("'")
    if kind == "bool":
        return text.lower() == "true"
    if "int" in kind:
        return int(text)
    return (complex if "complex" in kind else float)(text or "nan")
