"""Recognising the utilities that compiled code can take, in whatever way and unit they were written."""

from typing import NamedTuple

import numpy as np

from noma_opt.compiled import Floats, Ints
from noma_opt.model.terms.atoms import family
from noma_opt.model.terms.lifting import Form, Node
from noma_opt.model.terms.pieces import linear_pieces
from noma_opt.model.terms.table import OBJECTIVE, Table


class NativeUtility(NamedTuple):
    """The first four fields of `NativeTerms`."""

    rate_weight: Floats
    power_weight: Floats
    offset: float
    alpha: float


def native_utility(table: Table) -> tuple[str, NativeUtility]:
    """The kind of the utility, as `Structure.utility` names it, and its numbers unless it is `general`."""
    if table.consumption is None and not table.terms.over_clusters:
        for kind, read in (("linear", _linear), ("fair", _fair), ("max-min", _max_min)):
            if (found := read(table, table.utility.weight[0], float(table.utility.constant[0]))) is not None:
                return kind, found
    return "general", NativeUtility(np.zeros(table.present.shape), _no_power_weight(table), 0.0, 0.0)


def _no_power_weight(table: Table) -> Floats:
    return table.on_beams(np.zeros(table.columns)).power.copy()


def _linear(table: Table, weight: Floats, offset: float) -> NativeUtility | None:
    rate = weight[table.layout.rate].reshape(table.present.shape)
    power, rest = table.on_beams(weight)
    if rest.any() or (power > 0).any() or (rate[table.present] < 0).any():
        return None
    return NativeUtility(rate * table.present, power.copy(), offset, 0.0)


def _fair(table: Table, weight: Floats, offset: float) -> NativeUtility | None:
    layout = table.layout
    nodes = [node for node in table.nodes if node.term == OBJECTIVE]
    exponents = {_exponent(node) for node in nodes}
    if len(exponents) != 1 or not (exponent := exponents.pop()) <= 0:
        return None
    rest = weight.copy()
    rate_weight = np.zeros(table.present.shape)
    for node in nodes:
        if (read := _multiples_of_rates(table, node.arguments[0].flat())) is None:
            return None
        user, factor = read
        outer = weight[node.columns]
        np.add.at(rate_weight.ravel(), user, outer * exponent * factor**exponent if exponent else outer)
        offset += 0.0 if exponent else float(outer @ np.log(factor))
        rest[node.columns] = 0.0
    power, others = table.on_beams(rest)
    is_sound = np.isfinite(rate_weight).all() and rate_weight.any() and not rate_weight[~table.present].any()
    if not is_sound or rest[layout.rate].any() or others.any() or (power > 0).any():
        return None
    return NativeUtility(rate_weight, power.copy(), offset, 1 - exponent)


def _exponent(node: Node) -> float:
    """p for x^p with p < 0, and 0 for ln x; else infinite."""
    if family(node.atom) == "log":
        return 0.0
    is_falling_power = family(node.atom) == "power" and node.atom.p.value < 0
    return float(node.atom.p.value) if is_falling_power else np.inf


def _max_min(table: Table, weight: Floats, offset: float) -> NativeUtility | None:
    pieces = linear_pieces(table, weight, offset)
    if pieces is None or np.ptp(pieces.constant) != 0:
        return None
    if (read := _multiples_of_rates(table, Form(pieces.weight, np.zeros(1)))) is None:
        return None
    least = np.full(table.present.size, np.inf)
    np.minimum.at(least, *read)
    rate_weight = np.where(least < np.inf, least, 0.0).reshape(table.present.shape)
    if rate_weight[~table.present].any():
        return None
    return NativeUtility(rate_weight, _no_power_weight(table), float(pieces.constant[0]), np.inf)


def _multiples_of_rates(table: Table, form: Form) -> tuple[Ints, Floats] | None:
    """Whose rate each entry of `form` is a positive multiple of, and by what; None unless all are such."""
    if form.is_fixed or form.constant.any() or np.iscomplexobj(form.weight):
        return None
    user = form.weight.argmax(axis=1)
    factor = form.weight.max(axis=1)
    is_single = np.count_nonzero(form.weight) == len(user) and (factor > 0).all()
    return (user, factor) if is_single and (user < table.layout.rate.stop).all() else None
