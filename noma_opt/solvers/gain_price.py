"""The derivative of the optimal value in each gain. See docs/gradients.md#the-envelope-theorem.

It is that of the Lagrangian at the optimum: the sum over the rows of the rate table of each row's price for
ln SINR, times the derivative of its ln SINR. Nothing here runs until `Result.gain_price` is read.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from noma_opt.compiled import Floats, in_place_kernel, kernel, over_batch
from noma_opt.model.base import AnyProblem, Arrays, flat_arrays, network_arrays, present_masks
from noma_opt.model.cluster_rates import fill_totals, heard_noise
from noma_opt.model.division import sum_by
from noma_opt.model.rate_table import LN2, NetworkArrays, rate_table
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.tolerances import POWER_TOLERANCE
from noma_opt.model.wiring import rows_of
from noma_opt.solvers.draft import DraftArrays
from noma_opt.solvers.free_power import free_power_slopes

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
        evm = 0.0 if by_stream else getattr(flat_arrays(self.problem), "evm", 0.0)
        power = self.drafted.power.reshape(size, streams)
        sinr_price = self._sinr_prices(arrays)
        price = np.empty((size, receivers, streams if by_stream else beams))
        arguments = (arrays, power, sinr_price, float(evm) ** 2, price)
        over_batch(_fill_gain_prices, size, *arguments, smallest=_SMALLEST_SLICE)
        for b in self._with_free_power(arrays):
            self._raise_by_free_power(arrays, b, sinr_price[b], evm, price[b])
        if by_stream or not arrays.wiring.in_clusters:
            return price.reshape(self.problem.batch_shape + price.shape[1:])
        return price.reshape(*self.problem.shape, beams)

    def _sinr_prices(self, arrays: NetworkArrays) -> Floats:
        size = len(arrays.gain)
        if self.sinr_price is None:
            price = np.full((size, arrays.wiring.receiver.shape[1]), np.nan)
        else:
            price = self.sinr_price.copy()
        clusters = flat_arrays(self.problem)
        if isinstance(clusters, Arrays) and not (clusters.sic_residual or clusters.evm or self.native.alpha):
            is_tied = np.zeros(size, bool)
            arguments = (clusters, self.native, self.drafted.power, self.floor_price, price, is_tied)
            over_batch(_price_worst_decoders, size, *arguments, smallest=_SMALLEST_SLICE)
            for b in is_tied.nonzero()[0].tolist():
                price[b] = self._shared_out(arrays, b, price[b])
        return price

    def _shared_out(self, arrays: NetworkArrays, b: int, price: Floats) -> Floats:
        """Share each stream's `price` among its tied rows, so that the Lagrangian is stationary."""
        from scipy.optimize import nnls

        native = self.native
        drafted = self.drafted
        power = drafted.power[b].ravel()
        table = rate_table(arrays, b)
        stream = rows_of(arrays.wiring, b).stream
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

    def _with_free_power(self, arrays: NetworkArrays) -> list[int]:
        """The problems in which a signal may have no gain while its power is free."""
        native = self.native
        if native.per_power and self.drafted.value.all():  # A watt costs the efficiency, unless that is 0.
            return []
        objective = self.problem.objective
        if self.problem.constraints or objective.consumption or native.alpha or native.power_weight.any():
            return []
        is_free = self.drafted.value == 0 if native.per_power else np.isfinite(self.drafted.value)
        has_silent_stream = (self.drafted.power == 0).any(axis=tuple(range(1, self.drafted.power.ndim)))
        chosen = np.flatnonzero(is_free & has_silent_stream)
        sent = sum_by(
            arrays.wiring.transmitter, self.drafted.power[chosen].reshape(-1, len(arrays.wiring.band))
        )
        has_room = (sent < arrays.cap[chosen] * (1 - POWER_TOLERANCE)).any(axis=1)
        return chosen[has_room & (arrays.gain[chosen] == 0).any(axis=(1, 2))].tolist()

    def _raise_by_free_power(
        self, arrays: NetworkArrays, b: int, sinr_price: Floats, evm: float, price: Floats
    ) -> None:
        """Raise the `price` (R, columns) of problem `b`, where a silent stream would gain by sending."""
        power = self.drafted.power[b].ravel()
        floor_price = np.where(arrays.min_rate[b] > 0, self.floor_price[b].ravel(), 0.0)
        is_present = present_masks(self.problem)[b].ravel()
        bit_worth = is_present * (self.native.rate_weight.ravel() + floor_price)
        for free in free_power_slopes(arrays, b, power, bit_worth, sinr_price, evm):
            slope = free.slope
            if self.native.per_power:
                slope /= free.watts / arrays.amplifier_efficiency[b] + arrays.circuit_power[b]
            place = free.receiver, free.stream * price.shape[1] // len(power)
            price[place] = np.maximum(price[place], slope)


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


@in_place_kernel
def _sum_column(heard_power: Floats, column: int, column_power: Floats) -> None:
    """Add up the streams of `column`. Taking one away instead would lose the digits of a weak one."""
    per_column = len(heard_power) // len(column_power)
    total = 0.0
    for stream in range(column * per_column, (column + 1) * per_column):
        total += heard_power[stream]
    column_power[column] = total


@kernel
def _fill_gain_prices(
    start: int,
    stop: int,
    arrays: NetworkArrays,
    power: Floats,
    sinr_price: Floats,
    distortion_share: float,
    price: Floats,
) -> None:
    """Fill `price` (B, R, columns), which has a column for each stream, or else for each beam.

    A row has ln SINR = ln(g p) − ln(1 + what it hears besides). `distortion_share` of each gain is heard too.
    """
    wiring = arrays.wiring
    streams = power.shape[1]
    _, receivers, columns = price.shape
    per_column = streams // columns
    beam = np.empty(columns, np.int64)
    for column in range(columns):
        beam[column] = wiring.beam[column * per_column]
    heard_power = np.empty(streams)  # What is left of each stream, as a receiver goes through its order.
    heard_column = np.empty(columns)
    sent_column = np.empty(columns)
    for b in range(start, stop):
        d = b if len(wiring.decoded) > 1 else 0
        is_priced = not (np.isnan(sinr_price[b, 0]) or np.isnan(power[b, 0]))
        for stream in range(streams):
            heard_power[stream] = power[b, stream]
        for column in range(columns):
            _sum_column(heard_power, column, sent_column)
        for receiver in range(receivers):
            for column in range(columns):
                price[b, receiver, column] = 0.0 if is_priced else np.nan
                heard_column[column] = sent_column[column]
            if not is_priced:
                continue
            noise = 1.0
            for column in range(columns if len(arrays.distortion) else 0):
                noise += arrays.distortion[b, receiver, beam[column]] * sent_column[column]
            first, end = wiring.first_decoded[d, receiver], wiring.first_decoded[d, receiver + 1]
            for place in range(first, end):
                stream = wiring.decoded[d, place]
                own = stream // per_column
                row = wiring.first_row[d, stream]
                while wiring.receiver[d, row] != receiver:
                    row += 1
                signal_gain = arrays.gain[b, receiver, beam[own]]
                if sinr_price[b, row] != 0 and power[b, stream] > 0 and signal_gain > 0:
                    heard_power[stream] = 0.0
                    _sum_column(heard_power, own, heard_column)
                    heard = noise
                    for column in range(columns):
                        heard += arrays.gain[b, receiver, beam[column]] * heard_column[column]
                    heard_price = sinr_price[b, row] / heard
                    for column in range(columns):
                        heard_watts = heard_column[column] + distortion_share * sent_column[column]
                        price[b, receiver, column] -= heard_price * heard_watts
                    price[b, receiver, own] += sinr_price[b, row] / signal_gain
                heard_power[stream] = arrays.sic_residual * power[b, stream]
                heard_column[own] = heard_power[
                    stream
                ]  # If the column has more, it is summed before its use.
            for place in range(first, end):
                heard_power[wiring.decoded[d, place]] = power[b, wiring.decoded[d, place]]
