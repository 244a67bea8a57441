"""Checksums of what a scheme's terms mean, whatever code produced them.

The terms are applied to `v` as a solver would apply them, and the expressions that come out are evaluated at
fixed points, from zero to far past any rate or power. So a limit counts wherever it was read from, while a
docstring, a name, a file, or the version of Python or cvxpy does not.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from noma_opt.errors import InputError
from noma_opt.model.problem import Problem
from noma_opt.model.terms.structure import is_plain
from noma_opt.model.terms.variables import Variables

if TYPE_CHECKING:
    from noma_opt.model.terms.expressions import Terms
    from noma_opt.studies.scheme import Scheme
    from noma_opt.system.scenario import Scenario

Checksums = dict[str, dict[str, float] | None]
"""For each size of problem, as `8x2`: a number for each part of `Terms`, or None if the terms do not fit."""

_SCALES = (0.0, 1e-12, 1e-8, 1e-5, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0, 40.0, 1e3, 1e6)
_TOLERANCE = 1e-8  # Checksums add up logarithms, so this is a relative change in one value.
_SIZES_PROBED = (
    16  # A drop may yield fewer clusters than are asked for, and a term may depend on their number.
)


def term_checksums(schemes: Sequence[Scheme], scenarios: Sequence[Scenario]) -> list[Checksums]:
    """Those of each scheme, at each size that it has among the `scenarios` of its study, and just below."""
    sizes, step = [(each.clusters, each.users_per_cluster) for each in scenarios], len(schemes)
    return [_checksums_of(scheme, {*sizes[at::step]}) for at, scheme in enumerate(schemes)]


def _checksums_of(scheme: Scheme, asked: set[tuple[int, int]]) -> Checksums:
    terms: dict[str, Any] = {"objective": scheme.objective, "constraints": scheme.constraints}
    per_power = {"per_power": float(scheme.objective is None or scheme.objective.per_power)}
    if is_plain(Problem(np.ones((1, 1, 1)), **terms)):
        return {f"{clusters}x{users}": per_power for clusters, users in sorted(asked)}

    @cache
    def probed(clusters: int, users: int) -> dict[str, float] | None:
        try:
            return per_power | _probe(_applied(Problem(np.ones((clusters, users, clusters)), **terms)))
        except InputError:
            return None

    def largest_that_fits(clusters: int, users: int) -> dict[str, float] | None:
        """Terms may be written for channels that yield fewer clusters than are asked for."""
        return next(filter(None, (probed(count, users) for count in range(clusters, 0, -1))), None)

    sizes = {(count, users) for most, users in asked for count in range(most, 0, -1)[:_SIZES_PROBED]}
    return {f"{clusters}x{users}": largest_that_fits(clusters, users) for clusters, users in sorted(sizes)}


def _applied(problem: Problem) -> Terms:
    """On variables of their own: `_probe` sets their values, which another thread must not see."""
    import cvxpy as cp

    from noma_opt.model.terms.expressions import Terms

    shapes = {"rate": problem.shape, "cluster_power": problem.shape[:1], "power": problem.shape}
    variables = {name: cp.Variable(shape, name=f"v.{name}", nonneg=True) for name, shape in shapes.items()}
    return Terms.apply(problem, Variables(present=problem.present, **variables))


def covers_fewer_clusters(stored: Checksums, asked: Checksums) -> bool:
    """Whether `agree` speaks for every number of clusters that a drop of the `stored` study can have had."""
    sizes = [size.split("x") for size in stored]
    smaller = {f"{count}x{users}" for clusters, users in sizes for count in range(1, int(clusters))}
    fit_alike = all(bool(stored[size]) == bool(asked[size]) for size in stored.keys() & asked.keys())
    return smaller <= stored.keys() and fit_alike


def agree(first: Checksums, second: Checksums) -> bool:
    """Whether the terms are the same, at the sizes for which both are known."""
    pairs = ((first[size], second[size]) for size in first.keys() & second.keys())
    return all(_are_close(old, new) for old, new in pairs if old and new)


def _are_close(old: Mapping[str, float], new: Mapping[str, float]) -> bool:
    return old.keys() == new.keys() and all(abs(old[part] - new[part]) <= _TOLERANCE for part in old)


def _pattern(seed: str, size: int) -> Any:
    """Numbers in [0, 1) with no visible order, from integer arithmetic that no library can change."""
    start = zlib.crc32(seed.encode()) % 2**20
    steps = np.arange(start, start + size, dtype=np.int64) % 2**22
    return (steps * steps * 7919 + steps * 104_729) % 1_000_003 / 1_000_003


def _nodes(part: Any) -> Iterator[Any]:
    """The cvxpy expressions and constraints in a field of `Terms`."""
    import cvxpy as cp

    if isinstance(part, cp.Expression | cp.Constraint):
        yield part
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _nodes(item)


def _probe(terms: Terms) -> dict[str, float]:
    parts = {item.name: list(_nodes(getattr(terms, item.name))) for item in fields(terms)}
    parts = {name: nodes for name, nodes in parts.items() if nodes}
    # The model's variables go by their names. Those of users have serial numbers, and go by their order.
    labels = {variable.id: f"extra {number}" for number, variable in enumerate(terms.extras)}
    variables = {each.id: each for nodes in parts.values() for node in nodes for each in node.variables()}
    before = {key: variable.value for key, variable in variables.items()}
    sums: dict[str, list[float]] = {name: [] for name in parts}
    try:
        for turn, scale in enumerate(_SCALES):
            for key, variable in variables.items():
                shares = _pattern(f"{labels.get(key, variable.name())} {turn}", variable.size)
                # Negative values reveal the sign and the bounds of a user's variable.
                values = scale * (4 * shares - 1.5 if key in labels else 2 * shares)
                variable.value = variable.project(values.reshape(variable.shape))
            for name, nodes in parts.items():
                sums[name] += (_checksum(node, turn) for node in nodes)
    finally:
        for key, variable in variables.items():
            variable.save_value(before[key])
    sums[f"{terms.over_clusters} utility".strip()] = sums.pop("utility")
    return {name: round(math.fsum(values), 10) for name, values in sums.items()}


def _checksum(node: Any, turn: int) -> float:
    """A weighted sum of the logarithms of its entries, so that the least counts as much as the largest."""
    import cvxpy as cp

    kind = type(node).__name__ if isinstance(node, cp.Constraint) else ""
    if isinstance(node, cp.constraints.Inequality | cp.constraints.Equality):
        sides = [node.expr]
    else:  # A cone has several arguments, and may have an exponent.
        sides = [*node.args, *_nodes(node.get_data())] if kind else [node]
    with np.errstate(all="ignore"):
        values = np.concatenate([_entries(side) for side in sides])
        logarithms = np.nan_to_num(np.arcsinh(values * 1e30), nan=777.0, posinf=888.0, neginf=-888.0)
    return math.fsum(logarithms * (0.5 + _pattern(f"{kind} {turn}", len(values))))


def _entries(expression: Any) -> Any:
    try:
        value = expression.value
    except (ArithmeticError, ValueError):  # Some atoms raise outside their domain, where others give NaN.
        value = np.nan
    entries = np.ravel(value.toarray() if hasattr(value, "toarray") else value)
    return np.r_[entries.real, entries.imag] if np.iscomplexobj(entries) else entries.astype(float)
