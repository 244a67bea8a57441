"""Ready-made constraints. Each is a function of `v`, and gets no other treatment than a user's own.

A limit may be `inf` for none. For a batch it may have the batch's axes in front, or those axes alone. In a
network, read a transmitter for a cluster.
"""

from __future__ import annotations

import copy
import math
import warnings
from inspect import unwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from noma_opt.compiled import Floats
from noma_opt.errors import InputError
from noma_opt.model.checks import in_range, spread, up_to_inf
from noma_opt.model.terms.variables import Dimensions, Shape, Term, Variables, cluster_dimensions

if TYPE_CHECKING:
    import cvxpy as cp


class Limit:
    """Keeps a linear function of `v` under a ceiling."""

    def __init__(self, limit: ArrayLike) -> None:
        self.limit = up_to_inf(f"{type(self).__name__}'s limit", limit)

    def limited(self, v: Variables) -> cp.Expression:
        raise NotImplementedError

    def shapes(self, clusters: int, users: int) -> list[Shape]:
        """The shapes that the limit can have in one `Problem`."""
        return self._shapes(cluster_dimensions(clusters, users))

    def _shapes(self, dimensions: Dimensions) -> list[Shape]:
        return [dimensions.rate]

    def ceiling(self, limit: Floats) -> Floats:
        return limit

    def _ceiling_slope(self, limit: Floats) -> Floats | float:
        """By how much the ceiling rises when `limit` is relaxed by one of its own units."""
        return 1.0

    def __call__(self, v: Variables) -> cp.Constraint:
        limited = self.limited(v)
        return limited <= self.ceiling(spread("limit", self.limit, limited.shape))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({f'{self.limit:g}' if self.limit.ndim == 0 else '...'})"


class TotalPower(Limit):
    r"""A budget for all clusters together: $\sum_l q_l \le$ `limit`.

    Args:
        limit: (...), in watts.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> problem = no.Problem(gain, constraints=[no.TotalPower(0.1)])
        >>> no.solve(problem).cluster_power.round(3)
        array([0.049, 0.051])
    """

    def limited(self, v: Variables) -> cp.Expression:
        return v.cluster_power.sum()

    def _shapes(self, dimensions: Dimensions) -> list[Shape]:
        return [()]


class LinearPowerLimit(Limit):
    r"""M linear limits on the cluster powers: $A q \le b$, for A = `matrix` and b = `limit`.

    Args:
        matrix: (..., M, L), non-negative. In a network, the columns are transmitters, or else streams.
        limit: (..., M), in the unit of `matrix` times watts.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> problem = no.Problem(gain, constraints=[no.LinearPowerLimit([[1, 4]], 0.1)])
        >>> no.solve(problem).cluster_power.round(3)
        array([0.044, 0.014])
    """

    def __init__(self, matrix: ArrayLike, limit: ArrayLike) -> None:
        super().__init__(limit)
        self.matrix = np.atleast_2d(in_range("matrix", matrix))

    def limited(self, v: Variables) -> cp.Expression:
        for power in (v.cluster_power, v.power):
            if power.ndim == 1 and self.matrix.shape[1:] == power.shape:
                return self.matrix @ power
        kinds = "cluster" if v.dimensions.in_clusters else "transmitter, or for each stream"
        raise InputError(f"it has shape {self.matrix.shape}, but needs a column for each {kinds}.")

    def _shapes(self, dimensions: Dimensions) -> list[Shape]:
        return [self.matrix.shape[-2:-1]]


class PerAntennaPower(LinearPowerLimit):
    r"""No antenna radiates more than `limit`: $\sum_l |W_{n,l}|^2\, q_l \le b_n$.

    Args:
        precoder: (..., antennas, L), W with columns of unit norm.
        limit: (..., antennas), in watts.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], constraints=[no.PerAntennaPower([[0.6], [0.8]], 0.032)])
        >>> no.solve(problem).cluster_power.round(3)
        array([0.05])
    """

    def __init__(self, precoder: ArrayLike, limit: ArrayLike) -> None:
        super().__init__(np.abs(precoder) ** 2, limit)


class InterferenceLimit(LinearPowerLimit):
    r"""No protected receiver hears more than `limit`: $\sum_l |h_m w_l|^2\, q_l \le b_m$.

    Args:
        channel: (..., M, antennas), the amplitudes to the M receivers.
        precoder: (..., antennas, L), W with columns of unit norm.
        limit: (..., M), in watts.

    Examples:
        >>> import noma_opt as no
        >>> limit = no.InterferenceLimit(channel=[[1e-5, 0]], precoder=[[0.6], [0.8]], limit=1.8e-12)
        >>> problem = no.Problem([[[1e4], [1e3]]], constraints=[limit])
        >>> no.solve(problem).cluster_power.round(3)
        array([0.05])
    """

    def __init__(self, channel: ArrayLike, precoder: ArrayLike, limit: ArrayLike) -> None:
        rows, columns = np.atleast_2d(channel), np.atleast_2d(precoder)
        if rows.shape[-1] != columns.shape[-2]:
            raise InputError(f"channel has {rows.shape[-1]} antennas, but precoder has {columns.shape[-2]}.")
        super().__init__(np.abs(rows @ columns) ** 2, limit)


class RateCap(Limit):
    """No rate exceeds `limit`: the top modulation, or a finite demand.

    Args:
        limit: (..., L, K), or (..., U) in a network; in bit/s/Hz.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], constraints=[no.RateCap(4)])
        >>> no.solve(problem).rate.round(2)
        array([[4., 4.]])
    """

    def limited(self, v: Variables) -> cp.Expression:
        return v.rate


class BackhaulCap(Limit):
    """The sum rate is at most `limit`.

    Args:
        limit: In bit/s/Hz: (...) for the whole cell, or (..., L) for each cluster.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], constraints=[no.BackhaulCap(6)])
        >>> no.solve(problem).rate.sum(axis=1).round(2)
        array([6.])
    """

    def limited(self, v: Variables) -> cp.Expression:
        return v.transmitter_rate if self.limit.ndim else v.rate.sum()

    def _shapes(self, dimensions: Dimensions) -> list[Shape]:
        return [(), (dimensions.transmitters,)]


class SinrFloor(Limit):
    r"""Each SINR, at the worst of its decoders, is at least `limit`: $R \ge \log_2(1 + \text{limit})$.

    Args:
        limit: (..., L, K), or (..., S) in a network; as a ratio and not in dB. `min_rate` holds as well.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], constraints=[no.SinrFloor(3)])
        >>> no.solve(problem).rate.round(2)
        array([[8.26, 2.  ]])
    """

    def __init__(self, limit: ArrayLike) -> None:
        self.limit = in_range("SinrFloor's limit", limit)

    def limited(self, v: Variables) -> cp.Expression:
        if not v.dimensions.in_clusters:
            return -v.stream_rate / np.array(v.dimensions.band)
        return -v.rate - np.where(v.present, 0.0, np.inf)  # Padding has no floor.

    def _shapes(self, dimensions: Dimensions) -> list[Shape]:
        return [dimensions.power]

    def ceiling(self, limit: Floats) -> Floats:
        return -np.log1p(limit) / math.log(2)

    def _ceiling_slope(self, limit: Floats) -> Floats | float:
        return 1 / ((1 + limit) * math.log(2))


class PerProblem:
    """A ready-made limit whose numbers differ along a batch. Its `term` has the batch's axes in front."""

    def __init__(self, term: Limit, batch_shape: Shape) -> None:
        self.term = term
        self.batch_shape = batch_shape

    @property
    def differs_in_form(self) -> bool:
        """Whether more differs than the limit."""
        return isinstance(self.term, LinearPowerLimit) and self.term.matrix.ndim > 2

    def pick(self, index: Any) -> Term:
        """The term of the problems at `index` of the batch axes."""
        chosen = np.arange(math.prod(self.batch_shape)).reshape(self.batch_shape)[index]
        picked = copy.copy(self.term)
        for name in ("limit", "matrix") if self.differs_in_form else ("limit",):
            array = getattr(picked, name)
            setattr(picked, name, np.array(array.reshape(-1, *array.shape[len(self.batch_shape) :])[chosen]))
        return PerProblem(picked, chosen.shape) if chosen.ndim else picked

    def __call__(self, v: Variables) -> cp.Constraint:
        """The constraint with a ceiling of 0, to which `shift` adds that of each problem."""
        single = copy.copy(self.term)
        single.limit = np.zeros(self.term.limit.shape[len(self.batch_shape) :])
        return single(v)

    def shift(self) -> Floats:
        """(B, rows) for the flat batch."""
        rows = math.prod(self.term.limit.shape[len(self.batch_shape) :])
        return self.term.ceiling(self.term.limit).reshape(-1, rows)

    def __repr__(self) -> str:
        return repr(self.term)


def in_own_unit(term: Term, price: Floats) -> Floats:
    """The `price` of the rows of `term`, for each unit of the limit as it was written."""
    limit = unwrap(term.term if isinstance(term, PerProblem) else term)
    return price * limit._ceiling_slope(limit.limit) if isinstance(limit, Limit) else price


def fitted(term: Term, batch_shape: Shape, dimensions: Dimensions) -> Term:
    """`term` for a batch of problems: itself, unless it differs along the batch."""
    if isinstance(term, PerProblem):
        if term.batch_shape != batch_shape:
            raise InputError(f"{term!r} is for a batch of shape {term.batch_shape}, not {batch_shape}.")
        return term
    if not batch_shape or not isinstance(term, Limit):
        return term
    spread_term = copy.copy(term)
    limit = term.limit
    own = term.shapes(*dimensions.rate) if dimensions.in_clusters else term._shapes(dimensions)
    is_shared = limit.size == 1 or (limit.ndim <= len(own[-1]) and _fits(limit.shape, own[-1]))
    if is_shared:
        if limit.shape == batch_shape and limit.size > 1:
            warnings.warn(
                f"The limit of {term!r} has the batch's shape {batch_shape}, but also fits one problem, and "
                "so is the same for every problem. For one limit a problem, give the batch and the limit a "
                "further axis in front, as in gain[None] and limit[None, :" + ", None" * len(own[0]) + "].",
                stacklevel=5,
            )
        spread_term.limit = spread("limit", limit, (*batch_shape, *own[-1]))
    elif limit.ndim <= len(batch_shape) and _fits(limit.shape, batch_shape):
        spread_term.limit = spread("limit", limit[(..., *(None for _ in own[0]))], (*batch_shape, *own[0]))
    else:
        spread_term.limit = spread(f"The limit of {term!r}", limit, (*batch_shape, *own[-1]))
    if isinstance(spread_term, LinearPowerLimit) and (matrix := spread_term.matrix).ndim > 2:
        spread_term.matrix = spread(f"The matrix of {term!r}", matrix, (*batch_shape, *matrix.shape[-2:]))
    elif is_shared:
        return term
    return PerProblem(spread_term, batch_shape)


def _fits(given: Shape, wanted: Shape) -> bool:
    """Whether an array of the `given` shape can fill one of the `wanted` shape."""
    return all(size in (1, room) for size, room in zip(given[::-1], wanted[::-1], strict=False))
