"""The rate model as matrices, for its derivatives and for many allocations at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, Ints
from noma_opt.model.rates import LN2


class Decoders(NamedTuple):
    """A row for each signal and each user who must decode it. Users are counted in row order.

    The rate of a row is log2(1 + `signal` · p / (1 + `heard` · p)), and a user's is the least of its rows.

    Attributes:
        user: (rows,), whose signal it is, in rising order.
        signal: (rows, L K), and `heard` likewise, in 1/W.
    """

    user: Ints
    signal: Floats
    heard: Floats

    @classmethod
    def of(cls, gain: Floats, present: NDArray[np.bool_], sic_residual: float) -> "Decoders":
        clusters, users = present.shape
        l, k, m = np.nonzero(present[:, :, None] & np.tri(users, dtype=bool))
        heard, own, rows = np.repeat(gain[l, m, :, None], users, axis=2), gain[l, m, l], np.arange(len(l))
        order = np.arange(users) - k[:, None]
        heard[rows, l] = own[:, None] * ((order < 0) + sic_residual * (order > 0))
        signal = np.zeros(heard.shape)
        signal[rows, l, k] = own
        return cls(
            l * users + k, *((part * present).reshape(len(l), clusters * users) for part in (signal, heard))
        )

    def row_rates(self, power: Floats) -> Floats:
        """(..., rows) for `power` (..., L K)."""
        return np.log1p(power @ self.signal.T / (1 + power @ self.heard.T)) / LN2

    def rates(self, power: Floats) -> Floats:
        """(B, L, K) for `power` (B, L, K)."""
        flat, (users, firsts) = power.reshape(len(power), -1), np.unique(self.user, return_index=True)
        rate = np.zeros(flat.shape)
        rate[:, users] = np.minimum.reduceat(self.row_rates(flat), firsts, axis=1)
        return rate.reshape(power.shape)

    def log_slopes(self, power: Floats) -> tuple[Floats, Floats]:
        """The gradients of ln(1 + SINR), and of the logarithm of all that a row receives but its signal.

        The first is not taken as a difference of two logarithms', in which a faint signal would be lost.
        """
        signal = (self.signal @ power)[:, None]
        interference = 1 + (self.heard @ power)[:, None]
        others = self.heard / interference
        return (self.signal - signal * others) / (signal + interference), others
