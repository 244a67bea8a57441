"""What is known of cvxpy's atoms beyond their value: how they scale, and what they can reach."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from noma_opt.compiled import Floats
from noma_opt.model.terms.lifting import Node, is_entrywise, value_of

# By class name, as cvxpy's versions differ in which of these are classes and which are functions.
_DEGREES: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("abs", "max", "min", "cummax", "sum_largest", "norm1", "norm_inf", "pnorm"), (1,)),
    **dict.fromkeys(("geomean", "lambda_max", "sigma_max", "normnuc"), (1,)),
    **dict.fromkeys(("quad_over_lin", "matrixfrac"), (2, -1)),
    "quadform": (2, 1),
    "dotsort": (1, 1),
    "tr_inv": (-1,),
}
_EVEN = ("abs", "norm1", "norm_inf", "pnorm", "huber", "quad_over_lin", "power", "normnuc")


def family(atom: Any) -> str:
    """The name of the atom's kind, in lower case, and the same whether cvxpy approximates it or not."""
    name = type(atom).__name__.lower().removesuffix("approx")
    return {"geo_mean": "geomean", "lambda_sum_largest": "lambda_max"}.get(name, name)


def degrees(atom: Any) -> tuple[float, ...] | None:
    """For each argument, the d with f(…, c x, …) = c^d f(…, x, …); None if there are none."""
    return (float(atom.p.value),) if family(atom) == "power" else _DEGREES.get(family(atom))


def is_curved(atom: Any) -> bool:
    """Whether the atom is more than a choice among its arguments."""
    return not isinstance(atom, cp.max | cp.min | cp.maximum | cp.minimum)


class Span(NamedTuple):
    least: Floats
    most: Floats


def span(weight: Floats, constant: Floats, low: Floats, high: Floats) -> Span:
    """The least and the most of `weight` @ x + `constant` over a box, which may be unbounded."""
    low, high = low[: weight.shape[-1]], high[: weight.shape[-1]]
    with np.errstate(invalid="ignore", over="ignore"):
        ends = np.where(weight != 0, weight * low, 0.0), np.where(weight != 0, weight * high, 0.0)
        return Span(np.minimum(*ends).sum(axis=-1) + constant, np.maximum(*ends).sum(axis=-1) + constant)


def reach(node: Node, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds on the atom's entries while the columns stay in a box; infinite where none is known."""
    atom = node.atom
    kind = family(node.atom)
    least = np.full(atom.size, 0.0 if atom.is_nonneg() else -np.inf)
    most = np.full(atom.size, 0.0 if atom.is_nonpos() else np.inf)
    needs_positive = kind in ("log", "geomean", "xexp") or (kind in _EVEN and not _is_even(atom))
    corners = []
    for index, (argument, form) in enumerate(zip(atom.args, node.arguments, strict=True)):
        if np.iscomplexobj(form.weight) or np.iscomplexobj(form.constant):
            return least, most
        lower, upper = span(*form, low, high)
        is_divisor = kind == "quad_over_lin" and index == 1
        if needs_positive or is_divisor or argument.is_nonneg():
            lower, upper = (np.where(end <= 0, 0.0, end) for end in (lower, upper))  # 1 / −0.0 is −inf.
        if form.is_fixed or atom.is_incr(index):
            corners.append((lower, upper))
        elif atom.is_decr(index):
            corners.append((upper, lower))
        elif kind in _EVEN:
            corners.append((np.maximum(np.maximum(lower, -upper), 0.0), np.maximum(upper, -lower)))
        else:
            return least, most
    with np.errstate(all="ignore"):
        lowest, highest = (value_of(atom, list(corner)).ravel() for corner in zip(*corners, strict=True))
    return np.fmax(least, lowest), np.fmin(most, highest)


def largest_argument(node: Node, most: Floats) -> Floats | None:
    """What no entry of the atom's arguments can exceed while its own are at most `most`; None if unknown."""
    atom = node.atom
    kind = family(node.atom)
    if any(np.iscomplexobj(part) for form in node.arguments for part in form):
        return None
    most = most if is_entrywise(atom) else np.full(node.arguments[0].constant.size, most.max())
    if kind in ("max", "maximum", "abs", "norm1", "norm_inf") or (kind == "pnorm" and atom.p >= 1):
        return most
    if kind == "power" and float(atom.p.value) >= 1:
        return most.clip(min=0) ** (1 / float(atom.p.value))
    if kind == "quad_over_lin" and node.arguments[1].is_fixed:
        return np.sqrt(most.clip(min=0) * node.arguments[1].constant.max())
    return None


def _is_even(atom: Any) -> bool:
    """Whether an atom that may be a function of |x| is one."""
    if family(atom) == "power":
        return float(atom.p.value) > 1 and not atom.is_incr(0)
    return family(atom) != "pnorm" or atom.p >= 1


def typical_value(node: Node, sizes: list[Floats]) -> Floats:
    """The size of the atom's entries, given the sizes of its arguments' entries."""
    atom = node.atom
    powers = degrees(node.atom)
    if not is_entrywise(atom):
        sizes = [np.full(atom.size, size.max()) for size in sizes]
    if powers is not None:
        parts = [np.where(size > 0, size, 1.0) ** power for size, power in zip(sizes, powers, strict=True)]
        return np.ravel(np.prod(parts, axis=0))
    if family(atom) == "huber":
        return np.ravel(sizes[0] * np.minimum(sizes[0], 2 * atom.M.value))
    if family(atom) in ("maximum", "minimum", "entr", "rel_entr", "kl_div", "logistic"):
        return np.ravel(np.max([np.where(np.isfinite(size), size, 0.0) for size in sizes], axis=0))
    return np.ones(atom.size)
