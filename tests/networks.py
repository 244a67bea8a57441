"""Networks: the reference cases, a hostile generator, and a second rate model and judges in plain NumPy."""

import itertools
import json
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import noma_opt as no
from tests import oracle

CASES = [json.loads(line) for line in (oracle.DATA / "networks.jsonl").read_text().splitlines()]


def name(case):
    return f"{case['kind']}-{case['size']}"


def reference(case):
    terms = case["terms"]
    per_power = terms["per_power"]
    objective = {
        "sum": lambda: (no.EnergyEfficiency if per_power else no.SumRate)(weights=terms.get("weights")),
        "log": lambda: no.ProportionalFairness(per_power=per_power),
        "min": lambda: no.MaxMinRate(per_power=per_power),
        "power": no.LeastPower,
    }[terms["utility"]]()
    return no.Network(**case["network"], objective=objective)


def stream_rates(network, power):
    """The rate model once more, by its definition: (..., S) for one network and any number of allocations."""
    sinr = np.full(power.shape, np.inf)
    for receiver, order in enumerate(network.decodes):
        received = network.gain[receiver] * power
        left = np.ones(power.shape[-1])
        for stream in order:
            left[stream] = 0
            heard = 1 + received @ left + power @ network.distortion[receiver]
            sinr[..., stream] = np.minimum(sinr[..., stream], received[..., stream] / heard)
            left[stream] = network.sic_residual
    return network.band * np.log1p(sinr) / np.log(2)


def ownership(network):
    """(U, S): who owns what."""
    owners = [np.atleast_1d(users) for users in network.owner]
    return np.array(
        [[user in users for users in owners] for user in range(network.min_rate.shape[-1])], float
    )


class Judge(NamedTuple):
    """A network's terms in NumPy, over any leading axes."""

    weights: np.ndarray
    alpha: float = 0.0
    per_power: bool = False
    watt_penalty: float = 0.0
    rate_cap: float = np.inf
    backhaul: float = np.inf
    budget: float = np.inf

    def terms(self):
        def utility(v):
            spent = self.watt_penalty * cp.sum(v.power)
            if self.alpha == np.inf:
                return cp.min(cp.multiply(self.weights, v.rate))
            if self.alpha in (0, 1):
                return self.weights @ (cp.log(v.rate) if self.alpha else v.rate) - spent
            return self.weights @ cp.power(v.rate, 1 - self.alpha) / (1 - self.alpha) - spent

        limits = (no.RateCap, self.rate_cap), (no.TotalPower, self.budget)
        constraints = [kind(limit) for kind, limit in limits if limit < np.inf]
        constraints += [no.BackhaulCap(self.backhaul)] if self.backhaul < np.inf else []
        return {"objective": no.Objective(utility, per_power=self.per_power), "constraints": constraints}

    def measure(self, network, power, rate, tolerance=0.0):
        """The objective at `power` and the users' `rate`, and whether that is feasible."""
        most = 1 + tolerance
        sent = power @ (network.transmitter[:, None] == np.arange(len(network.max_power)))
        allowed = ((rate * most >= network.min_rate) & (rate <= self.rate_cap * most)).all(-1)
        allowed &= (sent <= network.max_power * most).all(-1) & (sent.sum(-1) <= self.budget * most)
        allowed &= (rate.sum(-1) <= self.backhaul * most) & (power >= 0).all(-1)
        with np.errstate(divide="ignore", over="ignore"):
            if self.alpha == np.inf:
                utility = (self.weights * rate).min(-1)
            else:
                each = np.log(rate) if self.alpha == 1 else rate ** (1 - self.alpha) / (1 - self.alpha)
                utility = each @ self.weights - self.watt_penalty * power.sum(-1)
        consumed = power.sum(-1) / network.amplifier_efficiency + network.circuit_power
        return utility / (consumed if self.per_power else 1), allowed


def judge_of(case):
    terms = case["terms"]
    weights = np.ones(len(reference(case).min_rate)) * terms.get("weights", 1)
    if terms["utility"] == "power":
        return Judge(0 * weights, watt_penalty=1.0)
    return Judge(weights, {"sum": 0, "log": 1, "min": np.inf}[terms["utility"]], terms["per_power"])


def is_division(network, power, rate):
    """Whether `rate` is a division of the streams' rates: no set of users gets more than it owns."""
    carried, owns = stream_rates(network, power), ownership(network)
    if not np.isclose(rate.sum(), carried.sum(), 1e-9, 1e-300):
        return False
    if owns.sum(0).max() == 1:
        return np.allclose(rate, owns @ carried, 1e-9, 1e-300)
    sets = np.array(list(itertools.product([0, 1], repeat=len(owns))))
    return (sets @ rate <= (sets @ owns > 0) @ carried * (1 + 1e-9)).all()


SYSTEMS = ("uplink", "cells", "carriers", "rate-splitting", "anything", "one-stream")


def hostile(rng, system, users):
    """A random `system`, with gains over 12 decades, zeros and tiny limits; and its judge."""
    level = 10 ** rng.uniform(-2, 10) if rng.random() < 0.5 else 10 ** rng.uniform(1, 4)
    decades = rng.choice([1, 2, 5])

    def gains(*shape):
        return level * 10 ** -rng.uniform(0, decades, shape) * (rng.random(shape) > rng.choice([0, 0, 0.2]))

    if system == "uplink":
        network = no.Network.uplink(
            gains(users), order=rng.permutation(users) if rng.random() < 0.5 else None
        )
    elif system == "cells":
        network = no.Network.uplink(gains(2, users), rng.integers(2, size=users))
    elif system == "carriers":
        order = [rng.permutation(users) for _ in range(2)] if rng.random() < 0.3 else None
        network = no.Network.carriers(gains(users, 2), order=order)
    elif system == "rate-splitting":
        network = no.Network.rate_splitting(gains(users, users + 1))
    else:
        network = _any_wiring(rng, gains, users, users if system == "one-stream" else users + 1)

    floor = rng.choice([0, 1e-7, 0.1, 1]) * np.log2(1 + level / 10) / 3 * rng.random(users) / users
    network = network.replace(
        min_rate=floor * (rng.random(users) > 0.2),
        max_power=10 ** rng.uniform(-2, 1, len(network.max_power)),
        distortion=rng.choice([0, 0, 1e-2]) * network.gain,
        sic_residual=rng.choice([0, 0, 10 ** rng.uniform(-5, -1)]),
        circuit_power=10 ** rng.uniform(-3, 1),
    )
    judge = _any_terms(rng, users, np.log2(1 + level))
    return network.replace(**judge.terms()), judge


def _any_wiring(rng, gains, users, streams):
    receivers = rng.integers(1, streams + 1)
    decodes = [rng.permutation(streams)[: rng.integers(streams)].tolist() for _ in range(receivers)]
    for stream in set(range(streams)).difference(*decodes):
        decodes[rng.integers(receivers)].append(stream)
    owner = rng.permutation(users).tolist()
    owner += [rng.permutation(users)[: rng.integers(1, users + 1)].tolist() for _ in range(streams - users)]
    transmitter = np.unique(rng.integers(streams, size=streams), return_inverse=True)[1]
    return no.Network(
        gains(receivers, streams), decodes, owner, transmitter, band=rng.choice([0.3, 1, 1], streams)
    )


def _any_terms(rng, users, bits):
    judge = Judge(10 ** rng.uniform(-0.5, 0.5, users) if rng.random() < 0.6 else np.ones(users))
    judge = judge._replace(alpha=rng.choice([0, 0, 0, 1, 2, np.inf]), per_power=rng.random() < 0.5)
    if rng.random() < 0.15:
        judge = Judge(np.zeros(users), watt_penalty=1.0)
    for limit, size in ("rate_cap", bits), ("backhaul", 2 * bits), ("budget", 1.0):
        if rng.random() < 0.15:
            judge = judge._replace(**{limit: size * rng.choice([0, 1e-6, 0.1, 0.5], p=[0.1, 0.1, 0.4, 0.4])})
    return judge


def random_allocations(network, rng, draws, near=None):
    """Powers within the caps, anywhere or about `near`; and the users' rates under random divisions."""
    shape = (draws, *network.shape)
    cap = network.max_power[network.transmitter]
    if near is None:
        decades = rng.random(shape) * rng.choice([1, 3, 12], (draws, 1))
        power = cap * 10**-decades * (rng.random(shape) > 0.1)
    else:
        steps = rng.normal(size=shape) * 10 ** rng.uniform(-6, 0.5, (draws, 1)) * (rng.random(shape) > 0.3)
        power = near * np.exp(steps)
    sent = power @ (network.transmitter[:, None] == network.transmitter)
    power *= np.minimum(cap / np.maximum(sent, 1e-300), 1) * (1 - 1e-15)
    claim = ownership(network) * rng.random((draws, *ownership(network).shape)) ** rng.choice(
        [1, 8], (draws, 1, 1)
    )
    fraction = claim / claim.sum(-2, keepdims=True)
    return power, np.einsum("bus,bs->bu", fraction, stream_rates(network, power))


def brute_force(network, judge, near, rng, draws=10_000):
    """The best feasible value among random allocations, and among those about `near` and about the best."""
    best, best_power = -np.inf, None
    for centre in (None, near, "best", "best"):
        power, rate = random_allocations(
            network, rng, draws, best_power if isinstance(centre, str) else centre
        )
        value, allowed = judge.measure(network, power, rate)
        value = np.where(allowed & ~np.isnan(value), value, -np.inf)
        if value.max() > best:
            best, best_power = value.max(), power[value.argmax()]
    return best


def audit(network, judge, result, rng, draws=10_000):
    """What is wrong with a `result`, by the second rate model and brute force."""
    found = brute_force(network, judge, result.power if result.feasible else None, rng, draws)
    if not result.feasible:
        return {
            "failed": result.status == "failed",
            "wrongly infeasible": result.status != "failed" and found > -np.inf,
        }
    value, allowed = judge.measure(network, result.power, result.rate, 1e-7)
    is_measured = is_division(network, result.power, result.rate) and np.isclose(
        value, result.value, 1e-8, 1e-300
    )
    return {
        "violations": not (allowed and is_measured),
        "false bounds": not found <= result.upper_bound + 1e-10 * abs(result.upper_bound),
    }
