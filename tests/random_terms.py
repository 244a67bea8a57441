"""Seeded random objectives and constraints in cvxpy, each with a twin in NumPy for many points at once.

A twin's value is NaN outside its term's domain. Constraints are drawn around a planted allocation, which most
of them leave feasible.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

import noma_opt as no
from tests import oracle


class At(NamedTuple):
    """Allocations: what `v` is to a term, with a leading axis."""

    rate: np.ndarray
    cluster_power: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, problem, power):
        return cls(oracle.rates(problem.gain, power, problem.sic_residual), power.sum(-1), power)


class Twin(NamedTuple):
    """A constraint's `slack`, (B, n) and free of units, is at least 0, or is 0."""

    name: str
    slack: Callable
    is_equality: bool = False


class Case(NamedTuple):
    problem: no.Problem
    value: Callable
    twins: list
    planted: np.ndarray
    names: str
    may_send: np.ndarray | bool = True
    """False for the users whom a limit leaves no power, or next to none."""


def _inside(x):
    return np.where(x >= 0, x, np.nan)


# Name: (cvxpy, NumPy), each of a vector x, a vector c below it and a number m of its size.
CONVEX = {
    "sum": (lambda x, c, m: cp.sum(x), lambda x, c, m: x.sum(-1)),
    "max": (lambda x, c, m: cp.max(x), lambda x, c, m: x.max(-1)),
    "norm": (lambda x, c, m: cp.norm(x), lambda x, c, m: np.linalg.norm(x, axis=-1)),
    "norm3": (lambda x, c, m: cp.pnorm(x - c, 3), lambda x, c, m: np.linalg.norm(x - c, 3, axis=-1)),
    "norm1": (lambda x, c, m: cp.norm1(x - m), lambda x, c, m: np.abs(x - m).sum(-1)),
    "squares": (lambda x, c, m: cp.sum_squares(x), lambda x, c, m: (x**2).sum(-1)),
    "distance": (lambda x, c, m: cp.sum(cp.square(x - c)), lambda x, c, m: ((x - c) ** 2).sum(-1)),
    "squared max": (lambda x, c, m: cp.square(cp.max(x)), lambda x, c, m: x.max(-1) ** 2),
    "delay": (lambda x, c, m: cp.sum(cp.inv_pos(x - c)), lambda x, c, m: (1 / _inside(x - c)).sum(-1)),
    "power -2": (lambda x, c, m: cp.max(cp.power(x - c, -2)), lambda x, c, m: (_inside(x - c) ** -2).max(-1)),
    "power 1.5": (
        lambda x, c, m: cp.sum(cp.power(x - c, 1.5)),
        lambda x, c, m: (_inside(x - c) ** 1.5).sum(-1),
    ),
    "cube": (lambda x, c, m: cp.sum(cp.power(x - c, 3)), lambda x, c, m: (_inside(x - c) ** 3).sum(-1)),
    "exp": (lambda x, c, m: cp.sum(cp.exp(x / m)), lambda x, c, m: np.exp(x / m).sum(-1)),
    "softmax": (lambda x, c, m: cp.log_sum_exp(x / m), lambda x, c, m: special.logsumexp(x / m, axis=-1)),
    "huber": (
        lambda x, c, m: cp.sum(cp.huber(x, m / 2)),
        lambda x, c, m: 2 * special.huber(m / 2, x).sum(-1),
    ),
    "excess": (lambda x, c, m: cp.sum(cp.pos(x - c)), lambda x, c, m: np.maximum(x - c, 0).sum(-1)),
    "divergence": (
        lambda x, c, m: cp.sum(cp.kl_div(x, m / 3)),
        lambda x, c, m: special.kl_div(x, m / 3).sum(-1),
    ),
    "quad form": (
        lambda x, c, m: cp.quad_form(x, np.eye(x.size) + 0.5),
        lambda x, c, m: (x**2).sum(-1) + 0.5 * x.sum(-1) ** 2,
    ),
    "quad over lin": (
        lambda x, c, m: cp.quad_over_lin(x, x[0] - c[0]),
        lambda x, c, m: (x**2).sum(-1) / _inside(x[..., 0] - c[0]),
    ),
    "complex": (
        lambda x, c, m: cp.abs(np.exp(1j * np.arange(x.size)) @ x + 1j * m),
        lambda x, c, m: np.abs(x @ np.exp(1j * np.arange(x.shape[-1])) + 1j * m),
    ),
}
CONCAVE = {
    "sum": CONVEX["sum"],
    "min": (lambda x, c, m: cp.min(x), lambda x, c, m: x.min(-1)),
    "log": (lambda x, c, m: cp.sum(cp.log(x - c)), lambda x, c, m: np.log(x - c).sum(-1)),
    "log1p": (lambda x, c, m: cp.sum(cp.log1p(x / m)), lambda x, c, m: np.log1p(x / m).sum(-1)),
    "sqrt": (lambda x, c, m: cp.sum(cp.sqrt(x - c)), lambda x, c, m: np.sqrt(x - c).sum(-1)),
    "power 0.3": (lambda x, c, m: cp.sum(cp.power(x, 0.3)), lambda x, c, m: (x**0.3).sum(-1)),
    "saturating": (lambda x, c, m: cp.sum(cp.minimum(x, m)), lambda x, c, m: np.minimum(x, m).sum(-1)),
    "geo mean": (
        lambda x, c, m: cp.geo_mean(cp.hstack([x - c, m])),
        lambda x, c, m: (m * _inside(x - c).prod(-1)) ** (1 / (x.shape[-1] + 1)),
    ),
    "harmonic": (lambda x, c, m: cp.harmonic_mean(x), lambda x, c, m: x.shape[-1] / (1 / x).sum(-1)),
}


class _Drawer:
    def __init__(self, rng, problem, planted):
        self.rng, self.problem, self.planted = rng, problem, At.of(problem, planted[None])

    def unit(self):
        return 10 ** self.rng.uniform(-15, 15) if self.rng.random() < 0.6 else 1.0

    def pick(self, choices):
        return list(choices)[self.rng.integers(len(choices))]

    def vector(self, kind=None, most=4):
        """Some entries of a field of `v` in a random unit: its name, in cvxpy, in NumPy, and as planted."""
        kind = kind or self.pick(["rate", "rate", "cluster_power", "cluster_power", "power"])
        size, unit = getattr(self.planted, kind).size, self.unit()
        live = np.flatnonzero(getattr(self.planted, kind))
        chosen = live[self.rng.permutation(len(live))[: self.rng.integers(1, min(len(live), most) + 1)]]

        def twin(at):
            return unit * getattr(at, kind).reshape(-1, size)[:, chosen]

        return kind, lambda v: unit * cp.vec(getattr(v, kind), "C")[chosen], twin, twin(self.planted)[0]

    def function(self, family, kind=None):
        """An atom of a vector: its name, in cvxpy, in NumPy, its planted value, and its size."""
        name, (kind, x, twin_x, planted) = self.pick(family), self.vector(kind)
        (atom, twin), rest = (
            family[name],
            (planted * self.rng.uniform(0.2, 0.9, len(planted)), planted.mean()),
        )
        value = twin(planted, *rest)
        size = len(planted) if name == "log" else abs(value) or rest[1]
        return f"{name}({kind})", lambda v: atom(x(v), *rest), lambda at: twin(twin_x(at), *rest), value, size

    def looseness(self):
        return self.rng.uniform(0.02, 0.5) if self.rng.random() < 0.93 else -self.rng.uniform(0.3, 1.2)

    def limit(self):
        is_convex, outer = self.rng.random() < 0.6, self.unit()
        name, atom, twin, value, size = self.function(CONVEX if is_convex else CONCAVE)
        sign = 1 if is_convex else -1
        edge = value + sign * size * self.looseness()

        def term(v):
            return outer * atom(v) <= outer * edge if is_convex else outer * atom(v) >= outer * edge

        return term, Twin(
            f"{name} {'<' if is_convex else '>'}", lambda at: (sign * (edge - twin(at)) / size)[:, None]
        )

    def equation(self):
        kind, x, twin, planted = self.vector(most=3)
        weights = self.rng.uniform(0.5, 2, len(planted))
        size = target = weights @ planted
        if len(planted) > 1 and self.rng.random() < 0.5:  # A fixed split.
            weights[0], target = -(weights[1:] @ planted[1:]) / planted[0], 0.0

        def slack(at):
            return (
                (twin(at) @ weights - target) / (size if target else twin(at) @ np.abs(weights) + 1e-4 * size)
            )[:, None]

        return lambda v: weights @ x(v) == target, Twin(f"{kind} ==", slack, True)

    def box(self):
        """Entrywise limits from above or below, of which some may be infinite."""
        (kind, x, twin, planted), sign = self.vector(), self.pick([1, -1])
        edge = planted * (1 + sign * self.rng.uniform(0.02, 0.6, len(planted)))
        edge[1:][self.rng.random(len(edge) - 1) < 0.3] = sign * np.inf
        slack = Twin(f"{kind} box {sign}", lambda at: np.minimum(sign * (edge - twin(at)) / planted, 1e3))
        return lambda v: x(v) <= edge if sign > 0 else x(v) >= edge, slack

    def order(self):
        """A gap between the powers of each cluster's last user and its head."""
        power, unit = self.planted.power[0], self.unit()
        size = np.where(power.any(-1), power.sum(-1), power.sum())
        gap = power[:, -1] - power[:, 0] - self.looseness() * size / 2
        slack = Twin("order", lambda at: (at.power[..., -1] - at.power[..., 0] - gap) / size)
        return lambda v: unit * v.power[:, -1] - unit * v.power[:, 0] >= unit * gap, slack

    def mixed(self):
        """Rates against powers: a floor on an efficiency, or a rate-dependent budget."""
        (_, rate, twin_rate, bits), (_, power, twin_power, watts) = (
            self.vector("rate"),
            self.vector("cluster_power"),
        )
        sign, a, b = self.pick([1, -1]), bits.sum(), watts.sum()
        edge = 1 + sign + self.looseness()
        slack = Twin(
            f"mixed {sign}",
            lambda at: (edge - twin_power(at).sum(-1) / b - sign * twin_rate(at).sum(-1) / a)[:, None],
        )
        return lambda v: cp.sum(power(v)) / b + sign * cp.sum(rate(v)) / a <= edge, slack

    def cone(self):
        (kind, x, twin, planted), name = (
            self.vector(),
            self.pick(["SOC", "ExpCone", "PowCone3D", "PSD", "own"]),
        )
        room, total = 1 + max(self.looseness(), -0.9), planted.sum()
        radius, unit = np.linalg.norm(planted) * room, self.unit()

        def with_own_variable(v):
            share = cp.Variable(len(planted))
            return [unit * x(v) <= share, cp.sum_squares(share) <= (unit * radius) ** 2]

        def ball(at):
            return 1 - np.linalg.norm(twin(at), axis=-1) / radius

        term, slack = {
            "SOC": (lambda v: cp.SOC(cp.Constant(radius), x(v)), ball),
            "own": (with_own_variable, ball),
            "ExpCone": (
                lambda v: cp.ExpCone(cp.sum(x(v)), cp.Constant(total), cp.Constant(total * np.exp(room))),
                lambda at: room - twin(at).sum(-1) / total,
            ),
            "PowCone3D": (
                lambda v: cp.PowCone3D(
                    cp.sum(x(v)), cp.Constant(total), cp.Constant(total / room**0.37), 0.37
                ),
                lambda at: twin(at).sum(-1) / total - 1 / room,
            ),
            "PSD": (
                lambda v: cp.bmat([[(total * room) ** 2, cp.sum(x(v))], [cp.sum(x(v)), 1.0]]) >> 0,
                lambda at: room - twin(at).sum(-1) / total,
            ),
        }[name]
        return term, Twin(f"{name}({kind})", lambda at: slack(at)[:, None])

    def narrow(self, silent):
        """A limit of 0, or of next to nothing, on the `silent` users. Half of them are inside an atom."""
        is_cluster = silent.all(-1).any()
        kind = self.pick(["rate", "power", "cluster_power"][: 2 + is_cluster])
        chosen = np.flatnonzero(silent.all(-1) if kind == "cluster_power" else silent)
        usual = 1.0 if kind == "rate" else 1 / self.problem.gain.max()
        limit, unit = usual * self.pick([0, 0, 0, 1e-25, 1e-12, 1e-7]), self.unit()
        name = self.pick(["sum", "sum", "sum", "max", "norm", "squares"])
        (atom, twin), degree = CONVEX[name], 1 + (name == "squares")

        def term(v):
            return atom(unit * cp.vec(getattr(v, kind), "C")[chosen], 0, 0) <= (unit * limit) ** degree

        def slack(at):
            used = twin(getattr(at, kind).reshape(len(at.rate), -1)[:, chosen], 0, 0) ** (1 / degree)
            return (1 - used / (limit or 1e-100))[:, None]

        return term, Twin(f"{name}({kind}) < {limit:.0e}", slack)

    def constraint(self):
        return self.pick(
            [self.limit] * 5 + [self.equation] * 2 + [self.box] * 2 + [self.order, self.mixed, self.cone]
        )()

    def objective(self):
        """Its name, the objective, and its twin."""
        problem, unit, per_power = self.problem, self.unit(), self.rng.random() < 0.4
        clusters = problem.shape[0]
        weights, amplifiers = self.rng.uniform(0.2, 2, problem.shape), self.rng.uniform(1.5, 5, clusters)
        circuit, watts = problem.circuit_power, self.planted.cluster_power.sum()

        def consumed(at):
            return oracle.consumed(problem, at.power)

        def over(twin):
            return (lambda at: twin(at) / consumed(at)) if per_power else twin

        def sum_rate(at):
            return at.rate.sum((-2, -1))

        def own_efficiencies(at):
            each = at.cluster_power / problem.amplifier_efficiency + circuit / clusters
            return weights[:, 0] * at.rate.sum(-1) / each

        good, utility, twin_utility, _, size = self.function(CONCAVE, "rate")
        bad, cost, twin_cost, _, cost_size = self.function(CONVEX)
        alpha, price = self.pick([0.5, 1, 2]), self.rng.uniform(0.5, 3) / cost_size
        name = self.pick(
            [
                "ee",
                "sum rate",
                "least power",
                "weights",
                "alpha",
                "max-min",
                good,
                good,
                f"less {bad}",
                f"less {bad}",
                "consumption",
                "sum of ee",
                "least ee",
            ]
        )
        return name, *{
            "ee": (no.EnergyEfficiency(), lambda at: sum_rate(at) / consumed(at)),
            "sum rate": (no.SumRate(), sum_rate),
            "least power": (no.LeastPower(), lambda at: -at.cluster_power.sum(-1)),
            "weights": (
                no.Objective(lambda v: unit * cp.sum(cp.multiply(weights, v.rate)), per_power=per_power),
                over(lambda at: unit * (weights * at.rate).sum((-2, -1))),
            ),
            "alpha": (
                no.AlphaFairness(alpha, per_power=per_power),
                over(
                    lambda at: (np.log(at.rate) if alpha == 1 else at.rate ** (1 - alpha) / (1 - alpha)).sum(
                        (-2, -1)
                    )
                ),
            ),
            "max-min": (no.MaxMinRate(per_power=per_power), over(lambda at: at.rate.min((-2, -1)))),
            good: (
                no.Objective(lambda v: unit / size * utility(v), per_power=per_power),
                over(lambda at: unit / size * twin_utility(at)),
            ),
            f"less {bad}": (
                no.Objective(lambda v: unit * (cp.sum(v.rate) - price * cost(v)), per_power=per_power),
                over(lambda at: unit * (sum_rate(at) - price * twin_cost(at))),
            ),
            "consumption": (
                no.EnergyEfficiency(
                    consumption=lambda v: (
                        amplifiers @ v.cluster_power
                        + cp.sum_squares(v.cluster_power) / watts
                        + circuit * (1 + 0.02 * cp.sum(v.rate))
                    )
                ),
                lambda at: (
                    sum_rate(at)
                    / (
                        at.cluster_power @ amplifiers
                        + (at.cluster_power**2).sum(-1) / watts
                        + circuit * (1 + 0.02 * sum_rate(at))
                    )
                ),
            ),
            "sum of ee": (no.SumClusterEfficiency(weights[:, 0]), lambda at: own_efficiencies(at).sum(-1)),
            "least ee": (no.MinClusterEfficiency(weights[:, 0]), lambda at: own_efficiencies(at).min(-1)),
        }[name]


def random_case(seed, extreme=False):
    """A problem of 1 to 3 clusters of 1 to 3 users, with a random objective and up to three constraints.

    In an `extreme` one, a further limit silences a user or a cluster, and the floors may be tiny.
    """
    rng = np.random.default_rng(seed)
    clusters, users = rng.integers(1, 4), rng.choice([1, 2, 2, 2, 3])
    clusters = max(clusters, 2) if extreme else clusters
    cap, index = 10 ** rng.uniform(-3, 1.5), np.arange(clusters)
    own = -np.sort(-(10 ** rng.uniform(0.5, 5, (clusters, users)))) / cap
    gain = own[..., None] * 10 ** rng.uniform(-4, -0.5, (clusters, users, clusters))
    gain[:, 0] *= rng.random() < 0.4
    gain[index, :, index] = own
    planted = (
        cap * 10 ** rng.uniform(-1.5, 0, (clusters, 1)) * rng.dirichlet(2 * 3.0 ** np.arange(users), clusters)
    )
    silent = np.zeros(planted.shape, bool)
    if extreme:
        silent[rng.integers(clusters), rng.integers(users) if rng.random() < 0.5 else slice(None)] = True
        planted[silent] = 0.0
    residual = 10 ** rng.uniform(-3, -1.5) * (rng.random() < 0.15)
    floor = (
        oracle.rates(gain, planted, residual) * rng.uniform(0.1, 0.9, planted.shape) * (rng.random() < 0.75)
    )
    floor *= rng.choice([1, 1, 1e-6, 1e-13]) if extreme else 1
    problem = no.Problem(gain, floor, cap, cap * 10 ** rng.uniform(-1, 1.5), sic_residual=residual)
    drawer = _Drawer(rng, problem, planted)
    with np.errstate(all="ignore"):
        name, objective, value = drawer.objective()
        drawn = [drawer.constraint() for _ in range(rng.choice([0, 1, 1, 1, 2, 2, 2, 3, 3]))]
    drawn += [drawer.narrow(silent)] if extreme else []
    twins = [twin for _, twin in drawn]
    problem = problem.replace(objective=objective, constraints=[term for term, _ in drawn])
    return Case(problem, value, twins, planted, "; ".join([name, *(twin.name for twin in twins)]), ~silent)
