"""Conic programs as plain matrices, so that a step costs no more than the solver does.

Every variable is meant to be of order 1: whoever makes one multiplies it by its unit.
"""

from __future__ import annotations

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats

ZERO, NONNEG, SOC, PSD, EXP = CONES = range(5)


class Affine:
    """A vector of affine functions of a program's variables. Column 0 of `data` holds the constants."""

    __slots__ = ("data",)
    __array_ufunc__ = None

    def __init__(self, data: Floats) -> None:
        self.data = data

    @classmethod
    def fixed(cls, value: Any) -> Affine:
        return value if isinstance(value, Affine) else cls(np.asarray(value, float).reshape(-1, 1))

    @classmethod
    def stack(cls, parts: list[Any], width: int = 1) -> Affine:
        blocks = [cls.fixed(part).data for part in parts]
        width = max([width] + [block.shape[1] for block in blocks])
        data = np.zeros((sum(map(len, blocks)), width))
        first = 0
        for block in blocks:
            data[first : first + len(block), : block.shape[1]] = block
            first += len(block)
        return cls(data)

    @classmethod
    def interleave(cls, parts: list[Any]) -> Affine:
        """The first entry of each of the equally long `parts`, then the second, and so on."""
        data = cls.stack(parts).data
        return cls(data.reshape(len(parts), -1, data.shape[1]).swapaxes(0, 1).reshape(data.shape))

    @property
    def constant(self) -> Floats:
        return self.data[:, 0]

    @property
    def slope(self) -> Floats:
        """The largest coefficient of each entry, in magnitude."""
        return np.abs(self.data[:, 1:]).max(axis=1, initial=0.0)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, index: Any) -> Affine:
        return Affine(self.data[index].reshape(-1, self.data.shape[1]))

    def _combined(self, other: Any, operation: np.ufunc) -> Affine:
        mine = self.data
        theirs = Affine.fixed(other).data
        if mine.shape[1] == theirs.shape[1]:
            return Affine(operation(mine, theirs))
        rows = len(theirs) if len(mine) == 1 else len(mine)
        data = np.zeros((rows, max(mine.shape[1], theirs.shape[1])))
        data[:, : mine.shape[1]] = mine
        shared = data[:, : theirs.shape[1]]
        operation(shared, theirs, out=shared)
        return Affine(data)

    def __add__(self, other: Any) -> Affine:
        return self._combined(other, np.add)

    __radd__ = __add__

    def __neg__(self) -> Affine:
        return Affine(-self.data)

    def __sub__(self, other: Any) -> Affine:
        return self._combined(other, np.subtract)

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __mul__(self, factor: Any) -> Affine:
        return Affine(self.data * np.asarray(factor).reshape(-1, 1))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Affine:
        return Affine(self.data / np.asarray(divisor).reshape(-1, 1))

    def __rmatmul__(self, matrix: Floats) -> Affine:
        return Affine(np.atleast_2d(matrix) @ self.data)

    def sum(self) -> Affine:
        return Affine(self.data.sum(axis=0, keepdims=True))

    def at(self, x: Floats) -> Floats:
        return self.data[:, 0] + self.data[:, 1:] @ x[: self.data.shape[1] - 1]


class ConeRows(NamedTuple):
    """The rows of each second-order cone, of each matrix, and of all exponential cones."""

    second_order: list[slice]
    matrices: list[slice]
    exponential: slice


class Cones(NamedTuple):
    """How the rows of a program split into cones, in this order. `psd` holds the matrices' sides.

    A matrix is its lower triangle by columns, with √2 on the entries off the diagonal. An exponential cone
    holds (x, y, z) with y exp(x / y) ≤ z.
    """

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int

    def parts(self) -> ConeRows:
        lengths = [*self.soc, *(side * (side + 1) // 2 for side in self.psd), 3 * self.exp]
        ends = list(accumulate(lengths, initial=self.zero + self.nonneg))
        rows = list(map(slice, ends, ends[1:]))
        return ConeRows(rows[: len(self.soc)], rows[len(self.soc) : -1], rows[-1])


class Standard(NamedTuple):
    """Maximise `gain` · x, with `matrix` @ x + `offset` in the `cones`."""

    gain: Floats
    matrix: Floats
    offset: Floats
    cones: Cones


class Handle(NamedTuple):
    """Where linear rows went: those `kept`, divided by `scale`, from row `first` of their kind."""

    kind: int
    first: int
    kept: Any
    scale: Floats


class Program:
    """A conic program under construction.

    Attributes:
        assumed: Functions that are at least 0 at every point that matters. Only proofs use them.
        within: Likewise, variables that need be no larger in magnitude than the largest of some functions.
        cone_owners: For each kind of cone, the name of the first term that needs it.
    """

    def __init__(self) -> None:
        self.size = 0
        self.assumed: list[Affine] = []
        self.within: list[tuple[Affine, Affine]] = []
        self.cone_owners: dict[int, str] = {}
        self._rows: list[list[Affine]] = [[] for _ in CONES]
        self._sides: list[list[int]] = [[] for _ in CONES]

    def variables(self, count: int) -> Affine:
        self.size += count
        return Affine(np.eye(count, self.size + 1, self.size + 1 - count))

    def require(self, rows: Affine, *, equal: bool = False) -> Handle:
        """Keep `rows` at or above 0, or at 0. Rows that always hold are left out."""
        kind = ZERO if equal else NONNEG
        first = sum(len(each.data) for each in self._rows[kind])
        if not len(rows):
            return Handle(kind, first, np.zeros(0, bool), np.zeros(0))
        slope = rows.slope
        constant = rows.constant
        can_fail = (slope > 0) | (np.abs(constant) > 0 if equal else constant < 0)
        kept = can_fail & (constant < np.inf)
        scale = np.maximum(slope, np.abs(constant))[kept]
        with np.errstate(invalid="ignore"):
            scaled = rows.data[kept] / scale[:, None]
        scaled[:, 0][scale == np.inf] = -1.0
        self._rows[kind].append(Affine(scaled))
        return Handle(kind, first, kept, scale)

    def confine(self, kind: int, rows: Affine, sides: list[int] | None = None) -> None:
        """Keep `rows` in cones of one `kind`, which are as many as `sides` or as the rows make."""
        self._rows[kind].append(rows)
        self._sides[kind] += sides or []

    def count(self, kind: int) -> int:
        """How many second-order cones, or how many matrices, there are so far."""
        return len(self._sides[kind])

    def under_log(self, low: Affine, argument: Affine) -> None:
        """`low` ≤ ln(`argument`), entry by entry."""
        self.confine(EXP, Affine.interleave([low, np.ones(len(low)), argument]))

    def standard(self, objective: Affine) -> Standard:
        data = Affine.stack([objective, *(rows for kind in self._rows for rows in kind)], self.size + 1).data
        zero, nonneg, _, _, exp = (sum(map(len, kind)) for kind in self._rows)
        cones = Cones(zero, nonneg, self._sides[SOC], self._sides[PSD], exp // 3)
        return Standard(data[0, 1:], data[1:, 1:], data[1:, 0], cones)
