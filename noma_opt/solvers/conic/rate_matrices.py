"""The model's rate table as matrices: for derivatives, and for many allocations at once.

The symbols are those of docs/networks.md#rates. Streams and users lie on one axis each, also in clusters.
"""

from functools import partial

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.division import division_for_floors, user_rates
from noma_opt.model.power_control import least_powers, powers_toward
from noma_opt.model.rate_table import LN2, NetworkArrays, rate_table
from noma_opt.model.wiring import Wiring, has_shared_streams, rows_of, stream_of_shares

_HIGHEST_EFFICIENCY = 500.0  # In bit/s/Hz. No cap allows it, and its SINR does not overflow.


class RateMatrices:
    """The rate table of a single problem. A row's SINR is `signal` · p[stream] / (1 + `heard` · p).

    Attributes:
        stream: (rows,), that of each row, in rising order.
        signal: (rows,), and `heard` (rows, S), in 1/W.
        sends: (T, S), 1 where a transmitter sends a stream.
        owns: (U, S), 1 where a user has a share in a stream.
        is_shared: (S,), whether a stream has several owners.
        stream_floor: (S,), the rate that each stream must carry for the users who have no other.
        least_power: (S,), the least watts that carry it; NaN if none do.
    """

    def __init__(self, arrays: NetworkArrays) -> None:
        self.wiring = wiring = arrays.wiring
        self.table = rate_table(arrays, 0)
        self.band = wiring.band
        self.stream = rows_of(wiring, 0).stream
        self.signal = 1 / self.table.noise
        self.heard = self.table.coupling * self.signal[:, None]
        self.sends = (np.arange(arrays.cap.shape[1])[:, None] == wiring.transmitter).astype(float)
        self.owns = np.zeros((arrays.min_rate.shape[1], len(self.band)))
        self.owns[wiring.owner, stream_of_shares(wiring)] = 1.0
        self.is_shared = self.owns.sum(axis=0) > 1
        self.stream_floor = (arrays.min_rate[0] * (self.owns.sum(axis=1) == 1)) @ self.owns
        self.floor_sinr = self.sinr_for(self.stream_floor)
        self.least_power = least_powers(self.table, self.floor_sinr)

    def sinr_for(self, stream_rate: Floats) -> Floats:
        return np.expm1(LN2 * np.minimum(stream_rate / self.band, _HIGHEST_EFFICIENCY))

    def rate_for(self, sinr: Floats) -> Floats:
        return self.band * np.log1p(sinr) / LN2

    def row_sinrs(self, power: Floats) -> Floats:
        """(..., rows) for `power` (..., S)."""
        return power[..., self.stream] * self.signal / (1 + power @ self.heard.T)

    def row_rates(self, power: Floats) -> Floats:
        return self.band[self.stream] * np.log1p(self.row_sinrs(power)) / LN2

    def stream_rates(self, power: Floats) -> Floats:
        """(..., S), the least of each stream's rows."""
        return np.minimum.reduceat(self.row_rates(power), self.table.first_row[:-1], axis=-1)

    def levels(self, power: Floats) -> Floats:
        """(S,), the highest level D(p) among each stream's rows, in watts."""
        return np.maximum.reduceat(self.table.noise + self.table.coupling @ power, self.table.first_row[:-1])

    def log_slopes(self, power: Floats) -> tuple[Floats, Floats]:
        """The gradients (rows, S) of ln(1 + SINR), and of the logarithm of the level.

        The first is not taken as a difference of two logarithms', in which a faint signal would be lost.
        """
        received = (self.signal * power[self.stream])[:, None]
        interference = 1 + (self.heard @ power)[:, None]
        of_level = self.heard / interference
        own_gain = np.eye(len(power))[self.stream] * self.signal[:, None]
        return (own_gain - received * of_level) / (received + interference), of_level

    def powers_for(self, stream_rate: Floats, cap: Floats) -> Floats:
        """The least powers as far from the floors toward `stream_rate` (..., S) as `cap` (T,) allows."""
        fitted = partial(powers_toward, self.table, self.wiring.transmitter, cap, self.floor_sinr)
        wanted = self.sinr_for(stream_rate).reshape(-1, len(self.band))
        return np.reshape([fitted(sinr) for sinr in wanted], stream_rate.shape)


def division_near(wiring: Wiring, stream_rate: Floats, wanted: Floats, floor: Floats) -> Floats:
    """(B, shares): a division that gives the users about the `wanted` rates, and their `floor` if any can."""
    if not has_shared_streams(wiring):
        return stream_rate
    unit = stream_rate.max(initial=0.0) or 1.0  # A linear program's tolerances are absolute.

    def division_for(rate: Floats) -> Floats:
        each = np.broadcast_to(rate / unit, (len(stream_rate), len(floor)))
        return unit * division_for_floors(wiring, stream_rate / unit, each)

    preferred = division_for(wanted)
    rate = user_rates(wiring, stream_rate, preferred)
    shortfall = floor - rate
    if wanted is floor or not (shortfall > 0).any():
        return preferred
    safest = division_for(floor)
    gained = user_rates(wiring, stream_rate, safest) - rate
    is_helped = (shortfall > 0) & (gained > shortfall / 2)
    needed = np.divide(shortfall, gained, out=np.zeros(rate.shape), where=is_helped)
    return preferred + needed.max(axis=1, keepdims=True).clip(max=1.0) * (safest - preferred)
