"""Who sends, decodes and owns each stream: a network without its numbers."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints


class Wiring(NamedTuple):
    """The structure of S streams, R receivers, T transmitters and U users.

    A *row* is a stream together with one receiver that decodes it. A *share* is a stream together with one
    user who owns it. Both are listed stream by stream.

    The first four fields begin with an axis D. Its length is 1, or that of the flat batch if the problems
    decode in different ways. Those with fewer rows than others leave the last ones unused.

    Attributes:
        first_row: (D, S + 1). Stream s has the rows from `first_row[d, s]` up to `first_row[d, s + 1]`.
        receiver: (D, rows), the receiver of each row.
        decoded: (D, rows), the streams that each receiver decodes, in its order, one receiver after another.
        first_decoded: (D, R + 1), where each receiver's streams begin in `decoded`.
        first_share: (S + 1,), as `first_row`, for the shares.
        owner: (shares,), the user of each share.
        beam: (S,), the column of the gains that holds the stream. The streams of a cluster have the same.
        transmitter: (S,), whose cap the stream's power counts against.
        band: (S,), the stream's share of the bandwidth or the time.
        in_clusters: Whether this is the paper's downlink, with each transmitter's streams in their SIC order.
    """

    first_row: Ints
    receiver: Ints
    decoded: Ints
    first_decoded: Ints
    first_share: Ints
    owner: Ints
    beam: Ints
    transmitter: Ints
    band: Floats
    in_clusters: bool


Orders = Sequence[Sequence[int]]
"""For each receiver, the streams that it decodes."""


def wire(
    decodes: Sequence[Orders], owners: Sequence[Sequence[int]], transmitter: Ints, band: Floats
) -> Wiring:
    """The wiring of a network whose lists have been checked. `decodes` has an entry for each d."""
    streams = len(owners)
    first_decoded = np.array([_offsets([len(order) for order in orders]) for orders in decodes])
    first_row = np.empty((len(decodes), streams + 1), np.int64)
    receiver, decoded = np.zeros((2, len(decodes), first_decoded.max()), np.int64)
    for d, orders in enumerate(decodes):
        listed = np.array([stream for order in orders for stream in order], np.int64)
        decoder = np.repeat(np.arange(len(orders)), np.diff(first_decoded[d]))
        first_row[d] = _offsets(np.bincount(listed, minlength=streams))
        receiver[d, : len(listed)] = decoder[np.argsort(listed, kind="stable")]
        decoded[d, : len(listed)] = listed
    return Wiring(
        first_row=first_row,
        receiver=receiver,
        decoded=decoded,
        first_decoded=first_decoded,
        first_share=_offsets([len(users) for users in owners]),
        owner=np.array([user for users in owners for user in users], np.int64),
        beam=np.arange(streams),
        transmitter=np.array(transmitter, np.int64),
        band=np.array(band, float),
        in_clusters=False,
    )


@lru_cache(maxsize=16)
def cluster_wiring(clusters: int, users: int) -> Wiring:
    """The paper's downlink. User k of cluster l has the stream and the receiver l K + k."""
    streams = clusters * users
    cluster = np.arange(streams) // users
    # Each user decodes the last stream of its cluster first, and its own stream last.
    decodes = [range((cluster[own] + 1) * users - 1, own - 1, -1) for own in range(streams)]
    wiring = wire([decodes], [[own] for own in range(streams)], cluster, np.ones(streams))
    return wiring._replace(beam=cluster, in_clusters=True)


def _offsets(counts: Sequence[int] | Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


class TableRows(NamedTuple):
    """The stream and the receiver of each row of a rate table."""

    stream: Ints
    receiver: Ints


def rows_of(wiring: Wiring, b: int) -> TableRows:
    """Those of problem `b`."""
    d = b if len(wiring.decoded) > 1 else 0
    stream = np.repeat(np.arange(len(wiring.band)), np.diff(wiring.first_row[d]))
    return TableRows(stream, wiring.receiver[d, : len(stream)])


def stream_of_shares(wiring: Wiring) -> Ints:
    """(shares,), the stream of each share."""
    return np.repeat(np.arange(len(wiring.band)), np.diff(wiring.first_share))


def decoding_orders(wiring: Wiring, b: int) -> list[list[int]]:
    """The streams that each receiver of problem `b` decodes, in its order."""
    d = b if len(wiring.decoded) > 1 else 0
    return _lists(wiring.decoded[d], wiring.first_decoded[d])


def owners_of_streams(wiring: Wiring) -> list[list[int]]:
    """The users who own each stream."""
    return _lists(wiring.owner, wiring.first_share)


def _lists(entries: Ints, offsets: Ints) -> list[list[int]]:
    listed = entries.tolist()
    return [listed[first:end] for first, end in pairwise(offsets.tolist())]


def has_shared_streams(wiring: Wiring) -> bool:
    """Whether some stream has several owners, so that the powers alone do not settle the users' rates."""
    return len(wiring.owner) > len(wiring.band)


def has_one_stream_a_user(wiring: Wiring) -> bool:
    """Whether streams and users pair off. Then a floor on a rate is a floor on an SINR."""
    return len(wiring.owner) == len(wiring.band) == wiring.owner.max() + 1
