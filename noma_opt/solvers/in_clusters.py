"""The result of a network that was solved as the paper's downlink, in the network's own order."""

from dataclasses import replace

import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.base import dimensions_of
from noma_opt.model.cluster_form import ClusterForm
from noma_opt.model.network import Network
from noma_opt.model.result import Result


def start_in_clusters(form: ClusterForm, start: Floats | None) -> Floats | None:
    """(B, L, K), from the network's `start` (B, S)."""
    if start is None:
        return None
    clusters, users = form.problem.shape[-2:]
    placed = np.zeros((len(start), clusters * users))
    placed[:, form.place] = start
    return placed.reshape(-1, clusters, users)


def result_in_streams(network: Network, form: ClusterForm, result: Result) -> Result:
    """That of `network`, from the `result` of its `form`."""
    place_of_user = form.place[np.argsort(dimensions_of(network).user)]

    def picked(array: Floats, places: np.ndarray) -> Floats:
        return array.reshape(*network.batch_shape, array.shape[-2] * array.shape[-1])[..., places]

    def gain_price(by_stream: bool) -> Floats:
        assert result._gain_price is not None
        place_of_receiver = form.place[np.argsort(form.receiver)]
        return result._gain_price(True)[..., place_of_receiver[:, None], form.place]

    return replace(
        result,
        power=picked(result.power, form.place),
        rate=picked(result.rate, place_of_user),
        floor_price=picked(result.floor_price, place_of_user),
        _stream_rate=picked(result.rate, form.place),
        _gain_price=gain_price,
    )
