"""The slope in a signal's gain of 0, where power costs nothing. See docs/gradients.md#gains-of-zero.

Any power is then optimal for that stream, and the envelope theorem wants the one with the steepest slope.
"""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.rate_table import LN2, NetworkArrays, rate_table
from noma_opt.model.tolerances import POWER_TOLERANCE
from noma_opt.model.wiring import rows_of


class FreePower(NamedTuple):
    """The utility's `slope` in the gain of `stream` at `receiver`, if it sends the `watts` that are left."""

    receiver: int
    stream: int
    watts: float
    slope: float


def free_power_slopes(
    arrays: NetworkArrays, b: int, power: Floats, bit_worth: Floats, sinr_price: Floats, evm: float
) -> list[FreePower]:
    """The streams of problem `b` that one gain of 0 keeps silent, and that could send without harm.

    Args:
        power: (S,), the optimum.
        bit_worth: (U,), the utility of one more bit/s/Hz for each user.
        sinr_price: (rows,).
        evm: That of a `Problem`, whose distortion grows with its gains.
    """
    wiring = arrays.wiring
    table = rate_table(arrays, b)
    stream_of_row, receiver_of_row = rows_of(wiring, b)
    is_deaf = np.isinf(table.noise)
    deaf_rows = np.bincount(stream_of_row, is_deaf)
    power = np.where(deaf_rows > 0, 0.0, power)
    does_harm = table.coupling[power[stream_of_row] > 0].any(axis=0)
    cap = arrays.cap[b, wiring.transmitter]
    room = cap - np.bincount(wiring.transmitter, power)[wiring.transmitter]
    is_free = (deaf_rows == 1) & ~does_harm & (room > POWER_TOLERANCE * cap)

    slopes = []
    for row in np.flatnonzero(is_deaf & is_free[stream_of_row]).tolist():
        stream = stream_of_row[row]
        receiver = receiver_of_row[row]
        sent = np.where(np.arange(len(power)) == stream, room, power)
        owners = wiring.owner[wiring.first_share[stream] : wiring.first_share[stream + 1]]
        per_watt = 0.0
        heard_share = 1.0  # Of the stream, by those that the receiver decodes before it.
        for decoded, heard in _heard_in_turn(arrays, b, receiver, sent):
            if decoded == stream:
                per_watt += wiring.band[stream] * bit_worth[owners].max() / (LN2 * heard)
                heard_share = arrays.sic_residual
            elif power[decoded] > 0:
                its_row = np.flatnonzero((stream_of_row == decoded) & (receiver_of_row == receiver))[0]
                per_watt -= sinr_price[its_row] * (heard_share + evm**2) / heard
        slopes.append(FreePower(receiver, stream, room[stream], per_watt * room[stream]))
    return slopes


def _heard_in_turn(arrays: NetworkArrays, b: int, receiver: int, power: Floats) -> list[tuple[int, float]]:
    """Each stream that `receiver` decodes, with all that it hears besides, over the noise."""
    wiring = arrays.wiring
    d = b if len(wiring.decoded) > 1 else 0
    order: Ints = wiring.decoded[d, wiring.first_decoded[d, receiver] : wiring.first_decoded[d, receiver + 1]]
    received = arrays.gain[b, receiver, wiring.beam] * power
    distorted = arrays.distortion[b, receiver, wiring.beam] @ power if len(arrays.distortion) else 0.0
    turns = []
    for stream in order.tolist():
        signal = received[stream]
        received[stream] = 0.0
        turns.append((stream, 1 + distorted + received.sum()))
        received[stream] = arrays.sic_residual * signal
    return turns
