"""Writing a `LogProgram` down entry by entry, and sorting it into blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats, Ints
from noma_opt.solvers.log_difference.program import NO_LEVEL, BlockRows


class Entries(NamedTuple):
    """The entries of a sparse matrix."""

    row: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, matrix: Floats, columns: Ints) -> "Entries":
        """Those of a dense `matrix`, whose columns stand for the variables `columns`."""
        row, column = np.nonzero(matrix)
        return cls(row, columns[column], matrix[row, column])

    @classmethod
    def diagonal(cls, columns: Ints, value: ArrayLike) -> "Entries":
        """A row for each of the variables `columns`."""
        return cls(np.arange(len(columns)), columns, np.broadcast_to(np.asarray(value, float), len(columns)))


class SortedRows(NamedTuple):
    """The fields of `LogProgram` that hold its rows.

    Attributes:
        place: Where each row that was written stands among the program's limits.
    """

    rows: BlockRows
    subtracted: Ints
    added: Ints
    border: Floats
    limit: Floats
    place: Ints


class BlockSpan(NamedTuple):
    """The first and the last block that each row names."""

    first: Ints
    last: Ints


class Blocks:
    """The order of the variables, which puts those of a block together, and else keeps them as they were.

    Attributes:
        place: (n,), where each variable stands in the program.
        start: `LogProgram.block_start`.
    """

    def __init__(self, block: Ints) -> None:
        self._block = np.unique(block, return_inverse=True)[1]
        self.place = np.argsort(np.argsort(self._block, kind="stable"))
        self.start = np.concatenate([[0], np.bincount(self._block).cumsum()])
        self._width = np.diff(self.start).max()

    def ordered(self, values: np.ndarray) -> np.ndarray:
        """`values`, which has an entry for each variable as it was written, in the program's order."""
        result = np.empty_like(values)
        result[self.place] = values
        return result

    def span(self, entries: Entries, rows: int) -> BlockSpan:
        first, last = np.full(rows, len(self.start)), np.full(rows, -1)
        np.minimum.at(first, entries.row, self._block[entries.column])
        np.maximum.at(last, entries.row, self._block[entries.column])
        return BlockSpan(first, last)

    def within(self, entries: Entries, block: Ints) -> BlockRows:
        """The rows of `entries`, each of which lies within its `block`."""
        first = self.start[block]
        column = self.place[entries.column] - first[entries.row]
        coefficient = np.zeros((len(block), self._width))
        np.add.at(coefficient, (entries.row, column), entries.value)
        size = np.zeros(len(block), np.int64)
        np.maximum.at(size, entries.row, column + 1)
        return BlockRows(first, size, coefficient)


class RowList:
    """Rows as they are written, in any order."""

    def __init__(self) -> None:
        self._entries: list[Entries] = []
        self._limit: list[Floats] = []
        self._subtracted: list[Ints] = []
        self._added: list[Ints] = []
        self._count = 0

    def add(
        self, *parts: Entries, limit: Floats, subtracted: ArrayLike = NO_LEVEL, added: ArrayLike = NO_LEVEL
    ) -> Ints:
        """Add rows whose linear part is the sum of `parts`, and return their numbers."""
        first = self._count
        self._count += len(limit)
        self._entries += [part._replace(row=part.row + first) for part in parts]
        self._limit.append(limit)
        self._subtracted.append(np.full(len(limit), subtracted))
        self._added.append(np.full(len(limit), added))
        return np.arange(first, self._count)

    def sorted_into(self, blocks: Blocks, levels: BlockRows) -> SortedRows:
        """A row that names several blocks, or none, goes to the border."""
        entries = Entries._make(map(np.concatenate, zip(*self._entries, strict=True)))
        limit = np.concatenate(self._limit)
        first, last = blocks.span(entries, self._count)
        is_inner = first == last
        inner = int(is_inner.sum())
        order = np.argsort(~is_inner, kind="stable")
        place = np.argsort(order)

        entries = entries._replace(row=place[entries.row])
        of_inner = Entries._make(part[entries.row < inner] for part in entries)
        of_border = Entries._make(part[entries.row >= inner] for part in entries)
        rows = blocks.within(of_inner, first[is_inner])
        subtracted = np.concatenate(self._subtracted)[is_inner]
        added = np.concatenate(self._added)[is_inner]
        level_size = np.append(levels.size, 0)  # The last is that of `NO_LEVEL`.
        size = np.maximum(rows.size, np.maximum(level_size[subtracted], level_size[added]))
        border = np.zeros((self._count - inner, len(blocks.place)))
        np.add.at(border, (of_border.row - inner, blocks.place[of_border.column]), of_border.value)
        return SortedRows(rows._replace(size=size), subtracted, added, border, limit[order], place)
