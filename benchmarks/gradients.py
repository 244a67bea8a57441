"""The optimum with its derivative in every gain: `gain_price` beside cvxpylayers, on the convex problem."""

from importlib.util import find_spec

import cvxpy as cp
import numpy as np

import noma_opt as no
from benchmarks.measure import time_each
from benchmarks.peers import COST, LN2, convex_form
from benchmarks.report import Table
from noma_opt.model.base import CIRCUIT_POWER, MAX_CLUSTER_POWER, MIN_RATE
from tests.problems import default_gains

AGREEMENT = 1e-3
"""The median `disagreement` beyond which the two cannot be differentiating the same problem."""
_ACCURACY = {"eps": 1e-8, "max_iters": 100_000}
"""For SCS, which cvxpylayers calls."""


def own_gradient(gain):
    return no.solve(no.Problem(gain)).gain_price


def _layer(clusters):
    """The Charnes–Cooper form of `peers`, as a layer from its data to t and to t times the powers."""
    from cvxpylayers.torch import CvxpyLayer

    data = [cp.Parameter(shape) for shape in (clusters, clusters, (clusters, clusters), ())]
    problem, variables = convex_form(*data)
    return CvxpyLayer(problem, parameters=data, variables=list(variables))


def layer_gradient(clusters, solver_args):
    """A function like `own_gradient`, for a batch, that backpropagates through cvxpylayers."""
    import torch

    layer = _layer(clusters)

    def gradient(gains):
        gain = torch.tensor(gains, requires_grad=True)
        own = torch.einsum("blkl->blk", gain)
        head_noise, weak_noise = (1 / (own * MAX_CLUSTER_POWER)).unbind(-1)
        coupling = gain[:, :, 1] / own[..., 1:] * (1 - torch.eye(clusters))
        constant = clusters * MIN_RATE * LN2 - head_noise.log().sum(-1)
        t, x, q = layer(head_noise, weak_noise, coupling, constant, solver_args=solver_args)
        t = t.reshape(-1, 1)
        sum_rate = torch.log2(1 + x / t / head_noise).sum(-1) + clusters * MIN_RATE
        (sum_rate / (COST * (q / t).sum(-1) + CIRCUIT_POWER)).sum().backward()
        return gain.grad.numpy()

    return gradient


def disagreement(gains, gradient):
    """For each problem, the distance from our gradient over its size, both in the logarithms of the gains.

    That leaves out the leaks into the heads, which are 0 and which the convex form cannot hold.
    """
    ours = own_gradient(gains) * gains
    return np.abs(gradient * gains - ours).sum(axis=(1, 2, 3)) / np.abs(ours).sum(axis=(1, 2, 3))


def _cost_of_reading(gains, batch):
    rows = []
    for name, items, size in ("one call", gains, 1), ("in a batch", [batch] * 5, len(batch)):
        solving, results = time_each(no.solve, [no.Problem(gain) for gain in items])
        # The first result is read twice, to warm up, and is the only one that finds its price kept.
        reading, _ = time_each(lambda result: result.gain_price, results)
        rows.append([gains.shape[1], name, 1e6 * solving / size, 1e6 * reading / size, reading / solving])
    return rows


def _beside_layers(gains, batch):
    clusters = gains.shape[1]
    single = time_each(own_gradient, gains)[0]
    batched = time_each(own_gradient, [batch] * 3)[0] / len(batch)
    rows = []
    for name, solver_args in ("its defaults", {}), ("to 1e-8", _ACCURACY):
        peer = layer_gradient(clusters, solver_args)
        peer_single = time_each(peer, gains[:, None])[0]
        seconds, (gradient,) = time_each(peer, [gains])
        peer_batched = min(seconds / len(gains), peer_single)  # A loop may beat its own batches.
        error = disagreement(gains, gradient)
        if solver_args and not np.median(error) < AGREEMENT:
            raise RuntimeError(f"The gradients of {clusters} pairs differ by {np.median(error):.1e}.")
        timing = [1e3 * peer_single, peer_single / single, 1e3 * peer_batched, peer_batched / batched]
        rows.append([clusters, name, *timing, np.median(error), error.max()])
    return rows


def run(quick: bool) -> list[Table]:
    reading, beside = [], []
    has_peer = find_spec("cvxpylayers") and find_spec("torch")
    for clusters in (3,) if quick else (3, 8):
        gains = default_gains(3 if quick else 20, clusters=clusters)
        gains = gains[no.solve(no.Problem(gains)).feasible]
        batch = np.resize(gains, (1000 if quick else 50_000, *gains.shape[1:]))
        reading += _cost_of_reading(gains, batch)
        beside += _beside_layers(gains, batch) if has_peer else []
    columns = ["its ms, one call", "times ours", "its ms each, of many", "times ours in a batch"]
    return [
        Table("Reading `gain_price`", ["pairs", "how", "solve µs", "reading µs", "ratio"], reading),
        Table(
            "The optimum and its gradient, beside cvxpylayers"
            + ("" if has_peer else ": not run, as it or PyTorch is not installed"),
            ["pairs", "cvxpylayers", *columns, "median disagreement", "worst"],
            beside,
        ),
    ]
