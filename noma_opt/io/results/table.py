"""A result as a CSV table, with a row for each user."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from noma_opt.errors import InputError
from noma_opt.io.results.fields import Field
from noma_opt.io.results.spreadsheet import spreadsheet_text


def write_csv(path: Path, fields: Mapping[str, Field]) -> None:
    """Write the users of `fields`, each beside the single values of its problem."""
    per_user = _columns_of_users(fields)
    shape = per_user["power"].shape
    batch = shape[:-2]
    per_problem = single_values(fields, batch)
    table: list[list[object]] = [
        [*(["problem"] if batch else []), "cluster", "position", *per_user, *per_problem]
    ]
    for number, index in enumerate(np.ndindex(batch)):
        shared = [
            cell(value[index] if isinstance(value, np.ndarray) else value) for value in per_problem.values()
        ]
        rows = list(_user_rows({name: values[index] for name, values in per_user.items()}))
        # With no users there is still one row, for the status and the message.
        for row in rows or [[""] * (2 + len(per_user))]:
            table.append([*([number] if batch else []), *row, *shared])
    write_rows(path, table)


def _columns_of_users(fields: Mapping[str, Field]) -> dict[str, np.ndarray]:
    """Arrays (..., L, places) of one shape. A common stream has the last place, and no user or rate."""
    columns = {name: np.asarray(fields.get(name)) for name in ("power", "rate")}
    if "users" in fields:
        columns = {"user": np.asarray(fields["users"]), **columns}
    shape = columns["power"].shape
    has_common_streams = "stream_rate" in fields and len(shape) >= 2
    of_users = (*shape[:-1], shape[-1] - 1) if has_common_streams else shape
    if len(shape) < 2 or any(columns[name].shape != of_users for name in columns.keys() - {"power"}):
        raise InputError(
            "A .csv result needs power and rate, and users if there are any, as arrays of clusters x users. "
            "Save other records as .npz, .mat or .json."
        )
    if has_common_streams:
        empty = np.full((*shape[:-1], 1), None)
        for name in columns.keys() - {"power"}:
            columns[name] = np.concatenate([columns[name], empty], axis=-1)
        columns["stream_rate"] = np.asarray(fields["stream_rate"])
    slot_length = np.asarray(fields.get("slot_length"))
    if slot_length.shape == (*shape[:-2], shape[-1]):
        columns["slot_length"] = np.broadcast_to(slot_length[..., None, :], shape)
    return columns


def single_values(fields: Mapping[str, Field], batch: tuple[int, ...]) -> dict[str, Field]:
    """The fields that have one value for each problem, or one for all."""
    return {
        name: value
        for name, value in fields.items()
        if not isinstance(value, np.ndarray) or (batch and value.shape == batch)
    }


def write_rows(path: Path, rows: Iterable[Iterable[object]]) -> None:
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    text = buffer.getvalue()
    # Excel reads UTF-8 only after a byte-order mark, which other readers are better off without.
    path.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig", newline="")


def _user_rows(per_user: Mapping[str, np.ndarray]) -> Iterator[list[object]]:
    for l, k in np.ndindex(per_user["power"].shape):
        user = per_user["user"][l, k] if "user" in per_user else None
        if user is None or user >= 0:
            yield [l, k, *(cell(values[l, k]) for values in per_user.values())]


def cell(value: object) -> object:
    """`value` as a table holds it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, str):
        return spreadsheet_text(value)
    return None if isinstance(value, float) and math.isnan(value) else value
