"""The rate model, as a table with a row for each stream and each receiver that decodes it.

In the symbols of docs/networks.md#rates: row c, in which receiver r decodes stream s, has the *level*

    D_c(p) = noise[c] + Σ_j coupling[c, j] p[j].

That is all that r hears besides s, divided by gain[r, s], and so in watts at the transmitter. Then

    SINR[s] = p[s] / max over the rows of s of D_c(p),        stream_rate[s] = band[s] log2(1 + SINR[s]).

For the paper's downlink `cluster_rates` has the same in closed form, and the tests hold the two equal.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel, over_batch
from noma_opt.model.wiring import Wiring

LN2 = math.log(2.0)
_LEAST_GAIN = 1e-200  # A gain under this, in 1/W, counts as 0. Dividing the others by it would overflow.


class NetworkArrays(NamedTuple):
    """The numbers of any problem as a network, with the batch flattened to one axis of length B.

    Attributes:
        gain: (B, R, beams), in 1/W.
        distortion: The same; or empty, if there is none.
        min_rate: (B, U).
        cap: (B, T), in watts.
        circuit_power: (B,), and `amplifier_efficiency` likewise.
    """

    gain: Floats
    distortion: Floats
    min_rate: Floats
    cap: Floats
    circuit_power: Floats
    amplifier_efficiency: Floats
    sic_residual: float
    wiring: Wiring


class RateTable(NamedTuple):
    """The rows of one problem.

    Attributes:
        first_row: (S + 1,). Stream s has the rows from `first_row[s]` up to `first_row[s + 1]`.
        noise: (rows,), in watts; infinite where the receiver hears nothing of the stream.
        coupling: (rows, S), non-negative. A stream is coupled to itself only through distortion.
    """

    first_row: Ints
    noise: Floats
    coupling: Floats


@kernel
def rate_table(arrays: NetworkArrays, b: int) -> RateTable:
    """The table of problem `b`."""
    wiring = arrays.wiring
    d = b if len(wiring.decoded) > 1 else 0
    first_row = wiring.first_row[d]
    streams = len(wiring.beam)
    noise = np.full(first_row[streams], np.inf)
    coupling = np.zeros((len(noise), streams))
    for stream in range(streams):
        for row in range(first_row[stream], first_row[stream + 1]):
            receiver = wiring.receiver[d, row]
            signal = arrays.gain[b, receiver, wiring.beam[stream]]
            if signal < _LEAST_GAIN:
                continue
            noise[row] = 1 / signal
            for j in range(streams):
                coupling[row, j] = arrays.gain[b, receiver, wiring.beam[j]] / signal
            coupling[row, stream] = 0.0
            place = wiring.first_decoded[d, receiver]
            while wiring.decoded[d, place] != stream:  # What was decoded before leaves only its residual.
                coupling[row, wiring.decoded[d, place]] *= arrays.sic_residual
                place += 1
            if len(arrays.distortion):
                for j in range(streams):
                    coupling[row, j] += arrays.distortion[b, receiver, wiring.beam[j]] / signal
    return RateTable(first_row, noise, coupling)


@in_place_kernel
def row_level(table: RateTable, row: int, power: Floats) -> float:
    """D(p) for one row."""
    level = table.noise[row]
    for j in range(len(power)):
        level += table.coupling[row, j] * power[j]
    return level


@in_place_kernel
def worst_row(table: RateTable, stream: int, power: Floats) -> tuple[int, float]:
    """The row that sets the SINR of `stream` at `power`, and its level."""
    worst = table.first_row[stream]
    highest = 0.0
    for row in range(table.first_row[stream], table.first_row[stream + 1]):
        level = row_level(table, row, power)
        if not level <= highest:  # NaN stays NaN.
            worst = row
            highest = level
    return worst, highest


@in_place_kernel
def worst_level(table: RateTable, stream: int, power: Floats) -> float:
    """The highest level among the rows of `stream`."""
    _, level = worst_row(table, stream, power)
    return level


@in_place_kernel
def sinr_of(table: RateTable, stream: int, power: Floats) -> float:
    """The SINR of `stream` at the worst of its receivers."""
    return power[stream] / worst_level(table, stream, power)


@in_place_kernel
def rate_of_sinr(sinr: float) -> float:
    """log2(1 + SINR)."""
    return math.log1p(sinr) / LN2


@in_place_kernel
def sinr_of_rate(rate: float) -> float:
    """2^rate − 1."""
    return math.expm1(LN2 * rate)


@kernel
def _fill_stream_rates(start: int, stop: int, arrays: NetworkArrays, power: Floats, rate: Floats) -> None:
    for b in range(start, stop):
        table = rate_table(arrays, b)
        for stream in range(power.shape[1]):
            rate[b, stream] = arrays.wiring.band[stream] * rate_of_sinr(sinr_of(table, stream, power[b]))


def stream_rates(arrays: NetworkArrays, power: Floats) -> Floats:
    """(B, S), the rates in bit/s/Hz that `power` (B, S) achieves. NaN stays NaN."""
    rate = np.empty(power.shape)
    over_batch(_fill_stream_rates, len(power), arrays, np.ascontiguousarray(power), rate)
    return rate
