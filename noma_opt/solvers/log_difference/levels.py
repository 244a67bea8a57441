"""The levels whose logarithms make up the rates, and the blocks into which they part the streams."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from noma_opt.compiled import Floats, Ints
from noma_opt.model.wiring import decoding_orders
from noma_opt.solvers.log_difference.builder import Entries
from noma_opt.solvers.log_difference.program import NO_LEVEL
from noma_opt.solvers.log_difference.streams import StreamProblem


class RateLevels(NamedTuple):
    """The rate of each live row as ln(1 + a · x) − ln(1 + a' · x), in nats.

    Attributes:
        entries: The a of each level. Its columns are the streams.
        background: As in `LogProgram`.
        with_signal: For each live row, the level of all that its receiver has not cancelled.
        without_signal: The same less the signal, or `NO_LEVEL` if that is only the noise.
        snr_per_watt: (S,), x over p. It is the stream's highest gain, so that no entry exceeds 1.
        block: (S,), the same for streams that hear each other, directly or not.
    """

    entries: Entries
    background: Ints
    with_signal: Ints
    without_signal: Ints
    snr_per_watt: Floats
    block: Ints


def _next_decoded(problem: StreamProblem) -> Ints:
    """For each live row, the live row that its receiver decodes straight after it, or -1."""
    rows = problem.live_rows
    pairs = list(
        zip(problem.receiver_of_row[rows].tolist(), problem.stream_of_row[rows].tolist(), strict=True)
    )
    place = {pair: number for number, pair in enumerate(pairs)}
    is_live = (problem.most_power > 0).tolist()
    following: dict[tuple[int, int], tuple[int, int]] = {}
    for receiver, order in enumerate(decoding_orders(problem.wiring, problem.b)):
        live = [(receiver, stream) for stream in order if is_live[stream]]
        following.update(pairwise(live))
    return np.array([place.get(following.get(pair, (-1, -1)), -1) for pair in pairs], np.int64)


def rate_levels(problem: StreamProblem) -> RateLevels:
    rows = problem.live_rows
    streams = len(problem.noise)
    own = problem.stream_of_row[rows]
    signal = 1 / problem.table.noise[rows]
    coupling = problem.table.coupling[rows]
    row, stream = np.nonzero(coupling)
    can_be_on = problem.most_power[stream] > 0
    row = row[can_be_on]
    stream = stream[can_be_on]
    heard = coupling[row, stream] * signal[row]

    # With perfect SIC, what is left after one stream is all that the next one is decoded from. Sharing that
    # level lets the two logarithms cancel, as they do in the sum rate of an uplink.
    following = _next_decoded(problem) if problem.arrays.sic_residual == 0 else np.full(len(rows), -1)
    needs_own_level = (np.bincount(row, minlength=len(rows)) > 0) & (following < 0)
    without_signal = np.where(needs_own_level, len(rows) + np.cumsum(needs_own_level) - 1, following)
    without_signal[without_signal < 0] = NO_LEVEL
    is_repeated = needs_own_level[row]
    level = np.concatenate([np.arange(len(rows)), row, without_signal[row[is_repeated]]])
    column = np.concatenate([own, stream, stream[is_repeated]])
    gain = np.concatenate([signal, heard, heard[is_repeated]])

    snr_per_watt = np.zeros(streams)
    np.maximum.at(snr_per_watt, column, gain)
    snr_per_watt[snr_per_watt == 0] = 1.0
    hears = coo_array((np.ones(len(row)), (own[row], stream)), shape=(streams, streams))
    return RateLevels(
        entries=Entries(level, column, gain / snr_per_watt[column]),
        background=np.full(len(rows) + needs_own_level.sum(), NO_LEVEL),
        with_signal=np.arange(len(rows)),
        without_signal=without_signal,
        snr_per_watt=snr_per_watt,
        block=connected_components(hears, directed=False)[1].astype(np.int64),
    )


def with_signals_alone(problem: StreamProblem, levels: RateLevels) -> RateLevels:
    """`levels`, and one more for each row that hears interference: its signal, against that as background."""
    is_disturbed = levels.without_signal != NO_LEVEL
    rows = problem.live_rows[is_disturbed]
    stream = problem.stream_of_row[rows]
    gain = 1 / (problem.table.noise[rows] * levels.snr_per_watt[stream])
    added = Entries(len(levels.background) + np.arange(len(rows)), stream, gain)
    return levels._replace(
        entries=Entries._make(map(np.concatenate, zip(levels.entries, added, strict=True))),
        background=np.concatenate([levels.background, levels.without_signal[is_disturbed]]),
    )
