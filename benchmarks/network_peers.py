"""A network given to generic solvers. Each takes the network and its `Judge`, and knows nothing of ours.

The variables are the powers, in units of their caps; the rate that each stream carries for each owner; and
for a max-min utility, the least rate.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tests import networks

LN2 = np.log(2)


class Matrices(NamedTuple):
    """A row for each stream at each receiver: it `carries` nats, and hears its `signal` and the `others`."""

    carries: np.ndarray
    signal: np.ndarray
    others: np.ndarray
    owns: np.ndarray
    sends: np.ndarray
    unit: np.ndarray


def _matrices(network):
    user, stream_of_share = np.nonzero(networks.ownership(network))
    unit = network.max_power[network.transmitter]
    rows = []
    for receiver, order in enumerate(network.decodes):
        left = np.ones(len(unit))
        for stream in order:
            left[stream] = 0
            signal = network.gain[receiver] * (np.arange(len(unit)) == stream)
            others = network.gain[receiver] * left + network.distortion[receiver]
            rows.append(
                ((stream_of_share == stream) * LN2 / network.band[stream], signal * unit, others * unit)
            )
            left[stream] = network.sic_residual
    owns = (np.arange(user.max() + 1)[:, None] == user).astype(float)
    sends = (np.arange(len(network.max_power))[:, None] == network.transmitter).astype(float)
    return Matrices(*map(np.array, zip(*rows, strict=True)), owns, sends, unit)


def _denominator(network, judge, unit):
    """As a constant, and the factors of the powers."""
    return (
        (network.circuit_power, unit / network.amplifier_efficiency) if judge.per_power else (1.0, 0 * unit)
    )


def slsqp(network, judge):
    """The powers and the users' rates. It works in log-powers, with exact gradients, from equal powers."""
    carries, signal, others, owns, sends, unit = _matrices(network)
    circuit, cost = _denominator(network, judge, unit)
    streams, shares = len(unit), owns.shape[1]
    is_max_min = judge.alpha == np.inf

    def objective(x):
        power, rate = np.exp(x[:streams]), owns @ x[streams:-1]
        if is_max_min:
            utility, slope = x[-1], np.zeros(len(rate))
        elif judge.alpha:
            utility, slope = judge.weights @ np.log(rate), judge.weights / rate
        else:
            utility, slope = judge.weights @ rate, judge.weights
        consumed = circuit + cost @ power
        ratio = (utility - judge.watt_penalty * unit @ power) / consumed
        in_powers = -(judge.watt_penalty * unit + ratio * cost) * power
        return -ratio, -np.r_[in_powers, slope @ owns, float(is_max_min)] / consumed

    def margins(x):
        power, rate = np.exp(x[:streams]), owns @ x[streams:-1]
        decoded = np.log1p(signal @ power / (1 + others @ power)) - carries @ x[streams:-1]
        return np.r_[decoded, 1 - sends @ power, rate - network.min_rate, rate - x[-1]]

    def slopes(x):
        power = np.exp(x[:streams])
        received = signal + others
        decoded = (
            received / (1 + received @ power)[:, None] - others / (1 + others @ power)[:, None]
        ) * power
        no_power = np.zeros((len(owns), streams))
        blocks = [
            [decoded, -carries],
            [-sends * power, np.zeros((len(sends), shares))],
            [no_power, owns],
            [no_power, owns],
        ]
        least = np.r_[np.zeros(len(decoded) + len(sends) + len(owns)), -np.ones(len(owns))]
        return np.column_stack([np.block(blocks), least])

    found = minimize(
        objective,
        np.r_[np.log(0.5 / (sends.sum(axis=1) @ sends)), np.full(shares, 0.1), 0.0],
        jac=True,
        method="SLSQP",
        bounds=[(-30, 0)] * streams + [(1e-12, 60)] * shares + [(0, 60 * is_max_min)],
        constraints={"type": "ineq", "fun": margins, "jac": slopes},
        options={"ftol": 1e-10, "maxiter": 500},
    )
    power = np.exp(found.x[:streams]) * unit
    is_feasible = margins(found.x).min() > -1e-6
    return power, owns @ found.x[streams:-1] if is_feasible else np.zeros(len(owns))


def scip_gap(network, judge, seconds):
    """The relative gap that spatial branch and bound leaves after `seconds`, when asked for 1e-3."""
    from pyscipopt import Model, log, quicksum

    def times(row, variables):
        return quicksum(factor * variable for factor, variable in zip(row, variables, strict=True) if factor)

    carries, signal, others, owns, sends, unit = _matrices(network)
    circuit, cost = _denominator(network, judge, unit)
    model = Model()
    model.hideOutput()
    model.setParams({"limits/time": seconds, "limits/gap": 1e-3})
    power = [model.addVar(ub=1) for _ in unit]
    share = [model.addVar(ub=60) for _ in owns.T]
    rate = [model.addVar(lb=max(floor, 1e-6), ub=500) for floor in network.min_rate]
    for carried, own, other in zip(carries, signal, others, strict=True):
        level = log(1 + times(other, power)) if other.any() else 0
        model.addCons(times(carried, share) <= log(1 + times(own + other, power)) - level)
    for sent in sends:
        model.addCons(times(sent, power) <= 1)
    for owned, total in zip(owns, rate, strict=True):
        model.addCons(total <= times(owned, share))
    value = model.addVar(lb=-500, ub=500)
    if judge.alpha == np.inf:
        utilities = rate
    else:
        utilities = [times(judge.weights, list(map(log, rate)) if judge.alpha else rate)]
    for utility in utilities:
        model.addCons(
            utility - times(judge.watt_penalty * unit, power) >= value * (circuit + times(cost, power))
        )
    model.setObjective(value, "maximize")
    model.optimize()
    return model.getGap()
