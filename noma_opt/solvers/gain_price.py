"""The derivative of the optimal value in each gain. See docs/gradients.md#the-envelope-theorem.

It is that of the Lagrangian at the optimum: the sum over the rows of the rate table of each row's price for
ln SINR, times the derivative of its ln SINR. Nothing here runs until `Result.gain_price` is read.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, kernel, over_batch
from noma_opt.model.base import AnyProblem, Arrays, flat_arrays, network_arrays
from noma_opt.model.rate_table import LN2, NetworkArrays, rate_table
from noma_opt.model.rates import fill_totals, heard_noise
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.wiring import rows_of
from noma_opt.solvers.draft import DraftArrays

_TIE = 1e-6  # The relative distance within which two decoders of a signal are equally bad.
_SMALLEST_SLICE = 1024  # Problems that repay a thread.


@dataclass(eq=False, slots=True)
class GainPricing:
    """What is needed to work out `Result.gain_price`.

    Attributes:
        floor_price: That of all floors, whichever term sets them.
        sinr_price: As in `FlatDraft`. The paper's fast paths leave it None, or NaN.
    """

    problem: AnyProblem
    native: NativeTerms
    drafted: DraftArrays
    floor_price: Floats
    sinr_price: Floats | None

    def __call__(self, by_stream: bool) -> Floats:
        """See `GainPrices`."""
        arrays = network_arrays(self.problem)
        size, receivers, beams = arrays.gain.shape
        streams = len(arrays.wiring.band)
        column = np.arange(streams) if by_stream else arrays.wiring.beam
        evm = 0.0 if by_stream else getattr(flat_arrays(self.problem), "evm", 0.0)
        price = np.empty((size, receivers, streams if by_stream else beams))
        arguments = (
            arrays,
            self.drafted.power.reshape(size, streams),
            self._sinr_prices(arrays),
            column,
            evm**2,
        )
        over_batch(_fill_gain_prices, size, *arguments, price, smallest=_SMALLEST_SLICE)
        if by_stream or not arrays.wiring.in_clusters:
            return price.reshape(self.problem.batch_shape + price.shape[1:])
        return price.reshape(*self.problem.shape, beams)

    def _sinr_prices(self, arrays: NetworkArrays) -> Floats:
        size = len(arrays.gain)
        unknown = np.full((size, arrays.wiring.receiver.shape[1]), np.nan)
        price = unknown if self.sinr_price is None else self.sinr_price.copy()
        clusters = flat_arrays(self.problem)
        if isinstance(clusters, Arrays) and not (clusters.sic_residual or clusters.evm or self.native.alpha):
            is_tied = np.zeros(size, bool)
            arguments = (clusters, self.native, self.drafted.power, self.floor_price, price, is_tied)
            over_batch(_price_worst_decoders, size, *arguments, smallest=_SMALLEST_SLICE)
            for b in np.flatnonzero(is_tied).tolist():
                price[b] = self._shared_out(arrays, b, price[b])
        return price

    def _shared_out(self, arrays: NetworkArrays, b: int, price: Floats) -> Floats:
        """Share each stream's `price` among its tied rows, so that the Lagrangian is stationary."""
        from scipy.optimize import nnls

        native, drafted = self.native, self.drafted
        power = drafted.power[b].ravel()
        table = rate_table(arrays, b)
        stream = rows_of(arrays.wiring, b)[0]
        level = table.noise + table.coupling @ power
        worst = np.maximum.reduceat(level, table.first_row[:-1])[stream]
        rows = np.flatnonzero((level >= (1 - _TIE) * worst) & (power[stream] > 0))
        is_own = (np.arange(len(power))[:, None] == stream[rows]).astype(float)
        slope_in_log_power = is_own - power[:, None] * table.coupling[rows].T / level[rows]

        watt_cost = -native.power_weight
        if native.per_power:
            consumption = power.sum() / arrays.amplifier_efficiency[b] + arrays.circuit_power[b]
            watt_cost = (watt_cost + drafted.value[b] / arrays.amplifier_efficiency[b]) / consumption
        of_limits = drafted.limit_price[b, : len(native.limit_matrix)] @ native.limit_matrix
        watt_price = (watt_cost + drafted.cap_price[b] + of_limits)[arrays.wiring.beam]
        wanted = np.concatenate([watt_price * power, np.bincount(stream, price)])
        shared = np.zeros(len(price))
        shared[rows] = nnls(np.concatenate([slope_in_log_power, is_own]), wanted)[0]
        return shared


@kernel
def _price_worst_decoders(
    start: int,
    stop: int,
    arrays: Arrays,
    native: NativeTerms,
    power: Floats,
    floor_price: Floats,
    sinr_price: Floats,
    is_tied: NDArray[np.bool_],
) -> None:
    """Where `sinr_price` is NaN, give each user's worst decoder all that a bit is worth, and note any tie."""
    clusters, users = native.rate_weight.shape
    cluster_power = np.empty(clusters)
    for b in range(start, stop):
        if not np.isnan(sinr_price[b, 0]) or np.isnan(floor_price[b, 0, 0]):
            continue
        fill_totals(power[b], cluster_power)
        consumption = 1.0
        if native.per_power:
            consumption = cluster_power.sum() / arrays.amplifier_efficiency[b] + arrays.circuit_power[b]
        first_row = 0  # Of the user. It has a row for each decoder, from the head to itself.
        for l in range(clusters):
            noise = runner_up = earlier = 0.0
            decoder = 0
            for k in range(users):
                heard = heard_noise(arrays.gain[b], cluster_power, l, k)
                runner_up = max(runner_up, min(noise, heard))
                if heard > noise:
                    noise = heard
                    decoder = k
                for m in range(k + 1):
                    sinr_price[b, first_row + m] = 0.0
                own = power[b, l, k]
                if own > 0:
                    bit_worth = native.rate_weight[l, k] / consumption + floor_price[b, l, k]
                    sinr_price[b, first_row + decoder] = bit_worth * own / ((own + earlier + noise) * LN2)
                    is_tied[b] = is_tied[b] or runner_up > (1 - _TIE) * noise
                earlier += own
                first_row += k + 1


@kernel
def _fill_gain_prices(
    start: int,
    stop: int,
    arrays: NetworkArrays,
    power: Floats,
    sinr_price: Floats,
    column: NDArray[np.int64],
    distortion_share: float,
    price: Floats,
) -> None:
    """Fill `price` (B, R, columns), in which each stream's part goes to its `column`.

    A row has ln SINR = ln(g p) − ln(1 + what it hears besides). `distortion_share` of each gain is heard too.
    """
    wiring = arrays.wiring
    streams = power.shape[1]
    heard_power = np.empty(streams)
    for b in range(start, stop):
        d = b if len(wiring.decoded) > 1 else 0
        is_priced = not (np.isnan(sinr_price[b, 0]) or np.isnan(power[b, 0]))
        for receiver in range(price.shape[1]):
            for j in range(price.shape[2]):
                price[b, receiver, j] = 0.0 if is_priced else np.nan
        for stream in range(streams):
            for row in range(wiring.first_row[d, stream], wiring.first_row[d, stream + 1]):
                if not (sinr_price[b, row] != 0 and is_priced and power[b, stream] > 0):
                    continue
                receiver = wiring.receiver[d, row]
                for j in range(streams):
                    heard_power[j] = power[b, j] if j != stream else 0.0
                place = wiring.first_decoded[d, receiver]
                while wiring.decoded[d, place] != stream:
                    heard_power[wiring.decoded[d, place]] *= arrays.sic_residual
                    place += 1
                heard = 1.0
                for j in range(streams):
                    heard += arrays.gain[b, receiver, wiring.beam[j]] * heard_power[j]
                for j in range(streams if len(arrays.distortion) else 0):
                    heard += arrays.distortion[b, receiver, wiring.beam[j]] * power[b, j]
                heard_price = sinr_price[b, row] / heard
                for j in range(streams):
                    price[b, receiver, column[j]] -= heard_price * (
                        heard_power[j] + distortion_share * power[b, j]
                    )
                price[b, receiver, column[stream]] += (
                    sinr_price[b, row] / arrays.gain[b, receiver, wiring.beam[stream]]
                )
