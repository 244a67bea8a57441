"""Finding the table among the lines of a text file: its heading, its rows and its index column."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from noma_opt.errors import InputError
from noma_opt.io.containers.text_cells import Row, looks_numeric

_INDEX_NAME = re.compile(r"#|unnamed: 0|(user|ue|rx|row|antenna)?[ _]?(id|idx|index|no\.?|number)?", re.I)
_SUMMARY_LABEL = re.compile(r"((grand |sub)?totals?|sum|mean|average):?", re.IGNORECASE)
_MATLAB_DISPLAY = re.compile(r"[-+.\de]+\s*\*|Columns? \d+( through \d+)?")


@dataclass(frozen=True)
class TextTable:
    """Rows of numbers, and the names of their columns (all empty without a header)."""

    path: Path
    rows: list[Row]
    header: list[str]

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def call(self, column: int) -> str:
        """What messages call a column."""
        return repr(self.header[column]) if self.header[column] else str(column + 1)

    def is_index(self, column: int) -> bool:
        """Whether a column numbers or labels the rows."""
        cells = self.cells(column)
        for row, cell in zip(self.rows, cells, strict=True):
            if _SUMMARY_LABEL.fullmatch(cell):
                raise InputError(f"{self.path}, line {row.line}: {cell!r} is not a user. Remove that line.")
        if any(self.header) and _INDEX_NAME.fullmatch(self.header[column]):
            numbers = [_whole_number(cell) for cell in cells if looks_numeric(cell)]
            return None not in numbers
        return _counts_up(cells) or not any(map(looks_numeric, cells))


def find_table(path: Path, rows: Sequence[Row]) -> TextTable:
    """The table in `rows`, below any titles and comments."""
    body = [row for row in rows if not row.is_comment]
    data = body[_first_data_row(path, body) :]
    above = [row for row in rows if row.line < data[0].line]
    for row in (*above, data[0]):
        if _MATLAB_DISPLAY.fullmatch(" ".join(row.cells).strip()):
            raise InputError(
                f"{path}, line {row.line}: this is MATLAB's screen display, which rounds, scales and wraps "
                "a matrix. Save it with writematrix(H, name) or save(name, 'H')."
            )

    longest = max(data, key=_length)
    width = _length(longest)
    if any(len(row.cells) < width for row in data):
        usual = Counter(map(_length, data)).most_common(1)[0][0]
        model = next(row for row in data if _length(row) == usual)
        odd = longest if usual < width else next(row for row in data if len(row.cells) < width)
        raise InputError(
            f"{path}, line {odd.line}: it has {_length(odd)} cell{'s' * (_length(odd) > 1)}, but line "
            f"{model.line} has {usual}. Correct that line, or save the file again if it was cut short."
        )

    headless = TextTable(path, data, [""] * width)
    room = min(len(row.cells) for row in data)
    for row in reversed(above):
        names = row.cells[: _length(row)]
        if width <= len(names) <= room:
            return TextTable(path, data, names)
        # R leaves out the name of the index column.
        if len(names) == width - 1 and headless.is_index(0):
            return TextTable(path, data, ["", *names])
    return headless


def _first_data_row(path: Path, rows: Sequence[Row]) -> int:
    counts = Counter(sum(map(looks_numeric, row.cells)) for row in rows[:200])
    del counts[0]
    if not counts:
        raise InputError(
            f"{path} holds no table of numbers. Save a row for each user and a column for each antenna, "
            "with values such as 0.5-2i."
        )
    usual = max(counts, key=lambda count: count * counts[count])

    # A row with a few bad cells counts as data, so that it is reported rather than skipped as a title.
    def is_data(row: Row) -> bool:
        numbers = sum(map(looks_numeric, row.cells))
        return numbers == sum(map(bool, row.cells)) or 2 * numbers >= usual

    start = next(position for position, row in enumerate(rows) if is_data(row))
    return start + (start + 1 < len(rows) and _numbers_the_columns(rows[start]))


def _numbers_the_columns(row: Row) -> bool:
    """Whether `row` is a header such as the 0,1,2 of pandas, or 1,1,2,2,3,3 or 1,2,3,1,2,3 over parts."""
    cells = [cell for cell in row.cells if looks_numeric(cell)]
    if not all(cell.isdigit() for cell in cells):
        return False
    middle = len(cells) // 2
    halves = ((cells[::2], cells[1::2]), (cells[:middle], cells[middle:]))
    return _counts_up(cells) or (middle > 2 and any(one == two and _counts_up(one) for one, two in halves))


def _whole_number(cell: str) -> int | None:
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        return None
    return int(number) if number.is_integer() else None


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether `cells` are 0, 1, 2, ... or 1, 2, 3, ..."""
    numbers = [_whole_number(cell) for cell in cells]
    return len(cells) > 1 and numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def _length(row: Row) -> int:
    """The number of cells, without the empty ones that a trailing separator leaves."""
    length = len(row.cells)
    while not row.cells[length - 1]:
        length -= 1
    return length
