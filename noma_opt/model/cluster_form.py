"""Recognising the paper's downlink in a network, so that its fast paths and Algorithm 1 apply there too."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.base import dimensions_of, flat_arrays
from noma_opt.model.network import Network
from noma_opt.model.problem import Problem
from noma_opt.model.terms.adapters import AsStreams, adapted, adapted_objective
from noma_opt.model.wiring import Wiring, decoding_orders

_MOST_PADDING = 4  # Users of the problem for each stream of the network.
_SAME_RATIO = 1e-15  # Within which a distortion is one multiple of the gains.


class ClusterForm(NamedTuple):
    """A network as a `Problem`.

    Attributes:
        place: (S,), where each stream stands among the problem's users, counted in row order.
        receiver: (S,), the one that decodes each stream last.
    """

    problem: Problem
    place: Ints
    receiver: Ints


def _places(wiring: Wiring) -> tuple[Ints, Ints] | None:
    """Each stream's receiver, and its place in its cluster, if the streams are decoded as in clusters."""
    orders = decoding_orders(wiring, 0)
    streams = len(wiring.band)
    if len(orders) != streams or not all(orders) or len({order[-1] for order in orders}) < streams:
        return None
    receiver = np.argsort([order[-1] for order in orders])
    place = np.empty(streams, np.int64)
    for transmitter in np.unique(wiring.transmitter):
        members = np.flatnonzero(wiring.transmitter == transmitter).tolist()
        of_head = max((orders[receiver[stream]] for stream in members), key=len)
        if sorted(of_head) != members:
            return None
        for cancelled, stream in enumerate(of_head):
            if orders[receiver[stream]] != of_head[: cancelled + 1]:
                return None
            place[stream] = len(members) - 1 - cancelled
    return receiver, place


def _evm(gain: Floats, distortion: Floats) -> float | None:
    """The `evm` that gives this `distortion`, if any does."""
    if not len(distortion):
        return 0.0
    loudest = np.unravel_index(gain.argmax(), gain.shape)
    if not distortion[loudest] <= gain[loudest] > 0:
        return None
    share = distortion[loudest] / gain[loudest]
    return float(np.sqrt(share)) if np.allclose(distortion, share * gain, _SAME_RATIO, 0) else None


def cluster_form(network: Network) -> ClusterForm | None:
    """`network` as a `Problem`, with a cluster for each transmitter; None if it is no such downlink."""
    arrays = flat_arrays(network)
    wiring = arrays.wiring
    dimensions = dimensions_of(network)
    if not dimensions.user or len(wiring.decoded) > 1 or (wiring.band != 1).any():
        return None
    if (found := _places(wiring)) is None or (evm := _evm(arrays.gain, arrays.distortion)) is None:
        return None
    receiver, place_in_cluster = found
    cluster_size = np.bincount(wiring.transmitter)
    clusters = len(cluster_size)
    users = cluster_size.max()
    beam_gain = arrays.gain[..., np.unique(wiring.transmitter, return_index=True)[1]]
    share_beams = (beam_gain[..., wiring.transmitter] == arrays.gain).all()
    if not share_beams or clusters * users > _MOST_PADDING * len(receiver):
        return None

    place = wiring.transmitter * users + place_in_cluster
    gain = np.zeros((len(beam_gain), clusters * users, clusters))
    gain[:, place] = beam_gain[:, receiver]
    min_rate = np.zeros(gain.shape[:2])
    min_rate[:, place] = arrays.min_rate[:, wiring.owner]
    view = AsStreams(place, dimensions)
    problem = Problem(
        gain.reshape(*network.batch_shape, clusters, users, clusters),
        min_rate.reshape(*network.batch_shape, clusters, users),
        network.max_power,
        network.circuit_power,
        network.amplifier_efficiency,
        objective=adapted_objective(network.objective, view),
        constraints=[adapted(term, view) for term in network.constraints],
        sic_residual=network.sic_residual,
        evm=evm,
        cluster_size=cluster_size if np.ptp(cluster_size) else None,
    )
    return ClusterForm(problem, place, receiver)
