"""Our optimum beside what other researchers' programs gave on the same instances.

Their results are not part of this project: NOMA_OPT_PEERS names the folder that holds them, and without it
this section is empty. docs/benchmarks.md says whose they are. Each file's `about` gives its axes.
"""

import os
import time
from pathlib import Path

import numpy as np

import noma_opt as no
from benchmarks.report import Table, percent

_TOLERANCE = 1e-7  # Of the value. It is our own default gap.


def _subcarriers(data):
    """The weighted sum rate, with the users that their program has put on each carrier."""
    for (instance, limit), value in np.ndenumerate(data["value"]):
        is_on = data["power"][instance, limit] > 0
        served = is_on.any(axis=1)
        users = [np.flatnonzero(column) for column in is_on[served].T]
        objective = no.SumRate(data["weight"][instance, served])
        terms = {"band": 1, "min_rate": 0, "max_power": data["total_power"], "objective": objective}
        yield no.Network.carriers(data["gain"][instance, served], users, **terms), value


def _rate_splitting(data):
    for common, private, power, value in zip(
        *(data[name] for name in ("gain_common", "gain_private", "total_power", "value")), strict=True
    ):
        gain = np.column_stack([common, np.diag(private)])
        yield no.Network.rate_splitting(gain, min_rate=0, max_power=power, objective=no.MaxMinRate()), value


def _hybrid_uplink(data):
    """User m may send on the carriers up to m. The last user is decoded first."""
    for gain, value in zip(data["gain"], data["value"], strict=True):
        user, carrier = np.tril_indices(len(gain))
        is_on = np.arange(len(gain))[:, None] == carrier
        network = no.Network(
            gain[user, carrier] * is_on,
            decodes=[np.flatnonzero(streams)[::-1] for streams in is_on],
            owner=user,
            transmitter=user,
            min_rate=data["floor_nats"] / np.log(2),
            max_power=2 * value,  # They have no cap, and this one cannot bind.
            objective=no.LeastPower(),
        )
        yield network, -value


def _joint_transmission(data):
    """Two cells, each with two users of its own, and a third stream for the user at the edge.

    Their users cancel later streams without having to decode them, so those gains are 0 here.
    """
    cell, place = np.divmod(np.arange(6), 3)
    for (instance, floor), value in np.ndenumerate(data["jt_value"]):
        if not data["jt_ok"][instance, floor]:
            continue
        gain = data["gain"][instance]
        own = [gain[k, b, cell] * ((cell != b) | (place <= k)) for b in range(2) for k in range(2)]
        network = no.Network(
            [*own, gain[2, 0, cell]],
            decodes=[[0], [1], [3], [4], [2, 5]],
            owner=[0, 1, 4, 2, 3, 4],
            transmitter=cell,
            min_rate=data["floor"][floor],
            max_power=data["cap"],
            circuit_power=6.5,
            amplifier_efficiency=1 / 1.1,
        )
        # Their powers miss some floors by 1e-8, which is worth 1e-5 of the value. We get the same leeway.
        power = data["jt_power"][instance, floor].T.ravel()
        floors = np.minimum(network.min_rate, network.rates(power))
        caps = np.maximum(network.max_power, power.reshape(2, 3).sum(axis=1))
        yield network.replace(min_rate=floors, max_power=caps), value


PROGRAMS = {
    "jspa": ("weighted sum rate on carriers", _subcarriers),
    "rsma_maxmin": ("max-min rate splitting", _rate_splitting),
    "hybrid_uplink": ("least power on a hybrid uplink", _hybrid_uplink),
    "jt_comp_stored": ("EE of joint transmission", _joint_transmission),
}


def compare(folder, name, every=1):
    """For each instance: our relative lead, whether we certify it, and our seconds."""
    with np.load(Path(folder, f"{name}.npz")) as stored:
        pairs = list(PROGRAMS[name][1](dict(stored)))[::every]
    no.solve(pairs[0][0])
    rows = []
    for network, theirs in pairs:
        began = time.perf_counter()
        result = no.solve(network)
        rows.append(
            ((result.value - theirs) / abs(theirs), result.status == "optimal", time.perf_counter() - began)
        )
    return np.transpose(rows)


def run(quick):
    if not (folder := os.environ.get("NOMA_OPT_PEERS")):
        return []
    rows = []
    for name, (problem, _) in PROGRAMS.items():
        lead, certified, seconds = compare(folder, name, 10 if quick else 1)
        worse = int((~(lead >= -_TOLERANCE)).sum())
        leads = [percent(np.nanmedian(lead)), percent(np.nanmax(lead))]
        rows.append([problem, len(lead), worse, *leads, int(certified.sum()), 1e3 * np.median(seconds)])
    columns = ["problem", "instances", "ours worse", "median lead", "greatest lead", "optimal", "our ms"]
    return [Table("The default solve beside other researchers' programs", columns, rows)]
