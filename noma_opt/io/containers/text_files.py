"""Reading a text table: which columns hold the coefficients, whole or as real and imaginary parts."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from noma_opt.errors import InputError, keywords, spelled_choice
from noma_opt.io.containers.stored import Contents, StoredArray, join_parts
from noma_opt.io.containers.text_cells import looks_numeric, parse_numbers, read_rows
from noma_opt.io.containers.text_table import TextTable, find_table

_LAYOUTS = {
    "pairs": "real and imaginary columns in pairs",
    "halves": "real columns then imaginary columns",
    "plain": "one coefficient a column",
}
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_PART_WORDS = (({"re", "real"}, {"im", "imag", "imaginary"}), ({"i"}, {"q"}), ({"r"}, {"i"}))


def read_text(path: Path, layout: str | None, *, real: bool = False) -> Contents:
    """The matrix in a text file. `layout` is the value of `columns`, which `real` values do not need."""
    if layout is not None:
        layout = spelled_choice("columns", layout, _LAYOUTS)
    rows, separator = read_rows(path)
    table = find_table(path, rows)
    found = [separator]
    if above := sum(row.line < table.rows[0].line for row in rows):
        found.append(f"{above} heading line{'s' * (above > 1)}")
    first = next(column for column in range(len(table.header)) if any(table.cells(column)))
    if first + 1 < len(table.header) and table.is_index(first):
        found.append("an index column")
        first += 1
    candidates = range(first, len(table.header))
    # Remarks and spacers go, while a column that is named but empty stays, to be reported if it is needed.
    columns = [
        column
        for column in candidates
        if any(looks_numeric(row.cells[column]) for row in table.rows)
        or (table.header[column] and not any(table.cells(column)))
    ]

    if real and layout is None:
        # Beside a run of names such as beam1, beam2, the others hold labels or positions.
        numbered = [column for column in columns if re.search(r"\d", table.header[column])]
        layout, columns = "plain", numbered if len(numbered) > 1 else columns
    values, used, how = _coefficients(table, columns, layout)
    if values.shape[1] == 1 and len(values) > 1:
        raise InputError(
            f"{path} has one coefficient a line. Save a table with a row for each user and a column "
            "for each antenna."
        )
    found.append(how)
    if order := _numbered_order([table.header[column] for column in used[: values.shape[1]]]):
        values = values[:, order]
        found.append("sorted by the numbers in the header")
    notes = []
    if unused := sorted(set(candidates) - set(used)):
        names = ", ".join(map(table.call, unused))
        notes.append(f"Columns that hold no channel coefficients were left out: {names}.")
    return Contents(
        f"text ({'; '.join(found)})",
        [StoredArray.in_memory("", values)],
        notes=notes,
        columns_are_users=all({"user", "ue"} & set(_words(table.header[column])) for column in used),
    )


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def _numbered_order(names: Sequence[str]) -> list[int] | None:
    """The order of `names`, if they differ only in one number and are out of order, as in h1, h10, h2."""
    numbers = [re.findall(r"\d{1,9}", name) for name in names]
    if len({re.sub(r"\d+", "", name) for name in names}) > 1 or any(len(found) != 1 for found in numbers):
        return None
    order = sorted(range(len(names)), key=lambda position: int(numbers[position][0]))
    return order if order != sorted(order) and len(set(names)) == len(names) else None


def _has_imaginary_part(cell: str) -> bool:
    return cell.rstrip(") ").endswith(("i", "j", "I", "J")) and looks_numeric(cell)


def _coefficients(
    table: TextTable, columns: list[int], layout: str | None
) -> tuple[np.ndarray, Sequence[int], str]:
    """The matrix, the columns that it came from, and a phrase on how they were read."""
    path = table.path
    written_complex = [
        column for column in columns if any(_has_imaginary_part(row.cells[column]) for row in table.rows)
    ]
    if written_complex:
        if layout not in (None, "plain"):
            raise InputError(f"{path} holds complex numbers, not their parts. Leave out `columns`.")
        used = columns if layout else _complex_columns(table, columns, written_complex)
        _require_complete_ending(table, used)
        return parse_numbers(path, table.rows, used), used, "complex numbers"

    named = _named_parts(table, columns)
    if named is not None:
        real, imaginary = named
        how = "real and imaginary columns as named"
        if layout is not None and _split_columns(sorted(real + imaginary), layout) != named:
            raise InputError(
                f"{keywords(columns=layout)} contradicts the header of {path}, which names the real and "
                "imaginary parts. Leave out `columns`, or correct the header."
            )
    elif layout != "plain" and any("phase" in _words(table.header[column]) for column in columns):
        raise InputError(f"{path} holds magnitudes and phases. Save real and imaginary parts instead.")
    elif layout in ("pairs", "halves") and len(columns) % 2 == 0:
        real, imaginary = _split_columns(columns, layout)
        how = _LAYOUTS[layout]
    else:
        values = parse_numbers(path, table.rows, columns)
        if layout != "plain":
            raise InputError(_explain_layouts(path, len(columns)))
        return values.real, columns, _LAYOUTS["plain"]
    parts = parse_numbers(path, table.rows, real + imaginary).real
    return join_parts(parts[:, : len(real)], parts[:, len(real) :]), real + imaginary, how


def _split_columns(columns: list[int], layout: str) -> tuple[list[int], list[int]]:
    if layout == "pairs":
        return columns[::2], columns[1::2]
    middle = len(columns) // 2 if layout == "halves" else len(columns)
    return columns[:middle], columns[middle:]


def _explain_layouts(path: Path, count: int) -> str:
    if count % 2:
        return (
            f"{path} has {count} columns of real numbers, which cannot all pair up as real and imaginary "
            'parts. Remove any column that is not a channel or, for real channels, give `columns="plain"`.'
        )
    return (
        f"{path} has {count} columns of real numbers, and does not say which are imaginary parts. Pick one:\n"
        f'  `columns="pairs"`    (re, im, re, im, ...: {count // 2} coefficients a row)\n'
        f'  `columns="halves"`   (re, re, ..., im, im, ...: {count // 2} coefficients a row)\n'
        f'  `columns="plain"`    (real channels: {count} coefficients a row)'
    )


def _complex_columns(table: TextTable, columns: list[int], written_complex: list[int]) -> list[int]:
    """The columns of coefficients in a table of complex numbers, which may also hold positions."""

    def stem(column: int) -> str:
        return re.sub(r"\d+", "", table.header[column]).strip().lower()

    stems = {stem(column) for column in written_complex}
    others = set(columns) - set(written_complex)
    for column in sorted(others):
        if not table.header[column] and any(cell.strip("0.,-") for cell in table.cells(column)):
            raise InputError(
                f"{table.path}, column {column + 1}: it has no complex numbers, unlike the others. "
                'Remove it or, if it is an antenna too, give `columns="plain"`.'
            )
    return [column for column in columns if not table.header[column] or stem(column) in stems]


def _require_complete_ending(table: TextTable, columns: list[int]) -> None:
    """Raise if the very last number alone has no imaginary part: what is left of `0.52-1i` can be `0.5`."""
    last = table.rows[-1]
    real = (row for row in table.rows for column in columns if not _has_imaginary_part(row.cells[column]))
    cell = last.cells[columns[-1]]
    if cell.strip("0") and not _has_imaginary_part(cell) and next(real) is last and next(real, None) is None:
        raise InputError(
            f"{table.path}, line {last.line}: only the last value, {cell[:60]!r}, has no imaginary part. "
            "Save the file again if it was cut short, or add +0i."
        )


def _named_parts(table: TextTable, columns: list[int]) -> tuple[list[int], list[int]] | None:
    """The real columns and the imaginary column of each, if the header names them."""
    words = {column: _words(table.header[column]) for column in columns}
    for spellings in _PART_WORDS:
        real, imaginary = ([column for column in columns if part & set(words[column])] for part in spellings)
        if not real or not imaginary or set(real) & set(imaginary):
            continue
        # Each column is known by the rest of its name and, where names repeat, by how often that occurred.
        keyed: list[dict[tuple[str, int], int]] = []
        for part, members in zip(spellings, (real, imaginary), strict=True):
            seen: Counter[str] = Counter()
            keyed.append({})
            for column in members:
                rest = " ".join(word for word in words[column] if word not in part)
                keyed[-1][rest, seen[rest]] = column
                seen[rest] += 1
        for key, column in (keyed[0] | keyed[1]).items():
            if key not in keyed[0] or key not in keyed[1]:
                raise InputError(
                    f"{table.path}: the column {table.call(column)} has no matching "
                    f"{'imaginary' if key in keyed[0] else 'real'} part. Name them in pairs, as in re1, im1."
                )
        return real, [keyed[1][key] for key in keyed[0]]
    return None
