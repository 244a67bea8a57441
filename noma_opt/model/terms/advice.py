"""What to tell someone whose term is not convex as it is written."""

import re
import textwrap
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.constraints import Equality, Inequality

from noma_opt.model.terms.atoms import family
from noma_opt.model.terms.faults import AFFINE, CONCAVE, CONVEX, Fault, has_curvature, needed_at
from noma_opt.model.terms.ratio_hints import as_ratio, is_only_scaled, ratio_hint, uses_powers, uses_rates
from noma_opt.model.terms.variables import Variables
from noma_opt.model.terms.written import unspread, written

_LONGEST_CAUSE = 200  # Characters.


def rules(v: Variables) -> str:
    parts = "v.rate, v.cluster_power and v.power"
    if not v.dimensions.in_clusters:
        parts = "v.rate, v.stream_rate, v.power and v.transmitter_power"
    return (
        f"Write terms with cvxpy atoms of {parts} (cp.sum, cp.log, cp.min, cp.norm, ...): a utility must be "
        "a concave scalar, and a constraint must read convex <= concave or affine == affine."
    )


def explain_exception(error: Exception) -> str:
    """What went wrong in a user's function, to follow its name."""
    text = " ".join(str(error).split())
    if "NumPy function" in text:
        return "calls a NumPy function on v: use cvxpy's, such as cp.log for np.log."
    if "truth value of a constraint" in text:
        return (
            "compares in Python, as `if`, `max` and a <= x <= b do: use cp.maximum, or list two constraints."
        )
    sentences = re.split(r"(?<=\.) ", text)
    while len(sentences) > 1 and len(" ".join(sentences)) > _LONGEST_CAUSE:
        sentences.pop()
    cause = textwrap.shorten(" ".join(sentences), _LONGEST_CAUSE, placeholder=" [...]")
    return f"raised {type(error).__name__}: {cause.rstrip('.')}."


def advice(fault: Fault, v: Variables, *, is_whole_objective: bool = False) -> str:
    """What is wrong with the faulty part, and a way out if one fits it.

    Args:
        is_whole_objective: Whether the term is a utility that is not divided by a consumption.
    """
    part = fault.part
    if ratio := as_ratio(part):
        cause = "divides by something that varies"
        hint = ratio_hint(ratio, fault, v, is_whole_objective=is_whole_objective)
    elif _is_product(part):
        cause = "multiplies things that vary"
        hint = _product_hint(fault, v, is_whole_objective)
    elif isinstance(part, cp.Expression) and part.is_dcp():
        cause = (
            f"is {CONVEX if part.is_convex() else CONCAVE}, where it must be {fault.needed}{_place(fault, v)}"
        )
        hint = _curvature_hint(fault, v)
    else:
        cause = "is not known to be convex or concave"
        hint = _single_atom_hint(fault, v)
    return f"{written(part, v)} {cause}. {hint or _rule(fault)}"


def _rule(fault: Fault) -> str:
    """The rule that was broken, for where no hint fits."""
    if any(isinstance(each, cp.Constraint) for each in (fault.part, *fault.holders)):
        return "By cvxpy's rules, a constraint must read convex <= concave or affine == affine."
    return "By cvxpy's rules, a utility must be concave, and a consumption convex."


def _place(fault: Fault, v: Variables) -> str:
    """The nearest function around the part that is not linear."""
    holders = [
        each for each in fault.holders if isinstance(each, cp.Expression) and not each.is_atom_affine()
    ]
    return f" inside {written(holders[-1], v)}" if holders else ""


def _is_product(part: Any) -> bool:
    has_two_factors = isinstance(part, MulExpression) and not any(side.is_constant() for side in part.args)
    return has_two_factors or isinstance(part, cp.Prod)


def _product_hint(fault: Fault, v: Variables, is_whole_objective: bool) -> str:
    part = fault.part
    factors = [unspread(argument) for argument in part.args]
    if isinstance(part, cp.multiply):
        for factor, other in factors, factors[::-1]:
            text = written(factor, v)
            if written(other, v) == text and has_curvature(cp.square(factor), fault.needed):
                return f"Write it as {written(cp.square(factor), v)}."
            if family(other) == "log" and written(other.args[0], v) == text and fault.needed == CONVEX:
                return f"Write it as {written(-cp.entr(factor), v)}." if factor.is_affine() else ""
    # Of a product with more than two factors, the fault is the first pair.
    holders = list(fault.holders)
    while holders and isinstance(holders[-1], cp.multiply) and _is_product(holders[-1]):
        factors += [unspread(factor) for factor in holders[-1].args if factor is not part]
        part = holders.pop()
    is_sum_of_products = type(part) is MulExpression
    if fault.needed != CONCAVE or is_sum_of_products or not all(factor.is_concave() for factor in factors):
        return ""
    if holders and family(holders[-1]) == "log":
        return "Write the logarithm of a product as the sum of its factors' logarithms."
    if part.size > 1:
        return ""
    entries = factors[0] if len(factors) == 1 else cp.hstack(factors)
    mean = f"cp.geo_mean({written(entries, v)})"
    if len(holders) == 1 and isinstance(holders[0], Inequality) and holders[0].args[0].is_constant():
        return f"Take the root of both sides: {mean} is that of order {entries.size}, and is concave."
    if not is_whole_objective or not is_only_scaled(Fault(part, CONCAVE, tuple(holders))):
        return ""
    hint = f"The product is greatest where {mean} is, which is concave."
    if all(uses_rates(factor, v) and not uses_powers(factor, v) for factor in factors):
        hint += " For the product of all users' rates there is ProportionalFairness()."
    return hint


def _curvature_hint(fault: Fault, v: Variables) -> str:
    """For a part that curves the wrong way."""
    part = fault.part
    holders = fault.holders
    if fault.needed == AFFINE and holders and isinstance(holders[0], Equality):
        bound = "above" if part.is_convex() else "below"
        return f"An equation must read affine == affine; an inequality can limit this part from {bound}."
    return _single_atom_hint(fault, v)


def _single_atom_hint(fault: Fault, v: Variables) -> str:
    """For compositions that are convex, but that cvxpy knows as such only under a name of their own."""
    chain = [each for each in (*fault.holders, fault.part) if isinstance(each, cp.Expression)]
    for outer in chain[::-1]:
        atom = _as_one_atom(outer)
        if atom is not None and has_curvature(atom, needed_at(fault, outer)):
            return f"Write {written(outer, v)} as {written(atom, v)}."
    return ""


def _as_one_atom(part: Any) -> Any:
    kind = family(part)
    if kind not in ("power", "log"):
        return None
    inner = unspread(part.args[0])
    summed = inner.args[0] if family(inner) == "sum" and inner.axis is None else None
    if kind == "power" and part.p.value == 0.5:
        if family(inner) == "quad_over_lin" and inner.args[1].is_constant() and inner.args[1].value == 1:
            return cp.norm(inner.args[0].flatten(order="C") if inner.args[0].ndim > 1 else inner.args[0])
        if summed is not None and family(summed) == "power" and summed.p.value == 2:
            return cp.norm(summed.args[0].flatten(order="C") if summed.ndim > 1 else summed.args[0])
    if kind == "log" and summed is not None and family(summed) == "exp":
        return cp.log_sum_exp(summed.args[0])
    if kind == "log" and isinstance(inner, AddExpression) and len(inner.args) == 2:
        one, exponential = sorted(map(unspread, inner.args), key=lambda summand: family(summand) == "exp")
        if family(exponential) == "exp" and one.is_constant() and one.size == 1 and one.value == 1:
            return cp.logistic(exponential.args[0])
    return None
