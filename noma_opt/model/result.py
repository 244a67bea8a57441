"""The one result type of every method."""

from __future__ import annotations

import math
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Any

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.remarks import Remark, Remarks, as_data, remark_at, texts
from noma_opt.pickling.state import public_state, restore_fields

GainPrices = Callable[[bool], Floats]
"""Works out `Result.gain_price`. If its argument is true, it gives that of the problem as a network instead:
(..., R, S), with a gain for each stream, with padding kept, and with the distortion held."""


class Status(StrEnum):
    """What a result promises. The first three, and `FEASIBLE`, come with a feasible allocation.

    Examples:
        >>> import noma_opt as no
        >>> no.solve(no.Problem([[[1e4], [1e3]]], min_rate=6)).status == "infeasible"
        True
    """

    OPTIMAL = "optimal"
    """Within the `gap` asked for, 1e-7 by default, of a proved upper bound."""
    CONVERGED = "converged"
    """The method reached its fixed point. No claim to be globally optimal."""
    STALLED = "stalled"
    """Feasible, but the method did not converge."""
    INFEASIBLE = "infeasible"
    """Proved to have no feasible allocation."""
    FAILED = "failed"
    """Neither an allocation nor a proof that there is none."""
    FEASIBLE = "feasible"
    """Powers that were given, not solved for, and that meet every constraint."""
    VIOLATED = "violated"
    """Powers that were given, and that break a constraint. They keep their rates, but earn no objective."""


@dataclass(frozen=True, eq=False)
class History:
    """The iterations of one solve, an entry each.

    Attributes:
        value: The objective at the iterate, which in `sca` and in branch and bound is feasible.
        efficiency: Dinkelbach's λ during the iteration; 0 if the objective is no ratio.
        residual: What the method drives to 0: the relative change of the powers (`block`), the relative
            duality gap (`global`), or the relative gain of the step (`sca`).
        outer: The number of the Dinkelbach round; in branch and bound, the nodes so far.
    """

    value: Floats
    efficiency: Floats
    residual: Floats
    outer: Ints

    @classmethod
    def from_rows(cls, rows: Any) -> History:
        """From rows of (value, efficiency, residual, outer)."""
        table = np.array(rows, dtype=float).reshape(-1, 4)
        return cls(table[:, 0], table[:, 1], table[:, 2], table[:, 3].astype(np.int64))

    def __len__(self) -> int:
        return len(self.value)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An allocation and what is known about it. All figures are measured from `power` by the rate model.

    A batch has its leading axes (...) on every array, and `result[i]` picks from them. Numbers are NaN where
    there is no allocation, or where the method does not give them.

    Attributes:
        status: (...), a `Status`.
        power: (..., L, K), or (..., S) in a network; in watts.
        rate: (..., L, K), or (..., U) in a network; in bit/s/Hz.
        cluster_power: (..., L), in watts; the time average for OMA. It is also called `transmitter_power`.
        consumed_power: (...), amplifiers and circuits, in watts.
        value: (...), the problem's objective.
        upper_bound: (...), a value of the objective that no feasible allocation exceeds.
        cap_price: (..., L) or (..., T), the objective gained per extra watt of cap.
        floor_price: The shape of `rate`: the objective gained per bit/s/Hz less of `min_rate`.
        iterations: (...), sweeps (`block`), Newton or Dinkelbach steps (`global`), or convex steps (`sca`).
        shortened_steps: (...), how many sweeps of `block` had to be cut short.
        method: The method that ran.
        solver: The solver that it used.
        reason: Why this method and solver.
        history: The iterations. A batch keeps none, to save memory.
        constraint_price: An array for each of the problem's `constraints`: the objective gained per unit by
            which it is relaxed, in its own unit. Its shape is (...) and then that of the constraint; those of
            a list are joined into one axis. For an equation, the unit is added to its right side.
        slot_length: (..., K), for OMA: each slot's share of the time. Otherwise None.

    Examples:
        >>> import noma_opt as no
        >>> result = no.solve(no.Problem([[[1e4], [1e3]]]))
        >>> print(result.status, result.power.round(4), round(result.energy_efficiency, 4))
        optimal [[0.062 0.063]] 0.4713
    """

    status: Any
    power: Floats
    rate: Floats
    cluster_power: Floats
    consumed_power: Any
    value: Any
    upper_bound: Any
    cap_price: Floats
    floor_price: Floats
    iterations: Any
    shortened_steps: Any
    method: str
    solver: str
    reason: str
    history: History
    _remark: Remark = field(compare=False)
    constraint_price: tuple[Any, ...] = ()
    slot_length: Floats | None = None
    _stream_rate: Floats | None = None
    _gain_price: GainPrices | None = field(default=None, compare=False)

    @cached_property
    def gain_price(self) -> Floats:
        """The shape of `gain`: the derivative of `value` in each gain, with the powers kept optimal.

        It is worked out when it is first read. It is NaN where the method gives no prices. For OMA and
        SDMA it is (..., L, K), in each user's own gain.
        """
        if self._gain_price is not None:
            return self._gain_price(False)
        beams = self.cluster_power.shape[-1:] if self._stream_rate is None else ()
        return np.full(self.power.shape + beams, np.nan)

    @property
    def stream_rate(self) -> Floats:
        """The shape of `power`: each stream's rate in bit/s/Hz. Outside a network, it is `rate`."""
        return self.rate if self._stream_rate is None else self._stream_rate

    @property
    def transmitter_power(self) -> Floats:
        """(..., T), in watts: a network's name for `cluster_power`."""
        return self.cluster_power

    @property
    def sum_rate(self) -> Any:
        """(...), in bit/s/Hz."""
        return self.rate.sum(tuple(range(np.ndim(self.value), self.rate.ndim)))

    @property
    def energy_efficiency(self) -> Any:
        """(...), sum rate over consumed power in bit/s/Hz/W, whatever the objective."""
        return self.sum_rate / self.consumed_power

    @property
    def feasible(self) -> Any:
        """(...), whether there is an allocation that meets every constraint."""
        return ~np.isnan(self.consumed_power)

    @property
    def gap(self) -> Any:
        """(...), how far `upper_bound` lies above `value`, relative to it."""
        return relative_gap(self.value, self.upper_bound)

    @cached_property
    def message(self) -> Any:
        """(...), the outcome in words."""
        status, gap, shortened = (np.ravel(array) for array in (self.status, self.gap, self.shortened_steps))
        return texts(
            np.shape(self.value),
            lambda b: _describe(Status(status[b]), gap[b], shortened[b], self._remark(b)),
        )

    def __getitem__(self, index: Any) -> Result:
        batch_shape = np.shape(self.value)
        if not batch_shape:
            raise TypeError("This is a single result, not a batch.")
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        picked: dict[str, Any] = {
            name: value[index] for name, value in values.items() if isinstance(value, np.ndarray)
        }
        picked["constraint_price"] = tuple(price[index] for price in self.constraint_price)
        origin = np.ravel(np.arange(math.prod(batch_shape)).reshape(batch_shape)[index])
        if self._gain_price is not None:
            picked["_gain_price"] = partial(_picked_prices, self, index)
        return replace(self, **picked, _remark=partial(remark_at, self._remark, origin))

    def __getstate__(self) -> dict[str, Any]:
        remarks = public_state(as_data(self._remark, self.status))
        state = public_state(self, without=("_remark", "message", "_gain_price")) | {"remarks": remarks}
        return state if self._gain_price is None else state | {"gain_price": self.gain_price}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "remarks" in state:
            remarks = Remarks(**state.pop("remarks"))
        else:  # As 0.2.0 wrote it.
            remarks = as_data(state["_remark"], state["status"])
        if "gain_price" in state:
            state["_gain_price"] = partial(_stored_prices, state["gain_price"])
        restore_fields(self, state | {"_remark": remarks})

    def __repr__(self) -> str:
        how = f"{self.method}/{self.solver}"
        if np.ndim(self.value):
            counts = ", ".join(f"{count} {name}" for name, count in Counter(self.status.flat).items())
            return f"Result(batch {np.shape(self.value)}, {how}: {counts})"
        if not self.feasible:
            return f"Result({self.status}, {how}: {self.message})"
        figures = f"EE {self.energy_efficiency:.6g} bit/s/Hz/W, sum rate {self.sum_rate:.6g} bit/s/Hz"
        gap = "" if np.isnan(self.gap) else f", gap {self.gap:.1e}"
        return f"Result({self.status}, {how}: {figures}, transmit {self.cluster_power.sum():.4g} W{gap})"


def stack_results(singles: list[Result], batch_shape: tuple[int, ...]) -> Result:
    """The results of single problems as one batch."""
    merged: dict[str, Any] = {"history": History.from_rows([])}
    for item in fields(Result):
        values = [getattr(single, item.name) for single in singles]
        if item.name in ("method", "solver", "reason"):
            merged[item.name] = " | ".join(dict.fromkeys(values))
        elif item.name == "_remark":
            merged[item.name] = [remark(0) for remark in values].__getitem__
        elif item.name == "_gain_price":
            merged[item.name] = partial(_stacked_gain_prices, singles, batch_shape)
        elif item.name == "constraint_price":
            merged[item.name] = tuple(
                _stacked_prices(each, batch_shape) for each in zip(*values, strict=False)
            )
        elif item.name != "history" and values[0] is not None:
            stacked = np.array(values, dtype=object if item.name == "status" else None)
            merged[item.name] = stacked.reshape(batch_shape + stacked.shape[1:])
    return Result(**merged)


def _gain_prices(result: Result, by_stream: bool) -> Floats:
    return result._gain_price(True) if by_stream and result._gain_price else result.gain_price


def _picked_prices(batch: Result, index: Any, by_stream: bool) -> Floats:
    return _gain_prices(batch, by_stream)[index]


def _stored_prices(prices: Floats, by_stream: bool) -> Floats:
    assert not by_stream, "Only a result that is being made is asked so."
    return prices


def _stacked_gain_prices(singles: list[Result], batch_shape: tuple[int, ...], by_stream: bool) -> Floats:
    prices = np.array([_gain_prices(single, by_stream) for single in singles])
    return prices.reshape(batch_shape + prices.shape[1:])


def _stacked_prices(prices: tuple[Any, ...], batch_shape: tuple[int, ...]) -> Floats:
    """A constraint on the users that are present has fewer entries in smaller clusters: the rest are 0."""
    if len({np.shape(price) for price in prices}) > 1:
        longest = max(map(np.size, prices))
        prices = tuple(np.pad(np.ravel(price), (0, longest - np.size(price))) for price in prices)
    return np.reshape(prices, batch_shape + np.shape(prices[0]))


def relative_gap(value: Any, bound: Any) -> Any:
    """(bound − value) / |value|, and 0 where they are equal."""
    if type(value) is type(bound) is float:  # A tree asks after every slice, and NumPy's overhead would show.
        return (bound - value) / max(abs(value), sys.float_info.min)
    with np.errstate(over="ignore", invalid="ignore"):
        return (bound - value) / np.maximum(np.abs(value), sys.float_info.min)


def _describe(status: Status, gap: float, shortened: int, remark: str) -> str:
    if status in (Status.INFEASIBLE, Status.FAILED, Status.VIOLATED):
        return remark
    parts = [
        {
            Status.OPTIMAL: "globally optimal",
            Status.CONVERGED: "converged, with no claim to be globally optimal",
            Status.STALLED: "feasible, but not converged",
            Status.FEASIBLE: "feasible as given, with no claim to be optimal",
        }[status]
    ]
    if np.isfinite(gap):
        parts.append(f"the upper bound is within {max(gap, 0):.1e} (relative)")
    if shortened:
        parts.append(f"{shortened} step(s) were shortened, as they would have left a subproblem empty")
    return "; ".join([*parts, remark] if remark else parts)
