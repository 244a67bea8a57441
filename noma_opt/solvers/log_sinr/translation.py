"""From a problem of a batch to its program: the rows that matter, the limits, and the box of what is allowed.

The terms are those of `flat_terms`, with the users on one axis.
"""

import math
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints, in_place_kernel, kernel
from noma_opt.model.checks import HIGHEST_RATE
from noma_opt.model.dominated_rows import rows_that_matter
from noma_opt.model.rate_table import NetworkArrays, RateTable, sinr_of_rate
from noma_opt.model.terms.structure import NativeTerms
from noma_opt.model.tolerances import ROUNDING
from noma_opt.model.wiring import Wiring
from noma_opt.solvers.limits import limit_of
from noma_opt.solvers.log_sinr.box import Box
from noma_opt.solvers.log_sinr.program import SinrProgram

_INAUDIBLE = 1e-15  # A stream that stays below this share of a row's noise at full power is left out of it.
_LEAST_LIMIT = 1e-100  # Stands for a power limit of 0, by which nothing can be divided. The box holds the 0.
FAIR_FLOOR = 1e-60
"""A fair utility has no value at an SINR of 0. Raising one to this helps its user and harms no other."""


class Translation(NamedTuple):
    """Where the parts of a program stand in its problem.

    Attributes:
        stream: (N,). A stream that one of its receivers cannot hear is left out.
        transmitter: (N,), that of each stream.
        row: The row of the rate table behind each of the streams' rows.
        power_limit: (T + M,), what the caps and then the limits on power were divided by.
        rate_limit: The limits on rates that the program has as such: those that several streams can use.
        rate_cap: (N,), the other limit on rates that caps each stream's rate most, or -1.
    """

    stream: Ints
    transmitter: Ints
    row: Ints
    power_limit: Floats
    rate_limit: Ints
    rate_cap: Ints


@in_place_kernel
def _noise_of(table: RateTable, stream: int) -> float:
    """The level of the stream's worst row while all are silent."""
    noise = 0.0
    for row in range(table.first_row[stream], table.first_row[stream + 1]):
        noise = max(noise, table.noise[row])
    return noise


@in_place_kernel
def _load(wiring: Wiring, native: NativeTerms, limit: int, stream: int) -> float:
    """What log2(1 + SINR) of `stream` counts for in a limit on rates."""
    return native.rate_matrix[limit, wiring.owner[stream]] * wiring.band[stream]


@kernel
def _sort_rate_limits(wiring: Wiring, b: int, native: NativeTerms, stream: Ints) -> tuple[Ints, Ints]:
    """`Translation.rate_limit` and `rate_cap`. A limit of 0 caps each of its streams alone."""
    shared = np.empty(len(native.rate_matrix), np.int64)
    count = 0
    rate_cap = np.full(len(stream), -1)
    lowest = np.full(len(stream), np.inf)
    for limit in range(len(native.rate_matrix)):
        members = 0
        for each in stream:
            members += _load(wiring, native, limit, each) > 0
        allowed = limit_of(native.rate_limit, b, limit)
        if members > 1 and allowed > 0:
            shared[count] = limit
            count += 1
            continue
        for i in range(len(stream)):
            load = _load(wiring, native, limit, stream[i])
            if load > 0 and allowed / load < lowest[i]:
                rate_cap[i] = limit
                lowest[i] = allowed / load
    return shared[:count], rate_cap


@kernel
def power_used(arrays: NetworkArrays, native: NativeTerms, power: Floats) -> Floats:
    """(T + M,): what `power` (S,) takes of the caps, and then of the limits on power."""
    transmitters = arrays.cap.shape[1]
    used = np.zeros(transmitters + len(native.limit_matrix))
    for stream in range(len(power)):
        used[arrays.wiring.transmitter[stream]] += power[stream]
        for limit in range(len(native.limit_matrix)):
            used[transmitters + limit] += (
                native.limit_matrix[limit, arrays.wiring.beam[stream]] * power[stream]
            )
    return used


@in_place_kernel
def power_allowed(arrays: NetworkArrays, b: int, native: NativeTerms, limit: int) -> float:
    """One of the caps and limits that `power_used` counts."""
    transmitters = arrays.cap.shape[1]
    return arrays.cap[b, limit] if limit < transmitters else limit_of(native.limit, b, limit - transmitters)


@kernel
def translate(
    arrays: NetworkArrays, b: int, native: NativeTerms, table: RateTable, least: Floats
) -> tuple[Translation, Ints]:
    """The parts of problem `b`, whose floors take the powers `least`; and the program's `first_row`."""
    wiring = arrays.wiring
    stream = np.empty(len(least), np.int64)
    transmitter = np.empty(len(least), np.int64)
    count = 0
    for each in range(len(least)):
        if _noise_of(table, each) < np.inf:
            stream[count] = each
            transmitter[count] = wiring.transmitter[each]
            count += 1
    stream = stream[:count]

    used = power_used(arrays, native, least)
    power_limit = np.empty(len(used))
    for limit in range(len(used)):  # The floors may exceed a limit by rounding.
        power_limit[limit] = max(power_allowed(arrays, b, native, limit), used[limit], _LEAST_LIMIT)
    room = np.empty(arrays.cap.shape[1])
    for t in range(len(room)):
        room[t] = power_limit[t] - used[t]
    row, first_row = rows_that_matter(table, wiring.transmitter, least, room, stream)
    rate_limit, rate_cap = _sort_rate_limits(wiring, b, native, stream)
    return Translation(stream, transmitter[:count], row, power_limit, rate_limit, rate_cap), first_row


@kernel
def _table_with_limits(
    arrays: NetworkArrays, native: NativeTerms, whole: RateTable, parts: Translation, first_row: Ints
) -> RateTable:
    transmitters = arrays.cap.shape[1]
    first_limit = len(parts.row)
    rows = first_limit + len(parts.power_limit)
    table = RateTable(first_row, np.zeros(rows), np.zeros((rows, len(parts.stream))))
    for row in range(first_limit):
        table.noise[row] = whole.noise[parts.row[row]]
        for i in range(len(parts.stream)):
            coupling = whole.coupling[parts.row[row], parts.stream[i]]
            if coupling * parts.power_limit[parts.transmitter[i]] > _INAUDIBLE * table.noise[row]:
                table.coupling[row, i] = coupling
    for i in range(len(parts.stream)):
        own_cap = parts.transmitter[i]
        table.coupling[first_limit + own_cap, i] = 1 / parts.power_limit[own_cap]
        for limit in range(transmitters, len(parts.power_limit)):
            use = native.limit_matrix[limit - transmitters, arrays.wiring.beam[parts.stream[i]]]
            table.coupling[first_limit + limit, i] = use / parts.power_limit[limit]
    return table


@kernel
def build_program(
    arrays: NetworkArrays, b: int, native: NativeTerms, whole: RateTable, parts: Translation, first_row: Ints
) -> SinrProgram:
    wiring = arrays.wiring
    count = len(parts.stream)
    alpha = native.alpha
    weight = np.empty(count)
    penalty = np.empty(count)
    cost = np.zeros(count)
    rate_matrix = np.empty((len(parts.rate_limit), count))
    rate_limit = np.empty(len(parts.rate_limit))
    offset = native.offset
    for i in range(count):
        stream = parts.stream[i]
        band = wiring.band[stream]
        weight[i] = native.rate_weight[wiring.owner[stream]]
        if alpha == 1:
            offset += weight[i] * math.log(band)
        else:
            weight[i] *= band if alpha == np.inf else band ** (1 - alpha)
        penalty[i] = -native.power_weight[wiring.beam[stream]]
        if native.per_power:
            cost[i] = 1 / arrays.amplifier_efficiency[b]
        for limit in range(len(rate_limit)):
            rate_matrix[limit, i] = _load(wiring, native, parts.rate_limit[limit], stream)
    for limit in range(len(rate_limit)):
        rate_limit[limit] = limit_of(native.rate_limit, b, parts.rate_limit[limit])
    return SinrProgram(
        table=_table_with_limits(arrays, native, whole, parts, first_row),
        weight=weight,
        penalty=penalty,
        cost=cost,
        rate_matrix=rate_matrix,
        rate_limit=rate_limit,
        offset=offset,
        circuit=arrays.circuit_power[b] if native.per_power else 1.0,
        alpha=alpha,
    )


@in_place_kernel
def rate_used(native: NativeTerms, limit: int, rate: Floats) -> float:
    """What the users' `rate` (U,) takes of a limit on rates."""
    used = 0.0
    for user in range(len(rate)):
        used += native.rate_matrix[limit, user] * rate[user]
    return used


@in_place_kernel
def _is_shut_out(arrays: NetworkArrays, b: int, native: NativeTerms, stream: int) -> bool:
    """Whether a limit leaves nothing to a `stream` without a floor."""
    is_shut_out = False
    for limit in range(len(native.limit_matrix)):
        counts = native.limit_matrix[limit, arrays.wiring.beam[stream]] > 0
        is_shut_out = is_shut_out or (counts and limit_of(native.limit, b, limit) <= 0)
    for limit in range(len(native.rate_matrix)):
        if _load(arrays.wiring, native, limit, stream) > 0:
            is_full = rate_used(native, limit, arrays.min_rate[b]) >= limit_of(native.rate_limit, b, limit)
            is_shut_out = is_shut_out or is_full
    return is_shut_out


@kernel
def allowed_box(
    arrays: NetworkArrays, b: int, native: NativeTerms, table: RateTable, parts: Translation, least: Floats
) -> Box:
    """The box from the floors and the `least` powers to the caps on rates and power. `table` is the whole."""
    wiring = arrays.wiring
    count = len(parts.stream)
    box = Box(np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count))
    for i in range(count):
        stream = parts.stream[i]
        user = wiring.owner[stream]
        floor = sinr_of_rate(arrays.min_rate[b, user] / wiring.band[stream])
        if floor == 0 and _is_shut_out(arrays, b, native, stream):
            continue
        if 0 < native.alpha < np.inf and native.rate_weight[user] > 0:
            floor = max(floor, FAIR_FLOOR)
        noise = _noise_of(table, stream)
        cap = parts.power_limit[parts.transmitter[i]]
        most = cap / noise
        limit = parts.rate_cap[i]
        if limit >= 0:
            rate_cap = limit_of(native.rate_limit, b, limit) / _load(wiring, native, limit, stream)
            most = min(most, sinr_of_rate(min(rate_cap, HIGHEST_RATE)))
        box.least_sinr[i] = floor
        box.most_sinr[i] = max(most, floor)
        box.least_power[i] = max(least[stream], floor * noise)
        box.most_power[i] = cap * (1 + ROUNDING)
    return box
