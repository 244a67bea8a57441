"""Hints for a term that is refused for a ratio. Each is given only where the ratio is of its kind."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.constraints import Inequality

from noma_opt.compiled import Floats
from noma_opt.model.terms.atoms import family
from noma_opt.model.terms.faults import CONCAVE, CONVEX, OPPOSITE, Fault, has_curvature
from noma_opt.model.terms.lifting import Form, Lifter
from noma_opt.model.terms.variables import Variables
from noma_opt.model.terms.written import unspread, written


class WrittenRatio(NamedTuple):
    top: Any
    bottom: Any


def as_ratio(part: Any) -> WrittenRatio | None:
    """The two sides of a / b, or of a * cp.inv_pos(b), where b varies."""
    sides = [unspread(argument) for argument in getattr(part, "args", ())]
    if isinstance(part, DivExpression) and not sides[1].is_constant():
        return WrittenRatio(*sides)
    if isinstance(part, cp.multiply) and not any(side.is_constant() for side in sides):
        for top, other in sides, sides[::-1]:
            if family(other) == "power" and other.p.value == -1:
                return WrittenRatio(top, other.args[0])
    return None


def ratio_hint(ratio: WrittenRatio, fault: Fault, v: Variables, *, is_whole_objective: bool) -> str:
    """Empty if no hint fits. `is_whole_objective`: the term is a utility that is not divided any further."""
    hints = [
        _reciprocal(ratio, fault, v),
        _perspective(ratio, fault, v),
        _square_over_linear(ratio, fault, v),
        _multiplied_out(ratio, fault, v),
        _efficiency(ratio, fault, v) if is_whole_objective else "",
        _sinr(ratio, fault, v),
    ]
    return next(filter(None, hints), "")


def uses_rates(part: Any, v: Variables) -> bool:
    return _uses(part, v.rate) or _uses(part, v.stream_rate)


def uses_powers(part: Any, v: Variables) -> bool:
    return _uses(part, v.power) or _uses(part, v.cluster_power)


def _uses(part: Any, variable: cp.Expression) -> bool:
    return bool({item.id for item in variable.variables()} & {item.id for item in part.variables()})


def is_only_scaled(fault: Fault) -> bool:
    """Whether the whole term is the faulty part, times one constant and plus another."""
    return fault.part.size == 1 and all(
        _is_linear(holder) and sum(not argument.is_constant() for argument in holder.args) == 1
        for holder in fault.holders
    )


def _is_linear(holder: Any) -> bool:
    return isinstance(holder, cp.Expression) and holder.is_atom_affine()


def _reciprocal(ratio: WrittenRatio, fault: Fault, v: Variables) -> str:
    """c / x."""
    if not ratio.top.is_constant() or not has_curvature(
        reciprocal := cp.multiply(ratio.top, cp.inv_pos(ratio.bottom)), fault.needed
    ):
        return ""
    is_one = np.all(ratio.top.value == 1)
    rewritten = written(cp.inv_pos(ratio.bottom) if is_one else reciprocal, v)
    return f"Write it as {rewritten}, which tells cvxpy that the divisor is positive."


def _perspective(ratio: WrittenRatio, fault: Fault, v: Variables) -> str:
    """b * log(1 + x / b), the rate of a band b."""
    is_in_a_logarithm = any(family(holder) in ("log", "log1p") for holder in fault.holders)
    band = written(ratio.bottom, v)
    products = [holder for holder in fault.holders if isinstance(holder, cp.multiply)]
    if not is_in_a_logarithm or band not in (written(side, v) for holder in products for side in holder.args):
        return ""
    if not (ratio.top.is_affine() and ratio.bottom.is_affine()):
        return ""
    return (
        "Write b * cp.log(1 + x / b) as -cp.rel_entr(b, b + x), and b * cp.log(x / b) as -cp.rel_entr(b, x)."
    )


def _square_over_linear(ratio: WrittenRatio, fault: Fault, v: Variables) -> str:
    top = ratio.top
    is_square = family(top) == "power" and top.p.value == 2 and top.size == 1
    is_sum_of_squares = family(top) == "quad_over_lin" and written(top.args[1], v) == "1"
    if fault.needed != CONVEX or ratio.bottom.size > 1 or not (is_square or is_sum_of_squares):
        return ""
    rewritten = cp.quad_over_lin(top.args[0], ratio.bottom)
    return f"Write it as {written(rewritten, v)}." if rewritten.is_convex() else ""


def _multiplied_out(ratio: WrittenRatio, fault: Fault, v: Variables) -> str:
    """A ratio that is compared with a constant."""
    constraint = fault.whole
    if not isinstance(constraint, cp.Constraint) or len(constraint.args) != 2:
        return ""
    sides = [unspread(side) for side in constraint.args]
    is_left = sides[0] is fault.part
    limit = sides[is_left]
    if sides[not is_left] is not fault.part or not limit.is_constant() or not ratio.bottom.is_nonneg():
        return ""
    scaled = cp.multiply(limit, ratio.bottom)
    if not type(constraint)(*((ratio.top, scaled) if is_left else (scaled, ratio.top))).is_dcp():
        return ""
    sign = ("<=" if is_left else ">=") if isinstance(constraint, Inequality) else "=="
    hint = f"Multiply the ratio out: write {written(ratio.top, v)} {sign} {written(scaled, v)}."
    if sign == ">=" and _is_like_an_sinr(ratio, v):
        hint += " For a floor on the SINR there is SinrFloor(limit)."
    return hint


def _efficiency(ratio: WrittenRatio, fault: Fault, v: Variables) -> str:
    """Bits for each joule, or joules for each bit."""
    if isinstance(ratio.top, NegExpression):  # Python reads -a / b as (-a) / b.
        ratio = ratio._replace(top=ratio.top.args[0])
        fault = fault._replace(needed=OPPOSITE[fault.needed])
    ready_made = "EnergyEfficiency(utility=..., consumption=...)"
    if (
        _is_rate_over_power(WrittenRatio(ratio.bottom, ratio.top), v)
        and fault.needed == CONVEX
        and is_only_scaled(fault)
    ):
        return f"The least energy for each bit is the greatest efficiency: use {ready_made} for the inverse."
    if not _is_rate_over_power(ratio, v) or fault.needed != CONCAVE:
        return ""
    if is_only_scaled(fault):
        return f"For one ratio, use {ready_made}, which takes its two parts."
    curved = [holder for holder in fault.holders if not _is_linear(holder)]
    if not _holds_only_own_efficiencies(fault.whole, v) or not all(
        family(each) in ("min", "minimum") for each in curved
    ):
        return ""
    kind = "clusters'" if v.dimensions.in_clusters else "transmitters'"
    if curved:
        return f"For the least of the {kind} own efficiencies, use MinClusterEfficiency(consumption=...)."
    return f"For a sum of the {kind} own efficiencies, use SumClusterEfficiency(weights, consumption=...)."


def _is_rate_over_power(ratio: WrittenRatio, v: Variables) -> bool:
    is_efficiency = uses_rates(ratio.top, v) and uses_powers(ratio.bottom, v)
    return is_efficiency and ratio.top.is_concave() and ratio.bottom.is_convex()


def _holds_only_own_efficiencies(part: Any, v: Variables) -> bool:
    """Whether all that varies in `part` is ratios with the sum rate of one transmitter on top."""
    if part.is_constant():
        return True
    if (ratio := as_ratio(part)) is None:
        return bool(part.args) and all(_holds_only_own_efficiencies(argument, v) for argument in part.args)
    streams = np.eye(v.power.size)
    of_users = [(v.rate, streams[np.argsort(v.dimensions.user)])] if v.dimensions.user else []
    weight = _weights(ratio.top, [(v.stream_rate, streams), *of_users])
    if weight is None or not _is_rate_over_power(ratio, v):
        return False
    sends = v.dimensions.sends[np.array(v.dimensions.transmitter)[weight.argmax(axis=1)]]
    return _are_multiples(weight, sends)


def _is_like_an_sinr(ratio: WrittenRatio, v: Variables) -> bool:
    return all(uses_powers(side, v) and not uses_rates(side, v) and side.is_affine() for side in ratio)


def _sinr(ratio: WrittenRatio, fault: Fault, v: Variables) -> str:
    """A power over other powers and the noise."""
    if not _is_like_an_sinr(ratio, v) or fault.needed != CONCAVE:
        return ""
    known = [(v.power, np.eye(v.power.size)), (v.cluster_power, v.dimensions.sends)]
    signal, heard = (_weights(side, known) for side in ratio)
    if signal is None or heard is None or (signal < 0).any() or (heard < 0).any():
        return ""
    hints = []
    if len(signal) != len(heard):
        signal = signal[:1]
        heard = heard[:1]
    elif _are_multiples(heard, signal) and isinstance(ratio.bottom, AddExpression):
        hints.append("Write x / (n + k * x) as (1 - n * cp.inv_pos(n + k * x)) / k, which is concave.")
    rate = "v.rate, which is" if v.dimensions.in_clusters else "v.stream_rate, which is the band times"
    hints.append(f"If this is an SINR, write the term in {rate} log2(1 + SINR).")
    if (signal * heard).any():
        argument = "`evm`" if v.dimensions.in_clusters else "`distortion`"
        hints.append(
            f"Noise that grows with the signal itself is the hardware's distortion: give {argument}."
        )
    return " ".join(hints)


def _weights(part: Any, known: list[tuple[Any, Floats]]) -> Floats | None:
    """(entries, streams), if `part` is affine in the `known` parts of `v`, each given by its own weights."""
    streams = known[0][1].shape[1]
    forms = [
        (each, Form(weight.reshape(*each.shape, streams), np.zeros(each.shape))) for each, weight in known
    ]
    lifter = Lifter(forms, streams)
    weight = lifter.form(part).flat().widened(lifter.columns).weight
    return weight if lifter.columns == streams and not np.iscomplexobj(weight) else None


def _are_multiples(rows: Floats, others: Floats) -> bool:
    """Whether each of the `rows` is a positive multiple of its counterpart."""
    if not all((each.max(axis=1) > 0).all() for each in (rows, others)):
        return False
    return np.allclose(*(each / each.max(axis=1, keepdims=True) for each in (rows, others)))
