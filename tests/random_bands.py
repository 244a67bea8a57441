"""Seeded convex problems with tens of own variables: users who share a band, in hertz and bit/s.

Each comes with the same problem for plain cvxpy, scaled by hand to shares of the band and of the power.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

import noma_opt as no

NOISE_DENSITY = 10**-20.4  # In W/Hz.
UTILITIES = {
    "total": lambda nats, weights: cp.sum(nats),
    "weighted": lambda nats, weights: weights @ nats,
    "least": lambda nats, weights: cp.min(nats),
    "fair": lambda nats, weights: cp.sum(cp.log(nats)),
    "roots": lambda nats, weights: cp.sum(cp.sqrt(nats)),
}


class SharedBand(NamedTuple):
    """`reference` is NaN where plain cvxpy gives no accurate optimum."""

    problem: no.Problem
    reference: float
    names: str


def shared_band(seed):
    """10 to 40 users. In half of the problems the utility leaves some links out."""
    rng = np.random.default_rng(seed)
    links = int(rng.integers(10, 41))
    users = links - int(rng.choice([0, 0, 1, 3]))
    band = 10 ** rng.uniform(5, 9)
    budget = 10 ** rng.uniform(-1, 1.5)
    gain = 10 ** (-rng.uniform(80, 120, links) / 10) / NOISE_DENSITY
    weights = rng.uniform(0.5, 2, users)
    name = list(UTILITIES)[seed % len(UTILITIES)]
    snr = gain[:users] * budget / band
    demand = rng.choice([0, 0.3]) * np.log1p(snr.min()) / users  # In nat/s/Hz. An even split gives more.

    hertz = cp.Variable(users, nonneg=True)

    def throughput(v):
        return -cp.rel_entr(hertz, hertz + cp.multiply(gain[:users], v.cluster_power[:users]))

    problem = no.Problem(
        np.diag(gain / band)[:, None, :],
        min_rate=0,
        max_cluster_power=budget,
        objective=no.Objective(lambda v: UTILITIES[name](throughput(v), weights)),
        constraints=[no.TotalPower(budget), lambda v: cp.sum(hertz) <= band]
        + [lambda v: throughput(v) >= demand * band] * bool(demand),
    )

    share, spent = cp.Variable(users, nonneg=True), cp.Variable(users, nonneg=True)
    nats = cp.multiply(np.log(snr), share) - cp.rel_entr(share, share / snr + spent)
    limits = [cp.sum(share) <= 1, cp.sum(spent) <= 1, nats >= demand]
    plain = cp.Problem(cp.Maximize(UTILITIES[name](nats, weights)), limits)
    try:
        plain.solve(solver="CLARABEL")
    except cp.SolverError:
        reference = np.nan
    else:
        in_hertz = UTILITIES[name](cp.Constant(band * np.maximum(nats.value, 0)), weights).value
        reference = float(in_hertz) if plain.status == "optimal" else np.nan
    return SharedBand(problem, reference, f"{name}, {users} of {links} links" + ", demands" * bool(demand))
