"""The `v` of `lambda v: ...`, which terms are written against."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats

if TYPE_CHECKING:
    import cvxpy as cp

Shape = tuple[int, ...]


class Dimensions(NamedTuple):
    """What terms can know of one problem. Streams and users are counted in row order.

    Attributes:
        rate: The shape of `v.rate`: (L, K), or (U,) in a network.
        power: The shape of `v.power` and `v.stream_rate`: (L, K), or (S,).
        transmitters: L, or T.
        transmitter: That of each stream.
        user: That of each stream, if streams and users pair off; else empty.
        band: That of each stream.
    """

    rate: Shape
    power: Shape
    transmitters: int
    transmitter: tuple[int, ...]
    user: tuple[int, ...]
    band: tuple[float, ...]

    @property
    def in_clusters(self) -> bool:
        """Whether the problem is the paper's downlink."""
        return len(self.rate) == 2

    @property
    def sends(self) -> Floats:
        """(T, S): 1 where a transmitter sends a stream, and else 0."""
        return _sends(self.transmitters, self.transmitter)


@lru_cache(maxsize=64)
def _sends(transmitters: int, transmitter: tuple[int, ...]) -> Floats:
    sends = (np.arange(transmitters)[:, None] == transmitter).astype(float)
    sends.flags.writeable = False
    return sends


@lru_cache(maxsize=64)
def cluster_dimensions(clusters: int, users: int) -> Dimensions:
    streams = range(clusters * users)
    return Dimensions(
        rate=(clusters, users),
        power=(clusters, users),
        transmitters=clusters,
        transmitter=tuple(stream // users for stream in streams),
        user=tuple(streams),
        band=(1.0,) * len(streams),
    )


@dataclass(frozen=True)
class Variables:
    """The `v` of a `Problem`. It also answers to a network's names, as each user has one stream.

    Attributes:
        rate: (L, K) cvxpy expression, in bit/s/Hz.
        cluster_power: (L,) cvxpy expression, in watts.
        present: (L, K) NumPy mask, false past the end of a smaller cluster, where the rate is 0.
        power: (L, K) cvxpy expression, in watts. Its rows add up to `cluster_power`.
    """

    rate: cp.Expression
    cluster_power: cp.Expression
    present: NDArray[np.bool_]
    power: cp.Expression

    @property
    def dimensions(self) -> Dimensions:
        return cluster_dimensions(*self.present.shape)

    @property
    def stream_rate(self) -> cp.Expression:
        return self.rate

    @property
    def transmitter_power(self) -> cp.Expression:
        return self.cluster_power

    @property
    def transmitter_rate(self) -> cp.Expression:
        """The sum of the rates of each transmitter's streams."""
        return self.rate.sum(axis=1)


@dataclass(frozen=True)
class NetworkVariables(Variables):
    """The `v` of a `Network`: `rate` (U,), `power` and `stream_rate` (S,), and `transmitter_power` (T,).

    `cluster_power` is another name for the last, and `present` is true for every user.
    """

    _stream_rate: cp.Expression
    _dimensions: Dimensions

    @property
    def dimensions(self) -> Dimensions:
        return self._dimensions

    @property
    def stream_rate(self) -> cp.Expression:
        return self._stream_rate

    @property
    def transmitter_rate(self) -> cp.Expression:
        return self.dimensions.sends @ self.stream_rate


Term = Callable[[Variables], Any]
