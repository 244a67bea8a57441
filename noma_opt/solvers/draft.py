"""What a solver claims. `judging` measures the claim before it becomes a result."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel
from noma_opt.compiled.large_arrays import filled
from noma_opt.model.base import AnyProblem, Arrays
from noma_opt.model.rate_table import NetworkArrays
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.wiring import Wiring

OPTIMAL, CONVERGED, STALLED, INFEASIBLE, FAILED = range(5)
NEARLY_CLOSED = 1e-5
"""The gap up to which a solve that earns no certificate still counts as converged."""
HISTORY_COLUMNS = 4
_VALUE, _LAMBDA, _RESIDUAL, _OUTER = range(HISTORY_COLUMNS)  # In the order of the fields of `History`.


class WhatRan(NamedTuple):
    """The fields of a `Result` that say how it was found."""

    method: str
    solver: str
    reason: str


class DraftArrays(NamedTuple):
    """The arrays that a solver fills, one entry for each problem of the flat batch.

    A solver never claims `OPTIMAL`: only a measured gap earns that. `value` is the objective at the rate
    model's measurement of `power`; where it is left NaN, the objective of the `NativeTerms` is measured.
    `limit_price` (B, M + S) is the objective gained for each unit more of their limits: powers, then rates.
    """

    code: Ints
    power: Floats
    value: Floats
    bound: Floats
    cap_price: Floats
    floor_price: Floats
    limit_price: Floats
    iterations: Ints
    shortened: Ints


class FlatDraft(NamedTuple):
    """The same arrays for a solver that reads the rate table, with streams and users on one axis each.

    Attributes:
        sinr_price: (B, rows), the objective gained for each unit more of ln SINR in a row of the rate table.
        division: (B, shares), in what proportion each shared stream goes to its owners.
    """

    code: Ints
    power: Floats
    value: Floats
    bound: Floats
    cap_price: Floats
    floor_price: Floats
    limit_price: Floats
    iterations: Ints
    sinr_price: Floats
    division: Floats


@dataclass
class Draft:
    """A solver's claims, with a remark on those problems that need one.

    Attributes:
        row_prices: For the problems that a conic solver has priced, those of the rows of the users' terms.
        sinr_price: As in `FlatDraft`, and `division` too. They are None until `flat` is called.
    """

    arrays: DraftArrays
    remarks: dict[int, str] = field(default_factory=dict)
    history: Any = ()
    row_prices: dict[int, Floats] = field(default_factory=dict)
    sinr_price: Floats | None = None
    division: Floats | None = None

    @classmethod
    def blank(
        cls, arrays: Arrays | NetworkArrays, native: NativeTerms | None = None, limits: int = 0
    ) -> Draft:
        """All problems have failed in it. It prices the limits of `native`, or else so many `limits`."""
        size = len(arrays.gain)
        users = arrays.min_rate.shape
        streams = users if isinstance(arrays, Arrays) else (size, arrays.gain.shape[-1])
        if native is not None:
            limits = len(native.limit_matrix) + len(native.rate_matrix)
        code = np.empty(size, np.int64)
        code.fill(FAILED)
        return cls(
            DraftArrays(
                code=code,
                power=filled(streams, np.nan),
                value=filled((size,), np.nan),
                bound=filled((size,), np.nan),
                cap_price=filled(arrays.cap.shape, np.nan),
                floor_price=filled(users, np.nan),
                limit_price=filled((size, limits), np.nan),
                iterations=np.zeros(size, np.int64),
                shortened=np.zeros(size, np.int64),
            )
        )

    @property
    def reads_the_table(self) -> bool:
        """Whether a solver other than the paper's fast paths has had a hand in it."""
        return self.sinr_price is not None

    def flat(self, wiring: Wiring) -> FlatDraft:
        """Views of the arrays, so that what is written to them is in the draft."""
        drafted = self.arrays
        size = len(drafted.code)
        if self.sinr_price is None or self.division is None:
            self.sinr_price = np.full((size, wiring.receiver.shape[1]), np.nan)
            self.division = np.full((size, len(wiring.owner)), np.nan)
        return FlatDraft(
            code=drafted.code,
            power=drafted.power.reshape(size, len(wiring.band)),
            value=drafted.value,
            bound=drafted.bound,
            cap_price=drafted.cap_price,
            floor_price=drafted.floor_price.reshape(size, math.prod(drafted.floor_price.shape[1:])),
            limit_price=drafted.limit_price,
            iterations=drafted.iterations,
            sinr_price=self.sinr_price,
            division=self.division,
        )

    def adopt(self, b: int, other: Draft, theirs: int = 0) -> None:
        """Take the draft for problem `b` from problem `theirs` of `other`."""
        for target, source in zip(self.arrays, other.arrays, strict=True):
            target[b] = source[theirs]
        self.sinr_price = _with_row(self.sinr_price, len(self.arrays.code), b, other.sinr_price, theirs)
        self.division = _with_row(self.division, len(self.arrays.code), b, other.division, theirs)
        self.remarks[b] = other.remarks.get(theirs, "")
        self.row_prices.pop(b, None)
        if theirs in other.row_prices:
            self.row_prices[b] = other.row_prices[theirs]
        if len(self.arrays.code) == 1:
            self.history = other.history

    def keep_history(self, buffer: Floats) -> None:
        """Keep the rows that a kernel has logged in its `history_buffer`."""
        self.history = buffer[: self.arrays.iterations[0] if len(buffer) else 0]

    def keep_logged_rows(self, buffer: Floats, verbose: bool) -> None:
        """The same, where the rows are not the iterations. `buffer` was filled with NaN before."""
        unused = np.count_nonzero(np.isnan(buffer[:, _OUTER]))
        self.history = buffer[: len(buffer) - unused]
        for row, value in enumerate(self.history[:, _VALUE] if verbose else ()):
            print(f"{row}: objective {value:.10g}")

    def clear_lambdas(self) -> None:
        """For an objective that is no ratio, where a kernel has logged the value in place of λ."""
        self.history[:, _LAMBDA] = 0.0


def _with_row(array: Floats | None, size: int, b: int, source: Floats | None, theirs: int) -> Floats | None:
    """`array` (`size`, n), with row `b` taken from `source`. None stands for all NaN.

    `source` may be narrower, as one problem may have fewer rows than others of its batch.
    """
    if array is None and source is not None:
        array = np.full((size, source.shape[1]), np.nan)
    if array is not None:
        array[b] = np.nan
        if source is not None:
            array[b, : source.shape[1]] = source[theirs]
    return array


def history_buffer(problem: AnyProblem, rows: int) -> Floats:
    """Where a kernel logs its iterations: `rows` of them for a single problem, and none for a batch."""
    return np.empty((0 if problem.batch_shape else rows, HISTORY_COLUMNS))


@in_place_kernel
def log_iteration(
    history: Floats, row: int, value: float, dinkelbach_lambda: float, residual: float, outer: int
) -> None:
    if row < len(history):
        history[row, _VALUE] = value
        history[row, _LAMBDA] = dinkelbach_lambda
        history[row, _RESIDUAL] = residual
        history[row, _OUTER] = outer
