"""What is maximised: a concave utility of the rates and powers, divided by the consumed power or not."""

from __future__ import annotations

from collections.abc import Callable
from inspect import unwrap
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from noma_opt.errors import InputError
from noma_opt.model.checks import in_range, number_in_range, spread
from noma_opt.model.terms.variables import Term, Variables

if TYPE_CHECKING:
    import cvxpy as cp


_HIGHEST_ALPHA = 50.0  # Beyond it, the power of a small rate overflows.


class Objective:
    """Maximise a utility of your own.

    Args:
        utility: A function of `v` that returns a concave cvxpy scalar, in any unit.
        per_power: Whether to divide by the consumed power.

    Attributes:
        consumption: A function of `v` for the consumed watts, or None for the problem's own.
        over_clusters: `sum` or `min` if both functions give an entry for each cluster, and the objective is
            that of their ratios.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.Objective(lambda v: v.rate[0, 1]))
        >>> no.solve(problem).rate.round(2)
        array([[1.  , 6.84]])
    """

    consumption: Term | None = None
    over_clusters = ""

    def __init__(self, utility: Term, *, per_power: bool = False) -> None:
        self.utility = _function("utility", utility)
        self.per_power = bool(per_power)

    @property
    def is_plain(self) -> bool:
        """Whether the utility is the unweighted sum rate, which needs no cvxpy."""
        return self.utility is _sum_rate and self.consumption is None

    def __repr__(self) -> str:
        utility = unwrap(self.utility)
        is_own = type(self) in (Objective, EnergyEfficiency) and utility is not _sum_rate
        given = ["weights"] if isinstance(utility, _Weighted) else ["utility"] * is_own
        given += ["consumption"] * (self.consumption is not None)
        return f"{type(self).__name__}({', '.join(f'{name}=...' for name in given)})"


def _function(name: str, term: Term) -> Term:
    if not callable(term):
        raise InputError(f"{name} must be a function of v, as in lambda v: ..., not {term!r:.60}.")
    return term


def _sum_rate(v: Variables) -> cp.Expression:
    return v.rate.sum()


class _Weighted:
    def __init__(self, weights: ArrayLike) -> None:
        self.weights = in_range("weights", weights)

    def __call__(self, v: Variables) -> cp.Expression:
        import cvxpy as cp

        return cp.sum(cp.multiply(spread("weights", self.weights, v.rate.shape), v.rate))


def _log_rates(v: Variables) -> cp.Expression:
    import cvxpy as cp

    return cp.sum(cp.log(v.rate[v.present]))


def _least_rate(v: Variables) -> cp.Expression:
    return v.rate[v.present].min()


def _power_saved(v: Variables) -> cp.Expression:
    return -v.cluster_power.sum()


class EnergyEfficiency(Objective):
    r"""Utility per consumed watt; by default the sum rate, which gives bit/s/Hz/W.

    $$
    \frac{\sum_{l,k} w_{l,k}\, R_{l,k}}{\xi \sum_l q_l + P_C}
    $$

    Args:
        utility: A concave function of `v` that replaces the sum rate.
        weights: Per-user weights on the rates, broadcast to (L, K), or to (U,) in a network.
        consumption: A convex and positive function of `v`, in watts, that replaces the whole denominator.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.EnergyEfficiency(weights=[2, 1]))
        >>> no.solve(problem).rate.round(2)
        array([[9.28, 1.  ]])
    """

    def __init__(
        self,
        utility: Term | None = None,
        *,
        weights: ArrayLike | None = None,
        consumption: Term | None = None,
    ) -> None:
        if utility is not None and weights is not None:
            raise InputError("Give EnergyEfficiency a utility or weights, not both.")
        if utility is None:
            utility = _sum_rate if weights is None else _Weighted(weights)
        super().__init__(utility, per_power=True)
        if consumption is not None:
            self.consumption = _function("consumption", consumption)


class _ClusterRates:
    def __init__(self, weights: ArrayLike | None) -> None:
        self.weights = in_range("weights", 1.0 if weights is None else weights)

    def __call__(self, v: Variables) -> cp.Expression:
        import cvxpy as cp

        return cp.multiply(spread("weights", self.weights, v.cluster_power.shape), v.transmitter_rate)


class _ClusterEfficiency(Objective):
    def __init__(self, weights: ArrayLike | None = None, *, consumption: Term | None = None) -> None:
        super().__init__(_ClusterRates(weights), per_power=True)
        if consumption is not None:
            self.consumption = _function("consumption", consumption)


class SumClusterEfficiency(_ClusterEfficiency):
    r"""The weighted sum of the clusters' own efficiencies, $\sum_l w_l \sum_k R_{l,k} / P_l$, in bit/s/Hz/W.

    A cluster consumes $P_l$ = cluster_power[l] / amplifier_efficiency + circuit_power / L. In a network,
    each transmitter with its streams counts as a cluster.

    Args:
        weights: (L,), w.
        consumption: A convex and positive function of `v` that gives C instead, (L,) in watts.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> problem = no.Problem(gain, objective=no.SumClusterEfficiency())
        >>> no.solve(problem).rate.sum(axis=1).round(1)
        array([14.6, 12.8])
    """

    over_clusters = "sum"


class MinClusterEfficiency(_ClusterEfficiency):
    r"""The least of the clusters' own efficiencies, $\min_l w_l \sum_k R_{l,k} / P_l$, in bit/s/Hz/W.

    Args:
        weights: (L,), w.
        consumption: As for `SumClusterEfficiency`, which also states the default.

    Examples:
        >>> import noma_opt as no
        >>> gain = [[[2e5, 0], [9e3, 40]], [[0, 6e4], [75, 3e3]]]
        >>> problem = no.Problem(gain, objective=no.MinClusterEfficiency())
        >>> no.solve(problem).rate.sum(axis=1).round(1)
        array([12.6, 12.9])
    """

    over_clusters = "min"


class SumRate(Objective):
    r"""The weighted sum rate $\sum w R$, in bit/s/Hz. Unweighted, it is the paper's MaxSE.

    Args:
        weights: Per-user weights w, broadcast to (L, K), or to (U,) in a network.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.SumRate())
        >>> no.solve(problem).rate.round(2)
        array([[9.28, 1.  ]])
    """

    def __init__(self, weights: ArrayLike | None = None) -> None:
        super().__init__(_sum_rate if weights is None else _Weighted(weights))


class ProportionalFairness(Objective):
    r"""The sum of the logarithms of the rates, $\sum \ln R$, with R in bit/s/Hz.

    Args:
        per_power: Whether to divide by the consumed power.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.ProportionalFairness())
        >>> no.solve(problem).rate.round(2)
        array([[5.48, 4.56]])
    """

    def __init__(self, *, per_power: bool = False) -> None:
        super().__init__(_log_rates, per_power=per_power)


class _AlphaFair:
    def __init__(self, alpha: float, weights: ArrayLike | None) -> None:
        self.alpha = number_in_range("alpha", alpha, high=_HIGHEST_ALPHA)
        self.weights = in_range("weights", 1.0 if weights is None else weights)

    def __call__(self, v: Variables) -> cp.Expression:
        import cvxpy as cp

        weights = spread("weights", self.weights, v.rate.shape) * v.present
        if not weights.any():
            raise InputError("all its weights are 0.")
        rate = v.rate[weights > 0]
        weights = weights[weights > 0]
        if self.alpha == 1:
            return weights @ cp.log(rate)
        return weights / (1 - self.alpha) @ (cp.power(rate, 1 - self.alpha) if self.alpha else rate)


class AlphaFairness(Objective):
    r"""The α-fair utility $\sum w R^{1-\alpha} / (1-\alpha)$, which is $\sum w \ln R$ at α = 1.

    α = 0 is the sum rate, and a large α nears `MaxMinRate`. From α = 1 on, the optimum is certified.

    Args:
        alpha: From 0 to 50.
        weights: Per-user weights w, broadcast to (L, K), or to (U,) in a network.
        per_power: Whether to divide by the consumed power. For α > 1 the utility is negative, so that the
            ratio rises with the power that is spent, and is not convex.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.AlphaFairness(2))
        >>> no.solve(problem).rate.round(2)
        array([[5.26, 4.73]])
    """

    def __init__(self, alpha: float, weights: ArrayLike | None = None, *, per_power: bool = False) -> None:
        super().__init__(_AlphaFair(alpha, weights), per_power=per_power)

    def __repr__(self) -> str:
        return f"AlphaFairness({unwrap(self.utility).alpha:g})"


class MaxMinRate(Objective):
    r"""The rate of the worst-served user, $\min R$, in bit/s/Hz.

    Args:
        per_power: Whether to divide by the consumed power.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.MaxMinRate())
        >>> no.solve(problem).rate.round(2)
        array([[4.97, 4.97]])
    """

    def __init__(self, *, per_power: bool = False) -> None:
        super().__init__(_least_rate, per_power=per_power)


class LeastPower(Objective):
    r"""The least transmit power. As every objective is maximised, its value is $-\sum_l q_l$, in watts.

    Examples:
        >>> import noma_opt as no
        >>> problem = no.Problem([[[1e4], [1e3]]], objective=no.LeastPower())
        >>> no.solve(problem).power.round(4)
        array([[0.0001, 0.0011]])
    """

    def __init__(self) -> None:
        super().__init__(_power_saved)


NAMED_OBJECTIVES: dict[str, Callable[..., Objective]] = {
    "ee": EnergyEfficiency,
    "sum-rate": SumRate,
    "proportional-fair": ProportionalFairness,
    "max-min": MaxMinRate,
    "least-power": LeastPower,
    "sum-cluster-ee": SumClusterEfficiency,
    "min-cluster-ee": MinClusterEfficiency,
}
"""As the command line and study files spell them."""
